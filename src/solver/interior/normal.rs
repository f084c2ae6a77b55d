//! Solves the Newton system by conjugate gradients in f64. The preconditioner is a Cholesky factor,
//! at first in f32 and with the matrix's faint entries averaged. It is made more exact whenever the
//! iterations that it leaves cost more than it does.

use super::folds::Fold;
use super::program::Program;
use crate::linalg::vector::{axpy, dot};
use crate::linalg::{Cholesky, Columns, FactorError, GramSum, Interrupt, Interrupted, Real};
use crate::solver::Work;

/// Below this many multiplications an iteration, approximations save nothing that matters.
const SMALL_WORK: f64 = 2e7;
/// The scaled matrix has this diagonal, which keeps its small entries far above subnormal numbers.
const DIAGONAL: f64 = 1e12;
const MOST_ITERATIONS: u32 = 20;
const FIRST_NEGLIGIBLE: f64 = 1e-2;
/// The share of the squared terms' diagonal that counts as curvature in every direction.
const FOLDED_FLOOR: f64 = 0.01;

/// diag(diagonal) + Aᵀ diag(weights) A + Σ folded · Gram matrices + Σ vvᵀ over `dense_rows`,
/// bordered by the thresholds' columns.
pub(super) struct System {
    pub weights: Vec<f64>,
    pub folded: Vec<f64>,
    /// The rows' weights that the Gram matrices stand for.
    pub folded_weights: Vec<f64>,
    pub diagonal: Vec<f64>,
    pub borders: Vec<Vec<f64>>,
    pub dense_rows: Vec<Vec<f64>>,
}

impl System {
    pub fn new(program: &Program) -> Self {
        let borders = vec![vec![0.0; program.layout.stack.columns()]; program.thresholds.len()];
        Self {
            weights: program.layout.zeros(),
            folded: Vec::new(),
            folded_weights: program.layout.zeros(),
            diagonal: vec![0.0; program.variables()],
            borders,
            dense_rows: Vec::new(),
        }
    }
}

/// A solution w, with A·w on the weighted rows and the system's product with w.
#[derive(Clone)]
pub(super) struct Solved {
    pub w: Vec<f64>,
    pub r: Vec<f64>,
    image: Vec<f64>,
}

enum Factor {
    Single(Cholesky<f32>),
    Double(Cholesky<f64>),
}

pub(super) struct Normal<'a> {
    program: &'a Program<'a>,
    interrupt: Interrupt<'a>,
    pub folds: Vec<Fold>,
    /// A fold's small errors matter where its squares are nearly flat, as in a fit to the target alone.
    /// Once this is set, folds only precondition, and the system's products come from their rows.
    pub doubts_folds: bool,
    factor: Factor,
    /// The variables that are not fixed.
    columns: Columns,
    /// A residual in variable j matters in proportion to this.
    pub sensitivity: Vec<f64>,
    /// What a group of rows may leave out of the preconditioner, as a share of a variable's sure curvature.
    negligible: f64,
    /// Iterations past each solve's first, since the last factorisation.
    extra_iterations: u32,
    pub work: Work,
}

impl<'a> Normal<'a> {
    pub fn new(
        program: &'a Program,
        precise: bool,
        is_near_the_end: bool,
        interrupt: Interrupt<'a>,
    ) -> Result<Self, Interrupted> {
        let layout = program.layout;
        let n = layout.stack.columns() as f64;
        let precise = precise
            || n * n * n / 6.0 + layout.stack.weighted_size(&vec![1.0; layout.stack.rows()]).1 / 2.0 < SMALL_WORK;
        Ok(Self {
            program,
            interrupt,
            folds: if precise { Vec::new() } else { Fold::all(program, interrupt)? },
            factor: if precise { Factor::Double(Cholesky::default()) } else { Factor::Single(Cholesky::default()) },
            doubts_folds: false,
            columns: Columns::default(),
            sensitivity: Vec::new(),
            negligible: if precise { 0.0 } else { FIRST_NEGLIGIBLE / if is_near_the_end { 10.0 } else { 1.0 } },
            extra_iterations: 0,
            work: Work::default(),
        })
    }

    /// Builds the preconditioner. `Ok(false)` means that the system has no usable factor.
    pub fn prepare(&mut self, system: &System) -> Result<bool, Interrupted> {
        self.sharpen();
        let diagonal = self.full_diagonal(system);
        let picked: Vec<u32> = (0..diagonal.len() as u32).filter(|&j| !self.program.fixed[j as usize]).collect();
        if !picked.iter().all(|&j| diagonal[j as usize].is_finite()) {
            return Ok(false);
        }
        // A free variable with no curvature at all gets no step.
        let scale = picked
            .iter()
            .map(|&j| Some((DIAGONAL / diagonal[j as usize]).sqrt()).filter(|scale| scale.is_finite()).unwrap_or(0.0))
            .collect();
        self.columns = Columns::new(diagonal.len(), picked, scale);
        let mut boost = 1.0;
        while boost < 1e12 {
            self.work.factorizations += 1;
            let mut factor = std::mem::replace(&mut self.factor, Factor::Double(Cholesky::default()));
            let outcome = match &mut factor {
                Factor::Single(cholesky) => self.factor_into(cholesky, system, boost),
                Factor::Double(cholesky) => self.factor_into(cholesky, system, boost),
            };
            self.factor = factor;
            match outcome {
                Ok(()) => return Ok(true),
                Err(FactorError::Interrupted) => return Err(Interrupted),
                Err(FactorError::NotPositive) => boost *= 10.0,
            }
        }
        Ok(false)
    }

