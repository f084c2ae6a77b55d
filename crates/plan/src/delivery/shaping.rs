//! Direct aperture optimisation: moves the leaves' tips and the segments' MU together. That is not convex, so it
//! descends the model's augmented Lagrangian by Adam.

use super::aperture::{Aperture, inside_jaws};
use crate::goals::{INSISTENCE, Weighing, price};
use crate::lower::{Plan, Treatment};
use crate::search::{Point, Session, convex_constraints, with_constraints};
use isodose_solver::descent::{Adam, Lagrangian};
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Function, Layout, Problem};

const ITERATIONS: usize = 500;
/// The first step of a tip, in beamlet widths, and of a segment's MU, as a share of their mean. Both fall to zero.
const TIP_STEP: f64 = 0.12;
const MU_STEP: f64 = 0.012;
/// The share of the way to their new estimates that the multipliers go at each step.
const MULTIPLIER_RATE: f64 = 0.05;
/// Each level weighs this many times the next, since the weights are solved exactly afterwards.
const LEVEL_FACTOR: f64 = 10.0;
/// Limits are aimed this share of the highest dose further inside, so that the exact solve of the weights finds room.
const INSET: f64 = 0.001;

/// The model as one level under its convex constraints. Each level is about one at the ideal plan.
fn one_level(plan: &Plan, ideal: &Point) -> Problem {
    let base = &plan.problem;
    let scaled = base.levels.iter().zip(0..).map(|(level, rank)| {
        let value = level.value(|term| base.terms[term].value(&ideal.products));
        let factor = LEVEL_FACTOR.powi(-rank) / value.abs().max(base.absolute_gap(level)).max(f64::MIN_POSITIVE);
        Function { branches: level.branches.iter().map(|sum| sum.scaled(factor)).collect() }
    });
    let mut problem = with_constraints(base, &convex_constraints(base, &plan.limits));
    problem.levels.push(scaled.reduce(|sum, other| sum.plus(&other)).unwrap_or_else(Function::zero));
    plan.penalties.iter().for_each(|penalty| penalty.choose_voxels(base, &ideal.products, false, &mut problem));
    problem
}

/// `functions` has one for each of the plan's limits. None of those is asked for more than the ideal plan gave it.
fn lagrangian<'a>(
    plan: &Plan,
    layout: &'a Layout,
    functions: &'a [Function],
    ideal: &Point,
    given_up: &[usize],
) -> Lagrangian<'a> {
    let (problem, dose) = (layout.problem, max_abs(&ideal.products[plan.problem.main_operand]));
    let weighing = Weighing::new(plan, dose);
    let mut limits: Vec<_> =
        problem.constraints.iter().map(|each| weighing.constraint(problem, &each.function)).collect();
    let is_sought = |index: &usize| plan.tiers.is_empty() || plan.tiers.iter().any(|tier| tier.limits.contains(index));
    for index in (0..plan.limits.len()).filter(is_sought) {
        let mut limit = plan.limits[index].clone();
        if !limit.holds(problem, &ideal.products) {
            limit.ease_to(problem, &ideal.products, 0.0);
        }
        limit.eased_by -= INSET * dose;
        let price = price(plan, index) * if given_up.contains(&index) { 1.0 } else { INSISTENCE };
        limits.push(weighing.limit(problem, &limit, &functions[index], price));
    }
    let (objective, r) = (&problem.levels[0], layout.product(&ideal.x));
    Lagrangian::new(layout, objective, Weighing::stiffness(problem, objective, 1.0), &limits, &r)
}

pub fn shape(
    plan: &Plan,
    treatment: &Treatment,
    ideal: &Point,
    given_up: &[usize],
    apertures: &mut [Aperture],
    session: &mut Session,
) {
    let (problem, monitor) = (one_level(plan, ideal), session.silent());
    let Ok(layout) = Layout::new(&problem, &|| monitor.stop_reason().is_some()) else { return };
    let functions: Vec<Function> = plan.limits.iter().map(|limit| limit.function()).collect();
    let mut function = lagrangian(plan, &layout, &functions, ideal, given_up);
    let (leak, unit) = (treatment.machine.transmission, treatment.mu_per_unit());
    let mean_mu = apertures.iter().map(|aperture| aperture.mu).sum::<f64>() / apertures.len() as f64;
    let jaws: Vec<Vec<(usize, f64)>> = apertures.iter().map(|aperture| inside_jaws(aperture.collimator)).collect();
    let mut moments: Vec<_> =
        apertures.iter().map(|aperture| (Adam::default(), vec![[Adam::default(); 2]; aperture.tips.len()])).collect();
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
        session.count_iteration(1, None, 0.0);
    }
}
