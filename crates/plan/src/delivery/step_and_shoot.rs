//! Step and shoot, by direct aperture optimisation. The variables are each segment's MU and the tips of its leaves.
//! That is not convex, so the start matters: each beam's sweep, cut into segments of equal MU.

use super::collimator::ROUNDING_MM;
use super::collimator::{Collimator, Jaws};
use super::motion::Motion;
use super::places::{BixelGrid, Openings, Slopes};
use super::start::Start;
use super::static_pair::{Pair, bank_ranges};
use super::sweep::{Sweep, rises, with_at_most_peaks};
use super::variables::AT_ITS_LEAST;
use super::variables::{Gradient, Variables};
use crate::cause::Cause;
use crate::lower::Treatment;
use isodose_solver::descent::Adam;

/// The longest step of a tip, in places, and of a segment's MU, as a share of their mean.
const TIP_STEP: f64 = 0.12;
const MU_STEP: f64 = 0.012;
/// A segment has at least this many MU over the machine's least, which covers rounding.
const MU_MARGIN: f64 = 1e-5;
/// A place that is open for under this share of a beam's MU is so only by rounding.
const SHUT: f64 = 1e-10;
/// A beam gets no more segments than would each have this multiple of the least MU, so that they can still vary.
const MU_ROOM: f64 = 1.5;
/// A first segment's tips are the means of this many moments of a sweep.
const MOMENTS: usize = 8;
/// A sweep that is to be cut into segments takes this multiple of its least MU, so that its rows keep abreast.
const SWEEP_ROOM: f64 = 1.05;

struct Segment {
    mu: f64,
    pairs: Vec<Pair>,
    of_mu: Adam,
    of_tips: Adam,
}

struct Beam<'a> {
    collimator: &'a Collimator<'a>,
    jaws: Jaws,
    segments: Vec<Segment>,
}

pub struct StepAndShoot<'a> {
    beams: Vec<Beam<'a>>,
    /// Of a segment at the start.
    usual_mu: f64,
    /// What kept it from having more segments.
    no_more_for: Option<Cause>,
}

fn least_mu(open: &BixelGrid) -> f64 {
    open.rows().map(rises).fold(0.0, f64::max)
}

impl<'a> Beam<'a> {
    /// Cuts the sweep of `open` into `count` segments.
    fn new(collimator: &'a Collimator<'a>, open: &BixelGrid, count: usize) -> Self {
        let rows = Vec::from_iter(open.rows().map(|row| with_at_most_peaks(row, count)));
        let total = SWEEP_ROOM * rows.iter().map(|row| rises(row)).fold(0.0, f64::max);
        let sweeps: Vec<Sweep> = rows.iter().map(|row| Sweep::new(row, total)).collect();
        let segment = |index: usize| {
            let moment = |step: usize| total * (index as f64 + (step as f64 + 0.5) / MOMENTS as f64) / count as f64;
            let mean_tips = |sweep: &Sweep| {
                let moments = (0..MOMENTS).map(|step| sweep.tips_at(moment(step)));
                moments.fold([0.0; 2], |sum, tips| [0, 1].map(|side| sum[side] + tips[side] / MOMENTS as f64))
            };
            let tips: Vec<[f64; 2]> = sweeps.iter().map(mean_tips).collect();
            let banks = bank_ranges(collimator, &tips);
            Segment {
                mu: (total / count as f64).max(collimator.machine.min_segment_mu + MU_MARGIN),
                pairs: collimator
                    .strips
                    .iter()
                    .zip(tips)
                    .map(|(strip, tips)| Pair::new(&strip.runs, tips, banks))
                    .collect(),
                of_mu: Adam::default(),
                of_tips: Adam::default(),
            }
        };
        Self { collimator, jaws: collimator.widest_jaws(), segments: (0..count).map(segment).collect() }
    }

    fn least_gap(&self) -> f64 {
        self.collimator.in_places(self.collimator.machine.min_gap_mm + ROUNDING_MM)
    }

    fn mu(&self) -> f64 {
        self.segments.iter().map(|segment| segment.mu).sum()
    }

    /// The MU for which the pairs that `counts` picks leave each place open.
    fn open_mu(&self, counts: impl Fn(&Segment, &Pair) -> bool) -> BixelGrid {
        let mut openings = Openings::new(self.collimator.strips.len(), self.collimator.map.columns);
        for segment in &self.segments {
            for (strip, pair) in segment.pairs.iter().enumerate().filter(|pair| counts(segment, pair.1)) {
                openings.add(strip, pair.tips, pair.tips, segment.mu);
            }
        }
        openings.total()
    }

    fn step(&mut self, gradient: &Gradient, pace: f64, usual_mu: f64) {
        let (collimator, by_place) = (self.collimator, self.collimator.gather(&gradient.of_beamlets));
        let of_any_mu = collimator.slope_of_leak(&self.jaws, &by_place) + gradient.of_mu;
        let slopes = Slopes::new(by_place);
        for Segment { mu, pairs, of_mu, of_tips } in &mut self.segments {
            let open: f64 = pairs.iter().enumerate().map(|(strip, pair)| slopes.between(strip, pair.tips)).sum();
            let slope = (1.0 - collimator.machine.transmission) * open + of_any_mu;
            *mu += of_mu.moves(vec![slope], pace * MU_STEP * usual_mu)[0];
            *mu = mu.max(collimator.machine.min_segment_mu + MU_MARGIN);
            let of_pair = |(strip, pair): (usize, &Pair)| slopes.of_tips(strip, pair.tips, pair.run());
            let moves = of_tips.moves(pairs.iter().enumerate().flat_map(of_pair).collect(), pace * TIP_STEP);
            for (pair, moves) in pairs.iter_mut().zip(moves.as_chunks::<2>().0) {
                pair.shift(moves);
            }
        }
    }

