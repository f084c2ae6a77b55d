//! What every reader stands on: size limits, then text decoding and sheets, or binary numbers and HDF5.

pub mod blocks;
mod error;
mod file;
pub mod hdf5;
mod limits;
#[cfg(feature = "flags")]
mod memory;
pub mod numbers;
pub mod read_ahead;
pub mod sheet;
pub mod text;

pub use error::{bad_file, read_failed};
pub use file::{File, Kind, Part, read_small_file};
pub use limits::{BEST_RATIO, Limits};
pub use text::decode;
