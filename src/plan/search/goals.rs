//! Plans from goals. Tier by tier, as many limits as can be met are met and then held. One that is given up is
//! held as near as it came. The objectives are then minimised under all that is held.

use super::bounds::{Bound, Scope, bound};
use super::dose_volume::{self, Held};
use super::reach::{Reach, Sought, convex_constraints};
use super::session::{Point, Session};
use crate::plan::lower::{Origin, Plan, even_fluence};
use crate::solver::{Problem, Solution, WarmStart};
use std::collections::BTreeMap;

/// In the first solve, which seeks all tiers at once, each weighs this many times the next.
const TIER_FACTOR: f64 = 5.0;
/// A wider range of weights costs iterations, and a tier that loses out gets a solve of its own anyway.
const MOST_TIER_WEIGHT: f64 = 1000.0;
/// No beamlet exceeds this many times the even fluence that gives the target its dose, unless a goal needs it.
const FLUENCE_CAP: f64 = 4.0;
/// A limit that is given up may end this share of its miss further out than it came, to leave the rest some room.
const MISS_SLACK: f64 = 0.15;
/// A beamlet over this share of the cap is held back by it. One that a goal needs higher gets that much room again.
const NEAR_CAP: f64 = 0.8;
/// Sets that a large case tries in the hope of meeting one more goal.
const MOST_EXCHANGES: usize = 4;

/// A goal that is missed by this share of its dose is more likely to be proven out of reach than to be met.
const FAR_OUT: f64 = 0.1;
/// The weight of limits that the first solve left just short, which the objectives then no longer hold back.
const INSISTENCE: f64 = 5.0;
/// The last try at a proof keeps this many times the rows of the first.
const LAST_PROOF_BREADTH: f64 = 2.0;
/// The voxels that a coverage goal exempts seldom fall under this share of its dose, on average.
const DEPTH_OF_EXEMPT_VOXELS: f64 = 0.6;
/// The weight of a coverage goal, against a mean's, at which about a per cent of its voxels give way.
const LIGHT_COVERAGE: f64 = 0.5;
const NAMED_IN_PROGRESS: usize = 3;

pub struct Settled {
    pub solution: Solution,
    /// By the goal's index.
    pub bounds: BTreeMap<usize, Bound>,
}

struct Search<'a, 'b> {
    plan: &'a Plan,
    reach: Reach<'a>,
    session: &'a mut Session<'b>,
    /// It holds all of `held`.
    point: Point,
    /// The limits whose misses `point` minimises.
    minimised: Vec<usize>,
    held: Vec<usize>,
    /// Of the tier that is being settled.
    given_up: Vec<usize>,
    /// Those of `held` that were given up, and eased to where they came.
    eased: Vec<usize>,
    bounds: BTreeMap<usize, Bound>,
    /// The upper bounds on the fluence with the cap, which are the model's own once it is lifted.
    capped: Vec<f64>,
}

/// `None` if no plan was found that meets the model's convex constraints.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Option<Settled> {
    let mut search = Search::start(plan, session)?;
    for tier in &plan.tiers {
        search.settle(tier);
    }
    let solution = search.finish(start);
    search.explain();
    let stop_reason = search.session.stop_reason().unwrap_or(solution.stop_reason);
    Some(Settled { solution: Solution { stop_reason, ..solution }, bounds: search.bounds })
}

