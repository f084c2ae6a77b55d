//! Planning on a CT. `beams` reads what the model asks for, and `sampling` lays the contours on a grid. The `request`
//! is checked before any dose is computed, then `influence` gives its matrices, and `recalculation` plans with them and
//! judges the plan on a dose that is computed again.

mod backdrop;
mod beams;
mod cut_off;
mod influence;
mod recalculation;
mod request;
mod sampling;
#[cfg(test)]
mod tests;

pub use backdrop::Backdrop;
pub use influence::Computed;
pub use recalculation::PlanOnCt;
pub use request::Request;
pub use sampling::placeholder;
