//! Meets as many limits of one tier as it can.

use super::search::Search;
use crate::lower::Origin;
use itertools::Itertools;

/// Sets of limits that a tier may try in the hope of meeting one more, beyond one for each limit that is missed.
const MOST_EXCHANGES: usize = 60;
/// Sets that are looked at to find the next one worth trying.
const MOST_SETS: usize = 5000;
impl Search<'_, '_> {
    /// Holds as many of the limits as it can, and then the acceptable variations of the others.
    pub(super) fn settle(&mut self, tier: &[usize]) {
        let limits = &self.plan.limits;
        // Goals that an earlier tier met are weighed against their peers again.
        let open = tier.iter().copied().filter(|&limit| !self.requirements.limits[limit].is_eased).collect_vec();
        self.held.retain(|limit| !open.contains(limit));
        self.hold_most(&open);
        let is_missed =
            |goal| open.iter().any(|limit| limits[*limit].origin == Origin::Goal(goal) && !self.held.contains(limit));
        let variations =
            limits.iter().positions(|limit| matches!(limit.origin, Origin::Variation(goal) if is_missed(goal)));
        self.hold_most(&variations.filter(|limit| !self.held.contains(limit)).collect_vec());
    }

    fn hold_most(&mut self, limits: &[usize]) {
        if !self.failing(limits).is_empty()
            && let Some(found) = self.propose(limits)
            && self.keeps_held(&found.point)
            && self.requirements.score(limits, &found.point.products)
                <= self.requirements.score(limits, &self.best().products)
        {
            self.accept(found);
        }
        let (affordable, failing) = (self.requirements.affordable_solves, self.failing(limits));
        let (mut tries, mut clashing) = (failing.len() + affordable.min(MOST_EXCHANGES), Vec::new());
        while let Some(set) = self.next_set(limits, &clashing).filter(|_| tries > 0 && !self.is_stopped()) {
            // Random plans are for each goal's first try, and get fewer with each exchange.
            let spare = affordable.div_ceil((1 + clashing.len().saturating_sub(failing.len())).pow(2));
            let subject = set[set.len() - 1];
            if self.meet(&set, spare) {
                continue;
            }
            let proof = self.known_bound(subject, &set).filter(|bound| bound.rules_out);
            clashing.push(
                set.iter()
                    .copied()
                    .filter(|&limit| limit == subject || proof.is_none_or(|bound| bound.rests_on(limit)))
                    .collect(),
            );
            tries -= 1;
        }
        let failing = self.failing(limits);
        self.held.extend(limits.iter().filter(|limit| !failing.contains(limit)));
    }

    /// A set with one more limit than the best plan meets, and none of `clashing` inside it. First come the met limits
    /// with one of the others, nearest first, and then sets without those that have the largest multipliers.
    fn next_set(&self, limits: &[usize], clashing: &[Vec<usize>]) -> Option<Vec<usize>> {
        let sorted = |limits: Vec<usize>, key: &dyn Fn(usize) -> f64| {
            limits
                .into_iter()
                .map(|limit| (key(limit), limit))
                .sorted_by(|a, b| a.0.total_cmp(&b.0))
                .map(|entry| entry.1)
        };
        let (met, failing) = limits.iter().partition(|&&limit| self.requirements.holds(limit, self.best()));
        let met = sorted(met, &|limit| self.proposal.penalty(limit).total_multiplier());
        let (size, failing) = (met.len() + 1, sorted(failing, &|limit| self.requirements.excess(limit, self.best())));
        let most = if self.requirements.affordable_solves > 0 { MOST_SETS } else { failing.len() };
        let mut sets = met.chain(failing).combinations(size).take(most);
        sets.find(|set| !clashing.iter().any(|clash| clash.iter().all(|limit| set.contains(limit))))
    }
}
