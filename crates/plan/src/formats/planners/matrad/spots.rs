//! Each spot's energy and MU, from `dij` and from the rays of `stf`.

use crate::Stated;
use crate::case::is_magnitude;
use crate::formats::matlab::{Fields, Value, field};

/// A weight is in this many particles.
pub const PARTICLES_PER_WEIGHT: f64 = 1e6;

/// Each column's ray, and its 0-based place in that ray's lists.
fn places<'a>(dij: &Value, stf: &'a Value) -> Option<Vec<(&'a Fields, usize)>> {
    let [beams, rays, spots] = ["beamNum", "rayNum", "bixelNum"].map(|name| dij.field(name).numbers());
    let base = if beams.contains(&0.0) { 0.0 } else { 1.0 };
    let of_beams: Vec<Vec<&Fields>> = stf.structs().into_iter().map(|beam| field(beam, "ray").structs()).collect();
    let place = |j: usize| {
        let index = |numbers: &[f64]| Some((numbers.get(j)? - base) as usize);
        Some((*of_beams.get(index(beams)?)?.get(index(rays)?)?, index(spots)?))
    };
    (0..beams.len()).map(place).collect()
}

/// Returns the energies, or none unless each spot has one.
pub fn read(dij: &Value, stf: &Value, stated: &mut Stated) -> Vec<f64> {
    let Some(places) = places(dij, stf) else { return Vec::new() };
    let of_rays = |name: &str| {
        places.iter().map(|&(ray, spot)| field(ray, name).numbers().get(spot).copied()).collect::<Option<Vec<f64>>>()
    };
    let of_either = |names: &[&str], is_valid: fn(&f64) -> bool| {
        let in_dij = names.iter().map(|name| dij.field(name).numbers()).find(|values| values.len() == places.len());
        in_dij.map(<[f64]>::to_vec).or_else(|| of_rays(names[0])).filter(|values| values.iter().all(is_valid))
    };
    let particles = of_either(&["numParticlesPerMU", "numOfParticlesPerMU"], |count| (1e-20..1e30).contains(count));
    let least = of_either(&["minMU"], |mu| (0.0..1e30).contains(mu));
    let of_spot =
        |(j, particles): (usize, f64)| (PARTICLES_PER_WEIGHT / particles, least.as_ref().map_or(0.0, |least| least[j]));
    stated.spot_mu = particles.map(|particles| particles.into_iter().enumerate().map(of_spot).collect());
    let is_shifted = |&(ray, spot): &(&Fields, usize)| {
        field(ray, "rangeShifter")
            .structs()
            .get(spot)
            .is_some_and(|shifter| field(shifter, "eqThickness").number() > Some(0.0))
    };
    if places.iter().any(is_shifted) {
        stated.setup.obstacle =
            Some("some spots pass a range shifter, which isodose cannot write to an RT Ion Plan".into());
    }
    of_rays("energy").filter(|energies| energies.iter().all(is_magnitude)).unwrap_or_default()
}
