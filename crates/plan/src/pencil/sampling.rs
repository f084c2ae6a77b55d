//! A study on a grid: a row for each voxel that the body or a contour reaches into.

use crate::case::{BeamData, Case, Companion, Geometry, Grid, Setup, Stated, Structures, Study};
use crate::error::{Code, InputError};
use crate::lower::Budget;
use crate::model::{Derived, PROTON_RBE, Radiation};
use isodose_dose::{Lattice, Point};
use isodose_solver::linalg::Matrix;
use std::sync::Arc;

/// In mm: the grid of a case that no beams have been chosen for.
pub const COARSEST_GRID: f64 = 5.0;
const MOST_VOXELS: usize = 1 << 26;
/// Of a voxel of the grid's box, while the rows are found.
const BYTES_PER_VOXEL: u64 = 64;

pub struct Sampling {
    pub structures: Structures,
    pub geometry: Geometry,
    /// Each row's centre.
    pub points: Vec<Point>,
}

impl BeamData {
    /// The matrices beside the dose's, in the order in which they are computed.
    pub(super) fn companions(&self) -> Vec<Companion> {
        let Self::Particles { has_let, tissue, .. } = self else { return Vec::new() };
        let of_tissue = tissue.iter().flat_map(|_| [Companion::AlphaDose, Companion::SqrtBetaDose]);
        has_let.then_some(Companion::LetDose).into_iter().chain(of_tissue).collect()
    }
}

impl Sampling {
    pub fn new(study: &Study, spacing: f64, data: Option<&BeamData>, budget: Budget) -> Result<Self, InputError> {
        let shapes = &study.contours.shapes;
        let all = study
            .contours
            .derive(&Derived::Union(shapes.keys().cloned().collect()), shapes.values().cloned().collect());
        // One more voxel on each side, so that a viewer finds every contour inside the grid.
        let [low, high] = all.bounds().unwrap_or_default();
        let lattice =
            Lattice::covering([low.map(|mm| mm - spacing), high.map(|mm| mm + spacing)], study.ct.middle(), spacing);
        if lattice.voxels() > MOST_VOXELS {
            let detail = format!("a grid of {spacing} mm over this patient has over the limit of {MOST_VOXELS} voxels");
            return Err(InputError::new(Code::TooLarge, "", detail));
        }
        let admit = |bytes: u64| budget.admit(bytes, bytes);
        admit(BYTES_PER_VOXEL * lattice.voxels() as u64)?;
        let voxels = Vec::from_iter(lattice.volumes(&all).into_iter().map(|voxel| voxel.0));
        let points = voxels.iter().map(|&voxel| lattice.centre(voxel)).collect();
        let tissue = if let Some(BeamData::Particles { tissue, .. }) = data { *tissue } else { None };
        let mut geometry = Geometry {
            grid: Some(Grid::of_lattice(lattice, voxels)),
            patient_position: Some(study.position.name().into()),
            radiation: data.map(|data| data.radiation().name().into()),
            constant_rbe: data.filter(|data| data.radiation() == Radiation::Protons).map(|_| PROTON_RBE),
            alpha_x: tissue.map(|tissue| vec![tissue.alpha_x]),
            beta_x: tissue.map(|tissue| vec![tissue.beta_x]),
            ..Geometry::default()
        };
        let held = std::cell::Cell::new(0);
        let structures =
            study.contours.lay_on(&mut geometry, |bytes| admit(held.replace(held.get() + bytes) + bytes))?;
        // All that is left out are corners that a contour only touches.
        geometry.outside_volumes_cc.clear();
        Ok(Self { structures, geometry, points })
    }

    /// With one beamlet that gives every row the same dose, for checking a model.
    pub fn trial(&self, study: &Study, scenarios: usize, companions: &[Companion]) -> Result<Case, InputError> {
        let ones = || Matrix::from_rows(1, self.points.iter().map(|_| [(0, 1.0)]));
        let matrices = (0..scenarios).map(|_| (0..=companions.len()).map(|_| ones()).collect()).collect();
        case_of(study, matrices, companions, self.structures.clone(), self.geometry.clone())
    }
}

/// `matrices` has for each scenario that of the dose, and then the companions'.
pub fn case_of(
    study: &Study,
    matrices: Vec<Vec<Matrix>>,
    companions: &[Companion],
    structures: Structures,
    geometry: Geometry,
) -> Result<Case, InputError> {
    let mut scenarios = Vec::from_iter(matrices.into_iter().map(Vec::into_iter));
    let mut next = || scenarios.iter_mut().flat_map(Iterator::next).collect();
    let mut case = Case::new(next(), structures, geometry)?;
    companions.iter().try_for_each(|&kind| case.add_companion(kind, next()))?;
    let setup = Setup { patient: study.patient.clone(), ..Setup::default() };
    let stated = Stated { setup, contours: Some(study.contours.clone()), ..Stated::default() };
    Ok(Case { stated, warnings: study.warnings.clone(), ..case })
}

/// The case that stands for a study until a job has its beams.
pub fn placeholder(study: Arc<Study>, budget: Budget) -> Result<Case, InputError> {
    let mut case = Sampling::new(&study, COARSEST_GRID, None, budget)?.trial(&study, 1, &[])?;
    case.stated.study = Some(study);
    Ok(case)
}
