//! Checked matrices from raw arrays, in whatever order and layout a file had them.

use crate::formats::io::numbers::{Values, reserve};
use crate::formats::io::{Limits, bad_file};
use crate::{Code, InputError};
use isodose_solver::linalg::{Csr, Matrix, Real, with_huge_pages};
use rayon::prelude::*;

/// Squares of larger entries, summed, could overflow.
const LARGEST_ENTRY: f64 = 1e30;
/// Entries that one task checks.
const CHUNK: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Major {
    Rows,
    Columns,
}

/// What two entries in one place mean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    /// The format defines their sum, as SciPy's and Matrix Market's do.
    Add,
    Refuse,
}

/// Beams joined by columns. With `rows` of zero they must have one height; otherwise they are padded to it.
pub fn side_by_side(beams: Vec<Matrix>, rows: usize, limits: &Limits) -> Result<Matrix, InputError> {
    let height = if rows == 0 { beams[0].rows() } else { rows };
    if let Some(odd) = beams.iter().find(|beam| rows == 0 && beam.rows() != height) {
        return Err(InputError::new(
            Code::ShapeMismatch,
            "",
            format!("one beam's matrix has {height} rows, and another's {}", odd.rows()),
        ));
    }
    let total = |size: fn(&Matrix) -> usize| beams.iter().map(size).sum::<usize>();
    let shape = limits.check_matrix(height as u64, total(Matrix::columns) as u64, total(Matrix::nonzeros) as u64)?;
    let (mut starts, mut indices, mut values) = (
        vec![0],
        with_huge_pages(Vec::with_capacity(total(Matrix::nonzeros))),
        Values::Single(with_huge_pages(Vec::with_capacity(total(Matrix::nonzeros)))),
    );
    let mut line = Vec::new();
    for row in 0..height {
        let mut first = 0;
        for beam in &beams {
            if row < beam.rows() {
                beam.for_each_in_row(row, |column, value| {
                    indices.push((first + column) as u32);
                    line.push(value);
                });
            }
            first += beam.columns();
        }
        values.extend(&line);
        line.clear();
        starts.push(indices.len());
    }
    compressed(shape, Major::Rows, starts, indices, values)
}

pub fn compressed(
    shape: (usize, usize),
    major: Major,
    starts: Vec<usize>,
    indices: Vec<u32>,
    values: Values,
) -> Result<Matrix, InputError> {
    match values {
        Values::Single(values) => assemble(shape, major, starts, indices, values, Repeats::Add).map(Matrix::Single),
        Values::Double(values) => assemble(shape, major, starts, indices, values, Repeats::Add).map(Matrix::Double),
    }
}

/// Entries in any order.
pub struct Triplets {
    pub rows: Vec<u32>,
    pub columns: Vec<u32>,
    pub values: Values,
}

impl Default for Triplets {
    fn default() -> Self {
        Self { rows: Vec::new(), columns: Vec::new(), values: Values::Single(Vec::new()) }
    }
}

