//! matRad's machine files. The generic machines are such files too, built in.

use super::io::{File, Kind, Limits, bad_file};
use super::matlab::{self, Fields, Value, field};
use crate::InputError;
use crate::case::{BeamData, is_magnitude};
use crate::model::{Radiation, Tissue};
use isodose_dose::{Table, particles, photons};
use std::sync::{Arc, OnceLock};

/// In mm: no table is longer. Tables are made again at an even step.
const LONGEST_TABLE: f64 = 1000.0;
/// In mm: what matRad takes where a photon machine states no penumbra, and the widest that is believed.
const USUAL_PENUMBRA: f64 = 5.0;
const WIDEST_PENUMBRA: f64 = 50.0;
/// Before version 2, photon kernels were for cells of 0.5 mm, and not for one mm².
const CELLS_PER_MM2: f64 = 4.0;

pub fn generic_beam_data(radiation: Radiation) -> Result<Arc<BeamData>, InputError> {
    static READ: [OnceLock<Result<Arc<BeamData>, InputError>>; 4] = [const { OnceLock::new() }; 4];
    let bytes: &[u8] = match radiation {
        Radiation::Photons => include_bytes!("../../machines/photons.mat"),
        Radiation::Protons => include_bytes!("../../machines/protons.mat"),
        Radiation::Helium => include_bytes!("../../machines/helium.mat"),
        Radiation::Carbon => include_bytes!("../../machines/carbon.mat"),
    };
    READ[radiation as usize].get_or_init(|| of_variables(&matlab::read_bytes(bytes)?).map(Arc::new)).clone()
}

pub fn read(file: &File, limits: &Limits) -> Result<BeamData, InputError> {
    file.with(|| match file.kind {
        Kind::Mat5 | Kind::Hdf5 => of_variables(&matlab::read(file, limits)?),
        _ => Err(bad_file("beam data is a MAT-file with matRad's `machine`")),
    })
}

fn unusable(name: &str) -> InputError {
    bad_file(format!("the machine's `{name}` is missing, or out of range"))
}

fn number(fields: &Fields, name: &str) -> Result<f64, InputError> {
    field(fields, name).number().filter(is_magnitude).ok_or_else(|| unusable(name))
}

fn table(name: &str, x: &[f64], y: &[f64]) -> Result<Table, InputError> {
    Table::new(x, y).filter(|table| (1.0..=LONGEST_TABLE).contains(&table.last_x())).ok_or_else(|| unusable(name))
}

fn of_variables(variables: &Fields) -> Result<BeamData, InputError> {
    let machine = field(variables, "machine");
    let (meta, data) = (machine.field("meta").structs(), machine.field("data").structs());
    let (Some(meta), Some(first)) = (meta.first(), data.first()) else {
        return Err(bad_file("the file holds no `machine` with `meta` and `data`"));
    };
    let stated = field(meta, "radiationMode").text();
    let radiation =
        Radiation::ALL.into_iter().find(|own| Some(own.name()) == stated).ok_or_else(|| unusable("radiationMode"))?;
    let distance = Some(number(meta, "SAD")?).filter(|&mm| mm >= 500.0).ok_or_else(|| unusable("SAD"))?;
    if radiation == Radiation::Photons {
        let per_mm2 = if machine.field("version").number() >= Some(2.0) { 1.0 } else { CELLS_PER_MM2 };
        return photon_machine(first, distance, per_mm2).map(BeamData::Photons);
    }
    let has = |name: &str| data.iter().all(|entry| !field(entry, name).numbers().is_empty());
    let (has_let, tissues) = (has("LET"), field(first, "alphaX").numbers().iter().zip(field(first, "betaX").numbers()));
    let tissue =
        tissues.map(|(&alpha_x, &beta_x)| Tissue { alpha_x, beta_x }).next().filter(|_| has("alpha") && has("beta"));
    let sizes = ["LUTspotSize", "LUT_bxWidthminFWHM"].map(|name| field(meta, name).numbers());
    let least_width = sizes.iter().find_map(|sizes| sizes.get(1)).copied().unwrap_or(0.0);
    let energies = data.iter().map(|entry| energy(entry, least_width, has_let, tissue.is_some()));
    let mut energies = energies.collect::<Result<Vec<_>, _>>()?;
    energies.sort_by(|a, b| a.peak.total_cmp(&b.peak));
    let air = number(meta, "BAMStoIsoDist")? - number(meta, "fitAirOffset").unwrap_or(0.0);
    let charge_per_nucleon = if radiation == Radiation::Protons { 1.0 } else { 0.5 };
    Ok(BeamData::Particles {
        radiation,
        machine: particles::Machine { distance, air, charge_per_nucleon, energies },
        has_let,
        tissue,
    })
}

