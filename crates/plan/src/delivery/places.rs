//! A value for each place of a beam: each column of each strip. Tips are measured in places from the first column's edge.

use std::ops::{Index, IndexMut};

/// Half the width over which a slope's step at a place's edge is blurred, since it would hold the tips there.
const BLUR: f64 = 0.15;

/// Indexed by strip.
#[derive(Clone)]
pub struct BixelGrid {
    pub columns: usize,
    pub values: Vec<f64>,
}

impl Index<usize> for BixelGrid {
    type Output = [f64];

    fn index(&self, strip: usize) -> &[f64] {
        &self.values[strip * self.columns..][..self.columns]
    }
}

impl IndexMut<usize> for BixelGrid {
    fn index_mut(&mut self, strip: usize) -> &mut [f64] {
        &mut self.values[strip * self.columns..][..self.columns]
    }
}

impl BixelGrid {
    pub fn zeros(strips: usize, columns: usize) -> Self {
        Self { columns, values: vec![0.0; strips * columns] }
    }

    /// Each place shares half its value with its two neighbours in the strip.
    pub fn blur(&mut self) {
        for row in self.values.chunks_mut(self.columns) {
            let sharp = row.to_vec();
            let at = |place: usize| sharp.get(place).unwrap_or(&0.0);
            row.iter_mut()
                .enumerate()
                .for_each(|(place, value)| *value = (at(place.wrapping_sub(1)) + 2.0 * *value + at(place + 1)) / 4.0);
        }
    }

    pub fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.values.chunks(self.columns)
    }
}

/// Adds up the MU for which pairs of leaves leave each place open.
pub struct Openings {
    /// What the places that a tip is in get.
    in_part: BixelGrid,
    /// What all places before this one get.
    before: BixelGrid,
}

/// The mean of a tip's distance past `edge`, or zero before it, while it moves evenly from `near` to `far`.
fn mean_past(near: f64, far: f64, edge: f64) -> f64 {
    let (near, far) = (near - edge, far - edge);
    if near >= 0.0 {
        (near + far) / 2.0
    } else if far > 0.0 {
        far * far / (2.0 * (far - near))
    } else {
        0.0
    }
}

impl Openings {
    pub fn new(strips: usize, columns: usize) -> Self {
        Self { in_part: BixelGrid::zeros(strips, columns), before: BixelGrid::zeros(strips, columns + 1) }
    }

    /// For a pair whose left and right tip move evenly between two positions while `mu` are given.
    pub fn add(&mut self, strip: usize, from: [f64; 2], to: [f64; 2], mu: f64) {
        for (side, mu) in [(0, -mu), (1, mu)] {
            let (near, far) = (from[side].min(to[side]), from[side].max(to[side]));
            let first = (near as usize).min(self.in_part.columns);
            self.before[strip][first] += mu;
            let mut past = mean_past(near, far, first as f64);
            for (column, open) in self.in_part[strip].iter_mut().enumerate().take(far as usize + 1).skip(first) {
                let past_next = mean_past(near, far, column as f64 + 1.0);
                *open += mu * (past - past_next);
                past = past_next;
            }
        }
    }

    pub fn total(mut self) -> BixelGrid {
        for (row, before) in self.in_part.values.chunks_mut(self.in_part.columns).zip(self.before.rows()) {
            let mut whole = 0.0;
            for (open, before) in row.iter_mut().zip(&before[1..]).rev() {
                whole += before;
                *open = (*open + whole).max(0.0);
            }
        }
        self.in_part
    }
}

/// What one more open MU in each place costs, read as a function of a tip's position.
pub struct Slopes {
    of_places: BixelGrid,
    /// Their sums before each edge.
    sums: BixelGrid,
}

impl Slopes {
    pub fn new(of_places: BixelGrid) -> Self {
        let running = |row: &[f64]| {
            let sums = row.iter().scan(0.0, |sum, slope| {
                *sum += slope;
                Some(*sum)
            });
            std::iter::once(0.0).chain(sums).collect::<Vec<_>>()
        };
        let sums = BixelGrid { columns: of_places.columns + 1, values: of_places.rows().flat_map(running).collect() };
        Self { of_places, sums }
    }

    /// Of one more MU between two tips.
    pub fn between(&self, strip: usize, tips: [f64; 2]) -> f64 {
        let [left, right] = tips.map(|tip| {
            let tip = tip.max(0.0).min(self.of_places.columns as f64);
            let column = (tip as usize).min(self.of_places.columns - 1);
            self.sums[strip][column] + (tip - column as f64) * self.of_places[strip][column]
        });
        right - left
    }

    /// Of moving each tip toward +x, for one MU. Both stay in `run`.
    pub fn of_tips(&self, strip: usize, tips: [f64; 2], run: [f64; 2]) -> [f64; 2] {
        [-self.at(strip, tips[0], run), self.at(strip, tips[1], run)]
    }

    fn at(&self, strip: usize, tip: f64, run: [f64; 2]) -> f64 {
        let (row, edge) = (&self.of_places[strip], (tip + 0.5) as usize);
        let last = ((run[1] - 0.5) as usize).min(row.len() - 1);
        let of = |column: usize| row[column.max(run[0] as usize).min(last)];
        let part = (0.5 + (tip - edge as f64) / (2.0 * BLUR)).clamp(0.0, 1.0);
        (1.0 - part) * of(edge.saturating_sub(1)) + part * of(edge)
    }
}
