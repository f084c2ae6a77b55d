//! Direct aperture optimisation: moves the leaves' tips and the segments' MU together. That is not convex, so it
//! descends the model's augmented Lagrangian by Adam (Kingma and Ba, 2015), whose steps need no common scale.

use super::aperture::{Aperture, inside_jaws};
use crate::lower::{Origin, Plan, Treatment};
use crate::search::{Point, Session, convex_constraints, hold, with_constraints};
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Augmented, Function, Kind, Problem, Stiffness};

const ITERATIONS: usize = 500;
/// The first step of a tip, in beamlet widths, and of a segment's MU, as a share of their mean. Both fall to zero.
const TIP_STEP: f64 = 0.12;
const MU_STEP: f64 = 0.012;
/// How much of the mean gradient, and of its mean square, each iteration keeps.
const MOMENTUM: [f64; 2] = [0.9, 0.98];
const MULTIPLIER_RATE: f64 = 0.05;
/// Of a limit's penalty, against the objectives' own on a target with no dose.
const STIFFNESS: f64 = 6.0;
/// Where no objective asks for dose: that curvature, in objectives per dose squared.
const PLAIN_CURVATURE: f64 = 300.0;
/// Each level weighs this many times the next, since the weights are solved exactly afterwards.
const LEVEL_FACTOR: f64 = 10.0;
/// Limits are aimed this share of their dose inside, so that the exact solve of the weights finds room.
const INSET: f64 = 0.002;
/// The most shift of a limit's multipliers as a share of its dose: for floors and the last goals, for all else, and
/// for one that even the ideal fluence missed, which keeps only this share of its stiffness too.
const MOST_SHIFT: [f64; 3] = [0.03, 0.3, 0.0];
const GIVEN_UP_STIFFNESS: f64 = 0.02;

/// The model as one level under convex constraints, with the exempt voxels of the ideal plan.
fn surrogate(plan: &Plan, ideal: &Point, given_up: &[usize]) -> (Problem, Vec<Stiffness>) {
    let mut base = plan.problem.clone();
    let value = |function: &Function| function.value(|term| plan.problem.terms[term].value(&ideal.products));
    let dose = max_abs(&ideal.products[plan.problem.main_operand]).max(f64::MIN_POSITIVE);
    let scaled = base.levels.iter().zip(0..).map(|(level, rank)| {
        let factor = LEVEL_FACTOR.powi(-rank) / value(level).abs().max(base.absolute_gap(level)).max(f64::MIN_POSITIVE);
        Function { branches: level.branches.iter().map(|sum| sum.scaled(factor)).collect() }
    });
    let level = scaled.reduce(|sum, other| sum.plus(&other));
    let at_no_dose = level.iter().flat_map(|level| &level.branches[0].parts).map(|&(weight, term)| {
        let term = &base.terms[term];
        weight * term.shape.value(&term.residuals(std::iter::repeat(0.0)), &term.shares)
    });
    let curvature = STIFFNESS * at_no_dose.filter(|value| *value < 1e6).fold(PLAIN_CURVATURE, f64::max);
    let stiffness =
        |size: f64, most_shift: f64| Stiffness { curvature: curvature / (size * size), most_shift: most_shift * size };

    let sought: Vec<usize> = if plan.tiers.is_empty() { (0..plan.limits.len()).collect() } else { plan.tiers.concat() };
    for &index in &sought {
        let limit = &plan.limits[index];
        limit.shift(limit.excess(&base, &ideal.products).max(0.0), &mut base);
    }
    let mut problem = with_constraints(&base, &convex_constraints(&base, &plan.limits));
    let of_convex = problem.constraints.iter().map(|constraint| {
        let sum = &constraint.function.branches[0];
        stiffness(
            Some(sum.constant.abs()).filter(|size| size.is_normal() && base.row_limit(sum).is_none()).unwrap_or(dose),
            MOST_SHIFT[1],
        )
    });
    let mut all: Vec<Stiffness> = of_convex.collect();
    let last_goals = plan.tiers.iter().rev().find(|tier| tier.iter().any(|&limit| plan.limits[limit].is_goal()));
    for index in sought {
        let constraint = hold(&plan.limits[index], &base, ideal, &mut problem);
        problem.constraints.push(constraint);
        plan.limits[index].shift(-INSET * dose, &mut problem);
        let is_lesser = last_goals.is_some_and(|tier| tier.contains(&index) && *tier != plan.tiers[0])
            || matches!(plan.limits[index].origin, Origin::Floor(_));
        all.push(match given_up.contains(&index) {
            true => {
                Stiffness { curvature: GIVEN_UP_STIFFNESS * stiffness(dose, 0.0).curvature, most_shift: MOST_SHIFT[2] }
            }
            false => stiffness(dose, MOST_SHIFT[usize::from(!is_lesser)]),
        });
    }
    plan.penalties.iter().for_each(|penalty| penalty.choose_voxels(&base, &ideal.products, false, &mut problem));
    problem.levels.extend(level);
    (problem, all)
}

