//! The solves of one job, counted and reported as one.

use isodose_solver::{self as solver, Method, Monitor, Problem, Products, Progress, Solution, WarmStart, Work};

pub struct Session<'a> {
    monitor: Monitor<'a>,
    /// Told in words what the next solves are for.
    announce: &'a dyn Fn(String),
    pub work: Work,
    /// The level that a solve's first one is reported as.
    pub level: usize,
    /// Whether the solves' bounds hold for the user's model, and so may be shown.
    pub shows_bounds: bool,
    /// Whether the bounds on missed goals will be shown. With only some of the beamlets they are not.
    pub explains_goals: bool,
}

/// A fluence, with each operand's product.
#[derive(Clone)]
pub struct Point {
    pub x: Vec<f64>,
    pub products: Products,
}

impl Point {
    pub fn new(problem: &Problem, x: Vec<f64>) -> Self {
        Self { products: problem.products(&x), x }
    }

    /// The share `part` of the way to `other`.
    pub fn toward(&self, problem: &Problem, other: &Self, part: f64) -> Self {
        let mix = |(&from, &to): (&f64, &f64)| (from + part * (to - from)).clamp(from.min(to), from.max(to));
        Self::new(problem, self.x.iter().zip(&other.x).map(mix).collect())
    }
}

impl<'a> Session<'a> {
    pub fn new(monitor: Monitor<'a>, announce: &'a dyn Fn(String)) -> Self {
        Self { monitor, announce, work: Work::default(), level: 0, shows_bounds: true, explains_goals: true }
    }

    /// After a stop, the last activity stays as what was left unfinished.
    pub fn announce(&self, activity: String) {
        if self.stop_reason().is_some() {
            return;
        }
        tracing::debug!(self.work.iterations, activity, "next step");
        (self.announce)(activity);
    }

    pub fn stop_reason(&self) -> Option<solver::StopReason> {
        self.monitor.stop_reason()
    }

    /// For a side calculation, which is neither counted nor reported.
    pub fn silent(&self) -> Monitor<'a> {
        Monitor { observer: &|_| {}, ..self.monitor }
    }

    /// For an iteration of a descent, which took so many gradients.
    pub fn count_iteration(&mut self, gradients: u64, objective: Option<f64>, violation: f64) {
        self.work.iterations += 1;
        self.work.gradients += gradients;
        self.work.dose_products += 2 * gradients;
        (self.monitor.observer)(Progress {
            level: self.level,
            iteration: self.work.iterations,
            objective: objective.filter(|value| value.is_finite()),
            lower_bound: None,
            is_infeasible: false,
            violation: violation.min(f64::MAX),
        });
    }

    pub fn solve(&mut self, problem: &Problem, method: &Method, start: Option<&WarmStart>) -> Solution {
        let Self { monitor, level, shows_bounds, work: Work { iterations, .. }, .. } = *self;
        let observer = |progress: Progress| {
            (monitor.observer)(Progress {
                level: level + progress.level,
                iteration: iterations + progress.iteration,
                lower_bound: progress.lower_bound.filter(|_| shows_bounds),
                is_infeasible: progress.is_infeasible && shows_bounds,
                ..progress
            })
        };
        let solution = solver::solve(problem, method, start, &Monitor { observer: &observer, ..monitor });
        tracing::debug!(solution.work.iterations, ?solution.stop_reason, "solved");
        self.work.append(&solution.work);
        solution
    }
}
