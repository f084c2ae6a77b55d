//! A sparse matrix as the user gave it, and the plain f64 products that every report relies on.

use super::Real;
use rayon::prelude::*;

/// Compressed rows with sorted, distinct column indices.
pub type Csr<T> = sprs::CsMatI<T, u32, usize>;

#[derive(Debug, Clone, PartialEq)]
pub enum Matrix {
    Single(Csr<f32>),
    Double(Csr<f64>),
}

macro_rules! either {
    ($matrix:expr, $csr:ident => $body:expr) => {
        match $matrix {
            Matrix::Single($csr) => $body,
            Matrix::Double($csr) => $body,
        }
    };
}

pub(super) fn row_of<T>(csr: &Csr<T>, row: usize) -> (&[u32], &[T]) {
    let range = csr.indptr().outer_inds_sz(row);
    (&csr.indices()[range.clone()], &csr.data()[range])
}

impl Matrix {
    /// Builds a matrix from rows of (column, value), each in rising column order.
    pub fn from_rows<R: IntoIterator<Item = (u32, f64)>>(columns: usize, rows: impl IntoIterator<Item = R>) -> Self {
        let (mut starts, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
        for row in rows {
            for (column, value) in row.into_iter().filter(|entry| entry.1 != 0.0) {
                indices.push(column);
                values.push(value);
            }
            starts.push(indices.len());
        }
        Self::Double(Csr::new((starts.len() - 1, columns), starts, indices, values))
    }

    pub fn from_dense(columns: usize, rows: &[Vec<f64>]) -> Self {
        Self::from_rows(columns, rows.iter().map(|row| (0..).zip(row.iter().copied())))
    }

    pub fn empty(rows: usize, columns: usize) -> Self {
        Self::Single(Csr::zero((rows, columns)))
    }

    /// Visits each column in which either matrix has an entry in this row, with both entries.
    pub fn for_each_pair_in_row([first, second]: [&Self; 2], row: usize, mut visit: impl FnMut(u32, [f64; 2])) {
        either!(first, first => either!(second, second => {
            let ((columns, values), (other_columns, other_values)) = (row_of(first, row), row_of(second, row));
            let mut others = other_columns.iter().zip(other_values).peekable();
            for (&column, value) in columns.iter().zip(values) {
                while let Some((&earlier, other)) = others.next_if(|other| *other.0 < column) {
                    visit(earlier, [0.0, other.to_f64()]);
                }
                let other = others.next_if(|other| *other.0 == column).map_or(0.0, |other| other.1.to_f64());
                visit(column, [value.to_f64(), other]);
            }
            others.for_each(|(&later, other)| visit(later, [0.0, other.to_f64()]));
        }))
    }

    /// Each row is the sum of the pair's rows, times that row's factors. It is rounded to f32 if both are, unless `is_exact`.
    pub fn of_pair(pair: [&Self; 2], factors: &[[f64; 2]], is_exact: bool) -> Self {
        fn of<T: Real>(pair: [&Matrix; 2], factors: &[[f64; 2]], convert: impl Fn(f64) -> T) -> Csr<T> {
            let (mut starts, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
            for (row, &[first, second]) in factors.iter().enumerate() {
                if first != 0.0 || second != 0.0 {
                    Matrix::for_each_pair_in_row(pair, row, |column, entries| {
                        indices.push(column);
                        values.push(convert(first * entries[0] + second * entries[1]));
                    });
                }
                starts.push(indices.len());
            }
            Csr::new((factors.len(), pair[0].columns()), starts, indices, values)
        }
        match pair {
            [Self::Single(_), Self::Single(_)] if !is_exact => Self::Single(of(pair, factors, |value| value as f32)),
            _ => Self::Double(of(pair, factors, |value| value)),
        }
    }

    /// In f64 unless the factor is one, so that no digit is lost.
    pub fn scaled(self, factor: f64) -> Self {
        match self {
            _ if factor == 1.0 => self,
            Self::Single(csr) => Self::Double(csr.map(|&value| factor * f64::from(value))),
            Self::Double(mut csr) => {
                csr.scale(factor);
                Self::Double(csr)
            }
        }
    }

    pub fn rows(&self) -> usize {
        either!(self, csr => csr.rows())
    }

    pub fn columns(&self) -> usize {
        either!(self, csr => csr.cols())
    }

    pub fn nonzeros(&self) -> usize {
        either!(self, csr => csr.nnz())
    }

    pub fn bytes(&self) -> usize {
        either!(self, csr => size_of_val(csr.data()) + size_of_val(csr.indices()) + 8 * csr.rows())
    }

    pub fn for_each_in_row(&self, row: usize, mut visit: impl FnMut(usize, f64)) {
        either!(self, csr => {
            let (columns, values) = row_of(csr, row);
            columns.iter().zip(values).for_each(|(&column, value)| visit(column as usize, value.to_f64()));
        })
    }

    pub fn row_is_zero(&self, row: usize) -> bool {
        either!(self, csr => row_of(csr, row).1.iter().all(|&value| value == 0.0))
    }

    /// The largest size of an entry in each column, and whether any entry is negative.
    pub fn column_peaks(&self) -> (Vec<f64>, bool) {
        fn of<T: Real>(csr: &Csr<T>) -> (Vec<f64>, bool) {
            let (none, chunk) = (|| (vec![0.0f64; csr.cols()], false), csr.nnz().div_ceil(16).max(1 << 16));
            let part = |(columns, values): (&[u32], &[T])| {
                let (mut peaks, mut has_negative) = none();
                for (&column, value) in columns.iter().zip(values) {
                    let (peak, value) = (&mut peaks[column as usize], value.to_f64());
                    *peak = if value.abs() > *peak { value.abs() } else { *peak };
                    has_negative |= value < 0.0;
                }
                (peaks, has_negative)
            };
            let parts = csr.indices().par_chunks(chunk).zip(csr.data().par_chunks(chunk)).map(part);
            parts.reduce(none, |a, b| (a.0.iter().zip(b.0).map(|(a, b)| a.max(b)).collect(), a.1 || b.1))
        }
        either!(self, csr => of(csr))
    }

    /// A·x
    pub fn product(&self, x: &[f64]) -> Vec<f64> {
        // Four sums, so that one addition need not wait for the last.
        fn of<T: Real>((columns, values): (&[u32], &[T]), x: &[f64]) -> f64 {
            let ((columns, last_columns), (values, last_values)) = (columns.as_chunks::<4>(), values.as_chunks::<4>());
            let (mut sums, term) = ([0.0; 4], |column: u32, value: T| value.to_f64() * x[column as usize]);
            for (columns, values) in columns.iter().zip(values) {
                (0..4).for_each(|k| sums[k] += term(columns[k], values[k]));
            }
            let whole = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            last_columns.iter().zip(last_values).fold(whole, |sum, (&column, &value)| sum + term(column, value))
        }
        let row_product = |row| either!(self, csr => of(row_of(csr, row), x));
        (0..self.rows()).into_par_iter().with_min_len(512).map(row_product).collect()
    }

    /// The matrix of these rising columns alone.
    pub fn of_columns(&self, columns: &[u32]) -> Self {
        fn of<T: Real>(csr: &Csr<T>, columns: &[u32]) -> Csr<T> {
            // Each run of neighbours, with the new number of its first.
            let runs = columns.chunk_by(|a, b| a + 1 == *b).scan(0, |first, run| {
                Some((run[0], run[run.len() - 1], std::mem::replace(first, *first + run.len() as u32)))
            });
            let runs: Vec<(u32, u32, u32)> = runs.collect();
            let (mut starts, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
            for (own, own_values) in (0..csr.rows()).map(|row| row_of(csr, row)) {
                for &(first, last, new) in &runs {
                    let places = own.partition_point(|&j| j < first)..own.partition_point(|&j| j <= last);
                    indices.extend(own[places.clone()].iter().map(|j| j - first + new));
                    values.extend_from_slice(&own_values[places]);
                }
                starts.push(indices.len());
            }
            Csr::new((csr.rows(), columns.len()), starts, indices, values)
        }
        match self {
            Self::Single(csr) => Self::Single(of(csr, columns)),
            Self::Double(csr) => Self::Double(of(csr, columns)),
        }
    }

    /// Σₖ weight(k) · A[rows[k], :]
    pub fn combine_rows(&self, rows: &[u32], weight: impl Fn(usize) -> f64 + Sync) -> Vec<f64> {
        let chunk = rows.len().div_ceil(16).max(512);
        let part = |(index, rows): (usize, &[u32])| {
            let mut sum = vec![0.0; self.columns()];
            for (k, &row) in rows.iter().enumerate() {
                let weight = weight(index * chunk + k);
                self.for_each_in_row(row as usize, |column, value| sum[column] += weight * value);
            }
            sum
        };
        let parts: Vec<_> = rows.par_chunks(chunk).enumerate().map(part).collect();
        let mut sum = vec![0.0; self.columns()];
        parts.iter().for_each(|part| super::vector::axpy(1.0, part, &mut sum));
        sum
    }
}
