//! What a matrix leaves out is made good row by row, so that an even fluence gives the right dose.

use isodose_dose::Rows;
use isodose_solver::linalg::{Csr, Matrix, with_huge_pages};
use rayon::prelude::*;

/// A row's factor for what it leaves out is at most this. More is found only where there is next to no dose.
const MOST_MADE_GOOD: f32 = 1.25;
/// A spot's entries under this share of its peak are its halo: most of the matrix, and a few % of the dose.
const FAINT: f32 = 0.004;
/// At most about this share of the entries is then left.
pub const SHARE_WITHOUT_HALOS: f64 = 0.3;

fn factor(whole: f32, kept: f32) -> f32 {
    (whole / kept.max(f32::MIN_POSITIVE)).clamp(1.0, MOST_MADE_GOOD)
}

/// For what lies beyond a photon matrix's reach.
pub fn scale_rows(matrix: &mut Matrix, even_dose: &[f32]) {
    let Matrix::Single(matrix) = matrix else { return };
    let lengths = Vec::from_iter(matrix.indptr().iter_outer().map(|row| row.len()));
    let mut values = matrix.data_mut();
    let rows = Vec::from_iter(lengths.into_iter().flat_map(|length| values.split_off_mut(..length)));
    rows.into_par_iter().zip(even_dose).with_min_len(256).for_each(|(row, &whole)| {
        let factor = factor(whole, row.iter().sum());
        row.iter_mut().for_each(|value| *value *= factor);
    });
}

/// The dose's matrix comes first, and says which entries all of them keep.
pub fn without_halos(Rows { starts, columns: indices, values: matrices }: &Rows, columns: usize) -> Vec<Matrix> {
    let (values, rows, mut least) = (&matrices[0], starts.len() - 1, vec![0.0f32; columns]);
    for (&column, &value) in indices.iter().zip(values) {
        least[column as usize] = least[column as usize].max(FAINT * value);
    }
    let places = |row: usize| starts[row]..starts[row + 1];
    let kept = |row: usize| places(row).filter(|&place| values[place] >= least[indices[place] as usize]);
    let (mut starts, mut kept_places) = (vec![0], Vec::new());
    for row in 0..rows {
        kept_places.extend(kept(row));
        starts.push(kept_places.len());
    }
    let thinned = |all: &Vec<f32>| {
        let mut values = with_huge_pages(Vec::with_capacity(kept_places.len()));
        for (row, &[from, to]) in starts.array_windows().enumerate() {
            let own = kept_places[from..to].iter().map(|&place| all[place]);
            let factor = factor(all[places(row)].iter().sum(), own.clone().sum());
            values.extend(own.map(|value| factor * value));
        }
        let indices = kept_places.iter().map(|&place| indices[place]).collect();
        Matrix::Single(Csr::new((rows, columns), starts.clone(), indices, values))
    };
    matrices.par_iter().map(thinned).collect()
}
