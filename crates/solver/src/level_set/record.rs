//! What a level's search leaves behind: the zigzag analysis of section 5.2 and the trace of Φ.

use super::oracle::Oracle;
use super::trace::{TracePoint, Zigzag};
use crate::{Progress, Work};

/// Longer lists are cut here, so that a long run of tiny problems cannot fill the memory.
const LONGEST_LIST: usize = 200_000;
const BIN_DEGREES: usize = 5;
const BINS: usize = 180 / BIN_DEGREES;

pub(super) struct Record {
    level: usize,
    earlier: Work,
    trace: Option<Vec<TracePoint>>,
    mean_angles: Vec<Option<f64>>,
    histogram: [u64; BINS],
    current_angles: Vec<f64>,
    best: Option<f64>,
    iterations_to_best: u64,
    least_violating: Option<(f64, Vec<f64>)>,
}

impl Record {
    pub fn new(level: usize, earlier: Work, traces: bool) -> Self {
        Self {
            level,
            earlier,
            trace: traces.then(Vec::new),
            mean_angles: Vec::new(),
            histogram: [0; BINS],
            current_angles: Vec::new(),
            best: None,
            iterations_to_best: 0,
            least_violating: None,
        }
    }

    /// Keeps the least violating point until a feasible one is known.
    pub fn consider(&mut self, x: &[f64], violation: f64) {
        if self.best.is_none() && self.least_violating.as_ref().is_none_or(|least| violation < least.0) {
            self.least_violating = Some((violation, x.to_vec()));
        }
    }

    pub fn least_violating(&self) -> Option<&[f64]> {
        self.least_violating.as_ref().map(|least| least.1.as_slice())
    }

    pub fn new_best(&mut self, value: f64, work: &Work) {
        (self.best, self.iterations_to_best) = (Some(value), work.iterations);
    }

    pub fn moved(&mut self, oracle: &Oracle, cosine: Option<f64>, perturbed: bool) -> Progress {
        if self.current_angles.len() < LONGEST_LIST {
            self.current_angles.extend(
                cosine.filter(|cosine| cosine.is_finite()).map(|cosine| cosine.clamp(-1.0, 1.0).acos().to_degrees()),
            );
        }
        let (level, objective) = (self.level, oracle.objective());
        let iteration = self.earlier.iterations + oracle.work.iterations;
        if let Some(trace) = self.trace.as_mut().filter(|trace| trace.len() < LONGEST_LIST) {
            let same_iteration = trace.pop_if(|point| point.iteration == iteration);
            let perturbed = perturbed || same_iteration.is_some_and(|point| point.perturbed);
            let dose_products = self.earlier.dose_products + oracle.work.dose_products;
            trace.push(TracePoint {
                level,
                iteration,
                dose_products,
                objective,
                perturbed,
                feasible: oracle.is_feasible(),
            });
        }
        Progress { level, objective, lower_bound: None, is_infeasible: false, violation: oracle.violation() }
    }

    pub fn end_problem(&mut self, solved: bool) {
        let angles = std::mem::take(&mut self.current_angles);
        if solved && self.mean_angles.len() < LONGEST_LIST {
            self.mean_angles.push((!angles.is_empty()).then(|| angles.iter().sum::<f64>() / angles.len() as f64));
            angles.iter().for_each(|&angle| self.histogram[(angle as usize / BIN_DEGREES).min(BINS - 1)] += 1);
        }
    }

    pub fn finish(self, mut work: Work) -> (Work, Zigzag, Vec<TracePoint>) {
        work.iterations_to_best = if self.best.is_some() { self.iterations_to_best } else { work.iterations };
        let total = self.histogram.iter().sum::<u64>().max(1) as f64;
        let zigzag = Zigzag {
            mean_angles: self.mean_angles,
            angles: (0..BINS).map(|bin| (bin * BIN_DEGREES) as f64).collect(),
            share_at_least: (0..BINS).map(|bin| self.histogram[bin..].iter().sum::<u64>() as f64 / total).collect(),
        };
        (work, zigzag, self.trace.unwrap_or_default())
    }
}
