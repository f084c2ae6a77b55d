//! Tries to meet a set of limits, by the cheapest means that will do.

use super::near::ROOM;
use super::search::Search;
use crate::lower::Origin;
use crate::search::Point;

/// A goal that the descent misses by less than this share of its size may yet be met: 1.4 Gy of 70.
pub const WITHIN_REACH: f64 = 0.02;

impl Search<'_, '_> {
    /// Minimises the misses of `limits`, with the exempt voxels of a proposal, or if that finds no plan with those of the best one.
    pub fn polish(&mut self, limits: &[usize], held: &[usize], proposal: Option<&Point>) -> Option<Point> {
        let (best, by_row) = (self.best().clone(), limits.iter().any(|&limit| !self.plan.limits[limit].is_goal()));
        let elastic = Vec::from_iter(limits.iter().map(|&limit| (limit, self.requirements.dose / self.size(limit))));
        let mut starts = proposal.into_iter().chain([&best]).filter(|_| !limits.is_empty());
        starts.find_map(|from| self.requirements.minimise_misses(&elastic, by_row, held, from, self.session))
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
    /// descent leaves a doubt. The first of any `tries` is a polish in any case, and the others start from `hint` and from random plans.
    pub fn meet(&mut self, limits: &[usize], hint: Option<&[f64]>, tries: usize) -> bool {
        let (all, proposal) = ([&self.held, limits].concat(), self.propose(limits));
        if let Some(proposal) = proposal.as_ref().filter(|proposal| self.requirements.are_met(&all, &proposal.point)) {
            self.accept(proposal.clone());
            return true;
        }
        let (near, failing) = (proposal.as_ref().map(|proposal| proposal.point.clone()), self.failing(limits));
        let is_beyond_reach = |&index: &usize| {
            let (limit, miss) = (
                &self.requirements.limits[index],
                near.as_ref().map_or(0.0, |near| self.requirements.excess(index, near)),
            );
            limit.origin != Origin::Cap
                && (limit.is_eased || limit.exempts_much() || miss > WITHIN_REACH * self.size(index))
        };
        let is_worth_a_polish = (tries > 0 || !failing.iter().any(is_beyond_reach)) && !self.is_stopped();
        let is_scaled = self.scale_down(limits);
        if is_scaled || !is_worth_a_polish {
            return is_scaled;
        }
        let met = Vec::from_iter(all.iter().copied().filter(|limit| !failing.contains(limit)));
        let found = match self.polish(&failing, &met, near.as_ref()) {
            Some(point) if self.requirements.are_met(&all, &point) => Some(point),
            point if tries > 1 => {
                let near = point.or(near).unwrap_or_else(|| self.best().clone());
                self.requirements.meet(&all, &near, hint, tries - 2, self.session)
            }
            _ => None,
        };
        proposal.filter(|_| found.is_some()).into_iter().for_each(|proposal| self.accept(proposal));
        found.map(|found| self.polished = Some(found)).is_some()
    }
}
