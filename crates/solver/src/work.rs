//! What a solve cost.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Work {
    pub iterations: u64,
    pub iterations_to_best: u64,
    /// Projection steps worked out, one for each violated set.
    pub projections: u64,
    pub perturbations: u64,
    pub superiorization_steps: u64,
    /// Products with the dose matrix or its transpose, however few rows they needed.
    pub dose_products: u64,
    pub gradients: u64,
    pub factorizations: u64,
}

impl Work {
    /// Adds work that was done after this.
    pub fn append(&mut self, later: &Work) {
        if later.iterations_to_best > 0 {
            self.iterations_to_best = self.iterations + later.iterations_to_best;
        }
        self.iterations += later.iterations;
        self.projections += later.projections;
        self.perturbations += later.perturbations;
        self.superiorization_steps += later.superiorization_steps;
        self.dose_products += later.dose_products;
        self.gradients += later.gradients;
        self.factorizations += later.factorizations;
    }
}
