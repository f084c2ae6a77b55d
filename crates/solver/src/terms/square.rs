//! mean e²

use super::kind::{Conjugate, Kind, Lowering};
use super::means::{mean, mean_gradient};

pub struct Square;

impl Kind for Square {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        mean(e, shares, |e| e * e)
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        mean_gradient(e, shares, |e| 2.0 * e)
    }

    fn floor(&self, _: f64) -> f64 {
        0.0
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual * residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::Quadratic
    }

    fn conjugate(&self, _: f64, _: &[f64], _: &mut [f64]) -> Conjugate {
        Conjugate::ByRow
    }

    fn product_cap(&self, room: f64, least_share: f64, largest_offset: f64) -> f64 {
        (room / least_share).sqrt() + largest_offset
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[1.0, -1.0]
    }
}
