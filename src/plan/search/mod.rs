//! What takes many convex solves. Each goes through a `session`.
//!
//! `goals` settles goals tier by tier, with `reach` to find plans that meet limits.
//! `dose_volume` then minimises under dose-volume terms. `conflict` sharpens a proof that the constraints
//! clash, and `pareto` explores a front.

pub mod conflict;
pub mod dose_volume;
pub mod goals;
pub mod pareto;
mod reach;
mod session;

pub use goals::Bound;
pub use session::Session;
