//! Patients as planning tools save them. Each reader turns its tool's files into `Contents`.

mod contents;
pub mod cort;
pub mod matrad;
pub mod portpy;

pub use contents::Contents;
