//! RT Ion Plan: one beam for each of the case's that has spots, with one fraction's MU.

use super::elements::{Identity, code, decimals, file, floats, integer, sequence, text};
use super::treatment::{angle, plan_elements, rotations};
use crate::lower::{BeamSetup, IONS, machine_name};
use crate::model::Machine;
use crate::report::{Layer, SpotBeam, SpotPlan};
use crate::{Case, Model, Patient};
use dicom_core::{DataElement, PrimitiveValue, VR};
use dicom_dictionary_std::{tags, uids};
use dicom_object::mem::InMemElement;
use std::io;

/// A layer is two points with the same spots. The first has their MU, and the second the sum so far.
fn control_point(index: usize, layer: &Layer, mu_so_far: f64, setup: &BeamSetup, shifter_mm: f64) -> Vec<InMemElement> {
    // The case's positions turn with the collimator, and DICOM's are in the gantry's system (PS3.3, C.8.8.25).
    let (sin, cos) = setup.collimator_degrees.to_radians().sin_cos();
    let positions = layer.x_mm.iter().zip(&layer.y_mm).flat_map(|(&x, &y)| [cos * x - sin * y, sin * x + cos * y]);
    let mut elements = vec![
        integer(tags::CONTROL_POINT_INDEX, index),
        decimals(tags::NOMINAL_BEAM_ENERGY, [layer.energy_mev]),
        decimals(tags::CUMULATIVE_METERSET_WEIGHT, [mu_so_far]),
        text(tags::SCAN_SPOT_TUNE_ID, VR::SH, "1"),
        integer(tags::NUMBER_OF_SCAN_SPOT_POSITIONS, layer.mu.len()),
        floats(tags::SCAN_SPOT_POSITION_MAP, positions),
        floats(
            tags::SCAN_SPOT_METERSET_WEIGHTS,
            layer.mu.iter().map(|&mu| if index.is_multiple_of(2) { mu } else { 0.0 }),
        ),
        integer(tags::NUMBER_OF_PAINTINGS, 1),
    ];
    if index == 0 {
        elements.extend(rotations(setup));
        elements.extend([
            decimals(tags::GANTRY_ANGLE, [angle(setup.gantry_degrees)]),
            code(tags::GANTRY_ROTATION_DIRECTION, "NONE"),
        ]);
        let level = [
            (tags::GANTRY_PITCH_ANGLE, tags::GANTRY_PITCH_ROTATION_DIRECTION),
            (tags::TABLE_TOP_PITCH_ANGLE, tags::TABLE_TOP_PITCH_ROTATION_DIRECTION),
            (tags::TABLE_TOP_ROLL_ANGLE, tags::TABLE_TOP_ROLL_ROTATION_DIRECTION),
        ];
        elements.extend(
            level
                .into_iter()
                .flat_map(|(of_angle, of_direction)| [floats(of_angle, [0.0]), code(of_direction, "NONE")]),
        );
        elements.push(floats(tags::SNOUT_POSITION, []));
        let setting = vec![
            integer(tags::REFERENCED_RANGE_SHIFTER_NUMBER, 1),
            text(tags::RANGE_SHIFTER_SETTING, VR::LO, "IN"),
            floats(tags::RANGE_SHIFTER_WATER_EQUIVALENT_THICKNESS, [shifter_mm]),
        ];
        elements.extend((shifter_mm > 0.0).then(|| sequence(tags::RANGE_SHIFTER_SETTINGS_SEQUENCE, [setting])));
    }
    elements
}

