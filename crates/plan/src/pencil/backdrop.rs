//! What a viewer draws beneath a dose.

use super::sampling::Sampling;
use crate::case::{Geometry, Structures, Study};
use serde::Serialize;
use utoipa::ToSchema;

const AIR_HU: i16 = -1000;

/// The patient on the rows of a plan's dose.
#[derive(Serialize, ToSchema)]
pub struct Backdrop {
    /// With the dose's `grid`, and the `beamlets`.
    pub geometry: Geometry,
    /// The rows that each structure fills by half or more.
    #[schema(value_type = std::collections::BTreeMap<String, Vec<u32>>)]
    pub structures: Structures,
    /// The CT at each row's centre.
    pub hounsfield_units: Vec<i16>,
}

impl Backdrop {
    pub(super) fn new(study: &Study, Sampling { mut structures, geometry, points }: Sampling) -> Self {
        let Geometry { grid, beamlets, structure_volumes_cc, .. } = geometry;
        let half_cc = grid.as_ref().map_or(0.0, |grid| grid.spacing_mm.iter().product::<f64>() / 2000.0);
        for (name, rows) in &mut structures {
            let mut volumes = structure_volumes_cc.get(name).into_iter().flatten();
            rows.retain(|_| volumes.next().is_none_or(|&cc| cc >= half_cc));
        }
        let hounsfield_units = points.iter().map(|&point| study.ct.at(point).unwrap_or(AIR_HU)).collect();
        Self { geometry: Geometry { grid, beamlets, ..Geometry::default() }, structures, hounsfield_units }
    }
}
