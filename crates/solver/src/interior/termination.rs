//! Whether a run is over, and why.

use super::context::Context;
use super::formulation::{Point, Program, Stage, Task};
use super::proof::conflict;
use super::run::{End, Measure, Run};
use super::tuning;
use super::working_set::Pricing;
use crate::{StallCause, StopReason, within_gap};

/// What termination needs to remember of a run.
pub struct Termination<'a> {
    context: Context<'a>,
    stage: &'a Stage<'a>,
    pricing: Pricing,
    is_resumed: bool,
    first_gap: f64,
    /// The share of the start's residuals that the steps have left.
    residuals: f64,
    short_steps: u32,
    /// The gap under which variables may next enter the working set.
    pricing_gap: f64,
    /// The gap and residuals when one of them last halved, and the iteration.
    milestone: (f64, f64, u64),
}

impl<'a> Termination<'a> {
    pub fn new(context: Context<'a>, stage: &'a Stage, pricing: Pricing, is_resumed: bool, first_gap: f64) -> Self {
        Self {
            context,
            stage,
            pricing,
            pricing_gap: tuning::PRICING_FALL * first_gap,
            is_resumed,
            first_gap,
            residuals: 1.0,
            short_steps: 0,
            milestone: (first_gap, 1.0, 0),
        }
    }

    /// `planned` is the step rule's length, and `taken` what screening left of it.
    pub fn record_step(&mut self, planned: f64, taken: f64, gap: f64, iteration: u64) {
        self.residuals *= 1.0 - taken;
        self.short_steps = if planned < tuning::SHORT_STEP { self.short_steps + 1 } else { 0 };
        let (last_gap, last_residuals, _) = self.milestone;
        if gap < last_gap / 2.0 || (tuning::RESIDUALS_GONE..last_residuals / 2.0).contains(&self.residuals) {
            self.milestone = (gap.min(last_gap), self.residuals, iteration);
        }
    }

    /// For when the working set has grown. Returns the relative gap.
    pub fn record_pricing(&mut self, run: &Run, point: &Point) -> f64 {
        self.residuals = self.residuals.max(tuning::PRICING_RESIDUALS / 2.0);
        self.pricing_gap = tuning::PRICING_FALL * point.gap();
        (point.gap() / run.best.objective.abs()).min(1.0)
    }

    /// Not early in a round, where one proves nothing and costs most of an iteration.
    pub fn needs_certificate(&self, program: &Program, point: &Point, objective: f64) -> bool {
        let (Pricing::AtGap(gap), Task::Minimise(function), true) =
            (self.pricing, self.stage.task, program.has_partial_gradient)
        else {
            return true;
        };
        let wanted = self.context.settings.gap * objective.abs() + program.layout.problem.absolute_gap(function);
        // The proof may be ahead of the gap.
        point.gap() <= (gap * objective.abs()).max(2.0 * wanted)
    }

