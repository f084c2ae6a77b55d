//! Where the beamlets are, from `stf`.

use crate::case::{Beamlets, Setup, is_angle};
use crate::formats::matlab::{Fields, Value, field};
use std::collections::HashMap;

pub fn read(dij: &Value, stf: &Value, setup: &mut Setup) -> Option<Beamlets> {
    let (beams, beam_numbers, ray_numbers) =
        (stf.structs(), dij.field("beamNum").numbers(), dij.field("rayNum").numbers());
    let base = if beam_numbers.contains(&0.0) { 0.0 } else { 1.0 };
    let rays: HashMap<usize, Vec<&Fields>> =
        beams.iter().map(|beam| field(beam, "ray").structs()).enumerate().collect();
    let of_each = |name: &str, is_valid: fn(&f64) -> bool| -> Option<Vec<f64>> {
        beams.iter().map(|beam| field(beam, name).number().filter(is_valid)).collect()
    };
    let mut beamlets = Beamlets::of_widths(of_each("bixelWidth", |width| (1e-9..1e9).contains(width))?)?;
    beamlets.gantry_degrees = of_each("gantryAngle", is_angle).unwrap_or_default();
    let mut columns = vec![0; beams.len()];
    for (beam, ray) in beam_numbers.iter().zip(ray_numbers) {
        let beam = (beam - base) as usize;
        let &[x, _, y] = field(rays.get(&beam)?.get((ray - base) as usize)?, "rayPos_bev").numbers() else {
            return None;
        };
        columns[beam] += 1;
        beamlets.beam.push(beam as u32);
        beamlets.x_mm.push(x);
        beamlets.y_mm.push(y);
    }
    if let Some(beam) = (0..beams.len()).find(|beam| columns[*beam] == 1 && rays[beam].len() > 1) {
        setup.obstacle = Some(format!(
            "beam {beam} has {} rays in `stf` but one column in `dij`, as after `matRad_collapseDij`, so the leaves have no beamlets to shape",
            rays[&beam].len()
        ));
    }
    Some(beamlets)
}
