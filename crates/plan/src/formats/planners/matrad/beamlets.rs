//! Where the beamlets are, from `stf`.

use crate::Beamlets;
use crate::formats::matlab::{Fields, Value, field};
use std::collections::HashMap;

pub fn read(dij: &Value, stf: &Value) -> Option<Beamlets> {
    let (beams, beam_numbers, ray_numbers) =
        (stf.structs(), dij.field("beamNum").numbers(), dij.field("rayNum").numbers());
    let base = if beam_numbers.contains(&0.0) { 0.0 } else { 1.0 };
    let rays: HashMap<usize, Vec<&Fields>> =
        beams.iter().map(|beam| field(beam, "ray").structs()).enumerate().collect();
    let gantry_degrees = beams.iter().map(|beam| field(beam, "gantryAngle").number().unwrap_or(0.0)).collect();
    let width_mm = field(beams.first()?, "bixelWidth").number().filter(|width| (1e-9..1e9).contains(width))?;
    let mut beamlets = Beamlets { beam: Vec::new(), x_mm: Vec::new(), y_mm: Vec::new(), width_mm, gantry_degrees };
    for (beam, ray) in beam_numbers.iter().zip(ray_numbers) {
        let beam = (beam - base) as usize;
        let &[x, _, y] = field(rays.get(&beam)?.get((ray - base) as usize)?, "rayPos_bev").numbers() else {
            return None;
        };
        beamlets.beam.push(beam as u32);
        beamlets.x_mm.push(x);
        beamlets.y_mm.push(y);
    }
    Some(beamlets)
}
