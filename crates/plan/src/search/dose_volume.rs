//! Minimises under dose-volume terms. With the exempt voxels fixed the problem is convex, so this alternates between
//! solving and choosing them. No bound survives, since each holds for one choice only.

use super::convex::{ConvexSearch, convex_constraints, hold, with_constraints};
use super::session::{Point, Session};
use crate::lower::{DoseLimit, Origin, Plan};
use isodose_solver::{
    AtConflict, Constraint, Function, InteriorSettings, LevelResult, Method, Problem, Shape, Solution, StopReason,
    Thresholds, WarmStart,
};

const MOST_ROUNDS: usize = 12;
/// A level ends when a round gains less than this share.
const LEAST_GAIN: f64 = 0.02;
/// Each round is one step of a local search, so proving it tighter than this buys nothing.
const ROUND_GAP: f64 = 0.005;
/// A step that breaks a held limit is halved at most this often before it is given up.
const MOST_HALVINGS: i32 = 8;

/// A limit within this share of its dose may be what holds the objective back.
const BINDING: f64 = 0.005;

pub struct Held<'a> {
    pub limits: Vec<&'a DoseLimit>,
    /// A plan that holds them all and meets the convex constraints. The result then does too.
    pub witness: Option<Point>,
}

/// For a model whose goals do not come first.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Solution {
    let mut held = Held {
        limits: plan.limits.iter().filter(|limit| matches!(limit.origin, Origin::Constraint(_))).collect(),
        witness: None,
    };
    let solution = minimise(plan, &plan.problem, &held, start, session);
    let (mut search, point) = (ConvexSearch::new(plan), Point::new(&plan.problem, solution.x.clone()));
    let limits: Vec<usize> = (0..held.limits.len()).collect();
    let is_met = search.all_hold(&limits, &point) && search.meets_constraints(&point);
    if limits.is_empty() || is_met || session.stop_reason().is_some() {
        return solution;
    }
    held.witness = search.meet(&limits, &point, None, usize::MAX, session);
    if held.witness.is_some() { minimise(plan, &plan.problem, &held, None, session) } else { solution }
}

/// Solves the levels of `base` in turn, under its convex constraints and the held limits.
pub fn minimise(
    plan: &Plan,
    base: &Problem,
    held: &Held,
    start: Option<&WarmStart>,
    session: &mut Session,
) -> Solution {
    let x = held
        .witness
        .as_ref()
        .map_or_else(|| base.clamped(start.map(|start| &start.x[..])), |witness| witness.x.clone());
    let mut solution = Solution::new(base, x, StopReason::Converged);
    let first = start.map(|start| &start.x).or(held.witness.as_ref().map(|witness| &witness.x).filter(|x| {
        matches!(plan.method, Method::LevelSet(_)) || x.len() > Thresholds::DEFAULT.most_for_cheap_factors
    }));
    let mut rounds = Rounds {
        plan,
        base,
        held,
        finished: Vec::new(),
        point: held.witness.clone(),
        warm: first.cloned().map(WarmStart::at),
    };
    for level in 0..base.levels.len().max(1) {
        session.level = level;
        let result = rounds.solve_level(level, session, &mut solution);
        let best = result.best;
        solution.levels.get_mut(level).into_iter().for_each(|slot| *slot = result.clone());
        match best {
            Some(best) if session.stop_reason().is_none() => rounds.finished.push(best),
            _ => break,
        }
    }
    solution.stop_reason = match (session.stop_reason(), solution.stop_reason) {
        (Some(reason), _) => reason,
        (None, StopReason::GapReached | StopReason::Infeasible | StopReason::Unbounded) => StopReason::Converged,
        (None, reason) => reason,
    };
    solution
}

pub fn round_method(method: &Method, level: usize) -> Method {
    match method {
        Method::Interior(settings) => Method::Interior(InteriorSettings {
            gap: settings.gap.max(ROUND_GAP),
            needs_bound: false,
            at_conflict: AtConflict::Stop,
            ..*settings
        }),
        Method::LevelSet(settings) => {
            let mut settings = settings.clone();
            settings.superiorization.iter_mut().for_each(|rule| drop(rule.toward.drain(..level)));
            Method::LevelSet(settings)
        }
    }
}

struct Rounds<'a> {
    plan: &'a Plan,
    base: &'a Problem,
    held: &'a Held<'a>,
    /// The values at which earlier levels ended.
    finished: Vec<f64>,
    /// The best plan so far.
    point: Option<Point>,
    warm: Option<WarmStart>,
}

