//! The Matrix Market exchange format (Boisvert, Pozo and Remington, NIST, 1996). Its indices start at 1.

use super::sparse::{Repeats, Triplets};
use crate::formats::io::blocks::{Block, Blocks};
use crate::formats::io::text::excerpt;
use crate::formats::io::{Limits, bad_file};
use crate::{Code, InputError};
use isodose_solver::linalg::Matrix;

/// With its number.
type Line<'a> = (usize, &'a str);

pub fn has_banner(text: &str) -> bool {
    text.trim_start().trim_start_matches('%').get(..12).is_some_and(|word| word.eq_ignore_ascii_case("matrixmarket"))
}

fn is_data(line: &Line) -> bool {
    !line.1.starts_with('%')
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

    /// Each line's row, column and value. A dense file's places are left at 0.
    fn parse<'a>(&self, lines: impl Iterator<Item = Line<'a>>) -> Result<Vec<(u32, u32, f64)>, InputError> {
        let (height, width) = self.shape;
        let entry = |line: Line| {
            if self.is_dense {
                return numbers(line).map(|[value]| (0, 0, value));
            }
            let [row, column, value] = numbers(line)?;
            let fits =
                |index: f64, size: usize| f64::from(index as u32) == index && (1..=size).contains(&(index as usize));
            if fits(row, height) && fits(column, width) {
                return Ok((row as u32 - 1, column as u32 - 1, value));
            }
            let detail = format!(
                "line {}: ({row}, {column}) is not a place in the {height} × {width} matrix; Matrix Market counts from 1",
                line.0
            );
            Err(InputError::new(Code::IndexOutOfRange, "", detail))
        };
        lines.filter(is_data).map(entry).collect()
    }

    /// The places of a dense file's values, in their order.
    fn dense_places(&self) -> impl Iterator<Item = (u32, u32)> {
        let rows = |column: u32| if self.is_symmetric { column } else { 0 }..self.shape.0 as u32;
        (0..self.shape.1 as u32).flat_map(move |column| rows(column).map(move |row| (row, column)))
    }
}

pub fn read(first: &Block, rest: Blocks, file_bytes: u64, limits: &Limits) -> Result<Matrix, InputError> {
    let mut lines = first.lines();
    let header = Header::read(&mut lines, limits)?;
    let Header { entries: claimed, shape: (height, width), .. } = header;
    if claimed > file_bytes / 2 {
        return Err(bad_file(format!(
            "the header claims {claimed} entries of a {height} × {width} matrix, which the file cannot hold; it may be cut off"
        )));
    }
    let (mut entries, mut found, mut places) = (Triplets::default(), 0, header.dense_places());
    let mut take = |parsed: Vec<(u32, u32, f64)>| {
        found += parsed.len() as u64;
        for (row, column, value) in parsed {
            let (row, column) = if header.is_dense { places.next().unwrap_or_default() } else { (row, column) };
            if value != 0.0 {
                entries.push(row, column, value);
                if header.is_symmetric && row != column {
                    entries.push(column, row, value);
                }
            }
        }
        limits.check_nonzeros(entries.rows.len() as u64)
    };
    take(header.parse(lines)?)?;
    rest.parse_rest(|block| header.parse(block.lines()), |_, parsed| take(parsed?))?;
    if found != claimed {
        let cause = if found < claimed { "; the file is cut off" } else { "" };
        return Err(bad_file(format!("the header claims {claimed} entries, but there are {found}{cause}")));
    }
    entries.into_matrix(header.shape, Repeats::Add)
}
