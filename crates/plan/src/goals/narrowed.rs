//! Plans with only some of the beamlets, and what may be claimed of them.

use crate::lower::Plan;
use crate::search::Session;
use isodose_solver::linalg::vector::{gathered, scattered};
use isodose_solver::{Operand, Solution, WarmStart};
use std::sync::Arc;

/// The model with these rising columns alone, each at least at its `lower`. Both that, `start` and the solution's
/// fluences have the full length.
pub fn solve_with(
    plan: &Plan,
    columns: &[u32],
    lower: &[f64],
    start: Option<&[f64]>,
    session: &mut Session,
) -> Solution {
    let own = |values: &[f64]| gathered(values, columns);
    let mut narrow = plan.clone();
    narrow.problem.operands =
        plan.problem.operands.map(|operand| Arc::new(Operand::new(operand.matrix.of_columns(columns))));
    (narrow.problem.lower, narrow.problem.upper) = (own(lower), own(&plan.problem.upper));
    let (mut solution, _) = super::search::solve(&narrow, start.map(|x| WarmStart::at(own(x))).as_ref(), session);
    let levels = solution.levels.iter_mut().map(|level| &mut level.x);
    for x in levels.chain([&mut solution.x]).chain(&mut solution.ray).filter(|x| !x.is_empty()) {
        *x = scattered(x, columns, plan.variables());
    }
    solution
}

/// `restricted`, with only the claims that hold for any restriction. Each such plan is also one of the unrestricted
/// problem, whose solution is `ideal`, so the first level's bound holds. Later ones were for other ceilings.
pub fn with_bound_of(ideal: Solution, restricted: Solution) -> Solution {
    let mut solution = Solution { conflict: None, warm_start: ideal.warm_start, ..restricted };
    solution.levels.iter_mut().for_each(|level| (level.lower_bound, level.leans_on_tolerance) = (None, false));
    if let (Some(level), Some(first)) = (solution.levels.first_mut(), ideal.levels.first()) {
        (level.lower_bound, level.leans_on_tolerance) = (first.lower_bound, first.leans_on_tolerance);
    }
    solution
}
