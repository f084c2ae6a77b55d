//! The main loop: take a step, measure the point, certify it, and decide whether to go on.

use super::certificate::{self, Certificate, Claim};
use super::normal::Normal;
use super::point::Point;
use super::program::Program;
use super::restart::Restart;
use super::sifting::Sieve;
use super::stage::{Candidate, Goal, Stage};
use super::start::{self, Origin};
use super::step::Step;
use super::waking::Waking;
use super::{Context, conflict};
use crate::linalg::Interrupted;
use crate::linalg::vector::max_abs;
use crate::solver::{Conflict, Progress, StopReason, Work, within_gap};

const MOST_ITERATIONS: u64 = 200;
/// A run is given up after this many iterations in which neither the gap nor the residuals halve.
const PATIENCE: u64 = 20;
/// With fewer pairs, a few of them are no longer a negligible share.
const FEWEST_PAIRS_TO_BE_BOLD: usize = 500;
/// After exact steps a feasible point is about its gap above its bound. This many gaps show inexact ones.
const TRAILING: f64 = 10.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum End {
    Done,
    /// The limits, as widened, cannot be met, or it looks that way.
    Infeasible,
    Stalled,
    /// Variables outside the working set could do better.
    Reprice,
    Stopped(StopReason),
}

pub(super) struct Run {
    pub end: End,
    pub best: Candidate,
    pub bound: f64,
    /// Only an elastic run looks for one.
    pub conflict: Option<Conflict>,
    pub multipliers: Vec<Option<f64>>,
    pub restart: Restart,
    pub work: Work,
}

impl Run {
    /// This run followed by another on the same stage.
    pub fn then(mut self, mut later: Run) -> Run {
        self.work.append(&later.work);
        later.best.keep_better(self.best);
        Run { work: self.work, bound: self.bound.max(later.bound), conflict: later.conflict.or(self.conflict), ..later }
    }
}

struct Path<'a> {
    context: Context<'a>,
    stage: &'a Stage<'a>,
    sieve: Option<&'a Sieve>,
    program: &'a Program<'a>,
    point: Point,
    waking: Waking,
    is_resumed: bool,
    /// The share of the start's residuals that the steps have left.
    infeasibility: f64,
    run: Run,
}

pub(super) fn follow(context: Context, stage: &Stage, sieve: Option<&Sieve>, origin: Origin) -> Run {
    let layout = context.layout;
    let program = &Program::new(context, stage, sieve.map_or(&[], |sieve| &sieve.closed));
    let (point, waking) = start::first_point(context, stage, program, origin);
    let mut run = Run {
        end: End::Stalled,
        best: Candidate::new(layout, stage, point.x(), &point.r),
        bound: if let Goal::Minimise(objective) = stage.goal {
            layout.problem.floor(objective)
        } else {
            f64::NEG_INFINITY
        },
        conflict: None,
        multipliers: vec![None; stage.limits.len()],
        restart: Restart::default(),
        work: Work::default(),
    };
    if let Some(x) = origin.x().map(|x| layout.problem.clamped(Some(x))) {
        run.best.keep_better(Candidate::new(layout, stage, &x, &layout.product(&x)));
    }
    let mut path = Path {
        context,
        stage,
        sieve,
        program,
        point,
        waking,
        is_resumed: matches!(origin, Origin::Resume(..)),
        infeasibility: 1.0,
        run,
    };
    let end = path
        .iterate()
        .unwrap_or_else(|Interrupted| End::Stopped(context.monitor.stop_reason().unwrap_or(StopReason::Cancelled)));
    let Path { point, mut run, .. } = path;
    if end == End::Done && run.work.iterations > 0 {
        run.multipliers = certificate::binding_multipliers(context, stage, program, &point, &run.best);
    }
    Run { end, restart: Restart::new(program, &point, run.best.objective, run.restart.reduced_costs), ..run }
}

