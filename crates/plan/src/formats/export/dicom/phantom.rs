//! A CT with contours to try planning on: a C-shaped target around a core, with the sizes of AAPM TG-119's.

use super::elements::{Identity, code, decimals, file, integer, reference, sequence, text, uid};
use crate::Patient;
use dicom_core::{DataElement, PrimitiveValue, VR};
use dicom_dictionary_std::{tags, uids};
use dicom_object::mem::InMemElement;
use itertools::iproduct;
use std::io;

const IDENTITY: Identity = Identity { job: "C shape", case: "C shape" };
/// In mm: the side of a voxel of the CT.
const VOXEL: f64 = 2.5;
/// Along x, y and z.
const COUNTS: [u16; 3] = [96, 72, 56];
/// In mm: the half axes of the body, which is water, and a rod of bone's centre and radius.
const BODY: [f64; 2] = [110.0, 80.0];
const BONE: [f64; 3] = [60.0, 30.0, 12.0];
const AIR_HU: i16 = -1000;
const BONE_HU: i16 = 700;

fn centres(axis: usize) -> impl Iterator<Item = f64> + Clone {
    (0..COUNTS[axis]).map(move |index| VOXEL * (f64::from(index) - f64::from(COUNTS[axis] - 1) / 2.0))
}

/// Part of an ellipse, with a point every 5°.
fn arc([a, b]: [f64; 2], from: i32, to: i32) -> impl DoubleEndedIterator<Item = [f64; 2]> {
    (from / 5..=to / 5)
        .map(|step| f64::from(5 * step).to_radians())
        .map(move |angle| [a * angle.sin(), b * angle.cos()])
}

fn slice(number: usize, z: f64) -> Vec<InMemElement> {
    let units = iproduct!(centres(1), centres(0)).map(|(y, x)| match () {
        () if (x - BONE[0]).hypot(y - BONE[1]) < BONE[2] => BONE_HU,
        () if (x / BODY[0]).hypot(y / BODY[1]) < 1.0 => 0,
        () => AIR_HU,
    });
    let short = |tag, value: u16| DataElement::new(tag, VR::US, PrimitiveValue::from(value));
    vec![
        text(tags::SERIES_INSTANCE_UID, VR::UI, &uid(IDENTITY.job, "CT series")),
        integer(tags::INSTANCE_NUMBER, number),
        code(tags::IMAGE_TYPE, "DERIVED\\SECONDARY\\AXIAL"),
        code(tags::PATIENT_POSITION, "HFS"),
        decimals(tags::IMAGE_POSITION_PATIENT, centres(0).take(1).chain(centres(1).take(1)).chain([z])),
        decimals(tags::IMAGE_ORIENTATION_PATIENT, [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]),
        decimals(tags::PIXEL_SPACING, [VOXEL; 2]),
        decimals(tags::SLICE_THICKNESS, [VOXEL]),
        decimals(tags::RESCALE_INTERCEPT, [0.0]),
        decimals(tags::RESCALE_SLOPE, [1.0]),
        decimals(tags::KVP, []),
        text(tags::ACQUISITION_NUMBER, VR::IS, ""),
        short(tags::ROWS, COUNTS[1]),
        short(tags::COLUMNS, COUNTS[0]),
        short(tags::SAMPLES_PER_PIXEL, 1),
        code(tags::PHOTOMETRIC_INTERPRETATION, "MONOCHROME2"),
        short(tags::BITS_ALLOCATED, 16),
        short(tags::BITS_STORED, 16),
        short(tags::HIGH_BIT, 15),
        short(tags::PIXEL_REPRESENTATION, 1),
        DataElement::new(tags::PIXEL_DATA, VR::OW, PrimitiveValue::U16(units.map(i16::cast_unsigned).collect())),
    ]
}

fn structure_set() -> Vec<InMemElement> {
    let c_shape = arc([37.0; 2], 60, 300).chain(arc([15.0; 2], 60, 300).rev());
    // Each one's name, type, outline, and how far it reaches along z.
    let structures = [
        ("Body", "EXTERNAL", Vec::from_iter(arc(BODY, 0, 355)), f64::INFINITY),
        ("PTV", "PTV", c_shape.collect(), 40.0),
        ("Core", "ORGAN", arc([10.0; 2], 0, 355).collect(), 50.0),
    ];
    let (frame, all) = (uid(IDENTITY.case, "frame"), || (1..).zip(&structures));
    let contour = |outline: &[[f64; 2]], number: usize, z: f64| {
        let points = outline.iter().flat_map(|&[x, y]| [x, y, z]).map(|mm| (100.0 * mm).round() / 100.0);
        vec![
            reference(
                tags::CONTOUR_IMAGE_SEQUENCE,
                uids::CT_IMAGE_STORAGE,
                &uid(IDENTITY.job, &format!("CT {number}")),
            ),
            code(tags::CONTOUR_GEOMETRIC_TYPE, "CLOSED_PLANAR"),
            integer(tags::NUMBER_OF_CONTOUR_POINTS, outline.len()),
            decimals(tags::CONTOUR_DATA, points),
        ]
    };
    let names = all().map(|(number, (name, ..))| {
        vec![
            integer(tags::ROI_NUMBER, number),
            text(tags::REFERENCED_FRAME_OF_REFERENCE_UID, VR::UI, &frame),
            text(tags::ROI_NAME, VR::LO, name),
            code(tags::ROI_GENERATION_ALGORITHM, "AUTOMATIC"),
        ]
    });
    let contours = all().map(|(number, (_, _, outline, reach))| {
        let slices = (1..).zip(centres(2)).filter(|(_, z)| z.abs() < *reach);
        let contours = slices.map(|(slice, z)| contour(outline, slice, z));
        vec![integer(tags::REFERENCED_ROI_NUMBER, number), sequence(tags::CONTOUR_SEQUENCE, contours)]
    });
    let kinds = all().map(|(number, (_, kind, ..))| {
        vec![
            integer(tags::OBSERVATION_NUMBER, number),
            integer(tags::REFERENCED_ROI_NUMBER, number),
            code(tags::RTROI_INTERPRETED_TYPE, kind),
            text(tags::ROI_INTERPRETER, VR::PN, ""),
        ]
    });
    vec![
        text(tags::STRUCTURE_SET_LABEL, VR::SH, "C shape"),
        text(tags::STRUCTURE_SET_DATE, VR::DA, ""),
        text(tags::STRUCTURE_SET_TIME, VR::TM, ""),
        sequence(tags::STRUCTURE_SET_ROI_SEQUENCE, names),
        sequence(tags::ROI_CONTOUR_SEQUENCE, contours),
        sequence(tags::RTROI_OBSERVATIONS_SEQUENCE, kinds),
    ]
}

/// Each file's name and content.
pub fn phantom_study() -> io::Result<Vec<(String, Vec<u8>)>> {
    let patient = Patient { name: Some("Phantom^C shape".into()), id: Some("PHANTOM".into()), ..Patient::default() };
    let slices = (1..).zip(centres(2)).map(|(number, z)| {
        let role = format!("CT {number}");
        Ok((format!("ct-{number:02}.dcm"), file(uids::CT_IMAGE_STORAGE, &role, IDENTITY, &patient, slice(number, z))?))
    });
    let contours = file(uids::RT_STRUCTURE_SET_STORAGE, "RTSTRUCT", IDENTITY, &patient, structure_set());
    slices.chain([contours.map(|bytes| ("contours.dcm".into(), bytes))]).collect()
}
