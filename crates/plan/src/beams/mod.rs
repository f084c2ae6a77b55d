//! The choice of beams. A `search` by rough descents ranks sets of beams, and the best is then solved as a case of its own.

mod search;

use crate::goals;
use crate::lower::{BeamChoice, Plan};
use crate::search::{Point, Session};
use isodose_solver::{Operand, Solution};
use std::sync::Arc;

/// If the first set's plan misses a constraint, the next ones are solved, up to so many in all.
const MOST_SOLVES: usize = 3;

pub struct Chosen {
    /// The case's numbers, rising.
    pub beams: Vec<u32>,
    /// With the claims that hold for these beams alone.
    pub own: Solution,
    /// The plan with all the beams.
    pub all: Point,
}

/// The model with these columns alone. The solution's fluences have the full length.
fn solve_with(plan: &Plan, columns: &[u32], session: &mut Session) -> Solution {
    let own = |values: &[f64]| columns.iter().map(|&j| values[j as usize]).collect();
    let mut narrow = plan.clone();
    narrow.problem.operands =
        plan.problem.operands.map(|operand| Arc::new(Operand::new(operand.matrix.of_columns(columns))));
    (narrow.problem.lower, narrow.problem.upper) = (own(&plan.problem.lower), own(&plan.problem.upper));
    let (mut solution, _) = goals::solve(&narrow, None, session);
    let levels = solution.levels.iter_mut().map(|level| &mut level.x);
    for x in levels.chain([&mut solution.x]).chain(&mut solution.ray).filter(|x| !x.is_empty()) {
        let mut whole = vec![0.0; plan.variables()];
        columns.iter().zip(&*x).for_each(|(&j, &value)| whole[j as usize] = value);
        *x = whole;
    }
    solution
}

/// `all` is the solution with all the beams. Also returns the chosen beams' plan, with the claims that hold for any choice.
pub fn choose(plan: &Plan, choice: &BeamChoice, all: Solution, session: &mut Session) -> (Chosen, Solution) {
    let point = Point::new(&plan.problem, all.x.clone());
    session.announce("the choice of beams".into());
    let (ranked, rough) = search::ranked_sets(plan, choice, &point, session);
    let has_plan = |solution: &Solution| {
        solution.conflict.is_none() && solution.levels.first().is_none_or(|level| level.best.is_some())
    };
    session.announce("the plan with the chosen beams".into());
    let (mut set, mut own) = (&ranked[0], solve_with(plan, &choice.columns_of(&ranked[0]), session));
    for other in ranked.iter().take(MOST_SOLVES).skip(1) {
        if has_plan(&own) || session.stop_reason().is_some() {
            break;
        }
        let found = solve_with(plan, &choice.columns_of(other), session);
        if has_plan(&found) {
            (set, own) = (other, found);
        }
    }
    if !has_plan(&own) && session.stop_reason().is_some() && rough.iter().all(|x| x.is_finite()) {
        own.x.fill(0.0);
        choice.columns_of(set).into_iter().for_each(|j| own.x[j as usize] = rough[j as usize]);
    }
    // Every plan with some of the beams is one with all of them, so the first level's bound holds for any choice.
    let mut solution = Solution { conflict: None, warm_start: all.warm_start, ..own.clone() };
    solution.levels.iter_mut().for_each(|level| (level.lower_bound, level.leans_on_tolerance) = (None, false));
    if let (Some(level), Some(first)) = (solution.levels.first_mut(), all.levels.first()) {
        (level.lower_bound, level.leans_on_tolerance) = (first.lower_bound, first.leans_on_tolerance);
    }
    let beams = set.iter().map(|&each| choice.candidates[each].beam).collect();
    (Chosen { beams, own, all: point }, solution)
}
