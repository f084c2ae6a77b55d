//! Convex problems and the methods that solve them. No I/O, no async, no medicine.
//!
//! A `problem` is made of `terms` over `operand`s. `layout` stacks the rows that it uses, and `interior` or
//! `level_set` turns that into a `solution`. `descent` proposes points where a problem is large or not convex.
//! A `curve` makes some rows a smooth function of others, and `sequential` solves such a problem locally.
//! `linalg` has the kernels.
//!
//! This crate is a part of `isodose`, whose API is the stable one.

mod curve;
pub mod descent;
mod empty_rows;
mod interior;
mod layout;
pub mod level_set;
pub mod linalg;
mod links;
mod monitor;
mod operand;
mod per_operand;
mod problem;
pub mod sequential;
mod solution;
mod stop;
mod terms;
mod warm_start;
mod work;

pub use curve::{Curve, Curves, Mean, Response};
pub use interior::{
    Conflict, InteriorSettings, LARGEST_WORKING_SET, LowerBound, Shortcuts, Support, Switch, Thresholds,
};
pub use layout::Layout;
pub use monitor::{Monitor, Progress};
pub use operand::{Operand, Operands};
pub use per_operand::{OperandId, PerOperand, Products};
pub use problem::{Constraint, Function, Problem, Slack, Sum, Term, scaled_tolerance};
pub use solution::{LevelResult, Solution, within_gap};
pub use stop::{StallCause, StopReason};
pub use terms::{Kind, Shape};
pub use warm_start::WarmStart;
pub use work::Work;

use crate::linalg::Interrupted;

#[derive(Clone)]
pub enum Method {
    Interior(InteriorSettings),
    LevelSet(level_set::Settings),
}

/// Solves on the current rayon pool. However it ends, the solution holds the best point seen.
pub fn solve(problem: &Problem, method: &Method, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
    if let (Method::Interior(settings), Some(_)) = (method, &problem.curves) {
        return match problem.is_curved() {
            true => sequential::curved::solve(
                problem.with_empty_rows_merged().as_ref().unwrap_or(problem),
                settings,
                start,
                monitor,
            ),
            false => solve(&Problem { curves: None, ..problem.without_unused_terms() }, method, start, monitor),
        };
    }
    let merged = matches!(method, Method::Interior(_)).then(|| problem.with_empty_rows_merged()).flatten();
    let problem = merged.as_ref().unwrap_or(problem);
    let layout = match Layout::new(problem, monitor) {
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
