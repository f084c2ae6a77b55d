//! The pricing loop. The certificate prices every variable, so its reduced costs say which ones the working set
//! lacks, and a bound never depends on the choice of set.

use super::context::Context;
use super::estimate;
use super::formulation::{Candidate, Stage, Task};
use super::path::Path;
use super::run::{End, Run};
use super::start::Origin;
use super::tuning;
use super::working_set::WorkingSet;
use crate::warm_start::Restart;
use crate::{StallCause, WarmStart};

/// Starts from the best that is at hand: an estimate, the end of a similar run, a point that is `known`, or a guess.
pub fn solve(context: Context, stage: &Stage, start: Option<&WarmStart>, known: Option<&[f64]>) -> Run {
    let (problem, shortcuts) = (context.layout.problem, context.shortcuts(stage.is_safeguarded));
    let thresholds = context.settings.thresholds;
    let n = problem.lower.iter().zip(&problem.upper).filter(|(lower, upper)| lower < upper).count();
    let is_large = n > thresholds.most_without_working_set.min(context.monitor.largest_working_set);
    let has_set = shortcuts.working_set.or_if(n >= thresholds.fewest_for_working_set && !is_large);
    let guess = known.or(start.map(|start| start.x.as_slice()));
    let restart =
        start.and_then(|start| start.levels.get(stage.level)).filter(|restart| restart.fits(problem.variables()));
    let resumed = restart
        .map(|restart| (restart, change_since(context, stage, restart)))
        .filter(|resumed| resumed.1 < tuning::LARGEST_CHANGE);

    // A point is known for a later level, or after a first run failed. The estimate helps neither.
    let is_far = resumed.is_none_or(|(_, change)| change > tuning::CHANGE_FOR_AN_ESTIMATE);
    let is_wanted = stage.level == 0
        && shortcuts.estimate.or_if(
            known.is_none()
                && (is_far || is_large || context.settings.is_one_of_many)
                && is_worth_an_estimate(context, stage, n, is_large),
        );
    let earlier = resumed.map(|resumed| resumed.0);
    let estimate = is_wanted.then(|| estimate::estimate(context, stage, earlier, guess)).flatten();
    let estimated = estimate.as_ref().and_then(|estimate| {
        let (set, open) = WorkingSet::around(context, &estimate.restart);
        let set = if shortcuts.working_set.or_if(true) { set } else { WorkingSet::of_all() };
        let is_sparse = is_large || open as f64 <= tuning::MOST_OPEN_SHARE * n as f64;
        let is_of_use = if estimate.is_plausible { is_sparse } else { is_first_try(stage, known) };
        is_of_use.then_some((estimate, set))
    });
    let in_rounds = shortcuts.column_generation.or_if(is_large);
    let usual_set = |origin| if in_rounds { WorkingSet::for_rounds(context, origin) } else { WorkingSet::of_all() };
    let (rough, gradients) =
        (tuning::GAP_FROM_A_ROUGH_POINT, estimate.as_ref().map_or(0, |estimate| estimate.gradients));
    let is_estimated = estimated.is_some();
    let (set, origin) = match (estimated, resumed, guess) {
        // Its multipliers are far from high weights, and from those of limits that clash.
        (Some((estimate, set)), ..) if stage.has_elastic_limits() || !estimate.is_plausible => {
            (Some(set), Origin::Near(&estimate.restart.x, rough))
        }
        (Some((estimate, set)), ..) => (Some(set), Origin::Resume(&estimate.restart, tuning::CHANGE_AFTER_AN_ESTIMATE)),
        (_, Some((restart, change)), _) => {
            (has_set.then(|| WorkingSet::as_before(context, restart)), Origin::Resume(restart, change))
        }
        // A guess for this objective tells too little of the open variables.
        (.., Some(x)) if stage.level == 0 && matches!(stage.task, Task::Minimise(_)) => {
            (None, Origin::Near(x, tuning::COLD_DEPTH.gap))
        }
        (.., Some(x)) => (
            has_set.then(|| WorkingSet::around_point(context, x)),
            Origin::Near(x, if stage.level > 0 { tuning::NEAR_DEPTH.gap } else { rough }),
        ),
        _ => (None, Origin::Cold),
    };
    // Where the estimate suggests that the limits clash, phase one settles that sooner than a run would.
    let may_clash = is_estimated && is_first_try(stage, known) && !stage.has_elastic_limits();
    let set = set.unwrap_or_else(|| usual_set(origin));
    let mut run = match origin {
        Origin::Near(..) if may_clash => Path::new(context, stage, &set, origin, None).finish(),
        _ => run_and_price(context, stage, set, origin),
    };
    run.work.gradients += gradients;
    match (run.end, origin) {
        (_, origin) if run.is_final(context) || matches!(origin, Origin::Cold) => run,
        (End::Stalled(_), _) if may_clash && !run.best.is_met => run.ended(End::Infeasible),
        _ => {
            tracing::debug!(remedy = "cold_start", ?run.end);
            let cold = run_and_price(context, stage, usual_set(Origin::Cold), Origin::Cold);
            run.then(cold)
        }
    }
}

/// Whether phase one is still to come, should this run fail.
fn is_first_try(stage: &Stage, known: Option<&[f64]>) -> bool {
    stage.level == 0 && known.is_none() && !matches!(stage.task, Task::Elastic)
}

/// Variables can join a run on its way. For any to leave, the run must start again.
fn run_and_price(context: Context, stage: &Stage, mut set: WorkingSet, origin: Origin) -> Run {
    let (mut path, mut earlier) = (Path::new(context, stage, &set, origin, None), None::<Run>);
    loop {
        if path.follow() == End::Reprice && set.grow(context, path.reduced_costs()) {
            path.enlarge(&set);
            continue;
        }
        let run = match earlier.take() {
            Some(earlier) => earlier.then(path.finish()),
            None => path.finish(),
        };
        path = match set.choose_again(context, &run) {
            Some(origin) => Path::new(context, stage, &set, origin, Some(&run)),
            None if run.end == End::Reprice => return run.ended(End::Stalled(StallCause::WorkingSetExhausted)),
            None => return run,
        };
        earlier = Some(run);
    }
}

/// For `n` free variables. It handles priorities poorly, and problems of few rows, whose optimum is a vertex. The rounds
/// of a local search start well without it, if they can factor every variable.
fn is_worth_an_estimate(context: Context, stage: &Stage, n: usize, is_large: bool) -> bool {
    let thresholds = context.settings.thresholds;
    n / 2 >= thresholds.fewest_for_working_set
        && context.layout.stack.rows() > n.min(thresholds.most_without_working_set)
        && matches!(stage.task, Task::Minimise(_))
        && !stage.is_safeguarded
        && context.layout.problem.levels.len() == 1
        && (context.settings.needs_bound
            || n > thresholds.most_for_cheap_factors
            || is_large
            || stage.has_elastic_limits())
        && estimate::has_much_scatter(context)
}

/// The share by which the objective at the earlier solution differs from what it was then.
fn change_since(context: Context, stage: &Stage, restart: &Restart) -> f64 {
    let now = Candidate::new(context.layout, stage, &restart.x, &context.layout.product(&restart.x)).objective;
    Some((now - restart.objective).abs() / now.abs().min(restart.objective.abs()))
        .filter(|change| !change.is_nan())
        .unwrap_or(0.0)
}
