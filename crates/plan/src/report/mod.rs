//! The result. Every figure is recomputed here in f64 from the uploaded matrix and the returned
//! fluence, and the outcome follows from those figures, whatever the solver believed.

mod arcs;
mod assessment;
mod beams;
mod constraints;
mod delivery;
mod goals;
mod levels;
mod maps;
mod outcome;
mod quality;
mod spots;
mod warnings;

pub use assessment::{Assessment, OtherDoses, Statistics};
pub use beams::BeamSelectionReport;
pub use constraints::ConstraintReport;
pub use delivery::DeliveryReport;
pub use goals::{GoalResult, Verdict};
pub use maps::{Map, Maps, maps};
pub use quality::Quality;
pub use spots::{Layer, SpotBeam, SpotPlan};

use super::beams::Chosen;
use super::delivery::{Delivered, Scanned, with_true_mu};
use super::goals::{Bounds, explain};
use super::lower::Plan;
use super::model::Model;
use super::outcome::Outcome;
use super::search::pareto::Front;
use crate::warning::{Warning, Warnings};
use constraints::GiveWay;
use delivery::Losses;
use indexmap::IndexMap;
use isodose_solver::level_set::TracePoint;
use isodose_solver::{Method, Products, Solution, StallCause, StopReason, Work};
use levels::{LevelReport, ObjectiveReport};
use outcome::{is_feasible, outcome_of};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::BTreeMap;
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Report {
    pub outcome: Outcome,
    pub stop_reason: StopReason,
    /// With `stop_reason` `stalled`, from the `auto` method.
    pub stall_cause: Option<StallCause>,
    /// Over the whole course: without a variable RBE, the dose is the matrix times this.
    pub fluence: Vec<f64>,
    pub fluence_per_fraction: Option<Vec<f64>>,
    pub fractions: Option<u32>,
    /// The constant RBE that every dose has been multiplied by. A variable one is in `model.rbe`.
    pub rbe: Option<f64>,
    pub units: BTreeMap<String, String>,
    pub levels: Vec<LevelReport>,
    pub objectives: Vec<ObjectiveReport>,
    /// What later levels cost each objective, in sentences.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub trade_offs: Vec<String>,
    pub constraints: Vec<ConstraintReport>,
    /// The 0-based constraints that clash.
    pub conflict: Option<Vec<usize>>,
    /// Whether it was shown that the rest can be met without any one of them.
    pub conflict_is_irreducible: Option<bool>,
    pub give_way: Option<GiveWay>,
    /// A direction along which the objective falls without end.
    pub ray: Option<Vec<f64>>,
    #[schema(value_type = BTreeMap<String, Statistics>)]
    pub structures: IndexMap<String, Statistics>,
    #[serde(flatten)]
    pub other_doses: OtherDoses,
    /// The structures that are prescribed a dose, or that a goal or a term asks one for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub targets: Vec<String>,
    /// How closely the dose follows the targets, if the model has a prescription or a coverage goal.
    pub quality: Option<Quality>,
    pub goals: Vec<GoalResult>,
    /// What `normalize` multiplied the fluence by.
    pub normalization_factor: Option<f64>,
    pub front: Option<Front>,
    pub beam_selection: Option<BeamSelectionReport>,
    pub delivery: Option<DeliveryReport>,
    /// For a plan on a CT.
    pub recalculation: Option<Recalculation>,
    /// For a job on a CT: the ordinary case that holds its matrix.
    pub computed_case_id: Option<String>,
    pub work: TimedWork,
    pub trace: Option<Vec<TracePoint>>,
    #[serde(flatten)]
    pub said: Warnings,
    /// The model that was solved, with its defaults written out.
    pub model: Model,
    pub version: String,
    /// The SHA-256 of each uploaded file, and of the model.
    #[serde(default)]
    pub inputs: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct TimedWork {
    #[serde(flatten)]
    pub counts: Work,
    /// From the matrix in memory to the checked plan.
    pub seconds: f64,
}

/// How a plan's dose was computed again, and what was done so that its limits hold there.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Recalculation {
    /// Of the result's dose.
    pub grid_mm: f64,
    pub matrix_grid_mm: f64,
    /// How many were made.
    pub plans: usize,
    /// For each of the result's goals, in Gy, and for each constraint in its own unit.
    pub goals_tightened_by: Vec<f64>,
    pub constraints_tightened_by: Vec<f64>,
    pub note: String,
}

