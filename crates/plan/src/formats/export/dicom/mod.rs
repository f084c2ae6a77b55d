//! DICOM RT Plan, RT Ion Plan, RT Dose and a phantom's CT, all made of `elements`.

mod dose;
mod elements;
mod ion_plan;
mod phantom;
mod plan;
mod treatment;

pub use dose::{DoseKind, write_dose};
pub use elements::Identity;
pub use ion_plan::write_ion_plan;
pub use phantom::phantom_study;
pub use plan::write_plan;
