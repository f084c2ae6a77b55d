//! The constraints and the limits on dose as they now stand, what the descent is asked for them, and the order of plans.

use super::session::Point;
use crate::lower::{DoseLimit, Origin, Plan, reference_dose};
use isodose_solver::descent::{Approximate, Demand, Lagrangian};
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Constraint, Function, Problem, Products};

/// The relative gap of a convex solve in a search: 0.3 Gy of 70. It is one step of many, or a relaxation that loses more.
pub const GAP: f64 = 0.004;
/// The finest that a small case's spare work buys.
const FINEST_GAP: f64 = 2e-5;
/// A safeguard gives way voxel by voxel, and each voxel has this share of its weight.
const ROW_WEIGHT: f64 = 0.2;
/// The descent aims this share of the prescription inside each limit, since it meets them only to about that.
const INSET: f64 = 0.0006;
/// The most that this may be of a low limit's own dose.
const MOST_INSET: f64 = 0.02;
/// With the default objectives, a target with no dose costs about this many times what a finished plan does.
const NO_DOSE_OVER_PLAN: f64 = 300.0;

#[derive(Clone)]
pub struct Requirements {
    /// With the convex constraints only, and no levels. Its terms have the safeguards' rows as they are eased.
    pub base: Problem,
    pub limits: Vec<DoseLimit>,
    /// In Gy: the prescription, or without one the highest limit.
    pub dose: f64,
    /// How many extra solves the case can afford for one question.
    pub affordable_solves: usize,
    /// Of one polish.
    pub most_iterations: u64,
}

/// Less is better, and each entry counts before all that follow it: by how much the constraints are missed, how many
/// limits of each rank are, and by how much those are.
#[derive(PartialEq, PartialOrd)]
pub struct Score(f64, Vec<usize>, Vec<f64>);

/// The model's constraints that are no dose-volume limit.
pub fn convex_constraints(plan: &Plan) -> Vec<usize> {
    let is_convex = |&index: &usize| plan.limits.iter().all(|limit| limit.origin != Origin::Constraint(index));
    (0..plan.problem.constraints.len()).filter(is_convex).collect()
}

pub fn with_constraints(problem: &Problem, kept: &[usize]) -> Problem {
    let constraints = kept.iter().map(|&index| problem.constraints[index].clone()).collect();
    Problem { levels: Vec::new(), constraints, ..problem.clone() }
}

impl Requirements {
    pub fn new(plan: &Plan) -> Self {
        let highest = plan.problem.terms.iter().map(|term| term.offsets[0].abs()).fold(0.0, f64::max);
        Self {
            base: with_constraints(&plan.problem, &convex_constraints(plan)),
            limits: plan.limits.clone(),
            dose: reference_dose(&plan.model, &plan.anatomy)
                .or(Some(highest))
                .filter(|&dose| dose > 0.0)
                .unwrap_or(1.0),
            affordable_solves: plan.affordable_solves(),
            most_iterations: u64::MAX,
        }
    }

    /// The model's own dose-volume constraints.
    pub fn hard_limits(&self) -> Vec<usize> {
        (0..self.limits.len()).filter(|&limit| matches!(self.limits[limit].origin, Origin::Constraint(_))).collect()
    }

    /// `GAP`, or finer as far as the case can afford it.
    pub fn affordable_gap(&self) -> f64 {
        (GAP / (1 + self.affordable_solves) as f64).max(FINEST_GAP)
    }

    pub fn excess(&self, limit: usize, point: &Point) -> f64 {
        self.limits[limit].excess(&self.base, &point.products)
    }

    pub fn holds(&self, limit: usize, point: &Point) -> bool {
        self.limits[limit].holds(&self.base, &point.products)
    }

    /// Whether it keeps these limits and the convex constraints.
    pub fn are_met(&self, limits: &[usize], point: &Point) -> bool {
        self.base.is_met(&point.products) && limits.iter().all(|&limit| self.holds(limit, point))
    }

    /// For each of a limit's rows, whether one of `others` that exempts nothing keeps it from that limit's dose.
    pub fn opposed_rows(&self, limit: usize, others: &[usize]) -> Vec<bool> {
        let (limit, term) = (&self.limits[limit], self.limits[limit].first_term(&self.base));
        let mut most = vec![f64::INFINITY; self.base.operands[term.operand].matrix.rows()];
        for other in others.iter().map(|&other| &self.limits[other]) {
            let opposite = other.first_term(&self.base);
            if opposite.sign != term.sign && opposite.operand == term.operand && !other.has_choice(&self.base) {
                for (&row, offset) in opposite.rows.iter().zip(&opposite.offsets) {
                    most[row as usize] = most[row as usize].min(offset + other.eased_by);
                }
            }
        }
        term.rows
            .iter()
            .zip(&term.offsets)
            .map(|(&row, offset)| most[row as usize] + offset + limit.eased_by < 0.0)
            .collect()
    }

