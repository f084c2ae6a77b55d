//! What one run of the method is asked, and how a point measures up to it.

use crate::interior::tuning;
use crate::layout::Layout;
use crate::linalg::vector;
use crate::{Constraint, Function, Problem, Sum};

#[derive(Clone, Copy)]
pub enum Task<'a> {
    Minimise(&'a Function),
    Feasibility,
    /// Let every limit give way, and minimise the sum of what they give.
    Elastic,
}

pub struct Stage<'a> {
    pub task: Task<'a>,
    pub limits: Vec<Limit<'a>>,
    pub level: usize,
    /// Without the shortcuts that can cause a stall.
    pub is_safeguarded: bool,
}

impl Stage<'_> {
    /// How far each limit is widened, where it is.
    pub fn widenings(&self) -> Vec<Option<f64>> {
        self.limits.iter().map(|limit| Some(limit.widening.max(0.0))).collect()
    }

    pub fn has_elastic_limits(&self) -> bool {
        self.limits.iter().any(|limit| limit.weight.is_some())
    }
}

/// function ≤ bound. Bounds are proven for exactly that; a point passes within `tolerance` of it.
#[derive(Clone, Copy)]
pub struct Limit<'a> {
    pub function: &'a Function,
    pub bound: f64,
    pub tolerance: f64,
    /// How far past the bound the iteration aims: a part of the tolerance, to have an interior to move
    /// in, or with no tolerance a little under zero, since iterates may only converge from outside.
    pub widening: f64,
    pub weight: Option<f64>,
}

impl<'a> Limit<'a> {
    pub fn of(problem: &Problem, constraint: &'a Constraint) -> Self {
        let Constraint { function, tolerance, weight, .. } = constraint;
        let size = |sum: &Sum| {
            problem.row_limit(sum).map_or(sum.constant.abs(), |term| vector::max_abs(&problem.terms[term].offsets))
        };
        let inset = tuning::LIMIT_INSET * function.branches.iter().map(size).fold(0.0, f64::max);
        let widening = match tolerance {
            _ if *tolerance <= inset => -inset,
            _ if problem.floor(function) >= 0.0 => tolerance / 2.0,
            _ => 0.0,
        };
        Self { function, bound: 0.0, tolerance: *tolerance, widening, weight: *weight }
    }

    pub fn of_level(problem: &Problem, function: &'a Function, best: f64, gap: f64) -> Self {
        let (bound, tolerance) = problem.level_bound(function, best);
        let inset = (tuning::CEILING_INSET * gap * (bound - best)).max(4.0 * tuning::BOUND_MARGIN * bound.abs());
        Self {
            function,
            bound,
            tolerance,
            widening: if tolerance > 0.0 { tolerance / 2.0 } else { -inset },
            weight: None,
        }
    }

    pub fn admit(&mut self, violation: f64) {
        if violation > self.widening.max(0.0) {
            self.loosen(violation);
        }
    }

    /// Aims midway between a known point's violation and the tolerance.
    pub fn loosen(&mut self, violation: f64) {
        let midway = ((violation.max(0.0) + self.tolerance) / 2.0).min(self.tolerance);
        self.widening = if self.widening < 0.0 { self.widening / 2.0 } else { self.widening.max(midway) };
    }

    fn is_met(&self, violation: f64) -> bool {
        self.weight.is_some()
            || violation <= self.tolerance * (1.0 - tuning::TOLERANCE_MARGIN) - tuning::BOUND_MARGIN * self.bound.abs()
    }
}

#[derive(Clone)]
pub struct Candidate {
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
        let objective = match stage.task {
            Task::Minimise(function) => {
                let priced = stage
                    .limits
                    .iter()
                    .zip(&violations)
                    .filter_map(|(limit, miss)| Some(limit.weight? * miss.max(0.0)));
                priced.fold(layout.value(function, r), |sum, cost| sum + cost)
            }
            Task::Feasibility | Task::Elastic => 0.0,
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
