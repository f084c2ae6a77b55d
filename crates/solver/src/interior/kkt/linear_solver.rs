//! Solves the Newton system by preconditioned conjugate gradients in f64. The preconditioner is a Cholesky
//! factor, at first in f32 (mixed precision) and of a sparsified matrix, whose faint entries are averaged.
//! It is made more exact whenever the iterations that it leaves cost more than it does.

use super::constant_hessian::ConstantHessian;
use super::direction::Solved;
use super::reduction::Reduction;
use super::system::System;
use crate::interior::formulation::{Point, Program};
use crate::interior::settings::{Shortcuts, Switch};
use crate::interior::tuning;
use crate::linalg::vector::{axpy, dot};
use crate::linalg::{Cholesky, Columns, FactorError, GramSum, Interrupt, Interrupted, Real};

enum Factor {
    Single(Cholesky<f32>),
    Double(Cholesky<f64>),
}

pub struct LinearSolver<'a> {
    program: &'a Program<'a>,
    interrupt: Interrupt<'a>,
    pub hessians: Vec<ConstantHessian>,
    /// A constant Hessian's small errors matter where its squares are nearly flat, as in a fit to the target alone.
    /// Once this is set, they only precondition, and the system's products come from their rows.
    pub needs_exact_products: bool,
    factor: Factor,
    pub reduction: Reduction,
    /// The variables that are factored.
    columns: Columns,
    /// A residual in variable j matters in proportion to this.
    pub sensitivity: Vec<f64>,
    /// What a group of rows may leave out of the preconditioner, as a share of a variable's sure curvature.
    negligible: f64,
    /// The multiple of its regularisation that the last factor in f32 needed. The next will too.
    boost: f64,
    /// Iterations past each solve's first, since the last factorisation.
    extra_iterations: u32,
    pub factorizations: u64,
}

impl<'a> LinearSolver<'a> {
    /// A run that starts nearer its end needs a preconditioner with more `refinements`. `expected` has the multipliers
    /// of the functions k ≥ 1, where they are roughly known.
    pub fn new(
        program: &'a Program,
        shortcuts: Shortcuts,
        gap: f64,
        refinements: i32,
        expected: Option<&[f64]>,
        interrupt: Interrupt<'a>,
    ) -> Result<Self, Interrupted> {
        let layout = program.layout;
        let n = layout.stack.columns() as f64;
        let work = n * n * n / 6.0 + layout.stack.weighted_size(&vec![1.0; layout.stack.rows()]).1 / 2.0;
        let may_approximate = work >= tuning::SMALL_WORK && gap >= tuning::TIGHT_GAP;
        let constant_hessian =
            if shortcuts.constant_hessian.or_if(may_approximate) { shortcuts.constant_hessian } else { Switch::Off };
        let negligible = tuning::FIRST_NEGLIGIBLE / tuning::NEGLIGIBLE_SHRINK.powi(refinements);
        Ok(Self {
            program,
            interrupt,
            hessians: ConstantHessian::all(program, constant_hessian, expected, interrupt)?,
            factor: if shortcuts.mixed_precision.or_if(may_approximate) {
                Factor::Single(Cholesky::default())
            } else {
                Factor::Double(Cholesky::default())
            },
            needs_exact_products: false,
            // A round of column generation has few variables at their bounds.
            reduction: Reduction::new(shortcuts.variable_reduction.or_if(may_approximate && expected.is_none())),
            columns: Columns::default(),
            sensitivity: Vec::new(),
            negligible: if shortcuts.sparsified_preconditioner.or_if(may_approximate) { negligible } else { 0.0 },
            boost: 1.0,
            extra_iterations: 0,
            factorizations: 0,
        })
    }

