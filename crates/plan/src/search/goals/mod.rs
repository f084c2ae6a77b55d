//! Plans from goals. Tier by tier, as many limits as can be met are met and then held. One that is given up is
//! held as near as it came. The objectives are then minimised under all that is held.
//!
//! `tier` settles one tier, and `proofs` asks for `bounds`, which in a large case keep only the `nearby` voxels.

mod bounds;
mod nearby;
mod proofs;
mod tier;

pub use bounds::Bound;

use super::dose_volume::{self, Held};
use super::reach::{Reach, Sought};
use super::session::{Point, Session};
use crate::lower::{Origin, Plan, even_fluence};
use isodose_solver::{Problem, Solution, WarmStart};
use std::collections::BTreeMap;

/// In the first solve, which seeks all tiers at once, each weighs this many times the next.
const TIER_FACTOR: f64 = 5.0;
/// A wider range of weights costs iterations, and a tier that loses out gets a solve of its own anyway.
const MOST_TIER_WEIGHT: f64 = 1000.0;
/// No beamlet exceeds this many times the even fluence that gives the target its dose, unless a goal needs it.
const FLUENCE_CAP: f64 = 3.5;
/// A limit that is given up may end this share of its miss further out than it came, to leave the rest some room.
const MISS_SLACK: f64 = 0.2;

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
    if plan.ideal.is_none() {
        search.explain();
    }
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
        let ideal = plan.ideal.as_ref().map(|ideal| Point { x: Vec::new(), products: ideal.products.clone() });
        for &limit in plan.ideal.iter().flat_map(|ideal| &ideal.given_up) {
            let excess = ideal.as_ref().map_or(0.0, |ideal| reach.excess(limit, ideal));
            plan.limits[limit].shift((1.0 + MISS_SLACK) * excess.max(0.0), &mut reach.base);
        }
        session.announce("all goals at once".into());
        let mut point = reach.minimise_misses(&sought, &[], ideal.as_ref(), session);
        if point.is_none() && reach.base.upper != plan.problem.upper {
            reach.base.upper.clone_from(&plan.problem.upper);
            point = reach.minimise_misses(&sought, &[], ideal.as_ref(), session);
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
        // What even the ideal fluence missed is not sought again.
        let (hopeless, hopeful): (Vec<usize>, Vec<usize>) =
            tier.iter().partition(|limit| self.plan.ideal.as_ref().is_some_and(|ideal| ideal.given_up.contains(limit)));
        self.meet_most(&hopeful);
        let is_variation_of = |limit: usize, goal: usize| matches!((&limits[limit].origin, &limits[goal].origin), (Origin::Variation(a), Origin::Goal(b)) if a == b);
        let missed: Vec<usize> = self.failing(&hopeful);
        self.meet_most(
            &(0..limits.len())
                .filter(|&limit| missed.iter().chain(&hopeless).any(|&goal| is_variation_of(limit, goal)))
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

    fn relative_miss(&self, limit: usize) -> f64 {
        let dose = self.reach.base.terms[self.plan.limits[limit].terms[0]].offsets[0];
        self.reach.excess(limit, &self.point) / dose.abs().max(self.plan.limits[limit].tolerance)
    }
}
