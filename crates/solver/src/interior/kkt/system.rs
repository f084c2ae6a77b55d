//! The reduced Newton matrix, kept as its parts.

use crate::interior::formulation::Program;

/// diag(diagonal) + Aᵀ diag(weights) A + Σ hessian_weights · constant Hessians + Σ vvᵀ over `dense_rows`,
/// bordered by the thresholds' columns.
pub struct System {
    pub weights: Vec<f64>,
    pub hessian_weights: Vec<f64>,
    /// The rows' weights that the constant Hessians stand for.
    pub hessian_row_weights: Vec<f64>,
    pub diagonal: Vec<f64>,
    pub borders: Vec<Vec<f64>>,
    pub dense_rows: Vec<Vec<f64>>,
}

impl System {
    pub fn new(program: &Program) -> Self {
        let borders = vec![vec![0.0; program.layout.stack.columns()]; program.thresholds.len()];
        Self {
            weights: program.layout.zeros(),
            hessian_weights: Vec::new(),
            hessian_row_weights: program.layout.zeros(),
            diagonal: vec![0.0; program.variables()],
            borders,
            dense_rows: Vec::new(),
        }
    }
}
