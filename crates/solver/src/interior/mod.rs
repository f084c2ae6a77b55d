//! The certified method: a primal-dual interior point method (Mehrotra, 1992, with the correctors of
//! Gondzio, 1996) whose every claim is checked by weak duality.
//!
//! `levels` takes the priorities in turn, and for each `recovery` calls `pricing`. That chooses a `working_set`, with
//! an `estimate` where one is cheap, and revises it while the main loop in `path` runs. The loop takes a `formulation`
//! and a `start`, and repeats: a `step` with directions from `kkt`, a `proof` recorded in the `run`, and `termination`.
//! Their numbers are in `tuning`.

mod context;
mod estimate;
mod formulation;
mod kkt;
mod levels;
mod path;
mod pricing;
mod proof;
mod recovery;
mod run;
mod settings;
mod start;
mod step;
mod termination;
#[cfg(test)]
mod tests;
mod tuning;
mod working_set;

pub(crate) use levels::solve;
pub use proof::{Conflict, LowerBound, Support, floor};
pub use settings::{InteriorSettings, Shortcuts, Switch, Thresholds};
pub use tuning::LARGEST_WORKING_SET;
