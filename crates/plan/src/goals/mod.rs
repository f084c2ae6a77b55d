//! Planning from goals. A model of goals gets default `objectives`, and its goals and safeguards become limits in
//! tiers. The `search` takes these in order: the `proposer` descends, and what it leaves open a `polish` decides.
//! `settle` chooses the goals to `meet`, the others are brought `near`, and the `safeguards` yield where they must.
//! For each missed goal, `proofs` asks `bounds` how near any plan can come, and `explanation` puts that in words.
//! Delivery and the choice of beams take their `demands` from the plan that was found, may solve a `narrowed` one, and
//! compare plans by their `score`.

mod bounds;
mod demands;
mod entry;
mod explanation;
mod meet;
mod narrowed;
mod near;
mod nearby;
mod objectives;
mod polish;
mod proofs;
mod proposer;
mod question;
mod relaxation;
mod safeguards;
mod score;
mod search;
mod settle;
#[cfg(test)]
mod tests;

pub use bounds::Bounds;
pub use demands::{Demand, Demands};
pub use entry::solve;
pub use explanation::{Proof, blockers, explain};
pub use narrowed::{has_plan, solve_with, with_bound_of};
pub use objectives::write_objectives;
pub use score::Score;
