//! A matrix as text: triplets in CSV or TSV, or JSON.

use super::sparse::{self, Major, Repeats, Triplets};
use crate::formats::io::blocks::{Block, Blocks};
use crate::formats::io::numbers::Values;
use crate::formats::io::sheet::{PassedOver, Row, Sheet, Style, is_number, stated_base};
use crate::formats::io::text::{excerpt, key};
use crate::formats::io::{Limits, bad_file};
use crate::warning::Warning;
use crate::{Code, InputError, parse_json};
use isodose_solver::linalg::Matrix;
use serde::Deserialize;
use std::borrow::Cow;

const ROW: &[&str] = &["row", "rows", "voxel", "voxels", "i", "voxelindex", "rowindex", "voxelid"];
const COLUMN: &[&str] = &[
    "column",
    "columns",
    "col",
    "cols",
    "beamlet",
    "beamlets",
    "bixel",
    "spot",
    "j",
    "beamletindex",
    "columnindex",
    "beamletid",
];
const VALUE: &[&str] = &["value", "values", "val", "v", "dose", "dosegy", "data", "dij", "d"];

/// The least shape that the other files need. Triplets state none, so theirs grows to it.
pub type LeastShape = (usize, usize);

/// What the lines above the first entry say.
#[derive(Clone, Copy)]
struct Header {
    /// The voxel's, beamlet's and value's columns.
    places: [usize; 3],
    width: usize,
    /// `None` where nothing states it.
    base: Option<u32>,
}

impl Header {
    /// Says whether the row meant anything.
    fn read(&mut self, row: &Row) -> Result<bool, InputError> {
        // Read as triplets, its size line would be an entry and every index off by one.
        if row.cell(0).starts_with('%') || key(&row.cells.concat()).contains("matrixmarket") {
            return Err(
                row.error("this looks like Matrix Market, but the first line is not its `%%MatrixMarket` banner")
            );
        }
        let (base, places) = (stated_base(row)?, heading(row)?);
        self.base = base.or(self.base);
        if let Some(places) = places {
            (self.places, self.width) = (places, row.cells.len());
        }
        Ok(base.is_some() || places.is_some())
    }

    /// A comment may hold `index_base`, or the heading as `numpy.savetxt` writes it, whatever separates its words.
    fn read_comment(&mut self, comment: &str) -> Result<(), InputError> {
        let words: Vec<&str> = comment
            .split(|c: char| c.is_whitespace() || ",;|#\"".contains(c))
            .filter(|word| !word.is_empty())
            .collect();
        let is_heading =
            words.len() == 3 && words.iter().any(|word| [ROW, COLUMN].concat().contains(&key(word).as_str()));
        if is_heading || key(comment).starts_with("indexbase") {
            Sheet::new(&words.join(" ")).for_each(|row| self.read(&row).map(drop)).map_err(|error| {
                let detail = error.detail.split_once(": ").map_or("", |parts| parts.1);
                bad_file(format!("in the comment `{}`: {detail}", excerpt(comment)))
            })?;
        }
        Ok(())
    }

    fn add_entry(&self, sheet: &Sheet, row: &Row, entries: &mut Triplets) -> Result<(), InputError> {
        let Self { places, width, base } = *self;
        if row.cells.len() > width {
            return Err(row.error(format!(
                "there are {} cells, not {width}; a matrix in CSV has one voxel, beamlet and value a line",
                row.cells.len()
            )));
        }
        let index = |column: usize| {
            let zero = || InputError {
                code: Code::IndexOutOfRange,
                ..row.error("the index 0 cannot occur with `index_base` 1")
            };
            sheet.index(row, column)?.checked_sub(base.unwrap_or(0)).ok_or_else(zero)
        };
        entries.push(index(places[0])?, index(places[1])?, sheet.number(row, places[2])?);
        Ok(())
    }

    fn entries(&self, block: &Block, style: Style) -> Result<(Triplets, Style), InputError> {
        let (text, comments) = without_comments(&block.text);
        let mut restated = *self;
        comments.into_iter().try_for_each(|comment| restated.read_comment(comment))?;
        if (restated.places, restated.base.unwrap_or(0)) != (self.places, self.base.unwrap_or(0)) {
            return Err(bad_file("a comment far into the file changes `index_base` or the columns; put it at the top"));
        }
        let (sheet, mut entries) = (Sheet::continued(&text, block.lines_before, style), Triplets::default());
        sheet.for_each(|row| self.add_entry(&sheet, &row, &mut entries))?;
        Ok((entries, sheet.style()))
    }
}

/// The text with its lines that start with `#` left blank, and those lines.
fn without_comments(text: &str) -> (Cow<'_, str>, Vec<&str>) {
    if !text.contains('#') {
        return (text.into(), Vec::new());
    }
    let (mut kept, mut comments) = (String::with_capacity(text.len()), Vec::new());
    for line in text.split_inclusive(['\n', '\r']) {
        let content = line.trim_end_matches(['\n', '\r']);
        let is_comment = content.trim_start_matches([' ', '\t', '"']).starts_with('#');
        comments.extend(is_comment.then_some(content));
        kept += if is_comment { &line[content.len()..] } else { line };
    }
    (kept.into(), comments)
}

