//! When a search asks for a bound, and on which premises.

use super::bounds::Bound;
use super::question::Question;
use super::search::Search;
use crate::lower::Origin;

/// A bound within this share of the prescription, or of the volume, of what a plan has is not worth proving anew.
const WORTH_A_PROOF: f64 = 0.005;

impl Search<'_, '_> {
    /// Tries to rule a limit out under `others` and those that are met and held, and keeps the bound.
    pub fn prove(&mut self, subject: usize, others: &[usize]) -> Option<&Bound> {
        let (plan, limits) = (self.plan, &self.convex.limits);
        let premises: Vec<usize> =
            self.held.iter().chain(others).copied().filter(|&limit| !limits[limit].is_eased).collect();
        let is_known = self.bounds.get(&subject).is_some_and(|bound| bound.answers(&premises));
        if !is_known && !self.is_stopped() {
            self.session.announce(format!("a proof for {}", plan.describe(&limits[subject].origin)));
            let point = self.polished.as_ref().unwrap_or(&self.proposal.point);
            let question = Question { plan, convex: &self.convex, subject, point };
            self.bounds.insert(subject, question.bound(&premises, false, self.session));
        }
        self.bounds.get(&subject).filter(|bound| bound.answers(&premises))
    }

    /// Bounds a missed goal as tightly as it can, under all else that is held: the other missed goals too.
    pub fn tighten(&mut self, subject: usize) {
        let (asked, point) =
            (self.plan.limits[subject].clone(), self.polished.as_ref().unwrap_or(&self.proposal.point));
        let known = self.bounds.get(&subject).filter(|bound| bound.holds_under(&self.held));
        let known = known.map_or(f64::NEG_INFINITY, |bound| bound.miss);
        let worth = WORTH_A_PROOF * if asked.is_in_volume { 1.0 } else { self.size(subject) };
        let is_enough = asked.miss(&self.plan.problem, &point.products) - known <= worth;
        if is_enough || (self.bounds.contains_key(&subject) && !self.plan.can_afford_factors()) || self.is_stopped() {
            return;
        }
        self.session.announce(format!("a proof for {}", self.plan.describe(&asked.origin)));
        let is_own = |limit: usize| {
            limit == subject
                || matches!((&asked.origin, &self.plan.limits[limit].origin), (Origin::Goal(a), Origin::Variation(b)) if a == b)
        };
        let premises = Vec::from_iter(self.held.iter().copied().filter(|&limit| !is_own(limit)));
        let held = std::mem::replace(&mut self.convex.limits[subject], asked);
        let bound =
            Question { plan: self.plan, convex: &self.convex, subject, point }.bound(&premises, true, self.session);
        self.convex.limits[subject] = held;
        self.bounds.extend((bound.miss > known).then_some((subject, bound)));
    }
}
