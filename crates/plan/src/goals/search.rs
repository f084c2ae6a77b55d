//! Settles the tiers in order. In each, as many limits as can be are met and then held, and the others are held a
//! little short of their best. The descent proposes plans, and convex solves decide whatever it leaves open.

use super::bounds::Bounds;
use super::proposer::{self, FIRST_WEIGHT, Proposer, TRIAL_WEIGHT, penalty_weights};
use crate::lower::{Origin, Plan};
use crate::search::dose_volume::{self, Held};
use crate::search::{ConvexSearch, Point, Session, Sought};
use isodose_solver::descent::Approximate;
use isodose_solver::{Layout, LevelResult, Problem, Solution, StopReason, WarmStart};

/// After so many in a row, what is held leaves too little room for the descent, and convex solves go on alone.
const MOST_FAILED_DESCENTS: usize = 3;
const NAMED_IN_PROGRESS: usize = 3;

/// Where a descent ended, with its multipliers.
#[derive(Clone)]
pub(super) struct Proposal<'a> {
    pub point: Point,
    pub proposer: Proposer<'a>,
}

pub(super) struct FailedTry {
    pub goals: Vec<usize>,
    pub held: Vec<usize>,
    pub point: Point,
}

pub(super) struct Search<'a, 'b> {
    pub plan: &'a Plan,
    pub session: &'a mut Session<'b>,
    /// It has the limits as they now stand.
    pub convex: ConvexSearch,
    /// A descent that has not yet moved.
    cold: Proposer<'a>,
    /// Descents in a row that broke what is held.
    failed_descents: usize,
    /// The last that kept all that was held then. It minimises the objectives too.
    pub proposal: Proposal<'a>,
    /// From convex solves since then. It keeps all that is held, with no regard for the objectives.
    pub polished: Option<Point>,
    pub held: Vec<usize>,
    /// Where tries at meeting some goals ended. Bringing the same ones near would end there too.
    pub failed_tries: Vec<FailedTry>,
    pub bounds: Bounds,
}

/// There are no bounds if no plan was found that meets the model's constraints.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> (Solution, Option<Bounds>) {
    let (convex, monitor) = (ConvexSearch::new(plan), session.silent());
    let problem = proposer::problem(plan, &convex.base);
    let Ok(layout) = Layout::new(&problem, &|| monitor.stop_reason().is_some()) else {
        return (crate::search::solve(plan, start, session), None);
    };
    let matrix = Approximate::new(&layout);
    let cold = Proposer::new(plan, &matrix);
    let point = Point::new(&convex.base, plan.problem.clamped(start.map(|start| &start.x[..])));
    let proposal = Proposal { point, proposer: cold.clone() };
    let held = (0..plan.limits.len()).filter(|&limit| matches!(plan.limits[limit].origin, Origin::Constraint(_)));
    let mut search = Search {
        plan,
        session,
        convex,
        cold,
        failed_descents: 0,
        proposal,
        polished: None,
        held: held.collect(),
        failed_tries: Vec::new(),
        bounds: Bounds::new(),
    };
    if let Some(failed) = search.begin(start.is_some()) {
        return (failed, None);
    }
    let mut missed = Vec::new();
    for (rank, tier) in plan.tiers.iter().enumerate() {
        search.propose_from(rank);
        missed.extend(search.settle(tier));
        // An upper limit that is missed comes near only under the ceiling, in the tier that has it again.
        let comes_again = |limit: &usize| plan.tiers[rank + 1..].iter().any(|later| later.limits.contains(limit));
        missed.retain(|limit| !comes_again(limit) || plan.limits[*limit].first_term(&plan.problem).sign < 0.0);
        if !tier.yields_if_missed {
            // A floor that cannot be kept is no reason to break the ceiling, so it waits for that too.
            let next = plan.tiers.get(rank + 1).map(|next| &plan.limits[next.limits[0]].origin);
            let waits =
                |limit: usize| next == Some(&Origin::HotSpot) && matches!(plan.limits[limit].origin, Origin::Floor(_));
            search.bring_near(&Vec::from_iter(missed.extract_if(.., |limit| !waits(*limit))));
        }
    }
    (search.finish(), Some(search.bounds))
}