    /// How the run ends, if it does. `latest` is `None` before the first step.
    pub fn check(&self, run: &Run, program: &Program, point: &Point, latest: Option<&Measure>) -> Option<End> {
        if self.is_solved(run, point) {
            return Some(End::Done);
        }
        let (latest, Self { context, stage, .. }) = (latest?, self);
        let is_blocked = self.short_steps >= tuning::SHORT_STEPS_TO_GIVE_UP
            && self.residuals > tuning::RESIDUALS_LEFT
            && !stage.is_safeguarded;
        let is_stuck =
            self.short_steps >= 2 * tuning::SHORT_STEPS_TO_GIVE_UP && stage.level == 0 && !stage.is_safeguarded;
        let may_clash = !run.best.is_met && !matches!(stage.task, Task::Elastic);
        let runs_away = |(j, x): (usize, &f64)| x.abs() > tuning::DIVERGED * context.size_of(j);
        // A solve for the bound alone need not end at a point that meets the limits.
        let distance = point.gap().max(latest.objective - run.bound.value());
        let is_bounded =
            context.settings.support_over.is_some() && distance <= context.settings.gap * latest.objective.abs();
        let is_in_vain = !context.settings.needs_bound
            && context.settings.support_over.is_some_and(|least| latest.objective < least)
            && self.residuals < tuning::RESIDUALS_LEFT;
        Some(match () {
            () if (is_bounded || is_in_vain) && run.best.is_met => End::Done,
            () if run.earlier_iterations + run.work.iterations >= context.settings.most_iterations => {
                End::Stopped(StopReason::IterationLimit)
            }
            () if is_blocked && self.is_resumed => End::Stalled(StallCause::PoorWarmStart),
            () if may_clash && (is_blocked || is_stuck || conflict::is_evident(stage, program, point)) => {
                End::Infeasible
            }
            () if self.wants_other_variables(run, program, point, latest) => End::Reprice,
            () if point.x().iter().enumerate().any(runs_away) => End::Stalled(StallCause::Diverged),
            () if point.gap() < tuning::GAP_EXHAUSTED * self.first_gap => End::Stalled(StallCause::PrecisionExhausted),
            () if run.work.iterations - self.milestone.2 > tuning::PATIENCE => End::Stalled(StallCause::NoProgress),
            () if run.work.iterations >= tuning::MOST_ITERATIONS => End::Stalled(StallCause::IterationLimit),
            () => return None,
        })
    }

    fn is_solved(&self, run: &Run, point: &Point) -> bool {
        let (best, settings, kept) = (&run.best, self.context.settings, 1.0 - tuning::GAP_MARGIN);
        match self.stage.task {
            Task::Minimise(_)
                if self.stage.has_elastic_limits() && point.gap() > settings.gap * best.objective.abs() =>
            {
                false
            }
            Task::Minimise(objective) => {
                let absolute = self.context.layout.problem.absolute_gap(objective);
                best.is_met
                    && within_gap(best.objective, run.proven_bound().value(), settings.gap * kept, absolute * kept)
            }
            Task::Feasibility => best.is_met,
            Task::Elastic => {
                let is_enough = |found| !settings.needs_least_violation || conflict::is_tight(self.stage, found, best);
                best.is_met || run.conflict.as_ref().is_some_and(is_enough)
            }
        }
    }

    /// Whether variables outside the working set could help, and their prices can be trusted.
    fn wants_other_variables(
        &self,
        run: &Run,
        program: &Program,
        point: &Point,
        Measure { objective, certificate }: &Measure,
    ) -> bool {
        let (size, bound) = match self.stage.task {
            Task::Minimise(_) => (objective.abs(), Some(certificate)),
            Task::Elastic | Task::Feasibility => (run.best.total_violation(), None),
        };
        let is_due = match self.pricing {
            Pricing::DuringTheRun => {
                let distance = point.gap().max(bound.map_or(0.0, |bound| objective - bound.over_working_set));
                distance < self.context.settings.gap * size
                    || (point.gap() < self.pricing_gap && self.residuals < tuning::PRICING_RESIDUALS)
            }
            Pricing::AtGap(gap) => {
                let error = bound.map_or(0.0, |bound| objective - bound.nearby) / tuning::ROUND_DUAL_GAPS;
                point.gap().max(error) < gap * size && self.residuals < tuning::PRICING_RESIDUALS / 2.0
            }
        };
        is_due
            && program.excluded.iter().zip(&certificate.reduced_costs).any(|(&excluded, &cost)| excluded && cost < 0.0)
    }

    /// Whether inexact products keep the certificate from following the iteration.
    pub fn is_proof_trailing(&self, point: &Point, Measure { objective, certificate }: &Measure) -> bool {
        let gap = point.gap();
        // Such a set is often replaced before it needs a proof, and exact products cost it the most.
        let may_be_replaced =
            matches!(self.pricing, Pricing::AtGap(_)) && gap >= self.context.settings.gap * objective.abs();
        matches!(self.stage.task, Task::Minimise(_))
            && !may_be_replaced
            && self.residuals < tuning::TRAILING_RESIDUALS
            && objective - certificate.over_working_set > tuning::TRAILING_GAPS * gap
    }
}
