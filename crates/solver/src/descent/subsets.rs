//! Rough minima of one Lagrangian over many subsets of its variables, with all the others at zero. Each reads only its
//! own columns of the approximate matrix, so its values serve to compare subsets and for nothing else.

use super::approximate::Approximate;
use super::lagrangian::Lagrangian;
use super::quasi_newton::{QuasiNewton, inverse_diagonal};
use super::tuning;
use crate::linalg::{Interrupt, Interrupted};

pub struct Subsets<'a> {
    matrix: &'a Approximate<'a>,
    /// One over each variable's curvature.
    pub inverse_diagonal: Vec<f64>,
}

/// Where a descent ended.
#[derive(Clone)]
pub struct Trial<'a> {
    /// For all the variables.
    pub x: Vec<f64>,
    pub lagrangian: Lagrangian<'a>,
    /// The Lagrangian's, which allows for what the limits are still missed by.
    pub value: f64,
    r: Vec<f64>,
}

impl<'a> Subsets<'a> {
    pub fn new(matrix: &'a Approximate<'a>, lagrangian: &Lagrangian) -> Self {
        Self { matrix, inverse_diagonal: inverse_diagonal(matrix.layout, lagrangian) }
    }

    /// So many rounds over the rising `columns`, from `x` and from the multipliers of `lagrangian`.
    pub fn minimise(
        &self,
        columns: &[u32],
        x: &[f64],
        mut lagrangian: Lagrangian<'a>,
        rounds: usize,
        interrupt: Interrupt,
    ) -> Result<Trial<'a>, Interrupted> {
        let (matrix, mut r) = (self.matrix.of_columns(columns), self.matrix.layout.zeros());
        let own = |values: &[f64]| columns.iter().map(|&j| values[j as usize]).collect::<Vec<_>>();
        matrix.product(&own(x), &mut r);
        self.matrix.layout.links.apply(&mut r);
        let mut search = QuasiNewton::new(&matrix, &mut lagrangian, own(x), r, own(&self.inverse_diagonal));
        for _ in 0..rounds {
            for _ in 0..tuning::STEPS_IN_A_ROUND {
                if interrupt() {
                    return Err(Interrupted);
                }
                search.step(&mut lagrangian);
            }
            lagrangian.update(&search.r, 1.0);
            search.refresh(&mut lagrangian, false);
        }
        let mut x = vec![0.0; x.len()];
        columns.iter().zip(&search.x).for_each(|(&j, &value)| x[j as usize] = value);
        Ok(Trial { x, value: lagrangian.value(&search.r), lagrangian, r: search.r })
    }

    /// For all the variables.
    pub fn gradient(&self, trial: &mut Trial) -> Vec<f64> {
        let mut y = self.matrix.layout.zeros();
        trial.lagrangian.set_slopes(&trial.r, &mut y);
        self.matrix.transposed(&y)
    }
}
