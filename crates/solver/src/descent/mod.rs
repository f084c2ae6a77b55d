//! The first-order engine: an augmented Lagrangian (Hestenes, 1969; Powell, 1969), minimised in rounds between which
//! its multipliers are updated. It proposes points and claims nothing.
//!
//! The `lagrangian` is an `objective` plus a penalty for each `limit`. Over variables with plain bounds, `Descent`
//! minimises it by `quasi_newton` steps with an `approximate` matrix, and `narrowing` does so over the open variables
//! alone. A `worst_case` of scenarios is made smooth. A caller whose variables need a projection of
//! their own, as leaves do, takes its gradient from a `follower` and steps by `adam`. `subsets` compares
//! sets of variables, as the choice of beams needs.

mod adam;
mod approximate;
mod follower;
mod lagrangian;
mod limit;
mod narrowing;
mod objective;
mod quasi_newton;
mod rows;
mod subsets;
#[cfg(test)]
mod tests;
mod tuning;
mod worst_case;

pub use adam::Adam;
pub use approximate::Approximate;
pub use follower::Follower;
pub use lagrangian::Lagrangian;
pub use limit::{Demand, Limit, Stiffness};
pub use narrowing::{Memory, Narrowing};
pub use subsets::{Subsets, Trial};

use crate::linalg::{Interrupt, Interrupted};
use quasi_newton::QuasiNewton;

/// A clone can be run on its own, and thrown away.
#[derive(Clone)]
pub struct Descent<'a> {
    matrix: &'a Approximate<'a>,
    pub lagrangian: Lagrangian<'a>,
    search: QuasiNewton<'a>,
}

/// What a round takes from the exact matrix after its steps. Each costs about as much as five steps.
#[derive(Clone, Copy, PartialEq)]
pub enum Correction {
    None,
    Products,
    ProductsAndGradient,
}

impl<'a> Descent<'a> {
    /// `r` is the product with `x`.
    pub fn new(matrix: &'a Approximate<'a>, mut lagrangian: Lagrangian<'a>, x: Vec<f64>, r: Vec<f64>) -> Self {
        let inverse_diagonal = quasi_newton::inverse_diagonal(matrix.layout, &lagrangian);
        let search = QuasiNewton::new(matrix, &mut lagrangian, x, r, inverse_diagonal);
        Self { matrix, lagrangian, search }
    }

    pub fn x(&self) -> &[f64] {
        &self.search.x
    }

    /// The products with the stacked rows. They are exact after a round with a correction.
    pub fn r(&self) -> &[f64] {
        &self.search.r
    }

    pub fn gradient(&self) -> &[f64] {
        &self.search.gradient
    }

    /// The gradients that were taken since this was last asked.
    pub fn take_gradients(&mut self) -> u64 {
        std::mem::take(&mut self.search.gradients)
    }

    pub fn is_finite(&self) -> bool {
        self.gradient().iter().chain(self.x()).all(|value| value.abs() < tuning::OVERFLOW)
    }

    /// Goes on from `x`, or from where it is, after the limits' demands have changed.
    pub fn restart(&mut self, x: Option<&[f64]>) {
        if let Some(x) = x.filter(|&x| x != self.x()) {
            (self.search.x, self.search.r) = (x.to_vec(), self.matrix.layout.product(x));
        }
        self.lagrangian.update(&self.search.r, 0.0);
        self.search.forget();
        self.search.refresh(&mut self.lagrangian, false);
    }

    /// The Lagrangian's, which allows for what the limits are still missed by.
    pub fn value(&mut self) -> f64 {
        self.lagrangian.value(&self.search.r)
    }

    /// The least and the most of each variable.
    pub fn bounds(&self) -> (&[f64], &[f64]) {
        (&self.search.lower, &self.search.upper)
    }

    /// Narrows or widens the problem's bounds, and moves x inside them.
    pub fn set_bounds(&mut self, lower: Vec<f64>, upper: Vec<f64>) {
        let QuasiNewton { x, r, .. } = &mut self.search;
        (0..x.len()).for_each(|j| x[j] = x[j].max(lower[j]).min(upper[j]));
        self.matrix.layout.set_product(x, r);
        (self.search.lower, self.search.upper) = (lower, upper);
        self.search.refresh(&mut self.lagrangian, false);
    }

    /// One over each variable's curvature, roughly.
    pub fn inverse_diagonal(&self) -> &[f64] {
        &self.search.inverse_diagonal
    }

    /// A few steps, and then an update of the multipliers and of the rows that are exempt.
    pub fn round(&mut self, correction: Correction, interrupt: Interrupt) -> Result<(), Interrupted> {
        for _ in 0..tuning::STEPS_IN_A_ROUND {
            if interrupt() {
                return Err(Interrupted);
            }
            self.search.step(&mut self.lagrangian);
        }
        if correction != Correction::None {
            self.matrix.layout.set_product(&self.search.x, &mut self.search.r);
        }
        self.lagrangian.update(&self.search.r, 1.0);
        self.search.refresh(&mut self.lagrangian, correction == Correction::ProductsAndGradient);
        Ok(())
    }
}
