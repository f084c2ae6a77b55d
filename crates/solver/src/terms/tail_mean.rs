//! The mean of the largest residuals that make up the share `tail`, in (0, 1): the conditional value at risk.

use super::cost::Cost;
use super::kind::{Conjugate, Kind, Lowering};
use super::means::mean;

pub struct TailMean {
    pub tail: f64,
}

impl Kind for TailMean {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        mean(e, &tail_weights(e, shares, self.tail), |e| e)
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        tail_weights(e, shares, self.tail)
    }

    fn floor(&self, least: f64) -> f64 {
        least
    }

    fn size_at(&self, residual: f64) -> f64 {
        residual
    }

    fn lowering(&self) -> Lowering {
        Lowering::AboveLevel { cost: Cost::LowPower(1.0), share: self.tail }
    }

    fn conjugate(&self, weight: f64, shares: &[f64], z: &mut [f64]) -> Conjugate {
        // The dual set is Σz = weight · tail, with each z at most weight · its share.
        let (total, wanted) = (z.iter().sum::<f64>(), weight * self.tail);
        if total < wanted {
            let fill = (wanted - total) / (weight - total);
            z.iter_mut().zip(shares).for_each(|(z, share)| *z += fill * (weight * share - *z));
            return Conjugate::Whole(0.0);
        }
        Conjugate::zero_after_scaling(z, wanted / total)
    }

    fn product_cap(&self, room: f64, least_share: f64, _: f64) -> f64 {
        room / least_share
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        &[]
    }
}

/// Each residual's weight in the mean of the largest ones that make up `share`.
fn tail_weights(e: &[f64], shares: &[f64], share: f64) -> Vec<f64> {
    let mut order: Vec<usize> = (0..e.len()).collect();
    let larger_first = |&a: &usize, &b: &usize| e[b].total_cmp(&e[a]).then(a.cmp(&b));
    let smallest_share = shares.iter().copied().fold(f64::INFINITY, f64::min);
    let enough = ((share / smallest_share) as usize).saturating_add(2);
    if enough < order.len() {
        order.select_nth_unstable_by(enough, larger_first);
        order.truncate(enough);
    }
    order.sort_unstable_by(larger_first);
    let (mut weights, mut left) = (vec![0.0; e.len()], share);
    for i in order {
        let taken = shares[i].min(left);
        weights[i] = taken / share;
        left -= taken;
    }
    weights
}
