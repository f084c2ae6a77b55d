//! A stage in the form that the Newton step needs: minimise F₀ subject to Fₖ ≤ 0, where
//!
//! Fₖ = constant + linear·w + Σ squared terms + Σ pieces weight·share·φ(v), with each v ≥ its residual.
//!
//! The variables w are x, then a few thresholds: one for each maximum, tail mean, power mean, root,
//! worst case and limit that may give way.

use super::stage::{Stage, Task};
use crate::interior::context::Context;
use crate::interior::tuning;
use crate::layout::Layout;
use crate::linalg::{Stack, vector};
use crate::terms::{Cost, Kind, Lowering};
use crate::{Problem, Sum};

pub struct Program<'a> {
    pub layout: &'a Layout<'a>,
    /// The variables outside the working set; empty for none.
    pub excluded: Vec<bool>,
    /// The stack without the columns outside the working set.
    restricted: Option<Stack>,
    /// Whether iterates are computed from `restricted`, so that their gradient lacks the fixed variables' entries.
    pub has_partial_gradient: bool,
    /// Whether its constant Hessian is taken from Gram matrices of all the columns, which later solves use again.
    pub is_one_of_many: bool,
    pub thresholds: Vec<Threshold>,
    pub bounds: Vec<Bound>,
    /// F₀, then the inequalities.
    pub functions: Vec<Smooth<'a>>,
    pub families: Vec<Family>,
    /// Variables that no row uses, whose bounds meet, or that are outside the working set.
    pub fixed: Vec<bool>,
    /// Variables that nothing stops from growing. The barrier alone would send them to infinity.
    pub unopposed: Vec<usize>,
    /// F₀'s squared terms as ½ Σ slope·r² + shift·r.
    pub slope: Vec<f64>,
    pub shift: Vec<f64>,
    /// A step removes all of a piece's residual, but only quarters a square's excess over a tight limit.
    /// So a limit's squares become pieces, unless they have more rows than this and are worth a constant Hessian.
    most_split_rows: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Threshold {
    /// Of this term: a maximum or a tail mean.
    Level(usize),
    /// Of this term: a power mean, as min over t of its tangent form t·φ(v/t) + c·t.
    Stretch(usize),
    /// Of this term: a squared power mean, as the least u² with u at least the mean.
    Root(usize),
    WorstCase,
    /// Of this maximum in this function's sum.
    Maximum {
        payer: usize,
        place: usize,
    },
    GiveWay(usize),
}

/// sign · (w[variable] − value) ≥ 0
pub struct Bound {
    pub variable: usize,
    pub sign: f64,
    pub value: f64,
}

#[derive(Default)]
pub struct Smooth<'a> {
    pub source: Option<&'a Sum>,
    /// The limit that this is a branch of; `None` for the objective, its branches, and roots.
    pub limit: Option<usize>,
    pub constant: f64,
    /// Over x; empty for none.
    pub linear: Vec<f64>,
    pub thresholds: Vec<(usize, f64)>,
    /// Empty where the squares are pieces.
    pub squares: Vec<(f64, usize)>,
    /// Set where this is the inequality that holds a root up.
    pub root: Option<Root>,
    /// Set where this is a branch of a maximum inside a sum, whose variable `payer` includes linearly.
    pub branch_of: Option<Root>,
}

/// Function `payer` includes weight · w[variable]², or for a maximum weight · w[variable].
#[derive(Clone, Copy)]
pub struct Root {
    pub variable: usize,
    pub payer: usize,
    pub weight: f64,
}

/// One piece for each row of a term: flip·e + shift − level ≤ v, at a cost that `owner` pays.
#[derive(Clone, Copy)]
pub struct Family {
    pub term: usize,
    pub flip: f64,
    pub shift: f64,
    pub cost: Cost,
    pub weight: f64,
    pub owner: usize,
    /// Set where the rows are a limit by themselves.
    pub limit: Option<usize>,
    /// The variable subtracted from the residual.
    pub level: Option<usize>,
    /// The variable that scales v.
    pub stretch: Option<usize>,
}

impl Family {
    fn new(term: usize, cost: Cost, weight: f64, owner: usize) -> Self {
        Self { term, flip: 1.0, shift: 0.0, cost, weight, owner, limit: None, level: None, stretch: None }
    }
}

