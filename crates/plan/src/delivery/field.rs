//! A field in the machine's terms: its jaws and its control points.

use super::collimator::Collimator;
use super::motion::{Motion, stated_mm};
use crate::lower::BeamSetup;
use crate::model::{Direction, Machine};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A beam, one part of a beam that is too wide for the leaves, or an arc. Lengths are in mm at the isocentre.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Field {
    /// The case's 0-based beam. For an arc, this and the angle are those at its start.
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
    /// Only in an arc.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gantry_degrees: Option<f64>,
    /// The tips of the bank on the side of −x.
    pub left_mm: Vec<f64>,
    pub right_mm: Vec<f64>,
}

impl ControlPoint {
    /// The gantry's degrees to the next one, clockwise.
    fn turn_to(&self, next: &Self) -> Option<f64> {
        Some((next.gantry_degrees? - self.gantry_degrees? + 180.0).rem_euclid(360.0) - 180.0)
    }
}

impl Field {
    pub fn new(motion: &Motion, setup: &BeamSetup) -> Self {
        let Motion { collimator: Collimator { map, machine, leaf_edges_mm, strips }, jaws, points, path } = motion;
        let strips = &strips[jaws.strips.clone()];
        let leaves = strips[0].leaves.start..strips[strips.len() - 1].leaves.end;
        let gantry_at = |point: usize| path.map(|path| path.arc.stated_degrees(point));
        let control_point = |(index, (mu, tips)): (usize, &(f64, Vec<[f64; 2]>))| {
            let [left_mm, right_mm] = [0, 1].map(|side| {
                let by_leaf =
                    strips.iter().zip(tips).flat_map(|(strip, tips)| strip.leaves.clone().map(|_| tips[side]));
                by_leaf.map(|tip| stated_mm(map.x_mm(0) + tip * map.width_mm)).collect()
            });
            ControlPoint { mu: *mu, gantry_degrees: gantry_at(index), left_mm, right_mm }
        };
        Self {
            beam: map.beam,
            gantry_degrees: gantry_at(0).unwrap_or(setup.gantry_degrees),
            mu: motion.mu(),
            x_jaws_mm: machine.has_x_jaws.then(|| [jaws.columns.start, jaws.columns.end].map(|edge| map.x_mm(edge))),
            y_jaws_mm: [
                leaf_edges_mm[leaves.start].max(map.y_mm(0)),
                leaf_edges_mm[leaves.end].min(map.y_mm(map.rows())),
            ],
            leaf_edges_mm: leaf_edges_mm.clone(),
            first_leaf: leaves.start,
            control_points: points.iter().enumerate().map(control_point).collect(),
        }
    }

    /// In which the gantry turns, if it does.
    pub fn direction(&self) -> Option<Direction> {
        let [from, to] = self.control_points.first_chunk()?;
        Some(Direction::between(0.0, from.turn_to(to)?))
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
            let of_gantry =
                pair[0].turn_to(&pair[1]).map_or(0.0, |degrees| degrees.abs() / machine.gantry_degrees_per_s);
            (60.0 * (pair[1].mu - pair[0].mu) / machine.mu_per_minute)
                .max(travel / machine.leaf_speed_mm_per_s)
                .max(of_gantry)
        };
        self.control_points.windows(2).map(interval).sum()
    }
}
