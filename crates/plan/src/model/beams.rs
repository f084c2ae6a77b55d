//! The beams that a matrix is computed for.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Radiation {
    #[default]
    Photons,
    Protons,
    Helium,
    Carbon,
}

impl Radiation {
    pub const ALL: [Self; 4] = [Self::Photons, Self::Protons, Self::Helium, Self::Carbon];

    pub fn name(self) -> &'static str {
        ["photons", "protons", "helium", "carbon"][self as usize]
    }
}

/// For a patient's CT. With arcs in `delivery`, the angles may be left out.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BeamsSpec {
    /// Default: that of the beam data, or photons.
    pub radiation: Option<Radiation>,
    /// So many evenly spaced beams. Default 7, or 3 for particles.
    pub count: Option<usize>,
    /// In place of `count`.
    pub gantry_degrees: Option<Vec<f64>>,
    /// One for all beams, or one for each. Default 0.
    pub couch_degrees: Option<Vec<f64>>,
    /// One for all beams, or one for each beam or arc. Default 0; for arcs 30 and 330 in turn.
    pub collimator_degrees: Option<Vec<f64>>,
    /// The width of a beamlet, or the distance between spots. Default 5, or 10 for arcs.
    pub beamlet_mm: Option<f64>,
    /// The matrix's voxels. Default: from 2.5 to 5, by the smallest target.
    pub grid_mm: Option<f64>,
    /// Adds six scenarios, with the isocentre this far off along each axis.
    pub setup_error_mm: Option<f64>,
    /// For particles, adds two scenarios with every depth this much more and less.
    pub range_error_percent: Option<f64>,
    /// Rising Hounsfield units, each with its density relative to water. Default: matRad's.
    pub hu_to_density: Option<Vec<[f64; 2]>>,
}
