//! What a DICOM plan needs besides the beamlets: the patient, the machine, and where each beam is aimed.

use super::grid::Axes;
use crate::case::{IsocenterReading, is_angle, is_magnitude, is_position};
use crate::formats::matlab::{Fields, Value, field};
use crate::{Grid, Patient, Stated};
use isodose_solver::linalg::Matrix;

/// The open beams' dose to this power is centred on where they meet.
const FOCUS: i32 = 4;
/// A reading of the isocentre is ruled out if it lies this many times as far from the dose as the other.
const CLEARLY_FURTHER: f64 = 2.0;

fn text(value: &Value) -> Option<String> {
    Some(value.text()?.trim_matches([' ', '\0']).to_owned()).filter(|text| !text.is_empty())
}

/// MATLAB reads one as a struct of its parts.
fn person(name: &Value) -> Option<String> {
    let parts = ["FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix"];
    let joined = parts.map(|part| text(name.field(part)).unwrap_or_default()).join("^");
    text(name).or(Some(joined.trim_end_matches('^').to_owned()).filter(|name| !name.is_empty()))
}

/// matRad's import keeps a slice's header in `dicomMeta`, and a few of its fields again in `dicomInfo`.
fn patient(ct: &Value) -> Patient {
    let headers = [ct.field("dicomMeta"), ct.field("dicomInfo")];
    let any = |read: fn(&Value) -> Option<String>, tag: &str| headers.iter().find_map(|header| read(header.field(tag)));
    let positions = headers.iter().filter_map(|header| text(header.field("PatientPosition")));
    Patient {
        name: any(person, "PatientName"),
        id: any(text, "PatientID"),
        birth_date: any(text, "PatientBirthDate"),
        sex: any(text, "PatientSex"),
        study_uid: any(text, "StudyInstanceUID"),
        study_date: any(text, "StudyDate"),
        study_time: any(text, "StudyTime"),
        study_id: any(text, "StudyID"),
        study_description: any(text, "StudyDescription"),
        accession_number: any(text, "AccessionNumber"),
        referring_physician: any(person, "ReferringPhysicianName"),
        frame_of_reference_uid: any(text, "FrameOfReferenceUID"),
        structure_set_uid: None,
        isocenter_mm: None,
        position: positions.max_by_key(|position| position != "HFS"),
    }
}

/// Along x, y and z.
fn centre_of_dose(matrix: &Matrix, grid: &Grid) -> [f64; 3] {
    let ([_, ny, nx], origin) = (grid.shape_zyx, grid.origin_mm.unwrap_or_default());
    let (mut sums, mut total) = ([0.0; 3], 0.0);
    for (dose, voxel) in matrix.product(&vec![1.0; matrix.columns()]).into_iter().zip(&grid.voxel_of_row) {
        let index = [voxel / nx / ny, voxel / nx % ny, voxel % nx];
        total += dose.powi(FOCUS);
        (0..3).for_each(|axis| sums[axis] += dose.powi(FOCUS) * f64::from(index[axis]));
    }
    [2, 1, 0].map(|axis| origin[axis] + grid.spacing_mm[axis] * sums[axis] / total)
}

/// Before 3.1, matRad measured the isocentre from one voxel before the CT's first. Where a file shows no version, the
/// reading that lies nearer the dose is taken.
fn to_patient_coordinates(
    isocenters: &mut [[f64; 3]],
    dij: &Value,
    matrix: &Matrix,
    dose_grid: &Grid,
) -> Option<IsocenterReading> {
    let ct = Axes::read(dij.field("ctGrid"), "ctGrid").ok().flatten();
    let (origin, spacing) = ct?.origin_and_spacing();
    let (shift, centre) = ([2, 1, 0].map(|axis| origin[axis] - spacing[axis]), centre_of_dose(matrix, dose_grid));
    let distance = |times: f64| -> f64 {
        let offsets =
            isocenters.iter().flat_map(|at| (0..3).map(move |axis| at[axis] + times * shift[axis] - centre[axis]));
        offsets.map(|offset| offset * offset).sum()
    };
    let [as_written, from_corner] = [0.0, 1.0].map(|times| distance(times).sqrt());
    let is_from_corner = from_corner < as_written;
    if is_from_corner {
        isocenters.iter_mut().for_each(|at| (0..3).for_each(|axis| at[axis] += shift[axis]));
    }
    let is_clear = as_written.max(from_corner) >= CLEARLY_FURTHER * as_written.min(from_corner);
    Some(IsocenterReading { is_from_corner, is_clear })
}

/// `None` if the field is missing or empty, and `Some(None)` if it is of no use.
fn number(value: &Value, is_valid: fn(&f64) -> bool) -> Option<Option<f64>> {
    value.number().map(|number| Some(number).filter(is_valid))
}

/// That of all its rays. pyRadPlan and matRad both keep it there.
fn energy(beam: &Fields) -> Option<Option<f64>> {
    let rays = field(beam, "ray").structs();
    let mut energies = rays.iter().flat_map(|ray| field(ray, "energy").numbers());
    let first = *energies.next()?;
    Some(Some(first).filter(|first| is_magnitude(first) && energies.all(|other| other == first)))
}

pub fn radiation(variables: &Fields) -> Option<String> {
    let of_beams = field(variables, "stf").structs().into_iter().find_map(|beam| text(field(beam, "radiationMode")));
    of_beams.or(text(field(variables, "pln").field("radiationMode")))
}

pub fn read(variables: &Fields, matrix: &Matrix, dose_grid: Option<&Grid>, is_pyradplan: bool, stated: &mut Stated) {
    let (dij, pln, beams) = (field(variables, "dij"), field(variables, "pln"), field(variables, "stf").structs());
    let any = |name: &str| beams.iter().find_map(|beam| text(field(beam, name))).or(text(pln.field(name)));
    let numbers = |name: &'static str, is_valid| beams.iter().map(move |beam| number(field(beam, name), is_valid));
    let setup = &mut stated.setup;
    (setup.patient, setup.machine_name) = (patient(field(variables, "ct")), any("machine"));
    setup.couch_degrees = setup.of_each_beam("couchAngle", numbers("couchAngle", is_angle));
    setup.source_axis_distances_mm = setup.of_each_beam("SAD", numbers("SAD", is_magnitude));
    if radiation(variables).is_none_or(|radiation| radiation == "photons") {
        setup.energies_mv = setup.of_each_beam("ray.energy", beams.iter().map(|beam| energy(beam)));
    }
    let isocenter = |beam: &&Fields| {
        let numbers = Some(field(beam, "isoCenter").numbers()).filter(|numbers| !numbers.is_empty())?;
        Some(<[f64; 3]>::try_from(numbers).ok().filter(is_position))
    };
    setup.isocenters_mm = setup.of_each_beam("isoCenter", beams.iter().map(isocenter));
    // That field came with the patient's coordinates, in 3.1.
    let is_known = is_pyradplan || dij.field("doseGrid").field("cubeCoordOffset").number().is_some();
    if let Some(grid) = dose_grid.filter(|_| !is_known && !setup.isocenters_mm.is_empty()) {
        setup.isocenter_reading = to_patient_coordinates(&mut setup.isocenters_mm, dij, matrix, grid);
    }
}
