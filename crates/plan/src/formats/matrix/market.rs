//! The Matrix Market exchange format (Boisvert, Pozo and Remington, NIST, 1996). Its indices start at 1.

use super::sparse::{Repeats, Triplets};
use crate::formats::io::blocks::{Block, Blocks};
use crate::formats::io::text::excerpt;
use crate::formats::io::{Limits, bad_file};
use crate::{Code, InputError};
use isodose_solver::linalg::Matrix;

/// Few files have shorter lines, so room for this many entries is rarely outgrown.
const USUAL_LINE_BYTES: usize = 16;

/// With its number.
type Line<'a> = (usize, &'a str);
/// Row, column and value.
type Entry = (u32, u32, f64);

pub fn has_banner(text: &str) -> bool {
    text.trim_start().trim_start_matches('%').get(..12).is_some_and(|word| word.eq_ignore_ascii_case("matrixmarket"))
}

fn is_data(line: &Line) -> bool {
    !line.1.is_empty() && !line.1.starts_with('%')
}

/// Trimmed, and the text after it.
fn first_line(text: &str) -> (&str, &str) {
    let (line, rest) = text.split_at(text.find(['\n', '\r']).unwrap_or(text.len()));
    (line.trim(), rest.strip_prefix("\r\n").unwrap_or(&rest[rest.len().min(1)..]))
}

/// Digits and the blanks after them, as a 0-based index under `size`.
#[inline]
fn plain_index(text: &[u8], size: usize) -> Option<(u32, &[u8])> {
    let (mut index, mut rest) = (0u64, text);
    while let [digit @ b'0'..=b'9', after @ ..] = rest
        && index <= size as u64
    {
        (index, rest) = (10 * index + u64::from(digit - b'0'), after);
    }
    let [b' ' | b'\t', ..] = rest else { return None };
    while let [b' ' | b'\t', after @ ..] = rest {
        rest = after;
    }
    (1..=size as u64).contains(&index).then(|| (index as u32 - 1, rest))
}

/// One block's, with its zeros.
struct Entries {
    rows: Vec<u32>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Entries {
    fn with_room(text_bytes: usize) -> Self {
        let count = text_bytes / USUAL_LINE_BYTES;
        Self { rows: Vec::with_capacity(count), columns: Vec::with_capacity(count), values: Vec::with_capacity(count) }
    }

    #[inline]
    fn push(&mut self, (row, column, value): (u32, u32, f64)) {
        self.rows.push(row);
        self.columns.push(column);
        self.values.push(value);
    }
}

fn numbers<const N: usize>((number, line): Line) -> Result<[f64; N], InputError> {
    let (mut words, mut numbers) = (line.split_ascii_whitespace(), [0.0; N]);
    let malformed = || bad_file(format!("line {number}: expected {N} numbers, but found `{}`", excerpt(line)));
    for slot in &mut numbers {
        *slot = words.next().and_then(|word| word.parse().ok()).ok_or_else(malformed)?;
    }
    if words.next().is_some() { Err(malformed()) } else { Ok(numbers) }
}

struct Header {
    /// Values only, column by column.
    is_dense: bool,
    /// One triangle only.
    is_symmetric: bool,
    shape: (usize, usize),
    entries: u64,
}

impl Header {
    fn read<'a>(lines: &mut impl Iterator<Item = Line<'a>>, limits: &Limits) -> Result<Self, InputError> {
        let banner = lines.next().unwrap_or_default().1.to_lowercase();
        let (is_dense, is_symmetric) = match banner.split_whitespace().skip(1).collect::<Vec<_>>()[..] {
            [
                "matrix",
                layout @ ("coordinate" | "array"),
                "real" | "double" | "integer",
                symmetry @ ("general" | "symmetric"),
            ] => (layout == "array", symmetry == "symmetric"),
            _ => {
                return Err(bad_file(format!(
                    "`{}` is not supported; a dose matrix is real, and general or symmetric",
                    excerpt(&banner)
                )));
            }
        };
        let sizes =
            lines.find(is_data).ok_or_else(|| bad_file("the line with the sizes is missing; the file is cut off"))?;
        let [height, width, stated] =
            if is_dense { numbers(sizes).map(|[a, b]| [a, b, 0.0]) } else { numbers(sizes) }?.map(|size| size as u64);
        let shape = limits.check_matrix(height, width, stated)?;
        if is_symmetric && height != width {
            return Err(bad_file(format!("a {height} × {width} matrix cannot be symmetric")));
        }
        let entries = match (is_dense, is_symmetric) {
            (false, _) => stated,
            (true, true) => height * (height + 1) / 2,
            (true, false) => height * width,
        };
        Ok(Self { is_dense, is_symmetric, shape, entries })
    }

