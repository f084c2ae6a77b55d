//! Compressed columns to compressed rows, on all cores.

use rayon::prelude::*;

/// The ends of this many rows stay in cache while every column is dealt out to them.
const BAND_ROWS: usize = 1024;
/// Entries that a column should have in a band, on average, to be worth two binary searches.
const LEAST_RUN: usize = 32;

/// Each column's row indices must be rising and below `rows`.
pub(super) fn transpose<T: Copy + Default + Send + Sync>(
    rows: usize,
    column_starts: &[usize],
    row_indices: &[u32],
    by_column: &[T],
) -> (Vec<usize>, Vec<u32>, Vec<T>) {
    let mut starts = vec![0; rows + 1];
    row_indices.iter().for_each(|&row| starts[row as usize + 1] += 1);
    (1..=rows).for_each(|row| starts[row] += starts[row - 1]);

    let most_bands = (by_column.len() / (LEAST_RUN * column_starts.len())).max(1);
    let height = rows.div_ceil(most_bands).max(BAND_ROWS);
    let (mut indices, mut values) = (vec![0; by_column.len()], vec![T::default(); by_column.len()]);
    let (mut other_indices, mut other_values, mut bands) = (&mut indices[..], &mut values[..], Vec::new());
    for first in (0..rows).step_by(height) {
        let band = first..rows.min(first + height);
        let count = starts[band.end] - starts[first];
        let (band_indices, band_values);
        (band_indices, other_indices) = other_indices.split_at_mut(count);
        (band_values, other_values) = other_values.split_at_mut(count);
        bands.push((band, band_indices, band_values));
    }
    bands.into_par_iter().for_each(|(band, indices, values)| {
        let mut next: Vec<usize> = starts[band.clone()].iter().map(|start| start - starts[band.start]).collect();
        for (column, ends) in (0..).zip(column_starts.windows(2)) {
            let find = |row: usize| ends[0] + row_indices[ends[0]..ends[1]].partition_point(|&at| (at as usize) < row);
            for entry in find(band.start)..find(band.end) {
                let slot = &mut next[row_indices[entry] as usize - band.start];
                (indices[*slot], values[*slot]) = (column, by_column[entry]);
                *slot += 1;
            }
        }
    });
    (starts, indices, values)
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_sprs_across_several_bands() {
        let (mut random, rows, columns) = (fastrand::Rng::with_seed(1), 3 * super::BAND_ROWS + 7, 9);
        let mut entries = sprs::TriMatI::<f32, u32>::new((rows, columns));
        (0..5000).for_each(|_| entries.add_triplet(random.usize(..rows), random.usize(1..columns), random.f32()));
        let by_column = entries.to_csc::<usize>();
        let expected = by_column.to_csr().into_raw_storage();
        let (starts, indices, values) = by_column.into_raw_storage();
        assert_eq!(super::transpose(rows, &starts, &indices, &values), expected);
    }
}
