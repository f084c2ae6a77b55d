//! From an ideal fluence to what a machine can deliver.
//!
//! `collimator` lays the leaves over each beam. `sliding_window` or `step_and_shoot` then solves the model again over
//! `variables` that leaves can deliver, starting from a `sweep`; the latter first gives each `aperture` its `shaping`.
//! Each makes a `field`'s control points, and the fluence is worked out from those alone.

mod aperture;
mod collimator;
mod field;
mod shaping;
mod sliding_window;
mod step_and_shoot;
mod sweep;
mod variables;

pub use field::{ControlPoint, Field};

use super::lower::{IdealPlan, Plan, Treatment};
use super::model::Technique;
use super::search::{Point, Session};
use collimator::Collimator;
use isodose_solver::{Solution, StopReason};
use std::sync::Arc;

pub struct Delivered {
    pub fields: Vec<Field>,
    /// With the fluence that the fields give, and only the claims that hold for it.
    pub solution: Solution,
}

pub fn deliver(plan: &Plan, treatment: &Treatment, ideal: &Solution, session: &mut Session) -> Delivered {
    let (machine, unit) = (&treatment.machine, treatment.mu_per_unit());
    let collimators = treatment.maps.iter().map(|map| Collimator::new(map, treatment));
    let collimators: Vec<Collimator> = collimators.filter(|collimator| !collimator.strips.is_empty()).collect();
    let point = Point::new(&plan.problem, ideal.x.clone());
    let is_missed =
        |&limit: &usize| plan.limits[limit].is_goal() && !plan.limits[limit].holds(&plan.problem, &point.products);
    let given_up = (0..plan.limits.len()).filter(is_missed).collect();
    let kept = Arc::new(IdealPlan { products: point.products.clone(), given_up });
    session.announce("what the leaves can deliver".into());
    let (mut fields, solved) = match treatment.technique {
        _ if collimators.is_empty() => (Vec::new(), None),
        Technique::SlidingWindow => {
            let ideal_mu: Vec<f64> = ideal.x.iter().map(|x| x * unit).collect();
            sliding_window::plan(plan, treatment, &collimators, &ideal_mu, &kept, session)
        }
        Technique::StepAndShoot => step_and_shoot::plan(plan, treatment, &collimators, &point, &kept, session),
    };

    let (mut exposure, beamlets) =
        (vec![0.0; plan.variables()], plan.case.as_ref().and_then(|case| case.geometry.beamlets.as_ref()));
    for field in &mut fields {
        field.gantry_degrees = beamlets.map_or(0.0, |beamlets| beamlets.gantry_degrees[field.beam as usize]);
        collimators
            .iter()
            .filter(|collimator| collimator.map.beam == field.beam)
            .for_each(|collimator| field.add_exposure(collimator, machine.transmission, &mut exposure));
    }
    let x: Vec<f64> = exposure.into_iter().map(|mu| mu / unit).collect();
    let mut solution = Solution::new(&plan.problem, x, session.stop_reason().unwrap_or(StopReason::Converged));
    for (level, solved) in solution.levels.iter_mut().zip(solved.into_iter().flat_map(|solved| solved.levels)) {
        (level.best, level.x, level.work) = (solved.best, solved.x, solved.work);
    }
    // Every delivered fluence is a fluence, so the first level's bound holds. Later ones were for other ceilings.
    if let (Some(level), Some(first)) = (solution.levels.first_mut(), ideal.levels.first()) {
        level.lower_bound = first.lower_bound;
    }
    solution.warm_start.clone_from(&ideal.warm_start);
    Delivered { fields, solution }
}
