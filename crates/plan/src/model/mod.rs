//! The JSON model, exactly as users write it: terms with their `function`, goals with their `notation`,
//! `derived` structures and `solver` settings. `lower` checks it against a case.

mod beams;
mod biology;
mod delivery;
mod derived;
mod form;
mod function;
mod goal;
mod machine;
pub mod notation;
mod prescription;
mod solver;
mod term;
mod unique;

pub use beams::{BeamsSpec, Radiation};
pub use biology::{PROTON_RBE, QuantityName, RbeModel, RbeSpec, Tissue};
pub use delivery::{ArcSpec, Arcs, DeliverySpec, Direction, Patient, Scanner, Technique};
pub use derived::Derived;
pub use form::{Arguments, Form, Source, required};
pub use function::{FunctionName, Role};
pub use goal::Goal;
pub use machine::Machine;
pub use prescription::Prescription;
pub use solver::{Levels, MethodName, PerturbationSpec, ReductionSpec, SolverSpec, Step, SuperiorizationSpec, Toward};
pub use term::TermSpec;

use crate::warning::Note;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use utoipa::ToSchema;

/// What trial protocols commonly accept of a conventional plan, in %.
const DEFAULT_HOT_SPOT: f64 = 115.0;
/// The usual least dose in trial protocols, in %.
const DEFAULT_COLD_SPOT: f64 = 90.0;
/// In a Pareto front.
pub const MOST_PLANS: usize = 50;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Model {
    /// For editors, which complete the model from the JSON Schema at this address. It has no other effect.
    #[serde(rename = "$schema")]
    pub schema: Option<String>,
    pub objectives: Vec<TermSpec>,
    pub constraints: Vec<TermSpec>,
    /// Always reported. They also make the plan, unless there are `objectives` and some term asks a dose of a target.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub goals: Vec<Goal>,
    /// Settle the goals before the objectives. The default where the goals make the plan.
    pub goals_first: Option<bool>,
    /// The most dose anywhere, in % of the highest prescription or coverage goal. A plan from goals keeps it, and any
    /// other is only checked against it. Default 115; null for none.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<f64>)]
    pub hot_spot: Option<Option<f64>>,
    /// In planning from goals, the least dose in a covered target, in % of its prescription. Default 90; null for none.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<f64>)]
    pub cold_spot: Option<Option<f64>>,
    /// For a name in this model, other names that the patient's contour may have. The patient may have only one of them.
    #[serde(deserialize_with = "unique::by_name", skip_serializing_if = "BTreeMap::is_empty")]
    pub aliases: BTreeMap<String, Vec<String>>,
    /// New structures, each made from the case's or from earlier ones here.
    #[serde(deserialize_with = "unique::by_name", skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = BTreeMap<String, Derived>)]
    pub structures: IndexMap<String, Derived>,
    /// How far a limit in Gy may be missed. Default 0.01.
    pub dose_tolerance: Option<f64>,
    /// How far any other constraint may be missed: a share of its limit where that is under 1. Default 1e-6.
    pub tolerance: Option<f64>,
    pub slack: Option<SlackSpec>,
    pub solver: Option<SolverSpec>,
    pub variables: Option<Variables>,
    /// A first fluence.
    pub start: Option<Vec<f64>>,
    /// The id of a finished job to start from.
    pub start_from: Option<String>,
    /// In Gy over the whole course: one dose, or one for each target.
    pub prescription: Option<Prescription>,
    pub fractions: Option<u32>,
    pub normalize: Option<Normalization>,
    /// How objectives combine the scenarios. Default `expected`.
    pub robustness: Option<Robustness>,
    /// Each scenario's probability, nominal first. Default: the case's, or equal.
    pub scenario_weights: Option<Vec<f64>>,
    pub pareto: Option<ParetoSpec>,
    /// For a case of DICOM files: what to compute a matrix for.
    pub beams: Option<BeamsSpec>,
    /// Plans with only some of the case's beams, which it chooses.
    pub beam_selection: Option<BeamSelection>,
    /// Turns the plan into leaf motion or spots, and monitor units. Default: none, but on a CT a sliding window or spot
    /// scanning; null for none there too.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<DeliverySpec>)]
    pub delivery: Option<Option<DeliverySpec>>,
    pub patient: Option<Patient>,
    /// Default: the case's, if it has one.
    pub rbe: Option<RbeSpec>,
    /// Plan and report in physical dose, although the case has an RBE or needs one. Default: what the case's file asks for.
    pub physical_dose: Option<bool>,
    /// Repeated among the result's warnings. Reading a file of goals adds what it passed over.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<Note>,
}

