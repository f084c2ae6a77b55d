//! What takes many convex solves. Each goes through a `session`.
//!
//! `convex` finds a plan that holds dose-volume limits, and `dose_volume` minimises under them. `conflict` sharpens a
//! proof that the constraints clash, and `pareto` explores a front.

pub mod conflict;
mod convex;
pub mod dose_volume;
pub mod pareto;
mod session;

pub use convex::{ConvexSearch, Sought, convex_constraints, hold, with_constraints};
pub use session::{Point, Session};

use super::lower::Plan;
use isodose_solver::{AtConflict, InteriorSettings, Method, Solution, WarmStart};

/// Solves the plan's problem, with no regard for its goals.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Solution {
    if plan.is_convex() {
        // `conflict::illustrate` finds the plan that is shown beside a conflict.
        let method = match plan.method {
            Method::Interior(settings) => {
                Method::Interior(InteriorSettings { at_conflict: AtConflict::LeastViolation, ..settings })
            }
            Method::LevelSet(_) => plan.method.clone(),
        };
        return session.solve(&plan.problem, &method, start);
    }
    let solution = dose_volume::solve(plan, start, session);
    let has_plan = solution.levels.first().is_some_and(|level| level.best.is_some());
    (!has_plan).then(|| conflict::among_convex(plan, session)).flatten().unwrap_or(solution)
}
