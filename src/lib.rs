//! A radiotherapy fluence optimiser. Its interfaces are the `isodose` command and the HTTP API;
//! this library exists to build them.

mod api;
mod cli;
mod formats;
mod jobs;
mod linalg;
mod plan;
mod solver;
mod store;

/// Runs the `isodose` command with the process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}

/// For this repository's benchmarks and fuzzers only. It may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::formats::{Limits, Upload, read_anything};
    pub use crate::linalg::{Isa, Stack, Tiles};
}
