//! mean exp(rate · e), for rate > 0

use super::cost::Cost;
use super::kind::{Conjugate, Kind, Lowering};
use super::means::{mean, mean_gradient};

pub struct Exponential {
    pub rate: f64,
}

impl Kind for Exponential {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        mean(e, shares, |e| (self.rate * e).exp())
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        mean_gradient(e, shares, |e| self.rate * (self.rate * e).exp())
    }

    fn floor(&self, _: f64) -> f64 {
        0.0
    }

    fn size_at(&self, _: f64) -> f64 {
        0.0
    }

    fn lowering(&self) -> Lowering {
        Lowering::OneSided(Cost::Exponential(self.rate))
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
