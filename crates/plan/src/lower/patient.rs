//! The patient and the study of a plan's DICOM files: the model's, and else those of the case's files.

use super::beams::{isocenter_reading, isocenters, source_distances};
use super::dicom_values::TextType;
use crate::case::{Case, is_position};
use crate::error::{InputError, require};
use crate::model::{Model, Patient, Technique};
use crate::warning::Warning;
use isodose_dose::Position;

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
    require(Position::named(position).is_some(), "/position", position, "HFS, FFS, HFP or FFP")
}

/// The position that the matrix was computed for.
fn position(case: &Case, stated: Option<&String>) -> Result<Option<String>, InputError> {
    let (of_files, own) = (case.stated.setup.patient.position.as_ref(), case.geometry.patient_position.as_ref());
    if let Some(other) = of_files.filter(|&position| position != "HFS") {
        require(false, "/position", other, "HFS, since matRad takes its beams' angles as if every patient lay so")?;
    }
    if let Some((own, stated)) = own.or(of_files).zip(stated) {
        check_position(Some(own)).and(require(
            own == stated,
            "/position",
            stated,
            &format!("left out, or the case's {own}"),
        ))?;
    }
    Ok(own.or(stated).cloned())
}

/// Refuses a model that is for another patient than the case's contours are. Errors point into the `patient`.
pub fn check_identity(case: &Case, model: &Model) -> Result<(), InputError> {
    let (mut stated, mut of_files) = (model.patient.clone().unwrap_or_default(), case.stated.setup.patient.clone());
    for (text, own) in
        texts(&mut stated).into_iter().zip(texts(&mut of_files)).filter(|_| case.stated.contours.is_some())
    {
        if text.identifies && text.value.is_some() && own.value.is_some() && text.value != own.value {
            let detail = format!("the model's `patient.{}` is not that of the DICOM files; leave it out", text.name);
            return Err(InputError::invalid("", detail).under(text.name));
        }
    }
    Ok(())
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

/// The patient as the files will have it. The warnings say what is left out.
pub fn dicom_patient(case: &Case, model: &Model, warnings: &mut Vec<Warning>) -> Result<Patient, InputError> {
    let (mut patient, mut of_files) = (model.patient.clone().unwrap_or_default(), case.stated.setup.patient.clone());
    patient.position = position(case, patient.position.as_ref())?;
    for (Text { name, kind, identifies, value }, stated) in texts(&mut patient).into_iter().zip(texts(&mut of_files)) {
        match stated.value.take().filter(|_| value.is_none()) {
            Some(text) if identifies || kind.accepts(&text) => *value = Some(text),
            Some(_) => warnings.push(Warning::PatientDetailLeftOut {
                field: format!("patient.{name}"),
                detail: format!("it must be {}", kind.rule()),
            }),
            None => {}
        }
    }
    check_patient(&patient).map(|()| patient)
}

#[derive(Clone, Copy, PartialEq)]
pub enum DicomFile {
    Plan,
    Dose,
}

/// The positions that a file needs and nothing states: where to state each, and what it is.
fn unknown_positions(file: DicomFile, case: &Case, model: &Model) -> Vec<(&'static str, &'static str)> {
    let is_inferred = isocenter_reading(case).is_some_and(|reading| !reading.is_clear);
    let is_stated = model.patient.as_ref().is_some_and(|patient| patient.isocenter_mm.is_some());
    let lacks_isocenter = !is_stated && (isocenters(case).is_empty() || is_inferred);
    let of_spots = model.delivery().filter(|spec| spec.technique == Technique::SpotScanning);
    let lacks_distances = source_distances(case).is_empty()
        && of_spots
            .is_some_and(|spec| spec.scanner.as_ref().is_none_or(|scanner| scanner.source_axis_distances_mm.is_none()));
    let lacks_origin = case.geometry.grid.as_ref().is_some_and(|grid| grid.origin_mm.is_none());
    let needs = [
        (DicomFile::Plan, lacks_isocenter, "/model/patient/isocenter_mm", "patient.isocenter_mm"),
        (
            DicomFile::Plan,
            lacks_distances,
            "/model/delivery/scanner/source_axis_distances_mm",
            "delivery.scanner.source_axis_distances_mm",
        ),
        (DicomFile::Dose, lacks_origin, "/geometry/grid/origin_mm", "grid.origin_mm"),
    ];
    needs.into_iter().filter(|need| need.0 == file && need.1).map(|need| (need.2, need.3)).collect()
}

impl DicomFile {
    /// What must be stated before this file can be written. Nothing is made up in a real frame of reference.
    fn missing_fields(self, case: &Case, model: &Model, patient: &Patient) -> Vec<(&'static str, &'static str)> {
        let mut missing = Vec::from_iter(
            (self == Self::Plan && model.fractions.is_none()).then_some(("/model/fractions", "fractions")),
        );
        missing.extend(patient.frame_of_reference_uid.iter().flat_map(|_| unknown_positions(self, case, model)));
        missing
    }

    pub fn require_fields(self, case: &Case, model: &Model, patient: &Patient) -> Result<(), InputError> {
        let missing = self.missing_fields(case, model, patient);
        let Some(&(pointer, _)) = missing.first() else { return Ok(()) };
        let fields = Vec::from_iter(missing.iter().map(|field| format!("`{}`", field.1))).join(" and ");
        Err(InputError::missing(
            pointer,
            format!("an {} needs {fields}, which cannot be made up; state that and plan again", self.name()),
        ))
    }

    fn name(self) -> &'static str {
        if self == Self::Plan { "RT Plan" } else { "RT Dose" }
    }
}

/// Says what the plan's DICOM files leave out or make up, and which of them cannot be written.
pub fn dicom_warnings(case: &Case, model: &Model, warnings: &mut Vec<Warning>) -> Result<(), InputError> {
    let (patient, has_plan) = (dicom_patient(case, model, warnings)?, model.delivery().is_some());
    let absent = |fields: &[(&'static str, &Option<String>)]| {
        Vec::from_iter(fields.iter().filter(|field| field.1.is_none()).map(|field| field.0))
    };
    let owned = |fields: &[&str]| fields.iter().map(|&field| field.into()).collect();
    let mut placeholders = absent(&[
        ("patient.name", &patient.name),
        ("patient.id", &patient.id),
        ("patient.frame_of_reference_uid", &patient.frame_of_reference_uid),
    ]);
    for file in [DicomFile::Plan, DicomFile::Dose].into_iter().filter(|&file| has_plan || file == DicomFile::Dose) {
        let missing = Vec::from_iter(file.missing_fields(case, model, &patient).into_iter().map(|field| field.1));
        warnings.extend(
            (!missing.is_empty())
                .then(|| Warning::DicomNeedsFields { file: file.name().into(), fields: owned(&missing) }),
        );
        let unknown = unknown_positions(file, case, model).into_iter().map(|field| field.1);
        placeholders.extend(unknown.filter(|field| !missing.contains(field)));
    }
    warnings.extend((!placeholders.is_empty()).then(|| Warning::DicomPlaceholders { fields: owned(&placeholders) }));
    let links = [("patient.study_uid", &patient.study_uid), ("patient.structure_set_uid", &patient.structure_set_uid)];
    let links = absent(&links[..1 + usize::from(has_plan)]);
    warnings.extend((!links.is_empty()).then(|| Warning::DicomNotLinked { fields: owned(&links) }));
    Ok(())
}
