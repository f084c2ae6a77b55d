//! The first-order engine: an augmented Lagrangian (Hestenes, 1969; Powell, 1969), minimised in rounds between which
//! its multipliers are updated. It proposes points and claims nothing.
//!
//! The `lagrangian` is an `objective` plus a `penalty` for each constraint, on an `approximate` matrix. A `worst_case`
//! of scenarios is made smooth. Over variables with plain bounds, `Descent` minimises it by `quasi_newton` steps.
//! Variables that need a projection of their own, as leaves do, take its gradient and step by `adam`.

mod adam;
mod approximate;
mod lagrangian;
mod objective;
mod penalty;
mod quasi_newton;
mod rows;
#[cfg(test)]
mod tests;
mod tuning;
mod worst_case;

pub use adam::Adam;
pub use approximate::Approximate;
pub use lagrangian::Lagrangian;
pub use penalty::{Demand, Exemption, Penalty};
pub use tuning::{PENALTY_GROWTH, ROUNDS_IN_A_CYCLE, SOFT};

use crate::Monitor;
use crate::linalg::Interrupted;
use crate::linalg::vector::{self, difference};
use quasi_newton::{Memory, QuasiNewton};
use std::sync::Arc;

/// Some rising columns of the approximate matrix. Most of a plan's beamlets end at zero, and steps that pass over
/// their columns are several times quicker.
struct ActiveSet<'a> {
    columns: Vec<u32>,
    matrix: Approximate<'a>,
}

/// The rows that a correction takes from the exact matrix.
#[derive(Clone, Copy, PartialEq)]
pub enum Exact {
    /// That costs about as much as twenty steps.
    AllRows,
    /// Those that bind or nearly do, which are under a tenth of a patient's.
    NearRows,
}

/// A clone can be run on its own, and thrown away.
#[derive(Clone)]
pub struct Descent<'a> {
    pub lagrangian: Lagrangian<'a>,
    pub x: Vec<f64>,
    /// For all the variables, from the exact matrix. Empty until `correct` has been called at this x.
    pub gradient: Vec<f64>,
    /// They may be narrowed or widened between cycles.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// One over each variable's curvature, roughly.
    pub inverse_diagonal: Vec<f64>,
    /// It also serves a descent of nearly the same function.
    pub memory: Memory,
    /// The last cycle's variables and their matrix, and how many rounds they have served.
    active: Option<(Arc<ActiveSet<'a>>, usize)>,
}

impl<'a> Descent<'a> {
    /// The Lagrangian is at `x`.
    pub fn new(lagrangian: Lagrangian<'a>, x: Vec<f64>) -> Self {
        let problem = lagrangian.matrix.layout.problem;
        let (lower, upper, inverse_diagonal) =
            (problem.lower.clone(), problem.upper.clone(), lagrangian.inverse_diagonal());
        Self {
            lagrangian,
            x,
            gradient: Vec::new(),
            lower,
            upper,
            inverse_diagonal,
            memory: Memory::default(),
            active: None,
        }
    }

    pub fn is_finite(&self) -> bool {
        self.gradient.iter().chain(&self.x).all(|value| value.abs() < vector::OVERFLOW)
    }

    /// For when x, the bounds or the demands have changed. It forgets what the steps have learnt of the curvature.
    pub fn restart(&mut self) {
        (0..self.x.len()).for_each(|j| self.x[j] = self.x[j].max(self.lower[j]).min(self.upper[j]));
        self.memory.history.clear();
        self.active = None;
        self.correct(Exact::AllRows, 0.0);
    }

    /// Takes the products and the gradient from the exact matrix. The multipliers move the share `rate` of the way to
    /// their new estimates.
    pub fn correct(&mut self, exact: Exact, rate: f64) {
        let Self { lagrangian, x, .. } = self;
        let (matrix, layout) = (lagrangian.matrix, lagrangian.matrix.layout);
        let near = (exact == Exact::NearRows).then(|| lagrangian.near_rows(tuning::NEAR_SHARE));
        layout.stack.partial_product(x, near.as_deref().unwrap_or_default(), &mut lagrangian.r);
        layout.links.apply(&mut lagrangian.r);
        lagrangian.update(rate);
        let slopes = lagrangian.slopes();
        let Some(near) = near else { return self.gradient = layout.transposed(slopes) };
        let of_near =
            Vec::from_iter(slopes.iter().zip(near).map(|(&slope, near)| if near == 0.0 { 0.0 } else { slope }));
        self.gradient = matrix.transposed(&difference(slopes, &of_near));
        layout.stack.add_transposed(&of_near, &mut self.gradient);
    }

