//! What may be claimed of a plan as a whole.

use super::constraints::ConstraintReport;
use super::levels::{LevelReport, is_proven};
use crate::lower::Plan;
use crate::outcome::Outcome;
use isodose_solver::Solution;

pub fn outcome_of(
    plan: &Plan,
    solution: &Solution,
    levels: &[LevelReport],
    constraints: &[ConstraintReport],
) -> Outcome {
    let is_within_bounds = plan.problem.clamped(Some(&solution.x)) == solution.x;
    match (&solution.conflict, is_within_bounds && constraints.iter().all(|constraint| constraint.met)) {
        (_, true) if is_proven(plan, levels) => Outcome::Optimal,
        (_, true) => Outcome::Feasible,
        (Some(_), false) => Outcome::Infeasible,
        (None, false) => Outcome::Unresolved,
    }
}
