//! Algorithm 4: one convex feasibility problem.

use super::oracle::Unsolved;
use super::perturbation::cosine;
use super::projection::{Projector, ZeroGradient};
use super::{Scheme, Search};
use crate::StopReason;
use crate::linalg::vector;

/// A perturbation needs this many plain moves since the last one, or since the problem's start.
const PLAIN_MOVES_BEFORE_PERTURBING: u64 = 2;

impl Search<'_> {
    /// Moves x until it meets the constraints and Φ ≤ `level`, which lies `cut` under the last value.
    pub(super) fn find_feasible(&mut self, x: &mut Vec<f64>, level: f64, cut: f64) -> Result<(), Unsolved> {
        self.oracle.set_level(level, cut);
        self.oracle.evaluate(x);
        let outcome = self.iterate(x);
        self.record.end_problem(outcome.is_ok());
        outcome
    }

    fn iterate(&mut self, x: &mut Vec<f64>) -> Result<(), Unsolved> {
        let settings = self.settings;
        let mut projector = Projector::new(settings);
        let mut previous: Option<Vec<f64>> = None;
        let (mut iterations, mut moves, mut plain_moves) = (0, 0, 0);
        // The inner scheme's projection after a perturbation belongs to the same iteration.
        let mut mid_iteration = false;
        while !self.oracle.is_feasible() {
            self.record.consider(x, self.oracle.violation());
            if let Some(reason) = self.monitor.stop_reason() {
                return Err(Unsolved::Stopped(reason));
            }
            if !mid_iteration && iterations == settings.max_iterations {
                return Err(Unsolved::Stopped(StopReason::IterationLimit));
            }
            let step = projector
                .step(&mut self.oracle, moves + 1)
                .map_err(|ZeroGradient(set)| self.oracle.explain_zero_gradient(set))?;
            let cosine = previous.as_deref().map(|previous| cosine(&step, previous));
            let perturbation = settings.perturbation.filter(|perturbation| {
                plain_moves >= PLAIN_MOVES_BEFORE_PERTURBING && cosine.is_some_and(|cosine| perturbation.is_due(cosine))
            });
            let change = match (perturbation, &previous) {
                (Some(perturbation), Some(previous)) => perturbation.vector(&step, previous, moves),
                _ => vector::scaled(settings.relaxation, &step),
            };
            projector.last_move = self.oracle.advance(x, change).ok_or(Unsolved::Stopped(StopReason::Stalled))?;
            plain_moves = if perturbation.is_some() { 0 } else { plain_moves + 1 };
            moves += 1;
            previous = Some(step);

            iterations += u64::from(!mid_iteration);
            self.oracle.work.iterations += u64::from(!mid_iteration);
            self.oracle.work.perturbations += u64::from(perturbation.is_some());
            let progress = self.record.moved(&self.oracle, cosine, perturbation.is_some());
            Some(progress).filter(|_| !mid_iteration).into_iter().for_each(self.monitor.observer);
            mid_iteration = perturbation.is_some_and(|perturbation| perturbation.scheme == Scheme::Inner);
        }
        Ok(())
    }
}
