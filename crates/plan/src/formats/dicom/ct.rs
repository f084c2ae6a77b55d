//! The slices of one series, as a CT whose pixels rise along x and y.

use super::dataset::Dicom;
use crate::formats::io::{File, Limits, bad_file};
use crate::warning::Warning;
use crate::{Code, InputError};
use dicom_dictionary_std::tags;
use dicom_encoding::TransferSyntaxIndex;
use dicom_encoding::adapters::{PixelDataObject, RawPixelData};
use dicom_transfer_syntax_registry::TransferSyntaxRegistry;
use isodose_dose::Ct;
use rayon::prelude::*;
use std::borrow::Cow;

/// A whole body at 512 × 512 and 1 mm has half as many.
const MOST_VOXELS: usize = 1 << 30;
/// In mm: how far positions that should be the same may differ, and the widest gap between two slices.
const ROUNDING: f64 = 0.1;
const WIDEST_GAP: f64 = 15.0;
/// In mm: the longest side of a CT, and the narrowest pixel.
const LONGEST_SIDE: f64 = 3000.0;
const NARROWEST_PIXEL: f64 = 0.05;
/// How far a cosine of the orientation may be from 0 or ±1.
const SKEW: f64 = 1e-3;

/// Where a slice's pixels lie. Pairs are along x and y.
#[derive(Clone, Copy)]
struct Plane {
    origin: [f64; 2],
    spacing: [f64; 2],
    counts: [usize; 2],
    z: f64,
    /// The steps through the file's pixels.
    strides: [isize; 2],
}

impl Plane {
    fn of(image: &Dicom) -> Result<Self, InputError> {
        let numbers = [tags::IMAGE_POSITION_PATIENT, tags::IMAGE_ORIENTATION_PATIENT, tags::PIXEL_SPACING];
        let [position, cosines, spacings] = numbers.map(|tag| image.top.numbers(tag).unwrap_or_default());
        let [columns, rows] = [tags::COLUMNS, tags::ROWS].map(|tag| usize::from(image.short(tag).unwrap_or(0)));
        let (&[_, _, z], 6, &[down, across], 1..) = (&position[..], cosines.len(), &spacings[..], columns * rows)
        else {
            return Err(bad_file("a CT slice must be a file of its own, with its position, orientation and size"));
        };
        let mut plane = Self { origin: [0.0; 2], spacing: [0.0; 2], counts: [0; 2], z, strides: [0; 2] };
        for (cosines, spacing, count, stride) in
            [(&cosines[..3], across, columns, 1), (&cosines[3..], down, rows, columns)]
        {
            let is_along =
                |axis: &usize| (0..3).all(|other| (cosines[other].abs() - f64::from(other == *axis)).abs() < SKEW);
            let Some(axis) = (0..2).find(is_along).filter(|&axis| plane.counts[axis] == 0) else {
                return Err(bad_file("the CT's slices are tilted or not axial; resample it first"));
            };
            let span = (count - 1) as f64 * spacing;
            if spacing < NARROWEST_PIXEL || span > LONGEST_SIDE || position.iter().any(|mm| mm.abs() > 1e5) {
                return Err(bad_file(format!(
                    "a CT's pixels must be {NARROWEST_PIXEL} mm or more, and its sides {LONGEST_SIDE} mm or less"
                )));
            }
            (plane.spacing[axis], plane.counts[axis]) = (spacing, count);
            plane.origin[axis] = position[axis] - if cosines[axis] < 0.0 { span } else { 0.0 };
            plane.strides[axis] = stride as isize * cosines[axis].signum() as isize;
        }
        Ok(plane)
    }

    fn is_like(&self, other: &Self) -> bool {
        let ends = |plane: &Self, axis: usize| {
            [0, plane.counts[axis]].map(|index| plane.origin[axis] + index as f64 * plane.spacing[axis])
        };
        self.counts == other.counts
            && (0..2).all(|axis| (0..2).all(|end| (ends(self, axis)[end] - ends(other, axis)[end]).abs() < ROUNDING))
    }
}

impl PixelDataObject for Dicom {
    fn transfer_syntax_uid(&self) -> &str {
        &self.syntax
    }

    fn rows(&self) -> Option<u16> {
        self.short(tags::ROWS)
    }

    fn cols(&self) -> Option<u16> {
        self.short(tags::COLUMNS)
    }

    fn samples_per_pixel(&self) -> Option<u16> {
        Some(1)
    }

    fn bits_allocated(&self) -> Option<u16> {
        Some(16)
    }

    fn bits_stored(&self) -> Option<u16> {
        self.short(tags::BITS_STORED)
    }

    fn photometric_interpretation(&self) -> Option<&str> {
        Some("MONOCHROME2")
    }

    fn number_of_frames(&self) -> Option<u32> {
        Some(1)
    }

    /// One frame, whatever fragments it came in.
    fn number_of_fragments(&self) -> Option<u32> {
        Some(1)
    }

    fn fragment(&self, fragment: usize) -> Option<Cow<'_, [u8]>> {
        (fragment == 0).then(|| self.fragments.concat().into())
    }

    fn offset_table(&self) -> Option<Cow<'_, [u32]>> {
        None
    }

    fn raw_pixel_data(&self) -> Option<RawPixelData> {
        Some(RawPixelData { fragments: vec![self.fragments.concat()].into(), offset_table: Default::default() })
    }
}

