//! A patient's DICOM files. `dataset` reads one file, and `study` finds a `structure_set` and its `ct` among many.

mod ct;
mod dataset;
mod structure_set;
mod study;

pub use dataset::is_dicom;
pub use structure_set::read_on_grid;
pub use study::read_study;
