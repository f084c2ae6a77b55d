//! Brings the limits that are missed near, each in its own unit, and holds them there.
//!
//! A dose is minimised, and then held a little over its best, as in Erasmus-iCycle (Breedveld and others, 2012): the last
//! Gy would take a useless, spiky fluence. That best does not depend on the limit, so asking for less cannot give more.
//! A volume is found by bisection. A safeguard gives way only in the voxels where it must, and still guards the others.

use super::bounds::Bound;
use super::proposer::Proposal;
use super::search::Search;
use crate::lower::Origin;
use crate::search::Point;
use itertools::Itertools;
use std::collections::HashSet;

/// How far past its dose a missed limit is held, as a share of its size: 0.2 Gy of 70.
pub const ROOM: f64 = 0.003;
/// The same for a goal that a polish has taken to its very best.
const ROOM_AT_ITS_BEST: f64 = 0.008;
/// A descent does not end this share of a size short of the best, 7 Gy of 70, unless something has gone wrong.
pub const FAR: f64 = 0.1;
/// Bisection ends within this share of the volume, or with spare work a fifth of it.
const VOLUME_RESOLUTION: f64 = 0.02;
/// Convex tries for each step of it, of which about half must fail.
const MOST_TRIES: usize = 10;

impl Search<'_, '_> {
    pub(super) fn bring_near(&mut self, missed: &[usize]) {
        let plan = self.plan;
        let turn = |&limit: &usize| match plan.limits[limit].origin {
            Origin::HotSpot | Origin::Cap => 1,
            Origin::Floor(_) => 2,
            _ if plan.limits[limit].first_term(&plan.problem).sign < 0.0 => 0,
            _ => 3,
        };
        for limits in missed.iter().copied().sorted_by_key(turn).collect_vec().chunk_by(|a, b| turn(a) == turn(b)) {
            let before = (self.held.clone(), self.requirements.clone());
            self.hold_near(limits, self.requirements.affordable_solves > 0);
            if self.requirements.affordable_solves == 0
                && limits.iter().any(|&limit| self.is_in_doubt(limit))
                && !self.is_stopped()
            {
                (self.held, self.requirements) = before;
                self.hold_near(limits, true);
            }
        }
        // A ceiling that has not yielded lies under the cap.
        let held = |origin: Origin| self.held.iter().find(|&&limit| plan.limits[limit].origin == origin).copied();
        let rows = |limit: usize| plan.limits[limit].first_term(&plan.problem).rows.len();
        if let (Some(ceiling), Some(cap)) = (held(Origin::HotSpot), held(Origin::Cap))
            && self.requirements.limits[ceiling].worst_row_eased_by == 0.0
            && rows(ceiling) == rows(cap)
        {
            self.held.retain(|&limit| limit != cap);
        }
    }

    /// Σ misses, each in shares of its limit's size.
    fn total_miss(&self, limits: &[usize], point: &Point) -> f64 {
        limits.iter().map(|&limit| self.requirements.excess(limit, point).max(0.0) / self.size(limit)).sum()
    }

    fn hold_near(&mut self, limits: &[usize], must_polish: bool) {
        self.lessen_misses(limits, must_polish);
        let (volumes, doses): (Vec<usize>, Vec<usize>) =
            limits.iter().partition(|&&limit| self.plan.limits[limit].is_in_volume);
        doses.iter().for_each(|&limit| self.hold_where_it_is(limit));
        self.bisect(&volumes, limits.len());
        volumes.iter().for_each(|&limit| self.hold_where_it_is(limit));
        self.polished = self.polished.take().filter(|_| !self.keeps_held(&self.proposal.point));
        self.explain(limits);
    }

    /// Whether the descent may have left this limit further off than it need be, in a way that a polish would mend.
    fn is_in_doubt(&self, index: usize) -> bool {
        let (limit, problem) = (&self.plan.limits[index], &self.plan.problem);
        let (miss, is_convex) =
            (limit.miss(problem, &self.best().products), !limit.is_in_volume && !limit.has_choice(problem));
        // The bound may be as far off too.
        let is_far = |bound: &Bound| miss - bound.miss.max(0.0) > 2.0 * FAR * self.size(index);
        (limit.is_goal() && is_convex && self.bounds.get(&index).is_some_and(is_far))
            || (limit.origin == Origin::Cap && miss > 0.0)
    }