impl<'a, 'b> Search<'a, 'b> {
    fn start(plan: &'a Plan, session: &'a mut Session<'b>) -> Option<Self> {
        let mut reach = Reach::new(&plan.problem, &plan.limits);
        let cap = plan
            .case
            .as_ref()
            .and_then(|case| even_fluence(case, &plan.anatomy))
            .map_or(f64::INFINITY, |even| FLUENCE_CAP * even);
        reach.base.upper = plan
            .problem
            .upper
            .iter()
            .zip(&plan.problem.lower)
            .map(|(upper, lower)| upper.min(cap.max(*lower)))
            .collect();
        let weighted = plan.tiers.iter().rev().zip(0..).flat_map(|(tier, rank)| {
            tier.iter().map(move |&limit| (limit, TIER_FACTOR.powi(rank).min(MOST_TIER_WEIGHT)))
        });
        let sought: Vec<Sought> = weighted.collect();
        session.announce("all goals at once".into());
        let mut point = reach.minimise_misses(&sought, &[], None, session);
        if point.is_none() && reach.base.upper != plan.problem.upper {
            reach.base.upper.clone_from(&plan.problem.upper);
            point = reach.minimise_misses(&sought, &[], None, session);
        }
        let (minimised, capped) = (sought.iter().map(|entry| entry.0).collect(), reach.base.upper.clone());
        Some(Self {
            plan,
            reach,
            session,
            point: point?,
            minimised,
            held: Vec::new(),
            given_up: Vec::new(),
            eased: Vec::new(),
            bounds: BTreeMap::new(),
            capped,
        })
    }

    fn failing(&self, limits: &[usize]) -> Vec<usize> {
        limits.iter().copied().filter(|&limit| !self.reach.holds(limit, &self.point)).collect()
    }

    fn settle(&mut self, tier: &[usize]) {
        let limits = &self.plan.limits;
        self.given_up.clear();
        // The regulariser pulls cold voxels up already, so in a large case a floor is held where it stands.
        let is_floor = self.reach.is_regularised() && matches!(limits[tier[0]].origin, Origin::Floor(_));
        if is_floor {
            return self.hold(tier);
        }
        self.meet_most(tier);
        let is_variation_of = |limit: usize, goal: usize| matches!((&limits[limit].origin, &limits[goal].origin), (Origin::Variation(a), Origin::Goal(b)) if a == b);
        let missed: Vec<usize> = self.failing(tier);
        self.meet_most(
            &(0..limits.len())
                .filter(|&limit| missed.iter().any(|&goal| is_variation_of(limit, goal)))
                .collect::<Vec<_>>(),
        );
        let missed = self.failing(&missed);
        if !missed.is_empty() && !self.has_minimised(&missed) {
            self.given_up.clear();
            self.minimise(&missed, 1.0);
        }
        self.hold(tier);
    }

    /// Holds each limit, eased to where it came if it fails.
    fn hold(&mut self, tier: &[usize]) {
        let limits = &self.plan.limits;
        for &limit in tier {
            if !self.reach.holds(limit, &self.point) {
                limits[limit].shift((1.0 + MISS_SLACK) * self.reach.excess(limit, &self.point), &mut self.reach.base);
                self.eased.push(limit);
            }
            if !self.held.contains(&limit) {
                self.held.push(limit);
            }
        }
    }

    /// Whether `point` minimises the misses of these limits, and gave nothing to any other that is not held.
    fn has_minimised(&self, limits: &[usize]) -> bool {
        limits.iter().all(|limit| self.minimised.contains(limit)) && self.is_only_blocked_within(limits)
    }

    fn announce(&self, limits: &[usize]) {
        let words: Vec<String> = self
            .failing(limits)
            .into_iter()
            .take(NAMED_IN_PROGRESS)
            .map(|limit| self.plan.describe(&self.plan.limits[limit].origin))
            .collect();
        self.session.announce(words.join("; "));
    }

    /// In a large case the limits that were given up are brought near in the same solve, at weight one.
    fn try_to_meet(&mut self, limits: &[usize], weight: f64) -> Option<(Point, Vec<usize>)> {
        let beside = self.given_up.iter().filter(|limit| self.reach.is_regularised() && !limits.contains(limit));
        let sought: Vec<Sought> =
            limits.iter().map(|&limit| (limit, weight)).chain(beside.map(|&limit| (limit, 1.0))).collect();
        self.announce(limits);
        let point = self
            .session
            .stop_reason()
            .is_none()
            .then(|| self.reach.minimise_misses(&sought, &self.held, Some(&self.point), self.session))??;
        Some((point, sought.into_iter().map(|entry| entry.0).collect()))
    }

