//! The spots of a scanned plan, layer by layer.

use crate::case::Beamlets;
use crate::lower::Scanning;
use crate::model::Scanner;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SpotPlan {
    pub radiation: String,
    /// Every spot has no MU, or at least this many.
    pub min_spot_mu: f64,
    /// Those with any MU, in all beams.
    pub spots: usize,
    pub layers: usize,
    pub scanner: Scanner,
    /// Those with any spot.
    pub spot_beams: Vec<SpotBeam>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SpotBeam {
    /// The case's 0-based number.
    pub beam: u32,
    pub gantry_degrees: f64,
    pub couch_degrees: f64,
    pub mu: f64,
    /// By falling energy.
    pub layers: Vec<Layer>,
}

/// The lists have an entry for each spot, in the order of the scan: row by row, to and fro.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Layer {
    pub energy_mev: f64,
    /// The matrix's 0-based columns.
    pub columns: Vec<u32>,
    pub x_mm: Vec<f64>,
    pub y_mm: Vec<f64>,
    /// In one fraction.
    pub mu: Vec<f64>,
}

impl SpotPlan {
    pub fn new(scanning: &Scanning, spots: &Beamlets, min_spot_mu: f64, fluence: &[f64]) -> Self {
        let Beamlets { beam, energy_mev, x_mm, y_mm, .. } = spots;
        let mut open: Vec<usize> = (0..fluence.len()).filter(|&j| fluence[j] > 0.0).collect();
        open.sort_by(|&a, &b| {
            let by_layer = beam[a].cmp(&beam[b]).then(energy_mev[b].total_cmp(&energy_mev[a]));
            by_layer.then(y_mm[b].total_cmp(&y_mm[a])).then(x_mm[a].total_cmp(&x_mm[b]))
        });
        let layer = |members: &mut [usize]| {
            members.chunk_by_mut(|&a, &b| y_mm[a] == y_mm[b]).skip(1).step_by(2).for_each(<[usize]>::reverse);
            let each = |value: &dyn Fn(usize) -> f64| members.iter().map(|&j| value(j)).collect();
            Layer {
                energy_mev: energy_mev[members[0]],
                columns: members.iter().map(|&j| j as u32).collect(),
                x_mm: each(&|j| x_mm[j]),
                y_mm: each(&|j| y_mm[j]),
                mu: each(&|j| fluence[j] * scanning.mu_per_unit[j]),
            }
        };
        let of_beam = |members: &mut [usize]| {
            let (number, setup) = (beam[members[0]], scanning.setups[beam[members[0]] as usize]);
            let layers: Vec<Layer> = members.chunk_by_mut(|&a, &b| energy_mev[a] == energy_mev[b]).map(layer).collect();
            let mu = layers.iter().flat_map(|layer| &layer.mu).sum();
            SpotBeam {
                beam: number,
                gantry_degrees: setup.gantry_degrees,
                couch_degrees: setup.couch_degrees,
                mu,
                layers,
            }
        };
        let spot_beams: Vec<SpotBeam> = open.chunk_by_mut(|&a, &b| beam[a] == beam[b]).map(of_beam).collect();
        Self {
            radiation: scanning.radiation.clone(),
            min_spot_mu,
            spots: open.len(),
            layers: spot_beams.iter().map(|beam| beam.layers.len()).sum(),
            scanner: scanning.scanner.clone(),
            spot_beams,
        }
    }

    pub fn mu(&self) -> f64 {
        self.spot_beams.iter().fold(0.0, |sum, beam| sum + beam.mu)
    }

    pub fn seconds(&self) -> f64 {
        let Scanner { layer_seconds, spot_seconds, mu_per_second, .. } = self.scanner;
        layer_seconds * self.layers as f64
            + spot_seconds * self.spots as f64
            + mu_per_second.map_or(0.0, |rate| self.mu() / rate)
    }
}
