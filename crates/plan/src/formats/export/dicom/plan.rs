//! RT Plan: one beam for each field, with one fraction's MU.

use super::elements::{Identity, code, decimals, file, integer, sequence, text};
use super::treatment::{angle, plan_elements, rotations};
use crate::lower::{BeamSetup, machine_name};
use crate::model::{Direction, Machine};
use crate::{Case, ControlPoint, DeliveryReport, Field, Model, Patient, Technique};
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

fn control_point(field: &Field, index: usize, setup: &BeamSetup, machine: &Machine) -> Vec<InMemElement> {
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
        elements.extend(rotations(setup));
        elements.extend([
            decimals(tags::TABLE_TOP_ECCENTRIC_ANGLE, [0.0]),
            code(tags::TABLE_TOP_ECCENTRIC_ROTATION_DIRECTION, "NONE"),
            decimals(tags::NOMINAL_BEAM_ENERGY, [setup.energy_mv]),
            decimals(tags::DOSE_RATE_SET, [machine.mu_per_minute]),
        ]);
    }
    elements
}

fn beam(
    number: usize,
    field: &Field,
    setup: &BeamSetup,
    machine_name: &str,
    machine: &Machine,
    technique: Technique,
) -> Vec<InMemElement> {
    let device = |kind, pairs| {
        vec![code(tags::RT_BEAM_LIMITING_DEVICE_TYPE, kind), integer(tags::NUMBER_OF_LEAF_JAW_PAIRS, pairs)]
    };
    let mut leaves = device("MLCX", field.leaf_edges_mm.len() - 1);
    leaves.push(decimals(tags::LEAF_POSITION_BOUNDARIES, field.leaf_edges_mm.iter().copied()));
    let devices = field.x_jaws_mm.map(|_| device("ASYMX", 1)).into_iter().chain([device("ASYMY", 1), leaves]);
    let points = (0..field.control_points.len()).map(|index| control_point(field, index, setup, machine));
    let none = [tags::NUMBER_OF_WEDGES, tags::NUMBER_OF_COMPENSATORS, tags::NUMBER_OF_BOLI, tags::NUMBER_OF_BLOCKS];
    let mut elements = vec![
        integer(tags::BEAM_NUMBER, number),
        text(tags::BEAM_NAME, VR::LO, &format!("{number} G{:.0}", angle(field.gantry_degrees))),
        code(tags::BEAM_TYPE, if technique == Technique::StepAndShoot { "STATIC" } else { "DYNAMIC" }),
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
    elements.extend(machine.needs_high_dose_technique(field.mu).then(|| code(tags::HIGH_DOSE_TECHNIQUE_TYPE, "SRS")));
    elements
}

/// Fields with no MU are left out. There must be another, with at least two pairs of leaves.
pub fn write_plan(
    delivery: &DeliveryReport,
    machine: &Machine,
    model: &Model,
    case: &Case,
    patient: &Patient,
    identity: Identity,
) -> io::Result<Vec<u8>> {
    let setups = BeamSetup::all(case, model, machine);
    // The result has had its warning.
    let machine_name = machine_name(case, machine, &mut Vec::new());
    let numbered = || (1..).zip(delivery.beams.iter().filter(|field| field.mu > 0.0));
    let beams = numbered().map(|(number, field)| {
        let setup = setups.get(field.beam as usize).ok_or_else(|| io::Error::other("a beam has no gantry angle"))?;
        Ok(beam(number, field, setup, &machine_name, machine, delivery.technique))
    });
    let beams = beams.collect::<io::Result<Vec<_>>>()?;
    let mut own = plan_elements(numbered().map(|field| field.1.mu), delivery.is_calibrated, model, patient, identity);
    own.push(sequence(tags::BEAM_SEQUENCE, beams));
    file(uids::RT_PLAN_STORAGE, "RTPLAN", identity, patient, own)
}
