//! The record of one run: its best point, what is proven about it, and how it ended.

use super::context::Context;
use super::formulation::{Candidate, Point, Program, Stage, Task};
use super::proof::{self, Certificate, Claim, Conflict, LowerBound, Subject, Support, conflict};
use crate::warm_start::Restart;
use crate::{Progress, StallCause, StopReason, Work};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum End {
    Done,
    /// The limits, as widened, cannot be met, or it looks that way.
    Infeasible,
    Stalled(StallCause),
    /// Variables outside the working set could do better.
    Reprice,
    Stopped(StopReason),
}

pub struct Run {
    pub end: End,
    pub best: Candidate,
    /// A value that the objective is never under, whatever the limits.
    floor: LowerBound,
    has_elastic_limits: bool,
    /// For the limits as they are widened.
    pub bound: LowerBound,
    /// Where `best` leans on the tolerances: a bound for limits that are eased as far as it needs.
    eased_bound: Option<LowerBound>,
    /// Only an elastic run looks for one.
    pub conflict: Option<Conflict>,
    pub support: Option<Support>,
    pub multipliers: Vec<Option<f64>>,
    pub restart: Restart,
    pub work: Work,
    /// On earlier working sets.
    pub earlier_iterations: u64,
}

/// What is known of the latest iterate.
pub struct Measure {
    pub objective: f64,
    pub certificate: Certificate,
}

impl Run {
    pub fn new(context: Context, stage: &Stage, point: &Point, guess: Option<&[f64]>) -> Self {
        let layout = context.layout;
        let mut best = Candidate::new(layout, stage, point.x(), &point.r);
        if let Some(x) = guess.map(|x| layout.problem.clamped(Some(x))) {
            best.keep_better(Candidate::new(layout, stage, &x, &layout.product(&x)));
        }
        let floor = if let Task::Minimise(objective) = stage.task {
            proof::floor(layout.problem, objective)
        } else {
            LowerBound::NONE
        };
        Self {
            end: End::Stalled(StallCause::IterationLimit),
            best,
            floor,
            has_elastic_limits: stage.has_elastic_limits(),
            bound: floor,
            eased_bound: None,
            conflict: None,
            support: None,
            multipliers: vec![None; stage.limits.len()],
            restart: Restart::default(),
            work: Work::default(),
            earlier_iterations: 0,
        }
    }

    /// Whether the best point beats every point that meets the limits as widened. `bound` then says nothing of it.
    pub fn leans_on_tolerance(&self) -> bool {
        self.best.is_met
            && !self.has_elastic_limits
            && self.bound.value() >= self.best.objective
            && self.best.objective > self.floor.value()
            && self.best.total_violation() > 0.0
    }

    /// A bound that holds for the best point too, and so shows a real distance.
    pub fn proven_bound(&self) -> LowerBound {
        let bound = if self.leans_on_tolerance() { self.eased_bound.unwrap_or(self.floor) } else { self.bound };
        if self.best.is_met && bound.value() > self.best.objective { self.floor } else { bound }
    }

    /// Keeps the best point, bound and conflict, and reports progress. `needs_certificate` is asked with the objective.
    pub fn measure(
        &mut self,
        context: Context,
        stage: &Stage,
        program: &Program,
        point: &Point,
        needs_certificate: impl Fn(f64) -> bool,
    ) -> Measure {
        let candidate = Candidate::new(context.layout, stage, point.x(), &point.r);
        let of_constraints = candidate.violations.iter().take(context.layout.problem.constraints.len());
        let (objective, violation) =
            (candidate.objective, of_constraints.fold(0.0, |max: f64, &violation| max.max(violation)));
        if self.best.keep_better(candidate.clone()) {
            self.work.iterations_to_best = self.work.iterations;
        }
        let known = if self.best.is_met { self.best.objective } else { f64::INFINITY };
        let is_minimising = matches!(stage.task, Task::Minimise(_));
        let subject = if is_minimising { Subject::Objective { known } } else { Subject::Violations { reach: 0.0 } };
        let claim = Claim { allowances: &stage.widenings(), subject };
        let certificate = if needs_certificate(objective) {
            proof::certify(stage, program, point, &claim)
        } else {
            Certificate::NONE
        };
        self.restart.reduced_costs.clone_from(&certificate.reduced_costs);
        match stage.task {
            Task::Minimise(_) => {
                // With elastic limits it is no bound until the multipliers are within their weights, so only the latest counts.
                self.bound = if self.has_elastic_limits { self.floor } else { self.bound }.max(certificate.bound);
                self.ease(stage, program, point, candidate);
            }
            Task::Elastic => {
                self.conflict = conflict::prove(stage, program, point, &self.best).or(self.conflict.take())
            }
            Task::Feasibility => {}
        }
        (context.monitor.observer)(Progress {
            level: stage.level,
            objective: is_minimising.then_some(objective),
            lower_bound: self.proven_bound().if_finite(),
            violation,
            is_infeasible: self.conflict.is_some(),
        });
        Measure { objective, certificate }
    }

    /// In place of a best point that leans on the tolerances takes the latest, which leans less, and bounds that.
    fn ease(&mut self, stage: &Stage, program: &Program, point: &Point, latest: Candidate) {
        self.eased_bound = None;
        if self.leans_on_tolerance() && latest.is_met {
            (self.best, self.work.iterations_to_best) = (latest, self.work.iterations);
        }
        if self.leans_on_tolerance() {
            let eased = stage.limits.iter().zip(&self.best.violations);
            let allowances: Vec<_> =
                eased.map(|(limit, violation)| Some(violation.max(limit.widening).max(0.0))).collect();
            let known = self.best.objective;
            let claim = Claim { allowances: &allowances, subject: Subject::Objective { known } };
            self.eased_bound = Some(proof::certify(stage, program, point, &claim).bound.max(self.floor));
        }
    }

    /// Whether no other run is worth trying. One for the bound alone keeps what it has, unless the limits may clash.
    pub fn is_final(&self, context: Context) -> bool {
        let has_bound = context.settings.support_over.is_some() && self.best.is_met && self.bound.if_finite().is_some();
        has_bound || matches!(self.end, End::Done | End::Stopped(_))
    }

    pub fn ended(self, end: End) -> Self {
        Self { end, ..self }
    }

    /// This run followed by another on the same stage, whose limits may be wider.
    pub fn then(mut self, mut later: Run) -> Run {
        self.work.append(&later.work);
        if later.end != End::Done && later.best.keep_better(self.best) {
            later.eased_bound = None;
        }
        if self.bound.value() < later.best.objective && !later.leans_on_tolerance() {
            later.bound = later.bound.max(self.bound);
        }
        Run { work: self.work, conflict: later.conflict.or(self.conflict), ..later }
    }
}
