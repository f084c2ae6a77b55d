//! Volumetric modulated arcs. The variables are the leaves' tips at each control point, and the MU between two.
//!
//! Every degree of gantry gets the same time, so the leaves' speed limits each tip's travel in an interval, and the dose
//! rate its MU. The problem is not convex, since a pair of leaves must pass an organ on one side or the other. So it
//! starts from sweeps, which pass on both.

use super::arc_limits::ArcLimits;
use super::collimator::Collimator;
use super::motion::{Motion, Path};
use super::places::{BixelGrid, Slopes};
use super::start::Start;
use super::sweep::{Sweep, rises};
use super::variables::AT_ITS_LEAST;
use super::variables::{Gradient, Variables};
use crate::cause::Cause;
use crate::lower::Treatment;
use isodose_solver::descent::Adam;
use isodose_solver::linalg::vector::dot;
use rayon::prelude::*;

/// The longest step of a tip, in places, and of an interval's MU, as a share of their mean.
const TIP_STEP: f64 = 0.3;
const MU_STEP: f64 = 0.1;
/// A first sweep takes this multiple of the time that a leaf needs to cross the field.
const SWEEP_TIME: f64 = 1.2;
/// It takes this multiple of its least MU, and leaves out this share of them at each end, where it is nearly shut.
const SWEEP_ROOM: f64 = 1.15;
const SWEEP_END: f64 = 0.1;
/// Its fluence is blurred so many times. A sharp one would start with narrow openings, and end with more MU.
const BLURS: usize = 2;
/// The moments of a piece at which the slopes of its tips are taken: those of Gauss's rule.
const MOMENTS: [f64; 2] = [0.2113, 0.7887];

struct Arc<'a> {
    path: Path<'a>,
    limits: ArcLimits,
    /// For each control point and strip.
    tips: Vec<Vec<[f64; 2]>>,
    /// For each interval.
    mu: Vec<f64>,
    of_tips: Adam,
    of_mu: Adam,
}

pub struct Vmat<'a> {
    arcs: Vec<Arc<'a>>,
    /// Of an interval at the start.
    usual_mu: f64,
    is_timed: bool,
}

/// The mean of the ideal fluence over the beams of some intervals, in the places of the arc's first beam.
fn mean_fluence(path: &Path, start: &Start, intervals: std::ops::Range<usize>) -> BixelGrid {
    let mut sum = path.frame().zeros();
    for piece in path.arc.pieces.iter().filter(|piece| intervals.contains(&piece.interval)) {
        let Some((collimator, open)) = start.beams.iter().find(|beam| beam.0.map.beam == piece.beam) else { continue };
        let shift = path.shift_to(collimator).round() as isize;
        for (strip, row) in open.rows().enumerate() {
            for (column, sum) in sum[strip].iter_mut().enumerate() {
                *sum += (piece.span[1] - piece.span[0])
                    * column.checked_add_signed(shift).and_then(|own| row.get(own)).unwrap_or(&0.0);
            }
        }
    }
    (0..BLURS).for_each(|_| sum.blur());
    sum
}

/// Sweeps to and fro, each through the mean fluence of its own sector. `number` counts the arcs from zero.
fn first_tips(path: &Path, start: &Start, limits: &ArcLimits, number: usize) -> Vec<Vec<[f64; 2]>> {
    let (intervals, columns) = (path.arc.intervals(), path.frame().map.columns as f64);
    let is_reversed = path.arc.degrees[0] > path.arc.degrees[intervals];
    let sectors = ((intervals as f64 * limits.travel(0) / (SWEEP_TIME * columns)).round() as usize).clamp(1, intervals);
    let mut tips = Vec::new();
    for sector in 0..sectors {
        let [first, end] = [sector, sector + 1].map(|edge| edge * intervals / sectors);
        let fluence = mean_fluence(path, start, first..end);
        let total = SWEEP_ROOM * fluence.rows().map(rises).fold(f64::MIN_POSITIVE, f64::max);
        let sweeps: Vec<Sweep> = fluence.rows().map(|row| Sweep::new(row, total)).collect();
        // At any angle, two arcs sweep against each other.
        let goes_back = (if is_reversed { sectors - sector } else { sector } + number) % 2 == 1;
        for point in first..end + usize::from(end == intervals) {
            let share = (point - first) as f64 / (end - first) as f64;
            let share = SWEEP_END + (1.0 - 2.0 * SWEEP_END) * if goes_back { 1.0 - share } else { share };
            tips.push(sweeps.iter().map(|sweep| sweep.tips_at(total * share)).collect());
        }
    }
    tips
}

