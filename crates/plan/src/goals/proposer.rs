//! Plans from the first-order descent. A limit that is held must hold. One that is elastic has its miss, times a penalty
//! weight, added to the objective. The weights only steer the proposal: the search judges it by the limits themselves.

use crate::lower::{DoseLimit, Origin, Plan};
use crate::search::{Elastic, Point, Requirements, Session};
use isodose_solver::descent::{Approximate, Demand, Descent, Exact, Exemption, Penalty, ROUNDS_IN_A_CYCLE};
use isodose_solver::{Function, Problem, Sum};

/// Weights are in objectives for a miss of the whole prescription. At this one, a miss of 1 % weighs as much as two plans.
const FIRST_WEIGHT: f64 = 200.0;
/// Where all tiers are sought at once, each priority weighs this share of the one before it.
const WEIGHT_FALL: f64 = 0.5;
/// The most for those after the ceiling. Many of them cannot be met, and would else pull the plan off the earlier ones.
const LATER_WEIGHT: f64 = 8.0;
/// The factor on the penalties of a descent that goes on from another, since its goals pull far harder than the objectives.
const LATER_GROWTH: f64 = 10.0;
/// A further one after a polish, so that exempt voxels are traded only where the gain is clear.
const CAUTION: f64 = 3.0;
/// A safeguard that is broken in more voxels than this shares their weight among all, or it would drown the held limits.
const MOST_PULLING_ROWS: f64 = 50.0;
/// While hard limits are slow to close, the exempt voxels stay, and each cycle leaves this share of the weights.
const EASING: f64 = 0.9;
/// An even fluence costs at most about this many times what a finished plan does.
const EVEN_OVER_PLAN: f64 = 30.0;
/// Cycles in which the plan takes shape. As many short ones may follow, in which its limits close.
const MOST_CYCLES: usize = 16;
/// The shaping ends once a cycle changes the objectives by less than this share.
const SETTLED: f64 = 0.01;
/// A descent that takes less than this share off a miss in a cycle will not take all of it.
const LEAST_PACE: f64 = 0.15;
/// In the first, an elastic limit exempts only this share of what it may, so that it does not settle on the nearest voxels.
const FIRST_EXEMPT: f64 = 0.6;

/// The rank of the last tier that gives the plan its dose and its shape: the ceiling's, or the last with a least dose.
pub fn last_shaping_rank(plan: &Plan) -> usize {
    let is_shaping = |limit: &&DoseLimit| limit.origin == Origin::HotSpot || limit.first_term(&plan.problem).sign < 0.0;
    plan.limits.iter().filter(is_shaping).map(|limit| limit.rank).max().unwrap_or(usize::MAX)
}

/// For each limit, where all tiers are sought at once. An acceptable variation has its goal's.
pub fn penalty_weights(plan: &Plan) -> Vec<f64> {
    let weight = |limit: &DoseLimit| {
        // The cap has the first rank, and takes nothing from the first priority.
        let earlier =
            limit.rank.saturating_sub(1 + usize::from(plan.limits.iter().any(|limit| limit.origin == Origin::Cap)));
        let weight = FIRST_WEIGHT * WEIGHT_FALL.powi(earlier as i32);
        match limit.rank.checked_sub(last_shaping_rank(plan)) {
            _ if limit.rank == 0 => f64::INFINITY,
            Some(later @ 1..) => weight.min(LATER_WEIGHT * WEIGHT_FALL.powi(later as i32 - 1)),
            _ => weight,
        }
    };
    plan.limits.iter().map(weight).collect()
}

/// The part of the first level that the descent minimises well.
pub fn smooth_objective(problem: &Problem) -> Function {
    let branches = problem.levels.first().map_or(&[][..], |level| &level.branches);
    let parts = branches.iter().flat_map(|sum| &sum.parts).filter(|part| problem.terms[part.1].is_smooth());
    let parts = parts.map(|&(weight, term)| (weight / branches.len() as f64, term)).collect();
    Function { branches: vec![Sum { parts, ..Sum::default() }] }
}

