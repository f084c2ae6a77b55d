//! Adam (Kingma and Ba, 2015), whose steps need no common scale and no line search.

use super::tuning::MOMENTUM;

/// Each variable's running means of its gradient and of its square.
#[derive(Clone, Default)]
pub struct Adam {
    means: Vec<[f64; 2]>,
    steps: i32,
}

impl Adam {
    /// Turns each slope into a move downhill, which is about `size` long while the slope keeps its sign.
    pub fn moves(&mut self, mut slopes: Vec<f64>, size: f64) -> Vec<f64> {
        self.means.resize(slopes.len(), [0.0; 2]);
        self.steps += 1;
        // Both means start at zero, and this takes that bias out.
        let factor = -size * (1.0 - MOMENTUM[1].powi(self.steps)).sqrt() / (1.0 - MOMENTUM[0].powi(self.steps));
        for (slope, [mean, square]) in slopes.iter_mut().zip(&mut self.means) {
            let finite = if (*slope * *slope).is_finite() { *slope } else { 0.0 };
            *mean += (1.0 - MOMENTUM[0]) * (finite - *mean);
            *square += (1.0 - MOMENTUM[1]) * (finite * finite - *square);
            *slope = if *square > f64::MIN_POSITIVE { factor * *mean / square.sqrt() } else { 0.0 };
        }
        slopes
    }
}
