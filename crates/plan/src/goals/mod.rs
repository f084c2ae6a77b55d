//! Planning from goals. A model of goals gets default `objectives`, and its goals and safeguards become limits in
//! tiers. The `search` takes these in order: the `proposer` descends, and a polish decides what that leaves in doubt.
//! `settle` chooses the limits to `meet`, and the others are brought `near`. For each of those, `proofs` asks `bounds`
//! how near any plan can come, and `explanation` puts that in words. Delivery and the choice of beams take their
//! `demands` from the plan that was found, and may solve a `narrowed` one.

mod bounds;
mod demands;
mod explanation;
mod meet;
mod narrowed;
mod near;
mod nearby;
mod objectives;
mod proofs;
mod proposer;
mod question;
mod relaxation;
mod search;
mod settle;
#[cfg(test)]
mod tests;

pub use bounds::Bounds;
pub use demands::Demands;
pub use explanation::{Proof, blockers, explain};
pub use meet::WITHIN_REACH;
pub use narrowed::{solve_with, with_bound_of};
pub use objectives::write_objectives;
pub use search::solve;
