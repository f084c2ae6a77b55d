//! Limits that cannot be met: the proof, the few that clash, and how far they must give way.

use super::certificate::{Claim, certify, limit_multipliers};
use super::path::{self, Run};
use super::point::Point;
use super::program::Program;
use super::stage::{Candidate, Goal, Limit, Stage};
use super::{Context, sifting};
use crate::solver::Conflict;

/// The elastic run ends once the total that gives way is proven this near to the least possible.
const GIVE_WAY_GAP: f64 = 0.01;

pub(super) enum Verdict {
    Clash(Conflict),
    Feasible,
    Unknown,
}

/// Minimises the sum of the violations, past nearly all of each tolerance.
pub(super) fn examine(context: Context, stage: &Stage) -> (Verdict, Run) {
    let limits: Vec<Limit> =
        stage.limits.iter().map(|limit| Limit { widening: 0.99 * limit.tolerance, ..*limit }).collect();
    let mut elastic = Stage { goal: Goal::Elastic, limits, careful: false, ..*stage };
    let mut run = sifting::solve(context, &elastic, None, None);
    if run.end == path::End::Stalled && run.conflict.is_none() {
        elastic.careful = true;
        run = run.then(sifting::solve(context, &elastic, None, None));
    }
    let verdict = match run.conflict.take() {
        _ if run.best.is_met => Verdict::Feasible,
        Some(conflict) => Verdict::Clash(conflict),
        None => Verdict::Unknown,
    };
    (verdict, run)
}

/// Whether the multipliers already show that the limits, as widened, have no common point in the working set.
pub(super) fn is_evident(stage: &Stage, program: &Program, point: &Point) -> bool {
    let allowances: Vec<_> = stage.limits.iter().map(|limit| Some(limit.widening)).collect();
    certify(stage, program, point, &Claim::Clash { allowances: &allowances, reach: 0.0 }).over_working_set > 0.0
}

/// A proof that some limits clash even with their whole tolerance, leaving out each that it can do without.
pub(super) fn prove(stage: &Stage, program: &Program, point: &Point, best: &Candidate) -> Option<Conflict> {
    let holds = |allowances: &[Option<f64>]| {
        certify(stage, program, point, &Claim::Clash { allowances, reach: 0.0 }).value > 0.0
    };
    let mut allowances: Vec<_> = stage.limits.iter().map(|limit| Some(limit.tolerance)).collect();
    if !holds(&allowances) {
        return None;
    }
    let multipliers = limit_multipliers(stage, program, point);
    let mut weakest_first: Vec<usize> = (0..allowances.len()).collect();
    weakest_first.sort_by(|&a, &b| multipliers[a].total_cmp(&multipliers[b]));
    for index in weakest_first {
        let kept = allowances[index].take();
        if !holds(&allowances) {
            allowances[index] = kept;
        }
    }
    // Σ λ·violation is at least the dual value, so Σ violation is at least that over the largest λ.
    let (exact, known) = (vec![Some(0.0); allowances.len()], best.total_violation());
    let weighted = certify(stage, program, point, &Claim::Clash { allowances: &exact, reach: known }).value;
    let least_violation = (weighted / multipliers.iter().copied().fold(0.0, f64::max)).max(0.0).min(known);
    Some(Conflict {
        constraints: (0..allowances.len()).filter(|&index| allowances[index].is_some()).collect(),
        least_violation,
    })
}

pub(super) fn is_tight(stage: &Stage, conflict: &Conflict, best: &Candidate) -> bool {
    let tolerances: f64 = stage.limits.iter().map(|limit| limit.tolerance).sum();
    best.total_violation() <= conflict.least_violation * (1.0 + GIVE_WAY_GAP) + tolerances
}
