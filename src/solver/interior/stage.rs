//! What one run of the method is asked, and how a point measures up to it.

use crate::linalg::vector;
use crate::solver::layout::Layout;
use crate::solver::{Constraint, Function, Problem, Sum, Work};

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
    /// How far past the bound the iteration aims: a part of the tolerance, to have an interior to move
    /// in, or with no tolerance a little under zero, since iterates may only converge from outside.
    pub widening: f64,
}

impl<'a> Limit<'a> {
    pub fn of(problem: &Problem, constraint: &'a Constraint) -> Self {
        let Constraint { function, tolerance, .. } = constraint;
        let size = |sum: &Sum| {
            problem.row_limit(sum).map_or(sum.constant.abs(), |term| vector::max_abs(&problem.terms[term].offsets))
        };
        let widening = match tolerance {
            0.0 => -1e-9 * function.branches.iter().map(size).fold(0.0, f64::max),
            _ if problem.floor(function) >= 0.0 => tolerance / 2.0,
            _ => 0.0,
        };
        Self { function, bound: 0.0, tolerance: *tolerance, widening }
    }

    pub fn of_level(problem: &Problem, function: &'a Function, best: f64, gap: f64) -> Self {
        let (bound, tolerance) = problem.level_bound(best);
        let inset = (0.01 * gap * (bound - best)).max(4e-12 * bound.abs());
        Self { function, bound, tolerance, widening: if tolerance > 0.0 { tolerance / 2.0 } else { -inset } }
    }

    pub fn admit(&mut self, violation: f64) {
        if violation > self.widening.max(0.0) {
            self.loosen(violation);
        }
    }

    /// Aims midway between a known point's violation and the tolerance.
    pub fn loosen(&mut self, violation: f64) {
        let midway = ((violation.max(0.0) + self.tolerance) / 2.0).min(self.tolerance);
        self.widening = if self.tolerance > 0.0 { self.widening.max(midway) } else { self.widening / 2.0 };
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
