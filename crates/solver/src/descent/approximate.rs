//! The matrix that steers the descent: large blocks with their scatter averaged, and the others as they are.

use super::tuning;
use crate::Layout;
use crate::linalg::{Averaged, AveragedStack, Stack};
use std::ops::Range;

pub struct Approximate<'a> {
    pub layout: &'a Layout<'a>,
    averaged: AveragedStack<'a>,
    exact: Stack,
    /// Where the rows of `exact` are in the layout's stack.
    exact_rows: Vec<Range<usize>>,
    /// What a product reads.
    pub bytes: usize,
}

impl<'a> Approximate<'a> {
    pub fn new(layout: &'a Layout<'a>) -> Self {
        let (mut averaged, mut exact, mut exact_rows, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (index, (block, &operand)) in layout.blocks.iter().zip(&layout.block_operands).enumerate() {
            let (peaks, whole) = (&layout.problem.operands[operand].column_peaks[..], block.tiles.bytes());
            let is_large = whole >= tuning::FEWEST_AVERAGED_BYTES && block.tiles.rows() > 1;
            let is_cheaper = |form: &&Averaged| form.bytes() as f64 <= tuning::MOST_AVERAGED_SHARE * whole as f64;
            let form = is_large.then(|| block.averaged(peaks, layout.isa)).filter(is_cheaper);
            bytes += form.map_or(whole, Averaged::bytes);
            averaged.push(form.map(|form| (form, peaks)));
            if form.is_none() {
                exact.push(block.tiles.clone());
                exact_rows.push(layout.stack.rows_of(index));
            }
        }
        let exact = Stack::new(exact, layout.stack.columns(), layout.isa);
        Self { layout, averaged: AveragedStack::new(&layout.stack, &averaged), exact, exact_rows, bytes }
    }

    /// r = A·x
    pub fn product(&self, x: &[f64], r: &mut [f64]) {
        let mut of_exact = vec![0.0; self.exact.rows()];
        rayon::join(|| self.averaged.product(x, r), || self.exact.product(x, &mut of_exact));
        self.exact_rows.iter().cloned().flatten().zip(of_exact).for_each(|(row, product)| r[row] = product);
    }

    /// Aᵀy
    pub fn transposed(&self, y: &[f64]) -> Vec<f64> {
        let of_exact = || {
            let mut sum = vec![0.0; self.exact.columns()];
            let y: Vec<f64> = self.exact_rows.iter().flat_map(|rows| &y[rows.clone()]).copied().collect();
            self.exact.add_transposed(&y, &mut sum);
            sum
        };
        let (mut sum, rest) = rayon::join(|| self.averaged.transposed(y), of_exact);
        crate::linalg::vector::axpy(1.0, &rest, &mut sum);
        sum
    }
}
