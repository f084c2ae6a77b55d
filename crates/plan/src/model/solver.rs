//! A model's `solver` field.

use super::term::TermSpec;
use isodose_solver::level_set::{Nonnegativity, PerturbationKind, Projection, Scheme, Weights};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SolverSpec {
    pub method: Option<MethodName>,
    /// For `auto`: the relative distance from the optimum to prove. Default 0.001.
    pub gap: Option<f64>,
    /// In seconds. Default 600.
    pub time_limit: Option<f64>,
    pub projection: Option<Projection>,
    /// Default 1.9.
    pub relaxation: Option<f64>,
    /// For each feasibility problem. Default 1000.
    pub max_iterations: Option<u64>,
    pub reduction: Option<ReductionSpec>,
    pub weights: Option<Weights>,
    /// For `cyclic`: set numbers, from 1. The objective is set 1, if there is one.
    pub order: Option<Vec<usize>>,
    /// Iteration k aims this distance, over k, inside each violated set. Default 0.
    pub margin: Option<f64>,
    pub nonnegativity: Option<Nonnegativity>,
    pub perturbation: Option<PerturbationSpec>,
    pub superiorization: Option<SuperiorizationSpec>,
    /// Adds every iteration to the result.
    pub trace: Option<bool>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum MethodName {
    #[default]
    Auto,
    LevelSet,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReductionSpec {
    pub relative: Option<f64>,
    pub absolute: Option<f64>,
    /// After a problem fails, try a tenth of the reduction, down to this. Default: do not.
    pub smallest: Option<f64>,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PerturbationSpec {
    pub kind: PerturbationKind,
    /// Default 1.
    pub step: Option<Step>,
    /// In degrees. Default 150.
    pub min_angle: Option<f64>,
    pub scheme: Option<Scheme>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "a number, or \"optimal\" for the heavy ball")]
pub enum Step {
    Fixed(f64),
    Named(NamedStep),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NamedStep {
    Optimal,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SuperiorizationSpec {
    /// K: solved problems between superiorizations.
    pub every: Option<u64>,
    /// Λ: the most steps in each.
    pub steps: Option<u64>,
    /// Steps are `scale` · ‖x‖ · `base`^e long, for e = 1, 2, … while `base`^e ≥ `min_step`.
    pub scale: Option<f64>,
    pub base: Option<f64>,
    pub min_step: Option<f64>,
    pub toward: Option<Toward>,
}

/// ψ: the next level, all later levels, or a weighted sum of any objectives.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "\"next_level\", \"later_levels\" or a list of objectives")]
pub enum Toward {
    Levels(Levels),
    Terms(Vec<TermSpec>),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Levels {
    NextLevel,
    LaterLevels,
}

impl SolverSpec {
    /// The same settings with every default written out.
    pub fn resolved(mut self) -> Self {
        self.time_limit.get_or_insert(600.0);
        if *self.method.get_or_insert_default() == MethodName::Auto {
            self.gap.get_or_insert(1e-3);
            return self;
        }
        if *self.projection.get_or_insert_default() != Projection::Cyclic {
            self.weights.get_or_insert_default();
        }
        self.relaxation.get_or_insert(1.9);
        self.max_iterations.get_or_insert(1000);
        self.reduction.get_or_insert(ReductionSpec { relative: Some(0.01), absolute: None, smallest: None });
        self.nonnegativity.get_or_insert_default();
        if let Some(perturbation) = &mut self.perturbation {
            perturbation.step.get_or_insert(Step::Fixed(1.0));
            perturbation.min_angle.get_or_insert(150.0);
            perturbation.scheme.get_or_insert_default();
        }
        if let Some(rule) = &mut self.superiorization {
            rule.every.get_or_insert(1);
            rule.steps.get_or_insert(1);
            rule.scale.get_or_insert(0.01);
            rule.base.get_or_insert(0.5);
            rule.min_step.get_or_insert(1e-3);
            rule.toward.get_or_insert(Toward::Levels(Levels::NextLevel));
        }
        self
    }
}
