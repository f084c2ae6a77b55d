//! Step and shoot. The ideal fluence's sweep is cut into apertures, those are shaped against the model, and the model
//! is then solved exactly over their MU.

use super::aperture::{Aperture, inside_jaws};
use super::collimator::Collimator;
use super::field::{ControlPoint, Field};
use super::shaping::shape;
use super::sweep::least_mu;
use super::variables::{basis, restate, solve};
use crate::lower::{IdealPlan, Origin, Plan, Treatment};
use crate::search::{Point, Session};
use isodose_solver::Solution;
use std::sync::Arc;

/// A segment has at least this many MU over the machine's least, which covers rounding.
const MU_MARGIN: f64 = 1e-5;
/// A beam gets no more segments than would each have this multiple of the least MU, so that they can still vary.
const MU_ROOM: f64 = 1.5;

/// Gives each next segment to the beam whose segments would be heaviest without it.
fn share_out(beam_mu: &[f64], treatment: &Treatment) -> Vec<usize> {
    let (mut counts, machine) = (vec![0; beam_mu.len()], &treatment.machine);
    for given in 0..treatment.max_segments {
        let each = |beam: &usize| beam_mu[*beam] / (counts[*beam] + 1) as f64;
        let has_room = |beam: &usize| {
            2 * (counts[*beam] + 1) <= machine.max_control_points
                && (given == 0 || each(beam) > MU_ROOM * machine.min_segment_mu)
        };
        let Some(beam) = (0..counts.len()).filter(has_room).max_by(|a, b| each(a).total_cmp(&each(b))) else { break };
        counts[beam] += 1;
    }
    counts
}

fn field(apertures: &[Aperture], treatment: &Treatment) -> Field {
    let (collimator, mut points, mut mu) = (apertures[0].collimator, Vec::new(), 0.0);
    for aperture in apertures {
        let tips: Vec<[f64; 2]> = aperture
            .tips
            .iter()
            .map(|tips| tips.map(|tip| collimator.map.x_mm(0) + tip * collimator.map.width_mm))
            .collect();
        points.push(ControlPoint::new(collimator, mu, &tips));
        mu += aperture.mu;
        points.push(ControlPoint::new(collimator, mu, &tips));
    }
    Field::new(collimator, &treatment.machine, 0..collimator.map.columns, points)
}

/// Shapes the apertures, and then solves for their MU if there is time.
fn optimise(
    plan: &Plan,
    treatment: &Treatment,
    point: &Point,
    ideal: &Arc<IdealPlan>,
    apertures: &mut Vec<Aperture>,
    session: &mut Session,
) -> Option<(Solution, Point)> {
    let (machine, unit) = (&treatment.machine, treatment.mu_per_unit());
    session.announce("the apertures' shapes".into());
    shape(plan, treatment, point, &ideal.given_up, apertures, session);

    let least = machine.min_segment_mu + MU_MARGIN;
    apertures.iter_mut().for_each(|aperture| aperture.finish(machine.min_gap_mm));
    let is_open = |aperture: &Aperture| aperture.tips.iter().any(|tips| tips[1] > tips[0]);
    if apertures.iter().any(is_open) {
        apertures.retain(is_open);
    }
    let column = |aperture: &Aperture| {
        let mut entries = inside_jaws(aperture.collimator);
        entries.iter_mut().for_each(|entry| entry.1 *= machine.transmission);
        aperture.for_each_open(|beamlet, share| entries.push((beamlet, (1.0 - machine.transmission) * share)));
        entries
    };
    let basis = basis(plan.variables(), &apertures.iter().map(column).collect::<Vec<_>>());
    let bounds = vec![(least / unit, f64::INFINITY); apertures.len()];
    let restated = (!apertures.is_empty()).then(|| restate(plan, Some(&basis), &bounds, ideal));
    let solution = restated.and_then(|restated| solve(&restated, Some(&basis), session));
    for (index, aperture) in apertures.iter_mut().enumerate() {
        aperture.mu = solution.as_ref().map_or(aperture.mu, |solution| solution.x[index] * unit).max(least);
    }
    solution.map(|solution| {
        let delivered = Point::new(&plan.problem, basis.product(&solution.x));
        (solution, delivered)
    })
}

/// The goal that is missed furthest among those after the first limit that is broken. Chasing it has cost that limit.
fn overreach(plan: &Plan, delivered: &Point, given_up: &[usize]) -> Option<usize> {
    let is_broken = |limit: &usize| {
        let is_floor = matches!(plan.limits[*limit].origin, Origin::Floor(_));
        !is_floor && !given_up.contains(limit) && !plan.limits[*limit].holds(&plan.problem, &delivered.products)
    };
    let later = plan
        .tiers
        .iter()
        .map(|tier| &tier.limits)
        .skip_while(|tier| !tier.iter().any(is_broken))
        .skip(1)
        .flatten()
        .copied();
    let excess = |limit: &usize| plan.limits[*limit].excess(&plan.problem, &delivered.products);
    later
        .filter(|limit| is_broken(limit) && plan.limits[*limit].is_goal())
        .max_by(|a, b| excess(a).total_cmp(&excess(b)))
}

/// The fields, and the solve of their MU if there was time for it.
pub fn plan(
    plan: &Plan,
    treatment: &Treatment,
    collimators: &[Collimator],
    point: &Point,
    ideal: &Arc<IdealPlan>,
    session: &mut Session,
) -> (Vec<Field>, Option<Solution>) {
    let (machine, unit) = (&treatment.machine, treatment.mu_per_unit());
    let ideal_mu: Vec<f64> = point.x.iter().map(|x| x * unit).collect();
    let rows: Vec<_> =
        collimators.iter().map(|collimator| collimator.means(0..collimator.map.columns, &ideal_mu)).collect();
    let counts = share_out(&rows.iter().map(|rows| least_mu(rows)).collect::<Vec<_>>(), treatment);
    let beams = collimators.iter().zip(&rows).zip(counts);
    let mut apertures: Vec<Aperture> =
        beams.flat_map(|((collimator, rows), count)| Aperture::from_sweep(collimator, rows, count, machine)).collect();
    let mut solved = optimise(plan, treatment, point, ideal, &mut apertures, session);
    if let Some(goal) = solved.as_ref().and_then(|(_, delivered)| overreach(plan, delivered, &ideal.given_up)) {
        let given_up = [&ideal.given_up[..], &[goal]].concat();
        let modest = Arc::new(IdealPlan { products: ideal.products.clone(), given_up });
        solved = optimise(plan, treatment, point, &modest, &mut apertures, session);
    }
    let by_beam = apertures.chunk_by(|a, b| a.collimator.map.beam == b.collimator.map.beam);
    (by_beam.map(|apertures| field(apertures, treatment)).collect(), solved.map(|solved| solved.0))
}
