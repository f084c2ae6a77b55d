//! Most beamlets are closed at the optimum. With very many, or with an earlier plan to go by, only a
//! working set takes part in the Newton system. The certificate always prices all of them, so its
//! reduced costs say which to bring in, and a bound never depends on the choice.

use super::knob;
use super::path::{self, End, Run};
use super::stage::Stage;
use super::start::{Origin, Restart, WarmStart};
use super::Context;

/// Up to this many variables, a cold solve factors them all faster than it could find the open ones.
const MOST_WITHOUT_SIFTING: usize = 6000;
/// The dense factor of this many takes 1.6 GB in f64.
const LARGEST_SET: usize = 20_000;
const FIRST_SET: usize = 2000;
const MOST_ROUNDS: usize = 60;

/// The variables held at their lower bound, and the relative gap at which to choose again.
#[derive(Clone)]
pub(super) struct Sieve {
    pub closed: Vec<bool>,
    pub gap: f64,
}

pub(super) fn solve(context: Context, stage: &Stage, start: Option<&WarmStart>, known: Option<&[f64]>) -> Run {
    let n = context.layout.stack.columns();
    let restart = start.and_then(|start| start.levels.get(stage.level)).filter(|restart| restart.fits(n));
    let guess = known.or(start.map(|start| start.x.as_slice()));
    let mut sieve = match restart {
        Some(restart) if n > 500 => Sieve { closed: choose(context, restart, knob("SWC", 0.995), 0.0), gap: context.gap },
        _ if n > MOST_WITHOUT_SIFTING => Sieve { closed: first_choice(context, guess, knob("S0", FIRST_SET as f64) as usize), gap: 0.1 },
        _ => return path::follow(context, stage, None, Origin::of(restart, guess)),
    };
    let mut stage = Stage { limits: stage.limits.clone(), ..*stage };
    let mut run = path::follow(context, &stage, Some(&sieve), Origin::of(restart, guess));
    let mut previous = f64::INFINITY;
    for _ in 0..MOST_ROUNDS {
        let open = sieve.closed.iter().filter(|&&closed| !closed).count();
        let is_warm = match run.end {
            End::Reprice => true,
            // The working set may be what failed.
            End::Infeasible | End::Stalled if open < n.min(LARGEST_SET) => false,
            _ => return run,
        };
        if knob("SLOG", 0.0) > 0.0 { eprintln!("round open {open} its {} obj {:.2} lb {:.2} gap {:.4} neg {}", run.work.iterations, run.best.objective, run.bound, sieve.gap, run.restart.reduced_costs.iter().filter(|g| **g < 0.0).count()); }
        let gain = ((previous - run.best.objective) / run.best.objective).abs();
        previous = run.best.objective;
        let reached = sieve.gap;
        sieve.gap = (knob("SG", 0.2) * gain).min(sieve.gap).max(context.gap / 2.0);
        sieve.closed = if is_warm { choose(context, &run.restart, if sieve.gap < knob("SK", 0.003) { 1.0 } else { 1.0 - knob("SC", 0.2) * reached }, knob("SE", 1.0)) } else { first_choice(context, guess, (3 * open).clamp(MOST_WITHOUT_SIFTING, LARGEST_SET)) };
        stage.earlier_iterations += run.work.iterations;
        let next = path::follow(context, &stage, Some(&sieve), if is_warm { Origin::Near(&run.restart.x) } else { Origin::of(None, guess) });
        stage.earlier_iterations -= run.work.iterations;
        run = run.then(next);
    }
    Run { end: if run.end == End::Reprice { End::Stalled } else { run.end }, ..run }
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

/// The variables that give the share `cover` of the dose, then `extra` times as many more, those with
/// the lowest reduced costs first.
fn choose(context: Context, restart: &Restart, cover: f64, extra: f64) -> Vec<bool> {
    let (layout, n) = (context.layout, restart.x.len());
    let slack = |j: usize| (restart.x[j] - layout.problem.lower[j]).min(1e100);
    let peak = |j: usize| layout.blocks.iter().map(|block| block.tiles.column_peaks[j]).fold(f64::MIN_POSITIVE, f64::max);
    let (sizes, prices): (Vec<f64>, Vec<f64>) = (0..n).map(|j| (slack(j) * peak(j), restart.reduced_costs[j] / peak(j))).unzip();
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
    let added = if extra > 0.0 { (knob("SP", 4.0) as usize * promising + 100).min((extra * open as f64) as usize + 100) } else { (knob("SW", 0.3) * open as f64) as usize + 50 };
    close_after(context, &order, open + added)
}
