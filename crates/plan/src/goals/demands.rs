//! What is asked of a plan with less freedom than the ideal fluence, such as leaves or fewer beams: one objective, the
//! model's constraints, and each goal as far as the ideal fluence met it.

use super::proposer::{Weighing, penalty_weights, shaping_tiers};
use crate::lower::{DoseLimit, Origin, Plan, weighted_sum};
use crate::search::{Point, convex_constraints, with_constraints};
use isodose_solver::descent::{Lagrangian, Limit};
use isodose_solver::linalg::Matrix;
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Constraint, Function, Kind, Layout, Operand, Problem, Products, Shape, Sum, Term};
use std::sync::Arc;

/// Each level weighs this many times the next.
const LEVEL_FACTOR: f64 = 10.0;
/// A level's size is its ideal value plus what residuals of this many resolutions, or 0.5 Gy, would add. A level that
/// the ideal fluence takes to zero then does not outweigh the others without end.
const NOTICED_RESOLUTIONS: f64 = 50.0;
/// A safeguard that the ideal fluence breaks gets this share of the highest dose more room in those voxels.
const SAFEGUARD_ROOM: f64 = 0.002;
/// The factor on the weight of a goal that the ideal fluence meets.
const INSISTENCE: f64 = 6.0;
/// A constraint counts as kept within this share of its tolerance. The rest is for the rounding of the descent's products.
const TOLERANCE_SHARE: f64 = 0.5;

/// A limit on dose, with its place among the others.
pub struct Demand {
    pub limit: DoseLimit,
    /// Zero for a constraint of the model, and then by tier.
    pub rank: usize,
    pub price: f64,
    /// Whether the ideal fluence keeps it. The others are only brought as near as their price allows.
    pub is_pursued: bool,
    /// Whether its price may rise until it holds.
    pub is_essential: bool,
}

pub struct Demands {
    /// With one level. Its constraints are the convex ones, and then one for each of `limits`.
    pub problem: Problem,
    pub limits: Vec<Demand>,
    /// With the safeguards' rows eased. The terms of `limits` are those of this problem.
    base: Problem,
    weighing: Weighing,
    /// The objective's size, and the last level's part of it.
    size: f64,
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
        problem.terms.push(Term {
            operand: problem.operands.add(Arc::new(Operand::new(identity))),
            shares: vec![(rows.len() as f64).recip(); rows.len()],
            offsets: offsets.iter().map(|offset| scale * offset).collect(),
            rows,
            sign,
            shape: Shape::Max,
            resolution: 0.0,
        });
    }
}

/// `None` for an acceptable variation that the ideal fluence misses.
fn demand(plan: &Plan, index: usize, ideal: &Products, room: f64, base: &mut Problem) -> Option<Demand> {
    let mut limit = plan.limits[index].clone();
    let is_kept = limit.holds(&plan.problem, ideal);
    let ranked = match limit.origin {
        Origin::Constraint(_) => {
            return Some(Demand { limit, rank: 0, price: f64::INFINITY, is_pursued: true, is_essential: true });
        }
        Origin::Variation(goal) if is_kept => {
            plan.limits.iter().position(|other| other.origin == Origin::Goal(goal))?
        }
        Origin::Variation(_) => return None,
        _ => index,
    };
    let is_pursued = is_kept || !limit.is_goal();
    match is_pursued {
        false => limit.ease_to(&plan.problem, ideal, 0.0),
        true if !is_kept => limit.ease_rows(&plan.problem, base, ideal, room),
        true => {}
    }
    let asked = penalty_weights(plan, 0).into_iter().find(|sought| sought.limit == ranked)?.weight;
    let rank = 1 + plan.tiers.iter().position(|tier| tier.limits.contains(&ranked))?;
    Some(Demand {
        limit,
        rank,
        price: if is_pursued { INSISTENCE * asked } else { asked },
        is_pursued,
        is_essential: rank <= shaping_tiers(plan),
    })
}

impl Demands {
    /// With `sets_time_aside`, the caller sees to `beam_on_time`, which is the only function with maxima.
    pub fn new(plan: &Plan, ideal: &Point, sets_time_aside: bool) -> Self {
        let dose = plan.quantities.doses(&ideal.products).nominal().map_or(0.0, |dose| max_abs(dose));
        let mut base = with_constraints(&plan.problem, &convex_constraints(&plan.problem, &plan.limits));
        plan.penalties
            .iter()
            .for_each(|penalty| penalty.choose_voxels(&plan.problem, &ideal.products, false, &mut base));
        let limits: Vec<Demand> = (0..plan.limits.len())
            .filter_map(|index| demand(plan, index, &ideal.products, SAFEGUARD_ROOM * dose, &mut base))
            .collect();
        let (mut objective, size, last_size) =
            one_level(&Problem { levels: plan.problem.levels.clone(), ..base.clone() }, &ideal.products);
        let time_terms = Sum { maxima: objective.branches[0].maxima.clone(), ..Sum::default() };
        objective.branches.iter_mut().filter(|_| sets_time_aside).for_each(|sum| sum.maxima.clear());
        let on_time =
            base.constraints.extract_if(.., |each| sets_time_aside && !each.function.branches[0].maxima.is_empty());
        let most_time = on_time.map(|each| -each.function.branches[0].constant).fold(f64::INFINITY, f64::min);
        limit_the_fluence(&mut base);
        let mut problem = Problem { levels: vec![objective], ..base.clone() };
        problem.constraints.extend(limits.iter().map(|each| Constraint::new(each.limit.function(), 0.0)));
        Self {
            problem: problem.without_unused_terms(),
            limits,
            base,
            weighing: Weighing::new(plan, dose),
            size,
            last_size,
            time_terms,
            most_time,
        }
    }

    /// Sizes are taken at the products `r`. Also returns the objective's size, by which limits are priced.
    pub fn lagrangian<'a>(&'a self, layout: &'a Layout, r: &[f64]) -> (Lagrangian<'a>, f64) {
        let (problem, weighing) = (&self.problem, &self.weighing);
        let (convex, of_limits) = problem.constraints.split_at(self.base.constraints.len());
        let of_limits = self.limits.iter().zip(of_limits);
        let limits: Vec<Limit> = (convex.iter().map(|constraint| weighing.constraint(problem, &constraint.function)))
            .chain(of_limits.map(|(each, own)| weighing.limit(&self.base, &each.limit, &own.function, each.price)))
            .collect();
        let stiffness = Weighing::stiffness(problem, &problem.levels[0], self.size);
        (Lagrangian::new(layout, &problem.levels[0], stiffness, &limits, r), stiffness.objective)
    }

    /// For each penalty of the Lagrangian: its demand, if it is not a convex constraint, and how far it is broken.
    pub fn misses(&self, products: &Products) -> Vec<(Option<&Demand>, f64)> {
        let convex = self.base.constraints.iter().map(|Constraint { function, tolerance, .. }| {
            (None, self.base.value(function, products) - TOLERANCE_SHARE * tolerance)
        });
        let miss = |limit: &DoseLimit| limit.excess(&self.base, products) - TOLERANCE_SHARE * limit.tolerance;
        convex
            .chain(self.limits.iter().map(|each| (Some(each), if each.is_pursued { miss(&each.limit) } else { 0.0 })))
            .collect()
    }
}