impl<'a> Program<'a> {
    pub fn new(context: Context<'a>, stage: &Stage<'a>, excluded: &[bool]) -> Self {
        let layout = context.layout;
        let mut program = Self {
            layout,
            excluded: excluded.to_vec(),
            restricted: None,
            has_partial_gradient: false,
            is_one_of_many: context.settings.is_one_of_many
                && layout.stack.columns() <= context.settings.thresholds.most_without_working_set,
            thresholds: Vec::new(),
            bounds: Vec::new(),
            functions: vec![Smooth::default()],
            families: Vec::new(),
            fixed: Vec::new(),
            unopposed: Vec::new(),
            slope: layout.zeros(),
            shift: layout.zeros(),
            most_split_rows: if stage.is_safeguarded {
                usize::MAX
            } else {
                tuning::SPLIT_SQUARES_ROWS
                    * layout.stack.columns().min(context.settings.thresholds.most_without_working_set)
            },
        };
        if let Task::Minimise(objective) = stage.task {
            program.add_objective(&objective.branches);
        }
        for (index, limit) in stage.limits.iter().enumerate() {
            let weight = if let Task::Elastic = stage.task { Some(1.0) } else { limit.weight };
            let give_way = weight.map(|_| program.add_threshold(Threshold::GiveWay(index)));
            program.functions[0].thresholds.extend(give_way.zip(weight));
            for sum in &limit.function.branches {
                program.add_inequality(sum, Some(index), limit.bound + limit.widening, give_way);
            }
        }
        for &(weight, term) in &program.functions[0].squares {
            layout.add_square(weight, term, &mut program.slope, &mut program.shift);
        }
        program.add_bounds(excluded);
        let is_moving: Vec<bool> = program.fixed[..layout.stack.columns()].iter().map(|is_fixed| !is_fixed).collect();
        let moving = is_moving.iter().filter(|&&is_moving| is_moving).count();
        // With the Gram matrices of all the columns at hand, little is left that the copy would speed up.
        if !program.is_one_of_many && (moving as f64) < tuning::MOST_SHARE_TO_RESTRICT * is_moving.len() as f64 {
            program.restricted = Some(layout.stack.restricted(&is_moving));
        }
        program
    }

    /// For products with a step, and with the transpose where only the variables that can move matter.
    pub fn moving(&self) -> &Stack {
        self.restricted.as_ref().unwrap_or(&self.layout.stack)
    }

    /// For a run that seldom prices the fixed variables. It is the same product only if they are zero.
    pub fn with_partial_gradient(self) -> Self {
        let Problem { lower, .. } = self.layout.problem;
        let are_zero = lower.iter().zip(&self.fixed).all(|(&lower, &is_fixed)| !is_fixed || lower == 0.0);
        Self { has_partial_gradient: self.is_restricted() && are_zero, ..self }
    }

    /// So that it and a larger one are not in memory together.
    pub fn drop_restricted(&mut self) {
        self.restricted = None;
    }

    pub fn is_restricted(&self) -> bool {
        self.restricted.is_some()
    }

    pub fn variables(&self) -> usize {
        self.layout.stack.columns() + self.thresholds.len()
    }

    /// Whether function k is a branch of the objective's worst case.
    pub fn is_branch(&self, k: usize) -> bool {
        k > 0 && matches!(self.functions[k], Smooth { limit: None, root: None, branch_of: None, .. })
    }

    /// The pair (S, λ) of function k ≥ 1; the bounds' pairs come before these, and the pieces' after.
    pub fn pair_of(&self, function: usize) -> usize {
        self.bounds.len() + function - 1
    }

    /// The sign with which a family's residuals rise with their rows' products.
    pub fn direction(&self, family: &Family) -> f64 {
        family.flip * self.layout.problem.terms[family.term].sign
    }

    fn add_threshold(&mut self, threshold: Threshold) -> usize {
        self.thresholds.push(threshold);
        self.variables() - 1
    }

    fn add_objective(&mut self, branches: &'a [Sum]) {
        if let [sum] = branches {
            return self.add_sum(0, sum);
        }
        let worst = self.add_threshold(Threshold::WorstCase);
        self.functions[0].thresholds.push((worst, 1.0));
        branches.iter().for_each(|sum| self.add_inequality(sum, None, 0.0, Some(worst)));
    }

    /// sum ≤ bound + w[level]
    fn add_inequality(&mut self, sum: &'a Sum, limit: Option<usize>, bound: f64, level: Option<usize>) {
        if let Some(term) = self.layout.problem.row_limit(sum).filter(|_| limit.is_some()) {
            self.families.push(Family {
                shift: sum.constant - bound,
                limit,
                level,
                ..Family::new(term, Cost::Hard, 1.0, 0)
            });
            return;
        }
        let thresholds = level.map(|variable| (variable, -1.0)).into_iter().collect();
        self.functions.push(Smooth { limit, constant: -bound, thresholds, ..Smooth::default() });
        self.add_sum(self.functions.len() - 1, sum);
    }

