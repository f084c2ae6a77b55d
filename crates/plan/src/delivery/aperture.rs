//! The apertures of step and shoot: where they start from, and the fluence and gradient of each.

use super::collimator::Collimator;
use super::field::ROUNDING_MM;
use super::sweep::{Sweep, least_mu};
use crate::model::Machine;

/// A first aperture's tips are the means of this many moments of a sweep.
const MOMENTS: usize = 8;
/// A sweep that is to be cut into apertures takes this multiple of its least MU, so that its rows keep abreast.
const SWEEP_ROOM: f64 = 1.05;
/// Places of an opening that a window gives up to lie one place nearer its natural start. It only breaks ties.
const OFF_CENTRE_COST: f64 = 0.1;
/// Half the width of the blur at a beamlet's edge, in beamlet widths.
const BLUR: f64 = 0.15;

pub struct Aperture<'a> {
    pub collimator: &'a Collimator<'a>,
    pub mu: f64,
    /// Each strip's left and right tip, in beamlet widths from the map's edge.
    pub tips: Vec<[f64; 2]>,
    /// Where each strip's tips may be: over one run of beamlets, and within the leaves' span of all the others.
    pub ranges: Vec<[f64; 2]>,
}

/// The run of places that may open and has most of `tips` in it, or else is nearest, cut to `window`.
fn range(collimator: &Collimator, strip: usize, tips: [f64; 2], window: [f64; 2]) -> [f64; 2] {
    let places: Vec<usize> = (0..collimator.map.columns).filter(|&column| collimator.may_open(strip, column)).collect();
    let runs = places
        .chunk_by(|a, b| a + 1 == *b)
        .map(|run| [run[0], run[run.len() - 1] + 1].map(|edge| (edge as f64).clamp(window[0], window[1])));
    let overlap = |run: &[f64; 2]| run[1].min(tips[1]) - run[0].max(tips[0]);
    runs.filter(|run| run[1] > run[0]).max_by(|a, b| overlap(a).total_cmp(&overlap(b))).unwrap_or([window[0]; 2])
}

impl<'a> Aperture<'a> {
    /// Cuts the beam's sweep into `count` apertures of equal MU.
    pub fn from_sweep(collimator: &'a Collimator<'a>, rows: &[Vec<f64>], count: usize, machine: &Machine) -> Vec<Self> {
        let (total, columns) = (SWEEP_ROOM * least_mu(rows), collimator.map.columns as f64);
        let sweeps: Vec<Sweep> = rows.iter().map(|row| Sweep::new(row, 1.0, total)).collect();
        let span = ((machine.span_mm - ROUNDING_MM) / collimator.map.width_mm).min(columns);
        let aperture = |index: usize| {
            let moment = |step: usize| total * (index as f64 + (step as f64 + 0.5) / MOMENTS as f64) / count as f64;
            let mean_tips = |sweep: &Sweep| {
                [0, 1].map(|side| {
                    (0..MOMENTS).map(|step| sweep.tips_at(moment(step))[side]).sum::<f64>() / MOMENTS as f64
                })
            };
            let tips: Vec<[f64; 2]> = sweeps.iter().map(mean_tips).collect();
            let area = |start: &f64| {
                tips.iter().map(|tips| (tips[1].min(start + span) - tips[0].max(*start)).max(0.0)).sum::<f64>()
            };
            // Among windows that hold as much, the one that suits the aperture's place in the sweep.
            let natural = (columns - span) * (index as f64 + 0.5) / count as f64;
            let merit = |start: &f64| area(start) - OFF_CENTRE_COST * (start - natural).abs();
            let starts = (0..=collimator.map.columns).map(|start| (start as f64).min(columns - span));
            let start = starts.max_by(|a, b| merit(a).total_cmp(&merit(b))).unwrap_or(0.0);
            let ranges = tips
                .iter()
                .enumerate()
                .map(|(strip, &tips)| range(collimator, strip, tips, [start, start + span]))
                .collect();
            let mut aperture = Self { collimator, mu: total / count as f64, tips, ranges };
            aperture.keep_in_range();
            aperture
        };
        (0..count).map(aperture).collect()
    }

    pub fn keep_in_range(&mut self) {
        for (tips, range) in self.tips.iter_mut().zip(&self.ranges) {
            let middle = (tips[0] + tips[1]) / 2.0;
            *tips = [tips[0].min(middle), tips[1].max(middle)].map(|tip| tip.clamp(range[0], range[1]));
        }
    }

    /// Closes the pairs whose gap is under `least_mm`.
    pub fn finish(&mut self, least_mm: f64) {
        let width = self.collimator.map.width_mm;
        for tips in self.tips.iter_mut().filter(|tips| (tips[1] - tips[0]) * width < least_mm + ROUNDING_MM) {
            tips[1] = tips[0];
        }
    }

    /// Visits each beamlet that the opening reaches, with the share of its area.
    pub fn for_each_open(&self, mut visit: impl FnMut(usize, f64)) {
        for (strip, &[left, right]) in self.tips.iter().enumerate() {
            for column in left as usize..(right.ceil() as usize).min(self.collimator.map.columns) {
                let open = right.min(column as f64 + 1.0) - left.max(column as f64);
                self.collimator.beamlets(strip, column).for_each(|(beamlet, share)| visit(beamlet, share * open));
            }
        }
    }

    /// How fast a function of the fluence, with this gradient, rises as an opening widens at `tip`. The step at each
    /// beamlet's edge is blurred, since it would hold the tips there.
    pub fn slope_at(&self, strip: usize, tip: f64, gradient: &[f64]) -> f64 {
        let [low, high] = self.ranges[strip];
        let at = |column: f64| {
            let column = column.min(high.ceil() - 1.0).max(low.floor()).min(self.collimator.map.columns as f64 - 1.0);
            self.collimator
                .beamlets(strip, column as usize)
                .map(|(beamlet, share)| share * gradient[beamlet])
                .sum::<f64>()
        };
        let (edge, past) = (tip.round(), tip - tip.round());
        let part = (0.5 + past / (2.0 * BLUR)).clamp(0.0, 1.0);
        (1.0 - part) * at(edge - 1.0) + part * at(edge)
    }
}

/// The beamlets inside the jaws, with the share of their area.
pub fn inside_jaws(collimator: &Collimator) -> Vec<(usize, f64)> {
    let places =
        (0..collimator.strips.len()).flat_map(|strip| (0..collimator.map.columns).map(move |column| (strip, column)));
    places.flat_map(|(strip, column)| collimator.beamlets(strip, column)).collect()
}
