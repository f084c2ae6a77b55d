//! Minimise each level in turn, subject to the constraints and to lower ≤ x ≤ upper.

use super::linalg::Matrix;
use super::terms::{Kind, Shape};
use super::{Curves, Operand, OperandId, Operands, Products};
use std::sync::Arc;

#[derive(Clone)]
pub struct Problem {
    pub operands: Operands,
    /// The operands that are not linear in x, if there are any.
    pub curves: Option<Arc<Curves>>,
    /// The operand whose columns tell how much each variable does.
    pub main_operand: OperandId,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub terms: Vec<Term>,
    pub levels: Vec<Function>,
    pub constraints: Vec<Constraint>,
    pub slack: Slack,
    /// How far a finished level's bound may be missed when its slack is zero.
    pub tolerance: f64,
}

/// A convex function `shape` of the residuals eᵢ = sign · (A·x)[rowsᵢ] − offsetsᵢ.
#[derive(Clone)]
pub struct Term {
    pub operand: OperandId,
    /// Distinct rows, at least one.
    pub rows: Vec<u32>,
    pub sign: f64,
    pub offsets: Vec<f64>,
    /// Each row's positive weight in a mean; they sum to one.
    pub shares: Vec<f64>,
    pub shape: Shape,
    /// A change in the residuals that is too small to matter.
    pub resolution: f64,
}

/// constant + Σ weight · term + Σ weight · maximum, with positive weights.
#[derive(Debug, Clone, Default)]
pub struct Sum {
    pub parts: Vec<(f64, usize)>,
    pub constant: f64,
    /// Their own branches have none.
    pub maxima: Vec<(f64, Function)>,
}

/// The largest of one or more sums.
#[derive(Debug, Clone)]
pub struct Function {
    pub branches: Vec<Sum>,
}

/// `function` ≤ 0, met when it is at most `tolerance`.
#[derive(Debug, Clone)]
pub struct Constraint {
    pub function: Function,
    pub tolerance: f64,
    /// A mean penalty with the same zero set, for the projection methods to aim at.
    pub penalty: Option<Function>,
    /// With a weight it is elastic: it may be missed, and that times the miss is added to the objective. Nothing is then proven.
    pub weight: Option<f64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Slack {
    pub relative: f64,
    pub absolute: f64,
}

impl Slack {
    pub const DEFAULT: Self = Self { relative: 0.1, absolute: 1e-8 };
}

/// A tolerance is absolute for a limit of size one or more, and relative under that.
pub fn scaled_tolerance(tolerance: f64, size: f64) -> f64 {
    if size > 0.0 { tolerance * size.min(1.0) } else { tolerance }
}

impl Constraint {
    pub fn new(function: Function, tolerance: f64) -> Self {
        Self { function, tolerance, penalty: None, weight: None }
    }
}

impl Term {
    /// With the same share for each row, and a resolution of 0.01.
    pub fn even(operand: OperandId, rows: Vec<u32>, sign: f64, offsets: Vec<f64>, shape: Shape) -> Self {
        let shares = vec![(rows.len() as f64).recip(); rows.len()];
        Self { operand, rows, sign, offsets, shares, shape, resolution: 0.01 }
    }

    /// On these places of its rows alone, and their share of it.
    pub fn part(&self, places: &[usize]) -> (Self, f64) {
        let share: f64 = places.iter().map(|&place| self.shares[place]).sum();
        let (rows, offsets) = places.iter().map(|&place| (self.rows[place], self.offsets[place])).unzip();
        (
            Self { rows, offsets, shares: places.iter().map(|&place| self.shares[place] / share).collect(), ..*self },
            share,
        )
    }

    pub fn is_smooth(&self) -> bool {
        matches!(self.shape, Shape::Mean | Shape::Square | Shape::Hinge(2.0))
    }

    /// The residuals, given the product's value for each of the term's rows.
    pub fn residuals(&self, products: impl Iterator<Item = f64>) -> Vec<f64> {
        products.zip(&self.offsets).map(|(product, offset)| self.sign * product - offset).collect()
    }

    /// The value, given each operand's whole product with x.
    pub fn value(&self, products: &Products) -> f64 {
        self.shape.value(&self.residuals_at(products), &self.shares)
    }

    /// The value where every product is zero.
    pub fn value_at_zero(&self) -> f64 {
        self.shape.value(&self.residuals(std::iter::repeat(0.0)), &self.shares)
    }

    pub fn residuals_at(&self, products: &Products) -> Vec<f64> {
        let product = &products[self.operand];
        self.residuals(self.rows.iter().map(|&row| product[row as usize]))
    }
}

impl Sum {
    pub fn value(&self, mut term_value: impl FnMut(usize) -> f64) -> f64 {
        let mut of_parts =
            |sum: &Sum| sum.parts.iter().fold(sum.constant, |sum, &(weight, term)| sum + weight * term_value(term));
        let plain = of_parts(self);
        let mut largest =
            |function: &Function| function.branches.iter().map(&mut of_parts).fold(f64::NEG_INFINITY, f64::max);
        self.maxima.iter().fold(plain, |sum, (weight, function)| sum + weight * largest(function))
    }

