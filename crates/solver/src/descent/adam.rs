//! Adam (Kingma and Ba, 2015), whose steps need no common scale and no line search.

use super::tuning::MOMENTUM;

/// One variable's running means of its gradient and of its square.
#[derive(Clone, Copy, Default)]
pub struct Adam([f64; 2]);

impl Adam {
    /// About one in size while the gradient keeps its sign. `step` counts from zero.
    pub fn direction(&mut self, gradient: f64, step: usize) -> f64 {
        let gradient = if gradient.is_finite() { gradient } else { 0.0 };
        let [mean, square] = [0, 1].map(|order| {
            self.0[order] += (1.0 - MOMENTUM[order]) * (gradient.powi(order as i32 + 1) - self.0[order]);
            self.0[order] / (1.0 - MOMENTUM[order].powi(step as i32 + 1))
        });
        if square.is_normal() { -mean / square.sqrt() } else { 0.0 }
    }
}
