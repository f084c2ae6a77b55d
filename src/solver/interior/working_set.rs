//! Most beamlets are closed at the optimum, so only a working set takes part in the Newton system. A first-order
//! estimate chooses it. The certificate always prices all variables, so its reduced costs say which to bring in,
//! and a bound never depends on the choice.

use super::context::Context;
use super::estimate::{Effort, Estimate, estimate};
use super::follow_path;
use super::formulation::{Candidate, Stage, Task};
use super::run::{End, Run};
use super::start::Origin;
use super::tuning;
use crate::solver::WarmStart;
use crate::solver::warm_start::Restart;

pub fn solve(context: Context, stage: &Stage, start: Option<&WarmStart>, known: Option<&[f64]>) -> Run {
    let problem = context.layout.problem;
    let n = problem.lower.iter().zip(&problem.upper).filter(|(lower, upper)| lower < upper).count();
    let guess = known.or(start.map(|start| start.x.as_slice()));
    let restart =
        start.and_then(|start| start.levels.get(stage.level)).filter(|restart| restart.fits(problem.variables()));
    let resumed = restart
        .map(|restart| (restart, change_since(context, stage, restart)))
        .filter(|resumed| resumed.1 < tuning::LARGEST_CHANGE);
    let most_at_once = tuning::MOST_WITHOUT_WORKING_SET.min(context.monitor.largest_working_set);
    let (switch, is_large) = (context.settings.shortcuts.working_set, n > most_at_once);
    let estimate = switch
        .or_if(is_large || is_worth_an_estimate(context, stage, n))
        .then(|| estimate(context, stage, resumed.map(|resumed| resumed.0), guess, Effort::Rough).ok())
        .flatten();
    // A vertex has no more open variables than there are rows.
    let at_a_vertex = (context.layout.stack.rows() + tuning::SPARE_VARIABLES).min(n);
    let most_open = if is_large { at_a_vertex } else { (tuning::MOST_OPEN_SHARE * n as f64) as usize };
    let near = estimate
        .as_ref()
        .filter(|estimate| estimate.is_plausible && by_promise(context, &estimate.restart).1 <= most_open);

    // A cold start on the `count` most promising variables.
    let mut count = if estimate.is_some() && is_large { at_a_vertex.min(most_at_once) } else { n };
    let cold = |stage: &Stage, count: usize| {
        let order = estimate.as_ref().filter(|_| count < n).map(|estimate| by_promise(context, &estimate.restart).0);
        follow_path(
            context,
            stage,
            order.map_or_else(Vec::new, |order| close_after(context, &order, count)),
            Origin::of(guess),
        )
    };
    let (mut run, mut was_cold) = match (near, resumed) {
        (Some(Estimate { restart, .. }), _) => {
            (follow_path(context, stage, choose(context, restart), Origin::Resume(restart, 0.0)), false)
        }
        (None, Some((restart, change))) if !is_large => {
            (follow_path(context, stage, Vec::new(), Origin::Resume(restart, change)), false)
        }
        (None, _) => (cold(stage, count), true),
    };
    while !matches!(run.end, End::Done | End::Stopped(_)) {
        if was_cold {
            if count >= n.min(context.monitor.largest_working_set) {
                break;
            }
            count *= tuning::SET_GROWTH;
        }
        tracing::debug!(remedy = if was_cold { "larger_working_set" } else { "cold_start" });
        let next = cold(&stage.after(&run.work), count);
        (run, was_cold) = (run.then(next), true);
    }
    run.work.gradients += estimate.map_or(0, |estimate| estimate.gradients);
    run
}

/// For `n` variables that could all be factored. The estimate handles priorities poorly, and the rounds of a local
/// search start well without it.
fn is_worth_an_estimate(context: Context, stage: &Stage, n: usize) -> bool {
    (tuning::FEWEST_FOR_WORKING_SET..context.layout.stack.rows()).contains(&n)
        && matches!(stage.task, Task::Minimise(_))
        && !stage.is_safeguarded
        && context.layout.problem.levels.len() == 1
        && context.settings.needs_bound
}

/// The share by which the objective at the earlier solution differs from what it was then.
fn change_since(context: Context, stage: &Stage, restart: &Restart) -> f64 {
    let now = Candidate::new(context.layout, stage, &restart.x, &context.layout.product(&restart.x)).objective;
    Some((now - restart.objective).abs() / now.abs().min(restart.objective.abs()))
        .filter(|change| !change.is_nan())
        .unwrap_or(0.0)
}

/// Closes all but the `count` variables that come first. One with no lower bound cannot be closed.
fn close_after(context: Context, order: &[usize], count: usize) -> Vec<bool> {
    let mut closed = vec![false; order.len()];
    order
        .iter()
        .skip(count.min(context.monitor.largest_working_set))
        .for_each(|&j| closed[j] = context.layout.problem.lower[j].is_finite());
    closed
}

/// A reduced cost for one unit of dose.
fn price(context: Context, reduced_costs: &[f64], j: usize) -> f64 {
    reduced_costs[j]
        / context.layout.blocks.iter().map(|block| block.tiles.column_peaks[j]).fold(f64::MIN_POSITIVE, f64::max)
}

/// The open variables, and then the others by their price; and how many are open.
fn by_promise(context: Context, restart: &Restart) -> (Vec<usize>, usize) {
    let is_open = |j: usize| restart.x[j] > context.layout.problem.lower[j] + tuning::OPEN_SHARE * context.size_of(j);
    let (mut open, mut others): (Vec<usize>, Vec<usize>) = (0..restart.x.len()).partition(|&j| is_open(j));
    let prices: Vec<f64> = (0..restart.x.len()).map(|j| price(context, &restart.reduced_costs, j)).collect();
    let dose = |j: usize| {
        (restart.x[j] - context.layout.problem.lower[j]) * context.layout.problem.operands[0].column_peaks[j]
    };
    open.sort_by(|&a, &b| dose(b).total_cmp(&dose(a)));
    others.sort_by(|&a, &b| prices[a].total_cmp(&prices[b]));
    ([&open[..], &others].concat(), open.len())
}

/// Keeps the open variables, and the most promising of the others.
fn choose(context: Context, restart: &Restart) -> Vec<bool> {
    let (order, open) = by_promise(context, restart);
    close_after(
        context,
        &order,
        open + (tuning::SPARE_WORTH_HAVING
            .min(tuning::MOST_SPARE_SHARE * open as f64)
            .max(tuning::SPARE_SHARE * open as f64)) as usize
            + tuning::SPARE_VARIABLES,
    )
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