    fn add_sum(&mut self, owner: usize, sum: &'a Sum) {
        self.functions[owner].source = Some(sum);
        self.functions[owner].constant += sum.constant;
        for (place, &(weight, ref maximum)) in sum.maxima.iter().enumerate() {
            let variable = self.add_threshold(Threshold::Maximum { payer: owner, place });
            self.functions[owner].thresholds.push((variable, weight));
            for branch in &maximum.branches {
                let branch_of = Some(Root { variable, payer: owner, weight });
                self.functions.push(Smooth { branch_of, thresholds: vec![(variable, -1.0)], ..Smooth::default() });
                self.add_sum(self.functions.len() - 1, branch);
            }
        }
        let splits_squares = self.functions[owner].limit.is_some() && self.squared_rows(sum) <= self.most_split_rows;
        for &(weight, term) in &sum.parts {
            let family = |cost| Family::new(term, cost, weight, owner);
            let both_sides = |cost| [1.0, -1.0].map(|flip| Family { flip, ..family(cost) });
            match self.layout.problem.terms[term].shape.lowering() {
                Lowering::Linear => self.add_linear(owner, weight, term),
                Lowering::Quadratic if splits_squares => self.families.extend(both_sides(Cost::plain_power(2.0))),
                Lowering::Quadratic => self.functions[owner].squares.push((weight, term)),
                Lowering::OneSided(cost) => self.families.push(family(cost)),
                Lowering::TwoSided(cost) => self.families.extend(both_sides(cost)),
                Lowering::AboveLevel { cost, share } => {
                    let level = self.add_threshold(Threshold::Level(term));
                    self.functions[owner].thresholds.push((level, weight));
                    self.families.push(Family { weight: weight / share, level: Some(level), ..family(cost) });
                }
                Lowering::PowerMean(p) => self.add_power_mean(family(Cost::Power { p, factor: 1.0 }), p),
                Lowering::SquaredPowerMean(p) => {
                    let variable = self.add_threshold(Threshold::Root(term));
                    let root = Some(Root { variable, payer: owner, weight });
                    self.functions.push(Smooth { root, thresholds: vec![(variable, -1.0)], ..Smooth::default() });
                    let (owner, cost) = (self.functions.len() - 1, Cost::Power { p, factor: 1.0 });
                    self.add_power_mean(Family { owner, weight: 1.0, ..family(cost) }, p);
                }
            }
        }
    }

    fn squared_rows(&self, sum: &Sum) -> usize {
        let terms = sum.parts.iter().map(|part| &self.layout.problem.terms[part.1]);
        terms.filter(|term| term.shape.lowering() == Lowering::Quadratic).map(|term| term.offsets.len()).sum()
    }

    /// Young's inequality: ±(mean |v|ᵖ)^(1/p) = min over t of ±(1 − 1/p)·t ± t·mean |v/t|ᵖ / p.
    fn add_power_mean(&mut self, family: Family, p: f64) {
        let stretch = self.add_threshold(Threshold::Stretch(family.term));
        self.functions[family.owner].thresholds.push((stretch, family.weight * (p - 1.0).abs() / p));
        self.families.push(Family { stretch: Some(stretch), ..family });
    }

    fn add_linear(&mut self, owner: usize, weight: f64, index: usize) {
        let (layout, function) = (self.layout, &mut self.functions[owner]);
        let (term, mut y) = (&layout.problem.terms[index], layout.zeros());
        layout.positions[index]
            .iter()
            .zip(&term.shares)
            .for_each(|(&row, share)| y[row as usize] = weight * term.sign * share);
        function.linear.resize(layout.stack.columns(), 0.0);
        layout.stack.add_transposed(&y, &mut function.linear);
        function.constant -= weight * vector::dot(&term.shares, &term.offsets);
    }

    fn add_bounds(&mut self, excluded: &[bool]) {
        let (layout, n) = (self.layout, self.layout.stack.columns());
        let (mut used, mut opposed) = (vec![false; n], vec![false; n]);
        let squares = self.functions.iter().flat_map(|function| &function.squares).map(|square| (square.1, 1.0));
        for (term, direction) in squares.chain(self.families.iter().map(|family| (family.term, self.direction(family))))
        {
            for tiles in layout.term_blocks[term].iter().map(|&block| &layout.blocks[block].tiles) {
                for j in (0..n).filter(|&j| tiles.column_peaks[j] > 0.0) {
                    used[j] = true;
                    opposed[j] |= direction > 0.0 || tiles.has_negative;
                }
            }
        }
        for (j, &coefficient) in self.functions.iter().flat_map(|function| function.linear.iter().enumerate()) {
            used[j] |= coefficient != 0.0;
            opposed[j] |= coefficient > 0.0;
        }
        for j in 0..n {
            let (lower, upper) = (layout.problem.lower[j], layout.problem.upper[j]);
            self.fixed.push(!used[j] || lower == upper || excluded.get(j) == Some(&true));
            if !self.fixed[j] {
                let sides = [(1.0, lower), (-1.0, upper)].into_iter().filter(|side| side.1.is_finite());
                self.bounds.extend(sides.map(|(sign, value)| Bound { variable: j, sign, value }));
                self.unopposed.extend((!opposed[j] && lower.is_finite() && upper.is_infinite()).then_some(j));
            }
        }
        for (variable, threshold) in (n..).zip(&self.thresholds) {
            self.fixed.push(false);
            if matches!(threshold, Threshold::Stretch(_) | Threshold::GiveWay(_)) {
                self.bounds.push(Bound { variable, sign: 1.0, value: 0.0 });
            }
        }
    }
}
