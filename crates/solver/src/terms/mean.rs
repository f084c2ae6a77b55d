//! mean e

use super::kind::{Conjugate, Kind, Lowering};
use super::means::mean;

pub struct Mean;

impl Kind for Mean {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        mean(e, shares, |e| e)
    }

    fn gradient(&self, _: &[f64], shares: &[f64]) -> Vec<f64> {
        shares.to_vec()
    }

    fn floor(&self, least: f64) -> f64 {
        least
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::Linear
    }

    fn conjugate(&self, _: f64, _: &[f64], _: &mut [f64]) -> Conjugate {
        Conjugate::ByRow
    }

    fn product_cap(&self, room: f64, least_share: f64, _: f64) -> f64 {
        room / least_share
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[]
    }
}
