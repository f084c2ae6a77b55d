//! A shape grown or shrunk by a distance. It is sampled on lines along x. Growing by a ball is then the union, over
//! the lines within reach, of their runs lengthened by the ball's chord there. Shrinking grows the gaps instead.

use crate::shape::{Area, Keep, Runs, Shape, Stack};
use rayon::prelude::*;
use std::sync::Arc;

/// In mm, between lines: the usual step, and the finest.
const STEP: f64 = 1.0;
const FINEST_STEP: f64 = 0.25;
/// A margin spans about this many steps, unless it is small, and at most four times as many. The work of a ball grows
/// with the square of its steps, so a wider one is several of this size in turn.
const STEPS_OF_A_BALL: i64 = 8;
/// In steps: lines this far outside a ball still count, so that the lines of a disc fill as much as the disc does.
const RIM: f64 = 0.3;

/// Lines at the middles of square cells.
struct Lines {
    step: f64,
    /// The first cell's index along y and z, and the counts.
    first: [i64; 2],
    counts: [i64; 2],
    runs: Vec<Runs>,
}

fn gaps(runs: &Runs) -> Runs {
    let starts = [f64::NEG_INFINITY].into_iter().chain(runs.0.iter().map(|run| run.1));
    let ends = runs.0.iter().map(|run| run.0).chain([f64::INFINITY]);
    Stack(starts.zip(ends).filter(|(from, to)| from < to).map(|(from, to)| (from, to, ())).collect())
}

impl Lines {
    fn map(&self, line: impl Fn(i64, i64) -> Runs + Sync) -> Vec<Runs> {
        let [ny, nz] = self.counts;
        (0..ny * nz).into_par_iter().map(|place| line(place % ny, place / ny)).collect()
    }

    fn grow(&mut self, mm: f64) {
        let (reach, [ny, nz]) = (mm / self.step + RIM, self.counts);
        let offsets = (-reach as i64..=reach as i64).flat_map(|a| (-reach as i64..=reach as i64).map(move |b| (a, b)));
        let with_chord = |(a, b): (i64, i64)| {
            let squared = (a * a + b * b) as f64;
            (squared <= reach * reach).then(|| (a, b, (mm * mm - squared * self.step * self.step).max(0.0).sqrt()))
        };
        let offsets = Vec::from_iter(offsets.filter_map(with_chord));
        self.runs = self.map(|y, z| {
            let mut all = Vec::<(f64, f64, ())>::new();
            for &(a, b, half) in &offsets {
                // The outermost lines are like all beyond them.
                for run in &self.runs[((z + a).clamp(0, nz - 1) * ny + (y + b).clamp(0, ny - 1)) as usize].0 {
                    let (from, to) = (run.0 - half, run.1 + half);
                    match all.iter_mut().rev().take(4).find(|known| known.0 <= to && from <= known.1) {
                        Some(known) => *known = (known.0.min(from), known.1.max(to), ()),
                        None => all.push((from, to, ())),
                    }
                }
            }
            Runs::covering(all)
        });
    }

    fn into_shape(self) -> Shape {
        let cell =
            |axis: usize, index: usize| [0, 1].map(|end| (self.first[axis] + index as i64 + end) as f64 * self.step);
        let slab = |(z, lines): (usize, &[Runs])| {
            let band = |(y, runs): (usize, &Runs)| Some((cell(0, y)[0], cell(0, y)[1], runs.clone().filled()?));
            let area: Area = Stack(lines.iter().enumerate().filter_map(band).collect());
            Some((cell(1, z)[0], cell(1, z)[1], Arc::new(area.filled()?)))
        };
        Shape(Stack(self.runs.par_chunks(self.counts[0] as usize).enumerate().filter_map(slab).collect()))
    }
}

impl Shape {
    /// The step between the lines of such a margin, and how many steps it spans.
    fn steps_of(mm: f64) -> (f64, i64) {
        let steps = ((mm / STEP).ceil() as i64).max(((2.0 * mm / STEP).ceil() as i64).min(STEPS_OF_A_BALL));
        let steps = steps.clamp(1, 4 * STEPS_OF_A_BALL);
        ((mm / steps as f64).max(FINEST_STEP), steps)
    }

    /// How many lines `with_margin` holds. It visits some hundreds for each.
    pub fn lines_for_margin(&self, mm: f64) -> f64 {
        let (step, [low, high]) = (Self::steps_of(mm.abs()).0, self.bounds().unwrap_or_default());
        (1..3).map(|axis| (high[axis] - low[axis] + 2.0 * mm.max(0.0)) / step + 4.0).product()
    }

    /// Grown by `mm`, or shrunk if that is negative.
    pub fn with_margin(&self, mm: f64) -> Self {
        let Some([low, high]) = self.bounds().filter(|_| mm != 0.0) else { return self.clone() };
        let ((step, steps), shrinks) = (Self::steps_of(mm.abs()), mm < 0.0);
        let first = [1, 2].map(|axis| ((low[axis] - mm.max(0.0)) / step).floor() as i64 - 1);
        let counts = [1, 2].map(|axis| ((high[axis] + mm.max(0.0)) / step).ceil() as i64 + 1 - first[axis - 1]);
        let mut lines = Lines { step, first, counts, runs: Vec::new() };
        lines.runs = lines.map(|y, z| {
            let [y, z] = [first[0] + y, first[1] + z].map(|index| (index as f64 + 0.5) * step);
            let runs = self.0.at(z).and_then(|area| area.at(y)).cloned().unwrap_or_default();
            if shrinks { gaps(&runs) } else { runs }
        });
        for done in (0..steps).step_by(STEPS_OF_A_BALL as usize) {
            lines.grow(mm.abs() * STEPS_OF_A_BALL.min(steps - done) as f64 / steps as f64);
        }
        if shrinks {
            lines.runs.par_iter_mut().for_each(|runs| *runs = gaps(runs));
        }
        // Sampling may have missed a thin part.
        lines.into_shape().combined(self, if shrinks { Keep::Both } else { Keep::Either })
    }
}
