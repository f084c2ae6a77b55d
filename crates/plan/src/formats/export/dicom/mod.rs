//! DICOM RT Plan and RT Dose, both made of `elements`.

mod dose;
mod elements;
mod plan;

pub use dose::write_dose;
pub use elements::Identity;
pub use plan::write_plan;
