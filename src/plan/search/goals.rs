//! Plans from goals. Tier by tier, as many limits as can be met are met and then held. One that is given up is
//! held as near as it came. The objectives are then minimised under all that is held.

use super::bounds::{Bound, bound};
use super::dose_volume::{self, Held};
use super::reach::{Reach, Sought, convex_constraints};
use super::session::{Point, Session};
use crate::plan::lower::{Origin, Plan, even_fluence};
use crate::solver::{Solution, WarmStart};
use std::collections::BTreeMap;

/// In the first solve, which seeks all tiers at once, each weighs this many times the next.
const TIER_FACTOR: f64 = 5.0;
/// A wider range of weights costs iterations, and a tier that loses out gets a solve of its own anyway.
const MOST_TIER_WEIGHT: f64 = 1000.0;
/// No beamlet exceeds this many times the even fluence that gives the target its dose, unless a goal needs it.
const FLUENCE_CAP: f64 = 4.0;
/// A limit that is given up may end this share of its miss further out than it came, to leave the rest some room.
const MISS_SLACK: f64 = 0.1;
/// A beamlet over this share of the cap is held back by it. One that a goal needs higher gets that much room again.
const NEAR_CAP: f64 = 0.8;
/// Sets that a large case tries in the hope of meeting one more goal.
const MOST_EXCHANGES: usize = 4;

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
    /// Those of `held` that were given up, and eased to where they came.
    eased: Vec<usize>,
    bounds: BTreeMap<usize, Bound>,
    /// The upper bounds on the fluence with the cap, which are the model's own once it is lifted.
    capped: Vec<f64>,
}

fn even(limits: &[usize]) -> Vec<Sought> {
    limits.iter().map(|&limit| (limit, 1.0)).collect()
}

