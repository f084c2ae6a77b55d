//! Problems with terms on curves, which need not be convex. A `first_order` descent comes near a local optimum. Where
//! that is not enough, convex solves of the `tangent` problem follow, until the curves themselves meet the limits.
//! What those solves prove holds only for the tangents, so bounds and conflicts come from a `relaxation` alone.

mod first_order;
mod relaxation;
mod screening;
mod tangent;
#[cfg(test)]
mod tests;

pub use relaxation::relaxation;

use crate::interior::{self, AtConflict, InteriorSettings};
use crate::linalg::Interrupted;
use crate::{
    Conflict, Layout, LevelResult, Monitor, Problem, Products, Progress, Solution, StopReason, WarmStart, Work,
};

/// Tangent problems for one level. Two to four are usual.
const MOST_ROUNDS: usize = 12;
/// Tangent problems in a row that have no point, after which the search gives up.
const MOST_CLASHES: usize = 3;
/// From this round on, a limit that the curves still miss is moved in by this multiple of the miss.
const FIRST_TIGHTENED_ROUND: usize = 2;
const TIGHTENING: f64 = 2.0;
/// The relative gap of a relaxation, which itself loses far more.
const RELAXATION_GAP: f64 = 0.01;
const MOST_RELAXATION_ITERATIONS: u64 = 100;

struct Search<'a> {
    settings: &'a InteriorSettings,
    monitor: &'a Monitor<'a>,
    work: Work,
}

/// A point, judged by the curves themselves.
struct Judged {
    x: Vec<f64>,
    products: Products,
    objective: f64,
    /// How far each constraint is missed beyond its tolerance.
    misses: Vec<f64>,
}

impl Judged {
    fn new(problem: &Problem, x: Vec<f64>) -> Self {
        let products = problem.products(&x);
        let objective = problem.levels.first().map_or(0.0, |level| problem.value(level, &products));
        let misses =
            problem.constraints.iter().map(|each| (problem.value(&each.function, &products) - each.tolerance).max(0.0));
        Self { misses: misses.collect(), x, products, objective }
    }

    fn is_met(&self) -> bool {
        self.misses.iter().all(|&miss| miss == 0.0) && self.objective.is_finite()
    }

    fn beats(&self, other: &Self) -> bool {
        let rank = |point: &Self| (!point.is_met(), point.misses.iter().sum::<f64>(), point.objective);
        rank(self) < rank(other)
    }
}

pub fn solve(problem: &Problem, settings: &InteriorSettings, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
    let mut search = Search { settings, monitor, work: Work::default() };
    let mut solution = Solution::new(problem, problem.clamped(start.map(|start| &start.x[..])), StopReason::Converged);
    // A small problem can afford convex solves, which settle it further than a descent does, and a relaxation.
    let is_small = problem.variables() <= settings.thresholds.most_for_cheap_factors;
    let mut stage = problem.clone();
    for level in 0..problem.levels.len().max(1) {
        stage.levels = problem.levels.get(level).cloned().into_iter().collect();
        let (stage_alone, work_before) = (stage.without_unused_terms(), std::mem::take(&mut search.work));
        let descent_suffices = !is_small && first_order::can_finish(&stage_alone);
        let from = (level > 0 || start.is_some()).then_some(&solution.x[..]);
        let descended = match from {
            _ if descent_suffices => first_order::finish(&stage_alone, from, settings.gap, monitor, &mut search.work),
            None => first_order::rough(&stage_alone, monitor, &mut search.work),
            Some(_) => None,
        };
        solution.x = descended.unwrap_or(solution.x);
        let mut best = Judged::new(&stage_alone, solution.x);
        if !descent_suffices {
            (best, solution.conflict) = search.follow_tangents(&stage_alone, best, level, work_before.iterations);
        }
        // The objective can lead the tangents to where the limits cannot be met, so it must have no say in that.
        if !best.is_met() && level == 0 && solution.conflict.is_none() && !stage.levels.is_empty() {
            let limits_alone = Problem { levels: Vec::new(), ..stage.clone() }.without_unused_terms();
            if let Some(x) = first_order::rough(&limits_alone, monitor, &mut search.work)
                && let (found, None) = search.follow_tangents(&limits_alone, Judged::new(&limits_alone, x), 0, 0)
                && found.is_met()
            {
                best = search.follow_tangents(&stage_alone, Judged::new(&stage_alone, found.x), 0, 0).0;
            }
        }
        let is_bounded = level == 0 && is_small && settings.needs_bound && best.is_met() && !stage.levels.is_empty();
        let relaxed = is_bounded.then(|| search.relaxed(&stage_alone, &best)?.levels.first()?.lower_bound).flatten();
        if let (Some(result), Some(function)) = (solution.levels.get_mut(level), problem.levels.get(level)) {
            // A plan that uses the tolerances can lie under the relaxation's bound, which then says nothing of it.
            let (relaxed, floor) =
                (relaxed.filter(|bound| bound.value() <= best.objective), interior::floor(problem, function));
            *result = LevelResult {
                best: best.is_met().then_some(best.objective),
                x: best.x.clone(),
                lower_bound: relaxed.map_or(floor, |bound| bound.max(floor)).if_finite().filter(|_| best.is_met()),
                work: search.work,
                ..LevelResult::default()
            };
            stage.keep_level(function, best.objective);
        }
        let own = std::mem::replace(&mut search.work, work_before);
        search.work.append(&own);
        let is_met = best.is_met();
        solution.x = best.x;
        solution.stop_reason = match monitor.stop_reason() {
            _ if solution.conflict.is_some() => StopReason::Infeasible,
            Some(reason) => reason,
            None if !is_met => StopReason::Stalled,
            None if problem.levels.is_empty() => StopReason::ConstraintsMet,
            None => StopReason::Converged,
        };
        if solution.stop_reason != StopReason::Converged {
            break;
        }
    }
    Solution { work: search.work, ..solution }
}

