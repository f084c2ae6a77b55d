//! Meets as many limits of one tier as it can.

use super::search::Search;
use crate::lower::Origin;
use crate::search::Point;

/// Sets of limits that a tier may try in the hope of meeting one more, beyond one for each limit that is missed: in a
/// large case, and in one whose solves are cheap.
const MOST_EXCHANGES: usize = 2;
const MOST_CHEAP_EXCHANGES: usize = 60;
/// Sets that are looked at to find the next one worth trying.
const MOST_SETS: usize = 5000;

impl Search<'_, '_> {
    /// Holds as many of the limits as it can, and then the acceptable variations of the others. Returns those others.
    pub(super) fn settle(&mut self, tier: &[usize]) -> Vec<usize> {
        let limits = &self.plan.limits;
        self.hold_most(tier);
        let missed: Vec<usize> = tier.iter().copied().filter(|limit| !self.held.contains(limit)).collect();
        let is_variation = |limit: &usize| match limits[*limit].origin {
            Origin::Variation(goal) => missed.iter().any(|&missed| limits[missed].origin == Origin::Goal(goal)),
            _ => false,
        };
        self.hold_most(&(0..limits.len()).filter(is_variation).collect::<Vec<_>>());
        missed
    }

    /// How many of the limits the plan misses, and by how many Gy in all.
    fn shortfall(&self, limits: &[usize], point: &Point) -> (usize, f64) {
        let missed = limits.iter().filter(|&&limit| !self.convex.holds(limit, point));
        missed.fold((0, 0.0), |(count, total), &limit| (count + 1, total + self.convex.excess(limit, point)))
    }

    fn hold_most(&mut self, limits: &[usize]) {
        // A start that later goals have shaped could trap the search where only they are met.
        if !self.failing(limits).is_empty()
            && let Some(found) = self.fresh_compromise(limits)
            && self.shortfall(limits, &found.point) <= self.shortfall(limits, &self.best.point)
        {
            self.best = found;
        }
        let exchanges = if self.convex.is_cheap() { MOST_CHEAP_EXCHANGES } else { MOST_EXCHANGES };
        let (mut clashing, mut tries) = (Vec::new(), self.failing(limits).len() + exchanges);
        while let Some(set) = self.next_set(limits, &clashing).filter(|_| tries > 0 && !self.is_stopped()) {
            let clash = match self.rule_out(&set) {
                Ok(clash) => clash,
                Err(hint) if self.meet_all(&set, hint.as_deref(), usize::MAX) => continue,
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
        by(&|limit| self.best.proposer.price_paid(limit), &mut met);
        by(&|limit| self.convex.excess(limit, &self.best.point), &mut failing);
        // Leaving out a limit that does not bind cannot help a descent.
        let is_free = |limit: &&usize| !self.convex.is_cheap() && self.best.proposer.price_paid(**limit) == 0.0;
        let (kept, order) = (met.iter().take_while(is_free).count(), [&met[..], &failing].concat());
        let sets = combinations(order.len() - kept, met.len() + 1 - kept).take(MOST_SETS);
        sets.map(|places| {
            (0..kept).chain(places.into_iter().map(|place| kept + place)).map(|place| order[place]).collect()
        })
        .find(|set: &Vec<usize>| !clashing.iter().any(|clash| clash.iter().all(|limit| set.contains(limit))))
    }

    /// The members of the set that are proven to clash, or else a fluence that nearly meets it, if the proof found one.
    fn rule_out(&mut self, set: &[usize]) -> Result<Vec<usize>, Option<Vec<f64>>> {
        let (&subject, others) = set.split_last().ok_or(None)?;
        // In a large case a proof costs as much as a trial, so it is made only where it will be shown.
        let will_be_shown = self.failing(others).is_empty() && self.plan.limits[subject].is_goal();
        if !self.convex.is_cheap() && !will_be_shown {
            return Err(None);
        }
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
