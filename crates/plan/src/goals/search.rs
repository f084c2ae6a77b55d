//! Settles the tiers in order. In each, as many limits as can be are met and then held, and the others are held a
//! little short of their best. The descent proposes plans, and convex solves decide what it leaves in doubt.

use super::bounds::Bounds;
use super::explanation::MOST_CLAUSES;
use super::proposer::{Proposal, penalty_weights, smooth_objective};
use crate::lower::{Origin, Plan};
use crate::search::{Elastic, Point, Requirements, Session};
use isodose_solver::descent::Approximate;
use isodose_solver::{Layout, LevelResult, Method, Solution, StopReason, WarmStart};

/// For limits that are sought with no later ones. A goal that cannot be met then ends under 1 Gy from its best. At a
/// higher weight it pulls the descent off the limits that are held.
const TRIAL_WEIGHT: f64 = 100.0;
/// The factor on it for a goal that is nearly met.
const INSISTENCE: f64 = 10.0;
/// After a polish the limits leave little room, so exempt voxels are traded in several cautious descents.
const TRADING_DESCENTS: usize = 3;
pub(super) struct Search<'a, 'b> {
    pub plan: &'a Plan,
    pub session: &'a mut Session<'b>,
    pub requirements: Requirements,
    /// A descent that has not yet moved, and the last one.
    cold: Proposal<'a>,
    pub latest: Proposal<'a>,
    /// The last that was accepted. It minimises the objectives too.
    pub proposal: Proposal<'a>,
    /// From convex solves since then. It keeps all that is held, with no regard for the objectives.
    pub polished: Option<Point>,
    pub held: Vec<usize>,
    pub bounds: Bounds,
    pub tight_proofs: usize,
}

/// Solves the plan's problem by whatever it takes. Where goals came first and the model's constraints are met, also
/// returns the bounds on the missed goals.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> (Solution, Option<Bounds>) {
    session.shows_bounds &= plan.is_convex();
    let plain = plan.tiers.is_empty().then(|| crate::search::solve(plan, start, session));
    // The descent trades exempt voxels, so it may meet dose-volume constraints that convex solves alone do not.
    let may_descend = !plan.limits.is_empty() && matches!(plan.method, Method::Interior(_));
    let is_open = |plain: &Solution| may_descend && plain.conflict.is_none() && !plain.is_met();
    let found = plain.as_ref().is_none_or(is_open).then(|| settle_tiers(plan, start, session)).flatten();
    let found = match (found, plain) {
        (Some(found), None) => found,
        (Some((found, Some(_))), Some(_)) => (found, None),
        (_, plain) => (plain.unwrap_or_else(|| crate::search::solve(plan, start, session)), None),
    };
    (session.shows_bounds, session.explains_goals) = (false, false);
    found
}

