//! What the machine does, and what that costs against the ideal fluence.

use super::goals::GoalResult;
use super::levels::evaluator;
use crate::case::Dvh;
use crate::delivery::Field;
use crate::lower::{Plan, Treatment};
use crate::model::{Machine, Technique};
use isodose_solver::Products;
use isodose_solver::Solution;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DeliveryReport {
    pub technique: Technique,
    /// In one fraction.
    pub mu: f64,
    /// A fraction's MU are the fluence times this, over the fractions.
    pub mu_per_fluence: f64,
    /// False where `mu_per_fluence` is an estimate.
    pub is_calibrated: bool,
    /// The share of the beam that passes a leaf.
    pub transmission: f64,
    /// The intervals between control points in which the beam is on.
    pub segments: usize,
    /// Of one fraction, without the gantry's moves.
    pub seconds: f64,
    pub machine: Machine,
    /// The machine's fields that no source confirms.
    pub unconfirmed: Vec<String>,
    pub beams: Vec<Field>,
    pub ideal: Ideal,
}

/// The plan before delivery. The first level's `gap` says how far the delivered plan is from its bound.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Ideal {
    pub fluence: Vec<f64>,
    /// Each level's value.
    pub levels: Vec<Option<f64>>,
    pub goals: Vec<GoalResult>,
    pub dvh: Dvh,
}

impl DeliveryReport {
    /// `products` are those of the ideal fluence.
    pub fn new(plan: &Plan, treatment: &Treatment, beams: Vec<Field>, ideal: Solution, products: &Products) -> Self {
        let assessment = plan.anatomy.assess(&plan.quantities.doses(products));
        let levels =
            plan.problem.levels.iter().map(evaluator(plan, products)).map(|value| value.is_finite().then_some(value));
        Self {
            technique: treatment.technique,
            mu: beams.iter().map(|field| field.mu).sum(),
            mu_per_fluence: treatment.mu_per_fluence,
            is_calibrated: treatment.is_calibrated,
            transmission: treatment.machine.transmission,
            segments: beams.iter().map(Field::segments).sum(),
            seconds: beams.iter().map(|field| field.seconds(&treatment.machine)).sum(),
            machine: treatment.machine.clone(),
            unconfirmed: treatment.unconfirmed.iter().map(|&field| field.into()).collect(),
            beams,
            ideal: Ideal { fluence: ideal.x, levels: levels.collect(), goals: assessment.goals, dvh: assessment.dvh },
        }
    }
}
