//! A problem whose only choice is where the tangents of its curves are taken.

use super::{Rounds, relaxation};
use crate::interior::{self, InteriorSettings};
use crate::{Conflict, Method, Monitor, Problem, Solution, StopReason, WarmStart};

/// The relative gap of a relaxation, which itself loses far more.
const RELAXATION_GAP: f64 = 0.01;

pub fn solve(problem: &Problem, settings: &InteriorSettings, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
    let rounds = |problem: &Problem, from: Option<&[f64]>| {
        let (at, method) = (&|_: Option<&_>| problem.without_unused_terms(), &Method::Interior(*settings));
        Rounds { at, may_gain: &|_| false, method, gap: settings.gap }.solve(from, start, monitor)
    };
    let relaxed = |levels: usize, near: &[f64]| {
        let first = Problem { levels: problem.levels[..levels].to_vec(), ..problem.clone() }.without_unused_terms();
        let settings = InteriorSettings { needs_least_violation: false, ..InteriorSettings::with_gap(RELAXATION_GAP) };
        crate::solve(&relaxation(&first, &first.products(near)), &Method::Interior(settings), None, &monitor.silent())
    };
    let is_met = |solution: &Solution| problem.is_met(&problem.products(&solution.x));
    let mut solution = rounds(problem, start.map(|start| &start.x[..]));
    if !is_met(&solution) && monitor.stop_reason().is_none() {
        // The relaxation's violations are not in the limits' own units.
        solution.conflict = relaxed(0, &solution.x).conflict.map(Conflict::without_least_violation);
        solution.stop_reason = if solution.conflict.is_some() { StopReason::Infeasible } else { StopReason::Stalled };
        // The objective can lead the tangents to where the limits cannot be met, so it must have no say in that.
        if solution.conflict.is_none()
            && let Some(found) = Some(rounds(&Problem { levels: Vec::new(), ..problem.clone() }, None)).filter(is_met)
        {
            solution = rounds(problem, Some(&found.x));
        }
    }
    // Only a small problem can afford a relaxation for its bound.
    let has_bound = settings.needs_bound && problem.variables() <= settings.thresholds.most_for_cheap_factors;
    for (level, (result, function)) in solution.levels.iter_mut().zip(&problem.levels).enumerate() {
        let (Some(best), floor) = (result.best, interior::floor(problem, function)) else { break };
        let bound = (level == 0 && has_bound).then(|| relaxed(1, &result.x).levels.first()?.lower_bound).flatten();
        // A plan that uses the tolerances can lie under the relaxation's bound, which then says nothing of it.
        result.lower_bound =
            bound.filter(|bound| bound.value() <= best).map_or(floor, |bound| bound.max(floor)).if_finite();
    }
    solution
}