impl Path<'_> {
    fn iterate(&mut self) -> Result<End, Interrupted> {
        if self.is_done() {
            return Ok(End::Done);
        }
        let (context, stage, program) = (self.context, self.stage, self.program);
        let interrupt = || context.monitor.stop_reason().is_some();
        let mut normal = Normal::new(program, stage.careful || context.gap < 1e-6, self.is_resumed, &interrupt)?;
        let first_gap = self.point.gap();
        let (mut milestone, mut milestone_at, mut short_steps) = ((first_gap, 1.0), 0, 0);
        for iteration in 1..=MOST_ITERATIONS {
            // Aiming far under the gap asked for would only shrink the margin that the certificate lives on.
            let least_gap = 0.2 * context.gap * self.run.bound.abs().min(self.run.best.objective.abs());
            let may_be_bold = !stage.careful && self.point.s.len() > FEWEST_PAIRS_TO_BE_BOLD;
            let Some(step) = Step::find(context, program, &self.point, &mut normal, least_gap, may_be_bold)? else {
                break;
            };
            let may_rest = self.point.gap() > 10.0 * context.gap * self.run.best.objective.abs();
            self.infeasibility *= 1.0 - step.take(program, &mut self.point, &self.waking, may_rest);
            let dose_products = normal.work.dose_products + 3 * iteration;
            self.run.work = Work {
                iterations: iteration,
                iterations_to_best: self.run.work.iterations_to_best,
                gradients: iteration,
                dose_products,
                ..normal.work
            };
            let gap = self.point.gap();
            if !gap.is_finite() || !self.point.w.iter().all(|w| w.abs() < 1e100) {
                break;
            }
            let (objective, certificate) = self.measure(iteration);
            tracing::trace!(iteration, objective, bound = self.run.bound, gap, step.length, products = dose_products);
            if self.is_done() {
                return Ok(End::Done);
            }

            normal.doubts_folds |= self.is_proof_trailing(objective, &certificate);
            // Steps are short for a reason: limits that clash, or a start from too different a problem.
            short_steps = if step.length < 0.1 { short_steps + 1 } else { 0 };
            let is_blocked = short_steps >= 2 && self.infeasibility > 0.01 && !stage.careful;
            if is_blocked && self.is_resumed {
                break;
            }
            if !self.run.best.is_met
                && !matches!(stage.goal, Goal::Elastic)
                && (is_blocked || conflict::is_evident(stage, program, &self.point))
            {
                return Ok(End::Infeasible);
            }
            if self.wants_other_variables(objective, &certificate) {
                return Ok(End::Reprice);
            }
            if gap < milestone.0 / 2.0 || (1e-12..milestone.1 / 2.0).contains(&self.infeasibility) {
                (milestone, milestone_at) = ((gap.min(milestone.0), self.infeasibility), iteration);
            }
            if iteration - milestone_at > PATIENCE
                || gap < 1e-30 * first_gap
                || max_abs(self.point.x()) > 1e12 * context.scale
            {
                break;
            }
        }
        Ok(End::Stalled)
    }

    /// Keeps the best point, bound and conflict, and reports progress. Returns the point's objective.
    fn measure(&mut self, iteration: u64) -> (f64, Certificate) {
        let Self { context, stage, program, point, run, .. } = self;
        let candidate = Candidate::new(context.layout, stage, point.x(), &point.r);
        let of_constraints = candidate.violations.iter().take(context.layout.problem.constraints.len());
        let (objective, violation) =
            (candidate.objective, of_constraints.fold(0.0, |max: f64, &violation| max.max(violation)));
        if run.best.keep_better(candidate) {
            run.work.iterations_to_best = iteration;
        }
        let allowances = vec![Some(0.0); stage.limits.len()];
        let claim = match stage.goal {
            Goal::Minimise(_) => {
                Claim::Bound { known: if run.best.is_met { run.best.objective } else { f64::INFINITY } }
            }
            Goal::Elastic | Goal::Feasibility => Claim::Clash { allowances: &allowances, reach: 0.0 },
        };
        let certificate = certificate::certify(stage, program, point, &claim);
        run.restart.reduced_costs.clone_from(&certificate.reduced_costs);
        match claim {
            Claim::Bound { known } => run.bound = run.bound.max(certificate.value.min(known)),
            Claim::Clash { .. } if matches!(stage.goal, Goal::Elastic) => {
                run.conflict = conflict::prove(stage, program, point, &run.best).or(run.conflict.take())
            }
            Claim::Clash { .. } => {}
        }
        (context.monitor.observer)(Progress {
            level: stage.level,
            iteration: stage.earlier_iterations + iteration,
            objective: matches!(stage.goal, Goal::Minimise(_)).then_some(objective),
            lower_bound: Some(run.bound).filter(|bound| bound.is_finite()),
            violation,
        });
        (objective, certificate)
    }

    fn is_done(&self) -> bool {
        let (Run { best, bound, conflict, .. }, absolute) = (&self.run, self.context.layout.problem.slack.absolute);
        match self.stage.goal {
            // The margins cover rounding between these products and the plain ones of the report.
            Goal::Minimise(_) => {
                best.is_met
                    && within_gap(best.objective, *bound, self.context.gap * (1.0 - 1e-3), absolute * (1.0 - 1e-3))
            }
            Goal::Feasibility => best.is_met,
            Goal::Elastic => {
                best.is_met || conflict.as_ref().is_some_and(|conflict| conflict::is_tight(self.stage, conflict, best))
            }
        }
    }

    fn is_proof_trailing(&self, objective: f64, certificate: &Certificate) -> bool {
        let gap = self.point.gap();
        // A working set is often replaced before it needs a proof, and exact products cost it the most.
        let is_wanted = self.sieve.is_none() || gap < self.context.gap * objective.abs();
        matches!(self.stage.goal, Goal::Minimise(_))
            && is_wanted
            && self.infeasibility < 1e-3
            && objective - certificate.over_working_set > TRAILING * gap
    }

    /// Whether the working set is solved well enough to trust the prices of the other variables.
    fn wants_other_variables(&self, objective: f64, certificate: &Certificate) -> bool {
        let Some(sieve) = self.sieve else { return false };
        let (size, distance) = match self.stage.goal {
            Goal::Minimise(_) => (objective.abs(), self.point.gap().max(objective - certificate.over_working_set)),
            Goal::Elastic | Goal::Feasibility => (self.run.best.total_violation(), self.point.gap()),
        };
        distance < sieve.gap * size
            && self.infeasibility < 0.1
            && sieve.closed.iter().zip(&certificate.reduced_costs).any(|(&closed, &cost)| closed && cost < 0.0)
    }
}