fn beam(
    number: usize,
    spots: &SpotBeam,
    (setup, shifter_mm): (&BeamSetup, f64),
    plan: &SpotPlan,
    machine_name: &str,
) -> Vec<InMemElement> {
    let (mut points, mut mu_so_far) = (Vec::new(), 0.0);
    for layer in &spots.layers {
        points.push(control_point(points.len(), layer, mu_so_far, setup, shifter_mm));
        mu_so_far += layer.mu.iter().sum::<f64>();
        points.push(control_point(points.len(), layer, mu_so_far, setup, shifter_mm));
    }
    let heavy = IONS.iter().find(|ion| ion.0 == plan.radiation && ion.1 > 1);
    let mut elements = vec![
        integer(tags::BEAM_NUMBER, number),
        text(tags::BEAM_NAME, VR::LO, &format!("{number} G{:.0}", angle(setup.gantry_degrees))),
        code(tags::BEAM_TYPE, "STATIC"),
        code(tags::RADIATION_TYPE, if heavy.is_some() { "ION" } else { "PROTON" }),
        code(tags::SCAN_MODE, "MODULATED"),
        code(tags::MODULATED_SCAN_MODE_TYPE, "STATIONARY"),
        text(tags::TREATMENT_MACHINE_NAME, VR::SH, machine_name),
        code(tags::TREATMENT_DELIVERY_TYPE, "TREATMENT"),
        code(tags::PRIMARY_DOSIMETER_UNIT, "MU"),
        floats(
            tags::VIRTUAL_SOURCE_AXIS_DISTANCES,
            plan.scanner.source_axis_distances_mm.unwrap_or([setup.source_axis_distance_mm; 2]),
        ),
        code(tags::PATIENT_SUPPORT_TYPE, "TABLE"),
        integer(tags::REFERENCED_PATIENT_SETUP_NUMBER, 1),
        integer(tags::NUMBER_OF_CONTROL_POINTS, points.len()),
        decimals(tags::FINAL_CUMULATIVE_METERSET_WEIGHT, [mu_so_far]),
        sequence(tags::ION_CONTROL_POINT_SEQUENCE, points),
    ];
    elements.extend(heavy.into_iter().flat_map(|&(_, mass, atomic)| {
        let charge = DataElement::new(tags::RADIATION_CHARGE_STATE, VR::SS, PrimitiveValue::from(atomic as i16));
        [
            integer(tags::RADIATION_MASS_NUMBER, mass as usize),
            integer(tags::RADIATION_ATOMIC_NUMBER, atomic as usize),
            charge,
        ]
    }));
    let shifter = vec![
        integer(tags::RANGE_SHIFTER_NUMBER, 1),
        text(tags::RANGE_SHIFTER_ID, VR::SH, &format!("{shifter_mm:.0} mm water")),
        code(tags::RANGE_SHIFTER_TYPE, "BINARY"),
    ];
    elements.push(integer(tags::NUMBER_OF_RANGE_SHIFTERS, usize::from(shifter_mm > 0.0)));
    elements.extend((shifter_mm > 0.0).then(|| sequence(tags::RANGE_SHIFTER_SEQUENCE, [shifter])));
    let none = [
        tags::NUMBER_OF_WEDGES,
        tags::NUMBER_OF_COMPENSATORS,
        tags::NUMBER_OF_BOLI,
        tags::NUMBER_OF_BLOCKS,
        tags::NUMBER_OF_LATERAL_SPREADING_DEVICES,
        tags::NUMBER_OF_RANGE_MODULATORS,
    ];
    elements.extend(none.map(|tag| integer(tag, 0)));
    elements
}

/// There must be a spot.
pub fn write_ion_plan(
    plan: &SpotPlan,
    is_calibrated: bool,
    model: &Model,
    case: &Case,
    patient: &Patient,
    identity: Identity,
) -> io::Result<Vec<u8>> {
    let setups = BeamSetup::all(case, model, &Machine::default());
    // The result has had its warning.
    let name = plan.scanner.name.clone().unwrap_or_else(|| machine_name(case, &Machine::default(), &mut Vec::new()));
    let beams = (1..).zip(&plan.spot_beams).map(|(number, spots)| {
        let setup = setups.get(spots.beam as usize).ok_or_else(|| io::Error::other("a beam has no gantry angle"))?;
        let shifter_mm = case.geometry.beamlets.as_ref().and_then(|own| own.range_shifters_mm.get(spots.beam as usize));
        Ok(beam(number, spots, (setup, shifter_mm.copied().unwrap_or(0.0)), plan, &name))
    });
    let mut own = plan_elements(plan.spot_beams.iter().map(|beam| beam.mu), is_calibrated, model, patient, identity);
    own.push(sequence(tags::ION_BEAM_SEQUENCE, beams.collect::<io::Result<Vec<_>>>()?));
    file(uids::RT_ION_PLAN_STORAGE, "RTPLAN", identity, patient, own)
}
