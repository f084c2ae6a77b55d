//! Everything that the methods need to know of one kind of convex term.

use super::cost::Cost;

/// A convex function of residuals e, each with a positive share. The shares sum to one.
pub trait Kind {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64;

    /// A subgradient with respect to the residuals.
    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64>;

    /// A value that it is never under, if no residual is under `least`, which may be −∞.
    fn floor(&self, least: f64) -> f64;

    /// How much residuals of this size matter to it. Zero if only relative changes have a meaning.
    fn size_at(&self, residual: f64) -> f64;

    fn lowering(&self) -> Lowering;

    /// Moves the multipliers z of its rows into the dual set of `weight` times the term.
    fn conjugate(&self, weight: f64, shares: &[f64], z: &mut [f64]) -> Conjugate;

    /// The most that a row's product can be, or ∞, if no product is negative, the residuals rise with
    /// the products, and the value is within `room` of its floor.
    fn product_cap(&self, room: f64, least_share: f64, largest_offset: f64) -> f64;

    /// The signs of the residuals in which it grows faster than linearly.
    fn superlinear_signs(&self) -> &'static [f64];
}

/// The form in which the interior point method takes a term.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lowering {
    Linear,
    /// mean e², whose Hessian is constant.
    Quadratic,
    /// mean φ(v), with v ≥ e.
    OneSided(Cost),
    /// The same for e and for −e.
    TwoSided(Cost),
    /// min over t of t + mean φ(v) / `share`, with v ≥ e − t (Rockafellar and Uryasev, 2000).
    AboveLevel {
        cost: Cost,
        share: f64,
    },
    /// A power mean with this exponent.
    PowerMean(f64),
    SquaredPowerMean(f64),
}

/// The convex conjugate of a weighted term at its rows' multipliers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Conjugate {
    /// The term is a sum over its rows, so this is the sum of its `Cost`'s conjugates.
    ByRow,
    Whole(f64),
    /// The multipliers cannot be moved into the dual set.
    Infinite,
}

impl Conjugate {
    /// For a term that scales with its residuals, whose conjugate is zero on the set that `factor` takes z into.
    pub(super) fn zero_after_scaling(z: &mut [f64], factor: f64) -> Self {
        z.iter_mut().for_each(|z| *z *= factor);
        if factor.is_finite() { Self::Whole(0.0) } else { Self::Infinite }
    }
}
