//! Most beamlets are closed at the optimum. With very many, or with an earlier plan to go by, only a
//! working set takes part in the Newton system. The certificate always prices all of them, so its
//! reduced costs say which to bring in, and a bound never depends on the choice.

use super::context::Context;
use super::follow_path;
use super::formulation::{Candidate, Stage};
use super::run::{End, Run};
use super::start::Origin;
use super::termination::WorkingSet;
use super::tuning;
use crate::solver::warm_start::Restart;
use crate::solver::{StallCause, WarmStart};

pub fn solve(context: Context, stage: &Stage, start: Option<&WarmStart>, known: Option<&[f64]>) -> Run {
    let n = context.layout.stack.columns();
    let guess = known.or(start.map(|start| start.x.as_slice()));
    let restart = start.and_then(|start| start.levels.get(stage.level)).filter(|restart| restart.fits(n));
    let resumed = restart
        .map(|restart| (restart, change_since(context, stage, restart)))
        .filter(|resumed| resumed.1 < tuning::LARGEST_CHANGE);
    let switch = context.settings.shortcuts.working_set;
    if switch.or_if(n > tuning::MOST_WITHOUT_WORKING_SET) {
        return generate_columns(context, stage, resumed, guess);
    }
    let Some((restart, change)) = resumed else { return follow_path(context, stage, None, Origin::of(guess)) };
    let set = switch.or_if(n > tuning::FEWEST_FOR_WARM_SET && change < tuning::SMALL_CHANGE).then(|| WorkingSet {
        closed: choose(context, restart, tuning::WARM_SET_COVER, |open, _| tuning::WARM_SET_SPARE_PERCENT * open / 100),
        gap: context.settings.gap,
    });
    let run = follow_path(context, stage, set.as_ref(), Origin::Resume(restart, change));
    let origin = match run.end {
        End::Done | End::Stopped(_) => return run,
        End::Reprice => Origin::Resume(&run.restart, 0.0),
        End::Infeasible | End::Stalled(_) => Origin::of(guess),
    };
    let with_all = follow_path(context, &stage.after(&run.work), None, origin);
    run.then(with_all)
}

/// Solves on a working set, prices the others, and chooses again, ever more exactly.
fn generate_columns(context: Context, stage: &Stage, resumed: Option<(&Restart, f64)>, guess: Option<&[f64]>) -> Run {
    let some_more = |open: usize, promising: usize| {
        (tuning::ADDED_VARIABLES.0 * promising + tuning::ADDED_VARIABLES.1).min(open + tuning::SPARE_VARIABLES)
    };
    let n = context.layout.stack.columns();
    let first_size = if n > tuning::MOST_WITHOUT_WORKING_SET {
        tuning::FIRST_WORKING_SET
    } else {
        (tuning::FORCED_WORKING_SET * n as f64).ceil() as usize
    };
    let (mut set, origin) = match resumed {
        Some((restart, change)) => (
            WorkingSet {
                closed: choose(context, restart, tuning::LARGE_WARM_SET_COVER, |open, _| {
                    open + tuning::SPARE_VARIABLES
                }),
                gap: context.settings.gap,
            },
            Origin::Resume(restart, change),
        ),
        None => (
            WorkingSet { closed: first_choice(context, guess, first_size), gap: tuning::FIRST_SET_GAP },
            Origin::of(guess),
        ),
    };
    let (mut run, mut previous) = (follow_path(context, stage, Some(&set), origin), f64::INFINITY);
    for _ in 0..tuning::MOST_SET_ROUNDS {
        let open = set.closed.iter().filter(|&&closed| !closed).count();
        let (reached, gain) = (set.gap, ((previous - run.best.objective) / run.best.objective).abs());
        previous = run.best.objective;
        set.gap = (tuning::NEXT_SET_GAP * gain).min(reached).max(tuning::LAST_SET_GAP * context.settings.gap);
        let origin = match run.end {
            End::Reprice if run.restart.fits(set.closed.len()) => {
                let cover = if reached < tuning::GAPS_TO_KEEP_VARIABLES * context.settings.gap {
                    1.0
                } else {
                    1.0 - tuning::NEXT_SET_GAP * reached
                };
                set.closed = choose(context, &run.restart, cover, some_more);
                Origin::Near(&run.restart.x)
            }
            // The working set may be what failed.
            End::Infeasible | End::Stalled(_) if open < set.closed.len().min(tuning::LARGEST_WORKING_SET) => {
                tracing::debug!(remedy = "larger_working_set");
                set.closed =
                    first_choice(context, guess, (tuning::SET_GROWTH * open).max(tuning::MOST_WITHOUT_WORKING_SET));
                Origin::of(guess)
            }
            _ => break,
        };
        let next = follow_path(context, &stage.after(&run.work), Some(&set), origin);
        run = run.then(next);
    }
    if run.end == End::Reprice { run.ended(End::Stalled(StallCause::WorkingSetExhausted)) } else { run }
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
        .skip(count.min(tuning::LARGEST_WORKING_SET))
        .for_each(|&j| closed[j] = context.layout.problem.lower[j].is_finite());
    closed
}

/// The guess's largest variables, and a scattering of the others.
fn first_choice(context: Context, guess: Option<&[f64]>, count: usize) -> Vec<bool> {
    let lower = &context.layout.problem.lower;
    let is_open =
        |j: usize| guess.is_some_and(|guess| guess[j] - lower[j] > tuning::OPEN_IN_GUESS * context.size_of(j));
    let mut order: Vec<usize> = (0..lower.len()).collect();
    order.sort_by_key(|&j| (!is_open(j), (j as u32).wrapping_mul(0x9E37_79B1)));
    close_after(
        context,
        &order,
        count.max((0..lower.len()).filter(|&j| is_open(j)).count().min(tuning::MOST_WITHOUT_WORKING_SET)),
    )
}

/// The variables that give the share `cover` of the dose, then those with the lowest reduced costs:
/// `more` says how many, from the number kept and the number of others whose reduced cost is negative.
fn choose(context: Context, restart: &Restart, cover: f64, more: impl Fn(usize, usize) -> usize) -> Vec<bool> {
    let (layout, n) = (context.layout, restart.x.len());
    let slack = |j: usize| (restart.x[j] - layout.problem.lower[j]).min(tuning::OVERFLOW);
    let peak =
        |j: usize| layout.blocks.iter().map(|block| block.tiles.column_peaks[j]).fold(f64::MIN_POSITIVE, f64::max);
    let (sizes, prices): (Vec<f64>, Vec<f64>) =
        (0..n).map(|j| (slack(j) * peak(j), restart.reduced_costs[j] / peak(j))).unzip();
    let mut order: Vec<usize> = (0..n).collect();
    order.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
    let (wanted, mut covered) = (cover * sizes.iter().sum::<f64>(), 0.0);
    let open = order.iter().take_while(|&&j| {
        covered += sizes[j];
        sizes[j] > 0.0 && covered - sizes[j] <= wanted
    });
    let open = open.count();
    order[open..].sort_by(|&a, &b| prices[a].total_cmp(&prices[b]));
    let promising = order[open..].iter().take_while(|&&j| prices[j] < 0.0).count();
    close_after(context, &order, open + more(open, promising))
}
