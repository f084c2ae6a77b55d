//! What takes many convex solves. Each goes through a `session`.
//!
//! `goals` settles goals tier by tier, with `reach` to find plans that meet limits and `bounds` to prove that none
//! does. `dose_volume` then minimises under dose-volume terms. `conflict` sharpens a proof that the constraints
//! clash, and `pareto` explores a front.

mod bounds;
pub mod conflict;
pub mod dose_volume;
pub mod goals;
mod nearby;
pub mod pareto;
mod reach;
mod session;

pub use bounds::Bound;
pub use session::Session;
