//! The certified method: a primal-dual interior point method (Mehrotra, 1992, with the correctors of
//! Gondzio, 1996) whose every claim is checked by weak duality.
//!
//! `levels` takes the priorities in turn, and for each `recovery` calls `working_set`, which calls the main
//! loop below. That takes a `formulation` and a `start`, and repeats: a `step` with directions from `kkt`, a
//! `proof` recorded in the `run`, and `termination`. Every number that steers it is in `tuning`.

mod context;
mod formulation;
mod kkt;
mod levels;
mod proof;
mod recovery;
mod run;
mod settings;
mod start;
mod step;
mod termination;
#[cfg(test)]
mod tests;
mod tuning;
mod working_set;

pub(super) use levels::solve;
pub use settings::InteriorSettings;
pub use tuning::LARGEST_WORKING_SET;

use crate::linalg::Interrupted;
use crate::solver::warm_start::Restart;
use crate::solver::{StallCause, StopReason};
use context::Context;
use formulation::{Point, Program, Screening, Stage};
use kkt::LinearSolver;
use run::{End, Run};
use start::Origin;
use step::Step;
use termination::{Termination, WorkingSet};

struct Path<'a> {
    context: Context<'a>,
    stage: &'a Stage<'a>,
    program: &'a Program<'a>,
    point: Point,
    screening: Screening,
    termination: Termination<'a>,
    run: Run,
}

/// One run along the central path.
fn follow_path(context: Context, stage: &Stage, working_set: Option<&WorkingSet>, origin: Origin) -> Run {
    let program = &Program::new(context, stage, working_set.map_or(&[], |set| &set.closed));
    let (point, screening) = start::first_point(context, stage, program, origin);
    let is_resumed = matches!(origin, Origin::Resume(..));
    let termination = Termination::new(context, stage, program, working_set, is_resumed, point.gap());
    let run = Run::new(context, stage, &point, origin.x());
    let mut path = Path { context, stage, program, point, screening, termination, run };
    let stopped = |Interrupted| End::Stopped(context.monitor.stop_reason().unwrap_or(StopReason::Cancelled));
    path.run.end = path.iterate(is_resumed).unwrap_or_else(stopped);
    path.finish()
}

impl Path<'_> {
    fn iterate(&mut self, is_resumed: bool) -> Result<End, Interrupted> {
        let Self { context, stage, program, point, screening, termination, run } = self;
        if let Some(end) = termination.check(run, point, None) {
            return Ok(end);
        }
        let (gap, shortcuts) = (context.settings.gap, context.shortcuts(stage.is_safeguarded));
        let interrupt = || context.monitor.stop_reason().is_some();
        let mut solver = LinearSolver::new(program, shortcuts, gap, is_resumed, &interrupt)?;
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
            run.work.count_iteration(solver.factorizations);
            termination.record_step(step.length, taken, point.gap(), run.work.iterations);
            if !point.is_finite() {
                return Ok(End::Stalled(StallCause::Diverged));
            }

            // Certify the new point, and decide whether to go on.
            let latest = run.measure(*context, stage, program, point);
            tracing::trace!(run.work.iterations, latest.objective, run.bound, gap = point.gap(), step.length);
            if let Some(end) = termination.check(run, point, Some(&latest)) {
                return Ok(end);
            }
            solver.needs_exact_products |= termination.is_proof_trailing(point, &latest);
        }
    }

    fn finish(self) -> Run {
        let Self { context, stage, program, point, mut run, .. } = self;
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
