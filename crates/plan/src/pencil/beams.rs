//! The model's `beams`, checked, with their defaults.

use crate::error::{InputError, require};
use crate::lower::{FINE_DEGREES, all_ends};
use crate::model::{BeamsSpec, DeliverySpec, Model, Radiation, Technique};
use isodose_dose::{GENERIC_CALIBRATION, Point, Table};
use itertools::Itertools;

const MOST_BEAMS: usize = 360;
const PHOTON_BEAMS: usize = 7;
const PARTICLE_BEAMS: usize = 3;
/// In mm. An arc has over ten times as many beams, so its beamlets are wider to keep the matrix in memory.
const WIDTH: f64 = 5.0;
const ARC_WIDTH: f64 = 10.0;
/// Turned leaves spread the dose that leaks between them, and the second arc's cross the first one's.
const ARC_COLLIMATORS: [f64; 2] = [30.0, 330.0];

pub struct Beams {
    /// Of the gantry, the couch and the collimator.
    pub angles: Vec<[f64; 3]>,
    pub width: f64,
    pub grid: Option<f64>,
    pub setup_error: f64,
    /// As a share.
    pub range_error: f64,
    pub calibration: Table,
}

/// What a scenario gets wrong.
#[derive(Clone, Copy)]
pub struct Errors {
    pub shift: Point,
    /// The factor on every depth.
    pub range: f32,
}

/// Without `delivery`, photons get a sliding window and particles spot scanning, unless the model rules that out.
pub fn usual_delivery(model: &Model, radiation: Radiation) -> Option<DeliverySpec> {
    let technique = if radiation == Radiation::Photons { "sliding_window" } else { "spot_scanning" };
    let usual = serde_json::from_value(serde_json::json!({ "technique": technique })).ok();
    usual.filter(|_| model.pareto.is_none() && model.normalize.is_none())
}

/// The gantry's and the collimator's angles of beams that carry the arcs. Arcs with one collimator angle share them.
fn along_arcs(delivery: &DeliverySpec, collimators: &[f64]) -> Result<Vec<[f64; 2]>, InputError> {
    let ends = all_ends(&delivery.arcs()).map_err(|error| error.under("delivery"))?;
    let is_sound = (1..=ends.len().max(2)).contains(&collimators.len());
    require(is_sound, "/beams/collimator_degrees", "of another length", "one angle, or one for each arc")?;
    let own = Vec::from_iter(collimators.iter().copied().cycle().take(ends.len()));
    let period =
        (1..=own.len()).find(|&period| (period..own.len()).all(|arc| own[arc] == own[arc - period])).unwrap_or(1);
    if own[..period].array_windows().any(|[a, b]| a == b) {
        return Err(InputError::invalid(
            "/beams/collimator_degrees",
            "arcs that follow each other need different angles, unless all have one",
        ));
    }
    let lattice = (0..(360.0 / FINE_DEGREES) as i32).map(|step| f64::from(step) * FINE_DEGREES - 180.0);
    let is_near = |gantry: f64, &[first, last]: &[f64; 2]| {
        ((gantry - first.midpoint(last) + 180.0).rem_euclid(360.0) - 180.0).abs()
            <= ((last - first).abs() + FINE_DEGREES) / 2.0
    };
    let beams = (0..period).cartesian_product(lattice);
    let used = beams.filter(|&(set, gantry)| ends.iter().skip(set).step_by(period).any(|ends| is_near(gantry, ends)));
    Ok(used.map(|(set, gantry)| [gantry, own[set]]).collect())
}

