//! The certified method: a primal-dual interior point method (Mehrotra, 1992, with the correctors of
//! Gondzio, 1996) whose every claim is checked by weak duality in `certificate`.
//!
//! `stage` says what one solve asks, `program` lowers it to simple pieces, `path` iterates on a
//! `point`, each `step` takes its directions from `newton`, and `normal` solves the linear systems.

mod certificate;
mod conflict;
mod cost;
mod folds;
mod newton;
mod normal;
mod path;
mod point;
mod program;
mod ray;
mod restart;
mod sifting;
mod stage;
mod start;
mod step;
mod waking;

pub use restart::WarmStart;
pub use sifting::LARGEST_SET;

use super::layout::Layout;
use super::{LevelResult, Monitor, Solution, StopReason, Work};
use conflict::Verdict;
use path::{End, Run};
use stage::{Goal, Limit, Stage};

#[derive(Debug, Clone, Copy)]
pub struct InteriorSettings {
    /// The relative distance from the optimum to prove at every level.
    pub gap: f64,
}

/// What every solve of one problem shares.
#[derive(Clone, Copy)]
struct Context<'a> {
    layout: &'a Layout<'a>,
    monitor: &'a Monitor<'a>,
    gap: f64,
    /// The size of a typical variable.
    scale: f64,
}

pub(super) fn solve(
    layout: &Layout,
    settings: &InteriorSettings,
    start: Option<&WarmStart>,
    monitor: &Monitor,
) -> Solution {
    let problem = layout.problem;
    let context = Context { layout, monitor, gap: settings.gap, scale: layout.uniform_level().unwrap_or(1.0) };
    let x = problem.clamped(start.map(|start| start.x.as_slice()));
    let mut solution = Solution::new(problem, x, StopReason::ConstraintsMet);
    let mut limits: Vec<Limit> = problem.constraints.iter().map(|constraint| Limit::of(problem, constraint)).collect();
    let mut warm_start = WarmStart::default();
    for level in 0..problem.levels.len().max(1) {
        let goal = problem.levels.get(level).map_or(Goal::Feasibility, Goal::Minimise);
        let mut stage = Stage { goal, limits, level, careful: false, earlier_iterations: solution.work.iterations };
        let run = solve_level(context, &mut stage, start, &mut solution);
        limits = stage.limits;
        solution.work.append(&run.work);
        if run.best.is_met || level == 0 {
            solution.x.clone_from(&run.best.x);
        }
        warm_start.levels.push(run.restart);
        if let Some(result) = solution.levels.get_mut(level).filter(|_| solution.conflict.is_none()) {
            let best = Some(run.best.objective).filter(|_| run.best.is_met);
            let lower_bound = Some(run.bound.min(best.unwrap_or(f64::INFINITY))).filter(|bound| bound.is_finite());
            *result = LevelResult { best, lower_bound, work: run.work, zigzag: None };
            solution.multipliers = run.multipliers[..problem.constraints.len()].to_vec();
        }
        match run.end {
            End::Done if level == 0 && !problem.levels.is_empty() => solution.stop_reason = StopReason::GapReached,
            End::Done => {}
            End::Stopped(reason) => solution.stop_reason = reason,
            End::Infeasible | End::Stalled | End::Reprice => solution.stop_reason = StopReason::Stalled,
        }
        if !run.best.is_met || matches!(run.end, End::Stopped(_)) {
            break;
        }
        // The next level's limits must let this plan in, wherever it used their tolerance.
        limits.iter_mut().zip(&run.best.violations).for_each(|(limit, &violation)| limit.admit(violation));
        limits.extend(
            problem
                .levels
                .get(level)
                .map(|function| Limit::of_level(problem, function, run.best.objective, context.gap)),
        );
    }
    if solution.conflict.is_some() {
        solution.stop_reason = StopReason::Infeasible;
    }
    warm_start.x.clone_from(&solution.x);
    solution.warm_start = Some(warm_start);
    solution
}

/// The quick way first. If that fails, finds out why: the limits clash, they leave almost no room,
/// the objective has no bottom, or single precision and sleeping rows were not enough.
fn solve_level(context: Context, stage: &mut Stage, start: Option<&WarmStart>, solution: &mut Solution) -> Run {
    let previous = (stage.level > 0).then_some(solution.x.clone());
    let mut run = sifting::solve(context, stage, start, previous.as_deref());
    if matches!(run.end, End::Done | End::Stopped(_)) {
        return run;
    }
    stage.careful = true;
    let mut known = previous;
    if !run.best.is_met && stage.level == 0 {
        stage.earlier_iterations += run.work.iterations;
        let (verdict, elastic) = conflict::examine(context, stage);
        run.work.append(&elastic.work);
        stage.earlier_iterations += elastic.work.iterations;
        run.best.keep_better(elastic.best.measured_in(context.layout, stage));
        match verdict {
            Verdict::Clash(conflict) => {
                solution.conflict = Some(conflict);
                stage
                    .limits
                    .iter_mut()
                    .zip(&elastic.best.violations)
                    .for_each(|(limit, &violation)| limit.give_way(violation));
                run.best = elastic.best.measured_in(context.layout, stage);
                run.bound = f64::NEG_INFINITY;
            }
            Verdict::Feasible => stage
                .limits
                .iter_mut()
                .zip(&elastic.best.violations)
                .for_each(|(limit, &violation)| limit.loosen(violation)),
            Verdict::Unknown => {
                return Run {
                    end: if matches!(elastic.end, End::Stopped(_)) { elastic.end } else { End::Stalled },
                    ..run
                };
            }
        }
        stage.careful = matches!(run.end, End::Stalled) && solution.conflict.is_none();
        known = Some(elastic.best.x);
    } else {
        stage.limits.iter_mut().for_each(|limit| limit.loosen(0.0));
    }
    if let (Goal::Minimise(objective), None) = (stage.goal, &solution.conflict) {
        let mut work = Work::default();
        solution.ray = ray::find(context, objective, &stage.limits, &mut work);
        run.work.append(&work);
        if solution.ray.is_some() {
            return Run { end: End::Stopped(StopReason::Unbounded), ..run };
        }
    }
    run.then(sifting::solve(context, stage, None, known.as_deref()))
}