    /// One line's row, column and value. A dense file's places are left at 0.
    fn entry(&self, line: Line) -> Result<(u32, u32, f64), InputError> {
        let (height, width) = self.shape;
        if self.is_dense {
            return numbers(line).map(|[value]| (0, 0, value));
        }
        let [row, column, value] = numbers(line)?;
        let fits = |index: f64, size: usize| f64::from(index as u32) == index && (1..=size).contains(&(index as usize));
        if fits(row, height) && fits(column, width) {
            return Ok((row as u32 - 1, column as u32 - 1, value));
        }
        let detail = format!(
            "line {}: ({row}, {column}) is not a place in the {height} × {width} matrix; Matrix Market counts from 1",
            line.0
        );
        Err(InputError::new(Code::IndexOutOfRange, "", detail))
    }

    /// The same in one pass over the bytes, for a line as programs write it, with the text after that line.
    #[inline]
    fn plain_entry<'a>(&self, text: &'a [u8]) -> Option<(Entry, &'a [u8])> {
        let ((row, column), text) = match self.is_dense {
            true => ((0, 0), text),
            false => {
                let (row, text) = plain_index(text, self.shape.0)?;
                let (column, text) = plain_index(text, self.shape.1)?;
                ((row, column), text)
            }
        };
        let (value, length) = fast_float2::parse_partial(text).ok()?;
        let ([b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..]) = &text[length..] else { return None };
        Some(((row, column, value), rest))
    }

    /// Of whole lines, the first of which has the number `line`.
    fn parse(&self, text: &str, mut line: usize) -> Result<Entries, InputError> {
        let (mut entries, mut rest) = (Entries::with_room(text.len()), text.as_bytes());
        while !rest.is_empty() {
            if let Some((entry, after)) = self.plain_entry(rest) {
                entries.push(entry);
                rest = after;
            } else {
                let (own, after) = first_line(&text[text.len() - rest.len()..]);
                if is_data(&(line, own)) {
                    entries.push(self.entry((line, own))?);
                }
                rest = after.as_bytes();
            }
            line += 1;
        }
        Ok(entries)
    }

    /// The places of a dense file's values, in their order.
    fn dense_places(&self) -> impl Iterator<Item = (u32, u32)> {
        let rows = |column: u32| if self.is_symmetric { column } else { 0 }..self.shape.0 as u32;
        (0..self.shape.1 as u32).flat_map(move |column| rows(column).map(move |row| (row, column)))
    }
}

pub fn read(first: &Block, rest: Blocks, file_bytes: u64, limits: &Limits) -> Result<Matrix, InputError> {
    let (mut unread, mut line) = (&first.text[..], 0);
    let lines = std::iter::from_fn(|| {
        let (own, after) = Some(unread).filter(|text| !text.is_empty()).map(first_line)?;
        (unread, line) = (after, line + 1);
        Some((line, own))
    });
    let header = Header::read(&mut lines.filter(|line| !line.1.is_empty()), limits)?;
    let Header { entries: claimed, shape: (height, width), .. } = header;
    if claimed > file_bytes / 2 {
        return Err(bad_file(format!(
            "the header claims {claimed} entries of a {height} × {width} matrix, which the file cannot hold; it may be cut off"
        )));
    }
    let mut entries = Triplets::with_room(if header.is_dense { 0 } else { claimed as usize })?;
    let (mut found, mut places) = (0, header.dense_places());
    let mut take = |Entries { rows, columns, values }: Entries| {
        found += values.len() as u64;
        if !header.is_dense && !header.is_symmetric && !values.contains(&0.0) {
            entries.rows.extend(rows);
            entries.columns.extend(columns);
            entries.values.extend(&values);
        } else {
            for (place, value) in rows.into_iter().zip(columns).zip(values) {
                let (row, column) = if header.is_dense { places.next().unwrap_or_default() } else { place };
                if value != 0.0 {
                    entries.push(row, column, value);
                    if header.is_symmetric && row != column {
                        entries.push(column, row, value);
                    }
                }
            }
        }
        limits.check_nonzeros(entries.rows.len() as u64)
    };
    take(header.parse(unread, line + 1)?)?;
    rest.parse_rest(|block| header.parse(&block.text, block.lines_before + 1), |_, parsed| take(parsed?))?;
    if found != claimed {
        let cause = if found < claimed { "; the file is cut off" } else { "" };
        return Err(bad_file(format!("the header claims {claimed} entries, but there are {found}{cause}")));
    }
    entries.into_matrix(header.shape, Repeats::Add)
}
