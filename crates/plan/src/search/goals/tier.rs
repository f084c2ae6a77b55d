//! Meets as many limits of one tier as it can.

use super::{Search, TIER_FACTOR};
use crate::lower::Origin;
use crate::search::reach::Sought;

/// A goal that is missed by this share of its dose is more likely to be proven out of reach than to be met.
const FAR_OUT: f64 = 0.1;
/// The weight of limits that the first solve left just short, which the objectives then no longer hold back.
const INSISTENCE: f64 = 5.0;
/// The weight of a coverage goal, against a mean's, at which about a per cent of its voxels give way.
const LIGHT_COVERAGE: f64 = 0.5;
/// A beamlet over this share of the cap is held back by it. One that a goal needs higher gets that much room again.
const NEAR_CAP: f64 = 0.8;
/// Sets that a large case tries in the hope of meeting one more goal.
const MOST_EXCHANGES: usize = 4;

impl Search<'_, '_> {
    /// Holds as many of the limits as it can.
    pub(super) fn meet_most(&mut self, limits: &[usize]) {
        let (mut open, mut tried, mut ruled_out) = (limits.to_vec(), Vec::new(), Vec::new());
        while self.session.stop_reason().is_none() {
            let is_new = |limit: &usize| self.relative_miss(*limit) > FAR_OUT && !tried.contains(limit);
            let far_out: Vec<usize> = self
                .failing(&open)
                .into_iter()
                .filter(is_new)
                .filter(|_| self.plan.ideal.is_none() && self.is_only_blocked_within(limits))
                .collect();
            ruled_out.extend(self.screen(&far_out, &open));
            tried.extend(far_out);
            open.retain(|limit| !ruled_out.contains(limit));
            self.given_up.extend(ruled_out.iter().filter(|limit| !self.given_up.contains(limit)).collect::<Vec<_>>());
            if self.failing(&open).is_empty() || self.meet_all(&open) {
                break;
            }
            let furthest = self
                .failing(&open)
                .into_iter()
                .max_by(|&a, &b| self.relative_miss(a).total_cmp(&self.relative_miss(b)));
            open.retain(|&limit| Some(limit) != furthest);
            self.given_up.extend(furthest);
        }
        let candidates: Vec<usize> = limits.iter().copied().filter(|limit| !ruled_out.contains(limit)).collect();
        self.meet_more(&candidates, candidates.len() - self.failing(&candidates).len());
        let missed = self.failing(limits);
        self.held.extend(limits.iter().filter(|limit| !missed.contains(limit)));
    }

    /// Whether no goal of a later tier had a say in `point`.
    pub(super) fn is_only_blocked_within(&self, tier: &[usize]) -> bool {
        let is_floor = |limit: usize| matches!(self.plan.limits[limit].origin, Origin::Floor(_));
        self.minimised.iter().all(|limit| tier.contains(limit) || self.held.contains(limit) || is_floor(*limit))
    }

    /// Whether `point` minimises the misses of these limits, and gave nothing to any other that is not held.
    pub(super) fn has_minimised(&self, limits: &[usize]) -> bool {
        limits.iter().all(|limit| self.minimised.contains(limit)) && self.is_only_blocked_within(limits)
    }

    /// Giving up the furthest first may cost two limits where one would do. Tries larger sets, as far as time allows.
    pub(super) fn meet_more(&mut self, candidates: &[usize], met: usize) {
        let most_left_out = if candidates.len() < usize::BITS as usize { candidates.len() - met } else { 0 };
        for left_out in 1..most_left_out {
            for mask in subsets(candidates.len(), left_out) {
                // With one limit to leave out there are few sets, so even a large case tries them.
                if (self.reach.spare_solves == 0 && (left_out > 1 || mask.trailing_zeros() as usize >= MOST_EXCHANGES))
                    || self.session.stop_reason().is_some()
                {
                    return;
                }
                self.reach.spare_solves = self.reach.spare_solves.saturating_sub(1);
                let set: Vec<usize> = (0..candidates.len())
                    .filter(|place| mask >> place & 1 == 0)
                    .map(|place| candidates[place])
                    .collect();
                let before = (self.point.clone(), self.minimised.clone());
                if self.meet_all(&set) {
                    return;
                }
                (self.point, self.minimised) = before;
            }
        }
    }

