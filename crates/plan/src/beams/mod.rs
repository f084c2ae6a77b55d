//! The choice of beams. A `search` by rough descents ranks sets of beams, and the best is then solved as a case of its own.

mod search;

use crate::goals::{has_plan, solve_with, with_bound_of};
use crate::lower::{BeamChoice, Plan};
use crate::search::{Point, Session};
use isodose_solver::Solution;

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

/// `all` is the solution with all the beams. Also returns the chosen beams' plan, with the claims that hold for any choice.
pub fn choose(plan: &Plan, choice: &BeamChoice, all: Solution, session: &mut Session) -> (Chosen, Solution) {
    let point = Point::new(&plan.problem, all.x.clone());
    session.announce("the choice of beams".into());
    let (ranked, rough) = search::ranked_sets(plan, choice, &point, session);
    session.announce("the plan with the chosen beams".into());
    let (mut set, mut own) =
        (&ranked[0], solve_with(plan, &choice.columns_of(&ranked[0]), &plan.problem.lower, None, session));
    for other in ranked.iter().take(MOST_SOLVES).skip(1) {
        if has_plan(&own) || session.stop_reason().is_some() {
            break;
        }
        let found = solve_with(plan, &choice.columns_of(other), &plan.problem.lower, None, session);
        if has_plan(&found) {
            (set, own) = (other, found);
        }
    }
    if !has_plan(&own) && session.stop_reason().is_some() && rough.iter().all(|x| x.is_finite()) {
        own.x.fill(0.0);
        choice.columns_of(set).into_iter().for_each(|j| own.x[j as usize] = rough[j as usize]);
    }
    let solution = with_bound_of(all, own.clone());
    let beams = set.iter().map(|&each| choice.candidates[each].beam).collect();
    (Chosen { beams, own, all: point }, solution)
}
