//! The main loop: measure, certify, take a predictor-corrector step.

use super::certificate::{self, Claim};
use super::cost::Cost;
use super::newton::{Direction, Newton};
use super::normal::Normal;
use super::point::Point;
use super::program::Program;
use super::stage::{Candidate, Goal, Stage};
use super::sifting::Sieve;
use super::start::{self, Origin, Restart};
use super::waking::Waking;
use super::{Context, conflict, knob};
use crate::linalg::Interrupted;
use crate::linalg::vector::{axpy, difference, max_abs};
use crate::solver::{Conflict, Progress, StopReason, Work, within_gap};

const MOST_ITERATIONS: u64 = 200;
/// A run is given up after this many iterations in which the gap does not halve.
const PATIENCE: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum End {
    Done,
    /// The limits, as widened, cannot be met.
    Infeasible,
    Stalled,
    /// Variables outside the working set could do better.
    Reprice,
    Stopped(StopReason),
}

pub(super) struct Run {
    pub end: End,
    pub best: Candidate,
    pub bound: f64,
    /// Only an elastic run looks for one.
    pub conflict: Option<Conflict>,
    pub multipliers: Vec<Option<f64>>,
    pub restart: Restart,
    pub work: Work,
}

impl Run {
    /// This run followed by another on the same stage.
    pub fn then(mut self, mut later: Run) -> Run {
        self.work.append(&later.work);
        later.best.keep_better(self.best);
        Run { work: self.work, bound: self.bound.max(later.bound), conflict: later.conflict.or(self.conflict), ..later }
    }
}

pub(super) fn follow(context: Context, stage: &Stage, sieve: Option<&Sieve>, origin: Origin) -> Run {
    let layout = context.layout;
    let program = Program::new(context, stage, sieve.map_or(&[], |sieve| &sieve.closed));
    let (mut point, waking) = start::first_point(context, stage, &program, origin);
    let mut run = Run {
        end: End::Stalled,
        best: Candidate::new(layout, stage, point.x(), &point.r),
        bound: if let Goal::Minimise(objective) = stage.goal { layout.problem.floor(objective) } else { f64::NEG_INFINITY },
        conflict: None,
        multipliers: vec![None; stage.limits.len()],
        restart: Restart::default(),
        work: Work::default(),
    };
    if let Some(x) = origin.x().map(|x| layout.problem.clamped(Some(x))) {
        run.best.keep_better(Candidate::new(layout, stage, &x, &layout.product(&x)));
    }
    run.end = iterate(context, stage, sieve, &program, &mut point, &waking, &mut run)
        .unwrap_or_else(|Interrupted| End::Stopped(context.monitor.stop_reason().unwrap_or(StopReason::Cancelled)));
    if run.end == End::Done && run.work.iterations > 0 {
        run.multipliers = certificate::binding_multipliers(context, stage, &program, &point, &run.best);
    }
    run.restart = Restart::new(&program, &point, run.restart.reduced_costs);
    run
}

