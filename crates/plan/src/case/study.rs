//! A patient's CT and contours, and the machine that a dose is computed for.

use super::contours::Contours;
use crate::model::{Patient, Radiation, Tissue};
use crate::warning::Warning;
use isodose_dose::{Ct, Position, Shape, particles, photons};
use std::sync::Arc;

pub struct Study {
    pub ct: Ct,
    pub position: Position,
    pub patient: Patient,
    /// All outside it is air, but for the `densities`.
    pub body: Shape,
    /// Overrides and bolus, relative to water.
    pub densities: Vec<(Shape, f64)>,
    pub contours: Arc<Contours>,
    pub warnings: Vec<Warning>,
    /// The user's own.
    pub beam_data: Option<Arc<BeamData>>,
}

pub enum BeamData {
    Photons(photons::Machine),
    /// Each energy's factors are LET if it has that, and then α and √β if it has a `tissue` for them.
    Particles {
        radiation: Radiation,
        machine: particles::Machine,
        has_let: bool,
        tissue: Option<Tissue>,
    },
}

impl BeamData {
    pub fn radiation(&self) -> Radiation {
        if let Self::Particles { radiation, .. } = self { *radiation } else { Radiation::Photons }
    }

    /// From the source to the isocentre, in mm.
    pub fn distance(&self) -> f64 {
        match self {
            Self::Photons(machine) => machine.distance,
            Self::Particles { machine, .. } => machine.distance,
        }
    }
}
