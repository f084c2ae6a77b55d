//! The Cholesky and Gram kernels against faer's, on all cores.
//!
//! `cargo bench --profile dist --no-default-features --features internals,faer --bench dense -- CASE_DIR`

mod timing;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, Par};
use isodose::internals::{Cholesky, Columns, GramSum, Isa, Limits, Real, Stack, Symmetric, Tiles, Upload};
use std::error::Error;
use std::sync::Arc;
use timing::median_seconds;

const REPEATS: usize = 7;

/// Positive definite, since its diagonal dominates.
fn entry(size: usize, row: usize, column: usize) -> f64 {
    if row == column { size as f64 } else { ((row + column) as f64).sin() }
}

fn cholesky<T: Real + faer::traits::RealField>(size: usize) {
    let mut filled = Symmetric::<T>::zeros(size);
    (0..size).for_each(|column| (0..=column).for_each(|row| filled.add(row, column, entry(size, row, column))));
    let mut copies: Vec<_> = (0..REPEATS).map(|_| Cholesky { matrix: filled.clone() }).collect();
    let mut unfactored = copies.iter_mut();
    let ours = median_seconds(REPEATS, || {
        assert!(unfactored.next().is_some_and(|copy| copy.factor(Isa::best(), &|| false).is_ok()))
    });

    let mut copies =
        vec![Mat::from_fn(size, size, |row, column| <T as Real>::from_f64(entry(size, row, column))); REPEATS];
    let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<T>(size, Par::rayon(0), Default::default()));
    let mut unfactored = copies.iter_mut();
    let theirs = median_seconds(REPEATS, || {
        let (stack, copy) = (MemStack::new(&mut scratch), unfactored.next().map(Mat::as_mut));
        assert!(copy.is_some_and(|copy| {
            cholesky_in_place(copy, Default::default(), Par::rayon(0), stack, Default::default()).is_ok()
        }));
    });
    println!(
        "Cholesky, {} of {size}: {:.0} ms; faer takes {:.2} times as long",
        std::any::type_name::<T>(),
        1e3 * ours,
        theirs / ours
    );
}

/// faer gets the matrix dense, which is not timed.
fn gram(folder: &str) -> Result<(), Box<dyn Error>> {
    let case = Upload::from_path(folder.as_ref())?.read(&Limits::DEFAULT)?;
    let (rows, size) = (case.matrix().rows(), case.matrix().columns());
    let tiles =
        Tiles::new(case.matrix(), &(0..rows as u32).collect::<Vec<_>>(), &|| false).map_err(|_| "interrupted")?;
    let (stack, weights) = (Stack::new(vec![Arc::new(tiles)], size, Isa::best()), vec![1.0; rows]);
    let columns = Columns::new(size, (0..size as u32).collect(), vec![1e6; size]);
    let sum = GramSum { stack: &stack, weights: &weights, dense_rows: &[], columns: &columns, negligible: &[] };
    let mut product = Symmetric::<f32>::zeros(size);
    let ours = median_seconds(REPEATS, || assert!(sum.add_to(&mut product, &|| false).is_ok()));

    let (mut dense, mut product) = (Mat::<f32>::zeros(size, rows), Mat::<f32>::zeros(size, size));
    (0..rows)
        .for_each(|row| case.matrix().for_each_in_row(row, |column, value| dense[(column, row)] = 1e6 * value as f32));
    let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    let theirs = median_seconds(REPEATS, || {
        matmul(&mut product, lower, Accum::Replace, &dense, whole, dense.transpose(), whole, 1.0, Par::rayon(0));
    });
    println!(
        "Gram, exact, f32 of {rows} × {size}: {:.0} ms; faer takes {:.2} times as long",
        1e3 * ours,
        theirs / ours
    );
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    for size in [750, 2100, 6000] {
        cholesky::<f32>(size);
        cholesky::<f64>(size);
    }
    gram(&std::env::args().skip(1).find(|argument| !argument.starts_with('-')).ok_or("name a case folder")?)
}
