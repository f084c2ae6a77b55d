//! (mean (e)₊ᵖ)^(2/p), for p > 1

use super::kind::{Conjugate, Kind, Lowering};
use super::means::{dual_norm, mean_gradient, power};
use super::norm::Norm;

pub struct SquaredNorm {
    pub p: f64,
}

impl Kind for SquaredNorm {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        self.root().value(e, shares).powi(2)
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        let norm = self.root().value(e, shares);
        mean_gradient(e, shares, |e| if e > 0.0 { 2.0 * norm * power(e / norm, self.p - 1.0) } else { 0.0 })
    }

    fn floor(&self, _: f64) -> f64 {
        0.0
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual * residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::SquaredPowerMean(self.p)
    }

    fn conjugate(&self, weight: f64, shares: &[f64], z: &mut [f64]) -> Conjugate {
        // z·e ≤ weight·dual·N by Hölder's inequality, and dual·N ≤ N² + dual²/4.
        Conjugate::Whole(weight * dual_norm(z, weight, shares, self.p).powi(2) / 4.0)
    }

    fn product_cap(&self, room: f64, least_share: f64, largest_offset: f64) -> f64 {
        self.root().product_cap(room.sqrt(), least_share, largest_offset)
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[1.0]
    }
}

impl SquaredNorm {
    fn root(&self) -> Norm {
        Norm { p: self.p }
    }
}
