//! What is asked of a plan with less freedom than the ideal fluence, such as leaves or fewer beams: one objective, the
//! model's constraints, and each goal as far as the ideal fluence met it.

use super::near::ROOM;
use super::proposer::{last_shaping_rank, penalty_weights};
use crate::lower::{Origin, Plan, weighted_sum};
use crate::search::{Point, Requirements};
use isodose_solver::descent::{Approximate, Lagrangian};
use isodose_solver::linalg::Matrix;
use isodose_solver::linalg::vector::{max_abs, scaled};
use isodose_solver::{Constraint, Function, Kind, Operand, Problem, Products, Shape, Sum, Term};
use std::sync::Arc;

/// Each level weighs this many times the next.
const LEVEL_FACTOR: f64 = 10.0;
/// A level's size is its ideal value plus what residuals of this many resolutions, or 0.5 Gy, would add. A level that
/// the ideal fluence takes to zero then does not outweigh the others without end.
const NOTICED_RESOLUTIONS: f64 = 50.0;
/// The factor on the weight of a goal that the ideal fluence meets.
const INSISTENCE: f64 = 6.0;
/// A constraint counts as kept within this share of its tolerance. The rest is for the rounding of the descent's products.
const TOLERANCE_SHARE: f64 = 0.5;

pub struct Demands {
    /// With the limits that the ideal fluence misses eased to what it reached.
    pub requirements: Requirements,
    /// The same for the descent, with one level.
    pub problem: Problem,
    weights: Vec<f64>,
    /// The limits that must hold. The others are only brought as near as their weights allow.
    pub pursued: Vec<usize>,
    /// Up to this rank, a limit's weight may rise until it holds.
    pub last_essential_rank: usize,
    /// The objective's size, and the last level's part of it.
    pub size: f64,
    pub last_size: f64,
    /// Where `beam_on_time` is set aside: the objective's terms on it, and the most that the constraints allow.
    pub time_terms: Sum,
    pub most_time: f64,
}

/// The levels as one function, with its size and that of the last level in it.
fn one_level(problem: &Problem, ideal: &Products) -> (Function, f64, f64) {
    let size = |level: &Function| {
        let noticed =
            |term: usize| problem.terms[term].shape.size_at(NOTICED_RESOLUTIONS * problem.terms[term].resolution);
        let size = level.value(|term| problem.terms[term].value(ideal)).abs() + level.value(noticed).abs();
        if size.is_normal() { size } else { 1.0 }
    };
    let first = problem.levels.first().map_or(1.0, size);
    let share = |rank: usize| first * LEVEL_FACTOR.powi(-(rank as i32));
    let weighted = problem.levels.iter().enumerate().map(|(rank, level)| (level, share(rank) / size(level)));
    (weighted_sum(weighted), first, share(problem.levels.len().saturating_sub(1)))
}

/// Adds the bounds on the fluence as constraints, since the fluence is no longer what is varied.
fn limit_the_fluence(problem: &mut Problem) {
    let lower = (0..).zip(&problem.lower).filter(|bound| *bound.1 > 0.0).map(|(j, bound)| (j, -bound));
    let upper = (0..).zip(problem.upper.iter().copied()).filter(|bound| bound.1.is_finite());
    for (sign, (rows, offsets)) in [(-1.0, lower.unzip::<u32, f64, Vec<_>, Vec<_>>()), (1.0, upper.unzip())] {
        if rows.is_empty() {
            continue;
        }
        // In Gy, as the other limits on rows are.
        let scale = Some(max_abs(problem.column_peaks())).filter(|peak| peak.is_normal()).unwrap_or(1.0);
        let identity = Matrix::from_rows(problem.variables(), (0..problem.variables() as u32).map(|j| [(j, scale)]));
        problem.constraints.push(Constraint::new(Function::of_term(problem.terms.len()), 0.0));
        let operand = problem.operands.add(Arc::new(Operand::new(identity)));
        problem.terms.push(Term::even(operand, rows, sign, scaled(scale, &offsets), Shape::Max));
    }
}

impl Demands {
    /// With `sets_time_aside`, the caller sees to `beam_on_time`, which is the only function with maxima.
    pub fn new(plan: &Plan, ideal: &Point, sets_time_aside: bool) -> Self {
        let (mut requirements, mut weights, mut pursued) = (Requirements::new(plan), penalty_weights(plan), Vec::new());
        let (Requirements { base, limits, dose, .. }, ideal) = (&mut requirements, &ideal.products);
        plan.penalties.iter().for_each(|penalty| penalty.choose_voxels(&plan.problem, ideal, false, base));
        for ((index, limit), weight) in limits.iter_mut().enumerate().zip(&mut weights) {
            match limit.origin {
                _ if limit.rank == 0 || limit.holds(&plan.problem, ideal) => {}
                Origin::Variation(_) => *weight = 0.0,
                Origin::Goal(_) => limit.ease_to(&plan.problem, ideal, 0.0),
                _ => limit.ease_rows(&plan.problem, base, ideal, [ROOM * *dose; 2]),
            }
            if *weight > 0.0 && !limit.is_eased {
                pursued.push(index);
                *weight *= INSISTENCE;
            }
            limit.tolerance *= TOLERANCE_SHARE;
        }
        base.constraints.iter_mut().for_each(|constraint| constraint.tolerance *= TOLERANCE_SHARE);
        let (mut objective, size, last_size) =
            one_level(&Problem { levels: plan.problem.levels.clone(), ..base.clone() }, ideal);
        let time_terms = Sum { maxima: objective.branches[0].maxima.clone(), ..Sum::default() };
        objective.branches.iter_mut().filter(|_| sets_time_aside).for_each(|sum| sum.maxima.clear());
        let on_time =
            base.constraints.extract_if(.., |each| sets_time_aside && !each.function.branches[0].maxima.is_empty());
        let most_time = on_time.map(|each| -each.function.branches[0].constant).fold(f64::INFINITY, f64::min);
        limit_the_fluence(base);
        let (problem, last_essential_rank) = (requirements.for_descent(objective), last_shaping_rank(plan));
        let size = Requirements::objective_size(&problem, size);
        Self { requirements, problem, weights, pursued, last_essential_rank, size, last_size, time_terms, most_time }
    }

    /// At the fluence `x`. `matrix` is that of `problem`.
    pub fn lagrangian<'a>(&self, matrix: &'a Approximate, x: &[f64]) -> Lagrangian<'a> {
        self.requirements.lagrangian(matrix, self.size, &self.weights, matrix.layout.product(x))
    }
}
