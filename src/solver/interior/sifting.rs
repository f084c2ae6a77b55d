//! Most beamlets are closed at the optimum. With very many, or with an earlier plan to go by, only a
//! working set takes part in the Newton system. The certificate always prices all of them, so its
//! reduced costs say which to bring in, and a bound never depends on the choice.

use super::Context;
use super::path::{self, End, Run};
use super::restart::{Restart, WarmStart};
use super::stage::{Candidate, Stage};
use super::start::Origin;

/// Up to this many variables, a cold solve factors them all faster than it could find the open ones.
const MOST_WITHOUT_SIFTING: usize = 6000;
/// The dense factor of this many takes 1.6 GB in f64.
pub const LARGEST_SET: usize = 20_000;
const FIRST_SET: usize = 2000;
const MOST_ROUNDS: usize = 60;
const FEWEST_TO_SIFT: usize = 500;
/// If the objective has changed by less than this share, the same beamlets are likely to be open.
const SMALL_CHANGE: f64 = 0.03;
/// Beyond this, the earlier multipliers are no guide.
const LARGEST_CHANGE: f64 = 9.0;

/// The variables held at their lower bound, and the relative gap at which to choose again.
#[derive(Clone)]
pub(super) struct Sieve {
    pub closed: Vec<bool>,
    pub gap: f64,
}

pub(super) fn solve(context: Context, stage: &Stage, start: Option<&WarmStart>, known: Option<&[f64]>) -> Run {
    let n = context.layout.stack.columns();
    let guess = known.or(start.map(|start| start.x.as_slice()));
    let restart = start.and_then(|start| start.levels.get(stage.level)).filter(|restart| restart.fits(n));
    let resumed = restart
        .map(|restart| (restart, change_since(context, stage, restart)))
        .filter(|resumed| resumed.1 < LARGEST_CHANGE);
    if n > MOST_WITHOUT_SIFTING {
        return sift(context, stage, resumed, guess);
    }
    let Some((restart, change)) = resumed else { return path::follow(context, stage, None, Origin::of(guess)) };
    let sieve = (n > FEWEST_TO_SIFT && change < SMALL_CHANGE)
        .then(|| Sieve { closed: choose(context, restart, 0.995, |open, _| 3 * open / 10), gap: context.gap });
    let run = path::follow(context, stage, sieve.as_ref(), Origin::Resume(restart, change));
    let origin = match run.end {
        End::Done | End::Stopped(_) => return run,
        End::Reprice => Origin::Resume(&run.restart, 0.0),
        End::Infeasible | End::Stalled => Origin::of(guess),
    };
    let with_all = path::follow(context, &stage.after(&run.work), None, origin);
    run.then(with_all)
}

/// Solves on a working set, prices the others, and chooses again, ever more exactly.
fn sift(context: Context, stage: &Stage, resumed: Option<(&Restart, f64)>, guess: Option<&[f64]>) -> Run {
    let some_more = |open: usize, promising: usize| (4 * promising + 200).min(open + 100);
    let (mut sieve, origin) = match resumed {
        Some((restart, change)) => (
            Sieve { closed: choose(context, restart, 0.999, |open, _| open + 100), gap: context.gap },
            Origin::Resume(restart, change),
        ),
        None => (Sieve { closed: first_choice(context, guess, FIRST_SET), gap: 0.1 }, Origin::of(guess)),
    };
    let (mut run, mut previous) = (path::follow(context, stage, Some(&sieve), origin), f64::INFINITY);
    for _ in 0..MOST_ROUNDS {
        let open = sieve.closed.iter().filter(|&&closed| !closed).count();
        let (reached, gain) = (sieve.gap, ((previous - run.best.objective) / run.best.objective).abs());
        previous = run.best.objective;
        sieve.gap = (0.2 * gain).min(reached).max(context.gap / 2.0);
        let origin = match run.end {
            End::Reprice if run.restart.fits(sieve.closed.len()) => {
                // Near the end nothing is closed again, so that the rounds cannot go in a circle.
                let cover = if reached < 5.0 * context.gap { 1.0 } else { 1.0 - 0.2 * reached };
                sieve.closed = choose(context, &run.restart, cover, some_more);
                Origin::Near(&run.restart.x)
            }
            // The working set may be what failed.
            End::Infeasible | End::Stalled if open < sieve.closed.len().min(LARGEST_SET) => {
                sieve.closed = first_choice(context, guess, (3 * open).max(MOST_WITHOUT_SIFTING));
                Origin::of(guess)
            }
            _ => break,
        };
        let next = path::follow(context, &stage.after(&run.work), Some(&sieve), origin);
        run = run.then(next);
    }
    Run { end: if run.end == End::Reprice { End::Stalled } else { run.end }, ..run }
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
    order.iter().skip(count.min(LARGEST_SET)).for_each(|&j| closed[j] = context.layout.problem.lower[j].is_finite());
    closed
}

/// The guess's largest variables, and a scattering of the others.
fn first_choice(context: Context, guess: Option<&[f64]>, count: usize) -> Vec<bool> {
    let lower = &context.layout.problem.lower;
    let is_open = |j: usize| guess.is_some_and(|guess| guess[j] - lower[j] > 0.01 * context.scale);
    let mut order: Vec<usize> = (0..lower.len()).collect();
    order.sort_by_key(|&j| (!is_open(j), (j as u32).wrapping_mul(0x9E37_79B1)));
    close_after(context, &order, count.max((0..lower.len()).filter(|&j| is_open(j)).count().min(MOST_WITHOUT_SIFTING)))
}

/// The variables that give the share `cover` of the dose, then those with the lowest reduced costs:
/// `more` says how many, from the number kept and the number of others whose reduced cost is negative.
fn choose(context: Context, restart: &Restart, cover: f64, more: impl Fn(usize, usize) -> usize) -> Vec<bool> {
    let (layout, n) = (context.layout, restart.x.len());
    let slack = |j: usize| (restart.x[j] - layout.problem.lower[j]).min(1e100);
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
