//! DICOM RT Plan, RT Ion Plan and RT Dose, all made of `elements`.

mod dose;
mod elements;
mod ion_plan;
mod plan;
mod treatment;

pub use dose::{DoseKind, write_dose};
pub use elements::Identity;
pub use ion_plan::write_ion_plan;
pub use plan::write_plan;
