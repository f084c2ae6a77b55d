//! Delimited text as spreadsheets save it: any common separator, titles, blank rows, decimal commas.

use super::bad_file;
use super::blocks::count_line_ends;
use super::text::{excerpt, key};
use crate::warning::Warning;
use crate::{Code, InputError};
use std::cell::Cell;

pub struct Sheet<'a> {
    text: &'a str,
    lines_before: usize,
    style: Cell<Style>,
}

#[derive(Clone, Copy)]
pub struct Style {
    separator: u8,
    /// The one seen so far. A file that mixes them may be using one for thousands.
    decimal_mark: Option<u8>,
}

impl Style {
    /// Whether it is the same as `earlier`, or only adds to it.
    pub fn continues(self, earlier: Self) -> bool {
        earlier.decimal_mark.is_none_or(|mark| self.decimal_mark == Some(mark))
    }
}

/// A row with at least one cell that is not blank. Cells are trimmed, and blank ones at the end dropped.
pub struct Row<'a> {
    /// Counts these rows from 1.
    pub place: u64,
    pub cells: &'a [&'a str],
    sheet: &'a Sheet<'a>,
    offset: usize,
}

impl Row<'_> {
    /// The line that an editor shows. The CSV parser's own count is wrong unless lines end in a lone LF.
    fn line(&self) -> usize {
        let text = self.sheet.text.as_bytes();
        let blank = text[self.offset..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
        self.sheet.lines_before + count_line_ends(&text[..self.offset + blank]) + 1
    }

    /// For the last row. The CSV parser lets an open quote run to the end, lines and all.
    fn has_swallowed_the_rest(&self) -> bool {
        let quotes = self.sheet.text.as_bytes()[self.offset..].iter().filter(|&&byte| byte == b'"').count();
        quotes % 2 == 1 && self.cells.iter().any(|cell| cell.contains(['\n', '\r']))
    }

    pub fn error(&self, detail: impl std::fmt::Display) -> InputError {
        bad_file(format!("line {}: {detail}", self.line()))
    }

    /// The first column whose heading is one of `names`, which are in the form of `key`.
    pub fn column(&self, names: &[&str]) -> Option<usize> {
        self.cells.iter().position(|cell| names.contains(&key(cell).as_str()))
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).copied().unwrap_or_default()
    }
}

pub fn is_number(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit() || "+-.,".contains(c))
        && cell.replace([',', '.'], "").parse::<f64>().is_ok()
}

/// Without the spaces and stray quotes around it.
fn trim(cell: &str) -> &str {
    let is_bare = |end: Option<&u8>| end.is_some_and(u8::is_ascii_alphanumeric);
    if is_bare(cell.as_bytes().first()) && is_bare(cell.as_bytes().last()) {
        cell
    } else {
        cell.trim().trim_matches('"').trim()
    }
}

impl<'a> Sheet<'a> {
    pub fn new(text: &'a str) -> Self {
        // The last lines are data, whereas the first may be a title with any punctuation.
        let last: Vec<&str> =
            text.rsplit(['\n', '\r']).filter(|line| line.contains(char::is_alphanumeric)).take(40).collect();
        let unquoted = |line: &str, separator: char| {
            line.split('"').step_by(2).any(|part| part.trim_matches(' ').contains(separator))
        };
        let lines_with = |separator: char| last.iter().filter(|line| unquoted(line, separator)).count();
        let separator =
            ['\t', ';', '|', ',', ' '].into_iter().find(|&separator| 2 * lines_with(separator) > last.len());
        let style = Style { separator: separator.unwrap_or(',') as u8, decimal_mark: None };
        Self { text, lines_before: 0, style: style.into() }
    }

    /// A later part of a file, in the style of what came before.
    pub fn continued(text: &'a str, lines_before: usize, style: Style) -> Self {
        Self { text, lines_before, style: style.into() }
    }

    pub fn style(&self) -> Style {
        self.style.get()
    }

