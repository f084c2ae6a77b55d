//! mean (−e)ᵖ, for p < 0. It is infinite unless e < 0.

use super::cost::Cost;
use super::kind::{Conjugate, Kind, Lowering};
use super::means::{mean, mean_gradient, power};

pub struct Inverse {
    pub p: f64,
}

impl Kind for Inverse {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        mean(e, shares, |e| if e < 0.0 { power(-e, self.p) } else { f64::INFINITY })
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        mean_gradient(e, shares, |e| -self.p * power(-e, self.p - 1.0))
    }

    fn floor(&self, _: f64) -> f64 {
        0.0
    }

    fn size_at(&self, _: f64) -> f64 {
        0.0
    }

    fn lowering(&self) -> Lowering {
        Lowering::OneSided(Cost::plain_power(self.p))
    }

    fn conjugate(&self, _: f64, _: &[f64], _: &mut [f64]) -> Conjugate {
        Conjugate::ByRow
    }

    fn product_cap(&self, _: f64, _: f64, _: f64) -> f64 {
        f64::INFINITY
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[1.0]
    }
}
