//! RT Plan: one beam for each field, with one fraction's MU.

use super::elements::{Identity, RESEARCH, code, decimals, file, integer, reference, sequence, text, uid};
use crate::lower::{BeamSetup, TextType, machine_name};
use crate::model::Direction;
use crate::{Case, ControlPoint, DeliveryReport, Field, Model, Patient, Prescription, Technique};
use dicom_core::VR;
use dicom_dictionary_std::{tags, uids};
use dicom_object::mem::InMemElement;
use std::io;

/// Both banks of the whole collimator. A pair under the y jaws moves with the nearest one in the field, which keeps it
/// within every limit that that one keeps.
fn leaf_positions(field: &Field, point: &ControlPoint) -> Vec<f64> {
    let pairs = 0..field.leaf_edges_mm.len() - 1;
    let nearest = |pair: usize| pair.saturating_sub(field.first_leaf).min(point.left_mm.len() - 1);
    let bank = |tips: &[f64]| pairs.clone().map(|pair| tips[nearest(pair)]).collect::<Vec<_>>();
    [bank(&point.left_mm), bank(&point.right_mm)].concat()
}

/// From 0 up to 360.
fn angle(degrees: f64) -> f64 {
    (1e6 * degrees).round().rem_euclid(360e6) / 1e6
}

fn control_point(field: &Field, index: usize, setup: &BeamSetup, delivery: &DeliveryReport) -> Vec<InMemElement> {
    let point = &field.control_points[index];
    let device = |kind, positions: &[f64]| {
        vec![code(tags::RT_BEAM_LIMITING_DEVICE_TYPE, kind), decimals(tags::LEAF_JAW_POSITIONS, positions.to_vec())]
    };
    let jaws =
        field.x_jaws_mm.map(|jaws| device("ASYMX", &jaws)).into_iter().chain([device("ASYMY", &field.y_jaws_mm)]);
    // Jaws that stand still could be left out after the first point, but PyMedPhys looks for them in each.
    let devices = jaws.chain([device("MLCX", &leaf_positions(field, point))]);
    let mut elements = vec![
        integer(tags::CONTROL_POINT_INDEX, index),
        decimals(tags::CUMULATIVE_METERSET_WEIGHT, [point.mu / field.mu]),
        sequence(tags::BEAM_LIMITING_DEVICE_POSITION_SEQUENCE, devices),
    ];
    if index == 0 || point.gantry_degrees.is_some() {
        // A direction is for the interval that follows.
        let direction = match field.direction().filter(|_| index + 1 < field.control_points.len()) {
            Some(Direction::Clockwise) => "CW",
            Some(Direction::Counterclockwise) => "CC",
            None => "NONE",
        };
        let degrees = angle(point.gantry_degrees.unwrap_or(field.gantry_degrees));
        elements.extend([decimals(tags::GANTRY_ANGLE, [degrees]), code(tags::GANTRY_ROTATION_DIRECTION, direction)]);
    }
    if index == 0 {
        let rotations = [
            (tags::BEAM_LIMITING_DEVICE_ANGLE, tags::BEAM_LIMITING_DEVICE_ROTATION_DIRECTION, setup.collimator_degrees),
            (tags::PATIENT_SUPPORT_ANGLE, tags::PATIENT_SUPPORT_ROTATION_DIRECTION, setup.couch_degrees),
            (tags::TABLE_TOP_ECCENTRIC_ANGLE, tags::TABLE_TOP_ECCENTRIC_ROTATION_DIRECTION, 0.0),
        ];
        for (of_angle, of_direction, degrees) in rotations {
            elements.extend([decimals(of_angle, [angle(degrees)]), code(of_direction, "NONE")]);
        }
        elements.extend([
            decimals(tags::NOMINAL_BEAM_ENERGY, [setup.energy_mv]),
            decimals(tags::DOSE_RATE_SET, [delivery.machine.mu_per_minute]),
            decimals(tags::ISOCENTER_POSITION, setup.isocenter_mm),
            decimals(tags::TABLE_TOP_VERTICAL_POSITION, []),
            decimals(tags::TABLE_TOP_LONGITUDINAL_POSITION, []),
            decimals(tags::TABLE_TOP_LATERAL_POSITION, []),
        ]);
    }
    elements
}

