//! Runs a checked plan: solve, normalise, report.

use super::{Dvh, Plan, Report, dose_volume, pareto};
use crate::solver::{self, Monitor, Observer, Solution, WarmStart};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// Everything that a run produces.
pub struct Planned {
    pub report: Report,
    /// In each scenario, nominal first; none without a case.
    pub doses: Vec<Vec<f64>>,
    pub dvh: Dvh,
    pub warm_start: WarmStart,
    /// For each plan of a Pareto front, its doses.
    pub front_doses: Vec<Vec<Vec<f64>>>,
}

impl Plan {
    /// Runs on the current rayon pool. `earlier` is the job that `start_from` names.
    pub fn run(mut self, earlier: Option<WarmStart>, observer: Observer, cancelled: &AtomicBool) -> Planned {
        let time_limit = self.model.solver.as_ref().and_then(|solver| solver.time_limit);
        let monitor = Monitor {
            observer,
            cancelled,
            deadline: time_limit.map(|seconds| self.started + Duration::from_secs_f64(seconds)),
        };
        let start = self
            .model
            .start
            .clone()
            .map(|x| WarmStart { x, levels: Vec::new() })
            .or(earlier)
            .filter(|start| start.x.len() == self.variables());
        if self.model.pareto.is_some() {
            return pareto::explore(self, start, &monitor);
        }
        let mut solution = if self.let_offs.is_empty() {
            solver::solve(&self.problem, &self.method, start.as_ref(), &monitor)
        } else {
            dose_volume::solve(&self.problem, &self.let_offs, &self.method, start.as_ref(), &monitor)
        };
        let factor = self.normalize(&mut solution);
        let mut planned = self.finish(solution);
        planned.report.normalization_factor = factor;
        planned
    }

    pub(super) fn finish(&self, mut solution: Solution) -> Planned {
        let mut products = self.problem.products(&solution.x);
        let assessment = self.anatomy.assess(&products[..products.len() - 1]);
        let warm_start =
            solution.warm_start.take().unwrap_or_else(|| WarmStart { x: solution.x.clone(), levels: Vec::new() });
        let report = Report::new(self, solution, &products, &assessment);
        products.pop();
        Planned { report, doses: products, dvh: assessment.dvh, warm_start, front_doses: Vec::new() }
    }

    fn normalize(&mut self, solution: &mut Solution) -> Option<f64> {
        let (metric, spec) = self.normalization.zip(self.model.normalize.as_ref())?;
        let dose = self.case.as_ref()?.matrix().product(&solution.x);
        let factor = spec.dose / metric.of(&self.anatomy.distribution(&spec.structure, &dose));
        if !(factor > 0.0 && factor < 1e50) {
            self.warnings
                .push(format!("the plan was not normalised: its {} in `{}` is zero", spec.metric, spec.structure));
            return None;
        }
        solution.x.iter_mut().for_each(|x| *x *= factor);
        Some(factor)
    }
}