    /// Builds the preconditioner. `Ok(false)` means that the system has no usable factor.
    pub fn prepare(&mut self, system: &System, point: &Point) -> Result<bool, Interrupted> {
        self.refine();
        let mut diagonal = self.sparse_diagonal(system);
        // A dense row is one direction only, which the factored variables make up for.
        let picked = self.reduction.choose(self.program, point, &diagonal);
        for row in &system.dense_rows {
            diagonal.iter_mut().zip(row).for_each(|(diagonal, value)| *diagonal += value * value);
        }
        if !picked.iter().all(|&j| diagonal[j as usize].is_finite()) {
            return Ok(false);
        }
        // A free variable with no curvature at all gets no step.
        let scale = picked
            .iter()
            .map(|&j| {
                Some((tuning::SCALED_DIAGONAL / diagonal[j as usize]).sqrt())
                    .filter(|scale| scale.is_finite())
                    .unwrap_or(0.0)
            })
            .collect();
        self.columns = Columns::new(diagonal.len(), picked, scale);
        let mut boost = match self.factor {
            Factor::Single(_) => self.boost,
            Factor::Double(_) if self.negligible > 0.0 => tuning::SPARSIFIED_REGULARISATION,
            Factor::Double(_) => 1.0,
        };
        while boost < tuning::MOST_REGULARISATION {
            self.factorizations += 1;
            let mut factor = std::mem::replace(&mut self.factor, Factor::Double(Cholesky::default()));
            let outcome = match &mut factor {
                Factor::Single(cholesky) => self.factor_into(cholesky, system, boost),
                Factor::Double(cholesky) => self.factor_into(cholesky, system, boost),
            };
            self.factor = factor;
            match outcome {
                Ok(()) => {
                    self.boost = boost;
                    return Ok(true);
                }
                Err(FactorError::Interrupted) => return Err(Interrupted),
                Err(FactorError::NotPositive) => {
                    tracing::debug!(remedy = "more_regularisation");
                    boost *= tuning::REGULARISATION_GROWTH
                }
            }
        }
        Ok(false)
    }

    fn refine(&mut self) {
        let extra = std::mem::take(&mut self.extra_iterations);
        if extra > tuning::CG_ITERATIONS_TO_REFINE && self.negligible > tuning::LEAST_NEGLIGIBLE {
            self.negligible /= tuning::NEGLIGIBLE_SHRINK;
        } else if extra > tuning::MOST_CG_ITERATIONS {
            tracing::debug!(
                remedy = "more_precision",
                is_single = matches!(self.factor, Factor::Single(_)),
                self.negligible
            );
            match self.factor {
                Factor::Single(_) => self.factor = Factor::Double(Cholesky::default()),
                Factor::Double(_) => self.negligible = 0.0,
            }
        }
    }

    /// Without the dense rows.
    fn sparse_diagonal(&self, system: &System) -> Vec<f64> {
        let mut diagonal = system.diagonal.clone();
        self.program.moving().add_normal_diagonal(&system.weights, &mut diagonal);
        self.hessians
            .iter()
            .zip(&system.hessian_weights)
            .for_each(|(hessian, &weight)| hessian.add_diagonal(weight, &mut diagonal));
        diagonal
    }

    fn factor_into<T: Real>(&self, cholesky: &mut Cholesky<T>, system: &System, boost: f64) -> Result<(), FactorError> {
        let (layout, Columns { picked, scale, .. }, matrix) =
            (self.program.layout, &self.columns, &mut cholesky.matrix);
        let in_x = picked.partition_point(|&j| (j as usize) < layout.stack.columns());
        let hessians: Vec<_> = self
            .hessians
            .iter()
            .zip(&system.hessian_weights)
            .map(|(hessian, weight)| (weight * hessian.gram.unit, &hessian.gram.matrix))
            .collect();
        let places = self.hessians.first().map_or_else(Vec::new, |hessian| hessian.places_of(&picked[..in_x]));
        matrix.set_scaled_sum(picked.len(), &hessians, &places, &scale[..in_x]);
        let mut floor = vec![0.0; system.diagonal.len()];
        self.hessians
            .iter()
            .zip(&system.hessian_weights)
            .for_each(|(hessian, weight)| hessian.add_diagonal(tuning::HESSIAN_FLOOR * weight, &mut floor));
        let negligible: Vec<f64> = picked
            .iter()
            .filter(|_| self.negligible > 0.0)
            .map(|&j| self.negligible * (system.diagonal[j as usize] + floor[j as usize]))
            .collect();
        let sum = GramSum {
            stack: self.program.moving(),
            weights: &system.weights,
            dense_rows: &system.dense_rows,
            columns: &self.columns,
            negligible: &negligible,
        };
        sum.add_to(matrix, self.interrupt).map_err(|Interrupted| FactorError::Interrupted)?;
        for (b, &j) in picked.iter().enumerate() {
            matrix.add(
                b,
                b,
                system.diagonal[j as usize] * scale[b] * scale[b]
                    + tuning::REGULARISATION * boost * T::EPSILON * tuning::SCALED_DIAGONAL,
            );
            if b >= in_x {
                let border = &system.borders[j as usize - layout.stack.columns()];
                (0..in_x).for_each(|a| matrix.add(a, b, border[picked[a] as usize] * scale[a] * scale[b]));
            }
        }
        cholesky.factor(layout.isa, self.interrupt)
    }