    /// Times a factor that is not negative. What that makes zero is left out.
    pub fn scaled(&self, factor: f64) -> Self {
        fn of<T: Clone>(parts: &[(f64, T)], factor: f64) -> Vec<(f64, T)> {
            parts.iter().map(|part| (factor * part.0, part.1.clone())).filter(|part| part.0 > 0.0).collect()
        }
        Self { parts: of(&self.parts, factor), constant: factor * self.constant, maxima: of(&self.maxima, factor) }
    }

    pub fn add(&mut self, other: &Sum) {
        self.parts.extend(&other.parts);
        self.constant += other.constant;
        self.maxima.extend_from_slice(&other.maxima);
    }

    /// With those inside its maxima.
    pub fn terms(&self) -> impl Iterator<Item = usize> {
        let inner = self.maxima.iter().flat_map(|part| &part.1.branches);
        std::iter::once(self).chain(inner).flat_map(|sum| &sum.parts).map(|part| part.1)
    }

    fn for_each_term(&mut self, visit: &mut dyn FnMut(&mut usize)) {
        self.parts.iter_mut().for_each(|part| visit(&mut part.1));
        self.maxima.iter_mut().flat_map(|part| &mut part.1.branches).for_each(|sum| sum.for_each_term(visit));
    }
}

impl Function {
    pub fn zero() -> Self {
        Self { branches: vec![Sum::default()] }
    }

    pub fn of_term(term: usize) -> Self {
        Self { branches: vec![Sum { parts: vec![(1.0, term)], ..Sum::default() }] }
    }

    /// The largest branch and its value, with NaN counted as infinite.
    pub fn largest(&self, mut term_value: impl FnMut(usize) -> f64) -> (&Sum, f64) {
        let mut largest = (&self.branches[0], f64::NEG_INFINITY);
        for sum in &self.branches {
            let value = sum.value(&mut term_value);
            let value = if value.is_nan() { f64::INFINITY } else { value };
            if value > largest.1 {
                largest = (sum, value);
            }
        }
        largest
    }

    pub fn value(&self, term_value: impl FnMut(usize) -> f64) -> f64 {
        self.largest(term_value).1
    }

    /// The sum with a function of as many branches, branch by branch.
    pub fn plus(mut self, other: &Function) -> Function {
        for (sum, other) in self.branches.iter_mut().zip(&other.branches) {
            sum.add(other);
        }
        self
    }

    pub fn terms(&self) -> impl Iterator<Item = usize> {
        self.branches.iter().flat_map(Sum::terms)
    }
}

impl Problem {
    /// On one matrix, with x ≥ 0 and nothing else asked yet. Also returns that matrix's id.
    pub fn on(matrix: Matrix) -> (Self, OperandId) {
        let (lower, upper) = (vec![0.0; matrix.columns()], vec![f64::INFINITY; matrix.columns()]);
        let ((operands, main_operand), slack) = (Operands::single(Arc::new(Operand::new(matrix))), Slack::DEFAULT);
        let (terms, levels, constraints, curves, tolerance) = (Vec::new(), Vec::new(), Vec::new(), None, 1e-6);
        (
            Self { operands, curves, main_operand, lower, upper, terms, levels, constraints, slack, tolerance },
            main_operand,
        )
    }

    pub fn variables(&self) -> usize {
        self.lower.len()
    }

    /// The most that one unit of each variable gives a row of the main operand.
    pub fn column_peaks(&self) -> &[f64] {
        &self.operands[self.main_operand].column_peaks
    }

    /// `x`, or zero, moved inside the bounds.
    pub fn clamped(&self, x: Option<&[f64]>) -> Vec<f64> {
        (0..self.variables()).map(|j| x.map_or(0.0, |x| x[j]).clamp(self.lower[j], self.upper[j])).collect()
    }

    /// A value that the function is never under, read off its form; −∞ where there is none.
    pub fn floor(&self, function: &Function) -> f64 {
        function.value(|term| self.terms[term].shape.floor(f64::NEG_INFINITY))
    }

    /// The same problem without the terms that no function uses, whose rows a solve would otherwise prepare.
    pub fn without_unused_terms(&self) -> Self {
        let mut problem = Self { terms: Vec::new(), ..self.clone() };
        let constraints = problem
            .constraints
            .iter_mut()
            .flat_map(|constraint| std::iter::once(&mut constraint.function).chain(&mut constraint.penalty));
        let mut places = vec![None; self.terms.len()];
        for sum in problem.levels.iter_mut().chain(constraints).flat_map(|function| &mut function.branches) {
            sum.for_each_term(&mut |term| {
                *term = *places[*term].get_or_insert_with(|| {
                    problem.terms.push(self.terms[*term].clone());
                    problem.terms.len() - 1
                });
            });
        }
        problem
    }

