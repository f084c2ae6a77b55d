//! The public Rust API. Its types are opaque, so that what is inside them can change.

use isodose_plan::formats::{self, Limits, Upload};
use isodose_plan::{self as plan, Budget, InputError, Outcome, Plan, Planned, Progress};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// Input that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(InputError);

/// A patient: dose-influence matrices and structures. A clone is cheap, and shares what earlier solves prepared.
#[derive(Clone)]
pub struct Case(Arc<plan::Case>);

/// What to want of the dose.
#[derive(Debug, Clone)]
pub struct Model(plan::Model);

/// A plan, and what is proven of it.
pub struct Report(Planned);

impl Error {
    /// One of the HTTP API's error codes, such as `unknown_structure`.
    pub fn code(&self) -> String {
        serde_json::json!(self.0.code).as_str().unwrap_or_default().to_owned()
    }

    /// A JSON pointer to the field at fault. It may be empty.
    pub fn pointer(&self) -> &str {
        &self.0.pointer
    }
}

impl Case {
    /// From a matrix of voxels × beamlets in Gy, each structure's 0-based rows, and optionally the geometry as JSON.
    pub fn new<T: Copy + Into<f64>, I: sprs::SpIndex, P: sprs::SpIndex>(
        dose: sprs::CsMatViewI<T, I, P>,
        structures: impl IntoIterator<Item = (impl Into<String>, Vec<u32>)>,
        geometry: Option<&str>,
    ) -> Result<Self, Error> {
        let entries = dose.iter().map(|(&value, (row, column))| (row.index(), column.index(), value.into()));
        let matrix = formats::matrix_of(dose.shape(), entries).map_err(|error| Error(error.under("dose")))?;
        let geometry = geometry.map(plan::parse_json).transpose().map_err(|error| Error(error.under("geometry")))?;
        let mut named = plan::Structures::new();
        for (name, rows) in structures {
            let name = name.into();
            if named.insert(name.clone(), rows).is_some() {
                return Err(Error(InputError::invalid("/structures", format!("structure `{name}` is defined twice"))));
            }
        }
        plan::Case::new(vec![matrix], named, geometry.unwrap_or_default())
            .map(|case| Self(Arc::new(case)))
            .map_err(Error)
    }

    /// From a folder or a file, in any format that `isodose solve` reads.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let case = Upload::from_path(path.as_ref()).and_then(|upload| upload.read(&Limits::DEFAULT));
        case.map(|case| Self(Arc::new(case))).map_err(Error)
    }
}

impl Model {
    /// From the JSON that the HTTP API takes. `{}` stands for the objectives in a matRad file.
    pub fn parse(json: &str) -> Result<Self, Error> {
        plan::parse_json(json).map(Self).map_err(|error| Error(error.under("model")))
    }
}

impl Report {
    /// What is claimed of the plan.
    pub fn outcome(&self) -> Outcome {
        self.0.report.outcome
    }

    /// One value for each beamlet, over the whole course.
    pub fn fluence(&self) -> &[f64] {
        &self.0.report.fluence
    }

    /// One value for each voxel, in Gy over the whole course, in the nominal scenario.
    pub fn dose(&self) -> &[f64] {
        self.0.doses.nominal().map_or(&[], Vec::as_slice)
    }

    /// What a planner should know before using the plan.
    pub fn warnings(&self) -> &[String] {
        &self.0.report.said.warnings
    }

    /// The whole result, as the HTTP API gives it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self.0.report)
    }
}

/// Plans on the current rayon pool. `observer` is called at every iteration. Setting `stop` ends the run with the
/// best plan so far.
pub fn solve(
    case: &Case,
    model: &Model,
    observer: impl Fn(&Progress) + Sync,
    stop: &AtomicBool,
) -> Result<Report, Error> {
    fn run(
        case: &Case,
        model: &Model,
        observer: &(dyn Fn(Progress) + Sync),
        stop: &AtomicBool,
    ) -> Result<Planned, InputError> {
        if model.0.start_from.is_some() {
            return Err(InputError::invalid(
                "/model/start_from",
                "there are no earlier jobs without a server; give the fluence as `start`",
            ));
        }
        let model = formats::choose_model(Some(model.0.clone()), None, Some(&case.0))?;
        rayon::scope(|_| Ok(Plan::new(Some(case.0.clone()), model, Budget::of(u32::MAX))?.run(None, observer, stop)))
    }
    run(case, model, &|progress| observer(&progress), stop).map(Report).map_err(Error)
}
