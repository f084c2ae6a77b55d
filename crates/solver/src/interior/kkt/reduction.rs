//! Variable reduction, the dual of the constraint reduction of Tits, Absil and Woessner (2006). A variable that its
//! bound holds more stiffly than all its rows do is left out of the factor. It takes a damped Jacobi step, and the
//! others are solved for given that. Its multiplier then takes up what is left of its equation, so the step still
//! removes every residual, and only that pair's product s·z misses its target. The choice is new at each iteration.

use super::direction::{Direction, Solved};
use crate::interior::formulation::{Point, Program};
use crate::interior::tuning;

struct LeftOut {
    pair: usize,
    /// The share of a Jacobi correction that it takes.
    damping: f64,
}

pub struct Reduction {
    is_on: bool,
    left_out: Vec<LeftOut>,
}

impl Reduction {
    pub fn new(is_on: bool) -> Self {
        Self { is_on, left_out: Vec::new() }
    }

    /// The variables to factor, given the system's diagonal.
    pub fn choose(&mut self, program: &Program, point: &Point, diagonal: &[f64]) -> Vec<u32> {
        // With no curvature in the objective, inexact steps soon become short.
        let least = tuning::LEAST_DOMINANCE * if program.slope.iter().all(|&slope| slope == 0.0) { 3.0 } else { 1.0 };
        let dominant = |pair: usize| {
            let (variable, own) = (program.bounds[pair].variable, point.z[pair] / point.s[pair]);
            let of_rows = (diagonal[variable] - own).max(0.0);
            (self.is_on && variable < point.x().len() && own > least * of_rows)
                .then(|| LeftOut { pair, damping: own / (own + tuning::JACOBI_NEIGHBOURS * of_rows) })
        };
        self.left_out = (0..program.bounds.len()).filter_map(dominant).collect();
        let moving = program.fixed.iter().filter(|&&is_fixed| !is_fixed).count();
        if !(tuning::LEAST_REDUCED_SHARE..1.0).contains(&(self.left_out.len() as f64 / moving as f64)) {
            self.left_out.clear();
        }
        let mut is_out = program.fixed.clone();
        self.left_out.iter().for_each(|out| is_out[program.bounds[out.pair].variable] = true);
        (0..is_out.len() as u32).filter(|&j| !is_out[j as usize]).collect()
    }

    /// The `earlier` direction with the left-out variables' new steps, if any are left out.
    pub fn moved(
        &self,
        program: &Program,
        point: &Point,
        targets: &[f64],
        earlier: Option<&Direction>,
    ) -> Option<Vec<f64>> {
        self.left_out.first()?;
        let mut w = earlier.map_or_else(|| vec![0.0; point.w.len()], |earlier| earlier.solved.w.clone());
        for &LeftOut { pair, damping } in &self.left_out {
            let (bound, s, z) = (&program.bounds[pair], point.s[pair], point.z[pair]);
            let jacobi = |dz: f64| ((targets[pair] - s * dz) / z).max(-s);
            let damped = |earlier: &Direction| earlier.s[pair] + damping * (jacobi(earlier.z[pair]) - earlier.s[pair]);
            w[bound.variable] = bound.sign * earlier.map_or(jacobi(0.0), damped);
        }
        Some(w)
    }

    /// Adds what is left of each left-out variable's equation to its multiplier's step in `z`.
    pub fn absorb_residuals(&self, program: &Program, rhs: &[f64], solved: &Solved, z: &mut [f64]) {
        for &LeftOut { pair, .. } in &self.left_out {
            let bound = &program.bounds[pair];
            z[pair] -= bound.sign * (rhs[bound.variable] - solved.image[bound.variable]);
        }
    }
}
