//! Settles the tiers in order. In each, as many limits as can be are met and then held, and the others are held as near
//! as they can come. One descent on all tiers at once usually settles them all.

use super::bounds::{Bound, Bounds};
use super::proposer::{self, ESSENTIAL_PRICE, INSISTENCE, Proposer, falling_prices, price};
use super::question::Question;
use crate::lower::{DoseLimit, Origin, Plan};
use crate::search::dose_volume::{self, Held};
use crate::search::{ConvexSearch, Point, Session, Sought};
use isodose_solver::descent::Approximate;
use isodose_solver::{Layout, LevelResult, Problem, Solution, StopReason, WarmStart};

/// An eased limit leaves room for the descent to aim inside it, inside the limit that opposes it, and between them.
const INSETS_OF_ROOM: f64 = 3.0;
/// A limit that is missed by under this many Gy is insisted on. A stricter one then ends less than 1 Gy from where
/// this one does.
const NEAR_MISS: f64 = 0.75;
const NAMED_IN_PROGRESS: usize = 3;

/// What a descent is for.
#[derive(Clone, Copy, PartialEq)]
enum Aim {
    /// A compromise that owes nothing to any other limit which shaped the best plan.
    Fresh,
    /// One that may go on from that plan.
    Compromise,
    /// To meet all that it seeks. Otherwise its plan is thrown away.
    Trial,
    /// The same for a limit that has been eased. It starts afresh, and so ends as if that had been asked for.
    EasedTrial,
}

/// A plan that meets the convex constraints, and all limits that were held when it was made.
#[derive(Clone)]
pub(super) struct Candidate<'a> {
    pub point: Point,
    pub proposer: Proposer<'a>,
    /// What its descent sought, if it is a descent's own end. It then minimises the objectives too.
    sought: Option<Vec<Sought>>,
}

pub(super) struct Search<'a, 'b> {
    pub plan: &'a Plan,
    pub session: &'a mut Session<'b>,
    /// It has the limits as they now stand.
    pub convex: ConvexSearch,
    /// A descent that has not yet moved.
    cold: Proposer<'a>,
    pub best: Candidate<'a>,
    pub held: Vec<usize>,
    pub bounds: Bounds,
}

/// `None` if no plan was found that meets the model's convex constraints.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Option<(Solution, Bounds)> {
    let (convex, monitor) = (ConvexSearch::new(plan), session.silent());
    let problem = proposer::problem(plan, &convex.base);
    let layout = Layout::new(&problem, &|| monitor.stop_reason().is_some()).ok()?;
    let matrix = Approximate::new(&layout);
    let mut search = Search::start(plan, convex, Proposer::new(plan, &matrix), session)?;
    let mut missed = Vec::new();
    for tier in &plan.tiers {
        missed.extend(search.settle(&tier.limits));
        if !tier.yields_if_missed {
            search.bring_near(&std::mem::take(&mut missed));
        }
    }
    Some((search.finish(start), search.bounds))
}

impl<'a, 'b> Search<'a, 'b> {
    /// With a plan from all tiers at once.
    fn start(plan: &'a Plan, convex: ConvexSearch, cold: Proposer<'a>, session: &'a mut Session<'b>) -> Option<Self> {
        let sought = falling_prices(plan);
        let point = Point { x: Vec::new(), products: plan.problem.operands.map(|_| Vec::new()) };
        let best = Candidate { point, proposer: cold.clone(), sought: None };
        let mut search = Self { plan, session, convex, cold, best, held: Vec::new(), bounds: Bounds::new() };
        search.ease_floors_in_overlaps();
        search.session.announce("all goals at once".into());
        search.best = search.descend(sought, true, Aim::Fresh)?;
        Some(search)
    }

    pub fn is_stopped(&self) -> bool {
        self.session.stop_reason().is_some()
    }

    pub fn failing(&self, limits: &[usize]) -> Vec<usize> {
        limits.iter().copied().filter(|&limit| !self.convex.holds(limit, &self.best.point)).collect()
    }

