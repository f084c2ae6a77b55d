//! Looks for a plan that holds a set of limits. It minimises their exact (power 1) penalties, which meet what they
//! can where squares would spread the miss, and alternates that with the choice of exempt voxels. That is a local
//! search, so a problem small enough to afford it is also tried from random plans.

use super::session::{Point, Session};
use crate::lower::{DoseLimit, Origin, Plan};
use isodose_solver::{
    AtConflict, Constraint, Function, InteriorSettings, Method, Problem, Shape, Slack, Sum, Thresholds, WarmStart,
};

/// A solve here only has to show which limits hold.
const GAP: f64 = 0.03;
const MOST_ROUNDS: usize = 10;
/// The rounds end when one takes less than this share off the misses.
const LEAST_GAIN: f64 = 0.1;
/// In one job. A set of limits gets `FEWEST_RESTARTS` even when they are used up.
const MOST_RESTARTS: usize = 400;
const FEWEST_RESTARTS: usize = 4;
/// The greatest ratio between two limits' weights. A wider range costs iterations.
const WEIGHT_RANGE: f64 = 200.0;
/// The finest relative gap that a small case's spare work buys.
const FINEST_GAP: f64 = 2e-5;
/// For one set of limits. Nearly every restart that succeeds is among the first few dozen.
const MOST_RESTARTS_AT_ONCE: usize = 80;
/// A restart multiplies each limit's weight and each beamlet by up to e to this power, either way.
const RESTART_SPREAD: f64 = 2.0;

