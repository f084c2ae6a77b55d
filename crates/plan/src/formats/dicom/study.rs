//! Finds one structure set and its CT among a patient's files, and passes the others over.

use super::ct::read_ct;
use super::dataset::Dicom;
use super::structure_set::{Roi, patient_of, read_rois};
use crate::case::{Contours, Study};
use crate::formats::io::{File, Limits, bad_file};
use crate::warning::Warning;
use crate::{InputError, Patient};
use dicom_dictionary_std::{tags, uids};
use isodose_dose::{Keep, Position, SKIN_HU, Shape};
use itertools::Itertools;
use rayon::prelude::*;

/// What a body's outline is called where the structure set states no type for it.
const NAMES_OF_A_BODY: [&str; 2] = ["body", "external"];
/// The share of a structure that may lie past the CT without a word, as rounding puts it there.
const ROUNDING: f64 = 0.005;

type Found<'a> = (&'a File, Dicom);

fn one_structure_set<'a>(sets: &'a [Found<'a>]) -> Result<&'a Found<'a>, InputError> {
    let first =
        sets.first().ok_or_else(|| bad_file("there are no contours: none of the files is an RT Structure Set"))?;
    match sets.iter().find(|other| other.1.top != first.1.top) {
        Some(other) => {
            Err(bad_file(format!("{} and {} are different structure sets; give only one", first.0.name, other.0.name)))
        }
        None => Ok(first),
    }
}

/// The series that the structure set names, or else the only one in its frame of reference.
fn its_series<'a>(
    images: &'a [Found<'a>],
    set: &Dicom,
    frame: Option<&String>,
) -> Result<Vec<&'a Found<'a>>, InputError> {
    let is_slice = |(_, image): &&Found| {
        !image.top.code(tags::IMAGE_TYPE).contains("LOCALIZER")
            && image.top.code(tags::SOP_CLASS_UID) != uids::SECONDARY_CAPTURE_IMAGE_STORAGE
    };
    let uid = |found: &Found| found.1.top.code(tags::SERIES_INSTANCE_UID);
    let mut series = images.iter().filter(is_slice).into_group_map_by(|found| uid(found)).into_values().collect_vec();
    series.sort_by_key(|own| uid(own[0]));
    let studies = set.top.items(tags::REFERENCED_FRAME_OF_REFERENCE_SEQUENCE).iter();
    let studies = studies.flat_map(|frame| frame.items(tags::RT_REFERENCED_STUDY_SEQUENCE));
    let named = studies.flat_map(|study| study.items(tags::RT_REFERENCED_SERIES_SEQUENCE));
    let named = named.map(|series| series.code(tags::SERIES_INSTANCE_UID)).collect_vec();
    if series.is_empty() {
        return Err(bad_file("there is no CT among the files"));
    }
    series.retain(|own| frame.is_none() || own[0].1.patient().frame_of_reference_uid.as_ref() == frame);
    if series.iter().any(|own| named.contains(&uid(own[0]))) {
        series.retain(|own| named.contains(&uid(own[0])));
    }
    let described = |own: &Vec<&Found>| {
        let description = own[0].1.text(&own[0].1.top, tags::SERIES_DESCRIPTION).unwrap_or_else(|| uid(own[0]));
        format!("`{}` with {} slices", description.chars().filter(|own| !own.is_control()).take(64).join(""), own.len())
    };
    match series.len() {
        0 => Err(bad_file("the contours were drawn in another frame of reference than the CT's")),
        1 => Ok(series.remove(0)),
        count => Err(bad_file(format!(
            "there are {count} CT series, and the structure set does not say which is its own: {}. Give only one",
            series.iter().take(5).map(described).join(", ")
        ))),
    }
}

fn position_of(images: &[&Found]) -> Result<Position, InputError> {
    let stated = images.iter().map(|found| found.1.top.code(tags::PATIENT_POSITION)).filter(|code| !code.is_empty());
    let stated = stated.unique().take(4).join(" and ");
    let refusal =
        || bad_file(format!("the patient's position is {stated}, and only HFS, FFS, HFP and FFP can be planned"));
    if stated.is_empty() { Ok(Position::Hfs) } else { Position::named(&stated).ok_or_else(refusal) }
}

