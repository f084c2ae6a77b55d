//! When a search asks for a bound, and on which premises.

use super::bounds::Bound;
use super::question::{Question, is_large};
use super::search::Search;
use crate::lower::Origin;
use crate::search::GAP;

/// A tight proof costs one to three plain solves, so only the first missed goals of a job get one.
const MOST_TIGHT_PROOFS: usize = 3;

impl Search<'_, '_> {
    /// For the limit as it was asked.
    fn bound(&mut self, subject: usize, premises: &[usize], must_be_tight: bool) -> Bound {
        self.session.announce(format!("a proof for {}", self.describe(&[subject])));
        let mut requirements = self.requirements.clone();
        requirements.limits[subject] = self.plan.limits[subject].clone();
        let is_tight = (must_be_tight || requirements.affordable_solves > 0) && !is_large(self.plan);
        let point = &self.best().clone();
        Question { plan: self.plan, requirements: &requirements, subject, point, is_tight }
            .bound(premises, self.session)
    }

    /// `others`, and the limits that are met and held.
    fn premises(&self, subject: usize, others: &[usize]) -> Vec<usize> {
        let is_premise = |&limit: &usize| limit != subject && !self.requirements.limits[limit].is_eased;
        self.held.iter().chain(others).copied().filter(is_premise).collect()
    }

    pub fn known_bound(&self, subject: usize, others: &[usize]) -> Option<&Bound> {
        self.bounds.get(&subject).filter(|bound| bound.answers(&self.premises(subject, others)))
    }

    /// Tries to rule a goal or a floor out under those premises, and keeps the bound.
    pub fn prove(&mut self, subject: usize, others: &[usize]) -> Option<&Bound> {
        let is_upper_safeguard = matches!(self.plan.limits[subject].origin, Origin::HotSpot | Origin::Cap);
        if self.known_bound(subject, others).is_none() && !self.is_stopped() && !is_upper_safeguard {
            let bound = self.bound(subject, &self.premises(subject, others), false);
            self.bounds.insert(subject, bound);
        }
        self.known_bound(subject, others)
    }

    /// Bounds the missed goals among these as tightly as it can, under all else that is held: each other too.
    pub fn explain(&mut self, limits: &[usize]) {
        for &subject in if self.session.explains_goals { limits } else { &[] } {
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
                // The relaxation of a D or a V is too loose for more rows to pay.
                let is_tight = asked.share == 0.0 && !asked.is_in_volume && self.tight_proofs < MOST_TIGHT_PROOFS;
                self.tight_proofs += usize::from(is_tight);
                let bound = self.bound(subject, &premises, is_tight);
                self.bounds.extend((bound.miss >= known).then_some((subject, bound)));
            }
        }
    }
}
