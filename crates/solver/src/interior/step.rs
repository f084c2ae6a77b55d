//! The step rule: Mehrotra's predictor and corrector, Gondzio's centrality correctors, and the move. A short
//! step may be lengthened, with the few pairs that block it projected back inside their bounds.

use super::context::Context;
use super::formulation::{Move, Point, Program, Screening};
use super::kkt::{Direction, LinearSolver, Newton};
use super::tuning;
use crate::linalg::Interrupted;
use crate::linalg::vector::{axpy, difference};
use crate::terms::Cost;

pub struct Step {
    direction: Direction,
    pub length: f64,
}

/// The longest step along `direction`, up to `most`, that keeps every slack and multiplier positive.
fn longest_step(point: &Point, direction: &Direction, most: f64) -> f64 {
    steepness(point, direction).fold(most.recip(), f64::max).recip()
}

/// For each pair, one over the step at which it reaches zero.
fn steepness<'a>(point: &'a Point, direction: &'a Direction) -> impl Iterator<Item = f64> + 'a {
    (0..point.s.len()).map(|pair| (-direction.s[pair] / point.s[pair]).max(-direction.z[pair] / point.z[pair]))
}

fn products_after<'a>(point: &'a Point, direction: &'a Direction, length: f64) -> impl Iterator<Item = f64> + 'a {
    (0..point.s.len())
        .map(move |pair| (point.s[pair] + length * direction.s[pair]) * (point.z[pair] + length * direction.z[pair]))
}

/// Mehrotra: the further the step toward μ = 0 could go, the less centring is needed.
fn centring_target(point: &Point, predictor: &Trial, least_gap: f64) -> f64 {
    if point.s.is_empty() {
        return 0.0;
    }
    let shrink = products_after(point, &predictor.direction, predictor.length).sum::<f64>() / point.gap();
    let least = (least_gap / point.gap()).min(tuning::MOST_AIM_FOR_LEAST_GAP);
    point.mu() * shrink.powi(3).clamp(tuning::LEAST_CENTRING, 1.0).max(least)
}

/// A direction, how far it can be followed, and the change in each product s·z that it aims at.
struct Trial {
    direction: Direction,
    length: f64,
    targets: Vec<f64>,
}

/// Finds directions with one factorisation.
struct Search<'a, 'b> {
    program: &'a Program<'a>,
    point: &'a Point,
    newton: &'a Newton<'a>,
    solver: &'a mut LinearSolver<'b>,
    accuracy: f64,
}

impl Search<'_, '_> {
    fn predictor(&mut self) -> Result<Trial, Interrupted> {
        let targets: Vec<f64> = self.point.s.iter().zip(&self.point.z).map(|(s, z)| -s * z).collect();
        let no_pull = vec![0.0; self.point.x().len()];
        let direction = self.newton.direction(self.solver, &targets, &no_pull, None, tuning::PREDICTOR_ACCURACY)?;
        Ok(Trial { length: longest_step(self.point, &direction, 1.0), direction, targets })
    }

    fn improve(&mut self, earlier: &Trial, targets: Vec<f64>, pull: &[f64]) -> Result<Trial, Interrupted> {
        let direction = self.newton.direction(self.solver, &targets, pull, Some(&earlier.direction), self.accuracy)?;
        Ok(Trial { length: longest_step(self.point, &direction, tuning::LONGEST_STEP), direction, targets })
    }

    fn corrector(&mut self, predictor: &Trial, aim: f64, pull: &[f64]) -> Result<Trial, Interrupted> {
        let Trial { direction: Direction { s, z, .. }, length, targets } = predictor;
        // The second-order term is only as trustworthy as the predictor was long.
        let aim = |pair: usize| aim * self.point.barrier_weight(self.program, pair);
        let targets = (0..targets.len()).map(|pair| targets[pair] + (aim(pair) - length * s[pair] * z[pair])).collect();
        self.improve(predictor, targets, pull)
    }

