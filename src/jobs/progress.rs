//! The `progress` event.

use isodose_plan::Progress;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ProgressEvent {
    /// The 0-based place in the result's `levels`.
    pub level: usize,
    pub levels: usize,
    pub iteration: u64,
    pub objective: Option<f64>,
    pub lower_bound: Option<f64>,
    /// The largest violation of a constraint: in Gy for a dose limit.
    pub violation: f64,
    /// True from when the constraints are proven to clash. The job then goes on to say which, and what must give.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub infeasible: bool,
    pub seconds: f64,
    /// In words, such as the goal that is being sought.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub working_on: Option<String>,
}

impl ProgressEvent {
    pub fn new(progress: Progress, seconds: f64) -> Self {
        let Progress { level, levels, iteration, objective, lower_bound, violation, is_infeasible, working_on, .. } =
            progress;
        Self {
            level,
            levels,
            iteration,
            objective,
            lower_bound,
            violation: violation.min(f64::MAX),
            infeasible: is_infeasible,
            seconds,
            working_on,
        }
    }
}