/// `None` if no plan was found that meets the model's convex constraints.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Option<Settled> {
    let mut search = Search::start(plan, session)?;
    for tier in &plan.tiers {
        search.settle(tier);
    }
    let Search { reach, point, held, capped, .. } = &search;
    search.session.announce("the prescription and the organs".into());
    let problem =
        crate::solver::Problem { terms: reach.base.terms.clone(), upper: capped.clone(), ..plan.problem.clone() };
    let held = Held { limits: held.iter().map(|&limit| &plan.limits[limit]).collect(), witness: Some(point.clone()) };
    let solution = dose_volume::minimise(plan, &problem, &held, start, search.session);
    search.point = Point::new(&problem, solution.x.clone());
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
            eased: Vec::new(),
            bounds: BTreeMap::new(),
            capped,
        })
    }

    fn failing(&self, limits: &[usize]) -> Vec<usize> {
        limits.iter().copied().filter(|&limit| !self.reach.holds(limit, &self.point)).collect()
    }

    fn settle(&mut self, tier: &[usize]) {
        let mut given_up = self.meet_most(tier);
        let is_variation_of = |limit: usize, goal: usize| matches!((&self.plan.limits[limit].origin, &self.plan.limits[goal].origin), (Origin::Variation(a), Origin::Goal(b)) if a == b);
        let variations: Vec<usize> = (0..self.plan.limits.len())
            .filter(|&limit| given_up.iter().any(|&goal| is_variation_of(limit, goal)))
            .collect();
        self.meet_most(&variations);
        given_up = self.failing(&given_up);
        if !given_up.iter().all(|limit| self.minimised.contains(limit)) || !self.is_last_minimised(&given_up) {
            self.minimise(&given_up);
        }
        for limit in tier.iter().copied().filter(|limit| !self.held.contains(limit)).collect::<Vec<_>>() {
            if !self.reach.holds(limit, &self.point) {
                let excess = self.reach.excess(limit, &self.point);
                self.plan.limits[limit].shift((1.0 + MISS_SLACK) * excess, &mut self.reach.base);
                self.eased.push(limit);
            }
            self.held.push(limit);
        }
    }

    /// Whether `point` gave nothing to any limit that is neither held nor one of these.
    fn is_last_minimised(&self, limits: &[usize]) -> bool {
        limits.is_empty() || self.minimised.iter().all(|limit| limits.contains(limit) || self.held.contains(limit))
    }

    fn announce(&self, limits: &[usize]) {
        let words: Vec<String> = self
            .failing(limits)
            .into_iter()
            .take(3)
            .map(|limit| self.plan.describe(&self.plan.limits[limit].origin))
            .collect();
        self.session.announce(words.join("; "));
    }

    fn minimise(&mut self, limits: &[usize]) {
        if self.session.stop_reason().is_none() {
            self.announce(limits);
            if let Some(point) = self.reach.minimise_misses(&even(limits), &self.held, Some(&self.point), self.session)
            {
                (self.point, self.minimised) = (point, limits.to_vec());
            }
        }
    }

    /// Holds as many of the limits as it can, and returns the others.
    fn meet_most(&mut self, limits: &[usize]) -> Vec<usize> {
        let (mut open, mut unproven) = (limits.to_vec(), Vec::new());
        while self.session.stop_reason().is_none() {
            let mut failing = self.failing(&open);
            // A proof is needed in the end anyway, and spares the search for a plan that cannot exist.
            for limit in failing.clone().into_iter().filter(|limit| !unproven.contains(limit)).collect::<Vec<_>>() {
                let is_ruled_out = self.is_last_minimised(limits) && self.prove(limit);
                if is_ruled_out {
                    [&mut open, &mut failing].into_iter().for_each(|list| list.retain(|&other| other != limit))
                } else {
                    unproven.push(limit)
                }
            }
            if failing.is_empty() || self.meet_all(&open) {
                break;
            }
            let furthest = self
                .failing(&open)
                .into_iter()
                .max_by(|&a, &b| self.relative_miss(a).total_cmp(&self.relative_miss(b)));
            open.retain(|&limit| Some(limit) != furthest);
        }
        let candidates: Vec<usize> =
            limits.iter().copied().filter(|limit| open.contains(limit) || unproven.contains(limit)).collect();
        self.meet_more(&candidates, candidates.len() - self.failing(&candidates).len());
        let given_up = self.failing(limits);
        self.held.extend(limits.iter().filter(|limit| !given_up.contains(limit)));
        given_up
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
        if !(limits.iter().all(|limit| self.minimised.contains(limit)) && self.is_last_minimised(limits)) {
            self.minimise(limits);
        }
        if self.reach.all_hold(limits, &self.point) {
            return true;
        }
        let everything = [&self.held, limits].concat();
        self.announce(limits);
        let is_at_cap =
            |j: usize| self.capped[j] < self.plan.problem.upper[j] && self.point.x[j] > NEAR_CAP * self.capped[j];
        let may_need_more_fluence = (0..self.capped.len()).any(is_at_cap);
        self.reach.base.upper.clone_from(&self.plan.problem.upper);
        let found = may_need_more_fluence
            .then(|| self.reach.minimise_misses(&even(limits), &self.held, Some(&self.point), self.session))
            .flatten();
        let found = found
            .filter(|point| self.reach.all_hold(limits, point))
            .or_else(|| self.reach.restart(&everything, &self.point, self.session));
        if let Some(point) = &found {
            let lifted = self.capped.iter_mut().zip(&point.x).zip(&self.plan.problem.upper);
            lifted.for_each(|((cap, x), upper)| *cap = cap.max(x / NEAR_CAP).min(*upper));
            (self.point, self.minimised) = (point.clone(), limits.to_vec());
        }
        self.reach.base.upper.clone_from(&self.capped);
        found.is_some()
    }

    fn relative_miss(&self, limit: usize) -> f64 {
        let dose = self.reach.base.terms[self.plan.limits[limit].terms[0]].offsets[0];
        self.reach.excess(limit, &self.point) / dose.abs().max(self.plan.limits[limit].tolerance)
    }

    /// Bounds the limit's goal under what is held, keeps the bound, and says whether it rules the goal out.
    fn prove(&mut self, limit: usize) -> bool {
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
            &self.point,
            self.session,
        );
        (self.reach.base.terms, self.reach.base.upper) = (eased_terms, self.capped.clone());
        let is_ruled_out = found.as_ref().is_some_and(|found| !goal.allows(found.value));
        self.bounds.extend(found.map(|found| (index, found)));
        is_ruled_out
    }

    /// Tries again for each missed goal that is not yet ruled out, now with every met goal as a premise.
    fn explain(&mut self) {
        for limit in self.eased.clone() {
            let Origin::Goal(index) = self.plan.limits[limit].origin else { continue };
            let is_ruled_out =
                self.bounds.get(&index).is_some_and(|found| !self.plan.anatomy.goals[index].allows(found.value));
            if !is_ruled_out && !self.plan.limits[limit].holds(&self.plan.problem, &self.point.products) {
                self.prove(limit);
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
