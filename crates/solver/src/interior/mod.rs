//! The certified method: a primal-dual interior point method (Mehrotra, 1992, with the correctors of
//! Gondzio, 1996) whose every claim is checked by weak duality.
//!
//! `levels` takes the priorities in turn, and for each `recovery` calls `working_set`, which chooses variables
//! from an `estimate` or by `column_generation` and calls the main loop below. That takes a `formulation` and a `start`, and repeats: a `step`
//! with directions from `kkt`, a `proof` recorded in the `run`, and `termination`. A large problem that needs no
//! bound goes through `subspace`. Every number that steers them is in `tuning`.

mod column_generation;
mod context;
mod estimate;
mod formulation;
mod kkt;
mod levels;
mod pricing;
mod proof;
mod recovery;
mod run;
mod settings;
mod start;
mod step;
mod subspace;
mod termination;
#[cfg(test)]
mod tests;
mod tuning;
mod working_set;

pub(super) use levels::solve;
pub use settings::InteriorSettings;
pub use tuning::{FEWEST_FOR_SUBSPACE, LARGEST_WORKING_SET};

use crate::linalg::Interrupted;
use crate::warm_start::Restart;
use crate::{StallCause, StopReason};
use context::Context;
use formulation::{Point, Program, Screening, Stage};
use kkt::LinearSolver;
use pricing::Pricing;
use run::{End, Run};
use start::Origin;
use step::Step;
use termination::Termination;

struct Path<'a> {
    context: Context<'a>,
    stage: &'a Stage<'a>,
    program: Program<'a>,
    point: Point,
    screening: Screening,
    termination: Termination<'a>,
    run: Run,
}

/// One run along the central path. The variables in `closed` stay at their lower bound until they could help.
fn follow_path(context: Context, stage: &Stage, mut closed: Vec<bool>, pricing: Pricing, origin: Origin) -> Run {
    let program = Program::new(context, stage, &closed);
    let (point, screening) = start::first_point(context, stage, &program, origin);
    let is_resumed = matches!(origin, Origin::Resume(..));
    let termination = Termination::new(context, stage, pricing, is_resumed, point.gap());
    let run = Run::new(context, stage, &point, origin.x());
    let mut path = Path { context, stage, program, point, screening, termination, run };
    let stopped = |Interrupted| End::Stopped(context.monitor.stop_reason().unwrap_or(StopReason::Cancelled));
    loop {
        let refinements = i32::from(is_resumed) + i32::from(path.run.work.iterations > 0);
        path.run.end = path.iterate(refinements).unwrap_or_else(stopped);
        if path.run.end != End::Reprice
            || !matches!(pricing, Pricing::DuringTheRun)
            || !working_set::enlarge(context, &path.run.restart.reduced_costs, &mut closed)
        {
            return path.finish();
        }
        path.program.drop_restricted();
        let (larger, depth) =
            (Program::new(context, stage, &closed), path.termination.record_pricing(&path.run, &path.point));
        start::enlarge(context, &path.program, &larger, &path.run.restart.reduced_costs, depth, &mut path.point);
        path.program = larger;
    }
}

impl Path<'_> {
    fn iterate(&mut self, refinements: i32) -> Result<End, Interrupted> {
        let Self { context, stage, program, point, screening, termination, run } = self;
        if let Some(end) = termination.check(run, program, point, None) {
            return Ok(end);
        }
        let (gap, shortcuts) = (context.settings.gap, context.shortcuts(stage.is_safeguarded));
        let interrupt = || context.monitor.stop_reason().is_some();
        let mut solver = LinearSolver::new(program, shortcuts, gap, refinements, &interrupt)?;
        loop {
            // Factor the Newton system, and solve it for the predictor and the correctors.
            let least_gap = tuning::LEAST_GAP * gap * run.proven_bound().abs().min(run.best.objective.abs());
            let may_project = shortcuts.projected_steps.or_if(point.s.len() > tuning::FEWEST_PAIRS_TO_PROJECT);
            let Some(step) = Step::find(*context, program, point, &mut solver, least_gap, may_project)? else {
                return Ok(End::Stalled(StallCause::NoStep));
            };

            // Move, and screen the rows again.
            let may_drop_rows = point.gap() > tuning::GAPS_TO_KEEP_ROWS * gap * run.best.objective.abs();
            let taken = step.take(program, point, screening, may_drop_rows);
            run.work.count_iteration(std::mem::take(&mut solver.factorizations));
            termination.record_step(step.length, taken, point.gap(), run.work.iterations);
            if !point.is_finite() {
                return Ok(End::Stalled(StallCause::Diverged));
            }

            // Certify the new point, and decide whether to go on.
            let latest = run.measure(*context, stage, program, point);
            tracing::trace!(run.work.iterations, latest.objective, run.bound, gap = point.gap(), step.length);
            if let Some(end) = termination.check(run, program, point, Some(&latest)) {
                return Ok(end);
            }
            solver.needs_exact_products |= termination.is_proof_trailing(point, &latest);
        }
    }

    fn finish(self) -> Run {
        let Self { context, stage, ref program, point, mut run, .. } = self;
        if run.end == End::Done && run.work.iterations > 0 {
            run.multipliers = proof::binding_multipliers(context, stage, program, &point, &run.best);
        }
        run.support = context
            .settings
            .support_over
            .and_then(|threshold| proof::conflict::support(stage, program, &point, threshold));
        run.restart = Restart::new(program, &point, run.best.objective, run.restart.reduced_costs);
        run
    }
}
