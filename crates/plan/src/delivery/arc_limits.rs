//! What the machine and the case's beamlets allow along one arc, and the projection on that. Lengths are in places.

use super::collimator::ROUNDING_MM;
use super::motion::Path;
use crate::lower::{GantryArc, Treatment};

/// With no `max_seconds`, the leaves get this much time for each degree, which is 75 s for a full turn.
const USUAL_SECONDS_PER_DEGREE: f64 = 75.0 / 360.0;
/// However much time there is. Plans with faster leaves pass their measurements less often (Chen, 2011).
const MOST_TRAVEL_MM_PER_DEGREE: f64 = 10.0;
/// Limits are kept by this share, so that rounding does not break them.
const MARGIN: f64 = 1e-6;

type Run = [f64; 2];

pub struct ArcLimits {
    /// For each control point and strip: where the beams of both its intervals have beamlets.
    runs: Vec<Vec<Vec<Run>>>,
    /// For each interval: a tip's most travel, and the least and most MU.
    travels: Vec<f64>,
    mu_ranges: Vec<[f64; 2]>,
    pub gap: f64,
    span: f64,
    /// The least position of a right tip, and the greatest of a left one.
    overtravel: [f64; 2],
}

fn common(some: &[Run], others: &[Run]) -> Vec<Run> {
    let pairs = some.iter().flat_map(|a| others.iter().map(move |b| [a[0].max(b[0]), a[1].min(b[1])]));
    pairs.filter(|run| run[1] > run[0]).collect()
}

impl ArcLimits {
    pub fn new(path: &Path, treatment: &Treatment) -> Self {
        let (frame, machine, arc) = (path.frame(), &treatment.machine, path.arc);
        let mut runs = vec![vec![vec![[f64::NEG_INFINITY, f64::INFINITY]]; frame.strips.len()]; arc.degrees.len()];
        for (collimator, pieces) in path.by_beam() {
            let shift = path.shift_to(collimator);
            for of_point in &mut runs[pieces[0].interval..=pieces[pieces.len() - 1].interval + 1] {
                for (known, strip) in of_point.iter_mut().zip(&collimator.strips) {
                    *known =
                        common(known, &strip.runs.iter().map(|run| run.map(|edge| edge - shift)).collect::<Vec<_>>());
                }
            }
        }
        let degrees: f64 = treatment.arcs.iter().map(GantryArc::length_degrees).sum();
        let allowed = treatment.max_seconds.map(|seconds| (1.0 - MARGIN) * seconds / degrees);
        let seconds = allowed.unwrap_or(USUAL_SECONDS_PER_DEGREE.max(machine.least_seconds_per_degree()));
        let travel_mm = (machine.leaf_speed_mm_per_s * seconds).min(MOST_TRAVEL_MM_PER_DEGREE);
        // With no limit on time, the gantry slows down for as many MU as it can.
        let most_mu = allowed
            .map_or(f64::INFINITY, |seconds| seconds * machine.mu_per_minute / 60.0)
            .min((1.0 - MARGIN) * machine.max_mu_per_degree);
        let least_mu = ((1.0 + MARGIN) * machine.min_mu_per_degree).min(most_mu);
        let steps = || (0..arc.intervals()).map(|interval| arc.degrees_of(interval));
        Self {
            runs,
            travels: steps().map(|degrees| frame.in_places((travel_mm * degrees - ROUNDING_MM).max(0.0))).collect(),
            mu_ranges: steps().map(|degrees| [least_mu * degrees, most_mu * degrees]).collect(),
            gap: frame.in_places(machine.min_gap_mm + ROUNDING_MM),
            span: frame.in_places(machine.span_mm - ROUNDING_MM),
            overtravel: frame.overtravel(),
        }
    }

    pub fn travel(&self, interval: usize) -> f64 {
        self.travels[interval]
    }

    pub fn mu_range(&self, interval: usize) -> [f64; 2] {
        self.mu_ranges[interval]
    }

    /// From the first run's start to the last one's end.
    fn reach(&self, point: usize, strip: usize) -> Option<Run> {
        let runs = &self.runs[point][strip];
        Some([runs.first()?[0], runs.last()?[1]])
    }

    /// Keeps the opening over one run of beamlets. A pair between two runs, or with none, is left only its gap.
    fn over_beamlets(&self, point: usize, strip: usize, tips: [f64; 2]) -> [f64; 2] {
        let tips = self.reach(point, strip).map_or(tips, |[low, high]| tips.map(|tip| tip.clamp(low, high)));
        let overlap = |run: &&Run| run[1].min(tips[1]) - run[0].max(tips[0]);
        let run = self.runs[point][strip].iter().max_by(|a, b| overlap(a).total_cmp(&overlap(b)));
        let (half, middle) = (self.gap / 2.0, (tips[0] + tips[1]) / 2.0);
        let Some(&[low, high]) = run.filter(|run| run[0] <= tips[0].max(tips[1]) && tips[0].min(tips[1]) <= run[1])
        else {
            return [middle - half, middle + half];
        };
        let [left, right] = tips.map(|tip| tip.clamp(low, high));
        let middle = ((left + right) / 2.0).max(low + half).min(high - half);
        [left.min(middle - half), right.max(middle + half)]
    }

    /// The machine's limits on one control point. Each clamp rises with its input, so it keeps the gaps.
    fn within_the_collimator(&self, tips: &mut [[f64; 2]]) {
        for side in [0, 1] {
            let [low, high] = tips.iter().fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], tips| {
                [low.min(tips[side]), high.max(tips[side])]
            });
            let start = (low + high - self.span) / 2.0;
            tips.iter_mut().for_each(|tips| tips[side] = tips[side].max(start).min(start + self.span));
        }
        tips.iter_mut().for_each(|tips| *tips = [tips[0].min(self.overtravel[1]), tips[1].max(self.overtravel[0])]);
    }

    /// Afterwards all the machine's limits hold. The leaves' speed has the last word, so a pair may then be open a
    /// little where there is no beamlet.
    pub fn project(&self, tips: &mut [Vec<[f64; 2]>], mu: &mut [f64]) {
        mu.iter_mut().zip(&self.mu_ranges).for_each(|(mu, [least, most])| *mu = mu.max(*least).min(*most));
        for (point, pairs) in tips.iter_mut().enumerate() {
            pairs.iter_mut().enumerate().for_each(|(strip, pair)| *pair = self.over_beamlets(point, strip, *pair));
            self.within_the_collimator(pairs);
        }
        // Holding each tip within reach of the point before keeps every gap and span that both points keep. So does
        // the mean of such a pass forward and one backward, since the limits are convex.
        let follow = |pairs: &mut [[f64; 2]], before: &[[f64; 2]], travel: f64| {
            let both = pairs.as_flattened_mut().iter_mut().zip(before.as_flattened());
            both.for_each(|(tip, before)| *tip = tip.max(before - travel).min(before + travel));
        };
        let mut backward = tips.to_vec();
        for (interval, &travel) in self.travels.iter().enumerate() {
            let (before, after) = tips.split_at_mut(interval + 1);
            follow(&mut after[0], &before[interval], travel);
        }
        for (interval, &travel) in self.travels.iter().enumerate().rev() {
            let (before, after) = backward.split_at_mut(interval + 1);
            follow(&mut before[interval], &after[0], travel);
        }
        let both = tips.iter_mut().flatten().flatten().zip(backward.iter().flatten().flatten());
        both.for_each(|(tip, other)| *tip = (*tip + other) / 2.0);
    }
}
