//! Chooses the search that a plan needs.

use super::bounds::Bounds;
use super::search;
use crate::lower::Plan;
use crate::search::Session;
use isodose_solver::{Solution, WarmStart};

/// Solves the plan's problem by whatever it takes. Where goals came first, also returns the bounds on those missed.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> (Solution, Option<Bounds>) {
    session.shows_bounds &= plan.is_convex();
    let found = match plan.tiers.is_empty() {
        true => (crate::search::solve(plan, start, session), None),
        false => search::solve(plan, start, session),
    };
    (session.shows_bounds, session.explains_goals, session.level) = (false, false, 0);
    found
}
