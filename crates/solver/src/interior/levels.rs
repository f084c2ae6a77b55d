//! Lexicographic optimisation: each level is minimised under ceilings on the earlier ones.

use super::context::Context;
use super::formulation::{Limit, Stage, Task};
use super::recovery;
use super::run::End;
use super::settings::InteriorSettings;
use crate::StallCause::{LimitsUndecided, WorkingSetExhausted};
use crate::layout::{COLUMN_SPREAD, Layout};
use crate::{LevelResult, Monitor, Solution, StopReason, WarmStart};

pub fn solve(layout: &Layout, settings: &InteriorSettings, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
    let (problem, units) = (layout.problem, layout.column_units(COLUMN_SPREAD));
    let context = Context::new(layout, monitor, settings, &units);
    let x = problem.clamped(start.map(|start| start.x.as_slice()));
    let mut solution = Solution::new(problem, x, StopReason::ConstraintsMet);
    let mut limits: Vec<Limit> = problem.constraints.iter().map(|constraint| Limit::of(problem, constraint)).collect();
    let (mut warm_start, mut counted_products) = (WarmStart::default(), 0);
    let stalled = |cause| (StopReason::Stalled, Some(cause));
    for level in 0..problem.levels.len().max(1) {
        let task = problem.levels.get(level).map_or(Task::Feasibility, Task::Minimise);
        let mut stage = Stage { task, limits, level, is_safeguarded: false };
        let mut run = recovery::solve_level(context, &mut stage, start, &mut solution);
        let is_elastic = stage.has_elastic_limits();
        limits = stage.limits;
        run.work.dose_products +=
            layout.stack.products() - std::mem::replace(&mut counted_products, layout.stack.products());
        solution.work.append(&run.work);
        if run.best.is_met || level == 0 {
            solution.x.clone_from(&run.best.x);
        }
        if let Some(result) = solution.levels.get_mut(level).filter(|_| solution.conflict.is_none()) {
            *result = LevelResult {
                best: Some(run.best.objective).filter(|_| run.best.is_met),
                x: solution.x.clone(),
                lower_bound: run.proven_bound().if_finite().filter(|_| !is_elastic),
                leans_on_tolerance: run.leans_on_tolerance(),
                support: run.support.take(),
                work: run.work,
                zigzag: None,
            };
            solution.multipliers = run.multipliers[..problem.constraints.len()].to_vec();
        }
        warm_start.levels.push(run.restart);
        (solution.stop_reason, solution.stall_cause) = match run.end {
            _ if solution.conflict.is_some() => (StopReason::Infeasible, None),
            End::Done if level == 0 && !problem.levels.is_empty() => (StopReason::GapReached, None),
            End::Done => (solution.stop_reason, solution.stall_cause),
            End::Stopped(reason) => (reason, None),
            End::Stalled(cause) => stalled(cause),
            End::Infeasible if problem.variables() <= monitor.largest_working_set => stalled(LimitsUndecided),
            End::Infeasible | End::Reprice => stalled(WorkingSetExhausted),
        };
        if !run.best.is_met || matches!(run.end, End::Stopped(_)) {
            break;
        }
        // The next level's limits must let this plan in, wherever it used their tolerance.
        limits.iter_mut().zip(&run.best.violations).for_each(|(limit, &violation)| limit.admit(violation));
        let ceiling = |function| Limit::of_level(problem, function, run.best.objective, settings.gap);
        limits.extend(problem.levels.get(level).map(ceiling));
    }
    warm_start.x.clone_from(&solution.x);
    solution.warm_start = Some(warm_start);
    solution
}