impl Rounds<'_> {
    /// The convex problem of one level, with the voxels that the last plan does worst on exempt.
    fn problem(&self, level: usize) -> Problem {
        let convex = convex_constraints(self.base, &self.plan.limits);
        let mut problem = with_constraints(self.base, &convex);
        problem.levels.extend(self.base.levels.get(level).cloned());
        for limit in &self.held.limits {
            let constraint = match &self.point {
                Some(point) => hold(limit, self.base, point, &mut problem),
                None => restriction(limit, &mut problem),
            };
            problem.constraints.push(constraint);
        }
        for (penalty, point) in self.plan.penalties.iter().zip(self.point.iter().cycle()) {
            penalty.choose_voxels(self.base, &point.products, false, &mut problem);
        }
        for (function, &best) in self.base.levels.iter().zip(&self.finished) {
            problem.keep_level(function, best);
        }
        problem
    }

    fn holds(&self, point: &Point) -> bool {
        self.held.limits.iter().all(|limit| limit.holds(self.base, &point.products))
    }

    /// With unequal voxels, D can move although no row passes its threshold. Then only part of the step is taken.
    fn keeping_limits(&self, next: Point) -> Point {
        let Some(last) = self.point.as_ref().filter(|last| !self.holds(&next) && self.holds(last)) else { return next };
        let mut shortened = (1..=MOST_HALVINGS).map(|halvings| last.toward(self.base, &next, 0.5f64.powi(halvings)));
        shortened.find(|point| self.holds(point)).unwrap_or_else(|| last.clone())
    }

    fn solve_level(&mut self, level: usize, session: &mut Session, solution: &mut Solution) -> LevelResult {
        let (method, mut result, mut least_violation) =
            (round_method(&self.plan.method, level), LevelResult::default(), f64::INFINITY);
        for round in 0..MOST_ROUNDS {
            let problem = self.problem(level);
            let solved = session.solve(&problem, &method, self.warm.as_ref());
            result.work.append(&solved.work);
            let next = Point::new(&problem, solved.x);
            let value =
                |function: &Function, point: &Point| function.value(|term| problem.terms[term].value(&point.products));
            let violation: f64 = problem
                .constraints
                .iter()
                .map(|constraint| (value(&constraint.function, &next) - constraint.tolerance).max(0.0))
                .sum();
            let next = self.keeping_limits(next);
            let objective = problem.levels.first().map_or(0.0, |function| value(function, &next));
            let gain = match (violation > 0.0, result.best) {
                (false, Some(best)) => (best - objective) / best.abs(),
                (false, None) => 1.0,
                (true, None) if level == 0 && self.held.witness.is_none() => 1.0 - violation / least_violation,
                (true, _) => -1.0,
            };
            if gain >= 0.0 || self.point.is_none() {
                (result.best, least_violation) = ((violation == 0.0).then_some(objective), violation);
                self.warm = Some(solved.warm_start.unwrap_or_else(|| WarmStart::at(next.x.clone())));
                (solution.x, solution.trace) = (next.x.clone(), solved.trace);
                self.point = Some(next);
            }
            if gain >= 0.0 || round == 0 {
                (solution.stop_reason, solution.stall_cause) = (solved.stop_reason, solved.stall_cause);
            }
            let is_at_floor = result.best.is_some_and(|best| {
                problem
                    .levels
                    .first()
                    .is_none_or(|function| best <= problem.floor(function) + problem.absolute_gap(function))
            });
            // Without a witness the first choice comes from a restriction, so it always deserves a second round.
            let is_first = level == 0 && round == 0 && self.held.witness.is_none();
            if is_at_floor
                || session.stop_reason().is_some()
                || (gain < LEAST_GAIN && !is_first)
                || gain.is_nan()
                || !self.has_choice(level, &problem)
            {
                break;
            }
        }
        self.warm.iter_mut().for_each(|warm| warm.levels.clear());
        LevelResult { x: solution.x.clone(), ..result }
    }

    /// Whether another choice of voxels could help this level. Earlier levels' choices are renewed once at its
    /// start, which takes most of what they can give.
    fn has_choice(&self, level: usize, solved: &Problem) -> bool {
        let is_in_level = |term: usize| {
            self.base.levels.get(level).is_some_and(|function| function.terms().any(|other| other == term))
        };
        let binds = |limit: &DoseLimit| {
            self.point.as_ref().is_some_and(|point| {
                limit.terms.iter().map(|terms| terms.maximum).any(|term| {
                    solved.terms[term].value(&point.products) > -BINDING * solved.terms[term].offsets[0].abs()
                })
            })
        };
        let may_gain = |limit: &&DoseLimit| {
            matches!(limit.origin, Origin::Constraint(_)) || (limit.exempts_much() && binds(limit))
        };
        self.plan.penalties.iter().any(|penalty| is_in_level(penalty.term))
            || (level == 0 && self.held.limits.iter().any(may_gain))
    }
}

/// A convex constraint that implies the limit: the mean of the worst voxels keeps it, so all but those do.
fn restriction(limit: &DoseLimit, problem: &mut Problem) -> Constraint {
    let is_tail = limit.share > limit.first_term(problem).shares[0] && limit.share < 1.0;
    limit
        .terms
        .iter()
        .filter(|_| is_tail)
        .for_each(|terms| problem.terms[terms.maximum].shape = Shape::TailMean(limit.share));
    Constraint { penalty: (!is_tail).then(|| limit.penalty()), ..Constraint::new(limit.function(), limit.tolerance) }
}