fn iterate(context: Context, stage: &Stage, sieve: Option<&Sieve>, program: &Program, point: &mut Point, waking: &Waking, run: &mut Run) -> Result<End, Interrupted> {
    if is_done(context, stage, run) {
        return Ok(End::Done);
    }
    let t0 = std::time::Instant::now();
    let interrupt = || context.monitor.stop_reason().is_some();
    let mut normal = Normal::new(program, stage.careful || context.gap < 1e-6, &interrupt)?;
    let (first_gap, mut milestone) = (point.gap(), (point.gap(), 0, 1.0));
    // The share of the start's residuals that the steps have left.
    let (mut infeasibility, mut short_steps) = (1.0, 0);
    for iteration in 1..=MOST_ITERATIONS {
        // Aiming far under the gap asked for would only shrink the margin that the certificate lives on.
        let least_gap = knob("LG", 0.2) * context.gap * run.bound.max(0.0);
        let Some((direction, length)) = find_step(context, program, point, &mut normal, least_gap, !stage.careful && point.s.len() > 500 && knob("BOLD", 1.0) > 0.0)? else { break };
        let is_near = point.gap() < knob("NEAR", 10.0) * context.gap * run.best.objective.abs();
        let taken = advance(program, point, waking, &direction, length, !is_near);
        run.work = Work { iterations: iteration, iterations_to_best: run.work.iterations_to_best, gradients: iteration, ..normal.work };
        run.work.dose_products += 2 * iteration;
        if !point.gap().is_finite() || !point.w.iter().all(|w| w.abs() < 1e100) {
            break;
        }

        let candidate = Candidate::new(context.layout, stage, point.x(), &point.r);
        let (objective, violation) = (candidate.objective, candidate.violations.iter().take(context.layout.problem.constraints.len()).fold(0.0, |max: f64, &v| max.max(v)));
        let allv = candidate.violations.clone();
        if run.best.keep_better(candidate) {
            run.work.iterations_to_best = iteration;
        }
        let allowances = vec![Some(0.0); stage.limits.len()];
        let claim = match stage.goal {
            Goal::Minimise(_) => Claim::Bound { known: if run.best.is_met { run.best.objective } else { f64::INFINITY } },
            Goal::Elastic | Goal::Feasibility => Claim::Clash { allowances: &allowances, reach: 0.0 },
        };
        let certificate = certificate::certify(stage, program, point, &claim);
        let is_improvable = |sieve: &Sieve| sieve.closed.iter().zip(&certificate.reduced_costs).any(|(&closed, &cost)| closed && cost < 0.0);
        let (size, distance) = match stage.goal {
            Goal::Minimise(_) => (objective.abs(), point.gap().max(objective - certificate.over_working_set)),
            Goal::Elastic | Goal::Feasibility => (run.best.total_violation(), point.gap()),
        };
        infeasibility *= 1.0 - taken;
        let wants_others = sieve.is_some_and(|sieve| is_improvable(sieve) && distance < sieve.gap * size && infeasibility < 0.1);
        run.restart.reduced_costs = certificate.reduced_costs;
        match stage.goal {
            Goal::Minimise(_) => run.bound = run.bound.max(certificate.value),
            Goal::Elastic => run.conflict = conflict::prove(stage, program, point, &run.best).or(run.conflict.take()),
            Goal::Feasibility => {}
        }
        if knob("LOG", 0.0) > 0.0 {
            eprintln!("{iteration:3} {:6.3} obj {objective:.6e} lb {:.6e} ws {:.5e} gap {:.2e} viol {violation:.1e} {:.1e} a {length:.2}/{taken:.2} pairs {} {}", t0.elapsed().as_secs_f64(), run.bound, certificate.over_working_set, point.gap(), allv.last().unwrap_or(&0.0), point.s.len(), normal.log);
        }
        (context.monitor.observer)(Progress {
            level: stage.level,
            iteration: stage.earlier_iterations + iteration,
            objective: matches!(stage.goal, Goal::Minimise(_)).then_some(objective),
            lower_bound: Some(run.bound).filter(|bound| bound.is_finite()),
            violation,
        });
        if is_done(context, stage, run) {
            return Ok(End::Done);
        }
        if !run.best.is_met && !matches!(stage.goal, Goal::Elastic) && conflict::is_evident(stage, program, point) {
            return Ok(End::Infeasible);
        }
        short_steps = if length < knob("SHORT", 0.1) { short_steps + 1 } else { 0 };
        if short_steps >= 2 && infeasibility > 0.01 && !run.best.is_met && !stage.careful && !matches!(stage.goal, Goal::Elastic) {
            return Ok(End::Infeasible);
        }
        if wants_others {
            return Ok(End::Reprice);
        }
        if point.gap() < milestone.0 / 2.0 || (infeasibility < milestone.2 / 2.0 && infeasibility > 1e-12) {
            milestone = (point.gap().min(milestone.0), iteration, infeasibility);
        }
        let has_run_away = max_abs(point.x()) > 1e12 * context.scale;
        if iteration - milestone.1 > PATIENCE || point.gap() < 1e-30 * first_gap || has_run_away {
            break;
        }
    }
    Ok(End::Stalled)
}

