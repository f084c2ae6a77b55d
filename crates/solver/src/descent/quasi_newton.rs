//! Limited-memory BFGS (Nocedal, 1980) over the variables that are not at a bound, with the two-metric projection
//! of Bertsekas (1982). The products are linear in x, so the line search needs no new one.

use super::approximate::Approximate;
use super::lagrangian::Lagrangian;
use super::tuning;
use crate::linalg::vector::{axpy, difference, dot, weighted_dot};
use std::collections::VecDeque;

/// What the steps have learnt of the curvature.
#[derive(Clone)]
pub struct Memory {
    /// Each step and the change of the gradient along it, the latest first.
    pub history: VecDeque<[Vec<f64>; 2]>,
    /// The first matrix is this times the inverse diagonal.
    scale: f64,
}

impl Default for Memory {
    fn default() -> Self {
        Self { history: VecDeque::new(), scale: tuning::FIRST_STEP }
    }
}

impl Memory {
    pub fn map(&self, change: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        Self { history: self.history.iter().map(|[step, other]| [change(step), change(other)]).collect(), ..*self }
    }
}

pub struct QuasiNewton<'a> {
    pub matrix: &'a Approximate<'a>,
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    /// What the approximate matrix missed of the gradient at the start.
    pub defect: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub inverse_diagonal: Vec<f64>,
    pub memory: Memory,
    /// Room for a step's change of the products.
    pub change: Vec<f64>,
}

/// Lets a variable move in proportion to its size, as a multiplicative update would: a small one is near its bound.
fn favour_large(x: &[f64], inverse_diagonal: &mut [f64]) {
    let size = |x: f64, inverse: f64| if inverse > 0.0 { x.abs() / inverse.sqrt() } else { 0.0 };
    let free = inverse_diagonal.iter().filter(|inverse| **inverse > 0.0).count();
    let mean = x.iter().zip(&*inverse_diagonal).map(|(&x, &inverse)| size(x, inverse)).sum::<f64>() / free as f64;
    if mean.is_normal() {
        for (&x, inverse) in x.iter().zip(inverse_diagonal) {
            *inverse *= (size(x, *inverse) / mean + tuning::LEAST_MOBILITY) / (1.0 + tuning::LEAST_MOBILITY);
        }
    }
}

impl QuasiNewton<'_> {
    pub fn set_gradient(&mut self, slopes: &[f64]) {
        self.gradient = self.matrix.transposed(slopes);
        axpy(1.0, &self.defect, &mut self.gradient);
    }

    pub fn step(&mut self, function: &mut Lagrangian) {
        let mut step = self.projected_step();
        if dot(&step, &self.gradient) >= 0.0 {
            self.memory.history.clear();
            step = self.projected_step();
        }
        let before = self.gradient.clone();
        let length = self.line_search(function, &step);
        step.iter_mut().for_each(|step| *step *= length);
        axpy(1.0, &step, &mut self.x);
        self.memory.history.truncate(tuning::REMEMBERED_STEPS - 1);
        self.memory.history.push_front([step, difference(&self.gradient, &before)]);
    }

    /// Leaves the Lagrangian and the gradient at the length that it returns.
    fn line_search(&mut self, function: &mut Lagrangian, step: &[f64]) -> f64 {
        self.matrix.product(step, &mut self.change);
        let (first_slope, of_defect) = (dot(step, &self.gradient), dot(step, &self.defect));
        let (mut length, mut taken) = (1.0, 0.0);
        for tries in 1.. {
            axpy(length - std::mem::replace(&mut taken, length), &self.change, &mut function.r);
            self.matrix.layout.links.apply(&mut function.r);
            let slopes = function.slopes();
            let slope = dot(slopes, &self.change) + of_defect;
            if slope <= -tuning::MOST_OVERSHOOT * first_slope || tries == tuning::MOST_LINE_SEARCHES {
                self.set_gradient(slopes);
                break;
            }
            // The secant's root. A slope that is not a number shortens the step the most.
            length *= (first_slope / (first_slope - slope)).max(tuning::LEAST_SHORTENING);
        }
        taken
    }

    /// A variable that a gradient step would take to its bound goes there, and the others take the quasi-Newton step.
    fn projected_step(&mut self) -> Vec<f64> {
        let Self { x, gradient, inverse_diagonal, memory: Memory { history, scale }, lower, upper, .. } = &*self;
        let plain = |j: usize| -scale * inverse_diagonal[j] * gradient[j];
        let is_free = |j: usize| inverse_diagonal[j] > 0.0 && x[j] + plain(j) > lower[j] && x[j] + plain(j) < upper[j];
        let free: Vec<f64> = (0..x.len()).map(|j| f64::from(is_free(j))).collect();
        let mut inverse: Vec<f64> = inverse_diagonal.iter().zip(&free).map(|(inverse, free)| inverse * free).collect();
        favour_large(x, &mut inverse);

        // The two-loop recursion. Products are taken over the free variables, so the others' entries do not matter.
        let (mut direction, mut used) = (gradient.clone(), Vec::with_capacity(history.len()));
        for [moved, change] in history {
            let curvature = weighted_dot(moved, change, &free);
            if curvature > 0.0 && curvature.is_normal() {
                let share = weighted_dot(moved, &direction, &free) / curvature;
                axpy(-share, change, &mut direction);
                used.push((moved, change, curvature, share));
            }
        }
        let scale = used.first().map(|(_, change, curvature, _)| curvature / weighted_dot(change, change, &inverse));
        let scale = scale.filter(|scale| scale.is_normal()).unwrap_or(self.memory.scale);
        direction.iter_mut().zip(&inverse).for_each(|(direction, inverse)| *direction *= scale * inverse);
        for (moved, change, curvature, share) in used.iter().rev() {
            axpy(share - weighted_dot(change, &direction, &free) / curvature, moved, &mut direction);
        }
        let wanted = |j: usize| if free[j] > 0.0 { -direction[j] } else { plain(j) };
        let step = (0..x.len()).map(|j| (x[j] + wanted(j)).max(lower[j]).min(upper[j]) - x[j]).collect();
        self.memory.scale = scale;
        step
    }
}
