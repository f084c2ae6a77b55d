//! The result. Every figure is recomputed here in f64 from the uploaded matrix and the returned
//! fluence, and the outcome follows from those figures, whatever the solver believed.

use super::function::FunctionName;
use super::model::TermSpec;
use super::{Assessment, Front, GoalResult, Model, Plan, Statistics};
use crate::solver::level_set::{TracePoint, Zigzag};
use crate::solver::{Function, Method, Solution, StopReason, Work, within_gap};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The constraints are met, and every level is proven within the gap of its optimum.
    Optimal,
    /// The constraints are met; there is no such proof.
    Feasible,
    /// It is proven that no plan meets the constraints.
    Infeasible,
    /// Neither a plan that meets them nor a proof.
    Unresolved,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Report {
    pub outcome: Outcome,
    pub stop_reason: StopReason,
    /// Over the whole course: the dose is the matrix times this.
    pub fluence: Vec<f64>,
    pub fluence_per_fraction: Option<Vec<f64>>,
    pub fractions: Option<u32>,
    pub units: BTreeMap<String, String>,
    pub levels: Vec<LevelReport>,
    pub objectives: Vec<ObjectiveReport>,
    pub constraints: Vec<ConstraintReport>,
    /// The 0-based constraints that clash.
    pub conflict: Option<Vec<usize>>,
    pub give_way: Option<GiveWay>,
    /// A direction along which the objective falls without end.
    pub ray: Option<Vec<f64>>,
    #[schema(value_type = BTreeMap<String, Statistics>)]
    pub structures: IndexMap<String, Statistics>,
    pub goals: Vec<GoalResult>,
    /// What `normalize` multiplied the fluence by.
    pub normalization_factor: Option<f64>,
    pub front: Option<Front>,
    pub work: TimedWork,
    pub trace: Option<Vec<TracePoint>>,
    pub warnings: Vec<String>,
    /// The model that was solved, with its defaults written out.
    pub model: Model,
    pub version: String,
    /// The SHA-256 of each uploaded file, and of the model.
    #[serde(default)]
    pub inputs: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct LevelReport {
    pub priority: i64,
    /// At the returned fluence; null if that is not finite.
    pub objective: Option<f64>,
    /// When the level ended.
    pub best: Option<f64>,
    /// No plan that meets this level's constraints exactly has a lower value.
    pub lower_bound: Option<f64>,
    /// (best − lower_bound) / |best|
    pub gap: Option<f64>,
    pub work: Work,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zigzag: Option<Zigzag>,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ObjectiveReport {
    pub function: FunctionName,
    pub structure: Option<String>,
    /// Without its weight.
    pub value: Option<f64>,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ConstraintReport {
    pub function: FunctionName,
    pub structure: Option<String>,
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

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct TimedWork {
    #[serde(flatten)]
    pub counts: Work,
    /// From the matrix in memory to the checked plan.
    pub seconds: f64,
}

fn finite(value: f64) -> Option<f64> {
    value.is_finite().then_some(value)
}

impl Report {
    /// `products` holds each operand's product with the solution's x.
    pub(super) fn new(plan: &Plan, solution: Solution, products: &[Vec<f64>], assessment: &Assessment) -> Self {
        let mut problem = plan.problem.clone();
        plan.let_offs.iter().for_each(|let_off| let_off.apply(&plan.problem, products, true, &mut problem));
        let value = |function: &Function| function.value(|term| problem.terms[term].value(products));

        let constraint =
            |((spec, constraint), &multiplier): ((&TermSpec, &crate::solver::Constraint), &Option<f64>)| {
                let (violation, tolerance) = exact_dose_volume(plan, spec, products)
                    .unwrap_or_else(|| (value(&constraint.function), constraint.tolerance));
                ConstraintReport {
                    function: spec.function,
                    structure: spec.structure.clone(),
                    violation: violation.clamp(0.0, f64::MAX),
                    met: violation <= tolerance,
                    multiplier,
                }
            };
        let constraints: Vec<_> = plan
            .model
            .constraints
            .iter()
            .zip(&problem.constraints)
            .zip(&solution.multipliers)
            .map(constraint)
            .collect();
        let objective = |(spec, function): (&TermSpec, &Function)| {
            let sign = if spec.maximize == Some(true) { -1.0 } else { 1.0 };
            ObjectiveReport {
                function: spec.function,
                structure: spec.structure.clone(),
                value: finite(sign * value(function)),
            }
        };
        let levels = level_reports(plan, &solution, problem.levels.iter().map(value).collect());
        let is_within_bounds = solution
            .x
            .iter()
            .zip(&problem.lower)
            .zip(&problem.upper)
            .all(|((x, lower), upper)| lower <= x && x <= upper);
        let outcome =
            match (&solution.conflict, is_within_bounds && constraints.iter().all(|constraint| constraint.met)) {
                (_, true) if is_proven(plan, &levels) => Outcome::Optimal,
                (_, true) => Outcome::Feasible,
                (Some(_), false) => Outcome::Infeasible,
                (None, false) => Outcome::Unresolved,
            };
        let conflict = solution.conflict.filter(|_| outcome == Outcome::Infeasible);
        let give_way = conflict.as_ref().map(|conflict| {
            let misses: Vec<f64> = constraints.iter().map(|constraint| constraint.violation).collect();
            let total = misses.iter().sum::<f64>().min(f64::MAX);
            GiveWay { total, least_total: conflict.least_violation.min(total), constraints: misses }
        });
        let fractions = plan.model.fractions;
        let units = [
            ("dose", "Gy over the whole course"),
            ("fluence", "the matrix's unit, over the whole course"),
            ("fluence_per_fraction", "the matrix's unit, in one fraction"),
        ];
        Self {
            outcome,
            stop_reason: solution.stop_reason,
            fluence_per_fraction: fractions
                .map(|fractions| solution.x.iter().map(|x| x / f64::from(fractions)).collect()),
            fluence: solution.x,
            fractions,
            units: units
                .iter()
                .take(if fractions.is_some() { 3 } else { 2 })
                .map(|&(name, unit)| (name.into(), unit.into()))
                .collect(),
            levels,
            objectives: plan.model.objectives.iter().zip(&plan.objectives).map(objective).collect(),
            constraints,
            conflict: conflict.map(|conflict| conflict.constraints),
            give_way,
            ray: solution.ray,
            structures: assessment.structures.clone(),
            goals: assessment.goals.clone(),
            normalization_factor: None,
            front: None,
            work: TimedWork { counts: solution.work, seconds: plan.started.elapsed().as_secs_f64() },
            trace: Some(solution.trace)
                .filter(|_| matches!(&plan.method, Method::LevelSet(settings) if settings.trace)),
            warnings: plan.warnings.clone(),
            model: plan.model.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            inputs: BTreeMap::new(),
        }
    }
}

fn level_reports(plan: &Plan, solution: &Solution, values: Vec<f64>) -> Vec<LevelReport> {
    let last_reached = solution.levels.iter().rposition(|level| level.best.is_some());
    let report = |(index, level): (usize, &crate::solver::LevelResult)| {
        let objective = finite(values[index]);
        // The last level ended at the returned fluence, so its value is the recomputed one.
        let best = if Some(index) == last_reached && plan.normalization.is_none() { objective } else { level.best };
        let lower_bound = level.lower_bound.map(|bound| bound.min(best.unwrap_or(f64::INFINITY)));
        let gap = best
            .zip(lower_bound)
            .and_then(|(best, bound)| if best == bound { Some(0.0) } else { finite((best - bound) / best.abs()) });
        LevelReport {
            priority: plan.priorities[index],
            objective,
            best,
            lower_bound,
            gap,
            work: level.work,
            zigzag: level.zigzag.clone(),
        }
    };
    solution.levels.iter().enumerate().map(report).collect()
}

fn is_proven(plan: &Plan, levels: &[LevelReport]) -> bool {
    let (Method::Interior(settings), problem) = (&plan.method, &plan.problem) else { return false };
    let is_level_proven = |(index, level): (usize, &LevelReport)| {
        let (Some(objective), Some(best), Some(bound)) = (level.objective, level.best, level.lower_bound) else {
            return false;
        };
        let (ceiling, tolerance) = problem.level_bound(best);
        let is_close = |value| within_gap(value, bound, settings.gap, problem.slack.absolute);
        is_close(best) && if index + 1 == levels.len() { is_close(objective) } else { objective <= ceiling + tolerance }
    };
    !levels.is_empty() && levels.iter().enumerate().all(is_level_proven)
}

/// A dose-volume limit's violation on the exact DVH, in Gy for D and % for V, and its tolerance.
fn exact_dose_volume(plan: &Plan, spec: &TermSpec, products: &[Vec<f64>]) -> Option<(f64, f64)> {
    let name = spec.structure.as_ref().filter(|_| spec.function.is_dose_volume())?;
    let share =
        spec.volume.map(|percent| percent / 100.0).or_else(|| plan.anatomy.share_of_cc(name, spec.volume_cc?).ok());
    let scenarios = if spec.nominal == Some(true) { 1 } else { products.len() - 1 };
    let violation = |dose: &Vec<f64>| {
        let distribution = plan.anatomy.distribution(name, dose);
        let value = share.map_or_else(
            || 100.0 * distribution.share_at(spec.dose.unwrap_or(0.0)),
            |share| distribution.dose_at(share),
        );
        (value - spec.at_most.unwrap_or(f64::INFINITY)).max(spec.at_least.unwrap_or(f64::NEG_INFINITY) - value)
    };
    let worst = products[..scenarios].iter().map(violation).fold(f64::NEG_INFINITY, f64::max);
    Some((worst, if share.is_some() { plan.model.dose_tolerance() } else { 1e-10 }))
}
