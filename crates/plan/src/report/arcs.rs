//! Each arc's time, MU and complexity. Scores count the open pairs inside the jaws, and weigh intervals by their MU.

use crate::delivery::{ControlPoint, Field};
use crate::model::{Direction, Machine};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A pair with a narrower gap counts toward the small aperture score.
const SMALL_GAP_MM: f64 = 5.0;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ArcReport {
    pub from: f64,
    pub to: f64,
    pub direction: Direction,
    /// In one fraction.
    pub mu: f64,
    pub seconds: f64,
    /// Over a fraction's highest prescription, if the model has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mu_per_cgy: Option<f64>,
    /// One for a rectangle that stands still, and less the more the leaves modulate (McNiven, 2010; Masi, 2013).
    pub modulation_complexity_score: f64,
    /// The exposed length of the leaves' sides over the open area (Younge, 2012).
    pub edge_metric_per_mm: f64,
    /// The share of the open pairs with a gap under 5 mm (Crowe, 2014).
    pub small_aperture_score: f64,
}

/// An open pair, cut to the jaws.
struct Opening {
    pair: usize,
    tips: [f64; 2],
    height: f64,
}

fn openings(field: &Field, point: &ControlPoint) -> Vec<Opening> {
    let ([left, right], [bottom, top]) = (field.x_jaws_mm.unwrap_or([f64::MIN, f64::MAX]), field.y_jaws_mm);
    let opening = |(pair, edges): (usize, &[f64])| Opening {
        pair,
        tips: [point.left_mm[pair], point.right_mm[pair]].map(|tip| tip.max(left).min(right)),
        height: edges[1].min(top) - edges[0].max(bottom),
    };
    let pairs = field.leaf_edges_mm[field.first_leaf..].windows(2).take(point.left_mm.len()).enumerate();
    pairs.map(opening).filter(|opening| opening.gap() > 0.0 && opening.height > 0.0).collect()
}

impl Opening {
    fn gap(&self) -> f64 {
        self.tips[1] - self.tips[0]
    }
}

/// One where each bank is level.
fn leaf_sequence_variability(open: &[Opening]) -> f64 {
    let of_bank = |side: usize| {
        let tips = || open.iter().map(|opening| opening.tips[side]);
        let range = tips().fold(f64::NEG_INFINITY, f64::max) - tips().fold(f64::INFINITY, f64::min);
        let steps: f64 = tips().zip(tips().skip(1)).map(|(a, b)| (a - b).abs()).sum();
        if range > 0.0 { 1.0 - steps / (open.len() - 1) as f64 / range } else { 1.0 }
    };
    of_bank(0) * of_bank(1)
}

fn exposed_sides_mm(open: &[Opening]) -> f64 {
    let neighbours = open.array_windows().filter(|[a, b]| a.pair + 1 == b.pair);
    let shared = neighbours.map(|[a, b]| (a.tips[1].min(b.tips[1]) - a.tips[0].max(b.tips[0])).max(0.0));
    2.0 * (open.iter().map(Opening::gap).sum::<f64>() - shared.sum::<f64>())
}

/// The area of each pair's widest reach.
fn widest_area(points: &[Vec<Opening>], pairs: usize) -> f64 {
    let mut reaches = vec![([f64::INFINITY, f64::NEG_INFINITY], 0.0); pairs];
    for &Opening { pair, tips, height } in points.iter().flatten() {
        reaches[pair] = ([reaches[pair].0[0].min(tips[0]), reaches[pair].0[1].max(tips[1])], height);
    }
    reaches.into_iter().filter(|reach| reach.1 > 0.0).map(|([left, right], height)| (right - left) * height).sum()
}

impl ArcReport {
    /// `None` for a field whose gantry stands still. `cgy` is one fraction's prescription.
    pub fn new(field: &Field, machine: &Machine, cgy: Option<f64>) -> Option<Self> {
        let points = &field.control_points;
        let (from, to) = (points.first()?.gantry_degrees?, points.last()?.gantry_degrees?);
        let open: Vec<Vec<Opening>> = points.iter().map(|point| openings(field, point)).collect();
        let widest = widest_area(&open, points[0].left_mm.len());
        let ratio = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        let figures = |open: &Vec<Opening>| {
            let area: f64 = open.iter().map(|opening| opening.gap() * opening.height).sum();
            let small = open.iter().filter(|opening| opening.gap() < SMALL_GAP_MM).count();
            [
                ratio(area, widest),
                leaf_sequence_variability(open),
                ratio(exposed_sides_mm(open), area),
                ratio(small as f64, open.len() as f64),
            ]
        };
        let (figures, mut sums) = (open.iter().map(figures).collect::<Vec<_>>(), [0.0; 3]);
        for ([start, end], [before, after]) in points.array_windows().zip(figures.array_windows()) {
            let [filled, variability, edge, small] = std::array::from_fn(|kind| (before[kind] + after[kind]) / 2.0);
            let weight = ratio(end.mu - start.mu, field.mu);
            sums.iter_mut().zip([filled * variability, edge, small]).for_each(|(sum, value)| *sum += weight * value);
        }
        let [modulation_complexity_score, edge_metric_per_mm, small_aperture_score] = sums;
        Some(Self {
            from,
            to,
            direction: field.direction()?,
            mu: field.mu,
            seconds: field.seconds(machine),
            mu_per_cgy: cgy.map(|cgy| field.mu / cgy).filter(|ratio| ratio.is_finite()),
            modulation_complexity_score,
            edge_metric_per_mm,
            small_aperture_score,
        })
    }
}