    /// Pulls the products that would block a longer step back toward the rest.
    fn gondzio_correctors(&mut self, mut best: Trial, aim: f64, pull: &[f64]) -> Result<Trial, Interrupted> {
        let (low, high) = (tuning::CENTRAL_BAND.0 * aim, tuning::CENTRAL_BAND.1 * aim);
        for _ in 0..tuning::CORRECTORS {
            if best.length >= tuning::LONG_ENOUGH {
                break;
            }
            let hoped = (tuning::TRIAL_LENGTH.0 * best.length + tuning::TRIAL_LENGTH.1).min(1.0);
            let corrections = products_after(self.point, &best.direction, hoped).enumerate().map(|(pair, product)| {
                let [low, high] = [low, high].map(|end| end * self.point.barrier_weight(self.program, pair));
                (product.max(low).min(high) - product).max(-high) / hoped
            });
            let targets = best.targets.iter().zip(corrections).map(|(target, change)| target + change).collect();
            let corrected = self.improve(&best, targets, pull)?;
            if corrected.length <= best.length {
                break;
            }
            best = corrected;
        }
        Ok(best)
    }
}

impl Step {
    /// Aims at a gap no smaller than `least_gap`, or half the present one. `None` if there is no step.
    pub fn find(
        context: Context,
        program: &Program,
        point: &Point,
        solver: &mut LinearSolver,
        least_gap: f64,
        may_project: bool,
    ) -> Result<Option<Self>, Interrupted> {
        let newton = Newton::new(program, point, solver);
        if !solver.prepare(&newton.system, point)? {
            return Ok(None);
        }
        solver.sensitivity = sensitivity(context, program, point);
        let accuracy = if may_project && point.gap() > tuning::EARLY_GAPS * least_gap {
            tuning::EARLY_ACCURACY
        } else {
            tuning::FINAL_ACCURACY
        };

        let mut search = Search { program, point, newton: &newton, solver, accuracy };
        let predictor = search.predictor()?;
        let aim = centring_target(point, &predictor, least_gap);
        let pull: Vec<f64> = (0..point.x().len()).map(|j| aim / context.size_of(j)).collect();
        let corrected = search.corrector(&predictor, aim, &pull)?;
        let Trial { direction, length, .. } = search.gondzio_correctors(corrected, aim, &pull)?;

        let mut step = Self { direction, length: (tuning::STEP_FRACTION * length).min(1.0) };
        let is_projected = may_project && step.length < tuning::PROJECT_UNDER;
        if is_projected {
            step.lengthen(point);
        }
        step.keep_multipliers_in_range(program, point);
        if is_projected {
            step.project(
                program,
                point,
                tuning::PROJECTED_PRODUCT * ((1.0 - step.length) * point.mu() + step.length * aim),
            );
        }
        Ok((step.length > 0.0 && step.direction.solved.w.iter().all(|change| change.is_finite())).then_some(step))
    }

    /// As far as all but the few steepest pairs allow.
    fn lengthen(&mut self, point: &Point) {
        let mut steepness: Vec<f64> = steepness(point, &self.direction).collect();
        let blocking = (tuning::PROJECTED_SHARE * steepness.len() as f64) as usize;
        let steepest = *steepness.select_nth_unstable_by(blocking, |a, b| b.total_cmp(a)).1;
        self.length = (tuning::STEP_FRACTION / steepest.max(tuning::STEP_FRACTION))
            .min(tuning::LONGEST_PROJECTED_STEP)
            .max(self.length);
    }

    /// A level v varies as z/λ, which the step only follows while λ keeps its order of magnitude.
    fn keep_multipliers_in_range(&mut self, program: &Program, point: &Point) {
        for family in program.families.iter().filter(|family| family.owner > 0 && family.cost != Cost::Hard) {
            let pair = program.pair_of(family.owner);
            if self.direction.z[pair] < 0.0 {
                self.length = self.length.min(-tuning::MOST_MULTIPLIER_FALL * point.z[pair] / self.direction.z[pair]);
            }
        }
    }

