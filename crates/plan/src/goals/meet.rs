//! Tries to meet a set of limits, by the cheapest means that will do.

use super::near::ROOM;
use super::proposer::Proposal;
use super::search::Search;
use crate::lower::Origin;
use crate::search::Point;

/// A goal that a plan misses by less than this share of its size may yet be met: 1.4 Gy of 70.
pub const WITHIN_REACH: f64 = 0.02;
/// The same after a descent for that goal alone, which ends under 1 Gy from its best: 0.55 Gy of 70.
const NEARLY_MET: f64 = 0.008;

impl<'a> Search<'a, '_> {
    /// Minimises the misses of `limits`, with the exempt voxels of a proposal, or if that finds no plan with those of
    /// the best one. `is_nearby` keeps it to a trust region around the two.
    pub fn polish(
        &mut self,
        limits: &[usize],
        held: &[usize],
        proposal: Option<&Point>,
        is_nearby: bool,
    ) -> Option<Point> {
        let (best, by_row) = (self.best().clone(), limits.iter().any(|&limit| !self.plan.limits[limit].is_goal()));
        let elastic = Vec::from_iter(limits.iter().map(|&limit| (limit, self.requirements.dose / self.size(limit))));
        let near = is_nearby.then(|| self.requirements.around(&best, proposal.unwrap_or(&best)));
        let requirements = near.as_ref().unwrap_or(&self.requirements);
        let mut starts = proposal.into_iter().chain(Some(&best).filter(|_| !limits.is_empty()));
        starts.find_map(|from| requirements.minimise_misses(&elastic, by_row, held, from, self.session))
    }

    /// A nearby polish keeps the plan's shape, so its result can stand in for the proposal.
    pub fn mend(&mut self, limits: &[usize], held: &[usize], mut proposal: Proposal<'a>) -> Option<Proposal<'a>> {
        proposal.point = self.polish(limits, held, Some(&proposal.point), true)?;
        Some(proposal)
    }

    /// Scales the best plan down by the least that meets these limits, if the least fluence meets them and keeps all that is held.
    pub fn scale_down(&mut self, limits: &[usize]) -> bool {
        let limits = &[&self.held, limits].concat();
        let (base, is_met) = (&self.requirements.base, |point: &Point| self.requirements.are_met(limits, point));
        let (mut low, mut high) = (Point::new(base, base.clamped(None)), self.best().clone());
        if !is_met(&low) {
            return false;
        }
        // To within the room that a held limit gets.
        for _ in 0..=(1.0 / ROOM).log2() as usize {
            let middle = Point::new(base, low.x.iter().zip(&high.x).map(|(low, high)| low.midpoint(*high)).collect());
            (low, high) = if is_met(&middle) { (middle, high) } else { (low, middle) };
        }
        self.polished = Some(low);
        true
    }

    /// Takes a plan that meets all these limits, if it finds one: by a descent, by scaling down, or by a polish where the
    /// descent leaves a doubt. With `spare` solves there is always a polish, and then more from random plans.
    pub fn meet(&mut self, limits: &[usize], spare: usize) -> bool {
        let (all, failing, subject) = ([&self.held, limits].concat(), self.failing(limits), limits[limits.len() - 1]);
        // A first look keeps the exempt voxels of the plan at hand, and coverage is too dear to leave to those.
        let is_coverage = |&limit: &usize| {
            let (limit, problem) = (&self.requirements.limits[limit], &self.plan.problem);
            limit.first_term(problem).sign < 0.0 && limit.has_choice(problem)
        };
        let must_polish = spare > 0 || self.plan.limits[subject].origin == Origin::Cap;
        if !must_polish && !failing.iter().any(is_coverage) && self.is_hopeless(limits, 2.0 * WITHIN_REACH) {
            return self.scale_down(limits);
        }
        let is_asked = !self.requirements.limits[subject].is_eased;
        let is_within = |search: &Self, found: &Proposal, share: f64| {
            is_asked
                && failing
                    .iter()
                    .all(|&limit| search.requirements.excess(limit, &found.point) <= share * search.size(limit))
        };
        let is_met = |search: &Self, found: &Proposal| search.requirements.are_met(&all, &found.point);
        let mut proposal = self.propose(limits);
        if let Some(near) = proposal.clone().filter(|found| is_within(self, found, NEARLY_MET) && !is_met(self, found))
        {
            proposal = self.insist(limits, near).filter(|found| self.keeps_held(&found.point)).or(proposal);
        }
        if let Some(near) =
            proposal.clone().filter(|found| !must_polish && is_within(self, found, ROOM) && !is_met(self, found))
        {
            proposal = self.mend(&[], &all, near);
        }
        if let Some(proposal) = proposal.take_if(|found| is_met(self, found)) {
            self.accept(proposal);
            return true;
        }
        let is_scaled = self.scale_down(limits);
        if is_scaled || !must_polish || self.is_stopped() {
            return is_scaled;
        }
        if is_asked && self.prove(subject, limits).is_some_and(|bound| bound.rules_out) {
            return false;
        }
        let near = proposal.as_ref().map(|proposal| proposal.point.clone());
        let met = Vec::from_iter(all.iter().copied().filter(|limit| !failing.contains(limit)));
        let found = match self.polish(&failing, &met, near.as_ref(), false) {
            Some(point) if self.requirements.are_met(&all, &point) => Some(point),
            point if spare > 0 => {
                let near = point.or(near).unwrap_or_else(|| self.best().clone());
                let hint = self.bounds.get(&subject).and_then(|bound| bound.fluence.as_deref());
                self.requirements.find_plan(&all, &near, hint, spare - 1, self.session)
            }
            _ => None,
        };
        proposal.filter(|_| found.is_some()).into_iter().for_each(|proposal| self.accept(proposal));
        found.map(|found| self.polished = Some(found)).is_some()
    }
}
