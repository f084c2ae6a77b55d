//! The three anti-zigzag perturbations of section 5.3.

use super::{Perturbation, PerturbationKind};
use crate::linalg::vector::{axpy, dot, norm, scaled};

/// ε_min: steps more opposed than this span no plane to move in.
const MIN_OPENING: f64 = 1e-8;

pub(super) fn cosine(a: &[f64], b: &[f64]) -> f64 {
    dot(a, b) / (norm(a) * norm(b))
}

impl Perturbation {
    /// The condition c of (5.14), on the cosine between two successive steps.
    pub(super) fn is_due(&self, cosine: f64) -> bool {
        (-1.0 + MIN_OPENING..=self.min_angle.to_radians().cos()).contains(&cosine)
    }

    /// The move from xᵏ, given the unrelaxed steps pₖ and pₖ₋₁.
    pub(super) fn vector(&self, step: &[f64], previous: &[f64], k: u64) -> Vec<f64> {
        match self.kind {
            // (5.16): λ · (p̄ₖ + p̄ₖ₋₁)
            PerturbationKind::HeavyBall => {
                let length = self.step.unwrap_or_else(|| optimal_heavy_ball(step, previous));
                let mut sum = scaled(length / norm(step), step);
                axpy(length / norm(previous), previous, &mut sum);
                sum
            }
            // (5.22): λ · (k − 1)/(k + 2) · pₖ₋₁
            PerturbationKind::Nesterov => {
                scaled(self.step.unwrap_or(1.0) * (k as f64 - 1.0) / (k as f64 + 2.0), previous)
            }
            // (5.26), (5.27): λ · ‖pₖ‖²/‖d‖² · d, where d is pₖ less its part along pₖ₋₁
            PerturbationKind::SurrogateConstraint => {
                let mut d = step.to_vec();
                axpy(-dot(step, previous).min(0.0) / dot(previous, previous), previous, &mut d);
                scaled(self.step.unwrap_or(1.0) * dot(step, step) / dot(&d, &d), &d)
            }
        }
    }
}

/// Half of (5.46), ‖pₖ‖ √(2/ε) cos(α/2) / sin α, since that λ multiplies half the sum.
fn optimal_heavy_ball(step: &[f64], previous: &[f64]) -> f64 {
    let cosine = cosine(step, previous);
    let alpha = std::f64::consts::PI - cosine.acos();
    0.5 * norm(step) * (2.0 / (1.0 + cosine)).sqrt() * (alpha / 2.0).cos() / alpha.sin()
}
