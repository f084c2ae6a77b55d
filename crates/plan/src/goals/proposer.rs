//! Plans from the first-order descent. A limit that is held must hold. One that is sought is elastic: its miss, times a
//! penalty weight, joins the objective. The weights only steer the proposal, and decide nothing.

use crate::lower::{DoseLimit, Origin, Plan, reference_dose};
use crate::search::{ConvexSearch, Session, Sought};
use isodose_solver::descent::{Approximate, Correction, Demand, Descent, Lagrangian, Limit, Stiffness};
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Constraint, Function, Method, Problem, Shape, Sum};

/// Weights are in objectives for a miss of the whole prescription. At this one, a miss of 1 % weighs as much as two plans.
pub const FIRST_WEIGHT: f64 = 200.0;
/// For limits that are sought alone. At a higher one, a goal that cannot be met pulls the descent off those that are held.
pub const TRIAL_WEIGHT: f64 = 50.0;
/// Where all tiers are sought at once, each priority weighs this share of the one before it.
const WEIGHT_FALL: f64 = 0.5;
/// The most for those after the ceiling. Many of them cannot be met, and would else pull the plan off the earlier ones.
const LATER_WEIGHT: f64 = 8.0;
/// A safeguard gives way voxel by voxel, and each voxel has this share of its price.
const ROW_PRICE: f64 = 0.2;
/// Limits are aimed this share of the prescription inside, since the descent meets them only to about that.
const INSET: f64 = 0.001;
/// The most that this may be of a low limit's own dose.
const MOST_INSET: f64 = 0.02;
/// With the default objectives, a target with no dose costs about this many times what a finished plan does.
const NO_DOSE_OVER_PLAN: f64 = 300.0;
/// An even fluence costs at most about this many times what a finished plan does.
const EVEN_OVER_PLAN: f64 = 30.0;

/// The exact matrix corrects the approximate one in every other round of a cycle.
const CYCLE: [Correction; 4] =
    [Correction::None, Correction::ProductsAndGradient, Correction::None, Correction::Products];
/// Cycles in which the plan takes shape. They end once one changes the objectives by less than `SETTLED` of them.
const MOST_CYCLES: usize = 12;
const SETTLED: f64 = 0.01;
/// In the first, a sought limit exempts only this share of what it may, so that it does not settle on the nearest voxels.
const FIRST_EXEMPT: f64 = 0.6;
/// Rounds that may follow, until every limit is where it should be. Each makes the others stiffer, up to a point.
const MOST_CLOSING_ROUNDS: usize = 40;
const STIFFENING: f64 = 1.6;
const MOST_STIFFENING: f64 = 1000.0;

/// Far stiffer than the interior point method's estimate, since no later solve makes the limits exact.
const STIFFNESS: Stiffness =
    Stiffness { objective: 1.0, of_rows: 30_000.0, most_rows_sharing: 2000, of_one_row: 1000.0, of_a_sum: 100.0 };

/// The sizes against which limits are weighed.
#[derive(Clone, Copy)]
pub struct Weighing {
    /// In Gy.
    pub dose: f64,
}

/// How many tiers give the plan its dose and its shape: up to the ceiling, or without one to the last with a least dose.
pub fn shaping_tiers(plan: &Plan) -> usize {
    let last_with = |is_wanted: &dyn Fn(&DoseLimit) -> bool| {
        plan.tiers.iter().rposition(|tier| tier.limits.iter().any(|&limit| is_wanted(&plan.limits[limit])))
    };
    let last = last_with(&|limit| limit.origin == Origin::HotSpot);
    last.or_else(|| last_with(&|limit| limit.first_term(&plan.problem).sign < 0.0))
        .map_or(plan.tiers.len(), |last| last + 1)
}

/// The limits of the tiers from `first` on, to be sought at once.
pub fn penalty_weights(plan: &Plan, first: usize) -> Vec<Sought> {
    let (mut sought, mut weight, shaping) = (Vec::<Sought>::new(), FIRST_WEIGHT, shaping_tiers(plan));
    for (rank, tier) in plan.tiers.iter().enumerate().skip(first) {
        weight = if rank < shaping { weight } else { weight.min(LATER_WEIGHT) };
        let new =
            Vec::from_iter(tier.limits.iter().filter(|&&limit| sought.iter().all(|earlier| earlier.limit != limit)));
        sought.extend(new.iter().map(|&&limit| Sought { limit, weight }));
        weight *= if new.iter().any(|&&limit| plan.limits[limit].origin != Origin::Cap) { WEIGHT_FALL } else { 1.0 };
    }
    sought
}

impl Weighing {
    /// `dose` stands in for the prescription of a model that has none.
    pub fn new(plan: &Plan, dose: f64) -> Self {
        Self { dose: reference_dose(&plan.model, &plan.anatomy).unwrap_or(dose).max(f64::MIN_POSITIVE.cbrt()) }
    }