    fn minimise(&mut self, limits: &[usize], weight: f64) {
        if let Some(found) = self.try_to_meet(limits, weight) {
            (self.point, self.minimised) = found;
        }
    }

    /// Holds as many of the limits as it can.
    fn meet_most(&mut self, limits: &[usize]) {
        let (mut open, mut ruled_out, mut tried) = (limits.to_vec(), Vec::new(), Vec::new());
        while self.session.stop_reason().is_none() {
            // A proof is needed in the end anyway, and spares the search for a plan that cannot exist.
            for limit in self.failing(&open) {
                if self.relative_miss(limit) > FAR_OUT && self.is_only_blocked_within(limits) && !tried.contains(&limit)
                {
                    tried.push(limit);
                    ruled_out.extend(self.is_hopeless(limit).then_some(limit));
                }
            }
            open.retain(|limit| !ruled_out.contains(limit));
            self.given_up.extend(ruled_out.iter().filter(|limit| !self.given_up.contains(limit)).collect::<Vec<_>>());
            if self.failing(&open).is_empty() || self.meet_all(&open) {
                break;
            }
            let furthest = self
                .failing(&open)
                .into_iter()
                .max_by(|&a, &b| self.relative_miss(a).total_cmp(&self.relative_miss(b)));
            open.retain(|&limit| Some(limit) != furthest);
            self.given_up.extend(furthest);
        }
        let candidates: Vec<usize> = limits.iter().copied().filter(|limit| !ruled_out.contains(limit)).collect();
        self.meet_more(&candidates, candidates.len() - self.failing(&candidates).len());
        let missed = self.failing(limits);
        self.held.extend(limits.iter().filter(|limit| !missed.contains(limit)));
    }

    /// Whether no goal of a later tier had a say in `point`.
    fn is_only_blocked_within(&self, tier: &[usize]) -> bool {
        let is_floor = |limit: usize| matches!(self.plan.limits[limit].origin, Origin::Floor(_));
        self.minimised.iter().all(|limit| tier.contains(limit) || self.held.contains(limit) || is_floor(*limit))
    }

    /// Minimises the objectives under all that is held.
    fn finish(&mut self, start: Option<&WarmStart>) -> Solution {
        let plan = self.plan;
        let problem =
            Problem { terms: self.reach.base.terms.clone(), upper: self.capped.clone(), ..plan.problem.clone() };
        let held = Held {
            limits: self.held.iter().map(|&limit| &plan.limits[limit]).collect(),
            witness: Some(self.point.clone()),
        };
        self.session.announce("the prescription and the organs".into());
        let solution = dose_volume::minimise(plan, &problem, &held, start, self.session);
        self.point = Point::new(&problem, solution.x.clone());
        solution
    }

    /// Giving up the furthest first may cost two limits where one would do. Tries larger sets, as far as time allows.
    fn meet_more(&mut self, candidates: &[usize], met: usize) {
        let most_left_out = if candidates.len() < usize::BITS as usize { candidates.len() - met } else { 0 };
        for left_out in 1..most_left_out {
            for mask in subsets(candidates.len(), left_out) {
                // With one limit to leave out there are few sets, so even a large case tries them.
                if (self.reach.spare_solves == 0 && (left_out > 1 || mask.trailing_zeros() as usize >= MOST_EXCHANGES))
                    || self.session.stop_reason().is_some()
                {
                    return;
                }
                self.reach.spare_solves = self.reach.spare_solves.saturating_sub(1);
                let set: Vec<usize> = (0..candidates.len())
                    .filter(|place| mask >> place & 1 == 0)
                    .map(|place| candidates[place])
                    .collect();
                let before = (self.point.clone(), self.minimised.clone());
                if self.meet_all(&set) {
                    return;
                }
                (self.point, self.minimised) = before;
            }
        }
    }

