//! Convex problems and the methods that solve them. No I/O, no async, no medicine.

mod interior;
mod layout;
pub mod level_set;
mod monitor;
mod operand;
mod problem;
mod shape;
mod solution;

pub use interior::{InteriorSettings, LARGEST_SET, WarmStart};
pub use monitor::{Monitor, Observer, Progress};
pub use operand::Operand;
pub use problem::{Constraint, Function, Problem, Slack, Sum, Term};
pub use shape::Shape;
pub use solution::{Conflict, LevelResult, Solution, StopReason, Work, within_gap};

use crate::linalg::Interrupted;
use layout::Layout;

pub enum Method {
    Interior(InteriorSettings),
    LevelSet(level_set::Settings),
}

/// Solves on the current rayon pool. However it ends, the solution holds the best point seen.
pub fn solve(problem: &Problem, method: &Method, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
    let layout = match Layout::new(problem, &|| monitor.stop_reason().is_some()) {
        Ok(layout) => layout,
        Err(Interrupted) => {
            let x = problem.clamped(start.map(|start| start.x.as_slice()));
            return Solution::new(problem, x, monitor.stop_reason().unwrap_or(StopReason::Cancelled));
        }
    };
    match method {
        Method::Interior(settings) => interior::solve(&layout, settings, start, monitor),
        Method::LevelSet(settings) => {
            level_set::solve(&layout, settings, start.map(|start| start.x.as_slice()), monitor)
        }
    }
}
