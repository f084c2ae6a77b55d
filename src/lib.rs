//! A radiotherapy fluence optimiser, whose plans are proven near the optimum. It is research software, not a
//! certified medical device.
//!
//! With `default-features = false` this is a library without the command and the HTTP service.
//!
//! ```
//! use isodose::{Case, Model, Outcome, sprs::CsMat};
//! use std::sync::atomic::AtomicBool;
//!
//! // Three voxels and two beamlets. `Case::load` reads any of the formats that the command does.
//! let dose = CsMat::new((3, 2), vec![0, 2, 4, 6], vec![0, 1, 0, 1, 0, 1], vec![2.0, 1.0, 1.0, 2.0, 0.5, 0.5]);
//! let case = Case::new(dose.view(), [("Target", vec![0, 1]), ("Organ", vec![2])], None)?;
//! let model = Model::parse(
//!     r#"{"objectives":  [{"function": "mean_dose", "structure": "Organ"}],
//!         "constraints": [{"function": "min_dose", "structure": "Target", "at_least": 36}]}"#,
//! )?;
//!
//! let stop = AtomicBool::new(false);
//! let report = isodose::solve(&case, &model, |progress| println!("iteration {}", progress.iteration), &stop)?;
//! assert_eq!(report.outcome(), Outcome::Optimal);
//! assert!((report.dose()[2] - 12.0).abs() < 0.02);
//! assert!(report.to_json()["structures"]["Target"]["min"].as_f64() > Some(35.9));
//! # Ok::<(), isodose::Error>(())
//! ```

#[cfg(feature = "service")]
mod api;
#[cfg(feature = "service")]
mod cli;
#[cfg(feature = "service")]
mod jobs;
mod library;
#[cfg(feature = "service")]
mod store;

pub use isodose_plan::{Outcome, Progress};
pub use library::{Case, Error, Model, Report, solve};
pub use sprs;

/// The demo's protocol, in the form that users write.
#[cfg(feature = "service")]
const DEMO_MODEL: &str = include_str!("../examples/phantom-goals.json");

/// Runs the `isodose` command with the process's arguments.
#[cfg(feature = "service")]
pub fn main() -> std::process::ExitCode {
    cli::main()
}

/// For this repository's benchmarks and fuzzers only. It may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use isodose_plan::formats::{Limits, Upload, read_anything};
    pub use isodose_solver::linalg::{Cholesky, Columns, GramSum, Isa, Real, Stack, Symmetric, Tiles};
}
