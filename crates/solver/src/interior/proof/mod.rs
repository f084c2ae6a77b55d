//! Every claim, from weak duality. Nothing here trusts the iteration, which only proposes multipliers.
//!
//! `certificate` proves a `claim`, helped by `implied_bounds`. `conflict` finds the limits that it needs,
//! and `ray` shows that an objective has no bottom. What is `proven` has types that only this folder can make.

mod certificate;
mod claim;
pub mod conflict;
mod implied_bounds;
mod multipliers;
mod proven;
pub mod ray;

pub use certificate::{Certificate, certify, floor};
pub use claim::{Claim, Subject};
pub use multipliers::binding_multipliers;
pub use proven::{Conflict, LowerBound, Support};