fn is_done(context: Context, stage: &Stage, run: &Run) -> bool {
    let absolute = context.layout.problem.slack.absolute;
    match stage.goal {
        Goal::Minimise(_) => run.best.is_met && within_gap(run.best.objective, run.bound, context.gap * (1.0 - 1e-6), absolute * (1.0 - 1e-3)),
        Goal::Feasibility => run.best.is_met,
        Goal::Elastic => run.best.is_met || run.conflict.as_ref().is_some_and(|conflict| conflict::is_tight(stage, conflict, &run.best)),
    }
}

/// The longest step along `direction`, up to `most`, that keeps every slack and multiplier positive.
fn longest_step(point: &Point, direction: &Direction, most: f64) -> f64 {
    let steepest = |values: &[f64], changes: &[f64]| values.iter().zip(changes).fold(most.recip(), |max, (value, change)| max.max(-change / value));
    steepest(&point.s, &direction.s).max(steepest(&point.z, &direction.z)).recip()
}

fn products_after<'a>(point: &'a Point, direction: &'a Direction, length: f64) -> impl Iterator<Item = f64> + 'a {
    (0..point.s.len()).map(move |pair| (point.s[pair] + length * direction.s[pair]) * (point.z[pair] + length * direction.z[pair]))
}

fn find_step(context: Context, program: &Program, point: &Point, normal: &mut Normal, least_gap: f64, is_bold: bool) -> Result<Option<(Direction, f64)>, Interrupted> {
    let newton = Newton::new(program, point, normal);
    if !normal.prepare(&newton.system)? {
        return Ok(None);
    }
    let mu = point.mu();
    normal.sensitivity = sensitivity(context, program, point);
    let accuracy = knob("ACC", 0.3);

    // Mehrotra: the further the step toward μ = 0 could go, the less centring is needed.
    let mut targets: Vec<f64> = point.s.iter().zip(&point.z).map(|(s, z)| -s * z).collect();
    let predictor = newton.direction(normal, &targets, 0.0, None, accuracy * knob("PACC", 10.0))?;
    let reach = longest_step(point, &predictor, 1.0);
    let shrink = products_after(point, &predictor, reach).sum::<f64>() / point.gap();
    let aim = if point.s.is_empty() { 0.0 } else { mu * shrink.powf(knob("SIG", 3.0)).clamp(knob("SIGMIN", 0.01), 1.0).max((least_gap / point.gap()).min(0.5)) };
    let second = reach.powf(knob("SEC", 1.0));
    for (pair, target) in targets.iter_mut().enumerate() {
        *target += aim - second * predictor.s[pair] * predictor.z[pair];
    }
    let pull = aim / context.scale;
    let mut direction = newton.direction(normal, &targets, pull, Some(&predictor.solved), accuracy)?;
    let mut length = longest_step(point, &direction, 2.0);

    // Gondzio: pull the products that would block a longer step back toward the rest.
    for _ in 0..knob("GON", 2.0) as u32 {
        if length >= knob("GOK", 0.9) {
            break;
        }
        let trial = (knob("GA", 1.5) * length + knob("GB", 0.1)).min(1.0);
        let aim = if knob("GMU", 0.0) > 0.0 { (1.0 - trial) * mu + trial * aim } else { aim };
        let (low, high) = (knob("GLO", 0.1) * aim, knob("GHI", 10.0) * aim);
        let corrections = products_after(point, &direction, trial).map(|product| (product.clamp(low, high) - product).max(-high));
        let corrected_targets: Vec<f64> = targets.iter().zip(corrections).map(|(target, correction)| target + correction / trial).collect();
        let corrected = newton.direction(normal, &corrected_targets, pull, Some(&direction.solved), accuracy)?;
        let corrected_length = longest_step(point, &corrected, 2.0);
        if corrected_length < 1.01 * length {
            break;
        }
        (direction, length, targets) = (corrected, corrected_length, corrected_targets);
    }
    length = (knob("FRAC", 0.98) * length).min(1.0);
    let is_bold = is_bold && length < knob("BOK", 0.8);
    if is_bold {
        let mut ratios: Vec<f64> = (0..point.s.len()).map(|pair| (-direction.s[pair] / point.s[pair]).max(-direction.z[pair] / point.z[pair])).collect();
        let count = (knob("BQ", 0.03) * ratios.len() as f64) as usize;
        let steepest = *ratios.select_nth_unstable_by(count, |a, b| b.total_cmp(a)).1;
        length = (0.98 / steepest.max(0.98)).min(knob("BM", 10.0) * length).min(knob("BTOP", 0.95)).max(length);
    }
    // A level v varies as z/λ, which the step only follows while λ keeps its order of magnitude.
    for family in program.families.iter().filter(|family| family.owner > 0 && family.cost != Cost::Hard) {
        let pair = program.pair_of(family.owner);
        if direction.z[pair] < 0.0 {
            length = length.min(-knob("LAM", 0.8) * point.z[pair] / direction.z[pair]);
        }
    }
    if is_bold {
        bend(program, point, &mut direction, length, knob("BC", 0.3) * ((1.0 - length) * mu + length * aim));
    }
    Ok((length > 0.0 && direction.solved.w.iter().all(|change| change.is_finite())).then_some((direction, length)))
}

