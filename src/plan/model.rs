//! The JSON model, exactly as users write it. `build` checks it against a case.

use super::derived::Derived;
use super::function::FunctionName;
use super::{Goal, SolverSpec, Structures};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Model {
    /// For editors, which complete the model from the JSON Schema at this address. It has no other effect.
    #[serde(rename = "$schema")]
    pub schema: Option<String>,
    pub objectives: Vec<TermSpec>,
    pub constraints: Vec<TermSpec>,
    /// Always reported. With no `objectives`, they are also what the plan is optimised for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub goals: Vec<Goal>,
    /// New structures, each made from the case's or from earlier ones here.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = BTreeMap<String, Derived>)]
    pub structures: IndexMap<String, Derived>,
    /// How far a limit in Gy may be missed. Default 0.01.
    pub dose_tolerance: Option<f64>,
    /// How far any other constraint may be missed. Default 1e-6.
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
    /// Each scenario's probability, nominal first. Default equal.
    pub scenario_weights: Option<Vec<f64>>,
    pub pareto: Option<ParetoSpec>,
}

/// An objective or a constraint. Each function takes only some of these fields.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TermSpec {
    pub function: FunctionName,
    pub structure: Option<String>,
    /// In Gy.
    pub dose: Option<f64>,
    /// For `conformity`: a dose for each of the structure's voxels, or for each row of the matrix.
    pub doses: Option<Vec<f64>>,
    pub power: Option<f64>,
    /// In % of the structure.
    pub volume: Option<f64>,
    pub volume_cc: Option<f64>,
    /// For `ltcp`, in 1/Gy.
    pub alpha: Option<f64>,
    pub coefficients: Option<Vec<f64>>,
    pub offset: Option<f64>,
    pub weight: Option<f64>,
    pub priority: Option<i64>,
    pub maximize: Option<bool>,
    pub at_most: Option<f64>,
    pub at_least: Option<f64>,
    /// Uses the nominal scenario only.
    pub nominal: Option<bool>,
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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "a dose in Gy, or an object with one for each target")]
pub enum Prescription {
    One(f64),
    ByStructure(BTreeMap<String, f64>),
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

    /// A name typed on one system may encode its accents otherwise than the case's file does.
    pub(super) fn spell_as(&mut self, known: &Structures) {
        let terms = self.objectives.iter_mut().chain(&mut self.constraints).filter_map(|term| term.structure.as_mut());
        for name in terms.chain(self.goals.iter_mut().map(|goal| &mut goal.structure)) {
            if !known.contains_key(name)
                && !self.structures.contains_key(name)
                && let Some(twin) = known.keys().find(|other| other.nfc().eq(name.nfc()))
            {
                name.clone_from(twin);
            }
        }
    }

    pub(super) fn prescription_of(&self, structure: &str) -> Option<f64> {
        match self.prescription.as_ref()? {
            Prescription::One(dose) => Some(*dose),
            Prescription::ByStructure(doses) => {
                doses.get(structure).copied().or(doses.values().copied().reduce(f64::max))
            }
        }
    }
}

impl TermSpec {
    pub fn new(function: FunctionName, structure: Option<&str>) -> Self {
        Self {
            function,
            structure: structure.map(str::to_owned),
            dose: None,
            doses: None,
            power: None,
            volume: None,
            volume_cc: None,
            alpha: None,
            coefficients: None,
            offset: None,
            weight: None,
            priority: None,
            maximize: None,
            at_most: None,
            at_least: None,
            nominal: None,
        }
    }

    /// The names of the optional fields that are present.
    pub(super) fn given(&self) -> impl Iterator<Item = &'static str> {
        let fields = [
            ("structure", self.structure.is_some()),
            ("dose", self.dose.is_some()),
            ("doses", self.doses.is_some()),
            ("power", self.power.is_some()),
            ("volume", self.volume.is_some()),
            ("volume_cc", self.volume_cc.is_some()),
            ("alpha", self.alpha.is_some()),
            ("coefficients", self.coefficients.is_some()),
            ("offset", self.offset.is_some()),
            ("weight", self.weight.is_some()),
            ("priority", self.priority.is_some()),
            ("maximize", self.maximize.is_some()),
            ("at_most", self.at_most.is_some()),
            ("at_least", self.at_least.is_some()),
            ("nominal", self.nominal.is_some()),
        ];
        fields.into_iter().filter(|field| field.1).map(|field| field.0)
    }
}
