//! What RT Plan and RT Ion Plan have in common.

use super::elements::{Identity, RESEARCH, code, decimals, integer, reference, sequence, text, uid};
use crate::lower::{BeamSetup, TextType};
use crate::{Model, Patient, Prescription};
use dicom_core::VR;
use dicom_dictionary_std::{tags, uids};
use dicom_object::mem::InMemElement;

/// From 0 up to 360.
pub fn angle(degrees: f64) -> f64 {
    (1e6 * degrees).round().rem_euclid(360e6) / 1e6
}

/// The collimator, the couch and the isocentre, for a beam's first control point.
pub fn rotations(setup: &BeamSetup) -> [InMemElement; 8] {
    [
        decimals(tags::BEAM_LIMITING_DEVICE_ANGLE, [angle(setup.collimator_degrees)]),
        code(tags::BEAM_LIMITING_DEVICE_ROTATION_DIRECTION, "NONE"),
        decimals(tags::PATIENT_SUPPORT_ANGLE, [angle(setup.couch_degrees)]),
        code(tags::PATIENT_SUPPORT_ROTATION_DIRECTION, "NONE"),
        decimals(tags::ISOCENTER_POSITION, setup.isocenter_mm),
        decimals(tags::TABLE_TOP_VERTICAL_POSITION, []),
        decimals(tags::TABLE_TOP_LONGITUDINAL_POSITION, []),
        decimals(tags::TABLE_TOP_LATERAL_POSITION, []),
    ]
}

/// One item for each prescribed dose. A target whose name DICOM cannot hold goes without it.
fn prescriptions(model: &Model) -> Option<InMemElement> {
    let doses: Vec<(&str, f64)> = match model.prescription.as_ref()? {
        Prescription::One(dose) => vec![("Target", *dose)],
        Prescription::ByStructure(doses) => doses.iter().map(|(name, dose)| (name.as_str(), *dose)).collect(),
    };
    let item = |(number, &(name, dose)): (usize, &(&str, f64))| {
        vec![
            integer(tags::DOSE_REFERENCE_NUMBER, number),
            code(tags::DOSE_REFERENCE_STRUCTURE_TYPE, "SITE"),
            text(tags::DOSE_REFERENCE_DESCRIPTION, VR::LO, if TextType::LongString.accepts(name) { name } else { "" }),
            code(tags::DOSE_REFERENCE_TYPE, "TARGET"),
            decimals(tags::TARGET_PRESCRIPTION_DOSE, [dose]),
        ]
    };
    (!doses.is_empty()).then(|| sequence(tags::DOSE_REFERENCE_SEQUENCE, (1..).zip(&doses).map(item)))
}

/// All but the beams themselves. `mu` has each beam's, and they are numbered from 1.
pub fn plan_elements(
    mu: impl Iterator<Item = f64>,
    is_calibrated: bool,
    model: &Model,
    patient: &Patient,
    identity: Identity,
) -> Vec<InMemElement> {
    let meterset =
        |(number, mu)| vec![integer(tags::REFERENCED_BEAM_NUMBER, number), decimals(tags::BEAM_METERSET, [mu])];
    let metersets: Vec<_> = (1..).zip(mu).map(meterset).collect();
    let fraction_group = vec![
        integer(tags::FRACTION_GROUP_NUMBER, 1),
        integer(tags::NUMBER_OF_FRACTIONS_PLANNED, model.fractions.unwrap_or(1) as usize),
        integer(tags::NUMBER_OF_BEAMS, metersets.len()),
        integer(tags::NUMBER_OF_BRACHY_APPLICATION_SETUPS, 0),
        sequence(tags::REFERENCED_BEAM_SEQUENCE, metersets),
    ];
    let calibration = if is_calibrated { "" } else { " The MU are not calibrated." };
    let structure_set = patient.structure_set_uid.clone().unwrap_or_else(|| uid(identity.case, "RTSTRUCT"));
    let mut own = vec![
        text(tags::RT_PLAN_LABEL, VR::SH, "RESEARCH ONLY"),
        text(tags::RT_PLAN_DESCRIPTION, VR::ST, &format!("{RESEARCH}{calibration}")),
        code(tags::PLAN_INTENT, "RESEARCH"),
        text(tags::RT_PLAN_DATE, VR::DA, ""),
        text(tags::RT_PLAN_TIME, VR::TM, ""),
        code(tags::APPROVAL_STATUS, "UNAPPROVED"),
        code(tags::RT_PLAN_GEOMETRY, "PATIENT"),
        reference(tags::REFERENCED_STRUCTURE_SET_SEQUENCE, uids::RT_STRUCTURE_SET_STORAGE, &structure_set),
        sequence(
            tags::PATIENT_SETUP_SEQUENCE,
            [vec![
                integer(tags::PATIENT_SETUP_NUMBER, 1),
                code(tags::PATIENT_POSITION, patient.position.as_deref().unwrap_or("HFS")),
            ]],
        ),
        sequence(tags::FRACTION_GROUP_SEQUENCE, [fraction_group]),
    ];
    own.extend(prescriptions(model));
    own
}
