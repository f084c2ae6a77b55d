//! A field's control points, and the fluence that they give.

use super::collimator::{Collimator, Jaws};
use super::places::{Openings, Places};
use crate::lower::BeamSetup;
use crate::model::Machine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Positions are stated to a thousandth of a mm, so that files hold them exactly.
const STEPS_PER_MM: f64 = 1e3;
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

/// A field as a technique gives it, before it is put in the machine's terms.
pub struct Motion<'a> {
    pub collimator: &'a Collimator<'a>,
    pub jaws: Jaws,
    /// For each control point: the MU since the start, and the tips of the strips inside the jaws, in places.
    pub points: Vec<(f64, Vec<[f64; 2]>)>,
}

impl Motion<'_> {
    /// Moves each position to the value that is stated for it.
    pub fn rounded(mut self) -> Self {
        let map = self.collimator.map;
        for (_, tips) in &mut self.points {
            for tip in tips.as_flattened_mut() {
                *tip = (stated_mm(map.x_mm(0) + *tip * map.width_mm) - map.x_mm(0)) / map.width_mm;
            }
        }
        self
    }

    pub fn mu(&self) -> f64 {
        self.points.last().map_or(0.0, |point| point.0)
    }

    /// The MU for which the leaves leave each place open.
    pub fn open_mu(&self) -> Places {
        let mut openings = Openings::new(self.collimator.strips.len(), self.collimator.map.columns);
        for [(start, from), (end, to)] in self.points.array_windows().filter(|[from, to]| to.0 > from.0) {
            for (strip, (&from, &to)) in self.jaws.strips.clone().zip(from.iter().zip(to)) {
                openings.add(strip, from, to, end - start);
            }
        }
        openings.total()
    }

    /// The same with what passes the leaves.
    pub fn exposure(&self) -> Places {
        self.collimator.with_leak(self.open_mu(), &self.jaws, self.mu())
    }
}

fn stated_mm(mm: f64) -> f64 {
    (STEPS_PER_MM * mm).round() / STEPS_PER_MM
}

impl Field {
    pub fn new(motion: &Motion, setup: &BeamSetup) -> Self {
        let Motion { collimator: Collimator { map, machine, leaf_edges_mm, strips }, jaws, points } = motion;
        let strips = &strips[jaws.strips.clone()];
        let leaves = strips[0].leaves.start..strips[strips.len() - 1].leaves.end;
        let control_point = |(mu, tips): &(f64, Vec<[f64; 2]>)| {
            let [left_mm, right_mm] = [0, 1].map(|side| {
                let by_leaf =
                    strips.iter().zip(tips).flat_map(|(strip, tips)| strip.leaves.clone().map(|_| tips[side]));
                by_leaf.map(|tip| stated_mm(map.x_mm(0) + tip * map.width_mm)).collect()
            });
            ControlPoint { mu: *mu, left_mm, right_mm }
        };
        Self {
            beam: map.beam,
            gantry_degrees: setup.gantry_degrees,
            mu: motion.mu(),
            x_jaws_mm: machine.has_x_jaws.then(|| [jaws.columns.start, jaws.columns.end].map(|edge| map.x_mm(edge))),
            y_jaws_mm: [
                leaf_edges_mm[leaves.start].max(map.y_mm(0)),
                leaf_edges_mm[leaves.end].min(map.y_mm(map.rows())),
            ],
            leaf_edges_mm: leaf_edges_mm.clone(),
            first_leaf: leaves.start,
            control_points: points.iter().map(control_point).collect(),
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
