//! What a solve returns.

use super::level_set::{TracePoint, Zigzag};
use super::{Conflict, LowerBound, Problem, StallCause, StopReason, Support, WarmStart, Work};

#[derive(Debug, Clone, Default)]
pub struct LevelResult {
    /// The level's value when it ended, if a point that meets its constraints was found.
    pub best: Option<f64>,
    /// The point at which it ended.
    pub x: Vec<f64>,
    pub lower_bound: Option<LowerBound>,
    /// The point uses the constraints' tolerances to beat every point that meets them exactly. The bound
    /// then holds for all points that miss them by no more than it does.
    pub leans_on_tolerance: bool,
    pub support: Option<Support>,
    pub work: Work,
    pub zigzag: Option<Zigzag>,
}

#[derive(Debug, Clone)]
pub struct Solution {
    pub x: Vec<f64>,
    pub stop_reason: StopReason,
    pub stall_cause: Option<StallCause>,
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
    /// Whether its point meets the constraints.
    pub fn is_met(&self) -> bool {
        self.levels.first().map_or(self.stop_reason == StopReason::ConstraintsMet, |level| level.best.is_some())
    }

    pub fn new(problem: &Problem, x: Vec<f64>, stop_reason: StopReason) -> Self {
        Self {
            x,
            stop_reason,
            stall_cause: None,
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
