//! The solves of one job, counted and reported as one.

use isodose_solver::descent::{Descent, Exact};
use isodose_solver::sequential::Rounds;
use isodose_solver::{self as solver, Method, Monitor, Problem, Products, Progress, Solution, WarmStart, Work};

pub struct Session<'a> {
    monitor: Monitor<'a>,
    /// Told in words what the next solves are for.
    announce: &'a dyn Fn(String),
    pub work: Work,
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
}

impl<'a> Session<'a> {
    pub fn new(monitor: Monitor<'a>, announce: &'a dyn Fn(String)) -> Self {
        Self { monitor, announce, work: Work::default(), shows_bounds: true, explains_goals: true }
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
        self.monitor.silent()
    }

    /// For an iteration of a descent, which took so many gradients.
    pub fn count_iteration(&mut self, gradients: u64, objective: Option<f64>, violation: f64) {
        self.work.iterations += 1;
        self.work.gradients += gradients;
        self.work.dose_products += 2 * gradients;
        (self.monitor.observer)(Progress::of_descent(objective, violation));
    }

    /// A cycle of so many rounds. Returns the objective, or `None` if the descent was stopped or has overflowed.
    pub fn cycle(&mut self, descent: &mut Descent, rounds: usize, exact: Exact) -> Option<f64> {
        descent.cycle(rounds, exact, &self.monitor).ok()?;
        let Descent { lagrangian, .. } = descent;
        let objective = lagrangian.objective();
        self.count_iteration(std::mem::take(&mut lagrangian.gradients), Some(objective), lagrangian.violation());
        descent.is_finite().then_some(objective)
    }

    pub fn solve(&mut self, problem: &Problem, method: &Method, start: Option<&WarmStart>) -> Solution {
        self.count(|monitor| solver::solve(problem, method, start, monitor))
    }

    pub fn solve_in_rounds(&mut self, rounds: &Rounds, from: Option<&Point>, start: Option<&WarmStart>) -> Solution {
        self.count(|monitor| rounds.solve(from.map(|from| &from.x[..]), start, monitor))
    }

    fn count(&mut self, solve: impl FnOnce(&Monitor) -> Solution) -> Solution {
        let Self { monitor, shows_bounds, .. } = *self;
        let observer =
            |progress: Progress| (monitor.observer)(if shows_bounds { progress } else { progress.without_claims() });
        let solution = solve(&Monitor { observer: &observer, ..monitor });
        tracing::debug!(solution.work.iterations, ?solution.stop_reason, "solved");
        self.work.append(&solution.work);
        solution
    }
}
