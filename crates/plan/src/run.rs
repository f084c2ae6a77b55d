//! The pipeline: check and lower, search, choose beams, deliver or normalise, report.

use super::beams;
use super::case::{Case, Dvh, PerScenario};
use super::delivery;
use super::error::InputError;
use super::goals;
use super::lower::{BeamChoice, Budget, Draft, Plan, Scanning, Treatment};
use super::model::Model;
use super::normalise;
use super::outcome::Outcome;
use super::report::{Findings, Maps, Report, maps};
use super::search::pareto::{self, FrontPlan};
use super::search::{Session, conflict};
use crate::warning::Warning;
use isodose_solver::{self as solver, LowerBound, Monitor, Products, Solution, WarmStart};
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// Everything that a run produces.
#[derive(Serialize, Deserialize)]
pub struct Planned {
    pub report: Report,
    /// There are none without a case.
    pub doses: PerScenario<Vec<f64>>,
    #[serde(default)]
    pub maps: Maps,
    pub dvh: Dvh,
    pub warm_start: WarmStart,
    /// For each plan of a Pareto front, its doses.
    #[serde(skip)]
    pub front_doses: Vec<PerScenario<Vec<f64>>>,
}

/// How a run stands after one iteration.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// The 0-based level being solved.
    pub level: usize,
    /// How many levels there are.
    pub levels: usize,
    /// Counted over the whole run.
    pub iteration: u64,
    /// The level's value, or while goals are settled the weighted sum of their misses.
    pub objective: Option<f64>,
    /// A proven bound on the level's value.
    pub lower_bound: Option<f64>,
    /// The largest violation of a constraint, in that constraint's unit.
    pub violation: f64,
    /// Whether the constraints are proven to clash. The run then goes on to say which, and what must give.
    pub is_infeasible: bool,
    /// In words, such as the goal that is being sought.
    pub working_on: Option<String>,
}

