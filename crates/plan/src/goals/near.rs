//! Brings the limits that are missed near, each in its own unit, and holds them there.
//!
//! A dose is minimised, and then held a little over its best, as in Erasmus-iCycle (Breedveld and others, 2012): the last
//! Gy would take a useless, spiky fluence. That best does not depend on the limit, so asking for less cannot give more.
//! A volume is found by bisection.

use super::safeguards::SAFEGUARD_ROOM;
use super::search::{FailedTry, Search};
use crate::lower::{DoseLimit, Origin};

/// How far past its best a missed goal is held, as a share of the prescription: 0.56 Gy of 70.
const GOAL_ROOM: f64 = 0.008;
const MOST_BISECTIONS: usize = 10;
/// Bisection ends within this share of the volume.
const VOLUME_RESOLUTION: f64 = 0.004;
/// Convex tries for each step of it, of which about half must fail.
const MOST_TRIES: usize = 9;

impl Search<'_, '_> {
    pub(super) fn bring_near(&mut self, missed: &[usize]) {
        let (plan, mut rest) = (self.plan, missed.to_vec());
        let is_floor = |limit: &&usize| matches!(plan.limits[**limit].origin, Origin::Floor(_));
        let mut take = |is_wanted: &dyn Fn(&DoseLimit) -> bool| {
            Vec::from_iter(rest.extract_if(.., |limit| is_wanted(&plan.limits[*limit])))
        };
        let is_coverage = |limit: &DoseLimit| limit.is_goal() && limit.first_term(&plan.problem).sign < 0.0;
        self.bring_goals_near(&take(&is_coverage));
        self.bring_safeguards_near(&take(&|limit| matches!(limit.origin, Origin::HotSpot | Origin::Cap)));
        missed.iter().filter(is_floor).for_each(|&limit| _ = self.prove(limit, &[]));
        self.bring_safeguards_near(&take(&|limit| !limit.is_goal()));
        self.bring_goals_near(&rest);
        for &goal in missed {
            if self.convex.limits[goal].is_eased && self.session.explains_goals {
                self.tighten(goal);
            }
        }
        self.failed_tries.clear();
        // A ceiling that has not yielded lies under the cap.
        let has = |origin: Origin| self.held.iter().position(|&limit| plan.limits[limit].origin == origin);
        if let (Some(ceiling), Some(cap)) = (has(Origin::HotSpot), has(Origin::Cap)) {
            let [ceiling, of_cap] = [ceiling, cap].map(|place| &self.convex.limits[self.held[place]]);
            if ceiling.worst_row_eased_by == 0.0
                && ceiling.first_term(&plan.problem).rows.len() == of_cap.first_term(&plan.problem).rows.len()
            {
                self.held.remove(cap);
            }
        }
    }

    fn bring_goals_near(&mut self, goals: &[usize]) {
        let mut proposal = None;
        if !self.failing(goals).is_empty() && !self.is_stopped() {
            let is_alike = |tried: &&FailedTry| {
                tried.goals == goals
                    && tried.held.iter().all(|limit| self.held.contains(limit))
                    && self.keeps_held(&tried.point)
            };
            let found = self.failed_tries.iter().find(is_alike).map(|tried| tried.point.clone()).or_else(|| {
                // A convex solve keeps the exempt voxels that it is given. The descent trades them for better ones.
                proposal = self.propose(goals);
                if self.settles_for(goals, proposal.as_ref()) {
                    return None;
                }
                self.polish_from(goals, &self.held.clone(), proposal.as_ref().map(|proposal| &proposal.point))
            });
            if let Some(found) =
                found.filter(|found| self.total_miss(goals, found) < self.total_miss(goals, self.best()))
            {
                self.polished = Some(found);
            }
        }
        let (volumes, doses): (Vec<usize>, Vec<usize>) =
            goals.iter().partition(|&&goal| self.plan.limits[goal].is_in_volume);
        doses.iter().for_each(|&goal| self.hold_where_it_is(goal));
        for goal in volumes {
            self.bisect(goal);
            self.hold_where_it_is(goal);
        }
        if let Some(proposal) = proposal.filter(|proposal| self.keeps_held(&proposal.point)) {
            self.accept(proposal);
        }
    }

    pub(super) fn hold_where_it_is(&mut self, index: usize) {
        let (size, point) = (self.size(index), self.polished.as_ref().unwrap_or(&self.proposal.point));
        if !self.convex.holds(index, point) {
            let (problem, products) = (&self.plan.problem, &point.products);
            match &mut self.convex.limits[index] {
                goal if goal.is_goal() => goal.ease_to(problem, products, GOAL_ROOM * size),
                safeguard => safeguard.ease_rows(problem, &mut self.convex.base, products, SAFEGUARD_ROOM * size),
            }
        }
        self.held.push(index);
    }

    fn bisect(&mut self, index: usize) {
        let (asked, problem) = (self.convex.limits[index].clone(), &self.plan.problem);
        let bound = self.bounds.get(&index).filter(|bound| bound.miss.is_finite());
        let (proven, mut hint) = bound.map_or((f64::NEG_INFINITY, None), |bound| (bound.miss, bound.fluence.clone()));
        let mut low = asked.allowed_miss().max(proven);
        for _ in 0..MOST_BISECTIONS {
            let high = asked.miss(problem, &self.best().products);
            if high - low <= VOLUME_RESOLUTION || self.is_stopped() {
                break;
            }
            let trial = (low + high) / 2.0;
            self.convex.limits[index] = DoseLimit::allowing(&asked, trial);
            if !self.meet(&[index], hint.as_deref(), self.convex.affordable_solves.min(MOST_TRIES)) {
                (low, hint) = (trial, None);
            }
        }
        self.convex.limits[index] = asked;
    }
}