fn photon_machine(data: &Fields, distance: f64, per_mm2: f64) -> Result<photons::Machine, InputError> {
    let of_distance = |own: &Fields| {
        let kernel = |name: &str| {
            let values = Vec::from_iter(field(own, name).numbers().iter().map(|value| value * per_mm2));
            table(name, field(data, "kernelPos").numbers(), &values)
        };
        Ok((number(own, "SSD")?, [kernel("kernel1")?, kernel("kernel2")?, kernel("kernel3")?]))
    };
    let mut kernels =
        field(data, "kernel").structs().into_iter().map(of_distance).collect::<Result<Vec<_>, InputError>>()?;
    kernels.sort_by(|a, b| a.0.total_cmp(&b.0));
    let is_rate = |per_mm: &f64| (1e-6..10.0).contains(per_mm);
    let attenuation = field(data, "m").number().filter(is_rate).ok_or_else(|| unusable("m"))?;
    let betas = <[f64; 3]>::try_from(field(data, "betas").numbers()).ok();
    let betas = betas.filter(|betas| betas.iter().all(|beta| is_rate(beta) && (beta - attenuation).abs() > 1e-7));
    let penumbra = number(data, "penumbraFWHMatIso").unwrap_or(USUAL_PENUMBRA).min(WIDEST_PENUMBRA);
    let (betas, energy_mv) = (betas.ok_or_else(|| unusable("betas"))?, number(data, "energy")?);
    kernels.first().ok_or_else(|| unusable("kernel"))?;
    Ok(photons::Machine { distance, energy_mv, attenuation, betas, penumbra, kernels })
}

/// With the first focus that is at least `least_width` wide, and the α and β of the first tissue.
fn energy(entry: &Fields, least_width: f64, has_let: bool, has_tissue: bool) -> Result<particles::Energy, InputError> {
    let offset = field(entry, "offset").number().unwrap_or(0.0);
    let depths = Vec::from_iter(field(entry, "depths").numbers().iter().map(|depth| depth + offset));
    let mapped = |name: &str, change: fn(f64) -> f64| {
        let values = field(entry, name).numbers().iter().take(depths.len());
        table(name, &depths, &Vec::from_iter(values.map(|&value| change(value.max(0.0)))))
    };
    let curve = |name: &str| mapped(name, |value| value);
    let has_halo = !field(entry, "sigma2").numbers().is_empty();
    let foci = field(entry, "initFocus");
    let widths = foci.field("SisFWHMAtIso").numbers();
    let (count, focus) = (widths.len().max(1), widths.iter().position(|&width| width >= least_width).unwrap_or(0));
    let of_focus = |value: &Value| Vec::from_iter(value.numbers().iter().skip(focus).step_by(count).copied());
    let sigmas =
        Some(of_focus(foci.field("sigma"))).filter(|sigmas| sigmas.iter().all(is_magnitude)).unwrap_or_default();
    let of_tissue = has_tissue.then(|| [curve("alpha"), mapped("beta", f64::sqrt)]);
    Ok(particles::Energy {
        mev: number(entry, "energy")?,
        peak: number(entry, "peakPos")? + offset,
        dose: curve("Z")?,
        sigma: curve(if has_halo { "sigma1" } else { "sigma" })?,
        halo: if has_halo { Some([curve("sigma2")?, mapped("weight", |weight| weight.min(1.0))?]) } else { None },
        focus: Table::new(&of_focus(foci.field("dist")), &sigmas).ok_or_else(|| unusable("initFocus"))?,
        factors: has_let
            .then(|| curve("LET"))
            .into_iter()
            .chain(of_tissue.into_iter().flatten())
            .collect::<Result<_, _>>()?,
    })
}