/// What the search and the steps after it add to a solution.
#[derive(Default)]
pub struct Findings {
    /// Where goals came first: what is proven of those that are missed.
    pub goal_bounds: Option<Bounds>,
    pub conflict_is_irreducible: bool,
    pub chosen: Option<Chosen>,
    pub delivered: Option<Delivered>,
    pub scanned: Option<Scanned>,
    /// The factor, and the products before it was applied.
    pub normalization: Option<(f64, Products)>,
}

impl Report {
    /// `products` holds each operand's product with the solution's x.
    pub fn new(
        plan: &Plan,
        solution: Solution,
        findings: Findings,
        products: &Products,
        assessment: &Assessment,
        other_doses: OtherDoses,
    ) -> Self {
        let reached = solution.levels.iter().take_while(|level| level.best.is_some()).count();
        let earlier: Vec<_> =
            solution.levels[..reached.saturating_sub(1)].iter().map(|level| plan.problem.products(&level.x)).collect();
        let delivered = plan.treatment.as_deref().zip(findings.delivered.as_ref());
        let counted = &*delivered
            .map_or(Cow::Borrowed(plan), |(treatment, each)| with_true_mu(plan, treatment, each.mu(), products));
        let objectives = levels::objective_reports(counted, products, &earlier);
        let values = counted.problem.levels.iter().map(levels::evaluator(counted, products)).collect();
        let constraints = constraints::constraint_reports(counted, products, &solution.multipliers);
        let is_within_bounds = outcome::is_within_bounds(plan, &solution);
        let levels = levels::level_reports(plan, &solution, values, is_feasible(plan, &solution, &constraints));
        let lacks_normalization = plan.normalization.is_some() && findings.normalization.is_none();
        let outcome = match outcome_of(plan, &solution, &levels, &constraints) {
            outcome if outcome.meets_constraints() && lacks_normalization => Outcome::Unresolved,
            outcome => outcome,
        };
        let beam_selection =
            findings.chosen.as_ref().map(|chosen| BeamSelectionReport::new(plan, chosen, levels.first()));
        let conflict = solution.conflict.filter(|_| outcome == Outcome::Infeasible);

        let (mut goals, mut warnings) = (assessment.goals.clone(), plan.warnings.clone());
        let later_levels = plan
            .priorities
            .iter()
            .skip(1)
            .zip(&earlier)
            .map(|(priority, before)| (format!("priority {priority}"), before));
        let ideal =
            findings.delivered.as_ref().map(|each| &each.ideal).or(findings.scanned.as_ref().map(|each| &each.ideal));
        let ideal = ideal.map(|ideal| ideal.products.clone());
        let with_all_beams = findings.chosen.as_ref().map(|chosen| &chosen.all.products);
        let steps: Vec<_> = (with_all_beams.map(|before| ("beam_selection".into(), before)).into_iter())
            .chain(ideal.iter().map(|before| ("delivery".into(), before)))
            .chain(later_levels)
            .chain(findings.normalization.iter().map(|step| ("normalize".into(), &step.1)))
            .collect();
        warnings.extend(warnings::broken_goals(plan, &mut goals, &steps));
        let passes: Vec<bool> = goals.iter().map(|goal| goal.pass).collect();
        if let Some(bounds) = &findings.goal_bounds {
            let searched = with_all_beams
                .or(ideal.as_ref())
                .or(findings.normalization.as_ref().map(|step| &step.1))
                .unwrap_or(products);
            for (index, result) in
                goals.iter_mut().enumerate().filter(|goal| !goal.1.pass && goal.1.broken_by.is_none())
            {
                let explanation = explain(plan, bounds, index, &passes, searched);
                result.proof = Some(explanation.proof);
                result.add_reason(explanation.sentence);
                warnings.extend(explanation.warning);
            }
            warnings.extend(warnings::cold_spots(plan, bounds, products, &steps));
        }
        warnings.extend(warnings::hot_spot(plan, &plan.quantities.doses(products)));
        if !is_within_bounds && ideal.is_none() {
            warnings.push(Warning::NormalizedPastBounds);
        }
        if conflict.is_some() && !findings.conflict_is_irreducible {
            warnings.push(Warning::ConflictNotReduced);
        }

        warnings.extend(beam_selection.as_ref().and_then(BeamSelectionReport::warning));
        if plan.beam_choice.is_some() && beam_selection.is_none() {
            warnings.push(Warning::NoBeamsChosen);
        }
        if plan.model.delivery().is_some() && ideal.is_none() {
            warnings.push(Warning::NoDelivery);
        }
        let first = levels.first().filter(|_| outcome.meets_constraints());
        let of_leaves = plan
            .treatment
            .as_ref()
            .zip(findings.delivered)
            .map(|(treatment, delivered)| DeliveryReport::of_leaves(plan, treatment, delivered, first));
        let of_spots = plan
            .scanning
            .as_ref()
            .zip(findings.scanned)
            .and_then(|(scanning, scanned)| DeliveryReport::of_spots(plan, scanning, scanned, &solution.x, first));
        let delivery = of_leaves.or(of_spots).zip(ideal).map(|(mut delivery, ideal)| {
            let lost = Losses { constraints: &constraints, is_within_bounds, products, goals: &mut goals };
            warnings.extend(delivery.explain(plan, lost, &ideal));
            delivery
        });

        let (fractions, rbe) =
            (plan.model.fractions, plan.case.as_ref().and_then(|case| case.constant_rbe(&plan.model)));
        Self {
            outcome,
            stop_reason: solution.stop_reason,
            stall_cause: solution.stall_cause.filter(|_| solution.stop_reason == StopReason::Stalled),
            fluence_per_fraction: fractions
                .map(|fractions| solution.x.iter().map(|x| x / f64::from(fractions)).collect()),
            fluence: solution.x,
            fractions,
            rbe,
            units: units(fractions.is_some(), rbe.is_some() || plan.model.rbe.is_some()),
            levels,
            trade_offs: levels::trade_offs(plan, &objectives),
            objectives,
            give_way: conflict.as_ref().map(|conflict| GiveWay::new(&constraints, conflict)),
            constraints,
            conflict_is_irreducible: conflict.as_ref().map(|_| findings.conflict_is_irreducible),
            conflict: conflict.map(|conflict| conflict.constraints().to_vec()),
            ray: solution.ray,
            structures: assessment.structures.clone(),
            other_doses,
            targets: plan.anatomy.target_names(&plan.model),
            quality: assessment.quality.clone(),
            goals,
            normalization_factor: findings.normalization.map(|step| step.0),
            front: None,
            beam_selection,
            delivery,
            recalculation: None,
            computed_case_id: None,
            work: TimedWork { counts: solution.work, seconds: plan.started.elapsed().as_secs_f64() },
            trace: Some(solution.trace)
                .filter(|_| matches!(&plan.method, Method::LevelSet(settings) if settings.trace)),
            said: warnings.into_iter().collect(),
            model: plan.model.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            inputs: BTreeMap::new(),
        }
    }

    /// Whether constant or variable.
    pub fn has_rbe(&self) -> bool {
        self.rbe.is_some() || self.model.rbe.is_some()
    }

    pub fn dose_unit(&self) -> &'static str {
        dose_unit(self.has_rbe())
    }
}

fn dose_unit(has_rbe: bool) -> &'static str {
    if has_rbe { "Gy(RBE)" } else { "Gy" }
}

fn units(has_fractions: bool, has_rbe: bool) -> BTreeMap<String, String> {
    let units = [
        ("dose", format!("{} over the whole course", dose_unit(has_rbe))),
        ("fluence", "the matrix's unit, over the whole course".into()),
        ("fluence_per_fraction", "the matrix's unit, in one fraction".into()),
    ];
    units.into_iter().take(if has_fractions { 3 } else { 2 }).map(|(name, unit)| (name.into(), unit)).collect()
}