impl<'a> Search<'a, '_> {
    /// Seeks all tiers at once, which often settles them all. Returns a solution only if the constraints cannot be kept.
    fn begin(&mut self, has_start: bool) -> Option<Solution> {
        self.ease_floors_in_overlaps();
        self.session.announce("all goals at once".into());
        let from = self.proposal.point.x.clone();
        let from = Some(&from[..]).filter(|x| has_start && x.iter().any(|&x| x != 0.0));
        if let Some(first) = self.descend(self.cold.clone(), from, &penalty_weights(self.plan, 0)) {
            self.proposal = first;
        }
        if self.keeps_held(&self.proposal.point) {
            return None;
        }
        // The goals must have no say in whether the constraints can be kept.
        self.session.announce("the constraints".into());
        let start = self.is_stopped().then(|| WarmStart::at(self.proposal.point.x.clone()));
        let solution = crate::search::solve(self.plan, start.as_ref(), self.session);
        self.polished = Some(Point::new(&self.convex.base, solution.x.clone()));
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
        self.convex.meets_constraints(point) && self.convex.all_hold(&self.held, point)
    }

    pub fn failing(&self, limits: &[usize]) -> Vec<usize> {
        limits.iter().copied().filter(|&limit| !self.convex.holds(limit, self.best())).collect()
    }

    /// What a limit's misses are measured against: the prescription, or for another quantity its own value.
    pub fn size(&self, limit: usize) -> f64 {
        let limit = &self.plan.limits[limit];
        match limit.origin {
            Origin::Goal(goal) | Origin::Variation(goal) if !self.plan.anatomy.goals[goal].is_of_dose() => {
                Some(limit.threshold(&self.plan.problem).abs()).filter(|size| size.is_normal()).unwrap_or(1.0)
            }
            _ => self.cold.weighing.dose,
        }
    }

    pub fn announce(&self, limits: &[usize]) {
        let words =
            limits.iter().take(NAMED_IN_PROGRESS).map(|&limit| self.plan.describe(&self.plan.limits[limit].origin));
        self.session.announce(words.collect::<Vec<_>>().join("; "));
    }

    /// The plan may break anything.
    fn descend(&mut self, mut proposer: Proposer<'a>, from: Option<&[f64]>, sought: &[Sought]) -> Option<Proposal<'a>> {
        if self.failed_descents == MOST_FAILED_DESCENTS {
            return None;
        }
        let x = proposer.run(&self.convex, sought, &self.held, from, self.session)?;
        let point = Point::new(&self.convex.base, x);
        tracing::debug!(keeps_held = self.keeps_held(&point), "descended");
        self.failed_descents = if self.keeps_held(&point) { 0 } else { self.failed_descents + 1 };
        Some(Proposal { point, proposer })
    }

    pub fn accept(&mut self, proposal: Proposal<'a>) {
        (self.proposal, self.polished) = (proposal, None);
    }

    /// After a polish, looks again for a plan that minds the objectives and the tiers from `rank` on.
    fn propose_from(&mut self, rank: usize) {
        if self.polished.is_some() && !self.is_stopped() {
            let found = self.descend(self.proposal.proposer.clone(), None, &penalty_weights(self.plan, rank));
            found.filter(|found| self.keeps_held(&found.point)).into_iter().for_each(|found| self.accept(found));
        }
    }

    /// Whether a limit that is neither held nor among these has a multiplier in the last proposal.
    pub fn has_other_multipliers(&self, limits: &[usize]) -> bool {
        let is_other = |limit: usize| !limits.contains(&limit) && !self.held.contains(&limit);
        (0..self.plan.limits.len()).any(|limit| is_other(limit) && self.proposal.proposer.multiplier(limit) > 0.0)
    }

    /// A descent for these limits alone. It starts cold if others have shaped the last, or it could stay where they
    /// led, and for an eased limit, so that it ends as if that had been asked for.
    pub fn propose(&mut self, limits: &[usize]) -> Option<Proposal<'a>> {
        self.announce(&self.failing(limits));
        let is_cold =
            self.has_other_multipliers(limits) || limits.iter().any(|&limit| self.convex.limits[limit].is_eased);
        let sought = Vec::from_iter(limits.iter().map(|&limit| Sought { limit, weight: TRIAL_WEIGHT }));
        let first = self.descend(if is_cold { &self.cold } else { &self.proposal.proposer }.clone(), None, &sought)?;
        // No convex solve can mend a poor choice of many exempt voxels, so there the descent presses on.
        let is_open =
            |&limit: &usize| self.convex.limits[limit].exempts_much() && !self.convex.holds(limit, &first.point);
        if !limits.iter().any(is_open) || !self.keeps_held(&first.point) {
            return Some(first);
        }
        let sought = Vec::from_iter(limits.iter().map(|&limit| Sought { limit, weight: FIRST_WEIGHT }));
        let second = self.descend(first.proposer.clone(), None, &sought);
        second.filter(|second| self.keeps_held(&second.point)).or(Some(first))
    }

    /// Minimises the objectives under all that is held.
    fn finish(&mut self) -> Solution {
        let plan = self.plan;
        if self.polished.is_some() || !proposer::can_finish(plan) {
            self.session.announce("the prescription and the organs".into());
        }
        self.propose_from(plan.tiers.len());
        if !self.is_stopped() && (self.polished.is_some() || !proposer::can_finish(plan)) {
            let limits = self.held.iter().map(|&limit| &self.convex.limits[limit]).collect();
            let problem = Problem { terms: self.convex.base.terms.clone(), ..plan.problem.clone() };
            let held = Held { limits, witness: Some(self.best().clone()) };
            let solution = dose_volume::minimise(plan, &problem, &held, None, self.session);
            if !self.is_stopped() {
                return solution;
            }
        }
        // A polished plan has no shape. It is the better one only if it meets a goal that the proposal misses.
        let met = Vec::from_iter(self.held.iter().copied().filter(|&limit| !self.convex.limits[limit].is_eased));
        let Proposal { point, .. } = &self.proposal;
        let point =
            if self.convex.meets_constraints(point) && self.convex.all_hold(&met, point) { point } else { self.best() };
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