pub fn read_study(files: &[File], limits: &Limits) -> Result<Study, InputError> {
    let read = |file| {
        let read = File::with(file, || Dicom::read(&file.path, &["CT", "RTSTRUCT"], Some(tags::PIXEL_DATA), limits));
        read.map(|dicom| dicom.map(|dicom| (file, dicom))).transpose()
    };
    let found = files.par_iter().filter_map(read).collect::<Vec<_>>().into_iter().collect::<Result<Vec<Found>, _>>()?;
    let (images, sets): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|found| found.1.top.code(tags::MODALITY) == "CT");
    let (set_file, set) = one_structure_set(&sets)?;
    let of_set = set_file.with(|| patient_of(set))?;
    let images = its_series(&images, set, of_set.frame_of_reference_uid.as_ref())?;
    let patient = Patient { structure_set_uid: of_set.structure_set_uid, ..images[0].1.patient() };
    if patient.id != of_set.id {
        return Err(bad_file("the structure set and the CT are of different patients: their patient IDs differ"));
    }
    let (position, mut warnings) = (position_of(&images)?, Vec::new());
    let ct = read_ct(&images, limits, &mut warnings)?;
    let mut rois = set_file.with(|| read_rois(set, Some(ct.slices()), limits, &mut warnings))?;
    // A couch or a bolus may lie beside the picture, and still be in a beam's way.
    let dense = rois.iter().filter(|roi| !roi.shape.is_empty());
    let densities = dense.filter_map(|roi| Some((roi.name.clone(), roi.shape.clone(), roi.density?))).collect_vec();
    let [low, high] = ct.bounds();
    for Roi { name, shape, density, .. } in &mut rois {
        let is_inside = |[own_low, own_high]: [[f64; 3]; 2]| {
            (0..3).all(|axis| low[axis] <= own_low[axis] && own_high[axis] <= high[axis])
        };
        if !shape.bounds().is_none_or(is_inside) {
            let whole = shape.volume_cc();
            *shape = shape.combined(&Shape::between(low, high), Keep::Both);
            let is_cut = density.is_none() && shape.volume_cc() < (1.0 - ROUNDING) * whole;
            warnings.extend(is_cut.then(|| Warning::ContourPastCt { structure: name.clone() }));
        }
    }
    if rois.iter().all(|roi| roi.shape.is_empty()) {
        return Err(bad_file("none of the contours lies in the CT"));
    }
    let is_named = |roi: &&Roi| roi.kind.is_empty() && NAMES_OF_A_BODY.contains(&&*roi.name.to_lowercase());
    let filled = || rois.iter().filter(|roi| !roi.shape.is_empty());
    let outlines = filled().filter(|roi| roi.kind == "EXTERNAL").collect_vec();
    let outlines = if outlines.is_empty() { filled().filter(is_named).collect() } else { outlines };
    let body = if outlines.is_empty() { ct.body() } else { Shape::union(outlines.iter().map(|roi| &roi.shape)) };
    if body.is_empty() {
        return Err(bad_file(format!("the CT shows no patient: nothing of any size is over {SKIN_HU} HU")));
    }
    if outlines.is_empty() {
        let mut name = String::from("Body");
        while rois.iter().any(|roi| roi.name == name && !roi.shape.is_empty()) {
            name.push('_');
        }
        warnings.push(Warning::BodyMadeFromCt { structure: name.clone(), hu: SKIN_HU.into() });
        rois.push(Roi { name, kind: String::new(), density: None, shape: body.clone() });
    }
    warnings.extend(densities.iter().map(|own| Warning::DensityStated { structure: own.0.clone(), density: own.2 }));
    let densities = densities.into_iter().map(|own| (own.1, own.2)).collect();
    let contours = Contours::new(rois.into_iter().filter(|roi| roi.kind != "SUPPORT").map(|roi| (roi.name, roi.shape)));
    Ok(Study { ct, position, patient, body, densities, contours: contours.into(), warnings, beam_data: None })
}
