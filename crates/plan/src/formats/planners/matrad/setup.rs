//! What a DICOM plan needs besides the beamlets: the patient, the machine, and where each beam is aimed.

use super::grid::Axes;
use crate::formats::matlab::{Fields, Value, field};
use crate::{Grid, Patient, Stated};
use isodose_solver::linalg::Matrix;

/// The open beams' dose to this power is centred on where they meet.
const FOCUS: i32 = 4;

fn text(value: &Value) -> Option<String> {
    let kept = value.text()?.chars().filter(|c| !c.is_control() && *c != '\\');
    Some(kept.collect::<String>().trim().to_owned()).filter(|text| !text.is_empty())
}

fn patient(meta: &Value) -> Patient {
    let name = meta.field("PatientName");
    let parts = ["FamilyName", "GivenName", "MiddleName"].map(|part| text(name.field(part)).unwrap_or_default());
    let joined = Some(parts.join("^").trim_end_matches('^').to_owned()).filter(|name| !name.is_empty());
    Patient {
        name: text(name).or(joined),
        id: text(meta.field("PatientID")),
        study_uid: text(meta.field("StudyInstanceUID")),
        frame_of_reference_uid: text(meta.field("FrameOfReferenceUID")),
        isocenter_mm: None,
        position: text(meta.field("PatientPosition")),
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

/// Before 3.1, matRad measured the isocentre from one voxel before the CT's first. A file states no version, so the
/// reading that lies nearer the dose is taken.
fn to_patient_coordinates(isocenters: &mut [[f64; 3]], dij: &Value, matrix: &Matrix, dose_grid: &Grid) {
    let ct = Axes::read(dij.field("ctGrid"), "ctGrid", &mut Vec::new()).ok().flatten();
    let Some((origin, spacing)) = ct.map(|ct| ct.origin_and_spacing()) else { return };
    let (shift, centre) = ([2, 1, 0].map(|axis| origin[axis] - spacing[axis]), centre_of_dose(matrix, dose_grid));
    let distance = |times: f64| -> f64 {
        let offsets =
            isocenters.iter().flat_map(|at| (0..3).map(move |axis| at[axis] + times * shift[axis] - centre[axis]));
        offsets.map(|offset| offset * offset).sum()
    };
    if distance(1.0) < distance(0.0) {
        isocenters.iter_mut().for_each(|at| (0..3).for_each(|axis| at[axis] += shift[axis]));
    }
}

pub fn read(variables: &Fields, matrix: &Matrix, dose_grid: Option<&Grid>, stated: &mut Stated) {
    let (pln, beams) = (field(variables, "pln"), field(variables, "stf").structs());
    stated.patient = patient(field(variables, "ct").field("dicomMeta"));
    stated.machine_name = text(pln.field("machine"));
    let of_beams = beams.iter().find_map(|beam| text(field(beam, "radiationMode")));
    stated.radiation = of_beams.or(text(pln.field("radiationMode")));
    let couch = |beam: &&Fields| field(beam, "couchAngle").number().filter(|degrees| degrees.is_finite());
    stated.couch_degrees = beams.iter().map(|beam| couch(beam).unwrap_or(0.0)).collect();
    let isocenter = |beam: &&Fields| {
        <[f64; 3]>::try_from(field(beam, "isoCenter").numbers()).ok().filter(|at| at.iter().all(|mm| mm.abs() < 1e6))
    };
    stated.isocenters_mm = beams.iter().map(isocenter).collect::<Option<_>>().unwrap_or_default();
    if let Some(grid) = dose_grid.filter(|_| !stated.isocenters_mm.is_empty()) {
        to_patient_coordinates(&mut stated.isocenters_mm, field(variables, "dij"), matrix, grid);
    }
}