    pub(super) fn apply(&mut self, system: &System, w: Vec<f64>) -> Solved {
        let (layout, n) = (self.program.layout, self.program.layout.stack.columns());
        let mut image: Vec<f64> = system.diagonal.iter().zip(&w).map(|(diagonal, w)| diagonal * w).collect();
        let mut r = layout.zeros();
        if self.needs_exact_products {
            let mut weights = system.weights.clone();
            axpy(1.0, &system.hessian_row_weights, &mut weights);
            self.program.moving().add_normal_product(&w[..n], &weights, &mut r, &mut image);
        } else {
            self.program.moving().add_normal_product(&w[..n], &system.weights, &mut r, &mut image);
            for (hessian, &weight) in self.hessians.iter().zip(&system.hessian_weights) {
                hessian.add_product(layout.isa, weight, &w, &mut image);
            }
        }
        for (threshold, border) in (n..).zip(&system.borders) {
            axpy(w[threshold], border, &mut image);
            image[threshold] += dot(border, &w[..n]);
        }
        system.dense_rows.iter().for_each(|row| axpy(dot(row, &w), row, &mut image));
        Solved { w, r, image }
    }

    fn precondition(&self, residual: &[f64]) -> Vec<f64> {
        let Columns { picked, scale, .. } = &self.columns;
        let mut part: Vec<f64> = picked.iter().zip(scale).map(|(&j, scale)| scale * residual[j as usize]).collect();
        match &self.factor {
            Factor::Single(cholesky) => cholesky.solve(self.program.layout.isa, &mut part),
            Factor::Double(cholesky) => cholesky.solve(self.program.layout.isa, &mut part),
        }
        let mut solved = vec![0.0; residual.len()];
        picked.iter().zip(scale).zip(part).for_each(|((&j, scale), value)| solved[j as usize] = scale * value);
        solved
    }

    /// Moves the factored variables until the root mean square of sensitivity · residual is under `accuracy`.
    pub fn solve(
        &mut self,
        system: &System,
        rhs: &[f64],
        guess: Option<&Solved>,
        accuracy: f64,
    ) -> Result<Solved, Interrupted> {
        let zeros = || vec![0.0; rhs.len()];
        let mut solved =
            guess.cloned().unwrap_or_else(|| Solved { w: zeros(), r: self.program.layout.zeros(), image: zeros() });
        let mut residual: Vec<f64> = rhs.iter().zip(&solved.image).map(|(rhs, image)| rhs - image).collect();
        let (mut search, mut previous) = (zeros(), f64::INFINITY);
        for iteration in 0..tuning::MOST_CG_ITERATIONS {
            if (self.interrupt)() {
                return Err(Interrupted);
            }
            let mut direction = self.precondition(&residual);
            let energy = dot(&residual, &direction);
            axpy(energy / previous, &search, &mut direction);
            let step = self.apply(system, direction);
            let length = energy / dot(&step.w, &step.image);
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            axpy(length, &step.w, &mut solved.w);
            axpy(length, &step.r, &mut solved.r);
            axpy(length, &step.image, &mut solved.image);
            axpy(-length, &step.image, &mut residual);
            (search, previous) = (step.w, energy);
            self.extra_iterations += u32::from(iteration > 0);
            let square = |&j: &u32| (residual[j as usize] * self.sensitivity[j as usize]).powi(2);
            let squares: f64 = self.columns.picked.iter().map(square).sum();
            if squares <= accuracy * accuracy * self.columns.picked.len() as f64 {
                break;
            }
        }
        Ok(solved)
    }
}
