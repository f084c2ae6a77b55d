//! Limited-memory BFGS (Nocedal, 1980) over the variables that are not at a bound, with the two-metric projection
//! of Bertsekas (1982). Between updates the function is convex or nearly so, and the products are linear in x, so the line search needs no product.

use super::approximate::Approximate;
use super::lagrangian::Lagrangian;
use super::tuning;
use crate::Layout;
use crate::linalg::vector::{axpy, difference, dot, weighted_dot};
use std::collections::VecDeque;

/// A step, and the change of the gradient along it.
#[derive(Clone)]
pub struct Pair {
    moved: Vec<f64>,
    change: Vec<f64>,
}

impl Pair {
    pub fn map(&self, change: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        Self { moved: change(&self.moved), change: change(&self.change) }
    }
}

#[derive(Clone)]
pub struct QuasiNewton<'a> {
    matrix: &'a Approximate<'a>,
    pub x: Vec<f64>,
    pub r: Vec<f64>,
    pub gradient: Vec<f64>,
    pub gradients: u64,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// What the approximate matrix missed of the gradient, when that was last looked at.
    pub defect: Vec<f64>,
    /// The first matrix is `scale` times this.
    pub inverse_diagonal: Vec<f64>,
    pub scale: f64,
    /// Worth it where most variables end at zero.
    pub favours_large: bool,
    /// The latest first.
    pub history: VecDeque<Pair>,
    /// Room for a step's change of r, and for the slopes.
    change: Vec<f64>,
    y: Vec<f64>,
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

/// One over the Hessian's diagonal, or zero for a fixed variable.
pub fn inverse_diagonal(layout: &Layout, function: &Lagrangian) -> Vec<f64> {
    let mut diagonal = vec![0.0; layout.problem.variables()];
    layout.stack.add_normal_diagonal(&function.curvatures(), &mut diagonal);
    let curved = diagonal.iter().filter(|&&entry| entry > 0.0).count() as f64;
    let least = Some(tuning::LEAST_DIAGONAL * diagonal.iter().sum::<f64>() / curved).filter(|least| least.is_normal());
    let inverse = |j: usize| match layout.problem.lower[j] < layout.problem.upper[j] {
        true => (diagonal[j] + least.unwrap_or(1.0)).recip(),
        false => 0.0,
    };
    (0..diagonal.len()).map(inverse).collect()
}

impl<'a> QuasiNewton<'a> {
    pub fn new(
        matrix: &'a Approximate<'a>,
        function: &mut Lagrangian,
        x: Vec<f64>,
        r: Vec<f64>,
        inverse_diagonal: Vec<f64>,
    ) -> Self {
        let layout = matrix.layout;
        let mut search = Self {
            matrix,
            defect: vec![0.0; x.len()],
            inverse_diagonal,
            x,
            r,
            gradient: Vec::new(),
            gradients: 0,
            lower: matrix.lower.clone(),
            upper: matrix.upper.clone(),
            scale: tuning::FIRST_STEP,
            favours_large: false,
            history: VecDeque::new(),
            change: layout.zeros(),
            y: layout.zeros(),
        };
        function.update(&search.r, 0.0);
        search.refresh(function, false);
        search
    }

    pub fn forget(&mut self) {
        self.history.clear();
    }

    /// For when the function has changed.
    pub fn refresh(&mut self, function: &mut Lagrangian, is_exact: bool) {
        function.set_slopes(&self.r, &mut self.y);
        self.gradient = self.matrix.transposed(&self.y);
        if is_exact {
            self.defect = difference(&self.matrix.layout.transposed(&self.y), &self.gradient);
        }
        axpy(1.0, &self.defect, &mut self.gradient);
        self.gradients += 1;
    }

    pub fn step(&mut self, function: &mut Lagrangian) {
        let mut step = self.projected_step();
        if dot(&step, &self.gradient) >= 0.0 {
            self.forget();
            step = self.projected_step();
        }
        let length = self.line_search(function, &step);
        step.iter_mut().for_each(|step| *step *= length);
        axpy(1.0, &step, &mut self.x);
        let before = std::mem::replace(&mut self.gradient, self.matrix.transposed(&self.y));
        axpy(1.0, &self.defect, &mut self.gradient);
        self.gradients += 1;
        self.history.truncate(tuning::REMEMBERED_STEPS - 1);
        self.history.push_front(Pair { moved: step, change: difference(&self.gradient, &before) });
    }

    /// Leaves r and the slopes at the length that it returns.
    fn line_search(&mut self, function: &mut Lagrangian, step: &[f64]) -> f64 {
        self.matrix.product(step, &mut self.change);
        let (first_slope, of_defect) = (dot(step, &self.gradient), dot(step, &self.defect));
        let (mut length, mut taken) = (1.0, 0.0);
        for _ in 0..tuning::MOST_LINE_SEARCHES {
            axpy(length - taken, &self.change, &mut self.r);
            self.matrix.layout.links.apply(&mut self.r);
            taken = length;
            function.set_slopes(&self.r, &mut self.y);
            let slope = dot(&self.y, &self.change) + of_defect;
            if slope <= -tuning::MOST_OVERSHOOT * first_slope {
                break;
            }
            // The secant's root. A slope that is not a number shortens the step the most.
            length *= (first_slope / (first_slope - slope)).max(tuning::LEAST_SHORTENING);
        }
        taken
    }

    /// A variable that a gradient step would take to its bound goes there, and the others take the quasi-Newton step.
    fn projected_step(&mut self) -> Vec<f64> {
        let Self { x, gradient, inverse_diagonal, history, lower, upper, .. } = &*self;
        let plain = |j: usize| -self.scale * inverse_diagonal[j] * gradient[j];
        let is_free = |j: usize| inverse_diagonal[j] > 0.0 && x[j] + plain(j) > lower[j] && x[j] + plain(j) < upper[j];
        let free: Vec<f64> = (0..x.len()).map(|j| f64::from(is_free(j))).collect();
        let mut inverse: Vec<f64> = inverse_diagonal.iter().zip(&free).map(|(inverse, free)| inverse * free).collect();
        if self.favours_large {
            favour_large(x, &mut inverse);
        }

        // The two-loop recursion. Products are taken over the free variables, so the others' entries do not matter.
        let (mut direction, mut used) = (gradient.clone(), Vec::with_capacity(history.len()));
        for pair in history {
            let curvature = weighted_dot(&pair.moved, &pair.change, &free);
            if curvature > 0.0 && curvature.is_normal() {
                let share = weighted_dot(&pair.moved, &direction, &free) / curvature;
                axpy(-share, &pair.change, &mut direction);
                used.push((pair, curvature, share));
            }
        }
        let scale =
            used.first().map(|(pair, curvature, _)| curvature / weighted_dot(&pair.change, &pair.change, &inverse));
        let scale = scale.filter(|scale| scale.is_normal()).unwrap_or(self.scale);
        direction.iter_mut().zip(&inverse).for_each(|(direction, inverse)| *direction *= scale * inverse);
        for (pair, curvature, share) in used.iter().rev() {
            axpy(share - weighted_dot(&pair.change, &direction, &free) / curvature, &pair.moved, &mut direction);
        }
        let wanted = |j: usize| if free[j] > 0.0 { -direction[j] } else { plain(j) };
        let step = (0..x.len()).map(|j| (x[j] + wanted(j)).max(lower[j]).min(upper[j]) - x[j]).collect();
        self.scale = scale;
        step
    }
}
