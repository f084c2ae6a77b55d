//! Tries to meet a set of limits, by the cheapest means that will do.

use super::bounds::Bound;
use super::search::{FailedTry, Proposal, Search};
use crate::lower::Origin;
use crate::search::Point;

/// A bound from few voxels lies up to this share of the prescription under the best plan.
const NEAR_ITS_BOUND: f64 = 0.15;
/// They find a scale to 0.1 %.
const SCALE_HALVINGS: usize = 10;

impl<'a> Search<'a, '_> {
    /// Polishes with the exempt voxels of a proposal, or if that finds no plan with those of the best one.
    pub fn polish_from(&mut self, goals: &[usize], held: &[usize], proposal: Option<&Point>) -> Option<Point> {
        let best = self.best().clone();
        proposal.and_then(|from| self.polish(goals, held, from)).or_else(|| self.polish(goals, held, &best))
    }

    fn meets_all(&self, limits: &[usize], point: &Point) -> bool {
        self.keeps_held(point) && self.convex.all_hold(limits, point)
    }

    /// The best plan, scaled down by the least that meets these limits. `None` unless the least fluence meets them.
    fn scaled_down(&self, limits: &[usize]) -> Option<Point> {
        let base = &self.convex.base;
        let mut low = Some(Point::new(base, base.clamped(None))).filter(|none| self.meets_all(limits, none))?;
        let mut high = self.best().clone();
        for _ in 0..SCALE_HALVINGS {
            let middle = low.toward(base, &high, 0.5);
            (low, high) = if self.meets_all(limits, &middle) { (middle, high) } else { (low, middle) };
        }
        Some(low)
    }

    /// Where a polish costs tens of plain solves, it is kept for the cap, and for a convex goal that a plan may yet meet
    /// or that `point` leaves far from its bound. For all else the descent's word is taken.
    pub fn is_worth_a_polish(&self, index: usize, point: &Point) -> bool {
        let (limit, problem) = (&self.plan.limits[index], &self.plan.problem);
        let is_near = |bound: &Bound| {
            bound.rules_out && limit.miss(problem, &point.products) - bound.miss < NEAR_ITS_BOUND * self.size(index)
        };
        let is_open = limit.is_goal() && !limit.exempts_much() && !self.bounds.get(&index).is_some_and(is_near);
        self.plan.can_afford_factors() || limit.origin == Origin::Cap || (is_open && !self.convex.holds(index, point))
    }

    /// Takes a proposal for these missed limits in place of a polish, if none of them is worth one.
    pub fn settles_for(&mut self, limits: &[usize], proposal: Option<&Proposal<'a>>) -> bool {
        let suffices = |proposal: &&Proposal| {
            self.keeps_held(&proposal.point)
                && !limits.iter().any(|&limit| self.is_worth_a_polish(limit, &proposal.point))
        };
        proposal.filter(suffices).cloned().map(|proposal| self.accept(proposal)).is_some()
    }

    /// Takes a plan that meets all these limits, if it finds one: by a descent, and then in so many convex `tries`. The
    /// first is a polish, and the others start from `hint` and from random plans.
    pub fn meet(&mut self, limits: &[usize], hint: Option<&[f64]>, tries: usize) -> bool {
        let near = match self.propose(limits) {
            Some(proposal) if self.meets_all(limits, &proposal.point) => {
                self.accept(proposal);
                return true;
            }
            _ if let Some(scaled) = self.scaled_down(limits) => {
                self.polished = Some(scaled);
                return true;
            }
            _ if tries == 0 || self.is_stopped() => return false,
            Some(proposal) if !limits.iter().any(|&limit| self.is_worth_a_polish(limit, &proposal.point)) => {
                return false;
            }
            proposal => proposal.map(|proposal| proposal.point),
        };
        let all = [&self.held, limits].concat();
        let failing = self.failing(limits);
        let met = Vec::from_iter(all.iter().copied().filter(|limit| !failing.contains(limit)));
        let polished = self.polish_from(&failing, &met, near.as_ref());
        self.failed_tries.extend(
            polished
                .clone()
                .map(|point| FailedTry { goals: failing, held: met, point })
                .filter(|_| limits.iter().all(|&limit| !self.convex.limits[limit].is_eased)),
        );
        let found = match polished {
            Some(point) if self.meets_all(limits, &point) => Some(point),
            point if tries > 1 => {
                let near = point.or(near).unwrap_or_else(|| self.best().clone());
                self.convex.meet(&all, &near, hint, tries - 1, self.session)
            }
            _ => None,
        };
        found.map(|found| self.polished = Some(found)).is_some()
    }
}
