//! Delimited text as spreadsheets save it: any common separator, titles, blank rows, decimal commas.

use super::bad_file;
use super::text::{excerpt, key};
use crate::plan::{Code, InputError};
use std::cell::Cell;

pub(super) struct Sheet<'a> {
    text: &'a str,
    separator: u8,
    /// The decimal mark seen so far. A file that mixes them may be using one for thousands.
    decimal_mark: Cell<Option<char>>,
}

/// A row with at least one cell that is not blank. Cells are trimmed, and blank ones at the end dropped.
pub(super) struct Row<'a> {
    /// Counts these rows from 1.
    pub place: u64,
    pub cells: &'a [&'a str],
    text: &'a [u8],
    offset: usize,
}

impl Row<'_> {
    /// The line that an editor shows. The CSV parser's own count is wrong unless lines end in a lone LF.
    fn line(&self) -> usize {
        let blank = self.text[self.offset..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
        let ends_line = |&at: &usize| match self.text[at] {
            b'\r' => self.text.get(at + 1) != Some(&b'\n'),
            byte => byte == b'\n',
        };
        1 + (0..self.offset + blank).filter(ends_line).count()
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

pub(super) fn is_number(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit() || "+-.,".contains(c))
        && cell.replace([',', '.'], "").parse::<f64>().is_ok()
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
        Self { text, separator: separator.unwrap_or(',') as u8, decimal_mark: Cell::new(None) }
    }

    pub fn for_each(&self, mut visit: impl FnMut(Row) -> Result<(), InputError>) -> Result<(), InputError> {
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(self.separator)
            .from_reader(self.text.as_bytes());
        let (mut record, mut place) = (csv::StringRecord::new(), 0);
        while reader.read_record(&mut record).map_err(|error| bad_file(format!("not valid CSV: {error}")))? {
            let trimmed = record.iter().map(|cell| cell.trim().trim_matches('"').trim());
            let mut cells: Vec<&str> = trimmed.filter(|cell| self.separator != b' ' || !cell.is_empty()).collect();
            cells.truncate(
                cells.iter().rposition(|cell| !cell.is_empty() && *cell != "\x1a").map_or(0, |last| last + 1),
            );
            if cells.first().is_some_and(|first| !first.starts_with("sep=")) {
                place += 1;
                let offset = (record.position().map_or(0, csv::Position::byte) as usize).min(self.text.len());
                visit(Row { place, cells: &cells, text: self.text.as_bytes(), offset })?;
            }
        }
        Ok(())
    }

    pub fn number(&self, row: &Row, column: usize) -> Result<f64, InputError> {
        let cell = row.cell(column);
        let mark = cell.chars().find(|c| matches!(c, '.' | ','));
        if mark.is_some() && self.decimal_mark.replace(mark).is_some_and(|earlier| Some(earlier) != mark) {
            return Err(row.error(format!(
                "`{}` has another decimal mark than earlier numbers; save them without thousands separators",
                excerpt(cell)
            )));
        }
        let parsed = if mark == Some(',') { cell.replace(',', ".").parse() } else { cell.parse::<f64>() };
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
pub(super) fn stated_base(row: &Row) -> Result<Option<u32>, InputError> {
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
