//! Sliding window. The variables are the MU for which each place is open beyond the least that the moving gap gives it.
//! A field's MU follow from them: the rises along its slowest strip, and the leaves' travel. The leak and the gap grow
//! with those MU, so modulation has a price, and the problem stays convex.

use super::collimator::ROUNDING_MM;
use super::collimator::{Collimator, Jaws};
use super::motion::Motion;
use super::places::BixelGrid;
use super::start::Start;
use super::sweep::{Sweep, rises};
use super::variables::{Gradient, Variables};
use crate::cause::Cause;
use crate::lower::SWEEP_CONTROL_POINTS;
use isodose_solver::descent::Adam;

/// The longest step, as a share of the usual exposure.
const STEP: f64 = 0.05;
/// Leaves are planned at this share of their speed, so that rounding does not break it.
const SPEED_SHARE: f64 = 0.99;
/// Two control points are at least this far apart in a leaf's travel, or rounding would show in its speed.
const LEAST_TRAVEL_MM: f64 = 0.2;
/// The jaws close only while the gap takes under this share of the field's width, and no field has it take over the second.
const USUAL_GAP_SHARE: f64 = 0.5;
const MOST_GAP_SHARE: f64 = 0.9;
/// Strips within about this share of the slowest one's rises bear the price of the field's MU with it.
const NEARLY_SLOWEST: f64 = 0.05;
/// A step between two places that is under this share of the usual exposure counts as a rise only in part.
const SMALL_RISE: f64 = 0.03;
/// A place that is open for less than this share of the usual exposure is not used.
const UNUSED: f64 = 0.01;

/// One field: a beam, or a part of it that is no wider than the leaves' span.
struct Part<'a> {
    collimator: &'a Collimator<'a>,
    jaws: Jaws,
    widest_jaws: Jaws,
    /// For each place of the beam. It is zero outside the jaws.
    open: BixelGrid,
    adam: Adam,
}

pub struct SlidingWindow<'a> {
    parts: Vec<Part<'a>>,
    usual_mu: f64,
}

impl<'a> Part<'a> {
    fn length_mm(&self) -> f64 {
        self.jaws.columns.len() as f64 * self.collimator.map.width_mm
    }

    /// The share of the field's MU for which each place is open, as the gap passes in the slowest possible sweep.
    fn gap_share(&self) -> f64 {
        (self.collimator.machine.min_gap_mm + ROUNDING_MM) / self.length_mm()
    }

    fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.jaws.strips.clone().map(|strip| &self.open[strip][self.jaws.columns.clone()])
    }

    fn mu(&self) -> f64 {
        let travel = self.length_mm() * self.collimator.machine.mu_per_mm() / SPEED_SHARE;
        let mu = (self.rows().map(rises).fold(0.0, f64::max) + travel) / (1.0 - self.gap_share());
        mu.max(self.collimator.machine.min_segment_mu)
    }

    /// `open`, with what the gap adds.
    fn with_gap(&self, mut open: BixelGrid) -> BixelGrid {
        let least = self.gap_share() * self.mu();
        for strip in self.jaws.strips.clone() {
            open[strip][self.jaws.columns.clone()].iter_mut().for_each(|open| *open += least);
        }
        open
    }

    /// Opens each place less by what those give it, so that it gets about as much as it is now open for.
    fn allow_for_leak_and_gap(&mut self) {
        let (leak, mu) = (self.collimator.machine.transmission, self.mu());
        let (leaked, of_gap) = (leak * mu, self.gap_share() * mu);
        self.open.values.iter_mut().for_each(|open| *open = ((*open - leaked) / (1.0 - leak) - of_gap).max(0.0));
    }

    /// What one more MU of the field costs, for these slopes by place.
    fn slope_of_mu(&self, slopes: &BixelGrid) -> f64 {
        let inside: f64 = self.jaws.strips.clone().flat_map(|strip| &slopes[strip][self.jaws.columns.clone()]).sum();
        let of_gap = (1.0 - self.collimator.machine.transmission) * self.gap_share() * inside;
        of_gap + self.collimator.slope_of_leak(&self.jaws, slopes)
    }

    fn step(&mut self, gradient: &Gradient, size: f64, usual_mu: f64) {
        let mut slopes = self.collimator.gather(&gradient.of_beamlets);
        // Where more leak would help, opening the places does that better.
        let price = self.slope_of_mu(&slopes).max(0.0) + gradient.of_mu;
        let sums: Vec<f64> = self.rows().map(rises).collect();
        let most = sums.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let weights: Vec<f64> = sums.iter().map(|sum| ((sum / most - 1.0) / NEARLY_SLOWEST).exp()).collect();
        let (total, small) = (weights.iter().sum::<f64>(), SMALL_RISE * usual_mu);
        for ((strip, row), weight) in self.jaws.strips.clone().zip(self.rows()).zip(weights) {
            // The rises are half the sum of the steps' sizes, with a zero at each end.
            let sign = |step: f64| (step / small).clamp(-1.0, 1.0);
            let at = |place: usize| row.get(place).copied().unwrap_or(0.0);
            for (place, slope) in slopes[strip][self.jaws.columns.clone()].iter_mut().enumerate() {
                let of_rises = (sign(row[place] - at(place.wrapping_sub(1))) + sign(row[place] - at(place + 1))) / 2.0;
                *slope += price * weight / total * of_rises;
            }
        }
        let moves = BixelGrid { values: self.adam.moves(slopes.values, size), ..slopes };
        for strip in self.jaws.strips.clone() {
            for column in self.jaws.columns.clone().filter(|&column| self.collimator.may_open(strip, column)) {
                self.open[strip][column] = (self.open[strip][column] + moves[strip][column]).max(0.0);
            }
        }
    }

    /// Closes the jaws on the places that are used, and says whether there are any.
    fn fit_jaws(&mut self, least_mu: f64) -> bool {
        let Some(mut jaws) = self.jaws.around(&self.open, least_mu) else { return false };
        let (collimator, [first, last]) = (self.collimator, self.collimator.overtravel());
        let has_room =
            collimator.in_places(collimator.machine.min_gap_mm) < USUAL_GAP_SHARE * jaws.columns.len() as f64;
        if !has_room || jaws.columns.end as f64 <= first || jaws.columns.start as f64 >= last {
            jaws.columns = self.jaws.columns.clone();
        }
        let mut open = collimator.zeros();
        for strip in jaws.strips.clone() {
            open[strip][jaws.columns.clone()].copy_from_slice(&self.open[strip][jaws.columns.clone()]);
        }
        (self.open, self.jaws) = (open, jaws);
        true
    }

    /// Control points evenly spaced in MU. Between them leaves cut corners, which keeps their speed and their gap.
    fn motion(&self) -> Motion<'a> {
        let (collimator, machine, mu) = (self.collimator, self.collimator.machine, self.mu());
        let (open, Jaws { strips, columns }) = (self.with_gap(self.open.clone()), &self.jaws);
        let sweeps: Vec<Sweep> = strips.clone().map(|strip| Sweep::new(&open[strip][columns.clone()], mu)).collect();
        let intervals = (SWEEP_CONTROL_POINTS.min(machine.max_control_points) - 1)
            .min((mu / machine.mu_per_mm() / LEAST_TRAVEL_MM) as usize)
            .max(1);
        let (gap, [first, last]) = (self.gap_share() * columns.len() as f64, collimator.overtravel());
        let point = |step: usize| {
            let at = mu * step as f64 / intervals as f64;
            // The pair starts and ends with its gap inside the field.
            let tips = |sweep: &Sweep| {
                let [trailing, leading] = sweep.tips_at(at).map(|tip| columns.start as f64 + tip);
                let trailing = trailing.min(columns.end as f64 - gap).min(last);
                [trailing, leading.max(trailing + gap).max(first)]
            };
            (at, sweeps.iter().map(tips).collect())
        };
        Motion { collimator, jaws: self.jaws.clone(), points: (0..=intervals).map(point).collect(), path: None }
    }
}