    /// Says whether any segment is left.
    fn prune(&mut self) -> bool {
        let gap = self.least_gap();
        for pair in self.segments.iter_mut().flat_map(|segment| &mut segment.pairs) {
            *pair = pair.decided(gap);
        }
        self.segments.retain(|segment| segment.pairs.iter().any(|pair| pair.gap() > 0.0));
        let open = self.open_mu(|_, pair| pair.gap() > 0.0);
        let Some(jaws) = self.jaws.around(&open, SHUT * self.mu()) else { return false };
        let edges = [jaws.columns.start, jaws.columns.end].map(|edge| edge as f64);
        for (strip, pair) in self.segments.iter_mut().flat_map(|segment| segment.pairs.iter_mut().enumerate()) {
            pair.confine(Some(edges).filter(|_| jaws.strips.contains(&strip)));
        }
        self.jaws = jaws;
        true
    }

    /// A segment is two control points of one shape, and the next starts at the same MU.
    fn motion(&self) -> Motion<'a> {
        let (mut points, mut mu, gap) = (Vec::new(), 0.0, self.least_gap());
        for segment in &self.segments {
            let tips: Vec<_> =
                segment.pairs[self.jaws.strips.clone()].iter().map(|pair| pair.decided(gap).tips).collect();
            points.push((mu, tips.clone()));
            mu += segment.mu;
            points.push((mu, tips));
        }
        Motion { collimator: self.collimator, jaws: self.jaws.clone(), points, path: None }
    }
}

/// Gives each next segment to a beam that has none, or else to the one whose segments would be heaviest without it.
/// Also returns why it gives no more.
fn share_out(start: &Start, treatment: &Treatment) -> (Vec<usize>, Option<Cause>) {
    let (mut counts, machine) = (vec![0; start.beams.len()], &treatment.machine);
    let beam_mu: Vec<f64> = start.beams.iter().map(|beam| least_mu(&beam.1)).collect();
    for given in 0..treatment.max_segments {
        let each = |beam: &usize| beam_mu[*beam] / (counts[*beam] + 1) as f64;
        // With a segment for each place, a beam can give any fluence.
        let wanting = || (0..counts.len()).filter(|&beam| counts[beam] < start.beams[beam].1.values.len());
        let with_room = wanting().filter(|&beam| counts[beam] < machine.max_control_points / 2);
        let has_mu = |beam: &usize| each(beam) > MU_ROOM * machine.min_segment_mu;
        let is_waiting = |beam: &usize| counts[*beam] == 0 && has_mu(beam);
        match with_room.max_by(|a, b| is_waiting(a).cmp(&is_waiting(b)).then(each(a).total_cmp(&each(b)))) {
            Some(beam) if given == 0 || has_mu(&beam) => counts[beam] += 1,
            Some(_) => return (counts, Some(Cause::LeastMu)),
            None => {
                let cause = wanting().next().map(|_| Cause::ControlPoints);
                return (counts, cause);
            }
        }
    }
    (counts, Some(Cause::Segments))
}

impl<'a> StepAndShoot<'a> {
    pub fn new(start: &Start<'a>, treatment: &Treatment) -> Self {
        let (counts, no_more_for) = share_out(start, treatment);
        let counted = start.beams.iter().zip(counts).filter(|beam| beam.1 > 0);
        let beams: Vec<Beam> = counted.map(|((collimator, open), count)| Beam::new(collimator, open, count)).collect();
        let segments: usize = beams.iter().map(|beam| beam.segments.len()).sum();
        Self { usual_mu: beams.iter().map(Beam::mu).sum::<f64>() / segments.max(1) as f64, beams, no_more_for }
    }
}

impl<'a> Variables<'a> for StepAndShoot<'a> {
    fn expose(&self, exposure: &mut [f64]) -> f64 {
        for beam in &self.beams {
            beam.collimator
                .scatter(&beam.collimator.with_leak(beam.open_mu(|_, _| true), &beam.jaws, beam.mu()), exposure);
        }
        self.beams.iter().map(Beam::mu).sum()
    }

    fn step(&mut self, gradient: &Gradient, pace: f64) {
        self.beams.iter_mut().for_each(|beam| beam.step(gradient, pace, self.usual_mu));
    }

    fn prune(&mut self) {
        self.beams.retain_mut(Beam::prune);
    }

    fn release(&mut self) {
        for beam in &mut self.beams {
            beam.jaws = beam.collimator.widest_jaws();
            beam.segments.iter_mut().flat_map(|segment| &mut segment.pairs).for_each(Pair::release);
        }
    }

    fn motions(&self) -> Vec<Motion<'a>> {
        self.beams.iter().map(Beam::motion).collect()
    }

    fn expose_forced(&self, cause: Cause, exposure: &mut [f64]) {
        for beam in &self.beams {
            let is_forced = |segment: &Segment, pair: &Pair| match cause {
                Cause::LeastMu => segment.mu <= AT_ITS_LEAST * (beam.collimator.machine.min_segment_mu + MU_MARGIN),
                Cause::Gap => pair.gap() <= AT_ITS_LEAST * beam.least_gap(),
                _ => false,
            };
            beam.collimator.scatter(&beam.open_mu(is_forced), exposure);
        }
    }

    fn other_cause(&self) -> Option<Cause> {
        self.no_more_for.or(self
            .beams
            .iter()
            .any(|beam| !beam.collimator.follows_the_rows())
            .then_some(Cause::LeafWidth))
    }
}