    /// Averaging less costs about four iterations, and double precision about twenty.
    fn sharpen(&mut self) {
        let extra = std::mem::take(&mut self.extra_iterations);
        if extra > 4 && self.negligible > 3e-5 {
            self.negligible /= 10.0;
        } else if extra > MOST_ITERATIONS {
            match self.factor {
                Factor::Single(_) => self.factor = Factor::Double(Cholesky::default()),
                Factor::Double(_) => self.negligible = 0.0,
            }
        }
    }

    fn full_diagonal(&self, system: &System) -> Vec<f64> {
        let mut diagonal = system.diagonal.clone();
        self.program.layout.stack.add_normal_diagonal(&system.weights, &mut diagonal);
        self.folds.iter().zip(&system.folded).for_each(|(fold, &weight)| fold.add_diagonal(weight, &mut diagonal));
        for row in &system.dense_rows {
            diagonal.iter_mut().zip(row).for_each(|(diagonal, value)| *diagonal += value * value);
        }
        diagonal
    }

    fn factor_into<T: Real>(&self, cholesky: &mut Cholesky<T>, system: &System, boost: f64) -> Result<(), FactorError> {
        let (layout, Columns { picked, scale, .. }, matrix) =
            (self.program.layout, &self.columns, &mut cholesky.matrix);
        let in_x = picked.partition_point(|&j| (j as usize) < layout.stack.columns());
        let folds: Vec<_> = self
            .folds
            .iter()
            .zip(&system.folded)
            .map(|(fold, weight)| (weight * fold.gram.unit, &fold.gram.matrix))
            .collect();
        matrix.set_scaled_sum(picked.len(), &folds, &scale[..in_x]);
        let mut floor = vec![0.0; system.diagonal.len()];
        self.folds
            .iter()
            .zip(&system.folded)
            .for_each(|(fold, weight)| fold.add_diagonal(FOLDED_FLOOR * weight, &mut floor));
        let negligible: Vec<f64> = picked
            .iter()
            .filter(|_| self.negligible > 0.0)
            .map(|&j| self.negligible * (system.diagonal[j as usize] + floor[j as usize]))
            .collect();
        let sum = GramSum {
            stack: &layout.stack,
            weights: &system.weights,
            dense_rows: &system.dense_rows,
            columns: &self.columns,
            negligible: &negligible,
        };
        sum.add_to(matrix, self.interrupt).map_err(|Interrupted| FactorError::Interrupted)?;
        for (b, &j) in picked.iter().enumerate() {
            // Rounding could otherwise leave a nearly singular matrix indefinite.
            matrix.add(b, b, system.diagonal[j as usize] * scale[b] * scale[b] + 2.0 * boost * T::EPSILON * DIAGONAL);
            if b >= in_x {
                let border = &system.borders[j as usize - layout.stack.columns()];
                (0..in_x).for_each(|a| matrix.add(a, b, border[picked[a] as usize] * scale[a] * scale[b]));
            }
        }
        cholesky.factor(layout.isa, self.interrupt)
    }

    fn apply(&mut self, system: &System, w: Vec<f64>) -> Solved {
        let (layout, n) = (self.program.layout, self.program.layout.stack.columns());
        let mut image: Vec<f64> = system.diagonal.iter().zip(&w).map(|(diagonal, w)| diagonal * w).collect();
        let mut r = layout.zeros();
        if self.doubts_folds {
            let mut weights = system.weights.clone();
            axpy(1.0, &system.folded_weights, &mut weights);
            layout.stack.add_normal_product(&w[..n], &weights, &mut r, &mut image);
        } else {
            layout.stack.add_normal_product(&w[..n], &system.weights, &mut r, &mut image);
            for (fold, &weight) in self.folds.iter().zip(&system.folded) {
                fold.add_product(layout.isa, weight, &w, &mut image);
            }
        }
        self.work.dose_products += 2;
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

    /// Iterates until the root mean square of sensitivity · residual is under `accuracy`.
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
        for iteration in 0..MOST_ITERATIONS {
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
            let squares: f64 =
                residual.iter().zip(&self.sensitivity).map(|(residual, weight)| (residual * weight).powi(2)).sum();
            if squares <= accuracy * accuracy * self.columns.picked.len() as f64 {
                break;
            }
        }
        Ok(solved)
    }
}