/// `None` if it was stopped before it began.
fn settle_tiers(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Option<(Solution, Option<Bounds>)> {
    let requirements = Requirements::new(plan);
    let problem = requirements.for_descent(smooth_objective(&plan.problem));
    let layout = Layout::new(&problem, &session.silent()).ok()?;
    let matrix = Approximate::new(&layout);
    let from = start.map(|start| &start.x[..]).filter(|x| x.iter().any(|&x| x != 0.0));
    let cold = Proposal::new(&requirements, &matrix, from);
    let (held, latest, proposal, bounds) = (requirements.hard_limits(), cold.clone(), cold.clone(), Bounds::new());
    let mut search =
        Search { plan, session, requirements, cold, latest, proposal, polished: None, held, bounds, tight_proofs: 0 };
    if let Some(failed) = search.begin() {
        return Some((failed, None));
    }
    for tier in &plan.tiers {
        search.settle(&tier.limits);
        search.bring_near(&Vec::from_iter(tier.due.iter().copied().filter(|limit| !search.held.contains(limit))));
    }
    Some((search.finish(), Some(search.bounds)))
}

fn weighted(limits: &[usize], weight: f64) -> Vec<Elastic> {
    limits.iter().map(|&limit| (limit, weight)).collect()
}

impl<'a> Search<'a, '_> {
    /// Seeks all tiers at once, which often settles them all. Returns a solution only if the constraints cannot be kept.
    fn begin(&mut self) -> Option<Solution> {
        self.ease_floors_in_overlaps();
        self.session.announce("all goals at once".into());
        let is_sought = |each: &Elastic| !matches!(self.plan.limits[each.0].origin, Origin::Variation(_));
        let elastic = Vec::from_iter(penalty_weights(self.plan).into_iter().enumerate().filter(is_sought));
        if let Some(first) = self.descend(self.cold.clone(), &elastic) {
            self.accept(first);
        }
        if self.keeps_held(self.best()) {
            return None;
        }
        // The goals must have no say in whether the constraints can be kept.
        self.session.announce("the constraints".into());
        self.polished = self.requirements.find_plan(&self.held, &self.proposal.point, None, 0, self.session);
        if self.polished.is_some() {
            return None;
        }
        let start = self.is_stopped().then(|| WarmStart::at(self.best().x.clone()));
        let solution = crate::search::solve(self.plan, start.as_ref(), self.session);
        self.polished = Some(Point::new(&self.requirements.base, solution.x.clone()));
        (!self.keeps_held(self.best())).then_some(solution)
    }

    /// It keeps the constraints and all that is held.
    pub fn best(&self) -> &Point {
        self.polished.as_ref().unwrap_or(&self.proposal.point)
    }

    pub fn is_stopped(&self) -> bool {
        self.session.stop_reason().is_some()
    }

    pub fn keeps_held(&self, point: &Point) -> bool {
        self.requirements.are_met(&self.held, point)
    }

    pub fn failing(&self, limits: &[usize]) -> Vec<usize> {
        limits.iter().copied().filter(|&limit| !self.requirements.holds(limit, self.best())).collect()
    }

    /// What a limit's misses are measured against: the prescription, or for another quantity its own value.
    pub fn size(&self, limit: usize) -> f64 {
        let limit = &self.plan.limits[limit];
        match limit.origin {
            Origin::Goal(goal) | Origin::Variation(goal) if !self.plan.anatomy.goals[goal].is_of_dose() => {
                Some(limit.threshold(&self.plan.problem).abs()).filter(|size| size.is_normal()).unwrap_or(1.0)
            }
            _ => self.requirements.dose,
        }
    }

    pub fn describe(&self, limits: &[usize]) -> String {
        let words = limits.iter().take(MOST_CLAUSES).map(|&limit| self.plan.describe(&self.plan.limits[limit].origin));
        words.collect::<Vec<_>>().join("; ")
    }

    /// The plan may break anything.
    fn descend(&mut self, from: Proposal<'a>, elastic: &[Elastic]) -> Option<Proposal<'a>> {
        if self.is_stopped() {
            return None;
        }
        let polished = self.polished.as_ref().filter(|_| from.has_moved);
        self.latest = from.descend(&self.requirements, elastic, &self.held, polished, self.session)?;
        let may_trade = polished.is_some() && !elastic.is_empty() && self.keeps_held(&self.latest.point);
        for _ in 0..if may_trade { TRADING_DESCENTS } else { 0 } {
            let traded = self.latest.clone().descend(&self.requirements, elastic, &self.held, None, self.session);
            self.latest = traded.filter(|traded| self.keeps_held(&traded.point)).unwrap_or(self.latest.clone());
        }
        tracing::debug!(keeps_held = self.keeps_held(&self.latest.point), "descended");
        Some(self.latest.clone())
    }

    pub fn accept(&mut self, proposal: Proposal<'a>) {
        (self.proposal, self.polished) = (proposal, None);
    }

    fn has_other_multipliers(&self, limits: &[usize], proposal: &Proposal) -> bool {
        let mut others =
            (0..self.plan.limits.len()).filter(|limit| !limits.contains(limit) && !self.held.contains(limit));
        others.any(|limit| proposal.penalty(limit).total_multiplier() > 0.0)
    }

    /// One of the last two descents, if it was for these limits alone, under all that is held.
    fn known_proposal(&self, limits: &[usize]) -> Option<&Proposal<'a>> {
        [&self.proposal, &self.latest].into_iter().find(|proposal| {
            let is_tried = |&limit: &usize| {
                let (tried, asked) = (proposal.penalty(limit).demand, self.requirements.demand(limit, TRIAL_WEIGHT));
                self.requirements.holds(limit, &proposal.point)
                    || ((tried.weight >= asked.weight || (tried.is_by_row && tried.weight > 0.0))
                        && (tried.bound, tried.exempt) == (asked.bound, asked.exempt))
            };
            let is_held =
                |&limit: &usize| proposal.penalty(limit).demand == self.requirements.demand(limit, f64::INFINITY);
            let has_held = self.held.iter().all(is_held) || self.keeps_held(&proposal.point);
            !self.has_other_multipliers(limits, proposal) && limits.iter().all(is_tried) && has_held
        })
    }

    /// A descent for these limits alone, under all that is held.
    pub fn propose(&mut self, limits: &[usize]) -> Option<Proposal<'a>> {
        if let Some(known) = self.known_proposal(limits) {
            return Some(known.clone());
        }
        self.session.announce(self.describe(&self.failing(limits)));
        // From where other limits have led it, the exempt voxels could stay where they suit those. With spare work, an
        // eased limit also ends as if that had been asked for.
        let is_eased = limits.iter().any(|&limit| self.requirements.limits[limit].is_eased);
        let is_cold = if is_eased {
            self.requirements.affordable_solves > 0
        } else {
            self.has_other_multipliers(limits, &self.proposal)
        };
        self.descend(if is_cold { &self.cold } else { &self.proposal }.clone(), &weighted(limits, TRIAL_WEIGHT))
    }

    /// Goes on from a proposal with far higher weights, which takes the limits to about their very best.
    pub fn insist(&mut self, limits: &[usize], from: Proposal<'a>) -> Option<Proposal<'a>> {
        self.descend(from, &weighted(limits, INSISTENCE * TRIAL_WEIGHT))
    }

    /// A descent with far lower weights, which keeps the held limits where they leave little room.
    pub fn relent(&mut self, limits: &[usize]) -> Option<Proposal<'a>> {
        self.descend(self.proposal.clone(), &weighted(limits, TRIAL_WEIGHT / INSISTENCE))
    }

    /// Whether a descent for these limits would leave one further off than this share of its size, as its first cycles show.
    pub fn is_hopeless(&mut self, limits: &[usize], share: f64) -> bool {
        let reaches = Vec::from_iter(self.failing(limits).into_iter().map(|limit| (limit, share * self.size(limit))));
        let is_far =
            |point: &Point| reaches.iter().any(|&(limit, reach)| self.requirements.excess(limit, point) > reach);
        let (requirements, elastic) = (&self.requirements, weighted(limits, TRIAL_WEIGHT));
        is_far(&self.proposal.point)
            && (self.known_proposal(limits).is_some_and(|known| is_far(&known.point))
                || !self.proposal.clone().comes_within(&reaches, requirements, &elastic, &self.held, self.session))
    }

    /// Minimises the objectives under all that is held.
    fn finish(&mut self) -> Solution {
        let plan = self.plan;
        let is_whole = plan.problem.is_smooth()
            && !plan.tiers.is_empty()
            && plan.penalties.is_empty()
            && matches!(plan.method, Method::Interior(_));
        if self.polished.is_some() || !is_whole {
            self.session.announce("the prescription and the organs".into());
        }
        if self.polished.is_some()
            && let Some(found) = self.descend(self.proposal.clone(), &[])
            && self.keeps_held(&found.point)
        {
            self.accept(found);
        }
        if !self.is_stopped() && (self.polished.is_some() || !is_whole) {
            let (from, start) = (self.best().clone(), WarmStart::at(self.best().x.clone()));
            let solution = self.requirements.minimise(plan, &self.held, Some(&from), Some(&start), self.session);
            if !self.is_stopped() {
                return solution;
            }
        }
        // A polished plan has no shape. It is the better one only if it keeps a limit that the proposal breaks.
        let met = Vec::from_iter(self.held.iter().copied().filter(|&limit| !self.requirements.limits[limit].is_eased));
        let point =
            Some(&self.proposal.point).filter(|point| self.requirements.are_met(&met, point)).unwrap_or(self.best());
        let level = |level| LevelResult {
            best: Some(plan.problem.value(level, &point.products)),
            x: point.x.clone(),
            work: self.session.work,
            ..LevelResult::default()
        };
        let stop_reason = self.session.stop_reason().unwrap_or(StopReason::Converged);
        Solution {
            levels: plan.problem.levels.iter().map(level).collect(),
            ..Solution::new(&plan.problem, point.x.clone(), stop_reason)
        }
    }
}
