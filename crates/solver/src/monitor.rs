//! All that a solver knows of the world: whom to tell, when to stop, and how much memory there is.

use super::StopReason;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Progress {
    /// The 0-based level being solved.
    pub level: usize,
    pub objective: Option<f64>,
    pub lower_bound: Option<crate::LowerBound>,
    /// The largest constraint violation, in that constraint's units.
    pub violation: f64,
    /// Whether the constraints are proven to clash.
    pub is_infeasible: bool,
}

impl Progress {
    pub fn of_descent(objective: Option<f64>, violation: f64) -> Self {
        let (objective, violation) = (objective.filter(|value| value.is_finite()), violation.min(f64::MAX));
        Self { level: 0, objective, lower_bound: None, violation, is_infeasible: false }
    }

    pub fn without_claims(self) -> Self {
        Self { lower_bound: None, is_infeasible: false, ..self }
    }
}

/// Called on the solver's thread once for every iteration, so it must not block.
pub type Observer<'a> = &'a (dyn Fn(Progress) + Sync);

#[derive(Clone, Copy)]
pub struct Monitor<'a> {
    pub observer: Observer<'a>,
    pub cancelled: &'a AtomicBool,
    pub deadline: Option<Instant>,
    /// The most variables that a Newton matrix may cover.
    pub largest_working_set: usize,
}

impl Monitor<'_> {
    /// It tells nobody, and never stops.
    #[cfg(test)]
    pub const SILENT: Self = {
        static NEVER: AtomicBool = AtomicBool::new(false);
        Self { observer: &|_| {}, cancelled: &NEVER, deadline: None, largest_working_set: usize::MAX }
    };

    /// For a side calculation, which is not reported.
    pub fn silent(&self) -> Self {
        Self { observer: &|_| {}, ..*self }
    }

    pub fn stop_reason(&self) -> Option<StopReason> {
        if self.cancelled.load(Ordering::Relaxed) {
            Some(StopReason::Cancelled)
        } else {
            self.deadline.filter(|&deadline| Instant::now() >= deadline).map(|_| StopReason::TimeLimit)
        }
    }
}