    /// Tries ever harder. On failure, `point` minimises the misses.
    fn meet_all(&mut self, limits: &[usize]) -> bool {
        let is_far_out = self.failing(limits).into_iter().any(|limit| self.relative_miss(limit) > FAR_OUT);
        // What is far out and not hopeless can only be met that way.
        if is_far_out
            && !self.coverage_without_floor().is_empty()
            && self.is_only_blocked_within(&[&self.given_up, limits].concat())
        {
            return self.meet_by_exempting(limits);
        }
        if self.reach.is_regularised() || !self.has_minimised(limits) {
            self.minimise(limits, INSISTENCE);
        }
        if self.reach.all_hold(limits, &self.point) || (!is_far_out && self.meet_by_exempting(limits)) {
            return true;
        }
        let everything = [&self.held, limits].concat();
        let is_at_cap =
            |j: usize| self.capped[j] < self.plan.problem.upper[j] && self.point.x[j] > NEAR_CAP * self.capped[j];
        let may_need_more_fluence = (0..self.capped.len()).any(is_at_cap);
        self.reach.base.upper.clone_from(&self.plan.problem.upper);
        let found = may_need_more_fluence.then(|| self.try_to_meet(limits, INSISTENCE)).flatten();
        let found = found
            .filter(|found| self.reach.all_hold(limits, &found.0))
            .or_else(|| Some((self.reach.restart(&everything, &self.point, self.session)?, Vec::new())));
        if let Some((point, minimised)) = &found {
            let lifted = self.capped.iter_mut().zip(&point.x).zip(&self.plan.problem.upper);
            lifted.for_each(|((cap, x), upper)| *cap = cap.max(x / NEAR_CAP).min(*upper));
            (self.point, self.minimised) = (point.clone(), minimised.clone());
        }
        self.reach.base.upper.clone_from(&self.capped);
        found.is_some()
    }

    fn relative_miss(&self, limit: usize) -> f64 {
        let dose = self.reach.base.terms[self.plan.limits[limit].terms[0]].offsets[0];
        self.reach.excess(limit, &self.point) / dose.abs().max(self.plan.limits[limit].tolerance)
    }

    /// In a large case, the held coverage goals whose floor comes later.
    fn coverage_without_floor(&self) -> Vec<usize> {
        let limits = &self.plan.limits;
        let has_floor_to_come = |limit: &usize| {
            let Origin::Goal(index) = limits[*limit].origin else { return false };
            let goal = &self.plan.anatomy.goals[index];
            let floor = limits.iter().position(|other| other.origin == Origin::Floor(goal.goal.structure.clone()));
            goal.is_at_least && floor.is_some_and(|floor| !self.held.contains(&floor))
        };
        self.held.iter().copied().filter(has_floor_to_come).filter(|_| self.reach.is_large()).collect()
    }

    fn is_hopeless(&mut self, limit: usize) -> bool {
        let assumed_floor = if self.coverage_without_floor().is_empty() { 0.0 } else { DEPTH_OF_EXEMPT_VOXELS };
        self.prove(limit, Scope { breadth: 1.0, assumed_floor })
    }

