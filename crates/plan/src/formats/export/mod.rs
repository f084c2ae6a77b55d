//! Results as the files that other tools read. `parts` chooses among the writers.

pub mod charts;
mod dicom;
pub mod mat;
mod nrrd;
pub mod parts;
mod tables;

pub use dicom::{Identity, phantom_study};
