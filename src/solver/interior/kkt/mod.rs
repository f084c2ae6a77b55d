//! The Newton step on the Karush-Kuhn-Tucker conditions. `newton` reduces it to one `system`, which
//! `linear_solver` solves, with the squared terms' part formed once as a `constant_hessian`.

mod constant_hessian;
mod linear_solver;
mod newton;
mod system;

pub use linear_solver::LinearSolver;
pub use newton::{Direction, Newton};
