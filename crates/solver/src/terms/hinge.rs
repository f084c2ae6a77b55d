//! mean (e)₊ᵖ, for p ≥ 1

use super::cost::Cost;
use super::kind::{Conjugate, Kind, Lowering};
use super::means::{mean, mean_gradient, power};

pub struct Hinge {
    pub p: f64,
}

impl Kind for Hinge {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        mean(e, shares, |e| if e > 0.0 { power(e, self.p) } else { 0.0 })
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        mean_gradient(e, shares, |e| if e > 0.0 { self.p * power(e, self.p - 1.0) } else { 0.0 })
    }

    fn floor(&self, _: f64) -> f64 {
        0.0
    }

    fn size_at(&self, residual: f64) -> f64 {
        power(residual, self.p)
    }

    fn lowering(&self) -> Lowering {
        Lowering::OneSided(Cost::plain_power(self.p))
    }

    fn conjugate(&self, _: f64, _: &[f64], _: &mut [f64]) -> Conjugate {
        Conjugate::ByRow
    }

    fn product_cap(&self, room: f64, least_share: f64, largest_offset: f64) -> f64 {
        (room / least_share).powf(self.p.recip()) + largest_offset
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        if self.p > 1.0 { &[1.0] } else { &[] }
    }
}