pub fn read_csv(
    first: &Block,
    rest: Blocks,
    base: Option<u32>,
    least: LeastShape,
    limits: &Limits,
    warnings: &mut Vec<Warning>,
) -> Result<Matrix, InputError> {
    let (text, comments) = without_comments(&first.text);
    let (sheet, mut entries, mut passed_over) = (Sheet::new(&text), Triplets::default(), PassedOver::new("matrix"));
    let mut header = Header { places: [0, 1, 2], width: 3, base };
    comments.into_iter().try_for_each(|comment| header.read_comment(comment))?;
    sheet.for_each(|row| {
        if entries.is_empty() && row.cells.iter().filter(|cell| is_number(cell)).count() < 2 {
            if !header.read(&row)? {
                passed_over.title(&row);
            }
            Ok(())
        } else {
            (0..header.width)
                .filter(|column| !header.places.contains(column))
                .for_each(|column| passed_over.cell(&row, column));
            header.add_entry(&sheet, &row, &mut entries)
        }
    })?;
    if entries.is_empty() {
        return Err(bad_file(
            "the file holds no matrix; expected SciPy .npz, .npy, MATLAB .mat, Matrix Market, JSON, or lines of voxel, beamlet, value",
        ));
    }
    let (first_style, mut style) = (sheet.style(), sheet.style());
    rest.parse_rest(
        |block| header.entries(block, first_style),
        |block, parsed| {
            let more;
            // A block cannot know the decimal mark of those that were parsed beside it.
            (more, style) = match parsed? {
                (more, own) if own.continues(style) => (more, own),
                _ => header.entries(block, style)?,
            };
            entries.append(more, limits)
        },
    )?;
    warnings.extend(passed_over.into_warnings());
    doubts(&first.text, &entries, header.base).try_for_each(|doubt| limits.refuse(bad_file(doubt), warnings))?;
    let shape = entries.shape(least, limits)?;
    entries.into_matrix(shape, Repeats::Refuse)
}

/// What is valid as it stands, but more likely meant another way.
fn doubts(start: &str, entries: &Triplets, base: Option<u32>) -> impl Iterator<Item = &'static str> {
    let skips_zero = base.is_none() && !entries.rows.contains(&0) && !entries.columns.contains(&0);
    let doubts = [
        (
            skips_zero,
            "the matrix has no entry in row 0 or column 0, so its indices may start at 1. State `index_base`, as 0 or 1",
        ),
        (
            start.lines().next() == Some("0,1,2"),
            "the matrix's first line, `0,1,2`, could be an entry or pandas's heading; start the file with the heading `voxel,beamlet,value`",
        ),
    ];
    doubts.into_iter().filter(|doubt| doubt.0).map(|doubt| doubt.1)
}

/// The voxel's, beamlet's and value's columns, if this row names them.
fn heading(row: &Row) -> Result<Option<[usize; 3]>, InputError> {
    match [ROW, COLUMN, VALUE].map(|names| row.column(names)) {
        [Some(voxel), Some(beamlet), Some(value)] => Ok(Some([voxel, beamlet, value])),
        found
            if row.cells.len() == 3
                && found.iter().enumerate().any(|(usual, found)| found.is_some_and(|found| found != usual)) =>
        {
            Err(row.error("the headings are not clear; name the columns `voxel`, `beamlet` and `value`"))
        }
        _ => Ok(None),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entries {
    shape: [u64; 2],
    #[serde(alias = "row")]
    rows: Vec<f64>,
    #[serde(alias = "col", alias = "cols")]
    columns: Vec<f64>,
    #[serde(alias = "data")]
    values: Vec<f64>,
}

/// A list of rows, or `shape` with `rows`, `columns` and `values`.
pub fn read_json(text: &str, base: u32, limits: &Limits) -> Result<Matrix, InputError> {
    if text.trim_start().starts_with('{') {
        let Entries { shape, rows, columns, values } = parse_json(text)?;
        let indices = |field: &str, numbers: Vec<f64>| {
            let mut indices = Vec::new();
            crate::formats::io::numbers::extend(&mut indices, numbers.iter().map(|number| number - f64::from(base)))
                .map(|()| indices)
                .map_err(|error| error.under(field))
        };
        let shape = limits.check_matrix(shape[0], shape[1], values.len() as u64)?;
        let (rows, columns) = (indices("rows", rows)?, indices("columns", columns)?);
        return Triplets { rows, columns, values: Values::Double(values) }.into_matrix(shape, Repeats::Add);
    }
    let rows: Vec<Vec<f64>> = crate::parse_json_value(text)?;
    let width = rows.first().map_or(0, Vec::len);
    if let Some(odd) = rows.iter().position(|row| row.len() != width) {
        return Err(InputError::new(
            Code::ShapeMismatch,
            format!("/{odd}"),
            format!("row {odd} has {} values, but row 0 has {width}", rows[odd].len()),
        ));
    }
    let (shape, mut rows) = (limits.check_matrix(rows.len() as u64, width as u64, 0)?, rows.into_iter());
    sparse::dense(shape, Major::Rows, limits, |_| Ok(rows.next().unwrap_or_default()))
}
