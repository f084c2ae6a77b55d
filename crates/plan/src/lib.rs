//! Radiotherapy. `lower` checks a `model` against a `case` and makes a convex problem of them. `run` solves it,
//! through `search` or `goals` where that takes many solves, `beams` chooses among the beams, `delivery` turns the fluence into leaf motion,
//! and `report` works out every figure again and what may be claimed. `formats` reads cases and writes results.
//!
//! This crate is a part of `isodose`, whose API is the stable one.

mod beams;
mod case;
mod cause;
mod delivery;
mod error;
pub mod formats;
mod goals;
mod json;
mod lengths;
mod lower;
mod model;
mod normalise;
mod outcome;
pub mod pencil;
mod quantity;
mod report;
mod run;
mod search;
mod warning;

pub use case::{
    Beamlets, Case, CaseSummary, Companion, CtMasks, Dvh, Geometry, Grid, Mask, Outline, PerScenario, Scenario, Setup,
    Stated, Structures, Study, phantom,
};
pub use delivery::{ControlPoint, Field};
pub use error::{Code, InputError, nearest, require_memory};
pub use json::{parse_borrowed_json, parse_json, parse_json_value};
pub use lower::{Anatomy, Budget, Plan};
pub use model::notation::has_comparison;
pub use model::{
    BeamsSpec, Derived, FunctionName, Goal, MOST_PLANS, MethodName, Model, Patient, PerturbationSpec, Prescription,
    Radiation, Technique, TermSpec,
};
pub use outcome::Outcome;
pub use report::{Assessment, ConstraintReport, DeliveryReport, GoalResult, Map, Maps, Report, Verdict};
pub use run::{Planned, Progress};
pub use warning::{Note, Warning, Warnings};
