//! Every claim, from weak duality. Nothing here trusts the iteration, which only proposes multipliers.
//!
//! `certificate` proves a `claim`, helped by `implied_bounds`. `conflict` finds the limits that it needs,
//! and `ray` shows that an objective has no bottom.

mod certificate;
mod claim;
pub mod conflict;
mod implied_bounds;
mod multipliers;
pub mod ray;

pub use certificate::{Certificate, certify};
pub use claim::{Claim, Subject};
pub use multipliers::binding_multipliers;
