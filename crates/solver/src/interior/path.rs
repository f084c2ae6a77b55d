//! The main loop: one run along the central path, over one working set that may grow.

use super::context::Context;
use super::formulation::{Point, Program, Screening, Stage, Task};
use super::kkt::LinearSolver;
use super::run::{End, Run};
use super::start::{self, Origin};
use super::step::Step;
use super::termination::Termination;
use super::working_set::WorkingSet;
use super::{proof, tuning};
use crate::linalg::Interrupted;
use crate::warm_start::Restart;
use crate::{StallCause, StopReason, Work};

pub struct Path<'a> {
    context: Context<'a>,
    stage: &'a Stage<'a>,
    program: Program<'a>,
    point: Point,
    screening: Screening,
    termination: Termination<'a>,
    run: Run,
    is_resumed: bool,
    /// In a round of column generation, the multipliers that the functions are expected to end with.
    expected: Option<Vec<f64>>,
}

impl<'a> Path<'a> {
    /// `earlier` is the run on the last working set, if there was one.
    pub fn new(
        context: Context<'a>,
        stage: &'a Stage,
        set: &WorkingSet,
        origin: Origin,
        earlier: Option<&Run>,
    ) -> Self {
        let program = Program::new(context, stage, &set.excluded);
        let program = if set.is_in_rounds() { program.with_partial_gradient() } else { program };
        let (point, screening) = start::first_point(context, stage, &program, origin);
        let is_resumed = matches!(origin, Origin::Resume(..));
        let termination = Termination::new(context, stage, set.pricing, is_resumed, point.gap());
        let mut run = Run::new(context, stage, &point, origin.x().filter(|_| earlier.is_none()));
        if let Some(earlier) = earlier {
            run.best.keep_better(earlier.best.clone());
            run.earlier_iterations = earlier.work.iterations;
        }
        let last_round = earlier.filter(|earlier| earlier.end == End::Reprice);
        let expected = last_round.map_or_else(|| point.multipliers(&program), |last| last.restart.functions.clone());
        let expected = set.is_in_rounds().then_some(expected);
        Self { context, stage, program, point, screening, termination, run, is_resumed, expected }
    }

    /// Iterates until the run ends, or variables outside the working set could do better.
    pub fn follow(&mut self) -> End {
        let monitor = self.context.monitor;
        let stopped = |Interrupted| End::Stopped(monitor.stop_reason().unwrap_or(StopReason::Cancelled));
        self.run.end = self.iterate().unwrap_or_else(stopped);
        self.run.end
    }

    pub fn reduced_costs(&self) -> &[f64] {
        &self.run.restart.reduced_costs
    }

    /// Puts the variables that have joined the set on the central path.
    pub fn enlarge(&mut self, set: &WorkingSet) {
        self.program.drop_restricted();
        let larger = Program::new(self.context, self.stage, &set.excluded);
        let depth = self.termination.record_pricing(&self.run, &self.point);
        start::enlarge(self.context, &self.program, &larger, &self.run.restart.reduced_costs, depth, &mut self.point);
        self.program = larger;
    }

    fn iterate(&mut self) -> Result<End, Interrupted> {
        let Self { context, stage, program, point, screening, termination, run, is_resumed, expected } = self;
        if let Some(end) = termination.check(run, program, point, None) {
            return Ok(end);
        }
        let (gap, shortcuts) = (context.settings.gap, context.shortcuts(stage.is_safeguarded));
        let interrupt = || context.monitor.stop_reason().is_some();
        let refinements = i32::from(*is_resumed) + i32::from(run.work.iterations > 0);
        let mut solver = LinearSolver::new(program, shortcuts, gap, refinements, expected.as_deref(), &interrupt)?;
        let mut least_so_far = f64::INFINITY;
        loop {
            // Factor the Newton system, and solve it for the predictor and the correctors.
            let least_gap = tuning::LEAST_GAP
                * match stage.task {
                    Task::Elastic => tuning::GIVE_WAY_GAP * run.best.total_violation(),
                    _ => gap * run.proven_bound().value().abs().min(run.best.objective.abs()),
                };
            // Where projections have made the gap grow, plain steps first win that back.
            let may_project = shortcuts.projected_steps.or_if(point.s.len() > tuning::FEWEST_PAIRS_TO_PROJECT)
                && point.gap() < least_so_far;
            least_so_far = least_so_far.min(point.gap());
            let Some(step) = Step::find(*context, program, point, &mut solver, least_gap, may_project)? else {
                return Ok(End::Stalled(StallCause::NoStep));
            };

            // Move, and screen the rows again.
            let may_drop_rows = point.gap() > tuning::END_GAME_GAPS * gap * run.best.objective.abs();
            let taken = step.take(program, point, screening, may_drop_rows);
            let factorizations = std::mem::take(&mut solver.factorizations);
            run.work.append(&Work { iterations: 1, gradients: 1, factorizations, ..Work::default() });
            termination.record_step(step.length, taken, point.gap(), run.work.iterations);
            if !point.is_finite() {
                return Ok(End::Stalled(StallCause::Diverged));
            }

            // Certify the new point, and decide whether to go on.
            let needs_certificate = |objective| termination.needs_certificate(program, point, objective);
            let latest = run.measure(*context, stage, program, point, needs_certificate);
            tracing::trace!(
                run.work.iterations,
                latest.objective,
                bound = run.bound.value(),
                gap = point.gap(),
                step.length
            );
            if let Some(end) = termination.check(run, program, point, Some(&latest)) {
                return Ok(end);
            }
            solver.needs_exact_products |= termination.is_proof_trailing(point, &latest);
        }
    }

    pub fn finish(self) -> Run {
        let Self { context, stage, ref program, point, mut run, .. } = self;
        if run.end == End::Done && run.work.iterations > 0 {
            run.multipliers = proof::binding_multipliers(context, stage, program, &point, &run.best);
        }
        run.support = context
            .settings
            .support_over
            .and_then(|threshold| proof::conflict::support(stage, program, &point, &run.best, threshold));
        run.restart = Restart::new(program, &point, run.best.objective, run.restart.reduced_costs);
        run
    }
}
