//! Sequential convex programming, for problems that are convex once some choice is fixed: which rows are exempt from a
//! limit, or where a curve's `tangent` is taken. Each round makes the choice at the last point and solves. What a round
//! proves holds only for its choice, so `curved` takes bounds and conflicts from a `relaxation`.

pub(crate) mod curved;
mod relaxation;
mod tangent;
#[cfg(test)]
mod tests;

pub use relaxation::relaxation;

use crate::{
    InteriorSettings, LevelResult, Method, Monitor, Problem, Products, Progress, Solution, StopReason, WarmStart,
};

/// For one level. Two to four are usual.
const MOST_ROUNDS: usize = 12;
/// A level ends when a round gains less than this many gaps.
const LEAST_GAIN: f64 = 4.0;
/// Rounds whose choice leaves no point, after which the search gives up.
const MOST_CLASHES: usize = 3;
/// From the third round on, a constraint that is still missed is moved in by this multiple of the miss.
const TIGHTENING: f64 = 2.0;

pub struct Rounds<'a> {
    /// The problem with the choice that suits these products, or with a cautious one. It may still have curves.
    pub at: &'a dyn Fn(Option<&Products>) -> Problem,
    /// Whether that choice could gain this level enough to be made again.
    pub may_gain: &'a dyn Fn(usize) -> bool,
    pub method: &'a Method,
    /// The relative accuracy of a round.
    pub gap: f64,
}

/// A point, judged by the choice that suits it and by the curves themselves.
struct Judged {
    x: Vec<f64>,
    products: Products,
    /// With that choice, one level at most, and the earlier ones as constraints.
    problem: Problem,
    objective: f64,
    /// How far each constraint is missed beyond its tolerance.
    misses: Vec<f64>,
}

impl Judged {
    fn is_met(&self) -> bool {
        self.misses.iter().all(|&miss| miss == 0.0) && self.objective.is_finite()
    }

    fn rank(&self) -> (bool, f64, f64) {
        (!self.is_met(), self.misses.iter().sum(), self.objective)
    }
}

