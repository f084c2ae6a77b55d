//! Rows that are smooth functions of other rows, and so not linear in x. A term on them need not be convex.
//!
//! Such rows belong to an operand whose own matrix is empty. `Curves::apply` fills in its products.

use crate::{OperandId, Products};
use std::sync::Arc;

/// From a row's two products p, the effect is E = linear·p + (root·p)², and the value is the d ≥ 0 with
/// `alpha`·d + `beta`·d² = E. `alpha` is positive, and `beta` is not negative.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Response {
    pub linear: [f64; 2],
    pub root: [f64; 2],
    pub alpha: f64,
    pub beta: f64,
}

/// One operand's rows, each from the same row of two others.
#[derive(Clone)]
pub struct Curve {
    pub output: OperandId,
    pub inputs: [OperandId; 2],
    pub responses: Arc<[Response]>,
    /// Each row's place in `responses`.
    pub response_of_row: Arc<[u32]>,
}

/// A weighted sum of some rows of a curve.
#[derive(Clone)]
pub struct Mean {
    /// The curve's output.
    pub of: OperandId,
    pub rows: Vec<u32>,
    pub weights: Vec<f64>,
}

#[derive(Clone)]
pub struct Curves {
    pub each: Vec<Curve>,
    /// The rows of `of_means`, in order.
    pub means: Vec<Mean>,
    pub of_means: OperandId,
}

pub(crate) fn dot(a: [f64; 2], b: [f64; 2]) -> f64 {
    a[0] * b[0] + a[1] * b[1]
}

impl Response {
    pub const ZERO: Self = Self { linear: [0.0; 2], root: [0.0; 2], alpha: 1.0, beta: 0.0 };

    /// The response whose value is this one's effect.
    pub fn of_effect(self) -> Self {
        Self { alpha: 1.0, beta: 0.0, ..self }
    }

    pub fn effect_of(&self, value: f64) -> f64 {
        value * (self.alpha + self.beta * value)
    }

    /// dE/dd
    pub fn steepness(&self, value: f64) -> f64 {
        self.alpha + 2.0 * self.beta * value.max(0.0)
    }

    pub fn value(&self, products: [f64; 2]) -> f64 {
        let effect = dot(self.linear, products) + dot(self.root, products).powi(2);
        // This form of the root does not cancel at a low dose.
        2.0 * effect / (self.alpha + (self.alpha * self.alpha + 4.0 * self.beta * effect.max(0.0)).sqrt())
    }

    /// The derivatives of `value`, which is the value at these products.
    pub fn slopes(&self, products: [f64; 2], value: f64) -> [f64; 2] {
        let (root, factor) = (dot(self.root, products), self.steepness(value).recip());
        [0, 1].map(|k| factor * (self.linear[k] + 2.0 * root * self.root[k]))
    }
}

impl Curve {
    pub fn response(&self, row: usize) -> &Response {
        &self.responses[self.response_of_row[row] as usize]
    }

    pub fn inputs_at(&self, products: &Products, row: usize) -> [f64; 2] {
        self.inputs.map(|input| products[input][row])
    }
}

impl Curves {
    pub fn is_output(&self, operand: OperandId) -> bool {
        operand == self.of_means || self.each.iter().any(|curve| curve.output == operand)
    }

    pub(crate) fn apply(&self, products: &mut Products) {
        for curve in &self.each {
            let value = |row: usize| curve.response(row).value(curve.inputs_at(products, row));
            products[curve.output] = (0..curve.response_of_row.len()).map(value).collect();
        }
        let value = |mean: &Mean| -> f64 {
            mean.rows.iter().zip(&mean.weights).map(|(&row, weight)| weight * products[mean.of][row as usize]).sum()
        };
        products[self.of_means] = self.means.iter().map(value).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_value_has_the_effect_and_the_slopes_are_its_differences() {
        let response = Response { linear: [0.1, 0.02], root: [0.25, -0.001], alpha: 0.1, beta: 0.05 };
        let (at, step) = ([2.0, 7.0], 1e-6);
        let value = response.value(at);
        assert!((response.effect_of(value) - (0.34 + 0.493f64.powi(2))).abs() < 1e-14);
        let differences =
            [[step, 0.0], [0.0, step]].map(|[p, q]| (response.value([at[0] + p, at[1] + q]) - value) / step);
        for (slope, difference) in response.slopes(at, value).into_iter().zip(differences) {
            assert!((slope - difference).abs() < 1e-6);
        }
    }
}
