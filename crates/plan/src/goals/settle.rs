//! Meets as many limits of one tier as it can.

use super::search::Search;
use crate::lower::{Origin, Tier};
use crate::search::Point;

/// Sets of limits that a tier may try in the hope of meeting one more, beyond one for each limit that is missed.
const MOST_EXCHANGES: usize = 60;
/// Sets that are looked at to find the next one worth trying.
const MOST_SETS: usize = 5000;

impl Search<'_, '_> {
    /// Holds as many of the limits as it can, and then the acceptable variations of the others. Returns those others.
    pub(super) fn settle(&mut self, tier: &Tier) -> Vec<usize> {
        let limits = &self.plan.limits;
        // Goals that an earlier tier met are weighed against their peers again.
        let is_open = |limit: &usize| {
            !matches!(limits[*limit].origin, Origin::Constraint(_)) && !self.convex.limits[*limit].is_eased
        };
        let open = Vec::from_iter(tier.limits.iter().copied().filter(is_open));
        self.held.retain(|limit| !open.contains(limit));
        // A safeguard that is brought near at once is met there, if it can be.
        self.hold_most(&open, tier.yields_if_missed || open.iter().any(|&limit| limits[limit].is_goal()));
        let missed: Vec<usize> = open.iter().copied().filter(|limit| !self.held.contains(limit)).collect();
        let is_variation = |limit: &usize| match limits[*limit].origin {
            Origin::Variation(goal) if !self.held.contains(limit) => {
                missed.iter().any(|&missed| limits[missed].origin == Origin::Goal(goal))
            }
            _ => false,
        };
        self.hold_most(&(0..limits.len()).filter(is_variation).collect::<Vec<_>>(), true);
        missed
    }

    /// How many of the limits the plan misses, and by how many Gy in all.
    fn shortfall(&self, limits: &[usize], point: &Point) -> (usize, f64) {
        let missed = limits.iter().filter(|&&limit| !self.convex.holds(limit, point));
        missed.fold((0, 0.0), |(count, total), &limit| (count + 1, total + self.convex.excess(limit, point)))
    }

    fn hold_most(&mut self, limits: &[usize], tries_sets: bool) {
        // Later goals may be all that stands in the way.
        if !self.failing(limits).is_empty()
            && self.has_other_multipliers(limits)
            && !self.is_stopped()
            && let Some(found) = self.propose(limits)
            && self.keeps_held(&found.point)
            && self.shortfall(limits, &found.point) <= self.shortfall(limits, self.best())
        {
            self.accept(found);
        }
        let affordable = self.convex.affordable_solves;
        let mut tries = if tries_sets { self.failing(limits).len() + affordable.min(MOST_EXCHANGES) } else { 0 };
        let mut clashing = Vec::new();
        while let Some(set) = self.next_set(limits, &clashing).filter(|_| tries > 0 && !self.is_stopped()) {
            let clash = match self.rule_out(&set) {
                Ok(clash) => clash,
                Err(hint) if self.meet(&set, hint.as_deref(), 1 + affordable) => continue,
                Err(_) => set,
            };
            clashing.push(clash);
            tries -= 1;
        }
        let failing = self.failing(limits);
        self.held.extend(limits.iter().filter(|limit| !failing.contains(limit)));
    }

    /// A set with one more limit than the best plan meets, and none of `clashing` inside it. First come the met limits
    /// with one of the others, nearest first, and then sets without those that cost the most to meet.
    fn next_set(&self, limits: &[usize], clashing: &[Vec<usize>]) -> Option<Vec<usize>> {
        let mut failing = self.failing(limits);
        let mut met: Vec<usize> = limits.iter().copied().filter(|limit| !failing.contains(limit)).collect();
        failing.first()?;
        let by = |key: &dyn Fn(usize) -> f64, limits: &mut Vec<usize>| {
            let mut keyed: Vec<(f64, usize)> = limits.iter().map(|&limit| (key(limit), limit)).collect();
            keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
            *limits = keyed.into_iter().map(|entry| entry.1).collect();
        };
        by(&|limit| self.proposal.proposer.multiplier(limit), &mut met);
        by(&|limit| self.convex.excess(limit, self.best()), &mut failing);
        let order = [&met[..], &failing].concat();
        let sets = combinations(order.len(), met.len() + 1).take(MOST_SETS);
        sets.map(|places| places.into_iter().map(|place| order[place]).collect())
            .find(|set: &Vec<usize>| !clashing.iter().any(|clash| clash.iter().all(|limit| set.contains(limit))))
    }

    /// The members of the set that are proven to clash, or else a fluence that nearly meets it, if the proof found one.
    fn rule_out(&mut self, set: &[usize]) -> Result<Vec<usize>, Option<Vec<f64>>> {
        let (&subject, others) = set.split_last().ok_or(None)?;
        let bound = self.prove(subject, others).ok_or(None)?;
        let clash = set.iter().copied().filter(|&limit| limit == subject || bound.rests_on(limit));
        if bound.rules_out { Ok(clash.collect()) } else { Err(bound.fluence.clone()) }
    }
}

/// All sets of `size` among `count` places, in lexicographic order.
fn combinations(count: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    std::iter::successors((size <= count).then(|| (0..size).collect()), move |places: &Vec<usize>| {
        let moved = (0..size).rfind(|&k| places[k] < count - size + k)?;
        Some(places[..moved].iter().copied().chain((places[moved] + 1..).take(size - moved)).collect())
    })
}
