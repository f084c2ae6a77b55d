//! Skips rows that provably cannot have reached their threshold.
//!
//! |aᵢ·(x − anchor)| ≤ ‖aᵢ‖·‖x − anchor‖, so a row stays satisfied while x is nearer to the anchor
//! than its slack there over ‖aᵢ‖. Its old product then gives the same penalty as its true one: zero.

use crate::linalg::vector::{difference, norm};
use crate::solver::Shape;
use crate::solver::layout::Layout;

pub(super) struct Screen {
    /// The rows in use, each with 1/‖aᵢ‖; zero for a row that must always be computed.
    rows: Vec<(usize, f64)>,
    hinges: Vec<usize>,
    anchor: Vec<f64>,
    /// How far x may move before each row needs computing.
    reach: Vec<f64>,
    mask: Vec<f64>,
    /// Rows computed since the anchor that a fresh anchor would have spared.
    waste: usize,
    unavoidable: usize,
}

impl Screen {
    pub fn new(layout: &Layout, terms: &[usize]) -> Self {
        let (hinges, others): (Vec<usize>, Vec<usize>) = terms.iter().partition(|&&term| matches!(layout.problem.terms[term].shape, Shape::Hinge(_)));
        let (mut screened, mut always, mut squares) = (layout.zeros(), layout.zeros(), layout.zeros());
        hinges.iter().for_each(|&term| layout.mark(term, &mut screened));
        others.iter().for_each(|&term| layout.mark(term, &mut always));
        for (index, block) in layout.blocks.iter().enumerate() {
            let first = layout.stack.rows_of(index).start;
            if screened[first] > always[first] {
                block.tiles.for_each(|row, _, value| squares[first + row] += value * value);
            }
        }
        let in_use = (0..squares.len()).filter(|&row| screened[row] + always[row] > 0.0);
        let rows = in_use.map(|row| (row, if always[row] > 0.0 { 0.0 } else { squares[row].sqrt().recip().min(f64::MAX) })).collect();
        Self { rows, hinges, anchor: Vec::new(), reach: layout.zeros(), mask: layout.zeros(), waste: 0, unavoidable: 0 }
    }

    /// Brings r up to date wherever it can matter.
    pub fn product(&mut self, layout: &Layout, x: &[f64], r: &mut [f64]) {
        let renew = self.anchor.is_empty() || self.waste > self.rows.len();
        let distance = if renew { f64::INFINITY } else { norm(&difference(x, &self.anchor)) * (1.0 + 1e-9) };
        let mut computed = 0;
        for &(row, _) in &self.rows {
            // A row once computed stays so, or it could keep a violated product.
            if self.reach[row] <= distance {
                self.mask[row] = 1.0;
            }
            computed += usize::from(self.mask[row] != 0.0);
        }
        layout.stack.partial_product(x, &self.mask, r);
        self.waste += computed - self.unavoidable.min(computed);
        if renew {
            self.anchor_at(layout, x, r);
        }
    }

    fn anchor_at(&mut self, layout: &Layout, x: &[f64], r: &[f64]) {
        self.rows.iter().for_each(|&(row, _)| self.reach[row] = f64::MAX);
        for &term in &self.hinges {
            for (&row, residual) in layout.positions[term].iter().zip(layout.residuals(term, r)) {
                self.reach[row as usize] = self.reach[row as usize].min(-residual).max(0.0);
            }
        }
        self.rows.iter().for_each(|&(row, inverse_norm)| self.reach[row] *= inverse_norm);
        self.unavoidable = self.rows.iter().filter(|&&(row, _)| self.reach[row] == 0.0).count();
        self.mask.fill(0.0);
        (self.anchor, self.waste) = (x.to_vec(), 0);
    }
}