/// What narrows the ideal fluence, in this order.
enum Stage<'a> {
    Beams(&'a BeamChoice),
    Leaves(&'a Treatment),
    Spots(&'a Scanning),
}

fn keep<T>((finding, solution): (T, Solution), place: &mut Option<T>) -> Solution {
    *place = Some(finding);
    solution
}

impl Plan {
    /// Errors point into the request, so they start with `/model`, but for memory, which the case takes too.
    pub fn new(case: Option<Arc<Case>>, model: Model, budget: Budget) -> Result<Self, InputError> {
        Draft::new(case, model, budget)
            .and_then(goals::write_objectives)
            .and_then(Self::lower)
            .map_err(InputError::of_model)
    }

    /// Runs on the current rayon pool. `earlier` is the job that `start_from` names.
    pub fn run(
        mut self,
        earlier: Option<WarmStart>,
        observer: &(dyn Fn(Progress) + Sync),
        cancelled: &AtomicBool,
    ) -> Planned {
        let (activity, levels) = (Mutex::new(None), self.levels());
        let announce = |words| *activity.lock().unwrap_or_else(PoisonError::into_inner) = Some(words);
        let (clashes, iterations) = (AtomicBool::new(false), AtomicU64::new(0));
        let observer = |solver::Progress { level, objective, lower_bound, violation, is_infeasible }| {
            let is_infeasible = clashes.fetch_or(is_infeasible, Ordering::Relaxed) || is_infeasible;
            let working_on = activity.lock().unwrap_or_else(PoisonError::into_inner).clone();
            observer(Progress {
                level,
                levels,
                iteration: 1 + iterations.fetch_add(1, Ordering::Relaxed),
                objective,
                lower_bound: lower_bound.map(LowerBound::value),
                violation,
                is_infeasible,
                working_on,
            });
        };
        let time_limit = self.model.solver.as_ref().and_then(|solver| solver.time_limit);
        let deadline = time_limit.map(|seconds| self.started + Duration::from_secs_f64(seconds));
        let largest_working_set = self.footprint.largest_working_set;
        let session =
            &mut Session::new(Monitor { observer: &observer, cancelled, deadline, largest_working_set }, &announce);
        let start =
            self.model.start.clone().map(WarmStart::at).or(earlier).filter(|start| start.x.len() == self.variables());
        if self.model.pareto.is_some()
            && let Some(planned) = self.explore_front(start.as_ref(), session)
        {
            return planned;
        }
        let (mut solution, mut findings) = self.search(start.as_ref(), session);
        let unfinished =
            activity.lock().unwrap_or_else(PoisonError::into_inner).take().filter(|_| session.stop_reason().is_some());
        self.warnings.extend(unfinished.map(|working_on| Warning::Unfinished { working_on }));
        findings.normalization = self.normalize(&mut solution);
        self.report(solution, findings)
    }

    fn search(&self, start: Option<&WarmStart>, session: &mut Session) -> (Solution, Findings) {
        let (mut solution, goal_bounds) = goals::solve(self, start, session);
        let mut findings = Findings { goal_bounds, ..Findings::default() };
        let stages = [
            self.beam_choice.as_deref().map(Stage::Beams),
            self.treatment.as_deref().map(Stage::Leaves),
            self.scanning.as_deref().map(Stage::Spots),
        ];
        for stage in stages.into_iter().flatten() {
            if solution.conflict.is_some() {
                break;
            }
            solution = match stage {
                Stage::Beams(choice) => keep(beams::choose(self, choice, solution, session), &mut findings.chosen),
                Stage::Leaves(treatment) => {
                    keep(delivery::deliver(self, treatment, solution, session), &mut findings.delivered)
                }
                Stage::Spots(scanning) => {
                    keep(delivery::scan(self, scanning, solution, session), &mut findings.scanned)
                }
            };
        }
        if let Some(clash) = &mut solution.conflict {
            findings.conflict_is_irreducible = conflict::make_irreducible(&self.problem, clash, &solution.x, session);
            conflict::illustrate(self, &mut solution, session);
        }
        (Solution { work: session.work, ..solution }, findings)
    }

    /// The first plan, with the front. `None` if the constraints clash, which an ordinary run then explains.
    fn explore_front(&mut self, start: Option<&WarmStart>, session: &mut Session) -> Option<Planned> {
        let (mut first, mut front_doses) = (None, Vec::new());
        let judge = |plan: &Plan, solution, weights| {
            let planned = plan.report(solution, Findings::default());
            let Report { outcome, ref objectives, ref levels, ref fluence, ref ray, .. } = planned.report;
            let objectives: Option<Vec<f64>> = objectives.iter().map(|objective| objective.value).collect();
            let objectives = objectives.filter(|_| outcome.meets_constraints() && ray.is_none());
            let on_front = objectives.map(|objectives| FrontPlan {
                weights,
                objectives,
                lower_bound: levels[0].lower_bound,
                outcome,
                fluence: fluence.clone(),
            });
            front_doses.extend(on_front.as_ref().map(|_| planned.doses.clone()));
            first.get_or_insert(planned);
            on_front
        };
        let front = pareto::explore(self, start, session, judge);
        let mut first = first.filter(|first| first.report.outcome != Outcome::Infeasible)?;
        let (report, wanted) = (&mut first.report, self.model.pareto?.plans);
        if (1..wanted).contains(&front_doses.len()) {
            report.said.extend([Warning::FrontIncomplete { plans: front_doses.len(), wanted }]);
        }
        (report.front, report.stop_reason) = (front, session.stop_reason().unwrap_or(report.stop_reason));
        (report.work.counts, report.work.seconds) = (session.work, self.started.elapsed().as_secs_f64());
        Some(Planned { front_doses, ..first })
    }

    /// Returns the factor, and the products before it.
    pub(crate) fn normalize(&mut self, solution: &mut Solution) -> Option<(f64, Products)> {
        let spec = self.model.normalize.as_ref()?;
        let products = self.problem.products(&solution.x);
        let Some(factor) = normalise::factor(self, &solution.x, &products) else {
            self.warnings
                .push(Warning::NotNormalized { metric: spec.metric.clone(), structure: spec.structure.clone() });
            return None;
        };
        solution.x.iter_mut().for_each(|x| *x *= factor);
        Some((factor, products))
    }

    pub(crate) fn report(&self, mut solution: Solution, findings: Findings) -> Planned {
        let products = self.problem.products(&solution.x);
        let doses = self.quantities.doses(&products);
        let (mut assessment, maps) = (self.assess(&products), maps(self, &solution.x, &doses));
        let other_doses = self.anatomy.assess_maps(doses.nominal().unwrap_or(&&[][..]), &maps, &mut assessment);
        let warm_start = solution.warm_start.take().unwrap_or_else(|| WarmStart::at(solution.x.clone()));
        let report = Report::new(self, solution, findings, &products, &assessment, other_doses);
        Planned {
            report,
            doses: doses.map(|dose| dose.to_vec()),
            maps,
            dvh: assessment.dvh,
            warm_start,
            front_doses: Vec::new(),
        }
    }
}
