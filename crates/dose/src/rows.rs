//! A dose-influence matrix, built row by row. Each row is counted first, so that the matrix is allocated once.

use crate::Point;
use rayon::prelude::*;

/// Rows of one task.
const CHUNK: usize = 512;

/// One beam's beamlets or spots. `depth` is the point's, in water.
pub trait Columns: Sync {
    fn count(&self) -> usize;

    /// How many of them give the point any dose.
    fn reaching(&self, point: Point, depth: f32) -> usize;

    /// Writes their rising columns, from `first` on, and their entries in each matrix. Returns how many.
    fn write(&self, point: Point, depth: f32, first: u32, columns: &mut [u32], values: &mut [&mut [f32]]) -> usize;

    /// Each point's dose in each of so many matrices, for these weights, with nothing cut off.
    fn dose(&self, points: &[Point], depths: &[f32], weights: &[f64], matrices: usize) -> Vec<Vec<f32>>;
}

/// Compressed rows of some matrices that have their entries in the same places.
pub struct Rows {
    pub starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub values: Vec<Vec<f32>>,
}

impl Rows {
    /// Where each row starts, and the last one ends. Each beam comes with the points' depths.
    pub fn starts(points: &[Point], beams: &[(&dyn Columns, &[f32])]) -> Vec<usize> {
        let length =
            |(row, &point): (usize, &Point)| beams.iter().map(|(beam, depths)| beam.reaching(point, depths[row])).sum();
        let (lengths, mut total): (Vec<usize>, _) =
            (points.par_iter().enumerate().with_min_len(CHUNK).map(length).collect(), 0);
        let ends = lengths.into_iter().map(|length| {
            total += length;
            total
        });
        [0].into_iter().chain(ends).collect()
    }

    /// Writes the entries into zeroed arrays of the size that `starts` gives. `go_on` is told the share of the rows that a
    /// task adds. False if it said to stop.
    pub fn fill(
        &mut self,
        points: &[Point],
        beams: &[(&dyn Columns, &[f32])],
        go_on: &(dyn Fn(f64) -> bool + Sync),
    ) -> bool {
        let Self { starts, columns, values } = self;
        let (mut all_columns, mut all_values) =
            (&mut columns[..], Vec::from_iter(values.iter_mut().map(|own| &mut own[..])));
        let task = |first: usize| {
            let rows = first..points.len().min(first + CHUNK);
            let count = starts[rows.end] - starts[first];
            let values = Vec::from_iter(all_values.iter_mut().flat_map(|own| own.split_off_mut(..count)));
            (rows, all_columns.split_off_mut(..count).unwrap_or_default(), values)
        };
        let tasks = Vec::from_iter((0..points.len()).step_by(CHUNK).map(task));
        tasks.into_par_iter().with_max_len(1).all(|(rows, mut columns, mut values)| {
            for row in rows.clone() {
                let mut first = 0;
                for (beam, depths) in beams {
                    let written = beam.write(points[row], depths[row], first, columns, &mut values);
                    _ = columns.split_off_mut(..written);
                    values.iter_mut().for_each(|values| _ = values.split_off_mut(..written));
                    first += beam.count() as u32;
                }
            }
            go_on(rows.len() as f64 / points.len() as f64)
        })
    }
}