/// Equal parts side by side, each within the leaves' span. A leaf must be able to shut each, so none lies wholly
/// past the overtravel.
fn split<'a>(collimator: &'a Collimator<'a>, open: &BixelGrid) -> Vec<Part<'a>> {
    let (count, widest) = (collimator.map.columns, collimator.in_places(collimator.machine.span_mm) as usize);
    let (parts, [first, last]) = (count.div_ceil(widest), collimator.overtravel());
    let part = |part: usize| {
        let [start, end] = [part, part + 1].map(|edge| edge * count / parts);
        let jaws = Jaws { columns: start..end, ..collimator.widest_jaws() };
        let has_room =
            collimator.in_places(collimator.machine.min_gap_mm + ROUNDING_MM) <= MOST_GAP_SHARE * (end - start) as f64;
        let can_shut = has_room && end as f64 > first && (start as f64) < last;
        can_shut.then(|| Part {
            collimator,
            widest_jaws: jaws.clone(),
            jaws,
            open: open.clone(),
            adam: Adam::default(),
        })
    };
    (0..parts).filter_map(part).collect()
}

impl<'a> SlidingWindow<'a> {
    pub fn new(start: &Start<'a>) -> Self {
        let parts = start.beams.iter().flat_map(|(collimator, open)| split(collimator, open));
        let mut parts: Vec<Part> = parts.collect();
        // A place that the ideal fluence does without may be needed here, so the jaws close only later.
        parts.retain_mut(|part| part.fit_jaws(-1.0));
        parts.iter_mut().for_each(Part::allow_for_leak_and_gap);
        Self { parts, usual_mu: start.usual_mu }
    }
}

impl<'a> Variables<'a> for SlidingWindow<'a> {
    fn expose(&self, exposure: &mut [f64]) -> f64 {
        let expose = |part: &Part| {
            let mu = part.mu();
            part.collimator
                .scatter(&part.collimator.with_leak(part.with_gap(part.open.clone()), &part.jaws, mu), exposure);
            mu
        };
        self.parts.iter().map(expose).sum()
    }

    fn step(&mut self, gradient: &Gradient, pace: f64) {
        let size = pace * STEP * self.usual_mu;
        self.parts.iter_mut().for_each(|part| part.step(gradient, size, self.usual_mu));
    }

    fn prune(&mut self) {
        let most = self.parts.iter().flat_map(|part| &part.open.values).copied().fold(0.0, f64::max);
        // Where the gap alone gives all that is wanted, the fields are needed although none of them opens further.
        if most > UNUSED * self.usual_mu {
            self.parts.retain_mut(|part| part.fit_jaws(UNUSED * self.usual_mu));
        }
    }

    fn release(&mut self) {
        self.parts.iter_mut().for_each(|part| part.jaws = part.widest_jaws.clone());
    }

    fn motions(&self) -> Vec<Motion<'a>> {
        self.parts.iter().map(Part::motion).collect()
    }

    fn expose_forced(&self, cause: Cause, exposure: &mut [f64]) {
        for part in self.parts.iter().filter(|_| cause == Cause::Gap) {
            part.collimator.scatter(&part.with_gap(part.collimator.zeros()), exposure);
        }
    }

    fn other_cause(&self) -> Option<Cause> {
        let collimators = || self.parts.iter().map(|part| part.collimator);
        match collimators().all(Collimator::follows_the_rows) {
            false => Some(Cause::LeafWidth),
            true => collimators()
                .any(|each| each.machine.max_control_points < SWEEP_CONTROL_POINTS)
                .then_some(Cause::ControlPoints),
        }
    }
}
