//! The Matrix Market exchange format (Boisvert, Pozo and Remington, NIST, 1996). Its indices start at 1.

use super::sparse::{self, Repeats, Values};
use super::text::excerpt;
use super::{Limits, bad_file};
use crate::linalg::Matrix;
use crate::plan::{Code, InputError};

pub(super) fn has_banner(text: &str) -> bool {
    text.trim_start().trim_start_matches('%').get(..12).is_some_and(|word| word.eq_ignore_ascii_case("matrixmarket"))
}

pub(super) fn read(text: &str, limits: &Limits) -> Result<Matrix, InputError> {
    let mut lines = (1..)
        .zip(text.split(if text.contains('\n') { '\n' } else { '\r' }).map(str::trim))
        .filter(|line| !line.1.is_empty());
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
    let mut lines = lines.filter(|line| !line.1.starts_with('%'));
    let sizes = lines.next().ok_or_else(|| bad_file("the line with the sizes is missing; the file is cut off"))?;
    let [height, width, stated] =
        if is_dense { numbers::<2>(sizes).map(|[a, b]| [a, b, 0.0]) } else { numbers(sizes) }?.map(|size| size as u64);
    let shape = limits.check_matrix(height, width, stated)?;
    let count = if !is_dense {
        stated
    } else if is_symmetric {
        height * (height + 1) / 2
    } else {
        height * width
    };
    if count > text.len() as u64 / 2 || (is_symmetric && height != width) {
        return Err(bad_file(format!(
            "the header claims {count} entries of a {height} × {width} matrix, which the file cannot hold; it may be cut off"
        )));
    }
    let (mut rows, mut columns, mut values) = (Vec::new(), Vec::new(), Values::Single(Vec::new()));
    let (mut found, mut next) = (0, [1.0, 1.0]);
    for line in lines {
        let [row, column, value] =
            if is_dense { numbers(line).map(|[value]| [next[0], next[1], value]) } else { numbers(line) }?;
        next = if row < height as f64 {
            [row + 1.0, column]
        } else {
            [if is_symmetric { column + 1.0 } else { 1.0 }, column + 1.0]
        };
        found += 1;
        let fits = |index: f64, size: u64| index.fract() == 0.0 && (1.0..=size as f64).contains(&index);
        if !fits(row, height) || !fits(column, width) {
            let detail = format!(
                "line {}: ({row}, {column}) is not a place in the {height} × {width} matrix; Matrix Market counts from 1",
                line.0
            );
            return Err(InputError::new(Code::IndexOutOfRange, "", detail));
        }
        let copies = if value == 0.0 { 0 } else { 1 + usize::from(is_symmetric && row != column) };
        for (row, column) in [(row, column), (column, row)].into_iter().take(copies) {
            rows.push(row as u32 - 1);
            columns.push(column as u32 - 1);
            values.extend(&[value]);
        }
    }
    if found != count {
        return Err(bad_file(format!(
            "the header claims {count} entries, but there are {found}{}",
            if found < count { "; the file is cut off" } else { "" }
        )));
    }
    limits.check_matrix(height, width, rows.len() as u64)?;
    sparse::triplets(shape, rows, columns, values, Repeats::Add)
}

fn numbers<const N: usize>((number, line): (u64, &str)) -> Result<[f64; N], InputError> {
    let (mut words, mut numbers) = (line.split_whitespace(), [0.0; N]);
    let malformed = || bad_file(format!("line {number}: expected {N} numbers, but found `{}`", excerpt(line)));
    for slot in &mut numbers {
        *slot = words.next().and_then(|word| word.parse().ok()).ok_or_else(malformed)?;
    }
    if words.next().is_some() { Err(malformed()) } else { Ok(numbers) }
}
