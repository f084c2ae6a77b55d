//! A field's control points, and the fluence that they give.

use super::collimator::Collimator;
use crate::model::Machine;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use utoipa::ToSchema;

/// Positions are stated to a thousandth of a mm, and MU to a millionth, so that files hold them exactly.
const STEPS_PER_MM: f64 = 1e3;
const STEPS_PER_MU: f64 = 1e6;
/// The most by which that changes the distance between two leaves, with a margin.
pub const ROUNDING_MM: f64 = 2.0 / STEPS_PER_MM;

/// A beam, or one part of a beam that is too wide for the leaves. Lengths are in mm at the isocentre.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Field {
    /// The case's 0-based beam.
    pub beam: u32,
    pub gantry_degrees: f64,
    /// In one fraction.
    pub mu: f64,
    /// Null on a machine that has none.
    pub x_jaws_mm: Option<[f64; 2]>,
    pub y_jaws_mm: [f64; 2],
    /// Of all the machine's leaf pairs, by rising y.
    pub leaf_edges_mm: Vec<f64>,
    /// The pair that each control point's lists start with. The pairs outside those lie under the y jaws.
    pub first_leaf: usize,
    /// Between two of them, leaves move in proportion to the MU.
    pub control_points: Vec<ControlPoint>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ControlPoint {
    /// Since the field's start.
    pub mu: f64,
    /// The tips of the bank on the side of −x.
    pub left_mm: Vec<f64>,
    pub right_mm: Vec<f64>,
}

impl ControlPoint {
    /// From each strip's tips.
    pub fn new(collimator: &Collimator, mu: f64, tips: &[[f64; 2]]) -> Self {
        let bank = |side: usize| {
            collimator.by_leaf(tips.iter().map(|tips| (STEPS_PER_MM * tips[side]).round() / STEPS_PER_MM))
        };
        Self { mu: (STEPS_PER_MU * mu).round() / STEPS_PER_MU, left_mm: bank(0), right_mm: bank(1) }
    }
}

/// The mean of a tip's distance past `edge`, or zero before it, while it moves evenly between two places.
fn mean_past(from: f64, to: f64, edge: f64) -> f64 {
    let (near, far) = (from.min(to) - edge, from.max(to) - edge);
    if near >= 0.0 {
        (near + far) / 2.0
    } else if far > 0.0 {
        far * far / (2.0 * (far - near))
    } else {
        0.0
    }
}

impl Field {
    /// The jaws enclose `columns` of the beam's map. The gantry angle is left at zero.
    pub fn new(
        collimator: &Collimator,
        machine: &Machine,
        columns: Range<usize>,
        control_points: Vec<ControlPoint>,
    ) -> Self {
        Self {
            beam: collimator.map.beam,
            gantry_degrees: 0.0,
            mu: control_points.last().map_or(0.0, |point| point.mu),
            x_jaws_mm: machine
                .has_x_jaws
                .then(|| [columns.start, columns.end].map(|column| collimator.map.x_mm(column))),
            y_jaws_mm: collimator.y_jaws_mm,
            leaf_edges_mm: collimator.leaf_edges_mm.clone(),
            first_leaf: collimator.strips[0].leaves.start,
            control_points,
        }
    }

    /// The MU for which the leaves leave one place of a strip open, averaged over its width.
    pub fn open_mu(&self, collimator: &Collimator, strip: usize, column: usize) -> f64 {
        let (map, leaf) = (collimator.map, collimator.strips[strip].leaves.start - self.first_leaf);
        let covered =
            |from: f64, to: f64| mean_past(from, to, map.x_mm(column)) - mean_past(from, to, map.x_mm(column + 1));
        let in_interval = |pair: &[ControlPoint]| {
            let open = covered(pair[0].right_mm[leaf], pair[1].right_mm[leaf])
                - covered(pair[0].left_mm[leaf], pair[1].left_mm[leaf]);
            (pair[1].mu - pair[0].mu) * open.max(0.0)
        };
        self.control_points.windows(2).map(in_interval).sum::<f64>() / map.width_mm
    }

    /// Adds one fraction's MU to each beamlet, with what passes the leaves.
    pub fn add_exposure(&self, collimator: &Collimator, transmission: f64, exposure: &mut [f64]) {
        let map = collimator.map;
        let is_inside = |column: &usize| {
            self.x_jaws_mm.is_none_or(|[low, high]| (low..high).contains(&(map.x_mm(*column) + map.width_mm / 2.0)))
        };
        for strip in 0..collimator.strips.len() {
            for column in (0..map.columns).filter(is_inside) {
                let mu = (1.0 - transmission) * self.open_mu(collimator, strip, column) + transmission * self.mu;
                collimator.beamlets(strip, column).for_each(|(beamlet, share)| exposure[beamlet] += share * mu);
            }
        }
    }

    /// The intervals in which the beam is on.
    pub fn segments(&self) -> usize {
        self.control_points.windows(2).filter(|pair| pair[1].mu > pair[0].mu).count()
    }

    /// With the leaves' moves between segments, but not the gantry's between fields.
    pub fn seconds(&self, machine: &Machine) -> f64 {
        let interval = |pair: &[ControlPoint]| {
            let tips =
                pair[0].left_mm.iter().zip(&pair[1].left_mm).chain(pair[0].right_mm.iter().zip(&pair[1].right_mm));
            let travel = tips.map(|(from, to)| (to - from).abs()).fold(0.0, f64::max);
            (60.0 * (pair[1].mu - pair[0].mu) / machine.mu_per_minute).max(travel / machine.leaf_speed_mm_per_s)
        };
        self.control_points.windows(2).map(interval).sum()
    }
}