fn hounsfield_units(file: &File, plane: &Plane, limits: &Limits) -> Result<Vec<i16>, InputError> {
    let image =
        Dicom::read(&file.path, &["CT"], None, limits)?.ok_or_else(|| bad_file("it is no longer a CT slice"))?;
    let ([nx, ny], mut decoded) = (plane.counts, Vec::new());
    let is_plain = image.short(tags::BITS_ALLOCATED) == Some(16)
        && image.short(tags::SAMPLES_PER_PIXEL).is_none_or(|count| count == 1);
    let bits = image.bits_stored().filter(|bits| is_plain && (1..=16).contains(bits));
    let unused = 16 - bits.ok_or_else(|| bad_file("a CT slice must have one sample of 16 bits for each pixel"))?;
    if !image.fragments.is_empty() {
        let reader = TransferSyntaxRegistry.get(&image.syntax).and_then(|syntax| syntax.pixel_data_reader());
        let unknown =
            format!("its pixels are compressed as {}, which isodose cannot read; export it uncompressed", image.syntax);
        let reader = reader.ok_or_else(|| bad_file(unknown))?;
        reader.decode_frame(&image, 0, &mut decoded).map_err(|_| bad_file("its compressed pixels are damaged"))?;
    }
    let (pixels, _) = if decoded.is_empty() { image.top.bytes(tags::PIXEL_DATA) } else { &decoded }.as_chunks();
    if pixels.len() != nx * ny {
        return Err(bad_file(format!("it has {} pixels, and not the {nx} × {ny} that it states", pixels.len())));
    }
    let (slope, intercept) = (image.top.number(tags::RESCALE_SLOPE), image.top.number(tags::RESCALE_INTERCEPT));
    let (slope, intercept, is_signed) = (
        slope.unwrap_or(1.0) as f32,
        intercept.unwrap_or(0.0) as f32,
        image.short(tags::PIXEL_REPRESENTATION) == Some(1),
    );
    let hu = |place: isize| {
        let bytes = pixels[place as usize];
        let stored = if image.is_big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) } << unused;
        let hu = slope * if is_signed { f32::from(stored as i16 >> unused) } else { f32::from(stored >> unused) }
            + intercept;
        (hu + 0.5f32.copysign(hu)) as i16
    };
    let first: isize = (0..2).map(|axis| (-plane.strides[axis]).max(0) * (plane.counts[axis] as isize - 1)).sum();
    let mut units = Vec::with_capacity(nx * ny);
    for start in (0..ny as isize).map(|y| first + y * plane.strides[1]) {
        units.extend((0..nx as isize).map(|x| hu(start + x * plane.strides[0])));
    }
    Ok(units)
}

/// `images` have been read up to their pixels.
pub fn read_ct(images: &[&(&File, Dicom)], limits: &Limits, warnings: &mut Vec<Warning>) -> Result<Ct, InputError> {
    let placed = images.iter().map(|(file, image)| Ok((*file, file.with(|| Plane::of(image))?)));
    let mut planes = placed.collect::<Result<Vec<_>, InputError>>()?;
    planes.sort_by(|a, b| a.1.z.total_cmp(&b.1.z));
    let first = planes[0].1;
    if let Some((file, _)) = planes.iter().find(|plane| !plane.1.is_like(&first)) {
        return Err(file.blame(bad_file(
            "the CT's slices differ in size, or are shifted as with a tilted gantry; resample it first",
        )));
    }
    let voxels = planes.len() * first.counts[0] * first.counts[1];
    if voxels > MOST_VOXELS || planes[planes.len() - 1].1.z - first.z > LONGEST_SIDE {
        let detail = format!("the CT is over the limits of {MOST_VOXELS} voxels and {LONGEST_SIDE} mm");
        return Err(InputError::new(Code::TooLarge, "", detail));
    }
    limits.hold(2 * voxels as u64)?;
    let read = |(file, plane): &(&File, Plane)| file.with(|| hounsfield_units(file, plane, limits));
    let slices: Vec<_> = planes.par_iter().map(read).collect();
    let mut ct =
        Ct { origin: first.origin, spacing: first.spacing, counts: first.counts, z: Vec::new(), hu: Vec::new() };
    for ((file, Plane { z, .. }), hu) in planes.into_iter().zip(slices) {
        let (hu, gap) = (hu?, ct.z.last().map_or(WIDEST_GAP, |last| z - last));
        let fault = match gap {
            // A second copy of a file is no second image.
            ..ROUNDING if ct.hu.last() == Some(&hu) => continue,
            ..ROUNDING => format!("the CT has two different slices at z = {z} mm; give one phase or acquisition"),
            ..=WIDEST_GAP => String::new(),
            _ => format!("the CT has no slice in the {gap:.1} mm before z = {z} mm; files may be missing"),
        };
        if !fault.is_empty() {
            return Err(file.blame(bad_file(fault)));
        }
        ct.z.push(z);
        ct.hu.push(hu);
    }
    let gaps = || ct.z.array_windows().map(|[a, b]| b - a);
    let Some((least_mm, most_mm)) = gaps().reduce(f64::min).zip(gaps().reduce(f64::max)) else {
        return Err(bad_file("the CT must have at least two slices, each in a file of its own"));
    };
    warnings.extend((most_mm - least_mm > 2.0 * ROUNDING).then_some(Warning::UnevenSlices { least_mm, most_mm }));
    Ok(ct)
}
