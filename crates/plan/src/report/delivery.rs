//! What the machine does, and what that costs against the ideal fluence.

use super::arcs::ArcReport;
use super::constraints::{ConstraintReport, constraint_reports};
use super::goals::GoalResult;
use super::levels::{LevelReport, evaluator};
use super::spots::SpotPlan;
use crate::case::Dvh;
use crate::cause::Cause;
use crate::delivery::{Delivered, Field, OutsideMatrix, Scanned};
use crate::lower::{Plan, Scanning, Treatment, reference_dose};
use crate::model::{Machine, Technique};
use crate::search::Point;
use crate::warning::Warning;
use isodose_solver::Products;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Leaves count as shut where they give under this share of the plan's MU.
const SHUT: f64 = 1e-6;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DeliveryReport {
    pub technique: Technique,
    /// In one fraction.
    pub mu: f64,
    /// A fraction's MU are the fluence times this, over the fractions. Where spots differ in that, it is their mean.
    pub mu_per_fluence: f64,
    /// False where `mu_per_fluence` is an estimate.
    pub is_calibrated: bool,
    /// The share of the beam that passes a leaf. Spots have none, and no `machine` or `beams`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transmission: Option<f64>,
    /// The intervals between control points in which the beam is on. For spots these are the layers.
    pub segments: usize,
    /// Of one fraction, without the gantry's moves between fields.
    pub seconds: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<Machine>,
    /// The machine's fields that no source confirms.
    pub unconfirmed: Vec<String>,
    pub beams: Vec<Field>,
    /// With `vmat`, one for each of `beams`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub arcs: Vec<ArcReport>,
    /// With `spot_scanning`.
    #[serde(flatten)]
    pub spot_plan: Option<SpotPlan>,
    pub ideal: Ideal,
    /// The first level's value over its bound: at 1.1, no plan can be more than a factor of 1.1 better. It is left out
    /// unless that bound is positive and the plan meets the constraints.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub objective_over_bound: Option<f64>,
    /// The most likely reason why the leaves miss a limit or a goal that the ideal fluence meets, if they do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outside_matrix: Option<OutsideMatrix>,
}

/// What the delivered plan keeps and misses.
pub struct Losses<'a> {
    pub constraints: &'a [ConstraintReport],
    pub is_within_bounds: bool,
    pub products: &'a Products,
    pub goals: &'a mut [GoalResult],
}

/// The plan before delivery.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Ideal {
    pub fluence: Vec<f64>,
    /// Each level's value.
    pub levels: Vec<Option<f64>>,
    pub goals: Vec<GoalResult>,
    pub dvh: Dvh,
}

impl Ideal {
    fn new(plan: &Plan, Point { x, products }: Point) -> Self {
        let assessment = plan.assess(&products);
        let levels =
            plan.problem.levels.iter().map(evaluator(plan, &products)).map(|value| value.is_finite().then_some(value));
        Self { fluence: x, levels: levels.collect(), goals: assessment.goals, dvh: assessment.dvh }
    }
}

impl DeliveryReport {
    /// `None` for a case without spots, which lowering refuses.
    pub fn of_spots(
        plan: &Plan,
        scanning: &Scanning,
        scanned: Scanned,
        fluence: &[f64],
        first: Option<&LevelReport>,
    ) -> Option<Self> {
        let spots = SpotPlan::new(scanning, plan.case.as_ref()?.geometry.beamlets.as_ref()?, scanned.least_mu, fluence);
        let (fractions, total) = (f64::from(plan.model.fractions.unwrap_or(1)), fluence.iter().sum::<f64>());
        let is_even = scanning.mu_per_unit.iter().all(|&each| each == scanning.mu_per_unit[0]);
        Some(Self {
            technique: Technique::SpotScanning,
            mu: spots.mu(),
            mu_per_fluence: fractions
                * if is_even || total <= 0.0 { scanning.mu_per_unit[0] } else { spots.mu() / total },
            is_calibrated: scanning.is_calibrated,
            transmission: None,
            segments: spots.layers,
            seconds: spots.seconds(),
            machine: None,
            unconfirmed: Vec::new(),
            beams: Vec::new(),
            arcs: Vec::new(),
            spot_plan: Some(spots),
            ideal: Ideal::new(plan, scanned.ideal),
            objective_over_bound: first.and_then(|level| level.over_bound(level.objective?)),
            cause: Some(scanned.cause),
            outside_matrix: None,
        })
    }