    fn lessen_misses(&mut self, limits: &[usize], must_polish: bool) {
        if self.failing(limits).is_empty() {
            return;
        }
        // A convex solve keeps the exempt voxels that it is given. The descent trades them for better ones.
        let (mut proposal, held) = (self.propose(limits), self.held.clone());
        let is_kept = |search: &Self, found: &Proposal| search.keeps_held(&found.point);
        if let Some(broken) = proposal.take_if(|found| !must_polish && !is_kept(self, found)) {
            // A polish keeps the exempt voxels, so it can do little for a volume.
            let are_volumes = limits.iter().all(|&limit| self.plan.limits[limit].is_in_volume);
            proposal = if are_volumes { self.relent(limits) } else { self.mend(limits, &held, broken) };
        }
        let polished = (must_polish && !self.is_stopped())
            .then(|| self.polish(limits, &held, proposal.as_ref().map(|found| &found.point), false));
        let is_no_worse = |search: &Self, point: &Point| {
            !search.plan.limits[limits[0]].is_goal()
                || search.total_miss(limits, point) <= search.total_miss(limits, search.best()) + ROOM
        };
        if let Some(proposal) =
            proposal.filter(|proposal| is_kept(self, proposal) && is_no_worse(self, &proposal.point))
        {
            self.accept(proposal);
        }
        self.polished = polished.flatten().filter(|point| is_no_worse(self, point)).or(self.polished.take());
    }

    fn hold_where_it_is(&mut self, index: usize) {
        let (size, Point { products, .. }, problem) = (self.size(index), self.best().clone(), &self.plan.problem);
        let room = if self.polished.is_some() { ROOM_AT_ITS_BEST } else { ROOM };
        match &mut self.requirements.limits[index] {
            limit if limit.holds(&self.requirements.base, &products) => {}
            volume if volume.is_in_volume => volume.ease_to(problem, &products, room),
            goal if goal.is_goal() => goal.ease_to(problem, &products, room * size),
            safeguard => safeguard.ease_rows(
                problem,
                &mut self.requirements.base,
                &products,
                [ROOM, ROOM_AT_ITS_BEST].map(|room| room * size),
            ),
        }
        self.held.push(index);
    }

    /// All the volumes at once, so that they share the miss. So do `sharing` limits in all.
    fn bisect(&mut self, volumes: &[usize], sharing: usize) {
        let (plan, tries) = (self.plan, self.requirements.affordable_solves.min(MOST_TRIES));
        let miss = |limit: usize, point: &Point| plan.limits[limit].miss(&plan.problem, &point.products);
        let proven = |limit: &usize| self.bounds.get(limit).filter(|bound| bound.miss.is_finite());
        let mut lows = volumes
            .iter()
            .map(|limit| proven(limit).map_or(0.0, |bound| bound.miss).max(plan.limits[*limit].share))
            .collect_vec();
        let resolution = VOLUME_RESOLUTION / if tries > 0 { 5.0 } else { 1.0 };
        // Many limits of one tier have pulled on their whole DVH already.
        let halvings = (1.0 / resolution).log2() as usize;
        for _ in 0..if tries > 0 { 2 * halvings } else { halvings / sharing.pow(2) } {
            let highs = volumes.iter().map(|&limit| miss(limit, self.best())).collect_vec();
            let trials = lows
                .iter()
                .zip(&highs)
                .map(|(&low, &high)| if high - low > resolution { low.midpoint(high) } else { high })
                .collect_vec();
            if trials == highs || self.is_stopped() {
                break;
            }
            for (&limit, &trial) in volumes.iter().zip(&trials) {
                self.requirements.limits[limit] = plan.limits[limit].allowing(trial);
            }
            if self.meet(volumes, tries) {
                continue;
            }
            let total: f64 = volumes.iter().map(|&limit| miss(limit, &self.latest.point)).sum();
            if total < highs.iter().sum() && self.keeps_held(&self.latest.point) {
                self.accept(self.latest.clone());
            }
            let failed = volumes
                .iter()
                .zip(&mut lows)
                .zip(trials)
                .filter(|each| !self.requirements.holds(*each.0.0, self.best()));
            failed.for_each(|((_, low), trial)| *low = trial);
        }
        volumes.iter().for_each(|&limit| self.requirements.limits[limit] = plan.limits[limit].clone());
    }

    /// Where a target overlaps an organ whose earlier limit is under its floor, the floor yields from the start. A
    /// descent would spend long on the two pulling at one voxel.
    pub(super) fn ease_floors_in_overlaps(&mut self) {
        let (limits, problem) = (&self.plan.limits, &self.plan.problem);
        for ((index, floor), (earlier, organ)) in limits.iter().enumerate().cartesian_product(limits.iter().enumerate())
        {
            let is_before = matches!(floor.origin, Origin::Floor(_))
                && !matches!(organ.origin, Origin::Variation(_))
                && organ.rank < floor.rank;
            let (own, term) = (floor.first_term(problem), organ.first_term(problem));
            if !is_before || term.sign < 0.0 || term.operand != own.operand || organ.has_choice(problem) {
                continue;
            }
            let most = organ.threshold(problem);
            let (miss, offset) = (-floor.threshold(problem) - most, ROOM * self.size(index) - term.offsets[0]);
            let inside: HashSet<&u32> = term.rows.iter().filter(|_| miss > 0.0).collect();
            for (place, &terms) in own.rows.iter().positions(|row| inside.contains(row)).cartesian_product(&floor.terms)
            {
                self.requirements.limits[index].ease_row(problem, &mut self.requirements.base, terms, place, offset);
                self.bounds.insert(index, Bound::by_overlap(miss, earlier, most));
            }
        }
    }
}
