//! What a run of the projection methods reports of its path.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TracePoint {
    /// The 0-based place in `levels`.
    pub level: usize,
    pub iteration: u64,
    pub dose_products: u64,
    pub objective: Option<f64>,
    pub perturbed: bool,
    /// Whether this iterate solved its feasibility problem.
    pub feasible: bool,
}

/// Angles between successive projection steps, in degrees, over the problems that were solved.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Zigzag {
    /// The mean angle in each problem, in order; null where it took under two steps.
    pub mean_angles: Vec<Option<f64>>,
    /// The cumulative histogram's edges.
    pub angles: Vec<f64>,
    /// The share of all angles that are at least each edge.
    pub share_at_least: Vec<f64>,
}