    /// So many rounds over the active set of variables, and then a correction.
    pub fn cycle(&mut self, rounds: usize, exact: Exact, monitor: &Monitor) -> Result<(), Interrupted> {
        if self.gradient.is_empty() {
            self.correct(Exact::AllRows, 0.0);
        }
        let kept = self.active.take().filter(|kept| kept.1 + rounds <= ROUNDS_IN_A_CYCLE);
        let (active, served) = kept.unwrap_or_else(|| (Arc::new(self.over(self.active_set())), 0));
        self.rounds(&active, rounds, monitor)?;
        self.active = Some((active, served + rounds));
        self.correct(exact, 1.0);
        Ok(())
    }

    fn over(&self, columns: Vec<u32>) -> ActiveSet<'a> {
        ActiveSet { matrix: self.lagrangian.matrix.of_columns(&columns), columns }
    }

    /// The variables that are not at zero, and of the others those with the lowest reduced costs.
    fn active_set(&self) -> Vec<u32> {
        let may_open = (0..self.x.len()).filter(|&j| self.x[j] != 0.0 || self.lower[j] < self.upper[j]);
        let (mut open, mut shut): (Vec<usize>, Vec<usize>) = may_open.partition(|&j| self.x[j] != 0.0);
        let cost = |&j: &usize| {
            (if self.lower[j] < 0.0 { -self.gradient[j].abs() } else { self.gradient[j] })
                * self.inverse_diagonal[j].sqrt()
        };
        shut.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        let spare = shut.partition_point(|j| cost(j) < 0.0) + (tuning::SPARE_SHARE * open.len() as f64) as usize;
        open.extend(shut.into_iter().take(spare));
        open.sort_unstable();
        open.into_iter().map(|j| j as u32).collect()
    }

    /// Rounds of steps on these rising columns of the approximate matrix, with an update of the multipliers between
    /// them. The other variables must be zero.
    pub fn rounds_over(&mut self, columns: &[u32], rounds: usize, monitor: &Monitor) -> Result<(), Interrupted> {
        self.rounds(&self.over(columns.to_vec()), rounds, monitor)
    }

    fn rounds(
        &mut self,
        ActiveSet { columns, matrix }: &ActiveSet,
        rounds: usize,
        monitor: &Monitor,
    ) -> Result<(), Interrupted> {
        let count = self.x.len();
        let own = |values: &[f64]| vector::gathered(values, columns);
        let whole = |values: &[f64]| vector::scattered(values, columns, count);
        let mut search = QuasiNewton {
            matrix,
            x: own(&self.x),
            gradient: matrix.transposed(self.lagrangian.slopes()),
            defect: vec![0.0; columns.len()],
            lower: own(&self.lower),
            upper: own(&self.upper),
            inverse_diagonal: own(&self.inverse_diagonal),
            memory: self.memory.map(own),
            change: matrix.layout.zeros(),
        };
        if let exact @ [_, ..] = &std::mem::take(&mut self.gradient)[..] {
            (search.defect, search.gradient) = (difference(&own(exact), &search.gradient), own(exact));
        }
        for round in 0..rounds {
            if round > 0 && self.lagrangian.has_multipliers() {
                self.lagrangian.update(1.0);
                search.set_gradient(self.lagrangian.slopes());
            }
            for _ in 0..tuning::STEPS_IN_A_ROUND {
                monitor.stop_reason().map_or(Ok(()), |_| Err(Interrupted))?;
                search.step(&mut self.lagrangian);
            }
            self.lagrangian.gradients += tuning::STEPS_IN_A_ROUND as u64;
        }
        (self.x, self.memory) = (whole(&search.x), search.memory.map(whole));
        Ok(())
    }

    /// Goes on from `x` in these columns, and zero in the others, with the approximate matrix's products.
    pub fn move_to(&mut self, x: &[f64], columns: &[u32]) {
        self.x = vector::scattered(&vector::gathered(x, columns), columns, x.len());
        self.lagrangian.r.fill(0.0);
        self.lagrangian.move_by(&self.x);
        self.lagrangian.update(0.0);
        (self.gradient, self.memory) = (Vec::new(), Memory::default());
    }
}