    /// A distance from the optimum that counts as none: the absolute slack, unless that would hide
    /// residuals that matter, as it would for a function whose values are all tiny.
    pub fn absolute_gap(&self, function: &Function) -> f64 {
        let size = |term: usize| self.terms[term].shape.size_at(self.terms[term].resolution);
        let sizes = function.branches.iter().map(|sum| Sum { constant: 0.0, ..sum.clone() }.value(size));
        self.slack.absolute.min(sizes.fold(0.0, f64::max))
    }

    /// The bound that a level finished at `best` puts on later levels, and its tolerance.
    pub fn level_bound(&self, function: &Function, best: f64) -> (f64, f64) {
        let is_chosen = self.slack.absolute > Slack::DEFAULT.absolute;
        let absolute = if is_chosen { self.slack.absolute } else { self.absolute_gap(function) };
        let bound = best + self.slack.relative * best.abs() + absolute;
        let has_room = bound - best > 1e-9 * best.abs();
        (bound, if has_room { 0.0 } else { scaled_tolerance(self.tolerance, best.abs()) })
    }

    /// Bounds a finished level. Penalties that reached zero become limits on their rows, which say
    /// nearly the same and are far better conditioned than a sum of powers with a tiny bound.
    pub fn keep_level(&mut self, function: &Function, best: f64) {
        let (bound, tolerance) = self.level_bound(function, best);
        let power_of = |term: usize| if let Shape::Hinge(power) = self.terms[term].shape { Some(power) } else { None };
        let Some(powers) = function
            .terms()
            .map(power_of)
            .collect::<Option<Vec<f64>>>()
            .filter(|_| best == 0.0 && bound > 0.0 && function.branches.iter().all(|sum| sum.maxima.is_empty()))
        else {
            let branches =
                function.branches.iter().map(|sum| Sum { constant: sum.constant - bound, ..sum.clone() }).collect();
            return self.constraints.push(Constraint::new(Function { branches }, tolerance));
        };
        let weight: f64 = function.branches.iter().flat_map(|sum| &sum.parts).map(|part| part.0).sum();
        for (term, power) in function.terms().zip(powers) {
            self.terms.push(Term { shape: Shape::Max, ..self.terms[term].clone() });
            let by_row = Constraint::new(Function::of_term(self.terms.len() - 1), (bound / weight).powf(power.recip()));
            self.constraints.push(Constraint { penalty: Some(Function::of_term(term)), ..by_row });
        }
    }

    /// Each operand's product with x, in plain f64 from the matrix as given.
    pub fn products(&self, x: &[f64]) -> Products {
        let mut products = self.operands.map(|operand| operand.matrix.product(x));
        self.curves.iter().for_each(|curves| curves.apply(&mut products));
        products
    }

    /// Whether it has one level, which is a sum of terms that a descent minimises well.
    pub fn is_smooth(&self) -> bool {
        let is_smooth = |sum: &Sum| sum.maxima.is_empty() && sum.terms().all(|term| self.terms[term].is_smooth());
        matches!(&self.levels[..], [Function { branches }] if matches!(&branches[..], [sum] if is_smooth(sum)))
    }

    /// Whether any level or constraint has a term on a curve.
    pub fn is_curved(&self) -> bool {
        let functions = self.levels.iter().chain(self.constraints.iter().map(|constraint| &constraint.function));
        let mut operands = functions.flat_map(Function::terms).map(|term| self.terms[term].operand);
        self.curves.as_ref().is_some_and(|curves| operands.any(|operand| curves.is_output(operand)))
    }

    pub fn value(&self, function: &Function, products: &Products) -> f64 {
        function.value(|term| self.terms[term].value(products))
    }

    /// How far the constraint is missed beyond its tolerance.
    pub fn miss(&self, constraint: &Constraint, products: &Products) -> f64 {
        (self.value(&constraint.function, products) - constraint.tolerance).max(0.0)
    }

    pub fn is_met(&self, products: &Products) -> bool {
        self.constraints.iter().all(|constraint| self.miss(constraint, products) == 0.0)
    }

    /// The term that a sum bounds row by row, if that is all it does.
    pub fn row_limit(&self, sum: &Sum) -> Option<usize> {
        let &[(weight, index)] = sum.parts.as_slice() else { return None };
        let term = &self.terms[index];
        let by_row = term.shape == Shape::Max || (term.shape == Shape::Mean && term.rows.len() == 1);
        (weight == 1.0 && by_row && sum.maxima.is_empty()).then_some(index)
    }
}
