//! A descent over the open variables alone. Most of a plan's spots end at zero, and steps that pass over their columns
//! are several times quicker. Between stretches of steps, the exact gradient says which variables come and go.

use super::approximate::Approximate;
use super::lagrangian::Lagrangian;
use super::quasi_newton::{Pair, QuasiNewton, inverse_diagonal};
use super::tuning;
use crate::linalg::vector::difference;
use crate::linalg::{Interrupt, Interrupted};
use std::collections::VecDeque;

pub struct Narrowing<'a> {
    matrix: &'a Approximate<'a>,
    pub lagrangian: Lagrangian<'a>,
    /// These three are exact, and for all the variables.
    pub x: Vec<f64>,
    pub r: Vec<f64>,
    pub gradient: Vec<f64>,
    pub gradients: u64,
    inverse_diagonal: Vec<f64>,
    pub memory: Memory,
}

/// What the steps have learnt of the curvature. It also serves a descent of nearly the same function.
pub struct Memory {
    /// Of the last stretch, with zeros for the variables that it left out.
    history: VecDeque<Pair>,
    scale: f64,
}

impl Default for Memory {
    fn default() -> Self {
        Self { history: VecDeque::new(), scale: tuning::FIRST_STEP }
    }
}

impl<'a> Narrowing<'a> {
    /// `r` is the product with `x`.
    pub fn new(matrix: &'a Approximate<'a>, lagrangian: Lagrangian<'a>, x: Vec<f64>, r: Vec<f64>) -> Self {
        let (inverse_diagonal, memory) = (inverse_diagonal(matrix.layout, &lagrangian), Memory::default());
        let mut descent =
            Self { matrix, lagrangian, x, r, gradient: Vec::new(), gradients: 0, inverse_diagonal, memory };
        descent.price(0.0);
        descent
    }

    pub fn is_finite(&self) -> bool {
        self.gradient.iter().chain(&self.x).all(|value| value.abs() < tuning::OVERFLOW)
    }

    fn price(&mut self, rate: f64) {
        let mut y = self.matrix.layout.zeros();
        self.lagrangian.update(&self.r, rate);
        self.lagrangian.set_slopes(&self.r, &mut y);
        (self.gradient, self.gradients) = (self.matrix.layout.transposed(&y), self.gradients + 1);
    }

    /// Those that are not at zero, and of the others those with the lowest prices.
    fn open_columns(&self) -> Vec<u32> {
        let (mut open, mut shut): (Vec<u32>, Vec<u32>) =
            (0..self.x.len() as u32).partition(|&j| self.x[j as usize] != 0.0);
        let price = |j: &u32| {
            let gradient = self.gradient[*j as usize];
            (if self.matrix.lower[*j as usize] < 0.0 { -gradient.abs() } else { gradient })
                * self.inverse_diagonal[*j as usize].sqrt()
        };
        shut.sort_by(|a, b| price(a).total_cmp(&price(b)));
        let spare = shut.partition_point(|j| price(j) < 0.0) + (tuning::SPARE_SHARE * open.len() as f64) as usize;
        open.extend(shut.into_iter().take(spare));
        open.sort_unstable();
        open
    }

    /// So many rounds, each with an update of the multipliers.
    pub fn stretch(&mut self, rounds: usize, interrupt: Interrupt) -> Result<(), Interrupted> {
        let (columns, count) = (self.open_columns(), self.x.len());
        let matrix = self.matrix.of_columns(&columns);
        let own = |values: &[f64]| columns.iter().map(|&j| values[j as usize]).collect::<Vec<_>>();
        let whole = |values: &[f64]| {
            let mut whole = vec![0.0; count];
            columns.iter().zip(values).for_each(|(&j, &value)| whole[j as usize] = value);
            whole
        };
        let mut search =
            QuasiNewton::new(&matrix, &mut self.lagrangian, own(&self.x), self.r.clone(), own(&self.inverse_diagonal));
        search.defect = difference(&own(&self.gradient), &search.gradient);
        (search.gradient, search.scale, search.favours_large) = (own(&self.gradient), self.memory.scale, true);
        search.history = self.memory.history.iter().map(|pair| pair.map(own)).collect();
        for round in 0..rounds {
            if round > 0 && self.lagrangian.has_multipliers() {
                self.lagrangian.update(&search.r, 1.0);
                search.refresh(&mut self.lagrangian, false);
            }
            for _ in 0..tuning::STEPS_IN_A_ROUND {
                if interrupt() {
                    return Err(Interrupted);
                }
                search.step(&mut self.lagrangian);
            }
        }
        (self.x, self.gradients) = (whole(&search.x), self.gradients + search.gradients);
        self.memory =
            Memory { history: search.history.iter().map(|pair| pair.map(whole)).collect(), scale: search.scale };
        self.matrix.layout.set_product(&self.x, &mut self.r);
        self.price(1.0);
        Ok(())
    }
}
