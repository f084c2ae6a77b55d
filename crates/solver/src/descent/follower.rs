//! The Lagrangian at a point that the caller moves, because its variables need a projection of their own.

use super::approximate::Approximate;
use super::lagrangian::Lagrangian;
use crate::Products;
use crate::linalg::vector::axpy;

pub struct Follower<'a> {
    matrix: &'a Approximate<'a>,
    pub lagrangian: Lagrangian<'a>,
    r: Vec<f64>,
    /// Room for a change of r, or for the slopes.
    scratch: Vec<f64>,
}

impl<'a> Follower<'a> {
    /// `r` holds the products at the first point.
    pub fn new(matrix: &'a Approximate<'a>, mut lagrangian: Lagrangian<'a>, r: Vec<f64>) -> Self {
        lagrangian.update(&r, 0.0);
        Self { matrix, lagrangian, r, scratch: matrix.layout.zeros() }
    }

    /// With the exact matrix.
    pub fn place_at(&mut self, x: &[f64]) {
        self.matrix.layout.set_product(x, &mut self.r);
    }

    /// With the approximate matrix.
    pub fn move_by(&mut self, step: &[f64]) {
        self.matrix.product(step, &mut self.scratch);
        axpy(1.0, &self.scratch, &mut self.r);
        self.matrix.layout.links.apply(&mut self.r);
    }

    /// Chooses the exempt rows, and moves the multipliers the share `rate` of the way to their new estimates.
    pub fn update(&mut self, rate: f64) {
        self.lagrangian.update(&self.r, rate);
    }

    pub fn gradient(&mut self) -> Vec<f64> {
        self.lagrangian.set_slopes(&self.r, &mut self.scratch);
        self.matrix.transposed(&self.scratch)
    }

    /// They are zero in the rows that no term uses.
    pub fn products(&self) -> Products {
        let layout = self.matrix.layout;
        let of_operand = |id| {
            let mut product = vec![0.0; layout.problem.operands[id].matrix.rows()];
            for (index, block) in layout.blocks.iter().enumerate().filter(|block| layout.block_operands[block.0] == id)
            {
                let values = &self.r[layout.stack.rows_of(index)];
                block.tiles.order.iter().zip(values).for_each(|(&row, &value)| product[row as usize] = value);
            }
            product
        };
        layout.problem.operands.ids().map(of_operand).collect()
    }
}
