//! What a planning tool's files say of the patient and the beams, which only delivery and exports need.

use crate::model::Patient;
use serde::{Deserialize, Serialize};

/// Each list has an entry for each beam, or none at all. The `geometry`'s own lists come before these.
///
/// Kept plans hold it, so its fields only ever grow.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    pub patient: Patient,
    pub machine_name: Option<String>,
    pub couch_degrees: Vec<f64>,
    pub collimator_degrees: Vec<f64>,
    /// Along the patient's x, y and z.
    pub isocenters_mm: Vec<[f64; 3]>,
    pub energies_mv: Vec<f64>,
    pub source_axis_distances_mm: Vec<f64>,
    /// Why leaves cannot deliver the beams as the files describe them.
    pub obstacle: Option<String>,
    /// Whether the beamlets' positions have no unit, and were taken to be in mm.
    pub lacks_beamlet_unit: bool,
    pub isocenter_reading: Option<IsocenterReading>,
    /// The voxels' centres along z, y and x, for each axis whose steps are uneven. The others have none.
    pub uneven_axes_mm: [Vec<f64>; 3],
}

/// How the isocentres of a matRad file were read, where it does not show its version.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct IsocenterReading {
    pub is_from_corner: bool,
    /// Whether the other reading lies far further from the dose.
    pub is_clear: bool,
}

impl Setup {
    /// A list for all beams. It is empty if no beam has the value, and an obstacle if only some have a usable one.
    pub fn of_each_beam<T>(&mut self, name: &str, values: impl Iterator<Item = Option<Option<T>>>) -> Vec<T> {
        let values: Vec<Option<Option<T>>> = values.collect();
        if values.iter().any(Option::is_some)
            && let Some(beam) = values.iter().position(|value| !matches!(value, Some(Some(_))))
        {
            self.obstacle = Some(format!("the `{name}` of beam {beam} is missing, or cannot be written to an RT Plan"));
        }
        values.into_iter().map(Option::flatten).collect::<Option<_>>().unwrap_or_default()
    }
}

pub fn is_angle(degrees: &f64) -> bool {
    degrees.abs() < 1e6
}

pub fn is_position(at: &[f64; 3]) -> bool {
    at.iter().all(|mm| mm.abs() < 1e6)
}

/// For an energy in MV, or a distance or width in mm.
pub fn is_magnitude(value: &f64) -> bool {
    (0.01..=1e5).contains(value)
}

/// For a tissue's α in 1/Gy, or β in 1/Gy².
pub fn is_radiosensitivity(value: &f64) -> bool {
    *value == 0.0 || (1e-9..=1e3).contains(value)
}

pub fn is_rbe(factor: f64) -> bool {
    (1e-3..=1e3).contains(&factor)
}
