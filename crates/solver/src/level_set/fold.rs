//! The objective's squared terms as one Gram matrix, where that is less to read than their rows.
//!
//! The matrix is f32, so it only gives the change from an anchor at which value and gradient are
//! exact: Φ(a + δ) = Φ(a) + ∇Φ(a)·δ + ½ δᵀQδ.

use crate::layout::Layout;
use crate::linalg::vector::{difference, dot};
use crate::linalg::{Interrupt, Interrupted};
use crate::operand::Gram;
use crate::{Function, Shape, Sum};

pub(super) struct Fold {
    squares: Sum,
    /// The objective less the folded terms.
    pub rest: Function,
    gram: Gram,
    slope: Vec<f64>,
    shift: Vec<f64>,
    anchor: Vec<f64>,
    anchor_value: f64,
    anchor_gradient: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
}

impl Fold {
    pub fn if_cheaper(
        layout: &Layout,
        objective: &Function,
        interrupt: Interrupt,
    ) -> Result<Option<Self>, Interrupted> {
        let [sum] = objective.branches.as_slice() else { return Ok(None) };
        let (squares, rest): (Vec<_>, Vec<_>) =
            sum.parts.iter().partition(|part| layout.problem.terms[part.1].shape == Shape::Square);
        let (mut slope, mut shift) = (layout.zeros(), layout.zeros());
        squares.iter().for_each(|&(weight, term)| layout.add_square(weight, term, &mut slope, &mut shift));
        let n = layout.stack.columns() as f64;
        if layout.stack.weighted_size(&slope).0 < (n * n).max(1e4) {
            return Ok(None);
        }
        Ok(Some(Self {
            squares: Sum { parts: squares, ..Sum::default() },
            rest: Function { branches: vec![Sum { parts: rest, constant: sum.constant, maxima: sum.maxima.clone() }] },
            gram: Gram::new(&layout.stack, &slope, &[], &(0..n as u32).collect::<Vec<_>>(), true, interrupt)?,
            slope,
            shift,
            anchor: Vec::new(),
            anchor_value: 0.0,
            anchor_gradient: Vec::new(),
            value: 0.0,
            gradient: Vec::new(),
        }))
    }

    pub fn anchor_at(&mut self, layout: &Layout, x: &[f64]) {
        let mut r = layout.zeros();
        self.anchor = x.to_vec();
        self.anchor_gradient = vec![0.0; x.len()];
        layout.stack.product_and_gradient(x, &self.slope, &self.shift, &mut r, &mut self.anchor_gradient);
        self.anchor_value = self.squares.value(|term| layout.term_value(term, &r));
    }

    pub fn evaluate(&mut self, layout: &Layout, x: &[f64]) {
        if self.anchor.is_empty() {
            self.anchor_at(layout, x);
        }
        let change = difference(x, &self.anchor);
        self.gradient.clone_from(&self.anchor_gradient);
        self.gram.matrix.add_product(layout.isa, self.gram.unit, &change, &mut self.gradient);
        self.value = self.anchor_value + 0.5 * (dot(&self.gradient, &change) + dot(&self.anchor_gradient, &change));
    }
}