    pub fn for_each(&self, mut visit: impl FnMut(Row) -> Result<(), InputError>) -> Result<(), InputError> {
        let separator = self.style().separator;
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(separator)
            .from_reader(self.text.as_bytes());
        let (mut record, mut place) = (csv::StringRecord::new(), 0);
        while reader.read_record(&mut record).map_err(|error| bad_file(format!("not valid CSV: {error}")))? {
            let trimmed = record.iter().map(trim);
            let mut cells: Vec<&str> = trimmed.filter(|cell| separator != b' ' || !cell.is_empty()).collect();
            cells.truncate(
                cells.iter().rposition(|cell| !cell.is_empty() && *cell != "\x1a").map_or(0, |last| last + 1),
            );
            if cells.first().is_some_and(|first| !first.starts_with("sep=")) {
                place += 1;
                let offset = (record.position().map_or(0, csv::Position::byte) as usize).min(self.text.len());
                let row = Row { place, cells: &cells, sheet: self, offset };
                if reader.position().byte() == self.text.len() as u64 && row.has_swallowed_the_rest() {
                    return Err(row.error("a quote is opened and never closed"));
                }
                visit(row)?;
            }
        }
        Ok(())
    }

    pub fn number(&self, row: &Row, column: usize) -> Result<f64, InputError> {
        let cell = row.cell(column);
        let mark = cell.bytes().find(|byte| matches!(byte, b'.' | b','));
        let style = Style { decimal_mark: mark, ..self.style() };
        if mark.is_some() && !style.continues(self.style.replace(style)) {
            return Err(row.error(format!(
                "`{}` has another decimal mark than earlier numbers; save them without thousands separators",
                excerpt(cell)
            )));
        }
        let parsed = if mark == Some(b',') { cell.replace(',', ".").parse() } else { cell.parse::<f64>() };
        match parsed {
            Ok(number) if number.is_finite() => Ok(number),
            Ok(_) => {
                Err(InputError { code: Code::NotFinite, ..row.error(format!("`{}` is not finite", excerpt(cell))) })
            }
            Err(_) => Err(row.error(format!("column {} is `{}`, which is not a number", column + 1, excerpt(cell)))),
        }
    }

    pub fn index(&self, row: &Row, column: usize) -> Result<u32, InputError> {
        let cell = row.cell(column);
        if let Ok(index) = cell.parse() {
            return Ok(index);
        }
        if cell.split_once(['.', ',']).is_some_and(|(whole, part)| part == "000" && whole.len() <= 3 && whole != "0") {
            return Err(
                row.error(format!("`{cell}` could be thousands or have decimals; save indices as plain whole numbers"))
            );
        }
        let number = self.number(row, column)?;
        if f64::from(number as u32) == number {
            Ok(number as u32)
        } else {
            Err(super::numbers::not_an_index(number, format!("line {}, column {}", row.line(), column + 1)))
        }
    }
}

/// A line such as `index_base,1` or `# index_base: 1`.
pub fn stated_base(row: &Row) -> Result<Option<u32>, InputError> {
    if !row.cell(0).starts_with(['#', 'i', 'I']) {
        return Ok(None);
    }
    match key(&row.cells.concat()).strip_prefix("indexbase") {
        None => Ok(None),
        Some("0" | "00") => Ok(Some(0)),
        Some("1" | "10") => Ok(Some(1)),
        Some(_) => Err(row.error("`index_base` must be 0 or 1")),
    }
}

/// Rows and columns that a reader does not use, to be named in warnings.
pub struct PassedOver {
    file: &'static str,
    warnings: Vec<Warning>,
    titles: usize,
    columns: Vec<usize>,
}

impl PassedOver {
    /// Past this many rows or columns, the rest are not named one by one.
    const MOST_NAMED: usize = 5;

    pub fn new(file: &'static str) -> Self {
        Self { file, warnings: Vec::new(), titles: 0, columns: Vec::new() }
    }

    pub fn title(&mut self, row: &Row) {
        self.titles += 1;
        if self.titles <= Self::MOST_NAMED {
            self.warnings.push(Warning::TitlePassedOver {
                part: self.file.into(),
                line: row.line(),
                text: excerpt(&row.cells.join(" ")),
            });
        }
    }

    pub fn cell(&mut self, row: &Row, column: usize) {
        if !row.cell(column).is_empty() && self.columns.len() < Self::MOST_NAMED && !self.columns.contains(&column) {
            self.columns.push(column);
            self.warnings.push(Warning::ColumnPassedOver {
                part: self.file.into(),
                column: column + 1,
                line: row.line(),
                text: excerpt(row.cell(column)),
            });
        }
    }

    pub fn into_warnings(mut self) -> Vec<Warning> {
        let more = self.titles.saturating_sub(Self::MOST_NAMED);
        self.warnings.extend((more > 0).then(|| Warning::MoreTitlesPassedOver { part: self.file.into(), count: more }));
        self.warnings
    }
}
