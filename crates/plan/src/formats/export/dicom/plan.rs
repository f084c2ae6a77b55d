//! RT Plan: one beam for each field, with one fraction's MU.

use super::elements::{Identity, RESEARCH, code, decimals, file, integer, sequence, text};
use crate::{ControlPoint, DeliveryReport, Field, Patient, Stated, Technique};
use dicom_core::VR;
use dicom_dictionary_std::{tags, uids};
use dicom_object::mem::InMemElement;
use std::io;

/// The bytes of a short string, such as a machine's name.
const LONGEST_SHORT_TEXT: usize = 16;

/// Where a field is aimed.
struct Setup {
    isocenter_mm: [f64; 3],
    couch_degrees: f64,
}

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

fn control_point(field: &Field, index: usize, setup: &Setup, delivery: &DeliveryReport) -> Vec<InMemElement> {
    let point = &field.control_points[index];
    let device = |kind, positions: &[f64]| {
        vec![code(tags::RT_BEAM_LIMITING_DEVICE_TYPE, kind), decimals(tags::LEAF_JAW_POSITIONS, positions.to_vec())]
    };
    let jaws =
        field.x_jaws_mm.map(|jaws| device("ASYMX", &jaws)).into_iter().chain([device("ASYMY", &field.y_jaws_mm)]);
    let devices = jaws.filter(|_| index == 0).chain([device("MLCX", &leaf_positions(field, point))]);
    let mut elements = vec![
        integer(tags::CONTROL_POINT_INDEX, index),
        decimals(tags::CUMULATIVE_METERSET_WEIGHT, [point.mu / field.mu]),
        sequence(tags::BEAM_LIMITING_DEVICE_POSITION_SEQUENCE, devices),
    ];
    if index == 0 {
        let rotations = [
            (tags::GANTRY_ANGLE, tags::GANTRY_ROTATION_DIRECTION, field.gantry_degrees),
            (tags::BEAM_LIMITING_DEVICE_ANGLE, tags::BEAM_LIMITING_DEVICE_ROTATION_DIRECTION, 0.0),
            (tags::PATIENT_SUPPORT_ANGLE, tags::PATIENT_SUPPORT_ROTATION_DIRECTION, setup.couch_degrees),
            (tags::TABLE_TOP_ECCENTRIC_ANGLE, tags::TABLE_TOP_ECCENTRIC_ROTATION_DIRECTION, 0.0),
        ];
        for (of_angle, of_direction, degrees) in rotations {
            elements.extend([decimals(of_angle, [angle(degrees)]), code(of_direction, "NONE")]);
        }
        elements.extend([
            decimals(tags::NOMINAL_BEAM_ENERGY, [delivery.machine.energy_mv]),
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
    setup: &Setup,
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
    let short_name = &machine_name[..machine_name.floor_char_boundary(LONGEST_SHORT_TEXT)];
    let none = [tags::NUMBER_OF_WEDGES, tags::NUMBER_OF_COMPENSATORS, tags::NUMBER_OF_BOLI, tags::NUMBER_OF_BLOCKS];
    let mut elements = vec![
        integer(tags::BEAM_NUMBER, number),
        text(tags::BEAM_NAME, VR::LO, &format!("{number} G{:.0}", angle(field.gantry_degrees))),
        code(tags::BEAM_TYPE, if delivery.technique == Technique::SlidingWindow { "DYNAMIC" } else { "STATIC" }),
        code(tags::RADIATION_TYPE, "PHOTON"),
        text(tags::TREATMENT_MACHINE_NAME, VR::SH, short_name),
        code(tags::TREATMENT_DELIVERY_TYPE, "TREATMENT"),
        code(tags::PRIMARY_DOSIMETER_UNIT, "MU"),
        decimals(tags::SOURCE_AXIS_DISTANCE, [delivery.machine.source_axis_distance_mm]),
        integer(tags::REFERENCED_PATIENT_SETUP_NUMBER, 1),
        integer(tags::NUMBER_OF_CONTROL_POINTS, field.control_points.len()),
        decimals(tags::FINAL_CUMULATIVE_METERSET_WEIGHT, [1.0]),
        sequence(tags::BEAM_LIMITING_DEVICE_SEQUENCE, devices),
        sequence(tags::CONTROL_POINT_SEQUENCE, points),
    ];
    elements.extend(none.map(|tag| integer(tag, 0)));
    elements
}

pub fn write_plan(
    delivery: &DeliveryReport,
    fractions: u32,
    patient: &Patient,
    stated: &Stated,
    identity: Identity,
) -> io::Result<Vec<u8>> {
    let numbered = || (1..).zip(&delivery.beams);
    let machine_name = stated.machine_name.as_ref().filter(|_| delivery.machine.name == "generic");
    let beams = numbered().map(|(number, field)| {
        let isocenter_mm = patient.isocenter_mm.or(stated.isocenters_mm.get(field.beam as usize).copied());
        let couch_degrees = stated.couch_degrees.get(field.beam as usize).copied().unwrap_or(0.0);
        let setup = Setup { isocenter_mm: isocenter_mm.unwrap_or_default(), couch_degrees };
        beam(number, field, &setup, machine_name.unwrap_or(&delivery.machine.name), delivery)
    });
    let metersets = numbered().map(|(number, field)| {
        vec![integer(tags::REFERENCED_BEAM_NUMBER, number), decimals(tags::BEAM_METERSET, [field.mu])]
    });
    let fraction_group = vec![
        integer(tags::FRACTION_GROUP_NUMBER, 1),
        integer(tags::NUMBER_OF_FRACTIONS_PLANNED, fractions as usize),
        integer(tags::NUMBER_OF_BEAMS, delivery.beams.len()),
        integer(tags::NUMBER_OF_BRACHY_APPLICATION_SETUPS, 0),
        sequence(tags::REFERENCED_BEAM_SEQUENCE, metersets),
    ];
    let calibration = if delivery.is_calibrated { "" } else { " The MU are not calibrated." };
    let own = vec![
        text(tags::RT_PLAN_LABEL, VR::SH, "RESEARCH ONLY"),
        text(tags::RT_PLAN_DESCRIPTION, VR::ST, &format!("{RESEARCH}{calibration}")),
        code(tags::PLAN_INTENT, "RESEARCH"),
        text(tags::RT_PLAN_DATE, VR::DA, ""),
        text(tags::RT_PLAN_TIME, VR::TM, ""),
        code(tags::APPROVAL_STATUS, "UNAPPROVED"),
        code(tags::RT_PLAN_GEOMETRY, "TREATMENT_DEVICE"),
        sequence(
            tags::PATIENT_SETUP_SEQUENCE,
            [vec![integer(tags::PATIENT_SETUP_NUMBER, 1), code(tags::PATIENT_POSITION, "HFS")]],
        ),
        sequence(tags::FRACTION_GROUP_SEQUENCE, [fraction_group]),
        sequence(tags::BEAM_SEQUENCE, beams),
    ];
    file(uids::RT_PLAN_STORAGE, "RTPLAN", identity, patient, own)
}
