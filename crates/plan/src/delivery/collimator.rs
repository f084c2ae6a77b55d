//! One beam as the leaves see it. Leaves that cover the same rows of beamlets move as one strip.

use crate::case::BeamMap;
use crate::lower::Treatment;
use std::ops::Range;

/// Beams further apart than this many rows share no collimator.
const MOST_SPARE_LEAVES: usize = 400;

/// An overlap under this share of a row is rounding.
const SLIVER: f64 = 1e-6;

pub struct Strip {
    /// Among the machine's leaf pairs.
    pub leaves: Range<usize>,
    /// Each row of beamlets that it covers, with the share of that row's height.
    pub rows: Vec<(usize, f64)>,
}

pub struct Collimator<'a> {
    pub map: &'a BeamMap,
    /// Of all the machine's leaf pairs.
    pub leaf_edges_mm: Vec<f64>,
    /// Those inside the y jaws, by rising y.
    pub strips: Vec<Strip>,
    pub y_jaws_mm: [f64; 2],
}

/// Leaves that are the map's rows, continued so that every beam has the same collimator.
fn edges_of_rows(map: &BeamMap, all: &[BeamMap]) -> Vec<f64> {
    let lowest = all.iter().map(|other| other.y_mm(0)).fold(f64::INFINITY, f64::min);
    let below = |map: &BeamMap| (((map.y_mm(0) - lowest) / map.width_mm).round() as usize).min(MOST_SPARE_LEAVES);
    let pairs = all.iter().map(|other| below(other) + other.rows()).max().unwrap_or(0);
    (0..=pairs).map(|edge| map.y_mm(0) + (edge as f64 - below(map) as f64) * map.width_mm).collect()
}

impl<'a> Collimator<'a> {
    pub fn new(map: &'a BeamMap, Treatment { machine, maps, .. }: &Treatment) -> Self {
        let mut edges: Vec<f64> = vec![-machine.leaf_widths_mm.iter().sum::<f64>() / 2.0];
        machine.leaf_widths_mm.iter().for_each(|width| edges.push(edges[edges.len() - 1] + width));
        if machine.leaf_widths_mm.is_empty() {
            edges = edges_of_rows(map, maps);
        }
        let mut strips: Vec<Strip> = Vec::new();
        for (leaf, pair) in edges.windows(2).enumerate() {
            let share = |row: usize| (pair[1].min(map.y_mm(row + 1)) - pair[0].max(map.y_mm(row))) / map.width_mm;
            let rows: Vec<(usize, f64)> =
                (0..map.rows()).map(|row| (row, share(row))).filter(|row| row.1 > SLIVER).collect();
            match (strips.last_mut(), &rows[..]) {
                (_, []) => {}
                (Some(strip), &[(row, share)]) if matches!(strip.rows[..], [(same, _)] if same == row) => {
                    strip.leaves.end += 1;
                    strip.rows[0].1 += share;
                }
                _ => strips.push(Strip { leaves: leaf..leaf + 1, rows }),
            }
        }
        let y_jaws_mm = [map.y_mm(0).max(edges[0]), map.y_mm(map.rows()).min(edges[edges.len() - 1])];
        Self { map, leaf_edges_mm: edges, strips, y_jaws_mm }
    }

    /// The matrix columns under one place of a strip, each with the share of its area.
    pub fn beamlets(&self, strip: usize, column: usize) -> impl Iterator<Item = (usize, f64)> {
        let rows = self.strips[strip].rows.iter();
        rows.filter_map(move |&(row, share)| Some((self.map.cells[row * self.map.columns + column]? as usize, share)))
    }

    /// Where the case has no beamlet, the matrix could not say what dose an opening gives.
    pub fn may_open(&self, strip: usize, column: usize) -> bool {
        self.beamlets(strip, column).count() == self.strips[strip].rows.len()
    }

    /// `mean` in these columns of each strip.
    pub fn means(&self, columns: std::ops::Range<usize>, fluence: &[f64]) -> Vec<Vec<f64>> {
        let row = |strip: usize| columns.clone().map(|column| self.mean(strip, column, fluence)).collect();
        (0..self.strips.len()).map(row).collect()
    }

    /// The mean of a fluence over one place of a strip, or zero where that may not open.
    fn mean(&self, strip: usize, column: usize, fluence: &[f64]) -> f64 {
        let (sum, area) = self
            .beamlets(strip, column)
            .fold((0.0, 0.0), |(sum, area), (beamlet, share)| (sum + share * fluence[beamlet], area + share));
        if self.may_open(strip, column) { (sum / area).max(0.0) } else { 0.0 }
    }

    /// Each strip's value for each of its leaves.
    pub fn by_leaf(&self, by_strip: impl Iterator<Item = f64>) -> Vec<f64> {
        self.strips.iter().zip(by_strip).flat_map(|(strip, value)| vec![value; strip.leaves.len()]).collect()
    }
}
