//! What a result claims.

use serde::{Deserialize, Serialize};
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

impl Outcome {
    /// Only such a plan may be used.
    pub fn meets_constraints(self) -> bool {
        matches!(self, Self::Optimal | Self::Feasible)
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(out)
    }
}