impl<'a> Arc<'a> {
    fn motion(&self) -> Motion<'a> {
        let sums = self.mu.iter().scan(0.0, |sum, mu| {
            *sum += mu;
            Some(*sum)
        });
        let points = std::iter::once(0.0).chain(sums).zip(self.tips.iter().cloned()).collect();
        Motion { collimator: self.path.frame(), jaws: self.path.frame().widest_jaws(), points, path: Some(self.path) }
    }

    fn step(&mut self, gradient: &Gradient, pace: f64, usual_mu: f64) {
        let strips = self.tips[0].len();
        let (mut of_tips, mut of_mu) = (vec![[0.0; 2]; self.tips.len() * strips], vec![gradient.of_mu; self.mu.len()]);
        for (collimator, pieces) in self.path.by_beam() {
            let (by_place, shift) = (collimator.gather(&gradient.of_beamlets), self.path.shift_to(collimator));
            let of_leak = collimator.slope_of_leak(&collimator.widest_jaws(), &by_place);
            let (slopes, passed) = (Slopes::new(by_place), 1.0 - collimator.machine.transmission);
            for (piece, moment) in pieces.iter().flat_map(|piece| MOMENTS.map(|moment| (piece, moment))) {
                let (point, weight) = (piece.interval, (piece.span[1] - piece.span[0]) / MOMENTS.len() as f64);
                let share = piece.span[0] + moment * (piece.span[1] - piece.span[0]);
                of_mu[point] += weight * of_leak;
                for (strip, (from, to)) in self.tips[point].iter().zip(&self.tips[point + 1]).enumerate() {
                    let tips = [0, 1].map(|side| shift + from[side] + share * (to[side] - from[side]));
                    of_mu[point] += weight * passed * slopes.between(strip, tips);
                    let Some(reach) = collimator.strips[strip].reach() else { continue };
                    for (side, slope) in slopes.of_tips(strip, tips, reach).into_iter().enumerate() {
                        of_tips[point * strips + strip][side] += (1.0 - share) * weight * self.mu[point] * slope;
                        of_tips[(point + 1) * strips + strip][side] += share * weight * self.mu[point] * slope;
                    }
                }
            }
        }
        let moves = self.of_tips.moves(of_tips.into_flattened(), pace * TIP_STEP);
        self.tips.iter_mut().flatten().flatten().zip(moves).for_each(|(tip, step)| *tip += step);
        let moves = self.of_mu.moves(of_mu, pace * MU_STEP * usual_mu);
        self.mu.iter_mut().zip(moves).for_each(|(mu, step)| *mu += step);
        self.limits.project(&mut self.tips, &mut self.mu);
    }
}

impl<'a> Vmat<'a> {
    /// `peaks` holds the most dose that a unit of each beamlet gives a voxel.
    pub fn new(start: &Start<'a>, collimators: &'a [Collimator<'a>], treatment: &'a Treatment, peaks: &[f64]) -> Self {
        let arc = |(number, arc)| {
            let path = Path { arc, collimators };
            let limits = ArcLimits::new(&path, treatment);
            let mut tips = first_tips(&path, start, &limits, number);
            limits.project(&mut tips, &mut []);
            Arc { path, limits, tips, mu: vec![1.0; arc.intervals()], of_tips: Adam::default(), of_mu: Adam::default() }
        };
        let arcs = treatment.arcs.iter().enumerate().filter(|_| !collimators.is_empty()).map(arc).collect();
        let mut vmat = Self { arcs, usual_mu: 1.0, is_timed: treatment.max_seconds.is_some() };
        // The first MU give as much dose in all as the ideal fluence.
        let mut exposure = vec![0.0; peaks.len()];
        vmat.expose(&mut exposure);
        vmat.usual_mu = Some(start.total_dose / dot(&exposure, peaks)).filter(|mu| mu.is_finite()).unwrap_or(0.0);
        for arc in &mut vmat.arcs {
            arc.mu.fill(vmat.usual_mu);
            arc.limits.project(&mut arc.tips, &mut arc.mu);
        }
        vmat
    }
}

impl<'a> Variables<'a> for Vmat<'a> {
    fn expose(&self, exposure: &mut [f64]) -> f64 {
        let motions = self.motions();
        motions.iter().for_each(|motion| motion.expose(exposure));
        motions.iter().map(Motion::mu).sum()
    }

    fn step(&mut self, gradient: &Gradient, pace: f64) {
        self.arcs.par_iter_mut().for_each(|arc| arc.step(gradient, pace, self.usual_mu));
    }

    /// An arc is given whole, within jaws that stand still.
    fn prune(&mut self) {}

    fn release(&mut self) {}

    fn motions(&self) -> Vec<Motion<'a>> {
        self.arcs.iter().map(Arc::motion).collect()
    }

    fn expose_forced(&self, cause: Cause, exposure: &mut [f64]) {
        for arc in &self.arcs {
            let is_forced = |interval: usize, strip: usize| match cause {
                Cause::LeastMu => arc.mu[interval] <= AT_ITS_LEAST * arc.limits.mu_range(interval)[0],
                Cause::Gap => {
                    arc.tips[interval][strip][1] - arc.tips[interval][strip][0] <= AT_ITS_LEAST * arc.limits.gap
                }
                _ => false,
            };
            arc.motion().irradiations(is_forced).for_each(|each| each.collimator.scatter(&each.open, exposure));
        }
    }

    fn other_cause(&self) -> Option<Cause> {
        Some(if self.is_timed { Cause::Time } else { Cause::Arcs })
    }
}