pub struct ConvexSearch {
    /// With the convex constraints only, and no levels.
    pub base: Problem,
    pub limits: Vec<DoseLimit>,
    /// How many extra solves the case can afford for one question, and how many restarts are left to the job.
    pub affordable_solves: usize,
    spare_restarts: usize,
    random: fastrand::Rng,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Sought {
    /// Its index in the plan.
    pub limit: usize,
    pub weight: f64,
}

/// The model's constraints that are no dose-volume limit.
pub fn convex_constraints(problem: &Problem, limits: &[DoseLimit]) -> Vec<usize> {
    (0..problem.constraints.len())
        .filter(|&index| limits.iter().all(|limit| limit.origin != Origin::Constraint(index)))
        .collect()
}

pub fn with_constraints(problem: &Problem, kept: &[usize]) -> Problem {
    let constraints = kept.iter().map(|&index| problem.constraints[index].clone()).collect();
    Problem { levels: Vec::new(), constraints, ..problem.clone() }
}

/// The limit as a constraint of `problem` that `point` meets, if it holds the limit.
pub fn hold(limit: &DoseLimit, base: &Problem, point: &Point, problem: &mut Problem) -> Constraint {
    limit.choose_voxels(base, Some(&point.products), true, problem);
    // A point that uses the tolerance would leave no interior, so the aim moves halfway into what is left.
    let excess = limit.excess(base, &point.products);
    let eased = if excess > 0.0 && excess <= limit.tolerance { (excess + limit.tolerance) / 2.0 } else { 0.0 };
    limit.shift(eased, problem);
    Constraint { penalty: Some(limit.penalty()), ..Constraint::new(limit.function(), limit.tolerance - eased) }
}

impl ConvexSearch {
    pub fn new(plan: &Plan) -> Self {
        let (Plan { problem, limits, .. }, affordable_solves) = (plan, plan.affordable_solves());
        Self {
            base: with_constraints(problem, &convex_constraints(problem, limits)),
            limits: limits.clone(),
            affordable_solves,
            spare_restarts: affordable_solves.min(MOST_RESTARTS),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// `gap`, or finer as far as the case can afford it.
    pub fn affordable_gap(&self, gap: f64) -> f64 {
        (gap / (1 + self.affordable_solves) as f64).max(FINEST_GAP)
    }

    pub fn meets_constraints(&self, point: &Point) -> bool {
        let value = |function: &Function| function.value(|term| self.base.terms[term].value(&point.products));
        self.base.constraints.iter().all(|constraint| value(&constraint.function) <= constraint.tolerance)
    }

    pub fn holds(&self, limit: usize, point: &Point) -> bool {
        self.limits[limit].holds(&self.base, &point.products)
    }

    pub fn all_hold(&self, limits: &[usize], point: &Point) -> bool {
        limits.iter().all(|&limit| self.holds(limit, point))
    }

    pub fn excess(&self, limit: usize, point: &Point) -> f64 {
        self.limits[limit].excess(&self.base, &point.products)
    }

    /// The weighted sum of the misses, in Gy.
    fn missed_by(&self, sought: &[Sought], point: &Point) -> f64 {
        sought
            .iter()
            .map(|&Sought { limit, weight }| {
                weight * (self.excess(limit, point) - self.limits[limit].tolerance).max(0.0)
            })
            .sum()
    }

    /// The convex problem for the exempt voxels that `from` suggests. Without it, none is exempt.
    fn problem(&self, sought: &[Sought], held: &[usize], from: Option<&Point>, splits: bool) -> Problem {
        let (mut problem, mut penalties) = (self.base.clone(), Sum::default());
        for &Sought { limit: index, weight } in sought {
            let limit = &self.limits[index];
            limit.choose_voxels(&self.base, from.map(|from| &from.products), splits, &mut problem);
            for penalty in limit.terms.iter().map(|terms| terms.penalty) {
                problem.terms[penalty].shape = Shape::Hinge(limit.penalty_power());
                // A mean over many voxels would let a few of them miss cheaply, and their sum would drown the other limits.
                penalties.parts.push((weight * (problem.terms[penalty].rows.len() as f64).sqrt(), penalty));
            }
        }
        if let Some(from) = from {
            for &index in held {
                let constraint = hold(&self.limits[index], &self.base, from, &mut problem);
                problem.constraints.push(constraint);
            }
        }
        // Once the penalties are under this, every row is within its tolerance.
        let unnoticed = |&Sought { limit: index, weight }: &Sought| {
            let shares = &self.limits[index].first_term(&problem).shares;
            weight
                * (shares.len() as f64).sqrt()
                * shares.iter().copied().fold(1.0, f64::min)
                * self.limits[index].tolerance.powf(self.limits[index].penalty_power())
        };
        let slack = Slack { relative: 0.0, absolute: sought.iter().map(unnoticed).fold(f64::INFINITY, f64::min) };
        Problem { levels: vec![Function { branches: vec![penalties] }], slack, ..problem }
    }

    /// One round of `minimise_misses`.
    fn solve_once(
        &self,
        sought: &[Sought],
        held: &[usize],
        from: Option<&Point>,
        splits: bool,
        session: &mut Session,
    ) -> Option<Point> {
        let settings =
            InteriorSettings { needs_bound: false, at_conflict: AtConflict::Stop, ..InteriorSettings::with_gap(GAP) };
        // A start saves first-order steps. The interior point method alone does better without one.
        let start = from
            .filter(|from| from.x.len() > Thresholds::DEFAULT.most_for_cheap_factors)
            .map(|from| WarmStart::at(from.x.clone()));
        let solution =
            session.solve(&self.problem(sought, held, from, splits), &Method::Interior(settings), start.as_ref());
        solution.levels[0].best?;
        Some(Point::new(&self.base, solution.x)).filter(|point| self.all_hold(held, point))
    }

    /// Minimises the misses of `sought`, and keeps `held`, which `from` must hold. `None` if it finds no plan
    /// that meets the convex constraints and keeps those.
    pub fn minimise_misses(
        &self,
        sought: &[Sought],
        held: &[usize],
        from: Option<&Point>,
        session: &mut Session,
    ) -> Option<Point> {
        let (mut best, mut latest): (Option<(f64, Point)>, _) = (None, from.cloned());
        let (mut splits, lightest) = (false, sought.iter().map(|sought| sought.weight).fold(f64::INFINITY, f64::min));
        let in_range = |sought: &Sought| Sought { weight: (sought.weight / lightest).min(WEIGHT_RANGE), ..*sought };
        let sought = &sought.iter().map(in_range).collect::<Vec<_>>();
        for _ in 0..MOST_ROUNDS {
            let Some(point) = self.solve_once(sought, held, latest.as_ref(), splits, session) else { break };
            let missed_by = self.missed_by(sought, &point);
            let has_gained = best.as_ref().is_none_or(|best| missed_by < (1.0 - LEAST_GAIN) * best.0);
            let may_gain = self.may_gain(sought, held, &point, latest.is_none());
            if best.as_ref().is_none_or(|best| missed_by < best.0) {
                best = Some((missed_by, point.clone()));
            }
            if missed_by == 0.0
                || !may_gain
                || session.stop_reason().is_some()
                || (!has_gained && (splits || self.affordable_solves == 0))
            {
                break;
            }
            (latest, splits) = (Some(point), splits || !has_gained);
        }
        best.map(|best| best.1)
    }

    /// Whether another choice of exempt voxels could matter enough to be worth a solve.
    fn may_gain(&self, sought: &[Sought], held: &[usize], point: &Point, had_no_choice: bool) -> bool {
        let matters = |index: usize| {
            let limit = &self.limits[index];
            limit.has_choice(&self.base)
                && (self.affordable_solves > 0 || !self.holds(index, point) || (had_no_choice && limit.exempts_much()))
        };
        sought.iter().map(|sought| sought.limit).chain(held.iter().copied()).any(matters)
    }

    /// Looks for a plan that holds all the limits: from any `hint`, from `near`, and from up to `restarts` random plans.
    pub fn meet(
        &mut self,
        limits: &[usize],
        near: &Point,
        hint: Option<&[f64]>,
        restarts: usize,
        session: &mut Session,
    ) -> Option<Point> {
        let even: Vec<Sought> = limits.iter().map(|&limit| Sought { limit, weight: 1.0 }).collect();
        let has_choice = limits.iter().any(|&limit| self.limits[limit].has_choice(&self.base));
        let hint = hint.filter(|_| has_choice).map(|x| Point::new(&self.base, x.to_vec()));
        let try_from = |search: &Self, sought: &[Sought], from: &Point, session: &mut Session| {
            search.minimise_misses(sought, &[], Some(from), session).filter(|point| search.all_hold(limits, point))
        };
        let mut found = hint.iter().chain([near]).find_map(|from| try_from(self, &even, from, session));
        let affordable = self.spare_restarts.max(FEWEST_RESTARTS.min(self.affordable_solves));
        for attempt in 0..if has_choice { restarts.min(affordable).min(MOST_RESTARTS_AT_ONCE) } else { 0 } {
            if found.is_some() || session.stop_reason().is_some() {
                break;
            }
            self.spare_restarts = self.spare_restarts.saturating_sub(1);
            let mut factor = || (RESTART_SPREAD * (2.0 * self.random.f64() - 1.0)).exp();
            let sought: Vec<Sought> = limits.iter().map(|&limit| Sought { limit, weight: factor() }).collect();
            let peaks = self.base.column_peaks();
            let dose = near.x.iter().zip(peaks).map(|(x, peak)| x.abs() * peak).sum::<f64>() / peaks.len() as f64;
            // Every other one forgets the plan, but for its level of dose.
            let around = |(&x, &peak): (&f64, &f64)| if attempt % 2 == 0 && peak > 0.0 { dose / peak } else { x };
            let x = near.x.iter().zip(peaks).map(around).map(|x| x * factor()).collect();
            found = try_from(self, &sought, &Point::new(&self.base, x), session);
        }
        found
    }
}