    /// A search from the plan at hand exempts the voxels of a target that are coldest already. Under a light penalty,
    /// those that stand most in the way of these limits go cold instead, and then they are the ones to be exempt.
    fn meet_by_exempting(&mut self, limits: &[usize]) -> bool {
        let (coverage, everything) = (self.coverage_without_floor(), [&self.held, limits].concat());
        if coverage.is_empty() || self.session.stop_reason().is_some() {
            return false;
        }
        self.announce(limits);
        let weighted = |of_coverage: f64| {
            let weight = |limit: &usize| {
                if coverage.contains(limit) {
                    of_coverage
                } else if limits.contains(limit) {
                    1.0
                } else {
                    TIER_FACTOR
                }
            };
            everything.iter().map(|limit| (*limit, INSISTENCE * weight(limit))).collect::<Vec<Sought>>()
        };
        let loosened = self.reach.solve_once(&weighted(LIGHT_COVERAGE), &[], None, false, self.session);
        let found = loosened.and_then(|point| {
            if self.reach.all_hold(&everything, &point) {
                Some(point)
            } else {
                self.reach.minimise_misses(&weighted(TIER_FACTOR), &[], Some(&point), self.session)
            }
        });
        let Some(point) = found.filter(|point| self.reach.all_hold(&everything, point)) else { return false };
        (self.point, self.minimised) = (point, limits.to_vec());
        true
    }

    /// Bounds the limit's goal under what is held, keeps the bound, and says whether it rules the goal out.
    fn prove(&mut self, limit: usize, scope: Scope) -> bool {
        let Origin::Goal(index) = self.plan.limits[limit].origin else { return false };
        if self.session.stop_reason().is_some() {
            return false;
        }
        let (plan, goal) = (self.plan, &self.plan.anatomy.goals[index]);
        self.session.announce(format!("a proof for {}", plan.describe(&Origin::Goal(index))));
        // A premise is something that the user can read: a goal that is met, or a dose that is stated with the proof.
        let is_premise = |other: &usize| {
            *other != limit
                && (!self.eased.contains(other)
                    || matches!(plan.limits[*other].origin, Origin::HotSpot | Origin::Floor(_)))
        };
        let held: Vec<usize> = self.held.iter().copied().filter(is_premise).collect();
        self.reach.base.upper.clone_from(&plan.problem.upper);
        let eased_terms = self.reach.base.terms.clone();
        for term in plan.limits[limit].terms.iter().copied() {
            self.reach.base.terms[term] = plan.problem.terms[term].clone();
        }
        let found = bound(
            plan,
            &self.reach,
            (limit, goal),
            &convex_constraints(&plan.problem, &plan.limits),
            &held,
            (&self.point, scope),
            self.session,
        );
        (self.reach.base.terms, self.reach.base.upper) = (eased_terms, self.capped.clone());
        let is_ruled_out = found.as_ref().is_some_and(|found| !goal.allows(found.value));
        self.bounds.extend(found.filter(|_| scope.assumed_floor == 0.0).map(|found| (index, found)));
        is_ruled_out
    }

    /// Tries again for each missed goal that is not yet ruled out, now with every met goal as a premise.
    fn explain(&mut self) {
        for limit in self.eased.clone() {
            let Origin::Goal(index) = self.plan.limits[limit].origin else { continue };
            let is_ruled_out =
                self.bounds.get(&index).is_some_and(|found| !self.plan.anatomy.goals[index].allows(found.value));
            if !is_ruled_out && !self.plan.limits[limit].holds(&self.plan.problem, &self.point.products) {
                let is_first_try = !self.bounds.contains_key(&index) && self.reach.is_large();
                if !(is_first_try && self.prove(limit, Scope { breadth: 1.0, assumed_floor: 0.0 })) {
                    self.prove(limit, Scope { breadth: LAST_PROOF_BREADTH, assumed_floor: 0.0 });
                }
            }
        }
    }
}

/// The bit masks of all sets of `size` among `count`, in rising order.
fn subsets(count: usize, size: usize) -> impl Iterator<Item = usize> {
    // Gosper's rule gives the next number with as many bits set.
    let next = |&mask: &usize| {
        let carried = mask.checked_add(mask & mask.wrapping_neg())?;
        Some(carried | ((mask ^ carried) >> 2) >> mask.trailing_zeros())
    };
    std::iter::successors(Some((1 << size) - 1), next).take_while(move |mask| mask >> count == 0)
}