    pub fn of_leaves(plan: &Plan, treatment: &Treatment, delivered: Delivered, first: Option<&LevelReport>) -> Self {
        let (mu, Delivered { fields: beams, cause, outside_matrix, ideal }) = (delivered.mu(), delivered);
        let cgy = reference_dose(&plan.model, &plan.anatomy).map(|gy| 100.0 * gy / f64::from(treatment.fractions));
        Self {
            technique: treatment.technique,
            mu,
            mu_per_fluence: treatment.mu_per_fluence,
            is_calibrated: treatment.is_calibrated,
            transmission: Some(treatment.machine.transmission),
            segments: beams.iter().map(Field::segments).sum(),
            seconds: beams.iter().map(|field| field.seconds(&treatment.machine)).sum(),
            machine: Some(treatment.machine.clone()),
            unconfirmed: treatment.unconfirmed.iter().map(|&field| field.into()).collect(),
            arcs: beams.iter().filter_map(|field| ArcReport::new(field, &treatment.machine, cgy)).collect(),
            beams,
            spot_plan: None,
            ideal: Ideal::new(plan, ideal),
            objective_over_bound: first.and_then(|level| level.over_bound(level.objective?)),
            cause: Some(cause),
            outside_matrix: Some(outside_matrix),
        }
    }

    /// Warnings for what the leaves have cost, and why. It keeps `cause` only if they have cost anything.
    pub fn explain(
        &mut self,
        plan: &Plan,
        Losses { constraints, is_within_bounds, products, goals }: Losses,
        ideal: &Products,
    ) -> Vec<Warning> {
        let Some(cause) = self.cause else { return Vec::new() };
        let by = if self.spot_plan.is_some() { "spots" } else { "leaves" };
        let (mut warnings, mut has_cost) = (Vec::new(), !is_within_bounds);
        let before = constraint_reports(plan, ideal, &vec![None; constraints.len()]);
        for (index, (constraint, before)) in constraints.iter().zip(before).enumerate().filter(|each| !each.1.0.met) {
            warnings.push(Warning::DeliveryMissesConstraint {
                by: by.into(),
                constraint: index,
                function: constraint.function.to_string(),
                structure: constraint.structure.clone(),
                violation: constraint.violation,
                cause: before.met.then_some(cause),
            });
            has_cost |= before.met;
        }
        for goal in goals
            .iter_mut()
            .filter(|goal| goal.broken_by.as_deref() == Some("delivery") && plan.model.goals_first == Some(true))
        {
            goal.add_reason(format!("{}.", cause.sentence()));
            has_cost = true;
        }
        for limit in plan.limits.iter().filter(|limit| !limit.is_goal()) {
            if limit.holds(&plan.problem, ideal) && !limit.holds(&plan.problem, products) {
                warnings.push(Warning::DeliveryMissesSafeguard {
                    by: by.into(),
                    safeguard: plan.describe(&limit.origin),
                    cause,
                });
                has_cost = true;
            }
        }
        warnings.extend((!is_within_bounds).then_some(Warning::DeliveryPastBounds { cause }));
        self.cause = self.cause.filter(|_| has_cost);
        if let Some(OutsideMatrix { mu, open_mu }) =
            self.outside_matrix.filter(|outside| outside.open_mu > SHUT * self.mu)
        {
            warnings.push(Warning::DoseOutsideMatrix { mu, open_mu });
        }
        warnings
    }
}
