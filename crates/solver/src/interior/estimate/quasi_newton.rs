//! Limited-memory BFGS (Nocedal, 1980) over the variables that are not at a bound, with the two-metric projection
//! of Bertsekas (1982). The function is convex and r is linear in x, so the line search needs no product.

use super::lagrangian::Lagrangian;
use crate::interior::formulation::Program;
use crate::interior::tuning;
use crate::linalg::AveragedStack;
use crate::linalg::vector::{axpy, difference, dot};
use std::collections::VecDeque;

pub struct QuasiNewton<'a> {
    matrix: &'a AveragedStack<'a>,
    program: &'a Program<'a>,
    pub x: Vec<f64>,
    pub r: Vec<f64>,
    pub gradient: Vec<f64>,
    pub gradients: u64,
    /// What the averaged matrix missed of the gradient, when that was last looked at.
    defect: Vec<f64>,
    /// One over the Hessian's diagonal, or zero for a fixed variable. The first matrix is `scale` times this.
    inverse_diagonal: Vec<f64>,
    scale: f64,
    /// The latest steps, each with its change of the gradient.
    history: VecDeque<(Vec<f64>, Vec<f64>)>,
}

impl<'a> QuasiNewton<'a> {
    pub fn new(
        matrix: &'a AveragedStack<'a>,
        program: &'a Program,
        function: &Lagrangian,
        x: Vec<f64>,
        r: Vec<f64>,
    ) -> Self {
        let mut diagonal = vec![0.0; x.len()];
        program.layout.stack.add_normal_diagonal(&function.curvatures(), &mut diagonal);
        let least = Some(tuning::LEAST_DIAGONAL * diagonal.iter().sum::<f64>() / x.len() as f64)
            .filter(|least| least.is_normal());
        let inverse =
            |(entry, &is_fixed): (&f64, &bool)| if is_fixed { 0.0 } else { (entry + least.unwrap_or(1.0)).recip() };
        let inverse_diagonal = diagonal.iter().zip(&program.fixed).map(inverse).collect();
        let mut search = Self {
            matrix,
            program,
            defect: vec![0.0; x.len()],
            x,
            r,
            gradient: Vec::new(),
            gradients: 0,
            inverse_diagonal,
            scale: tuning::FIRST_STEP,
            history: VecDeque::new(),
        };
        search.refresh(function, false);
        search
    }

    /// For when the function has changed.
    pub fn refresh(&mut self, function: &Lagrangian, is_exact: bool) {
        let y = function.slopes(&self.r);
        self.gradient = self.matrix.transposed(&y);
        if is_exact {
            self.defect = difference(&self.program.layout.transposed(&y), &self.gradient);
        }
        axpy(1.0, &self.defect, &mut self.gradient);
        self.gradients += 1;
    }

    /// The variables that are off their lower bound.
    pub fn open(&self) -> usize {
        self.x.iter().zip(&self.program.layout.problem.lower).filter(|(x, lower)| x > lower).count()
    }

    pub fn step(&mut self, function: &Lagrangian) {
        let mut step = self.projected_step();
        if dot(&step, &self.gradient) >= 0.0 {
            self.history.clear();
            step = self.projected_step();
        }
        let (first_slope, change) = (dot(&step, &self.gradient), self.matrix.product(&step));
        let (mut length, mut y, mut r) = (1.0, Vec::new(), self.r.clone());
        for attempt in 1..=tuning::MOST_LINE_SEARCHES {
            r.iter_mut().zip(&self.r).zip(&change).for_each(|((r, start), change)| *r = start + length * change);
            y = function.slopes(&r);
            let slope = dot(&y, &change) + dot(&self.defect, &step);
            if slope <= -tuning::MOST_OVERSHOOT * first_slope || attempt == tuning::MOST_LINE_SEARCHES {
                break;
            }
            // The secant's root. A slope that is not a number shortens the step the most.
            length *= (first_slope / (first_slope - slope)).max(tuning::LEAST_SHORTENING);
        }
        step.iter_mut().for_each(|step| *step *= length);
        axpy(1.0, &step, &mut self.x);
        let before = std::mem::replace(&mut self.gradient, self.matrix.transposed(&y));
        axpy(1.0, &self.defect, &mut self.gradient);
        (self.r, self.gradients) = (r, self.gradients + 1);
        if self.history.len() >= tuning::REMEMBERED_STEPS {
            self.history.pop_back();
        }
        self.history.push_front((step, difference(&self.gradient, &before)));
    }

    /// A variable that a gradient step would take to its bound goes there, and the others take the quasi-Newton step.
    fn projected_step(&mut self) -> Vec<f64> {
        let Self { x, gradient, inverse_diagonal, history, .. } = &*self;
        let (lower, upper) = (&self.program.layout.problem.lower, &self.program.layout.problem.upper);
        let mut step: Vec<f64> =
            gradient.iter().zip(inverse_diagonal).map(|(slope, inverse)| -self.scale * inverse * slope).collect();
        let free: Vec<usize> = (0..x.len())
            .filter(|&j| inverse_diagonal[j] > 0.0 && x[j] + step[j] > lower[j] && x[j] + step[j] < upper[j])
            .collect();
        let part = |vector: &[f64]| free.iter().map(|&j| vector[j]).collect::<Vec<f64>>();
        let (mut direction, inverse, mut pairs) = (part(gradient), part(inverse_diagonal), Vec::new());
        for (moved, change) in history.iter().map(|pair| (part(&pair.0), part(&pair.1))) {
            let curvature = dot(&moved, &change);
            if curvature > 0.0 && curvature.is_normal() {
                let share = dot(&moved, &direction) / curvature;
                axpy(-share, &change, &mut direction);
                pairs.push((moved, change, curvature, share));
            }
        }
        let scale = pairs.first().map_or(self.scale, |(_, change, curvature, _)| {
            curvature / change.iter().zip(&inverse).map(|(change, inverse)| change * change * inverse).sum::<f64>()
        });
        direction.iter_mut().zip(&inverse).for_each(|(direction, inverse)| *direction *= scale * inverse);
        for (moved, change, curvature, share) in pairs.iter().rev() {
            axpy(share - dot(change, &direction) / curvature, moved, &mut direction);
        }
        free.iter().zip(direction).for_each(|(&j, direction)| step[j] = -direction);
        (0..x.len()).for_each(|j| step[j] = (x[j] + step[j]).max(lower[j]).min(upper[j]) - x[j]);
        self.scale = scale;
        step
    }
}
