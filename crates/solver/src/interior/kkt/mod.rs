//! The Newton step on the Karush-Kuhn-Tucker conditions. `newton` reduces it to one `system`, which
//! `linear_solver` solves, with the squared terms' part formed once as a `constant_hessian`, and with the
//! variables near a bound left out by `reduction`.

mod constant_hessian;
mod direction;
mod linear_solver;
mod newton;
mod reduction;
mod system;

pub use direction::Direction;
pub use linear_solver::LinearSolver;
pub use newton::Newton;
