//! What RT Plan and RT Dose both say of the patient, and how values are written.

use crate::Patient;
use dicom_core::value::DataSetSequence;
use dicom_core::{DataElement, PrimitiveValue, Tag, VR};
use dicom_dictionary_std::{tags, uids};
use dicom_object::mem::InMemElement;
use dicom_object::{FileMetaTableBuilder, InMemDicomObject};
use std::io;

/// The longest decimal string.
const LONGEST_NUMBER: usize = 16;
pub const RESEARCH: &str = "Research only. Not for treatment.";

/// What the UIDs are made from, so that a job's files always have the same ones.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub job: &'a str,
    pub case: &'a str,
}

/// `2.25.` and a version 8 UUID, from the 128-bit FNV-1a hash. Stored jobs depend on it never changing.
pub fn uid(id: &str, role: &str) -> String {
    let step = |hash: u128, byte: u8| (hash ^ u128::from(byte)).wrapping_mul((1 << 88) + 0x13b);
    let hash = role.bytes().chain(id.bytes()).fold(0x6c62272e07bb014262b821756295c58d, step);
    format!("2.25.{}", hash & !(0xf << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62)
}

/// As short as is exact, or else with as many digits as fit.
pub fn decimal(value: f64) -> String {
    let value = value + 0.0;
    let rounded = (0..=10).rev().map(|digits| match value.abs() {
        1e-3..1e9 => format!("{value:.digits$}"),
        _ => format!("{value:.digits$e}"),
    });
    std::iter::once(value.to_string()).chain(rounded).find(|text| text.len() <= LONGEST_NUMBER).unwrap_or_default()
}

pub fn text(tag: Tag, vr: VR, value: &str) -> InMemElement {
    DataElement::new(tag, vr, if value.is_empty() { PrimitiveValue::Empty } else { value.into() })
}

pub fn code(tag: Tag, value: &str) -> InMemElement {
    text(tag, VR::CS, value)
}

pub fn integer(tag: Tag, value: usize) -> InMemElement {
    text(tag, VR::IS, &value.to_string())
}

pub fn decimals(tag: Tag, values: impl IntoIterator<Item = f64>) -> InMemElement {
    text(tag, VR::DS, &values.into_iter().map(decimal).collect::<Vec<_>>().join("\\"))
}

pub fn floats(tag: Tag, values: impl IntoIterator<Item = f64>) -> InMemElement {
    DataElement::new(tag, VR::FL, PrimitiveValue::F32(values.into_iter().map(|value| value as f32).collect()))
}

pub fn sequence(tag: Tag, items: impl IntoIterator<Item = Vec<InMemElement>>) -> InMemElement {
    let items: Vec<_> = items.into_iter().map(InMemDicomObject::from_element_iter).collect();
    DataElement::new(tag, VR::SQ, DataSetSequence::from(items))
}

/// A sequence that refers to one other object.
pub fn reference(tag: Tag, class: &str, instance: &str) -> InMemElement {
    let item = [(tags::REFERENCED_SOP_CLASS_UID, class), (tags::REFERENCED_SOP_INSTANCE_UID, instance)];
    sequence(tag, [item.map(|(tag, uid)| text(tag, VR::UI, uid)).into()])
}

/// `role` is the modality, followed by whatever tells a job's files of that modality apart.
pub fn file(
    class: &str,
    role: &str,
    identity: Identity,
    patient: &Patient,
    own: Vec<InMemElement>,
) -> io::Result<Vec<u8>> {
    let of_case = |given: &Option<String>, role| given.clone().unwrap_or_else(|| uid(identity.case, role));
    let shared = [
        code(tags::SPECIFIC_CHARACTER_SET, "ISO_IR 192"),
        text(tags::SOP_CLASS_UID, VR::UI, class),
        text(tags::SOP_INSTANCE_UID, VR::UI, &uid(identity.job, role)),
        text(tags::SERIES_INSTANCE_UID, VR::UI, &uid(identity.job, &format!("{role} series"))),
        text(tags::STUDY_INSTANCE_UID, VR::UI, &of_case(&patient.study_uid, "study")),
        text(tags::FRAME_OF_REFERENCE_UID, VR::UI, &of_case(&patient.frame_of_reference_uid, "frame")),
        code(tags::MODALITY, role.split(' ').next().unwrap_or(role)),
        text(tags::PATIENT_NAME, VR::PN, patient.name.as_deref().unwrap_or("Unknown^Patient")),
        text(tags::PATIENT_ID, VR::LO, patient.id.as_deref().unwrap_or("UNKNOWN")),
        text(tags::SERIES_DESCRIPTION, VR::LO, RESEARCH),
        text(tags::MANUFACTURER, VR::LO, "isodose"),
        integer(tags::SERIES_NUMBER, 1),
        integer(tags::INSTANCE_NUMBER, 1),
    ];
    // These must be there, but may be empty.
    let details = [
        (tags::POSITION_REFERENCE_INDICATOR, VR::LO, &None),
        (tags::PATIENT_BIRTH_DATE, VR::DA, &patient.birth_date),
        (tags::PATIENT_SEX, VR::CS, &patient.sex),
        (tags::STUDY_DATE, VR::DA, &patient.study_date),
        (tags::STUDY_TIME, VR::TM, &patient.study_time),
        (tags::STUDY_ID, VR::SH, &patient.study_id),
        (tags::STUDY_DESCRIPTION, VR::LO, &patient.study_description),
        (tags::ACCESSION_NUMBER, VR::SH, &patient.accession_number),
        (tags::REFERRING_PHYSICIAN_NAME, VR::PN, &patient.referring_physician),
        (tags::OPERATORS_NAME, VR::PN, &None),
    ];
    let details = details.map(|(tag, vr, value)| text(tag, vr, value.as_deref().unwrap_or_default()));
    let elements = shared.into_iter().chain(details).chain(own);
    let meta = FileMetaTableBuilder::new().transfer_syntax(uids::IMPLICIT_VR_LITTLE_ENDIAN);
    let (object, mut bytes) = (InMemDicomObject::from_element_iter(elements).with_meta(meta), Vec::new());
    object.map_err(io::Error::other)?.write_all(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_fits_and_keeps_its_value() {
        for value in [0.1 + 0.2, -1.0 / 3.0, -1e6 / 7.0, 1e-7 / 3.0, -1e-200 / 3.0, 1e40 / 7.0, 2.5] {
            let text = decimal(value);
            assert!(text.len() <= 16 && (text.parse::<f64>().unwrap() / value - 1.0).abs() < 1e-7, "{text}");
        }
        assert_eq!(decimal(-0.0), "0");
    }

    #[test]
    fn uids_never_change() {
        assert_eq!(uid("job", "RTPLAN"), "2.25.217919819888778811301617862736887243719");
    }
}
