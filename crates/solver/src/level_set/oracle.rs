//! The sets of one level's feasibility problems (4.3), and their values and subgradients at x.
//! In order: the objective's level set, the constraints, the bounds as a penalty, earlier levels.

use super::fold::Fold;
use super::screen::Screen;
use super::{Nonnegativity, Settings};
use crate::layout::Layout;
use crate::linalg::vector::{axpy, difference, dot, scaled};
use crate::linalg::{Interrupt, Interrupted};
use crate::{Function, StopReason, Work};
use rayon::prelude::*;

/// Under this, handing work to another thread costs more than doing it.
const FEWEST_ROWS_TO_SHARE: usize = 2000;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Objective,
    Constraint(usize),
    Bounds,
    EarlierLevel,
}

/// { x : function(x) ≤ bound }
struct Set<'a> {
    role: Role,
    /// `None` for the bounds' penalty.
    function: Option<&'a Function>,
    /// Decides membership, where `function` is only a mean penalty.
    test: Option<&'a Function>,
    bound: f64,
    tolerance: f64,
    value: f64,
    violation: f64,
}

pub(super) struct Oracle<'a> {
    layout: &'a Layout<'a>,
    sets: Vec<Set<'a>>,
    fold: Option<Fold>,
    screen: Screen,
    clips: bool,
    r: Vec<f64>,
    /// Scratch space for gradients worked out side by side.
    slopes: Vec<Vec<f64>>,
    /// x less its clipped self.
    outside: Vec<f64>,
    /// With the bounds as a penalty: whether the clipped x lies in every set too.
    clipped_is_feasible: bool,
    pub floor: f64,
    pub work: Work,
}

impl<'a> Oracle<'a> {
    /// For the level that follows those `finished` at the given values.
    pub fn new(
        layout: &'a Layout,
        finished: &[f64],
        settings: &Settings,
        interrupt: Interrupt,
    ) -> Result<Self, Interrupted> {
        let problem = layout.problem;
        let set = |role, function, test, (bound, tolerance)| Set {
            role,
            function,
            test,
            bound,
            tolerance,
            value: 0.0,
            violation: 0.0,
        };
        let objective = problem.levels.get(finished.len());
        let mut sets: Vec<Set> =
            objective.map(|_| set(Role::Objective, objective, None, (f64::INFINITY, 0.0))).into_iter().collect();
        for (index, constraint) in problem.constraints.iter().enumerate() {
            let function = constraint.penalty.as_ref().unwrap_or(&constraint.function);
            let test = constraint.penalty.as_ref().map(|_| &constraint.function);
            sets.push(set(Role::Constraint(index), Some(function), test, (0.0, constraint.tolerance)));
        }
        let clips = settings.nonnegativity == Nonnegativity::Clip;
        if !clips {
            sets.push(set(Role::Bounds, None, None, (0.0, 0.0)));
        }
        for (level, &best) in problem.levels.iter().zip(finished) {
            sets.push(set(Role::EarlierLevel, Some(level), None, problem.level_bound(level, best)));
        }
        let fold = objective.map(|objective| Fold::if_cheaper(layout, objective, interrupt)).transpose()?.flatten();
        let unfolded = sets.iter().filter_map(|set| Self::unfolded(set, &fold));
        let screen = Screen::new(layout, &unfolded.flat_map(Function::terms).collect::<Vec<_>>());
        let floor = objective.map_or(f64::NEG_INFINITY, |objective| problem.floor(objective));
        let (r, slopes) = (layout.zeros(), vec![layout.zeros(); sets.len().min(8)]);
        Ok(Self {
            layout,
            sets,
            fold,
            screen,
            clips,
            r,
            slopes,
            outside: Vec::new(),
            clipped_is_feasible: false,
            floor,
            work: Work::default(),
        })
    }

