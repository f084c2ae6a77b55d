//! What a technique starts from: the ideal fluence without its spikes, and without the beams that it does not use.

use super::collimator::Collimator;
use super::places::BixelGrid;

/// A beam is left out if the most that it can give a voxel is under this share of that of the strongest beam.
const IDLE_BEAM: f64 = 0.005;
/// A beamlet starts with at most this multiple of the usual MU.
const SPIKE: f64 = 3.0;

pub struct Start<'a> {
    /// With the MU for which each place is open.
    pub beams: Vec<(&'a Collimator<'a>, BixelGrid)>,
    /// Half of the dose comes from beamlets with fewer MU than this. Steps are measured by it.
    pub usual_mu: f64,
    /// The sum of each beamlet's MU times its peak.
    pub total_dose: f64,
}

impl<'a> Start<'a> {
    /// `peaks` holds the most dose that a unit of each beamlet gives a voxel.
    pub fn new(collimators: &'a [Collimator<'a>], ideal_mu: &[f64], peaks: &[f64]) -> Self {
        let doses: Vec<f64> = ideal_mu.iter().zip(peaks).map(|(mu, peak)| mu.max(0.0) * peak).collect();
        let usual_mu = weighted_median(ideal_mu, &doses);
        let strength = |collimator: &Collimator| collimator.gather(&doses).values.into_iter().fold(0.0, f64::max);
        let least = IDLE_BEAM * collimators.iter().map(strength).fold(0.0, f64::max);
        let capped: Vec<f64> = ideal_mu.iter().map(|mu| mu.min(SPIKE * usual_mu)).collect();
        let used = collimators.iter().filter(|collimator| strength(collimator) > least);
        Self {
            beams: used.map(|collimator| (collimator, collimator.means(&capped))).collect(),
            usual_mu,
            total_dose: doses.iter().sum(),
        }
    }
}

fn weighted_median(values: &[f64], weights: &[f64]) -> f64 {
    let mut order: Vec<usize> = (0..values.len()).collect();
    order.sort_by(|&a, &b| values[a].total_cmp(&values[b]));
    let mut left = weights.iter().sum::<f64>() / 2.0;
    let median = order.into_iter().find(|&j| {
        left -= weights[j];
        left < 0.0
    });
    median.map_or(0.0, |j| values[j])
}