    /// `plan_size` is a size that a finished plan's objective has at least.
    pub fn stiffness(problem: &Problem, objective: &Function, plan_size: f64) -> Stiffness {
        let parts = objective.branches[0].parts.iter();
        let at_no_dose = parts.map(|&(weight, term)| weight * problem.terms[term].value_at_zero() / NO_DOSE_OVER_PLAN);
        let sizes = at_no_dose.chain([plan_size]);
        let objective = sizes.filter(|size| size.is_normal() && *size > 0.0).reduce(f64::max).unwrap_or(1.0);
        Stiffness { objective, ..STIFFNESS }
    }

    fn inset(&self, own_size: f64) -> f64 {
        (INSET * self.dose).min(MOST_INSET * own_size)
    }

    /// A convex constraint of the model.
    pub fn constraint<'a>(&self, problem: &Problem, function: &'a Function) -> Limit<'a> {
        let sum = &function.branches[0];
        let (size, inset) = match problem.row_limit(sum) {
            Some(term) => (self.dose, self.inset(max_abs(&problem.terms[term].offsets).max(sum.constant.abs()))),
            None if sum.constant.is_normal() => (sum.constant.abs(), INSET * sum.constant.abs()),
            None => (self.dose, 0.0),
        };
        Limit { function, size, demand: Demand::firm(-inset) }
    }

    /// A limit on dose, of which `function` is the largest residual.
    pub fn limit<'a>(&self, problem: &Problem, limit: &DoseLimit, function: &'a Function, price: f64) -> Limit<'a> {
        Limit { function, size: self.dose, demand: self.demand(problem, limit, price) }
    }

    fn demand(&self, problem: &Problem, limit: &DoseLimit, price: f64) -> Demand {
        Demand {
            bound: limit.eased_by - self.room(problem, limit),
            exempt: limit.safely_exempt(problem),
            price: if limit.is_goal() { price } else { ROW_PRICE * price },
            is_priced_by_row: !limit.is_goal(),
        }
    }

    /// How far inside the limit the descent aims, in Gy.
    pub fn room(&self, problem: &Problem, limit: &DoseLimit) -> f64 {
        self.inset((limit.first_term(problem).offsets[0] + limit.eased_by).abs())
    }
}

fn suits_descent(shape: Shape) -> bool {
    matches!(shape, Shape::Mean | Shape::Square | Shape::Hinge(2.0))
}

/// Whether the descent minimises the plan's objectives well. Otherwise convex solves do, once the goals are settled.
pub fn can_finish(plan: &Plan) -> bool {
    let [Function { branches }] = &plan.problem.levels[..] else { return false };
    let [sum] = &branches[..] else { return false };
    sum.maxima.is_empty()
        && sum.parts.iter().all(|part| suits_descent(plan.problem.terms[part.1].shape))
        && plan.penalties.is_empty()
        && matches!(plan.method, Method::Interior(_))
}

/// What the descent works on: the convex constraints of `base`, then each limit, and the smooth part of the first level.
pub fn problem(plan: &Plan, base: &Problem) -> Problem {
    let (mut objective, mut problem) = (Sum::default(), base.clone());
    let branches = plan.problem.levels.first().map_or(&[][..], |level| &level.branches);
    for sum in branches {
        let smooth = sum.parts.iter().filter(|part| suits_descent(plan.problem.terms[part.1].shape));
        objective.parts.extend(smooth.map(|&(weight, term)| (weight / branches.len() as f64, term)));
    }
    problem.levels = vec![Function { branches: vec![objective] }];
    problem.constraints.extend(plan.limits.iter().map(|limit| Constraint::new(limit.function(), limit.tolerance)));
    problem.without_unused_terms()
}

/// A descent, with all that it has learnt of the limits' multipliers.
#[derive(Clone)]
pub struct Proposer<'a> {
    plan: &'a Plan,
    matrix: &'a Approximate<'a>,
    pub weighing: Weighing,
    descent: Descent<'a>,
    /// How many of its limits are convex constraints. The plan's limits follow them.
    constraints: usize,
}

impl<'a> Proposer<'a> {
    /// At an even fluence. `matrix` is that of `problem`.
    pub fn new(plan: &'a Plan, matrix: &'a Approximate<'a>) -> Self {
        let (layout, problem) = (matrix.layout, matrix.layout.problem);
        let highest =
            plan.limits.iter().map(|limit| limit.first_term(&plan.problem).offsets[0].abs()).fold(0.0, f64::max);
        let (weighing, objective) = (Weighing::new(plan, highest), &problem.levels[0]);
        let (convex, of_limits) = problem.constraints.split_at(problem.constraints.len() - plan.limits.len());
        let of_limits = plan.limits.iter().zip(of_limits);
        let limits: Vec<Limit> = (convex.iter().map(|constraint| weighing.constraint(problem, &constraint.function)))
            .chain(of_limits.map(|(limit, own)| weighing.limit(&plan.problem, limit, &own.function, 0.0)))
            .collect();
        let x = layout.even_start();
        let r = layout.product(&x);
        let stiffness = Weighing::stiffness(problem, objective, layout.value(objective, &r).abs() / EVEN_OVER_PLAN);
        let descent = Descent::new(matrix, Lagrangian::new(layout, objective, stiffness, &limits, &r), x, r);
        Self { plan, matrix, weighing, descent, constraints: convex.len() }
    }

