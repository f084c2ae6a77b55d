//! The chosen beams, and what is proven of them.

use super::constraints::constraint_reports;
use super::levels::{LevelReport, evaluator, level_reports};
use super::outcome::{is_feasible, outcome_of};
use crate::beams::Chosen;
use crate::lower::Plan;
use crate::outcome::Outcome;
use crate::warning::Warning;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The result's own `outcome` and `lower_bound` are against all the beams together. These are for the chosen ones, before
/// any delivery.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct BeamSelectionReport {
    pub count: usize,
    /// 0-based and rising.
    pub beams: Vec<u32>,
    /// Of each, if the case has them.
    pub gantry_degrees: Option<Vec<f64>>,
    /// `optimal` says that no plan with these beams is better, and nothing of other beams.
    pub outcome_with_these_beams: Outcome,
    /// No plan with these beams has a lower first level.
    pub lower_bound_with_these_beams: Option<f64>,
    /// The first level's value over the bound of all the beams together, which no choice can beat. It is left out
    /// unless that bound is positive.
    pub objective_over_bound: Option<f64>,
}

impl BeamSelectionReport {
    /// `first` is the result's first level.
    pub fn new(plan: &Plan, Chosen { beams, own, .. }: &Chosen, first: Option<&LevelReport>) -> Self {
        let products = plan.problem.products(&own.x);
        let constraints = constraint_reports(plan, &products, &own.multipliers);
        let values = plan.problem.levels.iter().map(evaluator(plan, &products)).collect();
        let levels = level_reports(plan, own, values, is_feasible(plan, own, &constraints));
        let angles = plan.case.as_ref().and_then(|case| case.geometry.beamlets.as_ref());
        let outcome = outcome_of(plan, own, &levels, &constraints);
        let value = levels.first().and_then(|level| level.objective).filter(|_| outcome.meets_constraints());
        Self {
            count: beams.len(),
            beams: beams.clone(),
            gantry_degrees: beams.iter().map(|&beam| angles?.gantry_degrees.get(beam as usize).copied()).collect(),
            outcome_with_these_beams: outcome,
            lower_bound_with_these_beams: levels.first().and_then(|level| level.lower_bound),
            objective_over_bound: first.zip(value).and_then(|(first, value)| first.over_bound(value)),
        }
    }

    /// For beams that miss the constraints.
    pub fn warning(&self) -> Option<Warning> {
        let outcome = self.outcome_with_these_beams;
        (!outcome.meets_constraints())
            .then_some(Warning::BeamsMissConstraints { is_proven: outcome == Outcome::Infeasible })
    }
}
