//! Radiotherapy: a case and a model become a convex problem, and its solution becomes a report.

mod anatomy;
mod build;
mod case;
mod derived;
mod dose_volume;
mod dvh;
mod error;
mod footprint;
mod function;
mod geometry;
mod goal;
mod method;
mod model;
mod pareto;
pub mod phantom;
mod protocol;
mod report;
mod run;
mod terms;

pub use anatomy::{Anatomy, Assessment, Statistics};
pub use build::Plan;
pub use case::{Case, CaseSummary, Structures};
pub use derived::Derived;
pub use dvh::Dvh;
pub use error::{Code, InputError, nearest, parse_json, parse_json_value};
pub use function::FunctionName;
pub use geometry::{Beamlets, Geometry, Grid};
pub use goal::{Goal, GoalResult};
pub use method::{MethodName, PerturbationSpec, SolverSpec};
pub use model::{Model, Prescription, TermSpec};
pub use pareto::Front;
pub use report::{ConstraintReport, Outcome, Report};
pub use run::Planned;
