//! What may be claimed of a plan as a whole.

use super::constraints::ConstraintReport;
use super::levels::{LevelReport, is_proven};
use crate::lower::Plan;
use crate::outcome::Outcome;
use isodose_solver::Solution;

pub fn is_within_bounds(plan: &Plan, solution: &Solution) -> bool {
    plan.problem.clamped(Some(&solution.x)) == solution.x
}

pub fn is_feasible(plan: &Plan, solution: &Solution, constraints: &[ConstraintReport]) -> bool {
    is_within_bounds(plan, solution) && constraints.iter().all(|constraint| constraint.met)
}

pub fn outcome_of(
    plan: &Plan,
    solution: &Solution,
    levels: &[LevelReport],
    constraints: &[ConstraintReport],
) -> Outcome {
    match (&solution.conflict, is_feasible(plan, solution, constraints)) {
        (_, true) if is_proven(plan, levels) => Outcome::Optimal,
        (_, true) => Outcome::Feasible,
        (Some(_), false) => Outcome::Infeasible,
        (None, false) => Outcome::Unresolved,
    }
}
