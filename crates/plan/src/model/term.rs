//! An objective or a constraint, as users write it.

use super::biology::QuantityName;
use super::function::FunctionName;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// An objective or a constraint. Each function takes only some of these fields.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TermSpec {
    pub function: FunctionName,
    pub structure: Option<String>,
    /// Default `dose`.
    pub quantity: Option<QuantityName>,
    /// In Gy, or in the unit of `quantity`.
    pub dose: Option<f64>,
    /// For `conformity`: a dose for each of the structure's voxels, or for each row of the matrix.
    pub doses: Option<Vec<f64>>,
    pub power: Option<f64>,
    /// In % of the structure.
    pub volume: Option<f64>,
    pub volume_cc: Option<f64>,
    /// For `ltcp`, in 1/Gy.
    pub alpha: Option<f64>,
    /// For `fall_off`: how far from a target the ceiling reaches its end. Default 25.
    pub distance_mm: Option<f64>,
    /// For `fall_off`: the ceiling inside a target, in % of that target's dose. Default 105.
    pub start_percent: Option<f64>,
    /// For `fall_off`: the ceiling far from a target, in % of that target's dose. Default 50.
    pub end_percent: Option<f64>,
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

impl TermSpec {
    pub fn new(function: FunctionName, structure: Option<&str>) -> Self {
        Self {
            function,
            structure: structure.map(str::to_owned),
            quantity: None,
            dose: None,
            doses: None,
            power: None,
            volume: None,
            volume_cc: None,
            alpha: None,
            distance_mm: None,
            start_percent: None,
            end_percent: None,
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

    pub fn quantity(&self) -> QuantityName {
        self.quantity.unwrap_or_default()
    }

    /// As a constraint: `at_most`, which is zero where there is no limit at all.
    pub fn upper_limit(&self) -> Option<f64> {
        self.at_most.or(self.at_least.is_none().then_some(0.0))
    }

    /// As a constraint: whether it is a penalty that must be zero, and so a limit on the dose of each voxel or on the mean.
    pub fn is_hard_tail(&self) -> bool {
        self.function.definition().hard_limit.is_some() && self.upper_limit() == Some(0.0)
    }

    /// As a constraint: whether `dose_tolerance` applies to it.
    pub fn is_limit_in_gy(&self) -> bool {
        self.is_hard_tail() || self.function.definition().unit.is_some()
    }

    /// The names of the optional fields that are present.
    pub fn given(&self) -> impl Iterator<Item = &'static str> {
        let fields = [
            ("structure", self.structure.is_some()),
            ("quantity", self.quantity.is_some()),
            ("dose", self.dose.is_some()),
            ("doses", self.doses.is_some()),
            ("power", self.power.is_some()),
            ("volume", self.volume.is_some()),
            ("volume_cc", self.volume_cc.is_some()),
            ("alpha", self.alpha.is_some()),
            ("distance_mm", self.distance_mm.is_some()),
            ("start_percent", self.start_percent.is_some()),
            ("end_percent", self.end_percent.is_some()),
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