/// One variable's running means of its gradient and of its square.
#[derive(Clone, Copy, Default)]
struct Moments([f64; 2]);

impl Moments {
    /// About one in size while the gradient keeps its sign.
    fn direction(&mut self, gradient: f64, iteration: usize) -> f64 {
        let gradient = if gradient.is_finite() { gradient } else { 0.0 };
        let [mean, square] = [0, 1].map(|order| {
            self.0[order] += (1.0 - MOMENTUM[order]) * (gradient.powi(order as i32 + 1) - self.0[order]);
            self.0[order] / (1.0 - MOMENTUM[order].powi(iteration as i32 + 1))
        });
        if square.is_normal() { -mean / square.sqrt() } else { 0.0 }
    }
}

pub fn shape(
    plan: &Plan,
    treatment: &Treatment,
    ideal: &Point,
    given_up: &[usize],
    apertures: &mut [Aperture],
    session: &mut Session,
) {
    let (problem, stiffness) = surrogate(plan, ideal, given_up);
    let monitor = session.silent();
    let Ok(mut function) = Augmented::new(&problem, &stiffness, &|| monitor.stop_reason().is_some()) else { return };
    let (leak, unit) = (treatment.machine.transmission, treatment.mu_per_unit());
    let mean_mu = apertures.iter().map(|aperture| aperture.mu).sum::<f64>() / apertures.len() as f64;
    let jaws: Vec<Vec<(usize, f64)>> = apertures.iter().map(|aperture| inside_jaws(aperture.collimator)).collect();
    let mut moments: Vec<_> = apertures
        .iter()
        .map(|aperture| (Moments::default(), vec![[Moments::default(); 2]; aperture.tips.len()]))
        .collect();
    for iteration in (0..ITERATIONS).take_while(|_| monitor.stop_reason().is_none()) {
        let mut fluence = vec![0.0; plan.variables()];
        for (aperture, jaws) in apertures.iter().zip(&jaws) {
            aperture.for_each_open(|beamlet, share| fluence[beamlet] += (1.0 - leak) * share * aperture.mu / unit);
            jaws.iter().for_each(|&(beamlet, share)| fluence[beamlet] += leak * share * aperture.mu / unit);
        }
        let gradient = function.gradient(&fluence, MULTIPLIER_RATE);
        let pace = 1.0 - iteration as f64 / ITERATIONS as f64;
        for ((aperture, jaws), (of_mu, of_tips)) in apertures.iter_mut().zip(&jaws).zip(&mut moments) {
            let mut slope: f64 = jaws.iter().map(|&(beamlet, share)| leak * share * gradient[beamlet]).sum();
            aperture.for_each_open(|beamlet, share| slope += (1.0 - leak) * share * gradient[beamlet]);
            aperture.mu = (aperture.mu + pace * MU_STEP * mean_mu * of_mu.direction(slope, iteration))
                .max(treatment.machine.min_segment_mu);
            for (strip, of_tips) in of_tips.iter_mut().enumerate() {
                for (side, outward) in [-1.0, 1.0].into_iter().enumerate() {
                    let slope = outward * aperture.slope_at(strip, aperture.tips[strip][side], &gradient);
                    aperture.tips[strip][side] += pace * TIP_STEP * of_tips[side].direction(slope, iteration);
                }
            }
            aperture.keep_in_range();
        }
        session.count_iteration();
    }
}