fn beam(
    number: usize,
    field: &Field,
    setup: &BeamSetup,
    machine_name: &str,
    delivery: &DeliveryReport,
) -> Vec<InMemElement> {
    let device = |kind, pairs| {
        vec![code(tags::RT_BEAM_LIMITING_DEVICE_TYPE, kind), integer(tags::NUMBER_OF_LEAF_JAW_PAIRS, pairs)]
    };
    let mut leaves = device("MLCX", field.leaf_edges_mm.len() - 1);
    leaves.push(decimals(tags::LEAF_POSITION_BOUNDARIES, field.leaf_edges_mm.iter().copied()));
    let devices = field.x_jaws_mm.map(|_| device("ASYMX", 1)).into_iter().chain([device("ASYMY", 1), leaves]);
    let points = (0..field.control_points.len()).map(|index| control_point(field, index, setup, delivery));
    let none = [tags::NUMBER_OF_WEDGES, tags::NUMBER_OF_COMPENSATORS, tags::NUMBER_OF_BOLI, tags::NUMBER_OF_BLOCKS];
    let mut elements = vec![
        integer(tags::BEAM_NUMBER, number),
        text(tags::BEAM_NAME, VR::LO, &format!("{number} G{:.0}", angle(field.gantry_degrees))),
        code(tags::BEAM_TYPE, if delivery.technique == Technique::StepAndShoot { "STATIC" } else { "DYNAMIC" }),
        code(tags::RADIATION_TYPE, "PHOTON"),
        text(tags::TREATMENT_MACHINE_NAME, VR::SH, machine_name),
        code(tags::TREATMENT_DELIVERY_TYPE, "TREATMENT"),
        code(tags::PRIMARY_DOSIMETER_UNIT, "MU"),
        decimals(tags::SOURCE_AXIS_DISTANCE, [setup.source_axis_distance_mm]),
        integer(tags::REFERENCED_PATIENT_SETUP_NUMBER, 1),
        integer(tags::NUMBER_OF_CONTROL_POINTS, field.control_points.len()),
        decimals(tags::FINAL_CUMULATIVE_METERSET_WEIGHT, [1.0]),
        sequence(tags::BEAM_LIMITING_DEVICE_SEQUENCE, devices),
        sequence(tags::CONTROL_POINT_SEQUENCE, points),
    ];
    elements.extend(none.map(|tag| integer(tag, 0)));
    elements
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

/// Fields with no MU are left out. There must be another, with at least two pairs of leaves.
pub fn write_plan(
    delivery: &DeliveryReport,
    model: &Model,
    case: &Case,
    patient: &Patient,
    identity: Identity,
) -> io::Result<Vec<u8>> {
    // The result has had the warnings of these two.
    let setups = BeamSetup::all(case, model, &delivery.machine, &mut Vec::new());
    let machine_name = machine_name(case, &delivery.machine, &mut Vec::new());
    let numbered = || (1..).zip(delivery.beams.iter().filter(|field| field.mu > 0.0));
    let beams = numbered().map(|(number, field)| {
        let setup = setups.get(field.beam as usize).ok_or_else(|| io::Error::other("a beam has no gantry angle"))?;
        Ok(beam(number, field, setup, &machine_name, delivery))
    });
    let beams = beams.collect::<io::Result<Vec<_>>>()?;
    let metersets = numbered().map(|(number, field)| {
        vec![integer(tags::REFERENCED_BEAM_NUMBER, number), decimals(tags::BEAM_METERSET, [field.mu])]
    });
    let fraction_group = vec![
        integer(tags::FRACTION_GROUP_NUMBER, 1),
        integer(tags::NUMBER_OF_FRACTIONS_PLANNED, model.fractions.unwrap_or(1) as usize),
        integer(tags::NUMBER_OF_BEAMS, beams.len()),
        integer(tags::NUMBER_OF_BRACHY_APPLICATION_SETUPS, 0),
        sequence(tags::REFERENCED_BEAM_SEQUENCE, metersets),
    ];
    let calibration = if delivery.is_calibrated { "" } else { " The MU are not calibrated." };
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
            [vec![integer(tags::PATIENT_SETUP_NUMBER, 1), code(tags::PATIENT_POSITION, "HFS")]],
        ),
        sequence(tags::FRACTION_GROUP_SEQUENCE, [fraction_group]),
        sequence(tags::BEAM_SEQUENCE, beams),
    ];
    own.extend(prescriptions(model));
    file(uids::RT_PLAN_STORAGE, "RTPLAN", identity, patient, own)
}
