//! One beam as the leaves see it. Leaves that cover the same rows of beamlets move as one strip.

use super::places::BixelGrid;
use crate::case::BeamMap;
use crate::lower::{FEWEST_LEAVES, Treatment};
use crate::model::Machine;
use std::ops::Range;

/// Positions are stated to a thousandth of a mm, so that files hold them exactly.
pub const STEPS_PER_MM: f64 = 1e3;
/// The most by which that changes the distance between two leaves, with a margin.
pub const ROUNDING_MM: f64 = 2.0 / STEPS_PER_MM;

/// Beams further apart than this many rows share no collimator.
const MOST_SPARE_LEAVES: usize = 400;

/// An overlap under this share of a row is rounding.
const SLIVER: f64 = 1e-6;

pub struct LeafGroup {
    /// Among the machine's leaf pairs.
    pub leaves: Range<usize>,
    /// Each row of beamlets that it covers, with the share of that row's height.
    rows: Vec<(usize, f64)>,
    /// The first and last edge of each run of places that may open.
    pub runs: Vec<[f64; 2]>,
}

/// The places that the jaws leave free. A machine with no x jaws leaks into the other columns too.
#[derive(Clone)]
pub struct Jaws {
    pub strips: Range<usize>,
    pub columns: Range<usize>,
}

pub struct Collimator<'a> {
    pub map: &'a BeamMap,
    pub machine: &'a Machine,
    /// Of all the machine's leaf pairs.
    pub leaf_edges_mm: Vec<f64>,
    /// Those over the map, by rising y.
    pub strips: Vec<LeafGroup>,
}

/// Leaves that are the map's rows, continued so that every beam has the same collimator.
fn edges_of_rows(map: &BeamMap, all: &[BeamMap]) -> Vec<f64> {
    let lowest = all.iter().map(|other| other.y_mm(0)).fold(f64::INFINITY, f64::min);
    let below = |map: &BeamMap| (((map.y_mm(0) - lowest) / map.width_mm).round() as usize).min(MOST_SPARE_LEAVES);
    let pairs = all.iter().map(|other| below(other) + other.rows()).fold(FEWEST_LEAVES, usize::max);
    (0..=pairs).map(|edge| map.y_mm(0) + (edge as f64 - below(map) as f64) * map.width_mm).collect()
}

impl LeafGroup {
    /// From its first run's start to its last one's end.
    pub fn reach(&self) -> Option<[f64; 2]> {
        Some([self.runs.first()?[0], self.runs.last()?[1]])
    }
}

