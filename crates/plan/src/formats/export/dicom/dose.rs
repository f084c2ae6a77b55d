//! RT Dose: the whole course on the case's grid.

use super::elements::{Identity, RESEARCH, code, decimal, decimals, file, integer, reference, text, uid};
use crate::{Grid, Map, Patient};
use dicom_core::{DataElement, PrimitiveValue, VR};
use dicom_dictionary_std::{tags, uids};
use std::io;

/// The scaling is rounded to a decimal string. With this much over, the hottest voxel still fits in 16 bits.
const SCALING_ROOM: f64 = 1.0 + 1e-6;

#[derive(Clone, Copy)]
pub struct DoseKind {
    pub map: Map,
    pub has_rbe: bool,
    pub constant_rbe: Option<f64>,
    pub has_spots: bool,
}

/// Voxels that the matrix has no row for are zero. The doses must not be negative, and no side over 65,535 voxels.
/// `uneven_slices_mm` has each slice's z, or is empty if the grid's spacing holds.
pub fn write_dose(
    grid: &Grid,
    uneven_slices_mm: &[f64],
    dose: &[f64],
    DoseKind { map, has_rbe, constant_rbe, has_spots }: DoseKind,
    patient: &Patient,
    identity: Identity,
) -> io::Result<Vec<u8>> {
    let ([nz, ny, nx], [dz, dy, dx], [z, y, x]) = (grid.shape_zyx, grid.spacing_mm, grid.origin_mm.unwrap_or_default());
    let hottest = dose.iter().copied().reduce(f64::max).filter(|hottest| hottest.is_normal()).unwrap_or(1.0);
    let scaling: f64 = decimal(SCALING_ROOM * hottest / f64::from(u16::MAX)).parse().map_err(io::Error::other)?;
    let mut voxels = vec![0; grid.voxels()];
    for (&voxel, dose) in grid.voxel_of_row.iter().zip(dose) {
        voxels[voxel as usize] = (dose / scaling).round() as u16;
    }
    let short = |tag, value: u32| DataElement::new(tag, VR::US, PrimitiveValue::from(value as u16));
    let plan_class = if has_spots { uids::RT_ION_PLAN_STORAGE } else { uids::RT_PLAN_STORAGE };
    let own_name = if map == Map::Dose { String::new() } else { format!(" {map}") };
    let rbe = constant_rbe.map_or(" variable RBE".into(), |rbe| format!(" RBE {}", (1e4 * rbe).round() / 1e4));
    let rbe = if has_rbe { &rbe } else { "" };
    let mut own = vec![
        code(tags::DOSE_UNITS, "GY"),
        code(tags::DOSE_TYPE, if has_rbe { "EFFECTIVE" } else { "PHYSICAL" }),
        code(tags::DOSE_SUMMATION_TYPE, "PLAN"),
        text(tags::DOSE_COMMENT, VR::LO, &format!("{RESEARCH}{own_name}{rbe}")),
        reference(tags::REFERENCED_RT_PLAN_SEQUENCE, plan_class, &uid(identity.job, "RTPLAN")),
        decimals(tags::DOSE_GRID_SCALING, [scaling]),
        short(tags::ROWS, ny),
        short(tags::COLUMNS, nx),
        decimals(tags::PIXEL_SPACING, [dy, dx]),
        decimals(tags::SLICE_THICKNESS, uneven_slices_mm.is_empty().then_some(dz)),
        decimals(tags::IMAGE_POSITION_PATIENT, [x, y, z]),
        decimals(tags::IMAGE_ORIENTATION_PATIENT, [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]),
        short(tags::SAMPLES_PER_PIXEL, 1),
        code(tags::PHOTOMETRIC_INTERPRETATION, "MONOCHROME2"),
        short(tags::BITS_ALLOCATED, 16),
        short(tags::BITS_STORED, 16),
        short(tags::HIGH_BIT, 15),
        short(tags::PIXEL_REPRESENTATION, 0),
        DataElement::new(tags::PIXEL_DATA, VR::OW, PrimitiveValue::U16(voxels.into())),
    ];
    // One slice is an image with no frames, since a vector of offsets needs two values.
    if nz > 1 {
        let offset = |frame: u32| uneven_slices_mm.get(frame as usize).map_or(f64::from(frame) * dz, |at| at - z);
        own.extend([
            integer(tags::NUMBER_OF_FRAMES, nz as usize),
            decimals(tags::GRID_FRAME_OFFSET_VECTOR, (0..nz).map(offset)),
            DataElement::new(
                tags::FRAME_INCREMENT_POINTER,
                VR::AT,
                PrimitiveValue::from(tags::GRID_FRAME_OFFSET_VECTOR),
            ),
        ]);
    }
    file(uids::RT_DOSE_STORAGE, &format!("RTDOSE{own_name}"), identity, patient, own)
}
