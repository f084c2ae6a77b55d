//! A clinical goal, as users write it.

use super::biology::QuantityName;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Goal {
    pub structure: String,
    #[schema(example = "D95% >= 70 Gy")]
    pub goal: String,
    /// Default `dose`.
    pub quantity: Option<QuantityName>,
    /// Lower numbers come first. Default 1.
    pub priority: Option<i64>,
    /// If the structure is missing, empty or smaller than the volume in the goal, pass over the goal with a warning.
    pub optional: Option<bool>,
}

impl Goal {
    pub fn quantity(&self) -> QuantityName {
        self.quantity.unwrap_or_default()
    }
}
