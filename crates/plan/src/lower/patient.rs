//! The patient and the study of a plan's DICOM files: the model's, and else those of the case's files.

use super::beams::isocenters;
use super::dicom_values::TextType;
use crate::case::{Case, is_position};
use crate::error::{InputError, require};
use crate::model::{Model, Patient};

/// One of the patient's texts.
struct Text<'a> {
    name: &'static str,
    kind: TextType,
    /// Whether files with another value would belong to another patient or study.
    identifies: bool,
    value: &'a mut Option<String>,
}

fn texts(patient: &mut Patient) -> [Text<'_>; 13] {
    use TextType::*;
    let identity = |name, kind, value| Text { name, kind, identifies: true, value };
    let detail = |name, kind, value| Text { name, kind, identifies: false, value };
    [
        identity("name", PersonName, &mut patient.name),
        identity("id", LongString, &mut patient.id),
        identity("study_uid", Uid, &mut patient.study_uid),
        identity("frame_of_reference_uid", Uid, &mut patient.frame_of_reference_uid),
        identity("structure_set_uid", Uid, &mut patient.structure_set_uid),
        detail("birth_date", Date, &mut patient.birth_date),
        detail("sex", Sex, &mut patient.sex),
        detail("study_date", Date, &mut patient.study_date),
        detail("study_time", Time, &mut patient.study_time),
        detail("study_id", ShortString, &mut patient.study_id),
        detail("study_description", LongString, &mut patient.study_description),
        detail("accession_number", ShortString, &mut patient.accession_number),
        detail("referring_physician", PersonName, &mut patient.referring_physician),
    ]
}

fn check_position(position: Option<&String>) -> Result<(), InputError> {
    let position = position.map_or("HFS", String::as_str);
    require(position == "HFS", "/position", position, "HFS, the only position whose beam coordinates isodose knows")
}

/// Errors point into the `patient`.
pub fn check_patient(patient: &Patient) -> Result<(), InputError> {
    for Text { name, kind, value, .. } in texts(&mut patient.clone()) {
        require(
            value.as_ref().is_none_or(|text| kind.accepts(text)),
            &format!("/{name}"),
            "not valid in DICOM",
            kind.rule(),
        )?;
    }
    require(patient.isocenter_mm.iter().all(is_position), "/isocenter_mm", "too far out", "within 1e6 mm")?;
    check_position(patient.position.as_ref())
}

/// The patient as the files will have it. The warnings say what is made up or left out, in an RT Plan too if `has_plan`.
pub fn dicom_patient(
    case: &Case,
    model: &Model,
    has_plan: bool,
    warnings: &mut Vec<String>,
) -> Result<Patient, InputError> {
    let (mut patient, mut of_files) = (model.patient.clone().unwrap_or_default(), case.stated.setup.patient.clone());
    // The matrix was computed for the case's position, whatever the model says.
    check_position(of_files.position.as_ref()).and(check_position(case.geometry.patient_position.as_ref()))?;
    for (Text { name, kind, identifies, value }, stated) in texts(&mut patient).into_iter().zip(texts(&mut of_files)) {
        match stated.value.take().filter(|_| value.is_none()) {
            Some(text) if identifies || kind.accepts(&text) => *value = Some(text),
            Some(_) => warnings.push(format!(
                "the DICOM files leave out the case's `patient.{name}`, which is not valid: it must be {}",
                kind.rule()
            )),
            None => {}
        }
    }
    check_patient(&patient)?;
    let listed = |missing: &[(&str, bool)]| {
        let names: Vec<&str> = missing.iter().filter(|entry| entry.1).map(|entry| entry.0).collect();
        (!names.is_empty()).then(|| names.join(", "))
    };
    let placeholders = listed(&[
        ("`patient.name`", patient.name.is_none()),
        ("`patient.id`", patient.id.is_none()),
        ("`patient.frame_of_reference_uid`", patient.frame_of_reference_uid.is_none()),
        ("`patient.isocenter_mm`", has_plan && patient.isocenter_mm.is_none() && isocenters(case).is_empty()),
        ("the grid's `origin_mm`", case.geometry.grid.as_ref().is_some_and(|grid| grid.origin_mm.is_none())),
    ]);
    warnings.extend(placeholders.map(|names| format!("the DICOM files have placeholders for {names}")));
    let links = listed(&[
        ("`patient.study_uid`", patient.study_uid.is_none()),
        ("`patient.structure_set_uid`", has_plan && patient.structure_set_uid.is_none()),
    ]);
    warnings.extend(links.map(|names| {
        format!("the DICOM files have a made-up {names}, so a viewer will not link them to the patient's own")
    }));
    Ok(patient)
}