impl Triplets {
    pub fn with_room(count: usize) -> Result<Self, InputError> {
        Ok(Self { rows: reserve(count)?, columns: reserve(count)?, values: Values::Single(reserve(count)?) })
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn push(&mut self, row: u32, column: u32, value: f64) {
        self.rows.push(row);
        self.columns.push(column);
        self.values.extend(&[value]);
    }

    pub fn append(&mut self, more: Self, limits: &Limits) -> Result<(), InputError> {
        limits.check_nonzeros((self.rows.len() + more.rows.len()) as u64)?;
        self.rows.extend(more.rows);
        self.columns.extend(more.columns);
        self.values.extend(&match more.values {
            Values::Single(values) => values.into_iter().map(f64::from).collect(),
            Values::Double(values) => values,
        });
        Ok(())
    }

    /// For a format that states no shape: the smallest that holds the entries and is no smaller than `least`.
    pub fn shape(&self, least: (usize, usize), limits: &Limits) -> Result<(usize, usize), InputError> {
        let size =
            |indices: &[u32], least: usize| indices.iter().max().map_or(0, |&k| u64::from(k) + 1).max(least as u64);
        limits.check_matrix(size(&self.rows, least.0), size(&self.columns, least.1), self.rows.len() as u64)
    }

    pub fn into_matrix(self, shape: (usize, usize), repeats: Repeats) -> Result<Matrix, InputError> {
        let Self { rows, columns, values } = self;
        match values {
            Values::Single(values) => by_row(shape, rows, columns, values, repeats).map(Matrix::Single),
            Values::Double(values) => by_row(shape, rows, columns, values, repeats).map(Matrix::Double),
        }
    }
}

/// From dense lines, each a row or each a column, read one at a time.
pub fn dense(
    shape: (usize, usize),
    major: Major,
    limits: &Limits,
    mut line: impl FnMut(usize) -> Result<Vec<f64>, InputError>,
) -> Result<Matrix, InputError> {
    let (lines, length) = if major == Major::Rows { shape } else { (shape.1, shape.0) };
    let (mut starts, mut indices, mut values) = (vec![0], Vec::new(), Values::Single(Vec::new()));
    for _ in 0..lines {
        let mut line = line(length)?;
        indices.extend((0..).zip(&line).filter(|entry| *entry.1 != 0.0).map(|entry: (u32, _)| entry.0));
        line.retain(|&value| value != 0.0);
        values.extend(&line);
        limits.check_nonzeros(indices.len() as u64)?;
        starts.push(indices.len());
    }
    compressed(shape, major, starts, indices, values)
}

fn out_of_range(what: &str, index: u32, count: usize) -> InputError {
    InputError::new(
        Code::IndexOutOfRange,
        "",
        format!("an entry has the 0-based {what} index {index}, but the matrix has {count} {what}s"),
    )
}

fn by_row<T: Real>(
    shape: (usize, usize),
    rows: Vec<u32>,
    mut columns: Vec<u32>,
    mut values: Vec<T>,
    repeats: Repeats,
) -> Result<Csr<T>, InputError> {
    if rows.len() != values.len() || columns.len() != values.len() {
        let detail = format!(
            "there are {} row indices, {} column indices and {} values",
            rows.len(),
            columns.len(),
            values.len()
        );
        return Err(InputError::new(Code::ShapeMismatch, "", detail));
    }
    let mut starts = vec![0; shape.0 + 2];
    for &row in &rows {
        *starts.get_mut(row as usize + 2).ok_or_else(|| out_of_range("row", row, shape.0))? += 1;
    }
    (1..starts.len()).for_each(|k| starts[k] += starts[k - 1]);
    if !rows.is_sorted() {
        columns = sorted_by_row(&rows, columns, &starts[1..]);
        values = sorted_by_row(&rows, values, &starts[1..]);
    }
    drop(rows);
    starts.remove(0);
    assemble(shape, Major::Rows, starts, columns, values, repeats)
}

/// One array at a time, which keeps the peak memory down.
fn sorted_by_row<T: Copy + Default>(rows: &[u32], items: Vec<T>, starts: &[usize]) -> Vec<T> {
    let (mut next, mut sorted) = (starts.to_vec(), vec![T::default(); items.len()]);
    for (&row, item) in rows.iter().zip(items) {
        sorted[next[row as usize]] = item;
        next[row as usize] += 1;
    }
    sorted
}

fn assemble<T: Real>(
    shape: (usize, usize),
    major: Major,
    mut starts: Vec<usize>,
    mut indices: Vec<u32>,
    mut values: Vec<T>,
    repeats: Repeats,
) -> Result<Csr<T>, InputError> {
    let ((outer, inner), (outer_name, inner_name)) = match major {
        Major::Rows => (shape, ("row", "column")),
        Major::Columns => ((shape.1, shape.0), ("column", "row")),
    };
    let mismatch = |detail: String| Err(InputError::new(Code::ShapeMismatch, "", detail));
    if starts.len() != outer + 1 {
        return mismatch(format!(
            "the shape is {} × {}, but there are {} {outer_name} pointers, not {}",
            shape.0,
            shape.1,
            starts.len(),
            outer + 1
        ));
    }
    if starts[0] != 0 || !starts.is_sorted() {
        return Err(bad_file(format!("the {outer_name} pointers must start at 0 and never fall")));
    }
    if starts[outer] != indices.len() || indices.len() != values.len() {
        return mismatch(format!(
            "the pointers count {} entries, but there are {} indices and {} values",
            starts[outer],
            indices.len(),
            values.len()
        ));
    }
    if let Some(largest) = indices
        .par_chunks(CHUNK)
        .filter_map(|chunk| chunk.iter().copied().max())
        .max()
        .filter(|&largest| largest as usize >= inner)
    {
        return Err(out_of_range(inner_name, largest, inner));
    }
    let place = |line: usize, index: u32| {
        if major == Major::Rows { format!("row {line}, column {index}") } else { format!("row {index}, column {line}") }
    };
    if let Some(at) = first_unfit(&values) {
        let (value, place) =
            (values[at].to_f64(), place(starts.partition_point(|&start| start <= at) - 1, indices[at]));
        let what = if value.is_nan() {
            "NaN".into()
        } else if value.is_infinite() {
            "infinite".into()
        } else {
            format!("{value:e}, too large to be a dose")
        };
        return Err(InputError::new(Code::NotFinite, "", format!("the matrix entry at {place} (0-based) is {what}")));
    }
    if !starts.par_windows(2).with_min_len(64).all(|ends| rises(&indices[ends[0]..ends[1]])) {
        let repeated = sort_and_merge(&mut starts, &mut indices, &mut values);
        if let Some((line, index)) = repeated.filter(|_| repeats == Repeats::Refuse) {
            let detail = format!(
                "the entry at {} (0-based) is repeated, and it is not clear whether to add the values or keep one; list it once",
                place(line, index)
            );
            return Err(bad_file(detail));
        }
    }
    let finish = |(starts, indices, values)| {
        Csr::try_new(shape, starts, indices, values)
            .map_err(|error| bad_file(format!("not a valid sparse matrix: {}", error.3)))
    };
    if major == Major::Rows {
        return finish((starts, indices, values));
    }
    let by_row = super::transpose::transpose(shape.0, &starts, &indices, &values);
    // Giving this much memory back takes as long as the last check does.
    rayon::join(|| finish(by_row), || drop((indices, values))).0
}

/// With no early exit, so that it vectorises.
fn rises(indices: &[u32]) -> bool {
    indices.iter().zip(indices.iter().skip(1)).fold(true, |rises, (a, b)| rises & (a < b))
}

/// The first value that is NaN or too large.
fn first_unfit<T: Real>(values: &[T]) -> Option<usize> {
    let (least, most) = (T::from_f64(-LARGEST_ENTRY), T::from_f64(LARGEST_ENTRY));
    let fits = |value: &T| (least <= *value) & (*value <= most);
    let all_fit = values.par_chunks(CHUNK).all(|chunk| chunk.iter().fold(true, |all, value| all & fits(value)));
    if all_fit { None } else { values.iter().position(|value| !fits(value)) }
}

/// Returns the first place that was repeated.
fn sort_and_merge<T: Real>(starts: &mut [usize], indices: &mut Vec<u32>, values: &mut Vec<T>) -> Option<(usize, u32)> {
    let (mut kept, mut begin, mut repeated, mut entries) = (0, 0, None, Vec::new());
    for (line, end) in starts[1..].iter_mut().enumerate() {
        entries.clear();
        entries.extend(indices[begin..*end].iter().copied().zip(values[begin..*end].iter().copied()));
        entries.sort_by_key(|entry| entry.0);
        for run in entries.chunk_by(|a, b| a.0 == b.0) {
            repeated = repeated.or((run.len() > 1).then_some((line, run[0].0)));
            (indices[kept], values[kept]) = (run[0].0, T::from_f64(run.iter().map(|entry| entry.1.to_f64()).sum()));
            kept += 1;
        }
        begin = std::mem::replace(end, kept);
    }
    indices.truncate(kept);
    values.truncate(kept);
    repeated
}