/// Where a descent ended, with all that it has learnt of the limits' multipliers.
#[derive(Clone)]
pub struct Proposal<'a> {
    pub point: Point,
    descent: Descent<'a>,
    /// Its first penalties are those of so many convex constraints. The plan's limits follow.
    constraints: usize,
    /// The factor on the penalties of the next descent.
    growth: f64,
    /// False until it has descended.
    pub has_moved: bool,
}

impl<'a> Proposal<'a> {
    /// At `x`, or an even fluence. `matrix` is that of the requirements' problem `for_descent`.
    pub fn new(requirements: &Requirements, matrix: &'a Approximate<'a>, x: Option<&[f64]>) -> Self {
        let (layout, even) = (matrix.layout, matrix.layout.even_start());
        let r = layout.product(&even);
        let least = layout.value(&layout.problem.levels[0], &r).abs() / EVEN_OVER_PLAN;
        let (size, weights) =
            (Requirements::objective_size(layout.problem, least), vec![0.0; requirements.limits.len()]);
        let point = Point::new(&requirements.base, layout.problem.clamped(Some(x.unwrap_or(&even))));
        let descent = Descent::new(requirements.lagrangian(matrix, size, &weights, r), point.x.clone());
        Self { point, descent, constraints: requirements.base.constraints.len(), growth: 1.0, has_moved: false }
    }