    fn unfolded<'f>(set: &Set<'f>, fold: &'f Option<Fold>) -> Option<&'f Function> {
        fold.as_ref().filter(|_| set.role == Role::Objective).map(|fold| &fold.rest).or(set.function)
    }

    pub fn set_level(&mut self, level: f64, cut: f64) {
        if let Some(set) = self.sets.first_mut().filter(|set| set.role == Role::Objective) {
            // Steps with λ ≤ 1 never cross a curved boundary, so some tolerance is needed.
            set.tolerance = if level <= self.floor {
                super::FLOOR_DISTANCE
            } else {
                self.layout.problem.tolerance.min(cut / 100.0)
            };
            set.bound = level;
        }
    }

    pub fn evaluate(&mut self, x: &[f64]) {
        if !self.clips {
            let clipped = self.clipped(x);
            self.outside = vec![0.0; x.len()];
            self.evaluate_sets(&clipped);
            self.clipped_is_feasible = self.violated().is_empty();
            if self.clipped_is_feasible || clipped == x {
                return;
            }
            self.outside = difference(x, &clipped);
        }
        self.evaluate_sets(x);
    }

    fn evaluate_sets(&mut self, x: &[f64]) {
        self.work.dose_products += 1;
        let Self { layout, fold, screen, r, .. } = self;
        match fold {
            Some(fold) => rayon::join(|| screen.product(layout, x, false, r), || fold.evaluate(layout, x)).0,
            None => screen.product(layout, x, false, r),
        }
        self.update_sets(x);
        if self.screen.is_partial && self.violated().is_empty() {
            self.screen.product(self.layout, x, true, &mut self.r);
            self.update_sets(x);
        }
    }

    fn update_sets(&mut self, x: &[f64]) {
        let layout = self.layout;
        for set in &mut self.sets {
            set.value = match Self::unfolded(set, &self.fold) {
                Some(function) => layout.value(function, &self.r),
                None => dot(&self.outside, &self.outside) / x.len() as f64,
            };
            if let Some(fold) = self.fold.as_ref().filter(|_| set.role == Role::Objective) {
                set.value += fold.value;
            }
            set.violation = set.test.map_or(set.value - set.bound, |test| layout.value(test, &self.r));
        }
    }

    /// Moves x by `change`, or by less where a function would be infinite, and returns the move made.
    pub fn advance(&mut self, x: &mut Vec<f64>, mut change: Vec<f64>) -> Option<Vec<f64>> {
        for _ in 0..40 {
            let mut next = x.clone();
            axpy(1.0, &change, &mut next);
            if !next.iter().all(|value| value.abs() < 1e150) {
                return None;
            }
            if self.clips {
                next = self.clipped(&next);
            }
            self.evaluate(&next);
            if self.sets.iter().all(|set| set.value.is_finite()) {
                return Some(difference(&next, &std::mem::replace(x, next.clone())));
            }
            change = scaled(0.5, &change);
        }
        None
    }

    /// The exact Φ at a solution that was just evaluated; `None` without an objective.
    pub fn settle(&mut self, x: &[f64]) -> Option<f64> {
        let value = self.objective()?;
        let Some(fold) = &mut self.fold else { return Some(value) };
        let estimate = fold.value;
        fold.anchor_at(self.layout, x);
        fold.evaluate(self.layout, x);
        Some(value - estimate + fold.value)
    }

    pub fn clipped(&self, x: &[f64]) -> Vec<f64> {
        self.layout.problem.clamped(Some(x))
    }

    pub fn set_count(&self) -> usize {
        self.sets.len()
    }

    pub fn violated(&self) -> Vec<usize> {
        let is_outside = |set: &Set| set.violation > set.tolerance * (1.0 - 1e-9) || set.violation.is_nan();
        (0..self.sets.len()).filter(|&index| is_outside(&self.sets[index])).collect()
    }

    pub fn is_feasible(&self) -> bool {
        if self.clips { self.violated().is_empty() } else { self.clipped_is_feasible }
    }

