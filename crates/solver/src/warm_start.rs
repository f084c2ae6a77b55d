//! What one solve leaves for a similar one to start from.

use serde::{Deserialize, Serialize};

/// A point to start from and, if it came from the interior point method, its state at the end of each level.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct WarmStart {
    pub x: Vec<f64>,
    #[serde(default)]
    pub levels: Vec<Restart>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Restart {
    pub(super) x: Vec<f64>,
    /// The Lagrangian's gradient, less the bounds' part.
    pub(super) reduced_costs: Vec<f64>,
    /// The objective's value there.
    pub(super) objective: f64,
    /// λₖ for each inequality between functions.
    pub(super) functions: Vec<f64>,
    /// For each family of hard rows, a fingerprint of its rows and its (place, multiplier) pairs.
    pub(super) rows: Vec<(u64, Vec<(u32, f64)>)>,
}

impl WarmStart {
    pub fn at(x: Vec<f64>) -> Self {
        Self { x, levels: Vec::new() }
    }

    /// The start for an objective that is `factor` times this one's, and then changed by the share `change`.
    pub fn reweighted(&self, factor: f64, change: f64) -> Self {
        let mut start = self.clone();
        for Restart { reduced_costs, functions, rows, objective, .. } in &mut start.levels {
            let of_rows = rows.iter_mut().flat_map(|family| &mut family.1).map(|pair| &mut pair.1);
            reduced_costs.iter_mut().chain(functions).chain(of_rows).for_each(|multiplier| *multiplier *= factor);
            *objective *= factor * (1.0 + change);
        }
        start
    }
}
