//! (mean (e)₊ᵖ)^(1/p), for p > 1

use super::kind::{Conjugate, Kind, Lowering};
use super::means::{dual_norm, mean_gradient, power, power_mean};

pub struct Norm {
    pub p: f64,
}

impl Kind for Norm {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        power_mean(e.iter().map(|e| e.max(0.0)), shares, self.p)
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        let norm = self.value(e, shares);
        mean_gradient(e, shares, |e| if e > 0.0 { power(e / norm, self.p - 1.0) } else { 0.0 })
    }

    fn floor(&self, _: f64) -> f64 {
        0.0
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::PowerMean(self.p)
    }

    fn conjugate(&self, weight: f64, shares: &[f64], z: &mut [f64]) -> Conjugate {
        // Hölder's inequality.
        Conjugate::zero_after_scaling(z, dual_norm(z, weight, shares, self.p).max(1.0).recip())
    }

    fn product_cap(&self, room: f64, least_share: f64, largest_offset: f64) -> f64 {
        room / least_share.powf(self.p.recip()) + largest_offset
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[]
    }
}
