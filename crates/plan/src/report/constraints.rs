//! Whether each constraint is met, and what must give where they clash.

use crate::case::Scenario;
use crate::lower::{Origin, Plan};
use crate::model::{FunctionName, QuantityName, TermSpec};
use isodose_solver::{Conflict, Products};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Rounding in a volume, in %.
const VOLUME_TOLERANCE: f64 = 1e-10;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ConstraintReport {
    pub function: FunctionName,
    pub structure: Option<String>,
    pub quantity: Option<QuantityName>,
    /// How far it is missed, in the worst scenario: in Gy for a dose limit.
    pub violation: f64,
    pub met: bool,
    /// Where it binds: how much the last level would fall for one more unit of room.
    pub multiplier: Option<f64>,
}

/// What the limits of an infeasible model must give, each in its own unit: Gy for a dose limit.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct GiveWay {
    /// By how much the returned fluence misses each constraint.
    pub constraints: Vec<f64>,
    pub total: f64,
    /// No plan has a smaller total.
    pub least_total: f64,
}

impl GiveWay {
    pub fn new(constraints: &[ConstraintReport], conflict: &Conflict) -> Self {
        let misses: Vec<f64> = constraints.iter().map(|constraint| constraint.violation).collect();
        let total = misses.iter().sum::<f64>().min(f64::MAX);
        Self { total, least_total: conflict.least_violation(), constraints: misses }
    }
}

pub fn constraint_reports(plan: &Plan, products: &Products, multipliers: &[Option<f64>]) -> Vec<ConstraintReport> {
    let report = |(index, spec): (usize, &TermSpec)| {
        let constraint = &plan.problem.constraints[index];
        let limits = plan.limits.iter().filter(|limit| limit.origin == Origin::Constraint(index));
        let of_dose = limits.map(|limit| limit.excess(&plan.problem, products)).reduce(f64::max);
        let convex = || constraint.function.value(|term| plan.problem.terms[term].value(products));
        let (violation, tolerance) = match missed_volume(plan, spec, products) {
            Some(percent) => (percent, VOLUME_TOLERANCE),
            None => (of_dose.unwrap_or_else(convex), constraint.tolerance),
        };
        ConstraintReport {
            function: spec.function,
            structure: spec.structure.clone(),
            quantity: spec.quantity,
            violation: violation.clamp(0.0, f64::MAX),
            met: violation <= tolerance,
            multiplier: multipliers[index],
        }
    };
    plan.model.constraints.iter().enumerate().map(report).collect()
}

/// By how much a `volume_at_dose` limit is missed on the exact DVH, in %.
fn missed_volume(plan: &Plan, spec: &TermSpec, products: &Products) -> Option<f64> {
    let volume =
        plan.anatomy.volume(spec.structure.as_ref().filter(|_| spec.function == FunctionName::VolumeAtDose)?).ok()?;
    let (dose, doses) = (spec.dose?, plan.quantities.values(spec.quantity(), products));
    let violation = |scenario: Scenario| {
        let value = 100.0 * volume.distribution(doses[scenario]).share_at(dose);
        (value - spec.at_most.unwrap_or(f64::INFINITY)).max(spec.at_least.unwrap_or(f64::NEG_INFINITY) - value)
    };
    doses
        .scenarios()
        .filter(|&scenario| spec.nominal != Some(true) || scenario == Scenario::NOMINAL)
        .map(violation)
        .reduce(f64::max)
}
