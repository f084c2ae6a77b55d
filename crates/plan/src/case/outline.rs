//! All that writing a plan's files needs of its case.

use super::{Beamlets, Case, Geometry, Grid, Setup, Stated, Structures};
use crate::error::InputError;
use isodose_solver::linalg::Matrix;
use serde::{Deserialize, Serialize};

/// A case without its matrices and structures. It is stored, so its fields only ever grow.
#[derive(Serialize, Deserialize)]
pub struct Outline {
    pub grid: Option<Grid>,
    pub beamlets: Option<Beamlets>,
    pub patient_position: Option<String>,
    #[serde(flatten)]
    pub setup: Setup,
}

impl Outline {
    pub fn of(Case { geometry, stated, .. }: &Case) -> Self {
        Self {
            grid: geometry.grid.clone(),
            beamlets: geometry.beamlets.clone(),
            patient_position: geometry.patient_position.clone(),
            setup: stated.setup.clone(),
        }
    }

    /// With an empty matrix of this shape.
    pub fn into_case(self, rows: usize, columns: usize) -> Result<Case, InputError> {
        let Self { grid, beamlets, patient_position, setup } = self;
        let geometry = Geometry { grid, beamlets, patient_position, ..Geometry::default() };
        let case = Case::new(vec![Matrix::empty(rows, columns)], Structures::new(), geometry)?;
        Ok(Case { stated: Stated { setup, ..Stated::default() }, ..case })
    }
}
