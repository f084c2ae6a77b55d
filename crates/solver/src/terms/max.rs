//! max e

use super::cost::Cost;
use super::kind::{Conjugate, Kind, Lowering};

pub struct Max;

impl Kind for Max {
    fn value(&self, e: &[f64], _: &[f64]) -> f64 {
        e.iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        let largest = self.value(e, shares);
        let ties = e.iter().filter(|&&e| e == largest).count() as f64;
        e.iter().map(|&e| if e == largest { ties.recip() } else { 0.0 }).collect()
    }

    fn floor(&self, least: f64) -> f64 {
        least
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::AboveLevel { cost: Cost::Hard, share: 1.0 }
    }

    fn conjugate(&self, weight: f64, _: &[f64], z: &mut [f64]) -> Conjugate {
        // The dual set is Σz = weight.
        Conjugate::zero_after_scaling(z, weight / z.iter().sum::<f64>())
    }

    fn product_cap(&self, room: f64, _: f64, _: f64) -> f64 {
        room
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[]
    }
}
