//! A model on a CT, checked and aimed. No dose has been computed yet.

use super::beams::{Beams, usual_delivery};
use super::sampling::{COARSEST_GRID, Sampling};
use crate::case::{BeamData, Beamlets, Study};
use crate::error::InputError;
use crate::lower::{Budget, Draft};
use crate::model::{BeamsSpec, Model};
use crate::warning::Warning;
use isodose_dose::particles::Spot;
use isodose_dose::placement::Aim;
use isodose_dose::{Beam, Density, Shape};
use itertools::Itertools;
use rayon::prelude::*;
use std::sync::Arc;

/// Voxels across the smallest target, were it a cube: of the matrix, and of the dose that is computed again.
const VOXELS_ACROSS: [f64; 2] = [7.0, 14.0];
/// In mm: the coarsest grid for that dose, which is also the finest for a matrix unless the model asks.
const FINE_GRID: f64 = 2.5;
/// That dose has no finer grid than this, in mm, and a finer one than `FINE_GRID` only up to so many rows.
const FINEST_GRID: f64 = 1.25;
const MOST_FINE_ROWS: f64 = 1.5e6;

/// One beam, with its beamlets or spots.
pub struct Placed {
    pub beam: Beam,
    angles: [f64; 3],
    pub cells: Vec<[i32; 2]>,
    pub spots: Vec<Spot>,
    pub shifter: f64,
}

pub struct Request {
    pub(super) study: Arc<Study>,
    pub(super) data: Arc<BeamData>,
    /// Without its `beams`, which are in `spec`.
    pub(super) model: Model,
    pub(super) spec: BeamsSpec,
    pub(super) beams: Beams,
    pub(super) density: Density,
    pub(super) placed: Vec<Placed>,
    /// In mm: of the matrix, and of the dose that is computed again.
    pub(super) grids: [f64; 2],
    pub(super) warnings: Vec<Warning>,
}

/// All that is prescribed a dose, or that a goal or a term asks one for.
fn targets(
    study: &Study,
    data: &BeamData,
    model: &Model,
    scenarios: usize,
    budget: Budget,
) -> Result<Vec<Arc<Shape>>, InputError> {
    let trial = Sampling::new(study, COARSEST_GRID, Some(data), budget)?.trial(study, scenarios, &data.companions())?;
    let Draft { anatomy, model, .. } =
        Draft::new(Some(Arc::new(trial)), Model { variables: None, start: None, ..model.clone() }, budget)?;
    let shape = |name: &String| study.contours.shapes.get(name).or(anatomy.shapes.get(name)).cloned();
    Ok(anatomy.target_names(&model).iter().filter_map(shape).collect())
}

impl Request {
    /// Errors point into the request.
    pub fn new(study: Arc<Study>, data: Arc<BeamData>, model: Model, budget: Budget) -> Result<Self, InputError> {
        Self::of_model(study, data, model, budget).map_err(InputError::of_model)
    }

