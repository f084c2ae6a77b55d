//! A field as a technique gives it, before it is put in the machine's terms, and the exposure that it gives each beam.

use super::collimator::{Collimator, Jaws, STEPS_PER_MM};
use super::places::{BixelGrid, Openings};
use crate::lower::{GantryArc, Piece};

pub struct Motion<'a> {
    /// For an arc, that of its first beam.
    pub collimator: &'a Collimator<'a>,
    pub jaws: Jaws,
    /// For each control point: the MU since the start, and the tips of the strips inside the jaws, in places.
    pub points: Vec<(f64, Vec<[f64; 2]>)>,
    /// Where the gantry moves.
    pub path: Option<Path<'a>>,
}

/// An arc, with the collimators of all beams by rising number. They have the same strips.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub arc: &'a GantryArc,
    pub collimators: &'a [Collimator<'a>],
}

/// What a field gives while it counts for one beam.
pub struct Irradiation<'a> {
    pub collimator: &'a Collimator<'a>,
    pub jaws: Jaws,
    pub mu: f64,
    /// The MU for which the leaves leave each place open.
    pub open: BixelGrid,
}

pub fn stated_mm(mm: f64) -> f64 {
    (STEPS_PER_MM * mm).round() / STEPS_PER_MM
}

impl<'a> Path<'a> {
    fn collimator(&self, beam: u32) -> &'a Collimator<'a> {
        &self.collimators[self.collimators.partition_point(|collimator| collimator.map.beam < beam)]
    }

    /// The collimator in whose places the tips are measured.
    pub fn frame(&self) -> &'a Collimator<'a> {
        self.collimator(self.arc.pieces[0].beam)
    }

    /// What a tip gains when it is measured in the places of another.
    pub fn shift_to(&self, other: &Collimator) -> f64 {
        other.in_places(self.frame().map.x_mm(0) - other.map.x_mm(0))
    }

    pub fn by_beam(self) -> impl Iterator<Item = (&'a Collimator<'a>, &'a [Piece])> {
        self.arc.pieces.chunk_by(|a, b| a.beam == b.beam).map(move |pieces| (self.collimator(pieces[0].beam), pieces))
    }
}

impl Irradiation<'_> {
    /// With what passes the leaves.
    pub fn exposure(self) -> BixelGrid {
        self.collimator.with_leak(self.open, &self.jaws, self.mu)
    }
}

impl<'a> Motion<'a> {
    /// Moves each position to the value that is stated for it.
    pub fn rounded(mut self) -> Self {
        let map = self.collimator.map;
        for tip in self.points.iter_mut().flat_map(|point| point.1.as_flattened_mut()) {
            *tip = (stated_mm(map.x_mm(0) + *tip * map.width_mm) - map.x_mm(0)) / map.width_mm;
        }
        self
    }

    pub fn mu(&self) -> f64 {
        self.points.last().map_or(0.0, |point| point.0)
    }

    fn irradiation(
        &self,
        collimator: &'a Collimator<'a>,
        pieces: &[Piece],
        counts: &impl Fn(usize, usize) -> bool,
    ) -> Irradiation<'a> {
        let (mut openings, mut total) = (Openings::new(collimator.strips.len(), collimator.map.columns), 0.0);
        let shift = self.path.map_or(0.0, |path| path.shift_to(collimator));
        for &Piece { interval, span, .. } in pieces {
            let ((start, from), (end, to)) = (&self.points[interval], &self.points[interval + 1]);
            let mu = (end - start) * (span[1] - span[0]);
            total += mu;
            for (strip, (from, to)) in
                self.jaws.strips.clone().zip(from.iter().zip(to)).filter(|each| mu > 0.0 && counts(interval, each.0))
            {
                let [from, to] =
                    span.map(|share| [0, 1].map(|side| shift + from[side] + share * (to[side] - from[side])));
                openings.add(strip, from, to, mu);
            }
        }
        // An arc's jaws enclose the beamlets of all its beams.
        let jaws = if self.path.is_some() { collimator.widest_jaws() } else { self.jaws.clone() };
        Irradiation { collimator, jaws, mu: total, open: openings.total() }
    }

    /// One for each beam that it passes. `counts` picks the intervals and strips whose openings count.
    pub fn irradiations(&self, counts: impl Fn(usize, usize) -> bool) -> std::vec::IntoIter<Irradiation<'a>> {
        let all: Vec<_> = match self.path {
            Some(path) => {
                path.by_beam().map(|(collimator, pieces)| self.irradiation(collimator, pieces, &counts)).collect()
            }
            None => {
                let whole = |interval| Piece { interval, beam: self.collimator.map.beam, span: [0.0, 1.0] };
                vec![self.irradiation(
                    self.collimator,
                    &(0..self.points.len() - 1).map(whole).collect::<Vec<_>>(),
                    &counts,
                )]
            }
        };
        all.into_iter()
    }

    /// Adds one fraction's MU to each beamlet.
    pub fn expose(&self, exposure: &mut [f64]) {
        self.irradiations(|_, _| true).for_each(|each| each.collimator.scatter(&each.exposure(), exposure));
    }
}
