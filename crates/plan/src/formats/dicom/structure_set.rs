//! An RT Structure Set, as shapes.

use super::dataset::{Dataset, Dicom};
use crate::case::{Contours, Geometry, Structures};
use crate::formats::io::{File, Limits, bad_file};
use crate::warning::Warning;
use crate::{Code, InputError, Patient};
use dicom_dictionary_std::tags;
use isodose_dose::{Contour, Shape, Slices};
use itertools::Itertools;
use rayon::prelude::*;
use std::collections::HashMap;

const MOST_STRUCTURES: usize = 1000;
/// In mm: the length of all outlines together, about a hundred whole bodies', and how far out a point may lie.
const MOST_LENGTH: f64 = 1e8;
const FURTHEST: f64 = 1e5;
/// In mm: the longest side of a structure.
const LONGEST_SIDE: f64 = 3000.0;
/// Outlines of one structure. They are combined plane by plane.
const MOST_OUTLINES: usize = 20_000;
/// A shape takes about this much for each mm of outline.
const BYTES_PER_MM: f64 = 60.0;
/// Relative to water, as all densities are. Nothing in a patient is denser.
const DENSEST: f64 = 25.0;
const DENSITIES: [&str; 3] = ["REL_ELEC_DENSITY", "REL_STOP_RATIO", "REL_MASS_DENSITY"];

pub struct Roi {
    pub name: String,
    /// Its interpreted type, such as `EXTERNAL`; may be empty.
    pub kind: String,
    pub density: Option<f64>,
    pub shape: Shape,
}

/// The patient, with the structure set's own UID and the frame of reference that it was drawn in.
pub fn patient_of(set: &Dicom) -> Result<Patient, InputError> {
    let rois = set.top.items(tags::STRUCTURE_SET_ROI_SEQUENCE).iter();
    let mut frames = rois.filter_map(|roi| set.text(roi, tags::REFERENCED_FRAME_OF_REFERENCE_UID)).unique();
    let (frame, own) = (frames.next(), set.patient());
    if frames.next().is_some() {
        return Err(bad_file("the contours were drawn in more than one frame of reference"));
    }
    let structure_set_uid = set.text(&set.top, tags::SOP_INSTANCE_UID);
    Ok(Patient { structure_set_uid, frame_of_reference_uid: frame.or(own.frame_of_reference_uid.clone()), ..own })
}

/// Points and open lines enclose nothing.
fn outlines(name: &str, drawn: &[&Dataset]) -> Result<Vec<Contour>, InputError> {
    let mut contours = Vec::new();
    for item in drawn.iter().flat_map(|roi| roi.items(tags::CONTOUR_SEQUENCE)) {
        let kind = item.code(tags::CONTOUR_GEOMETRIC_TYPE);
        if kind == "POINT" || kind.starts_with("OPEN") {
            continue;
        }
        let is_sound =
            |numbers: &Vec<f64>| numbers.len().is_multiple_of(3) && numbers.iter().all(|mm| mm.abs() < FURTHEST);
        let numbers = item.numbers(tags::CONTOUR_DATA).filter(is_sound);
        let numbers =
            numbers.ok_or_else(|| bad_file(format!("a contour of `{name}` is no list of x, y and z in mm")))?;
        let points = numbers.as_chunks().0.to_vec();
        contours.extend((!points.is_empty()).then(|| Contour { points, is_xor: kind.ends_with("XOR") }));
    }
    let side =
        |axis: usize| contours.iter().flat_map(|own| &own.points).map(|point| point[axis]).minmax().into_option();
    if contours.len() > MOST_OUTLINES || (0..3).filter_map(side).any(|(low, high)| high - low > LONGEST_SIDE) {
        let detail = format!("`{name}` is over the limits of {MOST_OUTLINES} outlines and {LONGEST_SIDE} mm");
        return Err(InputError::new(Code::TooLarge, "", detail));
    }
    Ok(contours)
}

