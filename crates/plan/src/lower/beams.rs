//! Where each beam is aimed, and with what. The geometry comes first, then a planning tool's files, then the model.

use crate::case::{Case, IsocenterReading};
use crate::error::{InputError, require};
use crate::model::{Machine, Model};
use crate::warning::Warning;

/// Isocentres nearer than this are the same.
const SAME_MM: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct BeamSetup {
    pub gantry_degrees: f64,
    pub couch_degrees: f64,
    pub collimator_degrees: f64,
    /// Along the patient's x, y and z.
    pub isocenter_mm: [f64; 3],
    pub energy_mv: f64,
    pub source_axis_distance_mm: f64,
}

fn first_filled<'a, T>(own: Option<&'a Vec<T>>, of_files: &'a [T]) -> &'a [T] {
    own.filter(|own| !own.is_empty()).map_or(of_files, Vec::as_slice)
}

pub fn is_same_point(a: &[f64; 3], b: &[f64; 3]) -> bool {
    a.iter().zip(b).all(|(a, b)| (a - b).abs() < SAME_MM)
}

/// Those of the case. There are none if it does not say.
pub fn isocenters(case: &Case) -> &[[f64; 3]] {
    first_filled(case.geometry.beamlets.as_ref().map(|own| &own.isocenters_mm), &case.stated.setup.isocenters_mm)
}

/// How the case's isocentres had to be inferred, if they did.
pub fn isocenter_reading(case: &Case) -> Option<IsocenterReading> {
    let is_stated = case.geometry.beamlets.as_ref().is_some_and(|own| !own.isocenters_mm.is_empty());
    case.stated.setup.isocenter_reading.filter(|_| !is_stated)
}

pub fn source_distances(case: &Case) -> &[f64] {
    let own = case.geometry.beamlets.as_ref();
    first_filled(own.map(|own| &own.source_axis_distances_mm), &case.stated.setup.source_axis_distances_mm)
}

fn energies(case: &Case) -> &[f64] {
    first_filled(case.geometry.beamlets.as_ref().map(|own| &own.energies_mv), &case.stated.setup.energies_mv)
}

fn has_several(isocenters: &[[f64; 3]]) -> bool {
    isocenters.iter().any(|other| !is_same_point(other, &isocenters[0]))
}

/// Refuses an isocentre that the matrix was not computed for. Errors point into the `patient`.
pub fn check_isocenter(case: &Case, model: &Model, warnings: &mut Vec<Warning>) -> Result<(), InputError> {
    let (known, reading) = (isocenters(case), isocenter_reading(case));
    let Some(asked) = model.patient.as_ref().and_then(|patient| patient.isocenter_mm) else {
        warnings.extend(reading.map(|reading| Warning::IsocenterInferred { is_from_corner: reading.is_from_corner }));
        return Ok(());
    };
    let rule = match known.first() {
        _ if has_several(known) => "left out, since the case's beams have several isocentres".into(),
        Some(known) if reading.is_none() && !is_same_point(known, &asked) => {
            format!("left out or {known:?}, where the case's beams are aimed")
        }
        _ => return Ok(()),
    };
    require(false, "/isocenter_mm", format!("{asked:?}"), &rule)
}

/// Refuses a machine's figure that the matrix was not computed for. Errors point into the `machine`.
pub fn check_source(case: &Case, machine: &Machine) -> Result<(), InputError> {
    let usual = Machine::default();
    for (pointer, stated, own, usual) in [
        ("/energy_mv", energies(case), machine.energy_mv, usual.energy_mv),
        (
            "/source_axis_distance_mm",
            source_distances(case),
            machine.source_axis_distance_mm,
            usual.source_axis_distance_mm,
        ),
    ] {
        if let Some(other) = stated.iter().find(|&&stated| stated != own && own != usual) {
            require(false, pointer, own, &format!("left out, since the case has a beam with {other}"))?;
        }
    }
    Ok(())
}

impl BeamSetup {
    /// For each beam that has a gantry angle.
    pub fn all(case: &Case, model: &Model, machine: &Machine) -> Vec<Self> {
        let (own, files) = (case.geometry.beamlets.as_ref(), &case.stated.setup);
        let couch = first_filled(own.map(|own| &own.couch_degrees), &files.couch_degrees);
        let collimator = first_filled(own.map(|own| &own.collimator_degrees), &files.collimator_degrees);
        let (energies, distances) = (energies(case), source_distances(case));
        let asked =
            model.patient.as_ref().and_then(|patient| patient.isocenter_mm).filter(|_| !has_several(isocenters(case)));
        let setup = |(beam, &gantry_degrees): (usize, &f64)| Self {
            gantry_degrees,
            couch_degrees: couch.get(beam).copied().unwrap_or(0.0),
            collimator_degrees: collimator.get(beam).copied().unwrap_or(0.0),
            isocenter_mm: asked.or(isocenters(case).get(beam).copied()).unwrap_or_default(),
            energy_mv: energies.get(beam).copied().unwrap_or(machine.energy_mv),
            source_axis_distance_mm: distances.get(beam).copied().unwrap_or(machine.source_axis_distance_mm),
        };
        own.iter().flat_map(|own| &own.gantry_degrees).enumerate().map(setup).collect()
    }
}
