//! Compressed columns to compressed rows, on all cores.

use isodose_solver::linalg::with_huge_pages;
use rayon::prelude::*;

/// The ends of this many rows stay in the first-level cache while every column is dealt out to them.
const BAND_ROWS: usize = 128;
/// Entries that a column should have in a band, on average, to be worth a visit.
const LEAST_RUN: usize = 16;
/// A task finds its first entry in each column by binary search, and its later bands go on from there.
const BANDS_FOR_EACH_TASK: usize = 16;

fn row_starts(rows: usize, row_indices: &[u32]) -> Vec<usize> {
    // Each part has counts of its own, so it must have many more entries than there are rows.
    let part = row_indices.len().div_ceil(rayon::current_num_threads()).max(16 * rows + 1);
    let count = |part: &[u32]| {
        let mut counts = vec![0; rows + 1];
        part.iter().for_each(|&row| counts[row as usize + 1] += 1);
        counts
    };
    let add = |a: Vec<usize>, b: Vec<usize>| a.into_iter().zip(b).map(|(a, b)| a + b).collect();
    let mut starts = row_indices.par_chunks(part).map(count).reduce_with(add).unwrap_or_else(|| count(&[]));
    (1..=rows).for_each(|row| starts[row] += starts[row - 1]);
    starts
}

/// Each column's row indices must be rising and below `rows`.
pub fn transpose<T: Copy + Default + Send + Sync>(
    rows: usize,
    column_starts: &[usize],
    row_indices: &[u32],
    by_column: &[T],
) -> (Vec<usize>, Vec<u32>, Vec<T>) {
    let starts = row_starts(rows, row_indices);
    let most_bands = (by_column.len() / (LEAST_RUN * column_starts.len())).max(1);
    let height = rows.div_ceil(most_bands).max(BAND_ROWS);
    let (mut indices, mut values) =
        (with_huge_pages(vec![0; by_column.len()]), with_huge_pages(vec![T::default(); by_column.len()]));
    let (mut other_indices, mut other_values, mut bands) = (&mut indices[..], &mut values[..], Vec::new());
    for first in (0..rows).step_by(height) {
        let band = first..rows.min(first + height);
        let count = starts[band.end] - starts[first];
        let (band_indices, band_values);
        (band_indices, other_indices) = other_indices.split_at_mut(count);
        (band_values, other_values) = other_values.split_at_mut(count);
        bands.push((band, band_indices, band_values));
    }
    bands.par_chunks_mut(BANDS_FOR_EACH_TASK).for_each(|bands| {
        let first_row = bands[0].0.start;
        let unread = |ends: &[usize]| {
            ends[0] + row_indices[ends[0]..ends[1]].partition_point(|&row| (row as usize) < first_row)..ends[1]
        };
        let mut columns: Vec<_> = column_starts.windows(2).map(unread).collect();
        for (band, indices, values) in bands {
            let mut next: Vec<usize> = starts[band.clone()].iter().map(|start| start - starts[band.start]).collect();
            for (column, unread) in (0..).zip(&mut columns) {
                for (&row, &value) in row_indices[unread.clone()].iter().zip(&by_column[unread.clone()]) {
                    let Some(slot) = next.get_mut(row as usize - band.start) else { break };
                    (indices[*slot], values[*slot]) = (column, value);
                    *slot += 1;
                    unread.start += 1;
                }
            }
        }
    });
    (starts, indices, values)
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_sprs_across_several_bands() {
        let (mut random, rows, columns) = (fastrand::Rng::with_seed(1), 20 * super::BAND_ROWS + 7, 40);
        let mut entries = sprs::TriMatI::<f32, u32>::new((rows, columns));
        (0..100_000).for_each(|_| entries.add_triplet(random.usize(..rows), random.usize(1..columns), random.f32()));
        let by_column = entries.to_csc::<usize>();
        let expected = by_column.to_csr().into_raw_storage();
        let (starts, indices, values) = by_column.into_raw_storage();
        assert_eq!(super::transpose(rows, &starts, &indices, &values), expected);
    }
}
