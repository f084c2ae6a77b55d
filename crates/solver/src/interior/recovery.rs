//! What is tried, and in which order, when a level's first run ends without a proof.

use super::context::Context;
use super::formulation::{Limit, Stage, Task};
use super::proof::ray;
use super::run::{End, Run};
use super::settings::InteriorSettings;
use super::{pricing, tuning};
use crate::layout::{COLUMN_SPREAD, Layout};
use crate::{Function, Solution, StopReason, WarmStart, Work};

#[derive(Debug, Clone, Copy)]
enum Remedy {
    /// Phase one: minimise the total violation. Either the limits clash, or they have a point.
    MinimiseViolation,
    /// The limits may leave almost no room, so aim part of the way into their tolerances.
    WidenLimits,
    /// The objective may have no bottom.
    FindRay,
    /// If only the limits were in the way, run again as before.
    Retry,
    /// Run again without the shortcuts, and with equilibrated columns.
    RetrySafeguarded,
}

const REMEDIES: [Remedy; 5] =
    [Remedy::MinimiseViolation, Remedy::WidenLimits, Remedy::FindRay, Remedy::Retry, Remedy::RetrySafeguarded];

/// Leaves any conflict or ray in `solution`, and in `stage` the limits as they were last widened.
pub fn solve_level(context: Context, stage: &mut Stage, start: Option<&WarmStart>, solution: &mut Solution) -> Run {
    let mut known = (stage.level > 0).then(|| solution.x.clone());
    let mut run = pricing::solve(context, stage, start, known.as_deref());
    let needs_phase_one = !run.best.is_met && stage.level == 0;
    let only_limits_failed = needs_phase_one && run.end == End::Infeasible;
    for remedy in REMEDIES {
        if run.is_final(context) {
            break;
        }
        match remedy {
            Remedy::MinimiseViolation if needs_phase_one => {
                let elastic = minimise_violation(context, stage, &run.best.x);
                run.work.append(&elastic.work);
                let found = elastic.best.measured_in(context.layout, stage);
                run.best.keep_better(found.clone());
                let limits = stage.limits.iter_mut().zip(&found.violations);
                if elastic.best.is_met {
                    limits.for_each(|(limit, &violation)| limit.loosen(violation));
                } else if let Some(conflict) = elastic.conflict {
                    solution.conflict = Some(conflict);
                    (run.best, run.bound) = (found, crate::LowerBound::NONE);
                    return run.ended(End::Stopped(StopReason::Infeasible));
                } else {
                    return run.ended(match elastic.end {
                        End::Stopped(_) => elastic.end,
                        _ => End::Infeasible,
                    });
                }
                known = Some(found.x);
            }
            Remedy::WidenLimits if !needs_phase_one => {
                let used = run.best.violations.iter().map(|&violation| if run.best.is_met { violation } else { 0.0 });
                stage.limits.iter_mut().zip(used).for_each(|(limit, used)| limit.loosen(used));
            }
            Remedy::FindRay if let Task::Minimise(objective) = stage.task => {
                solution.ray = find_ray(context, objective, &stage.limits, &mut run.work);
                if solution.ray.is_some() {
                    run.end = End::Stopped(StopReason::Unbounded);
                }
            }
            Remedy::Retry if only_limits_failed => {
                let again = pricing::solve(context, stage, None, known.as_deref());
                run = run.then(again);
            }
            Remedy::RetrySafeguarded => {
                let again = safeguarded(context, stage);
                run = run.then(again);
            }
            Remedy::MinimiseViolation | Remedy::WidenLimits | Remedy::FindRay | Remedy::Retry => continue,
        }
        tracing::debug!(?remedy, ?run.end);
    }
    run
}

fn find_ray(context: Context, objective: &Function, limits: &[Limit], work: &mut Work) -> Option<Vec<f64>> {
    let (far, steep_enough) = ray::recession_problem(context, objective, limits)?;
    let (monitor, settings) = (context.monitor.silent(), InteriorSettings::with_gap(tuning::RAY_GAP));
    let layout = Layout::new(&far, &monitor).ok()?;
    let (units, task) = (layout.column_units(COLUMN_SPREAD), Task::Minimise(&far.levels[0]));
    let limits = far.constraints.iter().map(|constraint| Limit::of(&far, constraint)).collect();
    let mut stage = Stage { task, limits, level: 0, is_safeguarded: false };
    let mut solution = Solution::new(&far, far.clamped(None), StopReason::Converged);
    let run = solve_level(Context::new(&layout, &monitor, &settings, &units), &mut stage, None, &mut solution);
    work.append(&run.work);
    (run.best.is_met && solution.conflict.is_none() && run.best.objective < steep_enough).then_some(run.best.x)
}

fn minimise_violation(context: Context, stage: &Stage, nearest: &[f64]) -> Run {
    let widened = |limit: &Limit<'_>| tuning::ELASTIC_WIDENING * limit.tolerance;
    let limits = stage.limits.iter().map(|limit| Limit { widening: widened(limit), ..*limit }).collect();
    let elastic = Stage { task: Task::Elastic, limits, ..*stage };
    let run = pricing::solve(context, &elastic, None, Some(nearest));
    if matches!(run.end, End::Stalled(_)) && run.conflict.is_none() {
        let again = safeguarded(context, &elastic);
        tracing::debug!(remedy = "safeguarded_phase_one", ?again.end);
        return run.then(again);
    }
    run
}

fn safeguarded(context: Context, stage: &Stage) -> Run {
    let units = context.layout.column_units(tuning::SAFEGUARDED_COLUMN_SPREAD);
    let context = Context::new(context.layout, context.monitor, context.settings, &units);
    pricing::solve(context, &Stage { is_safeguarded: true, limits: stage.limits.clone(), ..*stage }, None, None)
}
