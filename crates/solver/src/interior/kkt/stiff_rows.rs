//! An inequality that binds gives the Newton matrix a dense row v so stiff that the rest would be lost in the rounding of
//! vvᵀ. An inexact factor M gets only a share of it, and the formula of Sherman and Morrison adds the remainder in f64.

use crate::interior::tuning;
use crate::linalg::vector::{axpy, dot, scaled};
use rayon::prelude::*;

/// The rows as the factor takes them, and what is left of the stiff ones. `diagonal` is that of the matrix without them.
pub fn split(rows: &[Vec<f64>], diagonal: &[f64], picked: &[u32]) -> (Vec<Vec<f64>>, Vec<Vec<f64>>) {
    let curved = || picked.iter().map(|&j| j as usize).filter(|&j| diagonal[j] > 0.0);
    let (mut soft, mut stiff) = (Vec::new(), Vec::new());
    for row in rows {
        let stiffness = curved().map(|j| row[j] * row[j] / diagonal[j]).sum::<f64>() / curved().count() as f64;
        let share = tuning::MOST_DENSE_STIFFNESS / stiffness;
        if share.is_normal() && share < 1.0 && stiff.len() < tuning::MOST_STIFF_ROWS {
            soft.push(scaled(share.sqrt(), row));
            stiff.push(scaled((1.0 - share).sqrt(), row));
        } else {
            soft.push(row.clone());
        }
    }
    (soft, stiff)
}

/// (M + Σ vvᵀ)⁻¹ = M⁻¹ − Σ uuᵀ, by its u.
#[derive(Default)]
pub struct Remainder(Vec<Vec<f64>>);

impl Remainder {
    /// `solve` multiplies by M⁻¹.
    pub fn new(rows: &[Vec<f64>], solve: impl Fn(&[f64]) -> Vec<f64> + Sync) -> Self {
        let mut remainder = Self::default();
        for (row, mut solved) in rows.iter().zip(rows.par_iter().map(|row| solve(row)).collect::<Vec<_>>()) {
            remainder.correct(row, &mut solved);
            remainder.0.push(scaled((1.0 + dot(row, &solved).max(0.0)).sqrt().recip(), &solved));
        }
        remainder
    }

    /// Turns M⁻¹b into (M + Σ vvᵀ)⁻¹b.
    pub fn correct(&self, b: &[f64], solved: &mut [f64]) {
        self.0.iter().for_each(|u| axpy(-dot(u, b), u, solved));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remainder_completes_the_inverse_of_a_factor_with_soft_rows() {
        let (diagonal, rows) = ([2.0, 0.5, 0.0], [vec![3e4, 0.0, 0.0], vec![0.0, 0.01, 0.0], vec![0.0, 0.0, 2.0]]);
        let (soft, stiff) = split(&rows, &diagonal, &[0, 1, 2]);
        assert_eq!((stiff.len(), &soft[1..]), (1, &rows[1..]));
        let solve = |b: &[f64]| (0..3).map(|j| b[j] / (diagonal[j] + soft[j][j].powi(2))).collect::<Vec<_>>();
        let (b, mut solved) = ([1.0, 2.0, 3.0], solve(&[1.0, 2.0, 3.0]));
        Remainder::new(&stiff, solve).correct(&b, &mut solved);
        (0..3).for_each(|j| assert!((solved[j] * (diagonal[j] + rows[j][j].powi(2)) - b[j]).abs() < 1e-6));
    }
}
