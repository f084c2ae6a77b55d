//! Planning from goals. A model of goals gets default `objectives`, and its goals and safeguards become limits in
//! `tiers`. The `search` takes these in order, with plans from the `proposer`: `settle` meets what it can, and the
//! rest is brought `near`.
//! For each missed goal, `bounds` proves how near any plan can come, and `explanation` puts that in words.
//! Delivery and the choice of beams take their `demands` from the plan that was found.

mod bounds;
mod demands;
mod explanation;
mod near;
mod nearby;
mod objectives;
mod proposer;
mod question;
mod relaxation;
mod search;
mod settle;
#[cfg(test)]
mod tests;
mod tiers;

pub use bounds::Bounds;
pub use demands::{Demand, Demands};
pub use explanation::{Proof, blockers, explain};
pub use objectives::write_objectives;
pub use tiers::{add_tiers, floors};

use crate::lower::Plan;
use crate::search::Session;
use isodose_solver::{Solution, WarmStart};

/// Solves the plan's problem by whatever it takes. Where goals came first, also returns the bounds on those missed.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> (Solution, Option<Bounds>) {
    session.shows_bounds &= plan.is_convex();
    let found = match (!plan.tiers.is_empty()).then(|| search::solve(plan, start, session)).flatten() {
        Some((solution, bounds)) => (solution, Some(bounds)),
        None => (crate::search::solve(plan, start, session), None),
    };
    (session.shows_bounds, session.level) = (false, 0);
    found
}
