//! Results as the files that other tools read.

pub mod charts;
pub mod mat;
pub mod nrrd;
pub mod tables;