    /// Tries ever harder. On failure, `point` minimises the misses.
    pub(super) fn meet_all(&mut self, limits: &[usize]) -> bool {
        if self.reach.is_regularised() || !self.has_minimised(limits) {
            self.minimise(limits, INSISTENCE);
        }
        if self.reach.all_hold(limits, &self.point) || self.meet_by_exempting(limits) {
            return true;
        }
        let everything = [&self.held, limits].concat();
        let is_at_cap =
            |j: usize| self.capped[j] < self.plan.problem.upper[j] && self.point.x[j] > NEAR_CAP * self.capped[j];
        let may_need_more_fluence = (0..self.capped.len()).any(is_at_cap);
        self.reach.base.upper.clone_from(&self.plan.problem.upper);
        let found = may_need_more_fluence.then(|| self.try_to_meet(limits, INSISTENCE)).flatten();
        let found = found
            .filter(|found| self.reach.all_hold(limits, &found.0))
            .or_else(|| Some((self.reach.restart(&everything, &self.point, self.session)?, Vec::new())));
        if let Some((point, minimised)) = &found {
            let lifted = self.capped.iter_mut().zip(&point.x).zip(&self.plan.problem.upper);
            lifted.for_each(|((cap, x), upper)| *cap = cap.max(x / NEAR_CAP).min(*upper));
            (self.point, self.minimised) = (point.clone(), minimised.clone());
        }
        self.reach.base.upper.clone_from(&self.capped);
        found.is_some()
    }

    /// In a large case, the held coverage goals whose floor comes later.
    pub(super) fn coverage_without_floor(&self) -> Vec<usize> {
        let limits = &self.plan.limits;
        let has_floor_to_come = |limit: &usize| {
            let Origin::Goal(index) = limits[*limit].origin else { return false };
            let goal = &self.plan.anatomy.goals[index];
            let floor = limits.iter().position(|other| other.origin == Origin::Floor(goal.goal.structure.clone()));
            goal.is_at_least && floor.is_some_and(|floor| !self.held.contains(&floor))
        };
        self.held.iter().copied().filter(has_floor_to_come).filter(|_| self.reach.is_large()).collect()
    }

    /// A search from the plan at hand exempts the voxels of a target that are coldest already. Under a light penalty,
    /// those that stand most in the way of these limits go cold instead, and then they are the ones to be exempt.
    pub(super) fn meet_by_exempting(&mut self, limits: &[usize]) -> bool {
        let (coverage, everything) = (self.coverage_without_floor(), [&self.held, limits].concat());
        if coverage.is_empty() || self.session.stop_reason().is_some() {
            return false;
        }
        self.announce(limits);
        let weighted = |of_coverage: f64| {
            let weight = |limit: &usize| {
                if coverage.contains(limit) {
                    of_coverage
                } else if limits.contains(limit) {
                    1.0
                } else {
                    TIER_FACTOR
                }
            };
            everything.iter().map(|limit| (*limit, INSISTENCE * weight(limit))).collect::<Vec<Sought>>()
        };
        let loosened = self.reach.solve_once(&weighted(LIGHT_COVERAGE), &[], None, false, self.session);
        let found = loosened.filter(|point| self.reach.all_hold(limits, point)).and_then(|point| {
            if self.reach.all_hold(&everything, &point) {
                Some(point)
            } else {
                self.reach.minimise_misses(&weighted(TIER_FACTOR), &[], Some(&point), self.session)
            }
        });
        let Some(point) = found.filter(|point| self.reach.all_hold(&everything, point)) else { return false };
        (self.point, self.minimised) = (point, limits.to_vec());
        true
    }
}

/// The bit masks of all sets of `size` among `count`, in rising order.
fn subsets(count: usize, size: usize) -> impl Iterator<Item = usize> {
    // Gosper's rule gives the next number with as many bits set.
    let next = |&mask: &usize| {
        let carried = mask.checked_add(mask & mask.wrapping_neg())?;
        Some(carried | ((mask ^ carried) >> 2) >> mask.trailing_zeros())
    };
    std::iter::successors(Some((1 << size) - 1), next).take_while(move |mask| mask >> count == 0)
}