    pub fn objective(&self) -> Option<f64> {
        self.sets.first().filter(|set| set.role == Role::Objective).map(|set| set.value)
    }

    /// The largest violation of a constraint.
    pub fn violation(&self) -> f64 {
        self.sets
            .iter()
            .filter(|set| matches!(set.role, Role::Constraint(_)))
            .fold(0.0, |max, set| max.max(set.violation))
    }

    /// φᵢ(x)
    pub fn excess(&self, set: usize) -> f64 {
        self.sets[set].value - self.sets[set].bound
    }

    /// ξ ∈ ∂φᵢ(x) for each of the sets.
    pub fn gradients(&mut self, sets: &[usize]) -> Vec<Vec<f64>> {
        self.work.gradients += sets.len() as u64;
        self.work.dose_products += sets.iter().filter(|&&set| self.sets[set].function.is_some()).count() as u64;
        let mut scratch = std::mem::take(&mut self.slopes);
        let gradients = if self.layout.stack.rows() < FEWEST_ROWS_TO_SHARE || sets.len() > scratch.len() {
            sets.iter().map(|&set| self.gradient(set, &mut scratch[0])).collect()
        } else {
            sets.par_iter().zip(&mut scratch).map(|(&set, slopes)| self.gradient(set, slopes)).collect()
        };
        self.slopes = scratch;
        gradients
    }

    fn gradient(&self, index: usize, slopes: &mut [f64]) -> Vec<f64> {
        let set = &self.sets[index];
        let Some(function) = Self::unfolded(set, &self.fold) else {
            return scaled(2.0 / self.outside.len() as f64, &self.outside);
        };
        let mut gradient = subgradient(self.layout, function, &self.r, slopes);
        if let Some(fold) = self.fold.as_ref().filter(|_| set.role == Role::Objective) {
            axpy(1.0, &fold.gradient, &mut gradient);
        }
        gradient
    }

    /// Any function's value at x, and the row products behind it.
    pub fn value_of(&mut self, function: &Function, x: &[f64]) -> (f64, Vec<f64>) {
        let (mut mask, mut r) = (self.layout.zeros(), self.layout.zeros());
        function.terms().for_each(|term| self.layout.mark(term, &mut mask));
        self.layout.stack.partial_product(x, &mask, &mut r);
        self.work.dose_products += 1;
        (self.layout.value(function, &r), r)
    }

    pub fn gradient_of(&mut self, function: &Function, r: &[f64]) -> Vec<f64> {
        self.work.gradients += 1;
        self.work.dose_products += 1;
        subgradient(self.layout, function, r, &mut self.slopes[0])
    }

    /// A zero subgradient means that x minimises the set's function, so the set is empty.
    pub fn explain_zero_gradient(&self, index: usize) -> Unsolved {
        match self.sets[index].role {
            Role::Objective => Unsolved::Stopped(StopReason::FloorReached),
            Role::Constraint(constraint) => Unsolved::LooksEmpty(constraint),
            Role::Bounds | Role::EarlierLevel => Unsolved::Stopped(StopReason::Stalled),
        }
    }
}

/// `slopes` is scratch space, zero before and after.
fn subgradient(layout: &Layout, function: &Function, r: &[f64], slopes: &mut [f64]) -> Vec<f64> {
    let sum = match function.branches.as_slice() {
        [only] => only,
        _ => function.largest(|term| layout.term_value(term, r)).0,
    };
    if sum.terms().next().is_none() {
        return vec![0.0; layout.stack.columns()];
    }
    layout.add_slopes(sum, r, slopes);
    let gradient = layout.transposed(slopes);
    for &block in sum.terms().flat_map(|term| &layout.term_blocks[term]) {
        slopes[layout.stack.rows_of(block)].fill(0.0);
    }
    gradient
}

pub(super) enum Unsolved {
    Stopped(StopReason),
    /// No point seems to meet this constraint.
    LooksEmpty(usize),
}