impl<'a> Collimator<'a> {
    pub fn new(map: &'a BeamMap, Treatment { machine, maps, .. }: &'a Treatment) -> Self {
        let mut edges: Vec<f64> = vec![-machine.leaf_widths_mm.iter().sum::<f64>() / 2.0];
        machine.leaf_widths_mm.iter().for_each(|width| edges.push(edges[edges.len() - 1] + width));
        if machine.leaf_widths_mm.is_empty() {
            edges = edges_of_rows(map, maps);
        }
        let mut strips: Vec<LeafGroup> = Vec::new();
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
                _ => strips.push(LeafGroup { leaves: leaf..leaf + 1, rows, runs: Vec::new() }),
            }
        }
        let mut collimator = Self { map, machine, leaf_edges_mm: edges, strips };
        for strip in 0..collimator.strips.len() {
            let places: Vec<usize> = (0..map.columns).filter(|&column| collimator.may_open(strip, column)).collect();
            let runs = places.chunk_by(|a, b| a + 1 == *b).map(|run| [run[0] as f64, run[run.len() - 1] as f64 + 1.0]);
            collimator.strips[strip].runs = runs.collect();
        }
        collimator
    }

    /// The matrix columns under one place of a strip, each with the share of its area.
    fn beamlets(&self, strip: usize, column: usize) -> impl Iterator<Item = (usize, f64)> {
        let rows = self.strips[strip].rows.iter();
        rows.filter_map(move |&(row, share)| Some((self.map.cells[row * self.map.columns + column]? as usize, share)))
    }

    /// Where the case has no beamlet, the matrix could not say what dose an opening gives.
    pub fn may_open(&self, strip: usize, column: usize) -> bool {
        self.beamlets(strip, column).count() == self.strips[strip].rows.len()
    }

    /// Whether each row of beamlets has a strip of its own, which covers it whole.
    pub fn follows_the_rows(&self) -> bool {
        let is_whole = |strip: &LeafGroup| matches!(strip.rows[..], [(_, share)] if share > 1.0 - SLIVER);
        self.strips.len() == self.map.rows() && self.strips.iter().all(is_whole)
    }

    fn for_each_place(&self, mut value: impl FnMut(usize, usize) -> f64) -> BixelGrid {
        let columns = self.map.columns;
        let values = (0..self.strips.len() * columns).map(|place| value(place / columns, place % columns));
        BixelGrid { columns, values: values.collect() }
    }

    pub fn zeros(&self) -> BixelGrid {
        BixelGrid::zeros(self.strips.len(), self.map.columns)
    }

    /// From a value for each beamlet, their sum by area in each place. That turns a gradient into one by place.
    pub fn gather(&self, of_beamlets: &[f64]) -> BixelGrid {
        self.for_each_place(|strip, column| self.beamlets(strip, column).map(|(j, share)| share * of_beamlets[j]).sum())
    }

    /// Adds each place's MU to the beamlets under it.
    pub fn scatter(&self, mu: &BixelGrid, exposure: &mut [f64]) {
        for (strip, row) in mu.rows().enumerate() {
            for (column, mu) in row.iter().enumerate() {
                self.beamlets(strip, column).for_each(|(beamlet, share)| exposure[beamlet] += share * mu);
            }
        }
    }

    /// The mean of a fluence over each place, or zero where that may not open.
    pub fn means(&self, fluence: &[f64]) -> BixelGrid {
        let sums = self.gather(fluence);
        self.for_each_place(|strip, column| {
            let area: f64 = self.strips[strip].rows.iter().map(|row| row.1).sum();
            if self.may_open(strip, column) { (sums[strip][column] / area).max(0.0) } else { 0.0 }
        })
    }

    pub fn widest_jaws(&self) -> Jaws {
        Jaws { strips: 0..self.strips.len(), columns: 0..self.map.columns }
    }

    fn leaking_columns(&self, jaws: &Jaws) -> Range<usize> {
        if self.machine.has_x_jaws { jaws.columns.clone() } else { 0..self.map.columns }
    }

    /// Adds what passes the leaves while a field gives `mu`.
    fn add_leak(&self, jaws: &Jaws, mu: f64, places: &mut BixelGrid) {
        for strip in jaws.strips.clone() {
            places[strip][self.leaking_columns(jaws)].iter_mut().for_each(|sum| *sum += self.machine.transmission * mu);
        }
    }

    /// What one more MU of a field costs through its leak.
    pub fn slope_of_leak(&self, jaws: &Jaws, slopes: &BixelGrid) -> f64 {
        let inside = jaws.strips.clone().flat_map(|strip| &slopes[strip][self.leaking_columns(jaws)]);
        self.machine.transmission * inside.sum::<f64>()
    }

    /// From the MU for which each place is open to those that it gets, in a field of `mu`.
    pub fn with_leak(&self, mut open: BixelGrid, jaws: &Jaws, mu: f64) -> BixelGrid {
        open.values.iter_mut().for_each(|open| *open *= 1.0 - self.machine.transmission);
        self.add_leak(jaws, mu, &mut open);
        open
    }

    /// A length in mm as one in places.
    pub fn in_places(&self, mm: f64) -> f64 {
        mm / self.map.width_mm
    }

    /// The least position of a right tip and the greatest of a left one, which the overtravel sets.
    pub fn overtravel(&self) -> [f64; 2] {
        let reach = self.machine.overtravel_mm - ROUNDING_MM;
        [-reach, reach].map(|mm| self.in_places(mm - self.map.x_mm(0)))
    }
}

impl Jaws {
    /// The narrowest within these that leave free all places with over `least`. `None` if there is no such place.
    pub fn around(&self, places: &BixelGrid, least: f64) -> Option<Self> {
        let is_used = |strip: usize, column: usize| places[strip][column] > least;
        let used = |range: &Range<usize>, is_used: &dyn Fn(&usize) -> bool| {
            Some(range.clone().find(is_used)?..range.clone().rfind(is_used)? + 1)
        };
        Some(Self {
            strips: used(&self.strips, &|&strip| self.columns.clone().any(|column| is_used(strip, column)))?,
            columns: used(&self.columns, &|&column| self.strips.clone().any(|strip| is_used(strip, column)))?,
        })
    }
}
