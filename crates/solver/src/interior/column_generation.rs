//! Finds the open variables of a large problem with no estimate to go by. It solves on a working set, prices the
//! others, and chooses again, ever more exactly.

use super::context::Context;
use super::formulation::Stage;
use super::pricing::{Pricing, close_after, peak, price};
use super::run::{End, Run};
use super::start::Origin;
use super::{follow_path, tuning};
use crate::StallCause;
use crate::warm_start::Restart;

pub fn solve(context: Context, stage: &Stage, resumed: Option<(&Restart, f64)>, guess: Option<&[f64]>) -> Run {
    let n = context.layout.stack.columns();
    let (mut closed, mut gap, origin) = match resumed {
        Some((restart, change)) => {
            let closed = choose(context, restart, tuning::WARM_SET_COVER, n, |open, _| open + tuning::SPARE_IN_A_ROUND);
            (closed, context.settings.gap, Origin::Resume(restart, change))
        }
        None => {
            let size = tuning::FIRST_WORKING_SET.min((tuning::MOST_FIRST_SHARE * n as f64).ceil() as usize);
            (first_choice(context, guess, size), tuning::FIRST_SET_GAP, Origin::of(guess))
        }
    };
    let mut run = follow_path(context, stage, closed.clone(), Pricing::AtGap(gap), origin);
    let mut previous = f64::INFINITY;
    for round in 0..tuning::MOST_SET_ROUNDS {
        let open = closed.iter().filter(|&&closed| !closed).count();
        let (reached, gain) = (gap, ((previous - run.best.objective) / run.best.objective).abs());
        previous = run.best.objective;
        gap = (tuning::NEXT_SET_GAP * gain).min(reached).max(tuning::LAST_SET_GAP * context.settings.gap);
        let origin = match run.end {
            End::Reprice if run.restart.fits(n) => {
                let may_close = reached >= tuning::GAPS_TO_KEEP_VARIABLES * context.settings.gap;
                let cover = if may_close { 1.0 - tuning::NEXT_SET_GAP * reached } else { 1.0 };
                // A vertex has no more open variables than there are rows.
                let room = context.layout.stack.rows() as f64 * tuning::ROOM_GROWTH.powi(round);
                let more = |open: usize, promising: usize| {
                    let most = open.min((tuning::ADDED_FOR_A_ROW * room) as usize) + tuning::SPARE_IN_A_ROUND;
                    (tuning::ADDED_IN_A_ROUND.0 * promising + tuning::ADDED_IN_A_ROUND.1).min(most)
                };
                closed = choose(context, &run.restart, cover, (tuning::KEPT_FOR_A_ROW * room) as usize, more);
                Origin::Near(&run.restart.x)
            }
            // The working set may be what failed.
            End::Infeasible | End::Stalled(_) if open < n.min(context.monitor.largest_working_set) => {
                tracing::debug!(remedy = "larger_working_set");
                closed =
                    first_choice(context, guess, (tuning::SET_GROWTH * open).max(tuning::MOST_WITHOUT_WORKING_SET));
                Origin::of(guess)
            }
            _ => break,
        };
        let next = follow_path(context, &stage.after(&run.work), closed.clone(), Pricing::AtGap(gap), origin);
        run = run.then(next);
    }
    if run.end == End::Reprice { run.ended(End::Stalled(StallCause::WorkingSetExhausted)) } else { run }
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

/// The variables that give the share `cover` of the dose, up to `most`, then those with the lowest reduced costs:
/// `more` says how many, from the number kept and the number of others whose reduced cost is negative.
fn choose(
    context: Context,
    restart: &Restart,
    cover: f64,
    most: usize,
    more: impl Fn(usize, usize) -> usize,
) -> Vec<bool> {
    let (layout, n) = (context.layout, restart.x.len());
    let slack = |j: usize| (restart.x[j] - layout.problem.lower[j]).min(tuning::OVERFLOW);
    let (sizes, prices): (Vec<f64>, Vec<f64>) =
        (0..n).map(|j| (slack(j) * peak(context, j), price(context, &restart.reduced_costs, j))).unzip();
    let mut order: Vec<usize> = (0..n).collect();
    order.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
    let (wanted, mut covered) = (cover * sizes.iter().sum::<f64>(), 0.0);
    let open = order.iter().take_while(|&&j| {
        covered += sizes[j];
        sizes[j] > 0.0 && covered - sizes[j] <= wanted
    });
    let open = open.count().min(most);
    order[open..].sort_by(|&a, &b| prices[a].total_cmp(&prices[b]));
    let promising = order[open..].iter().take_while(|&&j| prices[j] < 0.0).count();
    close_after(context, &order, open + more(open, promising))
}