    fn of_model(study: Arc<Study>, data: Arc<BeamData>, mut model: Model, budget: Budget) -> Result<Self, InputError> {
        let spec = model.beams.take().unwrap_or_default();
        model.delivery = model.delivery.take().or_else(|| usual_delivery(&model, data.radiation()).map(Some));
        let beams = Beams::new(&spec, model.delivery(), data.radiation())?;
        let targets = targets(&study, &data, &model, beams.scenarios().len(), budget)?;
        let target = Shape::union(targets.iter().map(|shape| &**shape));
        let aim = Aim::new(&target, study.ct.middle(), beams.width, beams.setup_error).ok_or_else(|| {
            let names = study.contours.shapes.keys().join(", ");
            let detail = r#"there is no target to aim the beams at; name each in the prescription, as in {"PTV": 60}"#;
            InputError::missing("/prescription", format!("{detail}. The structures are {names}"))
        })?;
        let side = 10.0 * targets.iter().map(|shape| shape.volume_cc()).fold(f64::INFINITY, f64::min).cbrt();
        let [for_matrix, for_dose] = VOXELS_ACROSS.map(|voxels| (4.0 * side / voxels).floor() / 4.0);
        let grid = beams.grid.unwrap_or(for_matrix.clamp(FINE_GRID, COARSEST_GRID));
        let affordable = (40.0 * (study.body.volume_cc() / MOST_FINE_ROWS).cbrt()).ceil() / 4.0;
        let grids = [grid, for_dose.max(FINEST_GRID).max(affordable).min(FINE_GRID).min(grid)];

        let stated = Vec::from_iter(study.densities.iter().map(|own| (&own.0, own.1)));
        let bytes = Density::bytes_of(&study.ct, &study.body, &stated);
        budget.admit(bytes, bytes)?;
        let density = Density::new(&study.ct, &beams.calibration, &study.body, &stated);
        let asked = model.patient.as_ref().and_then(|patient| patient.isocenter_mm);
        let isocentre = asked.unwrap_or(aim.centroid.map(|mm| (10.0 * mm).round() / 10.0 + 0.0));
        let bounds = study.body.bounds().unwrap_or_default();
        if target
            .bounds()
            .iter()
            .flatten()
            .any(|corner| (0..3).any(|axis| (corner[axis] - isocentre[axis]).abs() > data.distance() / 3.0))
        {
            return Err(InputError::invalid(
                "/patient/isocenter_mm",
                "the targets lie too far from the isocentre for any one beam to cover them",
            ));
        }
        let place = |&angles: &[f64; 3]| {
            let beam = Beam::new(angles, study.position, isocentre, data.distance());
            let (spots, shifter) = match &*data {
                BeamData::Photons(_) => {
                    return Placed { beam, angles, cells: aim.beamlets(&beam), spots: Vec::new(), shifter: 0.0 };
                }
                BeamData::Particles { machine, .. } => aim.spots(&beam, machine, &density, beams.range_error),
            };
            Placed { beam, angles, cells: spots.iter().map(|spot| spot.0).collect(), spots, shifter }
        };
        let (placed, empty): (Vec<Placed>, Vec<Placed>) =
            beams.angles.par_iter().map(place).partition(|own| !own.cells.is_empty());
        if placed.is_empty() {
            return Err(InputError::invalid(
                "/beams",
                "no energy of the machine stops in the target: it is too deep, or lies outside the body",
            ));
        }
        let enters = |own: &&Placed, bounds, axes: &[usize]| {
            aim.enters_through_cut(&own.beam, &study.ct, &study.body, bounds, axes)
        };
        if let Some(Placed { angles: [gantry, couch, _], .. }) =
            placed.par_iter().find_first(|own| enters(own, bounds, &[2]))
        {
            let detail = format!(
                "the beam at gantry {gantry}° and couch {couch}° enters through the cut end of the CT or of the body's outline, where the rest of the patient is missing"
            );
            return Err(InputError::invalid("/beams", detail));
        }
        let count = placed.par_iter().filter(|own| enters(own, study.ct.bounds(), &[0, 1])).count();
        let mut warnings = vec![Warning::GenericBeamModel];
        warnings.extend(matches!(*data, BeamData::Particles { tissue: Some(_), .. }).then_some(Warning::GenericTissue));
        warnings.extend((count > 0).then_some(Warning::BeamsThroughCutSide { count }));
        warnings.extend(empty.iter().map(|own| Warning::BeamOutOfRange { gantry_degrees: own.angles[0] }));
        let spec =
            BeamsSpec { radiation: Some(data.radiation()), beamlet_mm: Some(beams.width), grid_mm: Some(grid), ..spec };
        Ok(Self { study, data, model, spec, beams, density, placed, grids, warnings })
    }

    pub fn columns(&self) -> usize {
        self.placed.iter().map(|own| own.cells.len()).sum()
    }

    pub(super) fn beamlets(&self) -> Beamlets {
        let of_beams = |value: &dyn Fn(&Placed) -> f64| self.placed.iter().map(value).collect();
        let cells = || self.placed.iter().flat_map(|own| &own.cells);
        let mut beamlets = Beamlets {
            beam: self.placed.iter().zip(0..).flat_map(|(own, beam)| own.cells.iter().map(move |_| beam)).collect(),
            x_mm: cells().map(|cell| f64::from(cell[0]) * self.beams.width).collect(),
            y_mm: cells().map(|cell| f64::from(cell[1]) * self.beams.width).collect(),
            width_mm: self.beams.width,
            gantry_degrees: of_beams(&|own| own.angles[0]),
            couch_degrees: of_beams(&|own| own.angles[1]),
            collimator_degrees: of_beams(&|own| own.angles[2]),
            isocenters_mm: self.placed.iter().map(|own| own.beam.isocentre).collect(),
            source_axis_distances_mm: of_beams(&|own| own.beam.distance),
            ..Beamlets::default()
        };
        match &*self.data {
            BeamData::Photons(machine) => beamlets.energies_mv = of_beams(&|_| machine.energy_mv),
            BeamData::Particles { machine, .. } => {
                beamlets.energy_mev =
                    self.placed.iter().flat_map(|own| &own.spots).map(|spot| machine.energies[spot.1].mev).collect();
                beamlets.range_shifters_mm = of_beams(&|own| own.shifter);
            }
        }
        beamlets
    }
}
