//! Where each beam is aimed, and with what. The geometry comes first, then a planning tool's files, then the model.

use crate::case::Case;
use crate::model::{Machine, Model};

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

/// The model's isocentre replaces the case's, unless the beams have several.
fn model_isocenter(case: &Case, model: &Model, warnings: &mut Vec<String>) -> Option<[f64; 3]> {
    let (asked, known) = (model.patient.as_ref()?.isocenter_mm?, isocenters(case));
    if known.iter().any(|other| !is_same_point(other, &known[0])) {
        warnings.push("`patient.isocenter_mm` is not used, since the case's beams have several isocentres".into());
        return None;
    }
    warnings.extend(known.first().filter(|known| !is_same_point(known, &asked)).map(|known| {
        format!(
            "`patient.isocenter_mm` is {asked:?} and goes into the RT Plan, but the case's beams are aimed at {known:?}"
        )
    }));
    Some(asked)
}

impl BeamSetup {
    /// For each beam that has a gantry angle.
    pub fn all(case: &Case, model: &Model, machine: &Machine, warnings: &mut Vec<String>) -> Vec<Self> {
        let (own, files) = (case.geometry.beamlets.as_ref(), &case.stated.setup);
        let couch = first_filled(own.map(|own| &own.couch_degrees), &files.couch_degrees);
        let collimator = first_filled(own.map(|own| &own.collimator_degrees), &files.collimator_degrees);
        let energies = first_filled(own.map(|own| &own.energies_mv), &files.energies_mv);
        let distances = first_filled(own.map(|own| &own.source_axis_distances_mm), &files.source_axis_distances_mm);
        let usual = Machine::default();
        for (name, stated, of_machine, usual) in [
            ("energy_mv", energies, machine.energy_mv, usual.energy_mv),
            ("source_axis_distance_mm", distances, machine.source_axis_distance_mm, usual.source_axis_distance_mm),
        ] {
            warnings.extend(stated.iter().find(|&&stated| stated != of_machine && of_machine != usual).map(|stated| {
                format!("the machine's `{name}` is {of_machine}, but the RT Plan has the {stated} of the case's beams")
            }));
        }
        let asked = model_isocenter(case, model, warnings);
        let is_stated = asked.is_some() || own.is_some_and(|own| !own.isocenters_mm.is_empty());
        warnings.extend(files.guess_of_isocenters.clone().filter(|_| !is_stated));
        warnings.extend(files.guess_of_beamlets.clone());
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