/// Tells null from a field that is left out.
fn given<'de, T: Deserialize<'de>, D: serde::Deserializer<'de>>(field: D) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(field).map(Some)
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SlackSpec {
    /// Default 0.1.
    pub relative: Option<f64>,
    /// Default 1e-8.
    pub absolute: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Variables {
    /// Needed only without a case.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<usize>,
    /// Default 0; null for none.
    pub min: Option<f64>,
    /// The largest fluence; null for none.
    pub max: Option<f64>,
}

impl Default for Variables {
    fn default() -> Self {
        Self { count: None, min: Some(0.0), max: None }
    }
}

/// Beams count from 0.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BeamSelection {
    /// How many beams to choose, with the required ones.
    pub count: usize,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub required: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub forbidden: Vec<u32>,
}

/// Scales the finished fluence until a statistic has the given value.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Normalization {
    pub structure: String,
    /// Such as `D95%` or `Dmean`.
    pub metric: String,
    pub dose: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Robustness {
    #[default]
    Expected,
    WorstCase,
    Nominal,
}

/// Asks for a front of plans that trade the objectives against each other.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ParetoSpec {
    pub plans: usize,
    /// The gap to prove for every plan but the first. Default 0.01.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gap: Option<f64>,
}

impl Model {
    pub fn dose_tolerance(&self) -> f64 {
        self.dose_tolerance.unwrap_or(0.01)
    }

    pub fn tolerance(&self) -> f64 {
        self.tolerance.unwrap_or(1e-6)
    }

    /// The objectives, the constraints, and what superiorization steps toward.
    pub fn terms(&self) -> impl Iterator<Item = &TermSpec> {
        let toward = match self.solver.as_ref().and_then(|solver| solver.superiorization.as_ref()?.toward.as_ref()) {
            Some(Toward::Terms(specs)) => &specs[..],
            _ => &[],
        };
        self.objectives.iter().chain(&self.constraints).chain(toward)
    }

    /// Of the objectives, in the order in which they are solved.
    pub fn priorities(&self) -> Vec<i64> {
        let distinct: BTreeSet<i64> = self.objectives.iter().map(|spec| spec.priority.unwrap_or(1)).collect();
        distinct.into_iter().collect()
    }

    /// Of every term and goal.
    pub fn quantities(&self) -> impl Iterator<Item = QuantityName> {
        self.terms().map(TermSpec::quantity).chain(self.goals.iter().map(Goal::quantity))
    }

    /// Every place that names a structure, but for the prescription and the tissues.
    pub fn structure_names(&mut self) -> impl Iterator<Item = &mut String> {
        let toward = match self.solver.as_mut().and_then(|solver| solver.superiorization.as_mut()?.toward.as_mut()) {
            Some(Toward::Terms(specs)) => &mut specs[..],
            _ => &mut [],
        };
        let terms = self
            .objectives
            .iter_mut()
            .chain(&mut self.constraints)
            .chain(toward)
            .filter_map(|term| term.structure.as_mut());
        let goals = self.goals.iter_mut().map(|goal| &mut goal.structure);
        let operands = self.structures.values_mut().flat_map(Derived::operands_mut);
        terms.chain(goals).chain(operands).chain(self.normalize.iter_mut().map(|spec| &mut spec.structure))
    }

    pub fn delivery(&self) -> Option<&DeliverySpec> {
        self.delivery.as_ref()?.as_ref()
    }

    /// In % of the highest prescription.
    pub fn hot_spot(&self) -> Option<f64> {
        self.hot_spot.unwrap_or(Some(DEFAULT_HOT_SPOT))
    }

    /// In % of each covered target's prescription.
    pub fn cold_spot(&self) -> Option<f64> {
        self.cold_spot.unwrap_or(Some(DEFAULT_COLD_SPOT))
    }

    pub fn variable_rbe(&self) -> Option<&RbeSpec> {
        self.rbe.as_ref().filter(|spec| spec.model != RbeModel::Constant)
    }

    pub fn is_empty(&self) -> bool {
        self.objectives.is_empty() && self.constraints.is_empty() && self.goals.is_empty()
    }

    pub fn highest_prescription(&self) -> Option<f64> {
        match self.prescription.as_ref()? {
            Prescription::One(dose) => Some(*dose),
            Prescription::ByStructure(doses) => doses.values().copied().reduce(f64::max),
        }
    }
}