/// Without `slices`, they are taken to be as far apart as the contours mostly are.
pub fn read_rois(
    set: &Dicom,
    slices: Option<Slices>,
    limits: &Limits,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<Roi>, InputError> {
    let by_number = |tag| -> HashMap<_, Vec<&Dataset>> {
        set.top
            .items(tag)
            .iter()
            .into_group_map_by(|item| item.number(tags::REFERENCED_ROI_NUMBER).map(|own| own as i64))
    };
    let (drawn, observed) = (by_number(tags::ROI_CONTOUR_SEQUENCE), by_number(tags::RTROI_OBSERVATIONS_SEQUENCE));
    let listed = set.top.items(tags::STRUCTURE_SET_ROI_SEQUENCE);
    if listed.len() > MOST_STRUCTURES {
        return Err(InputError::new(Code::TooLarge, "", format!("it has over {MOST_STRUCTURES} structures")));
    }
    let read = |item: &Dataset| {
        let number = item.number(tags::ROI_NUMBER).map(|own| own as i64);
        let name = set.text(item, tags::ROI_NAME).unwrap_or_else(|| format!("ROI {}", number.unwrap_or(0)));
        limits.check_name(&name)?;
        let [drawn, observed] = [&drawn, &observed].map(|all| all.get(&number).map_or(&[][..], Vec::as_slice));
        let kind = observed.first().map(|own| own.code(tags::RTROI_INTERPRETED_TYPE)).unwrap_or_default();
        let properties = || observed.iter().flat_map(|own| own.items(tags::ROI_PHYSICAL_PROPERTIES_SEQUENCE));
        let stated = |what: &&str| properties().find(|own| own.code(tags::ROI_PHYSICAL_PROPERTY) == *what);
        let density = DENSITIES.iter().find_map(stated).and_then(|own| own.number(tags::ROI_PHYSICAL_PROPERTY_VALUE));
        if let Some(density) = density.filter(|density| !(0.0..=DENSEST).contains(density)) {
            return Err(bad_file(format!("`{name}` states a density of {density} times water's")));
        }
        let (density, contours) = (density.or((kind == "BOLUS").then_some(1.0)), outlines(&name, drawn)?);
        Ok((Roi { name, kind, density, shape: Shape::default() }, number.unwrap_or(0), contours))
    };
    let found = listed.par_iter().map(read).collect::<Vec<_>>().into_iter().collect::<Result<Vec<_>, _>>()?;
    let edges = found.iter().flat_map(|own| &own.2).flat_map(|own| own.points.array_windows());
    let length: f64 = edges.map(|[a, b]| (0..3).map(|axis| (a[axis] - b[axis]).abs()).sum::<f64>()).sum();
    if length > MOST_LENGTH {
        return Err(InputError::new(Code::TooLarge, "", format!("its outlines are over {MOST_LENGTH} mm long in all")));
    }
    if length == 0.0 {
        return Err(bad_file("the structure set has no contours"));
    }
    limits.hold((BYTES_PER_MM * length) as u64)?;
    let slices = slices.or_else(|| Slices::of_contours(found.iter().map(|own| &own.2[..])));
    let slices =
        slices.ok_or_else(|| bad_file("no structure has contours on two slices, so their thickness is not known"))?;
    let readings: Vec<_> = found.par_iter().with_max_len(1).map(|own| slices.read(&own.2)).collect();
    let mut rois = Vec::new();
    for ((roi, number, _), reading) in found.into_iter().zip(readings) {
        let structure = roi.name.clone();
        let reading =
            reading.ok_or_else(|| bad_file(format!("the contours of `{structure}` do not lie in parallel planes")))?;
        warnings.extend(reading.skips_slices.then(|| Warning::SlicesSkipped { structure: structure.clone() }));
        warnings.extend(
            reading
                .is_traced
                .then_some(Warning::ContoursOnPixelCentres { structure })
                .filter(|_| !reading.shape.is_empty()),
        );
        rois.push((Roi { shape: reading.shape, ..roi }, number));
    }
    Ok(with_distinct_names(rois))
}

/// Of several with one name, an empty one is dropped. Others get their numbers, so that no goal falls on the wrong one.
fn with_distinct_names(rois: Vec<(Roi, i64)>) -> Vec<Roi> {
    let filled = rois.iter().filter(|own| !own.0.shape.is_empty()).counts_by(|own| own.0.name.clone());
    let named = |(roi, number): (Roi, i64)| match filled.get(&roi.name) {
        Some(_) if roi.shape.is_empty() => None,
        Some(2..) => Some(Roi { name: format!("{} #{number}", roi.name), ..roi }),
        _ => Some(roi),
    };
    rois.into_iter().filter_map(named).unique_by(|roi| roi.name.clone()).collect()
}

/// Lays the structures on the geometry's grid, and adds their volumes to it.
pub fn read_on_grid(
    file: &File,
    geometry: &mut Geometry,
    limits: &Limits,
    warnings: &mut Vec<Warning>,
) -> Result<(Structures, Contours, Patient), InputError> {
    let set = Dicom::read(&file.path, &["RTSTRUCT"], None, limits)?
        .ok_or_else(|| bad_file("this DICOM file is no RT Structure Set"))?;
    if geometry.grid.as_ref().is_none_or(|grid| grid.origin_mm.is_none()) {
        return Err(bad_file(
            "contours need the voxels' positions: send `geometry` with a `grid` that has its `origin_mm`",
        ));
    }
    let rois = read_rois(&set, None, limits, warnings)?;
    let contours = Contours::new(rois.into_iter().map(|roi| (roi.name, roi.shape)));
    let structures = contours.lay_on(geometry, |bytes| limits.hold(bytes))?;
    if structures.values().all(Vec::is_empty) {
        return Err(bad_file(
            "none of the contours lies on the grid; its `origin_mm` must be in the patient's coordinates, along z, y and x",
        ));
    }
    for (structure, &cc) in &geometry.outside_volumes_cc {
        let percent = contours.shapes.get(structure).map(|shape| 100.0 * cc / shape.volume_cc());
        warnings.extend(percent.map(|percent| Warning::OutsideDoseGrid { structure: structure.clone(), cc, percent }));
    }
    Ok((structures, contours, patient_of(&set)?))
}