    /// For each convex constraint and then each limit: its rank, and how far it is missed. Only `counted` limits can be.
    pub fn misses(&self, counted: &[usize], products: &Products) -> Vec<(usize, f64)> {
        let of_limit = |(index, limit): (usize, &DoseLimit)| {
            let miss =
                if counted.contains(&index) { limit.excess(&self.base, products) - limit.tolerance } else { 0.0 };
            (limit.rank, miss.max(0.0))
        };
        let convex = self.base.constraints.iter().map(|constraint| (0, self.base.miss(constraint, products)));
        convex.chain(self.limits.iter().enumerate().map(of_limit)).collect()
    }

    pub fn score(&self, counted: &[usize], products: &Products) -> Score {
        Score::of(&self.misses(counted, products))
    }

    /// What a descent works on: the convex constraints, and then one for each limit.
    pub fn for_descent(&self, objective: Function) -> Problem {
        let mut problem = Problem { levels: vec![objective], ..self.base.clone() };
        problem.constraints.extend(self.limits.iter().map(|limit| Constraint::new(limit.function(), limit.tolerance)));
        problem.without_unused_terms()
    }

    /// What each of that problem's constraints must be at most.
    pub fn bounds(&self) -> impl Iterator<Item = f64> {
        self.base.constraints.iter().map(|_| 0.0).chain(self.limits.iter().map(|limit| limit.eased_by))
    }

    /// The size that the limits' weights refer to. A finished plan's objective has at least `least`.
    pub fn objective_size(problem: &Problem, least: f64) -> f64 {
        let parts = problem.levels[0].branches[0].parts.iter();
        let at_no_dose = parts.map(|&(weight, term)| weight * problem.terms[term].value_at_zero() / NO_DOSE_OVER_PLAN);
        at_no_dose.chain([least]).filter(|size| size.is_normal() && *size > 0.0).reduce(f64::max).unwrap_or(1.0)
    }

    /// At the products `r`. `matrix` is that of a problem `for_descent`, and there is a weight for each limit.
    pub fn lagrangian<'a>(&self, matrix: &'a Approximate, size: f64, weights: &[f64], r: Vec<f64>) -> Lagrangian<'a> {
        let of_constraint = |Constraint { function, .. }: &Constraint| {
            let sum = &function.branches[0];
            match self.base.row_limit(sum).map(|term| max_abs(&self.base.terms[term].offsets)) {
                Some(dose) => Demand::hard(-self.inset(dose.max(sum.constant.abs())), self.dose),
                None if sum.constant.is_normal() => Demand::hard(-INSET * sum.constant.abs(), sum.constant.abs()),
                None => Demand::hard(0.0, self.dose),
            }
        };
        let of_limits = weights.iter().enumerate().map(|(limit, &weight)| self.demand(limit, weight));
        let demands = self.base.constraints.iter().map(of_constraint).chain(of_limits);
        Lagrangian::new(matrix, &matrix.layout.problem.levels[0], size, demands, r)
    }

    pub fn demand(&self, limit: usize, weight: f64) -> Demand {
        let limit = &self.limits[limit];
        Demand {
            bound: limit.eased_by - self.inset((limit.first_term(&self.base).offsets[0] + limit.eased_by).abs()),
            size: self.dose,
            exempt: limit.safely_exempt(&self.base),
            weight: if limit.is_goal() { weight } else { ROW_WEIGHT * weight },
            is_by_row: !limit.is_goal(),
        }
    }

    fn inset(&self, own_dose: f64) -> f64 {
        (INSET * self.dose).min(MOST_INSET * own_dose)
    }
}

impl Score {
    pub fn of(misses: &[(usize, f64)]) -> Self {
        let ranks = 1 + misses.iter().map(|miss| miss.0).max().unwrap_or(0);
        let (mut counts, mut sums) = (vec![0; ranks], vec![0.0; ranks]);
        for &(rank, miss) in misses.iter().filter(|miss| miss.1 > 0.0) {
            (counts[rank], sums[rank]) = (counts[rank] + 1, sums[rank] + miss);
        }
        Self(sums[0], counts, sums)
    }
}
