//! The patient in a CT: all tissue with the cavities in it, but not the couch, a mask or a cable. Those are thin or flat.

use crate::ct::Ct;
use crate::shape::{Area, Runs, Shape, Stack};
use rayon::prelude::*;
use std::ops::Range;
use std::sync::Arc;

/// Halfway between air and water.
pub const SKIN_HU: i16 = -500;
/// In mm: half the thickness up to which a wall is taken for a shell, as of a couch. A chest's wall is thicker.
const SHELL: f64 = 2.5;
/// The same for a solid board, once cavities are filled. As much is then given back, for the nose and the ears.
const BOARD: f64 = 8.0;
/// A piece this many times as wide as it is tall is a couch's top.
const FLAT: usize = 6;

/// One slice, with x running fastest.
#[derive(Clone)]
struct Mask {
    width: usize,
    inside: Vec<bool>,
}

/// A row, and some of its pixels.
type Run = (usize, Range<usize>);

impl Mask {
    fn height(&self) -> usize {
        self.inside.len() / self.width
    }

    fn runs(&self, value: bool) -> Vec<Run> {
        let mut runs = Vec::new();
        for (y, row) in self.inside.chunks(self.width).enumerate() {
            let mut x = 0;
            while let Some(first) = row[x..].iter().position(|&own| own == value).map(|offset| x + offset) {
                x = row[first..].iter().position(|&own| own != value).map_or(self.width, |length| first + length);
                runs.push((y, first..x));
            }
        }
        runs
    }

    fn set(&mut self, (y, xs): &Run, value: bool) {
        self.inside[y * self.width..][xs.clone()].fill(value);
    }

    /// Spreads one of the two values over a box of so many pixels to each side.
    fn spread(mut self, value: bool, [across, down]: [usize; 2]) -> Self {
        for (y, xs) in self.runs(value) {
            let xs = xs.start.saturating_sub(across)..self.width.min(xs.end + across);
            (y.saturating_sub(down)..self.height().min(y + down + 1)).for_each(|y| self.set(&(y, xs.clone()), value));
        }
        self
    }

    /// Without what such a box does not fit in.
    fn opened(self, reach: [usize; 2]) -> Self {
        self.spread(false, reach).spread(true, reach)
    }

    /// Flips each connected piece of this value whose box, along x and y, passes the test.
    fn flip_pieces(mut self, value: bool, test: impl Fn([Range<usize>; 2]) -> bool) -> Self {
        let runs = self.runs(value);
        let mut is_seen = vec![false; runs.len()];
        for first in 0..runs.len() {
            if std::mem::replace(&mut is_seen[first], true) {
                continue;
            }
            let (mut piece, mut done) = (vec![first], 0);
            let mut around = [runs[first].1.clone(), runs[first].0..runs[first].0 + 1];
            while let Some((y, xs)) = piece.get(done).map(|&run| runs[run].clone()) {
                around = [
                    around[0].start.min(xs.start)..around[0].end.max(xs.end),
                    around[1].start.min(y)..around[1].end.max(y + 1),
                ];
                for row in [y.wrapping_sub(1), y + 1] {
                    let next = runs.partition_point(|run| (run.0, run.1.end) <= (row, xs.start))..runs.len();
                    let touching = next.take_while(|&run| runs[run].0 == row && runs[run].1.start < xs.end);
                    piece.extend(touching.filter(|&run| !std::mem::replace(&mut is_seen[run], true)));
                }
                done += 1;
            }
            if test(around) {
                piece.iter().for_each(|&run| self.set(&runs[run], !value));
            }
        }
        self
    }
}

impl Ct {
    fn body_in(&self, slice: usize) -> Area {
        let ([nx, ny], pixels) = (self.counts, |mm: f64| self.spacing.map(|spacing| (mm / spacing).round() as usize));
        let tissue = Mask { width: nx, inside: self.hu[slice].iter().map(|&hu| hu > SKIN_HU).collect() };
        let is_cavity = |[xs, ys]: [Range<usize>; 2]| xs.start > 0 && ys.start > 0 && xs.end < nx && ys.end < ny;
        // An opening takes the corners off a round outline, so the tissue next to what is left comes back.
        let mut solid = tissue.clone().opened(pixels(SHELL)).spread(true, pixels(SHELL));
        solid.inside.iter_mut().zip(&tissue.inside).for_each(|(own, tissue)| *own &= tissue);
        let mut solid = solid.flip_pieces(false, is_cavity);
        let thick = solid.clone().opened(pixels(BOARD)).flip_pieces(true, |[xs, ys]| xs.len() > FLAT * ys.len());
        solid.inside.iter_mut().zip(thick.spread(true, pixels(BOARD)).inside).for_each(|(own, near)| *own &= near);
        let edge = |axis: usize, index: usize| self.origin[axis] + (index as f64 - 0.5) * self.spacing[axis];
        let band = |runs: &[Run]| {
            let own: Runs = Stack(runs.iter().map(|(_, xs)| (edge(0, xs.start), edge(0, xs.end), ())).collect());
            (edge(1, runs[0].0), edge(1, runs[0].0 + 1), own)
        };
        Stack(solid.runs(true).chunk_by(|a, b| a.0 == b.0).map(band).collect())
    }

    pub fn body(&self) -> Shape {
        let slab =
            |slice: usize| Some((self.edge(slice), self.edge(slice + 1), Arc::new(self.body_in(slice).filled()?)));
        Shape(Stack((0..self.z.len()).into_par_iter().filter_map(slab).collect()))
    }
}
