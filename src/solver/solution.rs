//! What a solve returns. Why it stopped is a value, not an error.

use super::level_set::{TracePoint, Zigzag};
use super::{Problem, WarmStart};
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
    /// Rounding or overflow left the method no way forward.
    Stalled,
    /// The dose-volume iteration no longer improves the plan.
    Converged,
    TimeLimit,
    Cancelled,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Work {
    pub iterations: u64,
    pub iterations_to_best: u64,
    /// Projection steps worked out, one for each violated set.
    pub projections: u64,
    pub perturbations: u64,
    pub superiorization_steps: u64,
    /// Products with the dose matrix or its transpose, however few rows they needed.
    pub dose_products: u64,
    pub gradients: u64,
    pub factorizations: u64,
}

impl Work {
    /// Adds work that was done after this.
    pub fn append(&mut self, later: &Work) {
        if later.iterations_to_best > 0 {
            self.iterations_to_best = self.iterations + later.iterations_to_best;
        }
        self.iterations += later.iterations;
        self.projections += later.projections;
        self.perturbations += later.perturbations;
        self.superiorization_steps += later.superiorization_steps;
        self.dose_products += later.dose_products;
        self.gradients += later.gradients;
        self.factorizations += later.factorizations;
    }
}

#[derive(Debug, Clone, Default)]
pub struct LevelResult {
    /// The level's value when it ended, if a point that meets its constraints was found.
    pub best: Option<f64>,
    pub lower_bound: Option<f64>,
    pub work: Work,
    pub zigzag: Option<Zigzag>,
}

/// Constraints that no point meets together, even with their tolerances.
#[derive(Debug, Clone)]
pub struct Conflict {
    pub constraints: Vec<usize>,
    /// The violations of all constraints, summed, are proven to be at least this at every point.
    pub least_violation: f64,
}

#[derive(Debug, Clone)]
pub struct Solution {
    pub x: Vec<f64>,
    pub stop_reason: StopReason,
    pub levels: Vec<LevelResult>,
    pub conflict: Option<Conflict>,
    /// For each constraint that binds, the last level's gain for one more unit of room.
    pub multipliers: Vec<Option<f64>>,
    pub ray: Option<Vec<f64>>,
    pub work: Work,
    pub trace: Vec<TracePoint>,
    /// Lets a similar problem start from here.
    pub warm_start: Option<WarmStart>,
}

impl Solution {
    pub(super) fn new(problem: &Problem, x: Vec<f64>, stop_reason: StopReason) -> Self {
        Self {
            x,
            stop_reason,
            levels: vec![LevelResult::default(); problem.levels.len()],
            conflict: None,
            multipliers: vec![None; problem.constraints.len()],
            ray: None,
            work: Work::default(),
            trace: Vec::new(),
            warm_start: None,
        }
    }
}

/// Whether `bound` proves `value` within the relative `gap`, or the `absolute` one, of the optimum.
pub fn within_gap(value: f64, bound: f64, gap: f64, absolute: f64) -> bool {
    value - bound <= (gap * value.abs().min(bound.abs())).max(absolute)
}
