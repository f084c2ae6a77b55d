//! The few limits that a proof needs: those that clash, or those that hold a bound up.

use super::certificate::certify;
use super::claim::{Claim, Subject};
use super::multipliers::limit_multipliers;
use super::proven::{Conflict, Support};
use crate::interior::formulation::{Candidate, Point, Program, Stage};
use crate::interior::tuning;

/// Whether the multipliers already show that the limits, as widened, have no common point in the working set.
pub fn is_evident(stage: &Stage, program: &Program, point: &Point) -> bool {
    let allowances: Vec<_> = stage.limits.iter().map(|limit| Some(limit.widening)).collect();
    certify(stage, program, point, &Claim { allowances: &allowances, subject: Subject::Violations { reach: 0.0 } })
        .over_working_set
        > 0.0
}

/// A proof that some limits clash even with their whole tolerance, leaving out each that it can do without.
pub fn prove(stage: &Stage, program: &Program, point: &Point, best: &Candidate) -> Option<Conflict> {
    let holds = |allowances: &[Option<f64>]| {
        certify(stage, program, point, &Claim { allowances, subject: Subject::Violations { reach: 0.0 } }).value > 0.0
    };
    let mut allowances: Vec<_> = stage.limits.iter().map(|limit| Some(limit.tolerance)).collect();
    if !holds(&allowances) {
        return None;
    }
    let multipliers = limit_multipliers(stage, program, point);
    drop_weakest(&multipliers, &mut allowances, holds);
    // Σ λ·violation is at least the dual value, so Σ violation is at least that over the largest λ.
    let (exact, known) = (vec![Some(0.0); allowances.len()], best.total_violation());
    let weighted =
        certify(stage, program, point, &Claim { allowances: &exact, subject: Subject::Violations { reach: known } })
            .value;
    let least_violation = (weighted / multipliers.iter().copied().fold(0.0, f64::max)).max(0.0).min(known);
    Some(Conflict { constraints: taking_part(&allowances), least_violation })
}

pub fn is_tight(stage: &Stage, conflict: &Conflict, best: &Candidate) -> bool {
    let tolerances: f64 = stage.limits.iter().map(|limit| limit.tolerance).sum();
    best.total_violation() <= conflict.least_violation() * (1.0 + tuning::GIVE_WAY_GAP) + tolerances
}

/// The objective's bound, with each limit left out that costs it little. If it is over `threshold`, it stays so.
pub fn support(stage: &Stage, program: &Program, point: &Point, best: &Candidate, threshold: f64) -> Option<Support> {
    // The best value caps the variables which the objective rises with.
    let known = if best.is_met { best.objective } else { f64::INFINITY };
    let subject = Subject::Objective { known };
    let bound = |allowances: &[Option<f64>]| certify(stage, program, point, &Claim { allowances, subject }).bound;
    let mut allowances = stage.widenings();
    let whole = bound(&allowances).if_finite()?.value();
    let loss = (tuning::SUPPORT_LOSS * whole.abs()).min((whole - threshold).abs() / 2.0);
    let multipliers = limit_multipliers(stage, program, point);
    drop_weakest(&multipliers, &mut allowances, |kept| bound(kept).value() >= whole - loss);
    let mut constraints = taking_part(&allowances);
    constraints.sort_by(|&a, &b| multipliers[b].total_cmp(&multipliers[a]));
    Some(Support { constraints, bound: bound(&allowances) })
}

/// Leaves out each limit that the claim `holds` without, from the smallest multiplier up.
fn drop_weakest(multipliers: &[f64], allowances: &mut [Option<f64>], holds: impl Fn(&[Option<f64>]) -> bool) {
    let mut weakest_first: Vec<usize> = (0..allowances.len()).collect();
    weakest_first.sort_by(|&a, &b| multipliers[a].total_cmp(&multipliers[b]));
    for index in weakest_first {
        let kept = allowances[index].take();
        if !holds(allowances) {
            allowances[index] = kept;
        }
    }
}

fn taking_part(allowances: &[Option<f64>]) -> Vec<usize> {
    (0..allowances.len()).filter(|&index| allowances[index].is_some()).collect()
}