    /// Stops the pairs that the step would take to zero or past it, at a product of about `least`.
    /// What they fall short by stays as a residual for the next step.
    fn project(&mut self, program: &Program, point: &Point, least: f64) {
        let (direction, length) = (&mut self.direction, self.length);
        for pair in 0..point.s.len() {
            let (s, z, least) = (point.s[pair], point.z[pair], least * point.barrier_weight(program, pair));
            let (next_s, next_z, low_s, low_z) = (
                s + length * direction.s[pair],
                z + length * direction.z[pair],
                s / tuning::PROJECTED_FALL,
                z / tuning::PROJECTED_FALL,
            );
            if next_s < low_s {
                direction.s[pair] = (next_s.max(s.min(least / next_z.max(low_z))) - s) / length;
            }
            if next_z < low_z {
                direction.z[pair] = (next_z.max(z.min(least / next_s.max(low_s))) - z) / length;
            }
        }
        // A bound's slack is its variable, so the two must move as one.
        for (pair, bound) in program.bounds.iter().enumerate() {
            let change = &mut direction.solved.w[bound.variable];
            *change = bound.sign * (bound.sign * *change).max(direction.s[pair].min(0.0));
        }
        program
            .bounds
            .iter()
            .enumerate()
            .for_each(|(pair, bound)| direction.s[pair] = bound.sign * direction.solved.w[bound.variable]);
    }

    /// Moves the point, less far if a screened row demands it, and returns the length taken.
    pub fn take(&self, program: &Program, point: &mut Point, screening: &Screening, may_drop_rows: bool) -> f64 {
        let problem = program.layout.problem;
        let (w, r, gradient) = (point.w.clone(), point.r.clone(), point.gradient.clone());
        let place = |point: &mut Point, length: f64| {
            point.w.clone_from(&w);
            axpy(length, &self.direction.solved.w, &mut point.w);
            (0..problem.variables()).for_each(|j| point.w[j] = point.w[j].clamp(problem.lower[j], problem.upper[j]));
        };
        place(point, self.length);
        point.refresh(program);
        let moved = Move { w: difference(&point.w, &w), r: difference(&point.r, &r) };
        let share = screening.allowed_share(program, point, &moved);
        if share < 1.0 {
            place(point, share * self.length);
            // Both are affine in x, so this needs no second pass, unless the step was so long that rounding would show.
            axpy(share - 1.0, &moved.r, &mut point.r);
            axpy(share - 1.0, &difference(&point.gradient, &gradient), &mut point.gradient);
            if share < tuning::SHORT_STEP {
                point.refresh(program);
            }
        }
        axpy(share * self.length, &self.direction.s, &mut point.s);
        axpy(share * self.length, &self.direction.z, &mut point.z);
        screening.update(program, point, &moved, may_drop_rows);
        share * self.length
    }
}

/// An error in a variable's dual equation matters once it rivals that variable's multiplier, μ/s.
fn sensitivity(context: Context, program: &Program, point: &Point) -> Vec<f64> {
    let mut slacks = vec![f64::INFINITY; point.w.len()];
    program.bounds.iter().zip(&point.s).for_each(|(bound, &s)| slacks[bound.variable] = slacks[bound.variable].min(s));
    let (mu, n) = (point.mu().max(f64::MIN_POSITIVE), point.x().len());
    let weight = |j: usize| match slacks[j] {
        _ if program.fixed[j] => 0.0,
        // With no bound to absorb it, the certificate needs this equation to hold to rounding.
        f64::INFINITY if j < n => tuning::FREE_VARIABLE_ACCURACY * point.w[j].abs().max(context.size_of(j)) / mu,
        f64::INFINITY => point.w[j].abs() / mu,
        slack => slack / mu,
    };
    (0..slacks.len()).map(weight).collect()
}
