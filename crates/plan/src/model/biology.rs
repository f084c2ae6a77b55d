//! What a term or a goal is a function of, and the model of the RBE.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Each is over the whole course.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum QuantityName {
    /// With the RBE, if there is one.
    #[default]
    Dose,
    PhysicalDose,
    /// αd + βd² of each fraction, summed. It needs a variable RBE.
    Effect,
    /// LET × physical dose, in Gy·keV/µm. It needs an LET matrix.
    LetDose,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RbeModel {
    /// One factor for every voxel.
    Constant,
    /// From the case's matrices `alpha_dose` and `sqrt_beta_dose`.
    LinearQuadratic,
    /// For protons, from `let_dose` (McNamara et al., 2015).
    #[serde(alias = "MCN")]
    Mcnamara,
    /// For protons, from `let_dose` (Wedenberg et al., 2013).
    #[serde(alias = "WED")]
    Wedenberg,
}

/// A tissue's response to photons.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Tissue {
    /// In 1/Gy.
    pub alpha_x: f64,
    /// In 1/Gy².
    pub beta_x: f64,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RbeSpec {
    pub model: RbeModel,
    /// For `constant`. Default: the case's, or for protons 1.1.
    pub value: Option<f64>,
    /// For voxels in none of `tissues`. Default: the case's, or for protons 0.1 and 0.05.
    pub tissue: Option<Tissue>,
    /// By structure. Where they overlap, the first counts.
    #[serde(default, deserialize_with = "super::unique::by_name", skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Tissue>, required = false)]
    pub tissues: IndexMap<String, Tissue>,
}

/// What clinics use for protons (ICRU Report 78).
pub const PROTON_RBE: f64 = 1.1;

impl RbeSpec {
    pub fn new(model: RbeModel, value: Option<f64>) -> Self {
        Self { model, value, tissue: None, tissues: IndexMap::new() }
    }
}

impl QuantityName {
    pub const ALL: [Self; 4] = [Self::Dose, Self::PhysicalDose, Self::Effect, Self::LetDose];

    /// For a value that the notation of goals has in Gy.
    pub fn unit(self) -> &'static str {
        match self {
            Self::Dose | Self::PhysicalDose => "Gy",
            Self::Effect => "",
            Self::LetDose => "Gy·keV/µm",
        }
    }
}

impl std::fmt::Display for QuantityName {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(out)
    }
}

impl std::fmt::Display for RbeModel {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(out)
    }
}