    /// At the end of the last run, in the unit of the weights. Zero if the limit did not bind.
    pub fn multiplier(&self, limit: usize) -> f64 {
        self.descent.lagrangian.penalties[self.constraints + limit].price_paid()
    }

    /// A fluence, which may break any limit. It goes on from `from`, if given.
    pub fn run(
        &mut self,
        ConvexSearch { limits, base, .. }: &ConvexSearch,
        sought: &[Sought],
        held: &[usize],
        from: Option<&[f64]>,
        session: &mut Session,
    ) -> Option<Vec<f64>> {
        for (index, limit) in limits.iter().enumerate() {
            let asked = sought.iter().find(|sought| sought.limit == index).map_or(0.0, |sought| sought.weight);
            let price = if held.contains(&index) { f64::INFINITY } else { asked };
            let penalty = &mut self.descent.lagrangian.penalties[self.constraints + index];
            penalty.demand = self.weighing.demand(&self.plan.problem, limit, price);
            // Limits that clashed leave large multipliers, which would throw the plan once they no longer cancel.
            penalty.cap_multipliers(2.0 * LATER_WEIGHT);
            for (branch, terms) in limit.terms.iter().enumerate().filter(|_| limit.worst_row_eased_by > 0.0) {
                penalty.set_offsets(branch, &base.terms[terms.maximum].offsets);
            }
        }
        self.descent.restart(from);
        if self.shape(session).is_some() {
            self.close(limits, session);
        }
        self.descent.is_finite().then(|| self.matrix.layout.problem.clamped(Some(self.descent.x())))
    }

    /// Returns the objective, or `None` if it was stopped.
    fn round(&mut self, correction: Correction, session: &mut Session) -> Option<f64> {
        let (layout, monitor) = (self.matrix.layout, session.silent());
        self.descent.round(correction, &|| monitor.stop_reason().is_some()).ok()?;
        let objective = layout.value(&layout.problem.levels[0], self.descent.r());
        let active = self.descent.lagrangian.penalties.iter().filter(|penalty| penalty.demand.price > 0.0);
        let violation = active.map(|penalty| penalty.worst - penalty.give).fold(0.0, f64::max);
        session.count_iteration(self.descent.take_gradients(), Some(objective), violation);
        self.descent.is_finite().then_some(objective)
    }

    fn shape(&mut self, session: &mut Session) -> Option<()> {
        self.descent.lagrangian.may_trade_exemptions = true;
        let mut objective = f64::INFINITY;
        let asked: Vec<f64> = self.descent.lagrangian.penalties.iter().map(|penalty| penalty.demand.exempt).collect();
        for cycle in 0..MOST_CYCLES {
            let before = objective;
            for (penalty, asked) in self.descent.lagrangian.penalties.iter_mut().zip(&asked) {
                let is_first = cycle == 0 && penalty.demand.price.is_finite();
                penalty.demand.exempt = if is_first { FIRST_EXEMPT * asked } else { *asked };
            }
            for correction in CYCLE {
                objective = self.round(correction, session)?;
            }
            if (before - objective).abs() <= SETTLED * objective.abs() {
                break;
            }
        }
        Some(())
    }

    /// Stiffens the limits until each holds, or has given way by no more than its price asks.
    fn close(&mut self, limits: &[DoseLimit], session: &mut Session) {
        self.descent.lagrangian.may_trade_exemptions = false;
        let true_bounds =
            || std::iter::repeat_n(0.0, self.constraints).chain(limits.iter().map(|limit| limit.eased_by));
        let mut limits: Vec<(f64, f64)> = true_bounds().map(|bound| (bound, 1.0)).collect();
        for round in 0..MOST_CLOSING_ROUNDS {
            let mut is_settled = round > 0;
            for (penalty, (bound, stiffened)) in self.descent.lagrangian.penalties.iter_mut().zip(&mut limits) {
                if !penalty.is_settled(*bound) {
                    let factor = STIFFENING.min(MOST_STIFFENING / *stiffened);
                    penalty.stiffen(factor);
                    (*stiffened, is_settled) = (*stiffened * factor, false);
                }
            }
            if is_settled || self.round(Correction::Products, session).is_none() {
                break;
            }
        }
        for (penalty, (_, stiffened)) in self.descent.lagrangian.penalties.iter_mut().zip(limits) {
            penalty.stiffen(stiffened.recip());
        }
    }
}