    pub fn penalty(&self, limit: usize) -> &Penalty<'a> {
        &self.descent.lagrangian.penalties[self.constraints + limit]
    }

    fn set_demands(&mut self, requirements: &Requirements, elastic: &[Elastic], held: &[usize]) {
        self.descent.x.clone_from(&self.point.x);
        let asked = Vec::from_iter(elastic.iter().map(|each| each.0).chain(held.iter().copied()));
        for (index, limit) in requirements.limits.iter().enumerate() {
            let weight = elastic.iter().find(|each| each.0 == index).map_or(0.0, |each| each.1);
            let penalty = &mut self.descent.lagrangian.penalties[self.constraints + index];
            let broken = if limit.is_goal() {
                0
            } else {
                limit
                    .first_term(&requirements.base)
                    .residuals_at(&self.point.products)
                    .iter()
                    .filter(|&&e| e > 0.0)
                    .count()
            };
            let weight = weight * if self.has_moved { (MOST_PULLING_ROWS / broken as f64).min(1.0) } else { 1.0 };
            penalty.demand = requirements.demand(index, if held.contains(&index) { f64::INFINITY } else { weight });
            penalty.set_raised(self.growth);
            // Where two limits only just clash in a voxel, it is never among the worst, and so would never be exempt.
            if penalty.demand.exempt > 0.0 && penalty.demand.weight > 0.0 {
                let opposed = requirements.opposed_rows(index, &asked);
                let shares = limit.first_term(&requirements.base).shares.iter().zip(&opposed);
                let fits = shares.filter(|row| *row.1).map(|row| row.0).sum::<f64>() <= penalty.demand.exempt;
                penalty.exempt_first = if fits { opposed } else { Vec::new() };
            }
            for (branch, terms) in limit.terms.iter().enumerate().filter(|_| limit.worst_row_eased_by > 0.0) {
                penalty.set_offsets(branch, &requirements.base.terms[terms.maximum].offsets);
            }
        }
    }

    /// Whether a descent would bring each of some limits within its reach. It gives up once its pace shows that it will not.
    pub fn comes_within(
        mut self,
        reaches: &[(usize, f64)],
        requirements: &Requirements,
        elastic: &[Elastic],
        held: &[usize],
        session: &mut Session,
    ) -> bool {
        self.set_demands(requirements, elastic, held);
        self.descent.lagrangian.penalties.iter_mut().for_each(|penalty| penalty.set_raised(1.0));
        self.descent.lagrangian.exemption = Exemption::Traded;
        self.descent.restart();
        let beyond =
            |own: &Self| reaches.iter().map(|&(limit, reach)| (own.penalty(limit).miss - reach).max(0.0)).sum::<f64>();
        let mut miss = beyond(&self);
        while miss > 0.0 && session.cycle(&mut self.descent, ROUNDS_IN_A_CYCLE, Exact::NearRows).is_some() {
            let before = std::mem::replace(&mut miss, beyond(&self));
            if before - miss < LEAST_PACE * before {
                break;
            }
        }
        miss == 0.0
    }

    /// Goes on from here, to a plan that may break any limit. `None` if the numbers overflowed.
    pub fn descend(
        mut self,
        requirements: &Requirements,
        elastic: &[Elastic],
        held: &[usize],
        polished: Option<&Point>,
        session: &mut Session,
    ) -> Option<Self> {
        self.set_demands(requirements, elastic, held);
        let lagrangian = &mut self.descent.lagrangian;
        // A polish shows exempt voxels with which the limits can hold, and with others they may not.
        if let Some(polished) = polished {
            lagrangian.place_at(&polished.x);
            lagrangian.exemption = Exemption::Worst;
            lagrangian.update(0.0);
        }
        lagrangian.exemption = if polished.is_some() { Exemption::Kept } else { Exemption::Traded };
        self.descent.restart();
        let asked = Vec::from_iter(self.descent.lagrangian.penalties.iter().map(|penalty| penalty.demand));
        let shaped = self.shape(&asked, session).map(|()| self.descent.lagrangian.clone());
        if let Some(shaped) = shaped
            && self.close(requirements, session) == Some(false)
        {
            // Multipliers run away while limits fail to close, and would mislead the next descent.
            self.descent.lagrangian = shaped;
        }
        self.descent.lagrangian.penalties.iter_mut().zip(asked).for_each(|(penalty, asked)| penalty.demand = asked);
        let growth = self.growth.max(LATER_GROWTH * if polished.is_some() { CAUTION } else { 1.0 });
        let x = requirements.base.clamped(Some(&self.descent.x));
        self.descent.is_finite().then(|| Self {
            point: Point::new(&requirements.base, x),
            growth,
            has_moved: true,
            ..self
        })
    }

    /// Here and below, `None` means that the descent was stopped.
    fn shape(&mut self, asked: &[Demand], session: &mut Session) -> Option<()> {
        let mut objective = f64::INFINITY;
        for cycle in 0..MOST_CYCLES {
            for (penalty, asked) in self.descent.lagrangian.penalties.iter_mut().zip(asked) {
                penalty.demand.exempt =
                    asked.exempt * if cycle == 0 && asked.weight.is_finite() { FIRST_EXEMPT } else { 1.0 };
            }
            let before = std::mem::replace(
                &mut objective,
                session.cycle(&mut self.descent, ROUNDS_IN_A_CYCLE, Exact::NearRows)?,
            );
            if (before - objective).abs() <= SETTLED * objective.abs() {
                break;
            }
        }
        Some(())
    }

    /// Raises the penalties until each limit holds, or misses by no more than its elastic slack. Says whether they do.
    fn close(&mut self, requirements: &Requirements, session: &mut Session) -> Option<bool> {
        let exemption = &mut self.descent.lagrangian.exemption;
        *exemption = if *exemption == Exemption::Kept { Exemption::Kept } else { Exemption::Worst };
        let is_open = |(penalty, bound): (&Penalty, f64)| !penalty.is_settled(bound);
        let is_closed =
            |descent: &Descent| !descent.lagrangian.penalties.iter().zip(requirements.bounds()).any(is_open);
        for cycle in 0..MOST_CYCLES {
            // A row that seemed far from its limit may not be.
            if cycle == 0 || is_closed(&self.descent) {
                self.descent.correct(Exact::AllRows, 0.0);
                if cycle > 0 && is_closed(&self.descent) {
                    return Some(true);
                }
            }
            let penalties = self.descent.lagrangian.penalties.iter_mut().zip(requirements.bounds());
            let mut open =
                Vec::from_iter(penalties.filter(|(penalty, bound)| !penalty.is_settled(*bound)).map(|each| each.0));
            open.iter_mut().for_each(|penalty| _ = penalty.raise());
            if cycle >= MOST_CYCLES / 2 && open.iter().any(|penalty| penalty.demand.weight.is_infinite()) {
                self.descent.lagrangian.exemption = Exemption::Kept;
                self.descent.lagrangian.penalties.iter_mut().for_each(|penalty| penalty.demand.weight *= EASING);
            }
            session.cycle(&mut self.descent, 1, Exact::NearRows)?;
        }
        Some(false)
    }
}
