//! Most beamlets are closed at the optimum, so only a working set takes part in the Newton system. A first-order
//! estimate chooses it where it can, and otherwise a large problem goes to `column_generation`. The certificate
//! always prices all variables, so its reduced costs say which to bring in, and a bound never depends on the choice.

use super::context::Context;
use super::estimate::{self, Effort, Estimate};
use super::formulation::{Candidate, Stage, Task};
use super::pricing::{Pricing, close_after, price};
use super::run::{End, Run};
use super::start::Origin;
use super::{column_generation, follow_path, tuning};
use crate::WarmStart;
use crate::warm_start::Restart;

pub fn solve(context: Context, stage: &Stage, start: Option<&WarmStart>, known: Option<&[f64]>) -> Run {
    let (problem, shortcuts) = (context.layout.problem, context.shortcuts(stage.is_safeguarded));
    let n = problem.lower.iter().zip(&problem.upper).filter(|(lower, upper)| lower < upper).count();
    let guess = known.or(start.map(|start| start.x.as_slice()));
    let restart =
        start.and_then(|start| start.levels.get(stage.level)).filter(|restart| restart.fits(problem.variables()));
    let resumed = restart
        .map(|restart| (restart, change_since(context, stage, restart)))
        .filter(|resumed| resumed.1 < tuning::LARGEST_CHANGE);
    let is_large = n > tuning::MOST_WITHOUT_WORKING_SET.min(context.monitor.largest_working_set);
    let run_from = |stage: &Stage, resumed: Option<(&Restart, f64)>| {
        if shortcuts.column_generation.or_if(is_large) {
            return column_generation::solve(context, stage, resumed, guess);
        }
        let origin = resumed.map_or(Origin::of(guess), |(restart, change)| Origin::Resume(restart, change));
        follow_path(context, stage, Vec::new(), Pricing::DuringTheRun, origin)
    };

    // A point is known for a later level, or after a first run failed. The estimate helps neither.
    let is_wanted = shortcuts.estimate.or_if(known.is_none() && is_worth_an_estimate(context, stage, n, is_large));
    let earlier = resumed.map(|resumed| resumed.0);
    let estimate = is_wanted.then(|| estimate::estimate(context, stage, earlier, guess, Effort::Rough).ok()).flatten();
    let is_sparse = |restart| is_large || by_promise(context, restart).1 as f64 <= tuning::MOST_OPEN_SHARE * n as f64;
    let near = estimate.as_ref().filter(|estimate| estimate.is_plausible && is_sparse(&estimate.restart));
    let mut run = match near {
        Some(Estimate { restart, .. }) => {
            follow_path(context, stage, choose(context, restart), Pricing::DuringTheRun, Origin::Resume(restart, 0.0))
        }
        None => run_from(stage, resumed),
    };
    if (near.is_some() || resumed.is_some()) && !matches!(run.end, End::Done | End::Stopped(_)) {
        tracing::debug!(remedy = "cold_start", ?run.end);
        let cold = run_from(&stage.after(&run.work), None);
        run = run.then(cold);
    }
    run.work.gradients += estimate.map_or(0, |estimate| estimate.gradients);
    run
}

/// For `n` free variables. It handles priorities poorly, and problems of few rows, whose optimum is a vertex. The rounds
/// of a local search start well without it, if they can factor every variable.
fn is_worth_an_estimate(context: Context, stage: &Stage, n: usize, is_large: bool) -> bool {
    n >= tuning::FEWEST_FOR_ESTIMATE
        && context.layout.stack.rows() > n.min(tuning::MOST_WITHOUT_WORKING_SET)
        && matches!(stage.task, Task::Minimise(_))
        && !stage.is_safeguarded
        && context.layout.problem.levels.len() == 1
        && (context.settings.needs_bound || is_large)
        && estimate::is_cheap(context)
}

/// The share by which the objective at the earlier solution differs from what it was then.
fn change_since(context: Context, stage: &Stage, restart: &Restart) -> f64 {
    let now = Candidate::new(context.layout, stage, &restart.x, &context.layout.product(&restart.x)).objective;
    Some((now - restart.objective).abs() / now.abs().min(restart.objective.abs()))
        .filter(|change| !change.is_nan())
        .unwrap_or(0.0)
}

/// The open variables, and then the others by their price; and how many are open.
fn by_promise(context: Context, restart: &Restart) -> (Vec<usize>, usize) {
    let is_open = |j: usize| restart.x[j] > context.layout.problem.lower[j] + tuning::OPEN_SHARE * context.size_of(j);
    let (mut open, mut others): (Vec<usize>, Vec<usize>) = (0..restart.x.len()).partition(|&j| is_open(j));
    let prices: Vec<f64> = (0..restart.x.len()).map(|j| price(context, &restart.reduced_costs, j)).collect();
    let dose = |j: usize| (restart.x[j] - context.layout.problem.lower[j]) * context.layout.problem.column_peaks()[j];
    open.sort_by(|&a, &b| dose(b).total_cmp(&dose(a)));
    others.sort_by(|&a, &b| prices[a].total_cmp(&prices[b]));
    ([&open[..], &others].concat(), open.len())
}

/// Keeps the open variables, and the most promising of the others.
fn choose(context: Context, restart: &Restart) -> Vec<bool> {
    let (order, open) = by_promise(context, restart);
    let spare =
        tuning::SPARE_WORTH_HAVING.clamp(tuning::SPARE_SHARE * open as f64, tuning::MOST_SPARE_SHARE * open as f64);
    close_after(context, &order, open + spare as usize + tuning::SPARE_VARIABLES)
}

/// Opens the variables that would help, and some that soon may. False if the set is as large as it can be.
pub fn enlarge(context: Context, reduced_costs: &[f64], closed: &mut [bool]) -> bool {
    let mut prices: Vec<(f64, usize)> =
        (0..closed.len()).filter(|&j| closed[j]).map(|j| (price(context, reduced_costs, j), j)).collect();
    prices.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (helpful, open) = (prices.partition_point(|price| price.0 < 0.0), closed.len() - prices.len());
    let count = (tuning::ADDED_FOR_EACH * helpful + (tuning::ADDED_SHARE * open as f64) as usize)
        .min(open + tuning::SPARE_VARIABLES)
        .min(context.monitor.largest_working_set.saturating_sub(open));
    prices.iter().take(count).for_each(|&(_, j)| closed[j] = false);
    count > 0
}
