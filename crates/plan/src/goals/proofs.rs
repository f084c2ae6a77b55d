//! When a search asks for a bound, and on which premises.

use super::bounds::Bound;
use super::question::Question;
use super::search::Search;
use crate::lower::Origin;
use crate::search::GAP;

impl Search<'_, '_> {
    /// For the limit as it was asked.
    fn bound(&mut self, subject: usize, premises: &[usize], must_be_tight: bool) -> Bound {
        self.session.announce(format!("a proof for {}", self.describe(&[subject])));
        let mut requirements = self.requirements.clone();
        requirements.limits[subject] = self.plan.limits[subject].clone();
        let question = Question { plan: self.plan, requirements: &requirements, subject, point: &self.best().clone() };
        question.bound(premises, must_be_tight, self.session)
    }

    /// Tries to rule a goal or a floor out under `others` and the limits that are met and held, and keeps the bound.
    pub fn prove(&mut self, subject: usize, others: &[usize]) -> Option<&Bound> {
        let is_premise = |&limit: &usize| limit != subject && !self.requirements.limits[limit].is_eased;
        let premises = Vec::from_iter(self.held.iter().chain(others).copied().filter(is_premise));
        let is_known = self.bounds.get(&subject).is_some_and(|bound| bound.answers(&premises));
        if !is_known && !self.is_stopped() && !matches!(self.plan.limits[subject].origin, Origin::HotSpot | Origin::Cap)
        {
            let bound = self.bound(subject, &premises, false);
            self.bounds.insert(subject, bound);
        }
        self.bounds.get(&subject).filter(|bound| bound.answers(&premises))
    }

    /// Bounds the missed goals among these as tightly as it can, under all else that is held: each other too.
    pub fn explain(&mut self, limits: &[usize]) {
        for &subject in limits.iter().filter(|_| self.session.explains_goals).collect::<Vec<_>>() {
            let (asked, problem) = (&self.plan.limits[subject], &self.plan.problem);
            let Origin::Goal(goal) = asked.origin else {
                _ = (self.requirements.limits[subject].worst_row_eased_by > 0.0).then(|| self.prove(subject, &[]));
                continue;
            };
            let is_own = |limit: usize| limit == subject || self.plan.limits[limit].origin == Origin::Variation(goal);
            let premises = Vec::from_iter(self.held.iter().copied().filter(|&limit| !is_own(limit)));
            let known =
                self.bounds.get(&subject).filter(|bound| bound.holds_under(&premises) && bound.eased.is_empty());
            let known = known.map_or(f64::NEG_INFINITY, |known| known.miss);
            // A bound that is within a solve's accuracy of the plan cannot be bettered.
            let worth = GAP * if asked.is_in_volume { 1.0 } else { self.size(subject) };
            let is_open = self.requirements.limits[subject].is_eased
                && asked.miss(problem, &self.best().products) - known > worth;
            if is_open && !self.is_stopped() {
                let bound = self.bound(subject, &premises, true);
                self.bounds.extend((bound.miss >= known).then_some((subject, bound)));
            }
        }
    }
}