/// Holds back the few pairs that the step would take past zero, at a product of about `least`.
fn bend(program: &Program, point: &Point, direction: &mut Direction, length: f64, least: f64) {
    let keep = knob("BK", 0.05);
    for pair in 0..point.s.len() {
        let (s, z) = (point.s[pair], point.z[pair]);
        let (next_s, next_z) = (s + length * direction.s[pair], z + length * direction.z[pair]);
        if next_s < keep * s {
            direction.s[pair] = (next_s.max(s.min(least / next_z.max(keep * z))) - s) / length;
        }
        if next_z < keep * z {
            direction.z[pair] = (next_z.max(z.min(least / next_s.max(keep * s))) - z) / length;
        }
    }
    for (pair, bound) in program.bounds.iter().enumerate() {
        let change = &mut direction.solved.w[bound.variable];
        *change = bound.sign * (bound.sign * *change).max(direction.s[pair].min(0.0));
    }
    program.bounds.iter().enumerate().for_each(|(pair, bound)| direction.s[pair] = bound.sign * direction.solved.w[bound.variable]);
}

/// An error in a variable's dual equation matters once it rivals that variable's multiplier, μ/s.
fn sensitivity(context: Context, program: &Program, point: &Point) -> Vec<f64> {
    let mut slacks = vec![f64::INFINITY; point.w.len()];
    program.bounds.iter().zip(&point.s).for_each(|(bound, &s)| slacks[bound.variable] = slacks[bound.variable].min(s));
    let (mu, n) = (point.mu().max(f64::MIN_POSITIVE), point.x().len());
    let weight = |j: usize| match slacks[j] {
        _ if program.fixed[j] => 0.0,
        // With no bound to absorb it, the certificate needs this equation to hold to rounding.
        f64::INFINITY if j < n => 1e9 * point.w[j].abs().max(context.scale) / mu,
        f64::INFINITY => point.w[j].abs() / mu,
        slack => slack / mu,
    };
    (0..slacks.len()).map(weight).collect()
}

fn advance(program: &Program, point: &mut Point, waking: &Waking, direction: &Direction, length: f64, may_rest: bool) -> f64 {
    let problem = program.layout.problem;
    let (w, r, gradient) = (point.w.clone(), point.r.clone(), point.gradient.clone());
    let place = |point: &mut Point, length: f64| {
        point.w.clone_from(&w);
        axpy(length, &direction.solved.w, &mut point.w);
        (0..problem.variables()).for_each(|j| point.w[j] = point.w[j].clamp(problem.lower[j], problem.upper[j]));
    };
    place(point, length);
    point.refresh(program);
    let change = difference(&point.r, &r);
    let share = waking.allowed_share(program, point, &r);
    if share < 1.0 {
        // Both are affine in x, so a shorter step needs no second pass over the matrix.
        place(point, share * length);
        axpy(share - 1.0, &change, &mut point.r);
        axpy(share - 1.0, &difference(&point.gradient, &gradient), &mut point.gradient);
    }
    axpy(share * length, &direction.s, &mut point.s);
    axpy(share * length, &direction.z, &mut point.z);
    waking.update(program, point, &change, may_rest);
    share * length
}
