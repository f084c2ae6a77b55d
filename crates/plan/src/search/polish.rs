//! Convex solves under limits that are held. With the exempt voxels fixed, each is a limit on rows and holds exactly.
//! They are chosen anew between solves, so the result is the true best only where no limit has a choice.

use super::requirements::{GAP, Requirements};
use super::session::{Point, Session};
use crate::lower::Plan;
use isodose_solver::sequential::Rounds;
use isodose_solver::{
    Constraint, Function, InteriorSettings, Method, Problem, Products, Shape, Solution, Sum, Switch, WarmStart,
};

/// A sum over the voxels only has to show which limits hold.
const SUM_GAP: f64 = 0.03;
/// A trust region reaches past each open beamlet by this share of its own fluence plus the mean one.
const TRUST_REGION: f64 = 0.15;
/// A polish in one takes about ten iterations, unless there is no plan in it.
const MOST_NEARBY_ITERATIONS: u64 = 25;

/// A limit, by its index in the plan, and the weight of its miss.
pub type Elastic = (usize, f64);

impl Requirements {
    /// With the fluence kept near these two plans'. A polish is then several times quicker.
    pub fn around(&self, one: &Point, other: &Point) -> Self {
        let mut near = Self { most_iterations: MOST_NEARBY_ITERATIONS, ..self.clone() };
        let mean = other.x.iter().map(|x| x.abs()).sum::<f64>() / other.x.len() as f64;
        for (((&a, &b), lower), upper) in one.x.iter().zip(&other.x).zip(&mut near.base.lower).zip(&mut near.base.upper)
        {
            let reach = if a == 0.0 && b == 0.0 { 0.0 } else { TRUST_REGION * (b.abs() + mean) };
            (*lower, *upper) = (lower.max(a.min(b - reach)), upper.min(a.max(b + reach)));
        }
        near
    }

    /// With these limits as constraints. Products that keep a limit keep its constraint.
    fn holding(&self, held: &[usize], products: Option<&Products>) -> Problem {
        let mut problem = self.base.clone();
        for limit in held.iter().map(|&limit| &self.limits[limit]) {
            limit.choose_voxels(&self.base, products, true, &mut problem);
            // A point that uses the tolerance would leave no interior, so the aim moves halfway into what is left.
            let excess = products.map_or(0.0, |products| limit.excess(&self.base, products));
            let eased = if excess > 0.0 && excess <= limit.tolerance { (excess + limit.tolerance) / 2.0 } else { 0.0 };
            limit.shift(eased, &mut problem);
            // With no plan to choose by, the mean of the worst voxels keeps the limit, so that all but those do.
            let is_tail = products.is_none() && (limit.first_term(&problem).shares[0]..1.0).contains(&limit.share);
            for terms in limit.terms.iter().filter(|_| is_tail) {
                problem.terms[terms.maximum].shape = Shape::TailMean(limit.share);
            }
            let hard = Constraint::new(limit.function(), limit.tolerance - eased);
            problem.constraints.push(Constraint { penalty: (!is_tail).then(|| limit.penalty()), ..hard });
        }
        problem
    }

    /// Minimises the plan's levels in turn. The result is no worse than `from`.
    pub fn minimise(
        &self,
        plan: &Plan,
        held: &[usize],
        from: Option<&Point>,
        start: Option<&WarmStart>,
        session: &mut Session,
    ) -> Solution {
        let at = |products: Option<&Products>| {
            let mut problem = Problem { levels: plan.problem.levels.clone(), ..self.holding(held, products) };
            for (penalty, products) in plan.penalties.iter().zip(products.iter().cycle()) {
                penalty.choose_voxels(&self.base, products, false, &mut problem);
            }
            problem.without_unused_terms()
        };
        // Earlier levels' choices are renewed once at the start of a later one, which takes most of what they can give.
        let may_gain = |level: usize| {
            let mut terms = plan.problem.levels.get(level).into_iter().flat_map(Function::terms);
            let matters = |&limit: &usize| self.limits[limit].rank == 0 || self.limits[limit].exempts_much();
            terms.any(|term| plan.penalties.iter().any(|penalty| penalty.term == term))
                || (level == 0 && held.iter().any(matters))
        };
        let gap = if let Method::Interior(settings) = plan.method { settings.gap.max(GAP) } else { GAP };
        session.solve_in_rounds(&Rounds { at: &at, may_gain: &may_gain, method: &plan.method, gap }, from, start)
    }

    /// Minimises the weighted misses of some limits: of each its worst voxel's, or `by_row` the sum of its voxels'.
    /// `from` suggests the exempt voxels, and need not keep anything. `None` if no plan was found that keeps `held`.
    pub fn minimise_misses(
        &self,
        elastic: &[Elastic],
        by_row: bool,
        held: &[usize],
        from: &Point,
        session: &mut Session,
    ) -> Option<Point> {
        let at = |products: Option<&Products>| {
            let (mut problem, mut total) = (self.holding(held, products), Sum::default());
            problem.slack.absolute = f64::INFINITY;
            for &(index, weight) in elastic {
                let limit = &self.limits[index];
                let splits = !by_row || products.is_some_and(|products| limit.holds(&self.base, products));
                limit.choose_voxels(&self.base, products, splits, &mut problem);
                let shares = &limit.first_term(&self.base).shares;
                if by_row {
                    // A mean over many voxels would let a few of them miss cheaply, and their sum would drown the other limits.
                    let (weight, least) =
                        (weight * (shares.len() as f64).sqrt(), shares.iter().copied().fold(1.0, f64::min));
                    for term in limit.penalty().terms() {
                        problem.terms[term].shape = Shape::Hinge(limit.penalty_power());
                        total.parts.push((weight, term));
                    }
                    // Under this, every row is within its tolerance.
                    problem.slack.absolute =
                        problem.slack.absolute.min(weight * least * limit.tolerance.powf(limit.penalty_power()));
                } else {
                    let mut miss = limit.function();
                    // A limit that can be met is taken further inside than the solve is accurate.
                    miss.branches.push(Sum { constant: -2.0 * GAP * self.dose / weight, ..Sum::default() });
                    total.maxima.push((weight, miss));
                    // With the prescription added, a relative gap has a meaning.
                    (total.constant, problem.slack.absolute) = (self.dose, 0.0);
                }
            }
            Problem { levels: vec![Function { branches: vec![total] }], ..problem }.without_unused_terms()
        };
        // Choosing a few exempt voxels anew gains little, so only spare work pays for that.
        let has_choice = |limit: usize| self.limits[limit].has_choice(&self.base);
        let may_gain = elastic.iter().any(|each| has_choice(each.0) && (by_row || self.limits[each.0].exempts_much()))
            || (self.affordable_solves > 0 && elastic.iter().map(|each| &each.0).chain(held).copied().any(has_choice));
        let gap = if by_row { SUM_GAP } else { self.affordable_gap() };
        let mut settings =
            InteriorSettings { most_iterations: self.most_iterations, ..InteriorSettings::with_gap(gap) };
        // The estimate is of no use where the optimum is a vertex.
        settings.shortcuts.estimate = Switch::Off;
        let rounds = Rounds {
            at: &at,
            may_gain: &|_| may_gain && self.most_iterations == u64::MAX,
            method: &Method::Interior(settings),
            gap,
        };
        let solution = session.solve_in_rounds(&rounds, Some(from), Some(&WarmStart::at(from.x.clone())));
        solution.is_met().then(|| Point::new(&self.base, solution.x))
    }
}