impl Rounds<'_> {
    /// The first choice is made at `from`, which the result is no worse than. `start` only speeds the first solve up.
    pub fn solve(&self, from: Option<&[f64]>, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
        let whole = (self.at)(None);
        let x = whole.clamped(from.or(start.map(|start| &start.x[..])));
        let mut solution = Solution { warm_start: start.cloned(), ..Solution::new(&whole, x, StopReason::Converged) };
        for level in 0..whole.levels.len().max(1) {
            let result = self.solve_level(level, level > 0 || from.is_some(), &mut solution, monitor);
            let is_met = result.best.is_some();
            solution.work.append(&result.work);
            solution.levels.get_mut(level).into_iter().for_each(|slot| *slot = result.clone());
            solution.stop_reason = monitor.stop_reason().unwrap_or(match solution.stop_reason {
                StopReason::GapReached | StopReason::Infeasible | StopReason::Unbounded => StopReason::Converged,
                reason => reason,
            });
            if !is_met || monitor.stop_reason().is_some() {
                break;
            }
            solution.warm_start = Some(WarmStart::at(solution.x.clone()));
        }
        Solution { warm_start: None, ..solution }
    }

    fn method_of(&self, level: usize) -> Method {
        match self.method.clone() {
            Method::Interior(settings) => Method::Interior(InteriorSettings {
                gap: self.gap,
                needs_bound: false,
                needs_least_violation: false,
                support_over: None,
                ..settings
            }),
            Method::LevelSet(mut settings) => {
                settings.superiorization.iter_mut().for_each(|rule| drop(rule.toward.drain(..level)));
                Method::LevelSet(settings)
            }
        }
    }

    /// Leaves the best point in `solution`. With `is_known`, the one that is there counts.
    fn solve_level(&self, level: usize, is_known: bool, solution: &mut Solution, monitor: &Monitor) -> LevelResult {
        let whole = (self.at)(None);
        let finished = Vec::from_iter(solution.levels.iter().take(level).filter_map(|result| result.best));
        let judge = |x: Vec<f64>, is_chosen: bool| {
            let products = whole.products(&x);
            let mut problem = (self.at)(is_chosen.then_some(&products));
            let levels = std::mem::take(&mut problem.levels);
            levels.iter().zip(&finished).for_each(|(function, &best)| problem.keep_level(function, best));
            problem.levels.extend(levels.get(level).cloned());
            let objective = problem.levels.first().map_or(0.0, |function| problem.value(function, &products));
            let misses = problem.constraints.iter().map(|each| problem.miss(each, &products)).collect();
            Judged { x, products, problem, objective, misses }
        };
        let (method, mut result) = (self.method_of(level), LevelResult::default());
        let is_curved = matches!(method, Method::Interior(_)) && whole.is_curved();
        let observer = |progress: Progress| (monitor.observer)(Progress { level, ..progress.without_claims() });
        let monitor = &Monitor { observer: &observer, ..*monitor };
        let mut latest = judge(solution.x.clone(), is_known);
        let (mut best, mut insets, mut clashes) = (is_known.then(|| latest.rank()), vec![0.0; latest.misses.len()], 0);
        for round in 0..MOST_ROUNDS {
            let mut problem =
                if is_curved { tangent::tangent(&latest.problem, &latest.products) } else { latest.problem };
            for (constraint, inset) in problem.constraints.iter_mut().zip(&insets) {
                constraint.function.branches.iter_mut().for_each(|sum| sum.constant += inset);
            }
            let solved = crate::solve(&problem, &method, solution.warm_start.as_ref(), monitor);
            result.work.append(&solved.work);
            // A point that misses the constraints may have any objective.
            let was_met = is_curved || latest.misses.iter().all(|&miss| miss == 0.0);
            let (before, is_solved) = (if was_met { latest.objective } else { f64::INFINITY }, solved.is_met());
            latest = judge(solved.x, true);
            tracing::debug!(round, latest.objective, ?latest.misses, ?solved.stop_reason, "convex problem");
            if best.is_none_or(|best| latest.rank() <= best) {
                (best, solution.x, solution.trace) = (Some(latest.rank()), latest.x.clone(), solved.trace);
                (solution.stop_reason, solution.stall_cause) = (solved.stop_reason, solved.stall_cause);
            } else if is_curved && is_solved && latest.is_met() {
                // Whole steps can go to and fro across the optimum.
                latest =
                    judge(solution.x.iter().zip(&latest.x).map(|(best, last)| best.midpoint(*last)).collect(), true);
            }
            solution.warm_start = solved.warm_start.filter(|_| is_solved).or(Some(WarmStart::at(latest.x.clone())));
            clashes += usize::from(!is_solved);
            for (inset, miss) in insets.iter_mut().zip(&latest.misses).filter(|_| round >= 2 && is_solved) {
                *inset += TIGHTENING * miss;
            }
            let is_final = problem.levels.first().is_none_or(|function| {
                let unnoticed = problem.absolute_gap(function);
                let gain = before - latest.objective;
                let gain = if is_curved { LEAST_GAIN * gain.abs() } else { gain };
                (gain <= LEAST_GAIN * self.gap * latest.objective.abs() + unnoticed && (is_known || round > 0))
                    || latest.objective <= problem.floor(function) + unnoticed
            });
            let has_choice = is_curved || (self.may_gain)(level);
            let is_done = if is_solved { latest.is_met() && (is_final || !has_choice) } else { !has_choice };
            if is_done || clashes == MOST_CLASHES || solved.ray.is_some() || monitor.stop_reason().is_some() {
                break;
            }
        }
        LevelResult { best: best.filter(|best| !best.0).map(|best| best.2), x: solution.x.clone(), ..result }
    }
}
