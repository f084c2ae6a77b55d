//! The matrix that steers the descent: large blocks with their scatter averaged, and the others as they are.

use super::tuning;
use crate::Layout;
use crate::linalg::{Averaged, AveragedStack, Stack, vector};
use std::ops::Range;

pub struct Approximate<'a> {
    pub layout: &'a Layout<'a>,
    averaged: AveragedStack<'a>,
    exact: Stack,
    /// Where the rows of `exact` are in the layout's stack.
    exact_rows: Vec<Range<usize>>,
    /// The layout's variables that it has, where it has only some.
    columns: Option<Vec<u32>>,
    /// What a product with all the variables reads.
    pub bytes: usize,
}

/// Of a block that is worth averaging.
fn bytes_if_averaged(layout: &Layout, index: usize) -> Option<usize> {
    let (block, peaks) = (&layout.blocks[index], &layout.problem.operands[layout.block_operands[index]].column_peaks);
    let whole = block.tiles.bytes();
    (whole >= tuning::FEWEST_AVERAGED_BYTES && block.tiles.rows() > 1)
        .then(|| block.averaged_bytes(peaks, layout.isa))
        .filter(|&bytes| bytes as f64 <= tuning::MOST_AVERAGED_SHARE * whole as f64)
}

impl<'a> Approximate<'a> {
    /// About how many bytes it would have.
    pub fn expected_bytes(layout: &Layout) -> usize {
        let bytes = |index| bytes_if_averaged(layout, index).unwrap_or_else(|| layout.blocks[index].tiles.bytes());
        (0..layout.blocks.len()).map(bytes).sum()
    }

    pub fn new(layout: &'a Layout<'a>) -> Self {
        Self::averaging(layout, true)
    }

    pub fn averaging(layout: &'a Layout<'a>, may_average: bool) -> Self {
        let (mut averaged, mut exact, mut exact_rows, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (index, (block, &operand)) in layout.blocks.iter().zip(&layout.block_operands).enumerate() {
            let peaks = &layout.problem.operands[operand].column_peaks[..];
            let form =
                bytes_if_averaged(layout, index).filter(|_| may_average).map(|_| block.averaged(peaks, layout.isa));
            bytes += form.map_or(block.tiles.bytes(), Averaged::bytes);
            averaged.push(form.map(|form| (form, peaks)));
            if form.is_none() {
                exact.push(block.tiles.clone());
                exact_rows.push(layout.stack.rows_of(index));
            }
        }
        let exact = Stack::new(exact, layout.stack.columns(), layout.isa);
        Self { layout, averaged: AveragedStack::new(&layout.stack, &averaged), exact, exact_rows, columns: None, bytes }
    }

    /// Over these of the layout's variables alone.
    pub(super) fn of_columns(&self, columns: &[u32]) -> Self {
        let mut is_kept = vec![false; self.exact.columns()];
        columns.iter().for_each(|&j| is_kept[j as usize] = true);
        Self {
            averaged: self.averaged.of_columns(columns),
            exact: self.exact.restricted(&is_kept),
            exact_rows: self.exact_rows.clone(),
            columns: Some(columns.to_vec()),
            ..*self
        }
    }

    /// How many rounds of descent cost next to nothing.
    pub fn spare_rounds(&self) -> usize {
        tuning::SPARE_BYTES / (self.bytes + tuning::BYTES_PER_VARIABLE * self.exact.columns())
    }

    /// r = A·x
    pub fn product(&self, x: &[f64], r: &mut [f64]) {
        let whole = self.columns.as_ref().map(|columns| vector::scattered(x, columns, self.exact.columns()));
        let mut of_exact = vec![0.0; self.exact.rows()];
        rayon::join(
            || self.averaged.product(x, r),
            || self.exact.product(whole.as_deref().unwrap_or(x), &mut of_exact),
        );
        self.exact_rows.iter().cloned().flatten().zip(of_exact).for_each(|(row, product)| r[row] = product);
    }

    /// Aᵀy
    pub fn transposed(&self, y: &[f64]) -> Vec<f64> {
        let of_exact = || {
            let mut sum = vec![0.0; self.exact.columns()];
            let y: Vec<f64> = self.exact_rows.iter().flat_map(|rows| &y[rows.clone()]).copied().collect();
            self.exact.add_transposed(&y, &mut sum);
            match &self.columns {
                Some(columns) => vector::gathered(&sum, columns),
                None => sum,
            }
        };
        let (mut sum, rest) = rayon::join(|| self.averaged.transposed(y), of_exact);
        vector::axpy(1.0, &rest, &mut sum);
        sum
    }
}
