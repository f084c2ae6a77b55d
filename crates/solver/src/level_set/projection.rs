//! The projection step p(x): cyclic (2.14), simultaneous (2.16) or Dudek's (Theorem 14).

use super::oracle::Oracle;
use super::{Projection, Settings, Weights};
use crate::linalg::vector::{axpy, dot, scaled};

/// This violated set has no direction that leads toward it.
pub(super) struct ZeroGradient(pub usize);

pub(super) struct Projector<'a> {
    settings: &'a Settings,
    /// The next place in the control sequence.
    turn: usize,
    /// xᵏ − xᵏ⁻¹, empty before the first move.
    pub last_move: Vec<f64>,
}

impl<'a> Projector<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, turn: 0, last_move: Vec::new() }
    }

    /// The unrelaxed step for the k-th move. Some set must be violated.
    pub fn step(&mut self, oracle: &mut Oracle, k: u64) -> Result<Vec<f64>, ZeroGradient> {
        let violated = oracle.violated();
        let sets = match self.settings.projection {
            Projection::Cyclic => vec![self.next_in_turn(&violated, oracle.set_count())],
            Projection::Simultaneous | Projection::Dudek => violated,
        };
        let weight_of = |&set: &usize| match self.settings.weights {
            Weights::Violation => oracle.excess(set).max(f64::MIN_POSITIVE),
            Weights::Equal => 1.0,
        };
        let weights: Vec<f64> = sets.iter().map(weight_of).collect();
        let total: f64 = weights.iter().sum();
        let mut steps = Vec::with_capacity(sets.len());
        for ((&set, weight), gradient) in sets.iter().zip(weights).zip(oracle.gradients(&sets)) {
            steps.push((weight / total, onto_set(oracle, set, &gradient, self.settings.margin / k as f64)?));
        }
        Ok(match self.settings.projection {
            Projection::Dudek => dudek(&steps, &self.last_move),
            Projection::Simultaneous | Projection::Cyclic => weighted_mean(&steps),
        })
    }

    /// Passes over satisfied sets, which costs no iteration.
    fn next_in_turn(&mut self, violated: &[usize], sets: usize) -> usize {
        let order = &self.settings.order;
        let length = if order.is_empty() { sets } else { order.len() };
        for _ in 0..length {
            let set = order.get(self.turn).copied().unwrap_or(self.turn);
            self.turn = (self.turn + 1) % length;
            if violated.contains(&set) {
                return set;
            }
        }
        violated[0]
    }
}

/// s = −(φ/‖ξ‖ + margin) · ξ/‖ξ‖
fn onto_set(oracle: &mut Oracle, set: usize, gradient: &[f64], margin: f64) -> Result<Vec<f64>, ZeroGradient> {
    oracle.work.projections += 1;
    let squared = dot(gradient, gradient);
    if squared == 0.0 {
        return Err(ZeroGradient(set));
    }
    Ok(scaled(-(oracle.excess(set) + margin * squared.sqrt()) / squared, gradient))
}

/// Σ wᵢ sᵢ
fn weighted_mean(steps: &[(f64, Vec<f64>)]) -> Vec<f64> {
    let mut mean = vec![0.0; steps[0].1.len()];
    steps.iter().for_each(|(weight, step)| axpy(*weight, step, &mut mean));
    mean
}

/// θ·d, where d = Σ wᵢ dᵢ, dᵢ is sᵢ less its part against the last move, and θ = Σ wᵢ‖sᵢ‖² / ‖d‖².
fn dudek(steps: &[(f64, Vec<f64>)], last_move: &[f64]) -> Vec<f64> {
    let plain = weighted_mean(steps);
    let mut direction = plain.clone();
    let moved = dot(last_move, last_move);
    if moved > 0.0 {
        let against: f64 = steps.iter().map(|(weight, step)| weight * dot(step, last_move).min(0.0)).sum();
        axpy(-against / moved, last_move, &mut direction);
    }
    let lengths: f64 = steps.iter().map(|(weight, step)| weight * dot(step, step)).sum();
    let squared = dot(&direction, &direction);
    // Steps that cancel leave nothing to extrapolate along.
    if squared <= 1e-8 * lengths { plain } else { scaled(lengths / squared, &direction) }
}