fn angles(spec: &BeamsSpec, arcs: Option<&DeliverySpec>, radiation: Radiation) -> Result<Vec<[f64; 3]>, InputError> {
    let usual = if radiation == Radiation::Photons { PHOTON_BEAMS } else { PARTICLE_BEAMS };
    let rule = format!("`beams` is a count from 1 to {MOST_BEAMS}, or as many gantry angles");
    let (gantries, collimators): (Vec<f64>, _) = match (spec.count, &spec.gantry_degrees, arcs) {
        (Some(_), Some(_), _) => return Err(InputError::invalid("/beams/count", format!("{rule}, and not both"))),
        (None, Some(gantries), _) => (gantries.clone(), spec.collimator_degrees.clone()),
        (None, None, Some(arcs)) => {
            let pairs = along_arcs(arcs, spec.collimator_degrees.as_deref().unwrap_or(&ARC_COLLIMATORS))?;
            (pairs.iter().map(|pair| pair[0]).collect(), Some(pairs.iter().map(|pair| pair[1]).collect()))
        }
        (count, None, _) => {
            let count = count.unwrap_or(usual).min(MOST_BEAMS + 1);
            (
                (0..count).map(|beam| (3600.0 * beam as f64 / count as f64).round() / 10.0).collect(),
                spec.collimator_degrees.clone(),
            )
        }
    };
    if !(1..=MOST_BEAMS).contains(&gantries.len()) {
        return Err(InputError::invalid("/beams", rule));
    }
    let for_each = |name: &str, given: Option<&Vec<f64>>| {
        let (pointer, given) = (format!("/beams/{name}_degrees"), given.map_or(&[0.0][..], Vec::as_slice));
        require(
            [1, gantries.len()].contains(&given.len()),
            &pointer,
            "of another length",
            "one angle, or one for each beam",
        )?;
        require(given.iter().all(|angle| angle.abs() <= 360.0), &pointer, "out of range", "from −360 to 360")?;
        Ok::<_, InputError>(Vec::from_iter(
            given.iter().cycle().take(gantries.len()).map(|angle| angle.rem_euclid(360.0)),
        ))
    };
    let all = [
        for_each("gantry", Some(&gantries))?,
        for_each("couch", spec.couch_degrees.as_ref())?,
        for_each("collimator", collimators.as_ref())?,
    ];
    Ok((0..gantries.len()).map(|beam| [0, 1, 2].map(|part| all[part][beam])).collect())
}

impl Beams {
    /// Errors point into the model.
    pub fn new(spec: &BeamsSpec, delivery: Option<&DeliverySpec>, radiation: Radiation) -> Result<Self, InputError> {
        let (name, has_photons) = (radiation.name(), radiation == Radiation::Photons);
        if let Some(asked) = spec.radiation.filter(|&asked| asked != radiation) {
            require(false, "/beams/radiation", asked.name(), &format!("left out, since the beam data is for {name}"))?;
        }
        if delivery.is_some_and(|delivery| (delivery.technique == Technique::SpotScanning) == has_photons) {
            let detail =
                format!("{name} cannot take this technique: particles need `spot_scanning`, and photons leaves");
            return Err(InputError::invalid("/delivery/technique", detail));
        }
        for (field, value, least, most) in [
            ("beamlet_mm", spec.beamlet_mm, 1.0, 50.0),
            ("grid_mm", spec.grid_mm, 1.0, 50.0),
            ("setup_error_mm", spec.setup_error_mm, 0.0, 20.0),
            ("range_error_percent", spec.range_error_percent, 0.0, 20.0),
        ] {
            let value = value.unwrap_or(least);
            require(
                (least..=most).contains(&value),
                &format!("/beams/{field}"),
                value,
                &format!("from {least} to {most}"),
            )?;
        }
        let range_error = spec.range_error_percent.unwrap_or(0.0);
        require(
            !has_photons || range_error == 0.0,
            "/beams/range_error_percent",
            range_error,
            "left out, since photons have no range",
        )?;
        let (hu, densities): (Vec<f64>, Vec<f64>) = spec
            .hu_to_density
            .as_deref()
            .unwrap_or(&GENERIC_CALIBRATION)
            .iter()
            .map(|&[hu, density]| (hu, density))
            .unzip();
        let is_sound = hu.len() > 1 && densities.iter().all(|density| (0.0..=25.0).contains(density));
        let unsound = || {
            InputError::invalid(
                "/beams/hu_to_density",
                "it is two or more pairs of rising HU and a density from 0 to 25 times water's",
            )
        };
        let arcs = delivery.filter(|delivery| delivery.technique == Technique::Vmat);
        Ok(Self {
            angles: angles(spec, arcs, radiation)?,
            width: spec.beamlet_mm.unwrap_or(if arcs.is_some() { ARC_WIDTH } else { WIDTH }),
            grid: spec.grid_mm,
            setup_error: spec.setup_error_mm.unwrap_or(0.0),
            range_error: range_error / 100.0,
            calibration: Table::new(&hu, &densities).filter(|_| is_sound).ok_or_else(unsound)?,
        })
    }

    /// The nominal one first.
    pub fn scenarios(&self) -> Vec<Errors> {
        let nominal = Errors { shift: [0.0; 3], range: 1.0 };
        let shifted = |(axis, side): (usize, f64)| Errors {
            shift: [0, 1, 2].map(|own| f64::from(own == axis) * side * self.setup_error),
            ..nominal
        };
        let of_setup = (0..3).cartesian_product([1.0, -1.0]).map(shifted).filter(|_| self.setup_error > 0.0);
        let of_range = [1.0, -1.0].map(|side| Errors { range: (1.0 + side * self.range_error) as f32, ..nominal });
        [nominal].into_iter().chain(of_setup).chain(of_range.into_iter().filter(|_| self.range_error > 0.0)).collect()
    }
}
