//! What takes many convex solves. Each goes through a `session`.
//!
//! `goals` settles goals tier by tier, with `reach` to find plans that meet limits.
//! `dose_volume` then minimises under dose-volume terms. `conflict` sharpens a proof that the constraints
//! clash, and `pareto` explores a front.

pub mod conflict;
mod dose_volume;
mod goals;
pub mod pareto;
mod reach;
mod session;

pub use goals::Bound;
pub use reach::{convex_constraints, hold, with_constraints};
pub use session::{Point, Session};

use super::lower::Plan;
use isodose_solver::{Solution, WarmStart};
use std::collections::BTreeMap;

/// Solves the plan's problem by whatever it takes. Where goals came first, also returns their bounds, by their index.
pub fn solve(
    plan: &Plan,
    start: Option<&WarmStart>,
    session: &mut Session,
) -> (Solution, Option<BTreeMap<usize, Bound>>) {
    session.shows_bounds &= plan.is_convex();
    let found = if plan.is_convex() {
        (session.solve(&plan.problem, &plan.method, start), None)
    } else if !plan.tiers.is_empty()
        && let Some(settled) = goals::solve(plan, start, session)
    {
        (settled.solution, Some(settled.bounds))
    } else {
        let solution = dose_volume::solve(plan, start, session);
        let has_plan = solution.levels.first().is_some_and(|level| level.best.is_some());
        ((!has_plan).then(|| conflict::among_convex(plan, session)).flatten().unwrap_or(solution), None)
    };
    (session.shows_bounds, session.level) = (false, 0);
    found
}
