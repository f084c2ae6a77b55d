//! Algorithm 2: steps that do not raise ψ, taken between feasibility problems.

use super::Superiorization;
use super::oracle::Oracle;
use crate::linalg::vector::{axpy, norm};
use crate::{Function, Monitor};

/// The point it leaves need not be feasible; the next feasibility problem checks it.
pub(super) fn superiorize(
    rule: &Superiorization,
    toward: &Function,
    oracle: &mut Oracle,
    x: &mut Vec<f64>,
    monitor: &Monitor,
) {
    let (mut value, mut rows) = oracle.value_of(toward, x);
    let length = rule.scale * norm(x);
    for _ in 0..rule.steps {
        let gradient = oracle.gradient_of(toward, &rows);
        let steepness = norm(&gradient);
        let mut coefficient = rule.base;
        loop {
            if coefficient < rule.min_step || !(steepness * length).is_normal() || monitor.stop_reason().is_some() {
                return;
            }
            let mut trial = x.clone();
            axpy(-coefficient * length / steepness, &gradient, &mut trial);
            // Rejecting steps that leave the bounds would reject nearly all once a variable is at one.
            let trial = oracle.clipped(&trial);
            let (trial_value, trial_rows) = oracle.value_of(toward, &trial);
            if trial_value <= value {
                (*x, value, rows) = (trial, trial_value, trial_rows);
                oracle.work.superiorization_steps += 1;
                break;
            }
            coefficient *= rule.base;
        }
    }
}
