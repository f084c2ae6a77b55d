//! What takes many convex solves. Each goes through a `session`.
//!
//! `requirements` are the limits as they stand, and a `polish` minimises under them. `dose_volume` finds a plan that
//! holds them. `conflict` sharpens a proof that the constraints clash, and `pareto` explores a front.

pub mod conflict;
mod dose_volume;
pub mod pareto;
mod polish;
mod requirements;
mod session;

pub use polish::Elastic;
pub use requirements::{GAP, Requirements, Score, convex_constraints};
pub use session::{Point, Session};

use super::lower::Plan;
use isodose_solver::{Solution, WarmStart};

/// Of a search that branches, in a case that can afford them.
pub const MOST_BRANCHES: usize = 300;

/// Solves the plan's problem, with no regard for its goals.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Solution {
    if plan.is_convex() {
        return session.solve(&plan.problem, &plan.method, start);
    }
    let solution = dose_volume::solve(plan, start, session);
    (!solution.is_met()).then(|| conflict::among_convex(plan, session)).flatten().unwrap_or(solution)
}
