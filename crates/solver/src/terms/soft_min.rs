//! −(mean (−e)ᵖ)^(1/p), for p < 1 and p ≠ 0. It is infinite unless e ≤ 0.

use super::kind::{Conjugate, Kind, Lowering};
use super::means::{dual_norm, mean, mean_gradient, power, power_mean};

pub struct SoftMin {
    pub p: f64,
}

impl Kind for SoftMin {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        if e.iter().any(|&e| e > 0.0) { f64::INFINITY } else { -power_mean(e.iter().map(|e| -e), shares, self.p) }
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        match self.value(e, shares) {
            // A power mean under 1 is at most the plain mean, and with p < 0 vanishes with any value.
            0.0 if e.iter().all(|&e| e == 0.0) => shares.to_vec(),
            0.0 => {
                let zero_share: f64 = mean(e, shares, |e| f64::from(e == 0.0));
                mean_gradient(e, shares, |e| if e == 0.0 { zero_share.powf(self.p.recip() - 1.0) } else { 0.0 })
            }
            value => mean_gradient(e, shares, |e| power((e / value).max(LEAST_RATIO), self.p - 1.0)),
        }
    }

    fn floor(&self, _: f64) -> f64 {
        f64::NEG_INFINITY
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::PowerMean(self.p)
    }

    fn conjugate(&self, weight: f64, shares: &[f64], z: &mut [f64]) -> Conjugate {
        // The reverse of Hölder's inequality.
        Conjugate::zero_after_scaling(z, dual_norm(z, weight, shares, self.p).min(1.0).recip())
    }

    fn product_cap(&self, _: f64, _: f64, _: f64) -> f64 {
        f64::INFINITY
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[]
    }
}

/// Keeps the gradient finite at a zero residual, where the true one is not.
const LEAST_RATIO: f64 = 1e-12;
