//! Radiotherapy. `lower` checks a `model` against a `case` and makes a convex problem of them. `run` solves it,
//! through `search` where that takes many solves, and `report` works out every figure again and what may be claimed.

mod case;
mod error;
mod json;
mod lower;
mod model;
mod outcome;
mod report;
mod run;
mod search;

pub use case::{Beamlets, Case, CaseSummary, CtMasks, Dvh, Geometry, Grid, Mask, Stated, Structures, phantom};
pub use error::{Code, InputError, nearest};
pub use json::{parse_borrowed_json, parse_json, parse_json_value};
pub use lower::{Anatomy, Plan};
pub use model::notation::has_comparison;
pub use model::{Derived, FunctionName, Goal, MethodName, Model, PerturbationSpec, Prescription, TermSpec};
pub use outcome::Outcome;
pub use report::{Assessment, ConstraintReport, GoalResult, Report, Verdict};
pub use run::{Planned, Progress};
