//! What one run of the method is asked, and how a point measures up to it.

use crate::solver::layout::Layout;
use crate::solver::{Constraint, Function, Problem, Work};

#[derive(Clone, Copy)]
pub(super) enum Goal<'a> {
    Minimise(&'a Function),
    Feasibility,
    /// Let every limit give way, and minimise the sum of what they give.
    Elastic,
}

pub(super) struct Stage<'a> {
    pub goal: Goal<'a>,
    pub limits: Vec<Limit<'a>>,
    pub level: usize,
    /// Double precision and every row from the start.
    pub careful: bool,
    pub earlier_iterations: u64,
}

impl Stage<'_> {
    /// The same stage, for a run that follows this work.
    pub fn after(&self, work: &Work) -> Self {
        Self { limits: self.limits.clone(), earlier_iterations: self.earlier_iterations + work.iterations, ..*self }
    }
}

/// function ≤ bound. Bounds are proven for exactly that; a point passes within `tolerance` of it.
#[derive(Clone, Copy)]
pub(super) struct Limit<'a> {
    pub function: &'a Function,
    pub bound: f64,
    pub tolerance: f64,
    /// The part of the tolerance that the iteration aims to use, to have an interior to move in.
    pub widening: f64,
}

impl<'a> Limit<'a> {
    pub fn of(problem: &Problem, constraint: &'a Constraint) -> Self {
        let Constraint { function, tolerance, .. } = constraint;
        let has_no_interior = problem.floor(function) >= 0.0;
        Self {
            function,
            bound: 0.0,
            tolerance: *tolerance,
            widening: if has_no_interior { tolerance / 2.0 } else { 0.0 },
        }
    }

    pub fn of_level(problem: &Problem, function: &'a Function, best: f64) -> Self {
        let (bound, tolerance) = problem.level_bound(best);
        Self { function, bound, tolerance, widening: tolerance / 2.0 }
    }

    pub fn admit(&mut self, violation: f64) {
        if violation > self.widening {
            self.loosen(violation);
        }
    }

    /// Aims midway between a known point's violation and the tolerance.
    pub fn loosen(&mut self, violation: f64) {
        self.widening = self.widening.max((violation.max(0.0) + self.tolerance) / 2.0).min(self.tolerance);
    }

    /// Moves the limit just past a point that breaks it.
    pub fn give_way(&mut self, violation: f64) {
        if violation > self.tolerance {
            self.bound += 1.002 * violation;
        }
        self.loosen(if violation > self.tolerance { 0.0 } else { violation });
    }

    fn is_met(&self, violation: f64) -> bool {
        // The margin covers rounding between these products and the plain ones of the report.
        violation <= self.tolerance * (1.0 - 1e-6) - 1e-12 * self.bound.abs()
    }
}

#[derive(Clone)]
pub(super) struct Candidate {
    pub x: Vec<f64>,
    pub objective: f64,
    /// function − bound, for each limit.
    pub violations: Vec<f64>,
    pub is_met: bool,
}

impl Candidate {
    pub fn new(layout: &Layout, stage: &Stage, x: &[f64], r: &[f64]) -> Self {
        let violations: Vec<f64> =
            stage.limits.iter().map(|limit| layout.value(limit.function, r) - limit.bound).collect();
        let objective = match stage.goal {
            Goal::Minimise(function) => layout.value(function, r),
            Goal::Feasibility | Goal::Elastic => 0.0,
        };
        let is_met = objective.is_finite()
            && stage.limits.iter().zip(&violations).all(|(limit, &violation)| limit.is_met(violation));
        Self { x: x.to_vec(), objective, violations, is_met }
    }

    pub fn measured_in(&self, layout: &Layout, stage: &Stage) -> Self {
        Self::new(layout, stage, &self.x, &layout.product(&self.x))
    }

    pub fn total_violation(&self) -> f64 {
        self.violations.iter().map(|violation| violation.max(0.0)).sum()
    }

    /// Takes the other point if it is better, and says so.
    pub fn keep_better(&mut self, other: Self) -> bool {
        let is_better = match (self.is_met, other.is_met) {
            (true, true) => other.objective < self.objective,
            (false, false) => other.total_violation() < self.total_violation(),
            (_, other_is_met) => other_is_met,
        };
        if is_better {
            *self = other;
        }
        is_better
    }
}