impl Search<'_> {
    fn solve_convex(
        &mut self,
        problem: &Problem,
        settings: &InteriorSettings,
        start: Option<&WarmStart>,
        monitor: &Monitor,
    ) -> Result<Solution, Interrupted> {
        let solution =
            interior::solve(&Layout::new(problem, &|| monitor.stop_reason().is_some())?, settings, start, monitor);
        self.work.append(&solution.work);
        Ok(solution)
    }

    fn relaxed(&mut self, problem: &Problem, near: &Judged) -> Option<Solution> {
        let settings = InteriorSettings {
            gap: RELAXATION_GAP,
            needs_bound: true,
            at_conflict: AtConflict::Stop,
            most_iterations: MOST_RELAXATION_ITERATIONS,
            ..*self.settings
        };
        let silent = Monitor { observer: &|_| {}, ..*self.monitor };
        self.solve_convex(&relaxation(problem, &near.products), &settings, None, &silent).ok()
    }

    /// The best point of a problem with one level or none, or a conflict. `earlier` iterations came before this level.
    fn follow_tangents(
        &mut self,
        problem: &Problem,
        mut best: Judged,
        level: usize,
        earlier: u64,
    ) -> (Judged, Option<Conflict>) {
        let (settings, monitor) = (InteriorSettings { support_over: None, ..*self.settings }, *self.monitor);
        let (mut aimed, mut latest, mut warm, mut clashes) = (problem.clone(), None::<Judged>, None, 0);
        for round in 0..MOST_ROUNDS {
            let (from, iterations) = (latest.as_ref().unwrap_or(&best), earlier + self.work.iterations);
            if monitor.stop_reason().is_some() || (problem.levels.is_empty() && best.is_met()) {
                break;
            }
            let observer = |progress: Progress| {
                (monitor.observer)(Progress {
                    level,
                    iteration: iterations + progress.iteration,
                    lower_bound: None,
                    is_infeasible: false,
                    ..progress
                })
            };
            let start = warm.take().unwrap_or_else(|| WarmStart::at(from.x.clone()));
            let tangent = tangent::tangent(&aimed, &from.products);
            let Ok(solved) =
                self.solve_convex(&tangent, &settings, Some(&start), &Monitor { observer: &observer, ..monitor })
            else {
                break;
            };
            let next = Judged::new(problem, solved.x);
            let has_settled = (from.objective - next.objective).abs()
                <= settings.gap * next.objective.abs()
                    + problem.levels.first().map_or(0.0, |level| problem.absolute_gap(level));
            tracing::debug!(round, next.objective, ?next.misses, ?solved.stop_reason, "tangent problem");
            clashes = if solved.conflict.is_some() { clashes + 1 } else { 0 };
            for (constraint, miss) in aimed
                .constraints
                .iter_mut()
                .zip(&next.misses)
                .filter(|_| round >= FIRST_TIGHTENED_ROUND && clashes == 0)
            {
                constraint.function.branches.iter_mut().for_each(|sum| sum.constant += TIGHTENING * miss);
            }
            let is_done = (has_settled && next.is_met()) || clashes == MOST_CLASHES || solved.ray.is_some();
            warm = solved.warm_start.filter(|_| clashes == 0);
            (best, latest) = if next.beats(&best) { (next, None) } else { (best, Some(next)) };
            if clashes == 1 && !best.is_met() {
                let limits_alone = Problem { levels: Vec::new(), ..problem.clone() };
                if let Some(conflict) = self.relaxed(&limits_alone, &best).and_then(|relaxed| relaxed.conflict) {
                    // The relaxation's violations are not in the limits' own units.
                    return (best, Some(conflict.without_least_violation()));
                }
            }
            if is_done {
                break;
            }
        }
        (best, None)
    }
}
