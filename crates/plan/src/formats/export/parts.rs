//! Each part of a result, in the formats that it comes in. The API and the command both write them here.

use super::dicom::{self, DoseKind, Identity};
use super::{charts, mat, nrrd, tables};
use crate::formats::npy;
use crate::lower::{self, DicomFile, FEWEST_LEAVES};
use crate::{Case, Code, Dvh, GoalResult, Grid, InputError, Map, Maps, Outcome, Patient, Report, Warning};
use serde::{Deserialize, Serialize};
use std::io;
use utoipa::ToSchema;

/// A dose this far under zero, as a share of the hottest, is rounding.
const ROUNDING: f64 = 1e-6;
/// As text in the data set and again in the file, with room for each to grow.
const BYTES_PER_LEAF_POSITION: u64 = 40;
/// The elements around those of one control point.
const BYTES_PER_CONTROL_POINT: u64 = 8000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Json,
    Csv,
    Npy,
    Mat,
    Nrrd,
    Svg,
    #[serde(alias = "dcm")]
    Dicom,
}

#[derive(Serialize, ToSchema)]
pub struct Fluence {
    /// One value a beamlet, over the whole course.
    fluence: Vec<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct Dose {
    /// One value a matrix row, of the `quantity` that was asked for: by default the nominal dose in Gy over the whole course.
    dose: Vec<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct Goals {
    goals: Vec<GoalResult>,
}

pub const PARTS: [&str; 5] = ["fluence", "dose", "dvh", "goals", "plan"];

/// None for a word that names no part.
pub fn formats_of(part: &str) -> &'static [&'static str] {
    match part {
        "fluence" => &["json", "csv", "npy", "mat", "svg"],
        "dose" => &["json", "csv", "npy", "mat", "nrrd", "dicom"],
        "dvh" => &["json", "csv", "svg"],
        "goals" => &["json", "csv"],
        "plan" => &["json", "dicom"],
        _ => &[],
    }
}

impl Format {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn refused(self, part: &str) -> InputError {
        let detail = format!("`format` cannot be `{}` here; choose from {}", self.name(), formats_of(part).join(", "));
        InputError::new(Code::BadRequest, "", detail)
    }
}

fn json(value: &impl Serialize) -> io::Result<Vec<u8>> {
    Ok(serde_json::to_vec(value)?)
}

fn written(bytes: io::Result<Vec<u8>>) -> Result<Vec<u8>, InputError> {
    bytes.map_err(|error| InputError::new(Code::Internal, "", format!("the file could not be written: {error}")))
}

fn needs_geometry(what: &str) -> InputError {
    InputError::missing("/geometry", format!("this format needs a case whose `geometry` has {what}"))
}

fn grid(case: Option<&Case>) -> Result<(&Case, &Grid), InputError> {
    case.and_then(|case| Some((case, case.geometry.grid.as_ref()?))).ok_or_else(|| needs_geometry("a `grid`"))
}

/// What must be said wherever a file of this result is offered.
pub fn unusable_mark(outcome: Outcome) -> Option<String> {
    (!outcome.meets_constraints())
        .then(|| format!("the plan is {outcome}: it breaks what the model demands, and is not for use"))
}

/// DICOM goes to planning systems, where nothing would mark such a plan.
fn require_usable(report: &Report) -> Result<(), InputError> {
    unusable_mark(report.outcome)
        .map_or(Ok(()), |mark| Err(InputError::invalid("", format!("{mark}, so it has no RT Plan or RT Dose"))))
}

fn checked_patient(file: DicomFile, case: &Case, report: &Report) -> Result<Patient, InputError> {
    let patient = lower::dicom_patient(case, &report.model, &mut Vec::new())
        .map_err(|error| error.under("patient").under("model"))?;
    file.require_fields(case, &report.model, &patient).map(|()| patient)
}

/// What is made up or left out in the result's DICOM files. The result has these warnings only if it has `delivery`.
pub fn dicom_warnings(report: &Report, case: Option<&Case>) -> Vec<Warning> {
    let mut warnings = Vec::new();
    // A refusal comes when the file is written.
    case.inspect(|case| drop(lower::dicom_warnings(case, &report.model, &mut warnings)));
    warnings
}

/// Refuses a grid whose steps are uneven along any of these axes, of z, y and x.
fn require_even(case: &Case, axes: &[usize], format: &str) -> Result<(), InputError> {
    match axes.iter().find(|&&axis| !case.stated.setup.uneven_axes_mm[axis].is_empty()) {
        Some(&axis) => Err(InputError::invalid(
            "",
            format!("{format} cannot hold a grid that is unevenly spaced along {}", ["z", "y", "x"][axis]),
        )),
        None => Ok(()),
    }
}

/// Only `svg` needs the case.
pub fn fluence(format: Format, report: &Report, case: Option<&Case>) -> Result<Vec<u8>, InputError> {
    written(match format {
        Format::Json => json(&Fluence { fluence: report.fluence.clone() }),
        Format::Csv => tables::column("beamlet", "fluence", &report.fluence),
        Format::Npy => npy::write(&report.fluence),
        Format::Mat => Ok(mat::write_per_fraction(&[("w", &report.fluence)], report.fractions)),
        Format::Svg => {
            let beamlets = case.and_then(|case| case.geometry.beamlets.as_ref());
            Ok(charts::fluence_maps(beamlets.ok_or_else(|| needs_geometry("`beamlets`"))?, &report.fluence).into())
        }
        _ => return Err(format.refused("fluence")),
    })
}

/// The most memory that `dose` takes, with its argument.
pub fn dose_bytes(format: Format, rows: usize, case: Option<&Case>) -> u64 {
    let voxels = case.and_then(|case| case.geometry.grid.as_ref()).map_or(0, Grid::voxels) as u64;
    let for_each_row = if matches!(format, Format::Json | Format::Csv) { 100 } else { 40 };
    for_each_row * rows as u64 + 8 * voxels
}

/// The maps that `dose` reads beside the nominal dose.
pub fn maps_for(format: Format, map: Map) -> Option<Map> {
    match map {
        Map::Dose => (format == Format::Mat).then_some(Map::PhysicalDose),
        other => Some(other),
    }
}

/// Only `nrrd` and `dicom` need the case, and only `mat`, `dicom` and the physical dose the report.
pub fn dose(
    (format, map): (Format, Map),
    nominal: &[f64],
    maps: &Maps,
    report: Option<&Report>,
    case: Option<&Case>,
    identity: Identity,
) -> Result<Vec<u8>, InputError> {
    // A result of an earlier release keeps no physical dose beside that with its constant RBE.
    let rbe = report.and_then(|report| report.rbe).filter(|_| maps_for(format, map) == Some(Map::PhysicalDose));
    let divided = rbe.map(|rbe| nominal.iter().map(|dose| dose / rbe).collect::<Vec<_>>());
    let physical = maps.get(&Map::PhysicalDose).or(divided.as_ref()).map(Vec::as_slice);
    let dose = match map {
        Map::Dose => nominal,
        Map::PhysicalDose => physical.unwrap_or(nominal),
        other => maps.get(&other).ok_or_else(|| {
            InputError::missing("", format!("this plan has no `{other}`, which needs {}", other.needs()))
        })?,
    };
    let is_in_gy = !matches!(map, Map::Effect | Map::LetDose | Map::Let);
    written(match (format, report) {
        (Format::Json, _) => json(&Dose { dose: dose.to_vec() }),
        (Format::Csv, _) => tables::column("voxel", &format!("{map}{}", if is_in_gy { "_gy" } else { "" }), dose),
        (Format::Npy, _) => npy::write(dose),
        (Format::Mat, Some(report)) if map == Map::Dose => Ok(mat::write_dose(dose, physical, report.fractions)),
        (Format::Mat, Some(report)) => Ok(mat::write_map(map, dose, report.fractions)),
        (Format::Dicom, _) if !is_in_gy => {
            return Err(InputError::invalid("", format!("RT Dose holds doses in Gy, and `{map}` is none; use nrrd")));
        }
        (Format::Nrrd, _) => {
            let (case, grid) = grid(case)?;
            require_even(case, &[0, 1, 2], "NRRD")?;
            nrrd::write(grid, dose)
        }
        (Format::Dicom, Some(report)) => {
            require_usable(report)?;
            let ((case, grid), hottest) = (grid(case)?, dose.iter().copied().fold(0.0, f64::max));
            let is_too_wide = grid.shape_zyx.iter().any(|&side| side > u16::MAX.into());
            if is_too_wide || dose.iter().any(|&dose| dose < -ROUNDING * hottest) {
                return Err(InputError::invalid("", "RT Dose holds no negative dose, and no side over 65,535 voxels"));
            }
            require_even(case, &[1, 2], "RT Dose")?;
            let (slices, patient) =
                (&case.stated.setup.uneven_axes_mm[0], checked_patient(DicomFile::Dose, case, report)?);
            let has_spots = report.delivery.as_ref().is_some_and(|delivery| delivery.spot_plan.is_some());
            let has_rbe = report.has_rbe() && map != Map::PhysicalDose;
            let kind = DoseKind { map, has_rbe, constant_rbe: report.rbe, has_spots };
            dicom::write_dose(grid, slices, dose, kind, &patient, identity)
        }
        _ => return Err(format.refused("dose")),
    })
}

pub fn dvh(format: Format, dvh: &Dvh) -> Result<Vec<u8>, InputError> {
    written(match format {
        Format::Json => json(dvh),
        Format::Csv => tables::dvh(dvh),
        Format::Svg => Ok(charts::dvh(dvh).into()),
        _ => return Err(format.refused("dvh")),
    })
}

pub fn goals(format: Format, report: &Report) -> Result<Vec<u8>, InputError> {
    written(match format {
        Format::Json => json(&Goals { goals: report.goals.clone() }),
        Format::Csv => tables::goals(&report.goals),
        _ => return Err(format.refused("goals")),
    })
}

/// The most memory that `plan` takes beside its arguments.
pub fn plan_bytes(format: Format, report: &Report) -> u64 {
    let of_field = |field: &crate::Field| {
        let listed = field.control_points.first().map_or(0, |point| point.left_mm.len());
        let pairs = if format == Format::Dicom { field.leaf_edges_mm.len() } else { listed } as u64;
        field.control_points.len() as u64 * (2 * pairs * BYTES_PER_LEAF_POSITION + BYTES_PER_CONTROL_POINT)
    };
    let spots = report.delivery.iter().flat_map(|delivery| &delivery.spot_plan);
    let of_spots: u64 = spots
        .map(|plan| 2 * plan.layers as u64 * BYTES_PER_CONTROL_POINT + 4 * plan.spots as u64 * BYTES_PER_LEAF_POSITION)
        .sum();
    of_spots + report.delivery.iter().flat_map(|delivery| &delivery.beams).map(of_field).sum::<u64>()
}

/// Only `dicom` needs the case.
pub fn plan(format: Format, report: &Report, case: Option<&Case>, identity: Identity) -> Result<Vec<u8>, InputError> {
    if format == Format::Dicom {
        require_usable(report)?;
    }
    let Some(delivery) = &report.delivery else {
        let detail = match report.model.delivery() {
            Some(_) => "the constraints clash, so no delivery was planned",
            None => r#"the plan is a fluence alone; plan it with "delivery": {"technique": "sliding_window"}"#,
        };
        return Err(InputError::missing("/model/delivery", detail));
    };
    written(match (format, case) {
        (Format::Json, _) => json(delivery),
        (Format::Dicom, Some(case)) => {
            let has_one_pair = delivery.beams.iter().any(|field| field.leaf_edges_mm.len() <= FEWEST_LEAVES);
            let refusal = match () {
                () if delivery.mu <= 0.0 => Some("the plan has no MU, so there is no beam to write"),
                () if delivery.mu > f32::MAX.into() && delivery.spot_plan.is_some() => {
                    Some("an RT Ion Plan cannot hold so many MU")
                }
                () if has_one_pair => Some("an RT Plan cannot hold a collimator with one pair of leaves"),
                () if report.fractions > Some(i32::MAX as u32) => Some("an RT Plan cannot hold so many `fractions`"),
                () => case.stated.setup.obstacle.as_deref(),
            };
            refusal.map_or(Ok(()), |detail| Err(InputError::invalid("", detail)))?;
            let patient = checked_patient(DicomFile::Plan, case, report)?;
            match (&delivery.spot_plan, &delivery.machine) {
                (Some(spots), _) => {
                    dicom::write_ion_plan(spots, delivery.is_calibrated, &report.model, case, &patient, identity)
                }
                (None, Some(machine)) => dicom::write_plan(delivery, machine, &report.model, case, &patient, identity),
                (None, None) => return Err(InputError::invalid("", "the plan has neither spots nor a machine")),
            }
        }
        _ => return Err(format.refused("plan")),
    })
}
