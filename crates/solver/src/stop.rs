//! Why a solve stopped. It is a value, not an error.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StopReason {
    /// Every level is proven within the gap.
    GapReached,
    /// The model has no objective, and the constraints are met.
    ConstraintsMet,
    /// The constraints are proven to clash.
    Infeasible,
    /// The objective falls without end along `ray`.
    Unbounded,
    /// The objective reached the least value that it can take.
    FloorReached,
    /// A feasibility problem, or the whole solve, used up its iterations.
    IterationLimit,
    /// The method found no way forward.
    Stalled,
    /// The search over goals or dose-volume terms no longer improves the plan.
    Converged,
    TimeLimit,
    Cancelled,
}

/// Why the interior point method found no way forward.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StallCause {
    /// The Newton matrix had no Cholesky factor, or the step from it was not finite.
    NoStep,
    /// The fluence grew without bound, or a number overflowed.
    Diverged,
    /// Neither the gap nor the residuals halved in many iterations.
    NoProgress,
    /// The iteration's own gap vanished, but rounding keeps the certificate from following.
    PrecisionExhausted,
    IterationLimit,
    /// The steps from an earlier plan were too short to be of use.
    PoorWarmStart,
    /// The limits could be neither met nor proven to clash.
    LimitsUndecided,
    /// No working set within the size limit held all the beamlets that the optimum needs.
    WorkingSetExhausted,
}