    /// How far past a plan a limit is eased so that later ones can keep it, in Gy.
    pub fn room(&self, limit: &DoseLimit) -> f64 {
        if self.convex.is_cheap() {
            limit.tolerance
        } else {
            INSETS_OF_ROOM * self.cold.weighing.room(&self.plan.problem, limit)
        }
    }

    /// One descent. If it ends outside what must hold, convex solves mend that.
    fn descend(&mut self, sought: Vec<Sought>, is_cold: bool, aim: Aim) -> Option<Candidate<'a>> {
        let mut proposer = if is_cold { self.cold.clone() } else { self.best.proposer.clone() };
        let from = (!is_cold).then_some(&self.best.point.x[..]);
        let x = proposer.run(&self.convex, &sought, &self.held, from, self.session);
        let point = x.map(|x| Point::new(&self.convex.base, x));
        match point.filter(|point| self.convex.all_hold(&self.held, point)) {
            Some(point) if self.convex.meets_constraints(&point) => {
                Some(Candidate { point, proposer, sought: Some(sought) })
            }
            _ if self.is_stopped() => None,
            // Mending is dear in a large case, and a trial that breaks what is held has all but failed.
            None if matches!(aim, Aim::Trial | Aim::EasedTrial) && !self.convex.is_cheap() => None,
            point => {
                let from = point.as_ref().or((!self.held.is_empty()).then_some(&self.best.point));
                let point = self.convex.minimise_misses(&sought, &self.held, from, self.session)?;
                Some(Candidate { point, proposer, sought: None })
            }
        }
    }

    /// Whether a limit that is neither held nor among these shaped the best plan.
    fn others_had_a_say(&self, limits: &[usize]) -> bool {
        let is_other = |limit: usize| !limits.contains(&limit) && !self.held.contains(&limit);
        (0..self.plan.limits.len()).any(|limit| is_other(limit) && self.best.proposer.price_paid(limit) > 0.0)
    }

    /// With `guards_shape`, a large case adds the hot spot limit, which then counts as the objectives do.
    fn at_full_price(&self, limits: &[usize], guards_shape: bool) -> Vec<Sought> {
        let (plan, is_wanted) = (self.plan, guards_shape && !self.convex.is_cheap());
        let hot_spot = plan.limits.iter().position(|limit| limit.origin == Origin::HotSpot);
        let hot_spot = hot_spot.filter(|limit| is_wanted && !self.held.contains(limit) && !limits.contains(limit));
        limits.iter().copied().chain(hot_spot).map(|limit| Sought { limit, weight: price(plan, limit) }).collect()
    }

    /// The best compromise between these limits. `None` if that is the best plan already.
    pub fn compromise(&mut self, limits: &[usize]) -> Option<Candidate<'a>> {
        self.seek(self.at_full_price(limits, true), Aim::Compromise)
    }

    /// The same, but from the start if other limits have shaped the best plan.
    pub fn fresh_compromise(&mut self, limits: &[usize]) -> Option<Candidate<'a>> {
        self.seek(self.at_full_price(limits, true), Aim::Fresh)
    }

    fn seek(&mut self, sought: Vec<Sought>, aim: Aim) -> Option<Candidate<'a>> {
        let limits = &sought.iter().map(|sought| sought.limit).collect::<Vec<_>>();
        let failing = self.failing(limits);
        let was_sought = |limit: &usize| {
            self.best.sought.iter().flatten().any(|earlier| earlier.limit == *limit && sought.contains(earlier))
        };
        if self.is_stopped() || (failing.iter().all(was_sought) && !self.others_had_a_say(limits)) {
            return None;
        }
        let words =
            failing.iter().take(NAMED_IN_PROGRESS).map(|&limit| self.plan.describe(&self.plan.limits[limit].origin));
        self.session.announce(words.collect::<Vec<_>>().join("; "));
        let is_cold = aim == Aim::EasedTrial || (aim == Aim::Fresh && self.others_had_a_say(limits));
        self.descend(sought, is_cold, aim)
    }

    /// Takes a plan that meets all these limits, if it finds one. Where solves are cheap it tries harder, from `hint` too.
    pub fn meet_all(&mut self, limits: &[usize], hint: Option<&[f64]>, restarts: usize) -> bool {
        let is_essential = |&limit: &usize| price(self.plan, limit) == ESSENTIAL_PRICE;
        let mut sought = self.at_full_price(limits, !self.failing(limits).iter().any(is_essential));
        let is_near = |sought: &&mut Sought| {
            limits.contains(&sought.limit) && self.convex.excess(sought.limit, &self.best.point) < NEAR_MISS
        };
        sought.iter_mut().filter(is_near).for_each(|sought| sought.weight *= INSISTENCE);
        let aim =
            if limits.iter().any(|&limit| self.convex.limits[limit].is_eased) { Aim::EasedTrial } else { Aim::Trial };
        let (mut found, all) = (self.seek(sought, aim), [&self.held, limits].concat());
        if self.convex.is_cheap() && found.as_ref().is_none_or(|found| !self.convex.all_hold(limits, &found.point)) {
            let near = &found.as_ref().unwrap_or(&self.best).point;
            let point = self.convex.meet(&all, near, hint, restarts, self.session);
            found = point.map(|point| Candidate { point, sought: None, ..self.best.clone() });
        }
        let found = found.filter(|found| self.convex.all_hold(limits, &found.point));
        found.map(|found| self.best = found).is_some()
    }

    /// Takes the plan whose voxels miss these limits by the least in all, from convex solves.
    pub fn minimise_misses(&mut self, limits: &[usize]) {
        let sought: Vec<Sought> = limits.iter().map(|&limit| Sought { limit, weight: 1.0 }).collect();
        if let Some(point) = self.convex.minimise_misses(&sought, &self.held, Some(&self.best.point), self.session) {
            (self.best.point, self.best.sought) = (point, None);
        }
    }

    /// For when a limit has changed since the best plan's descent.
    pub fn forget_sought(&mut self, limit: usize) {
        self.best.sought.iter_mut().for_each(|sought| sought.retain(|sought| sought.limit != limit));
    }

    /// Bounds a limit under those that are held and `others`, and keeps the bound.
    pub fn prove(&mut self, subject: usize, others: &[usize]) -> Option<&Bound> {
        // A premise is something that the user can read: a goal that is met, or a dose that is stated with the proof.
        let (plan, limits) = (self.plan, &self.convex.limits);
        let premises: Vec<usize> =
            self.held.iter().chain(others).copied().filter(|&limit| !limits[limit].is_eased).collect();
        let is_known = self.bounds.get(&subject).is_some_and(|bound| bound.answers(&premises));
        if !is_known && !self.is_stopped() {
            self.session.announce(format!("a proof for {}", plan.describe(&limits[subject].origin)));
            let question = Question { plan, convex: &self.convex, subject, point: &self.best.point };
            self.bounds.insert(subject, question.bound(&premises, others, self.session));
        }
        self.bounds.get(&subject).filter(|bound| bound.answers(&premises))
    }

    /// Minimises the objectives under all that is held, unless the best plan's descent has.
    fn finish(&mut self, start: Option<&WarmStart>) -> Solution {
        let (plan, point) = (self.plan, self.best.point.clone());
        let is_finished = self.best.sought.is_some() && !self.convex.is_cheap() && proposer::can_finish(plan);
        let solution = if is_finished {
            let best = Some(plan.problem.levels[0].value(|term| plan.problem.terms[term].value(&point.products)));
            let level = LevelResult { best, x: point.x.clone(), work: self.session.work, ..LevelResult::default() };
            Solution { levels: vec![level], ..Solution::new(&plan.problem, point.x, StopReason::Converged) }
        } else {
            self.session.announce("the prescription and the organs".into());
            let limits = self.held.iter().map(|&limit| &self.convex.limits[limit]).collect();
            let problem = Problem { terms: self.convex.base.terms.clone(), ..plan.problem.clone() };
            dose_volume::minimise(plan, &problem, &Held { limits, witness: Some(point) }, start, self.session)
        };
        Solution { stop_reason: self.session.stop_reason().unwrap_or(solution.stop_reason), ..solution }
    }
}
