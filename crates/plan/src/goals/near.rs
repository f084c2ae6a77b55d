//! Brings the limits that are missed near, each in its own unit, and holds them there.
//!
//! A descent does that for a dose by itself, since a limit with a price gives way no further than it must. A volume is
//! found by bisection on the limit, and so is everything where solves are cheap, which makes it exact. A safeguard
//! gives way only in the voxels where it must, so that it still guards the others.

use super::bounds::Bound;
use super::search::Search;
use crate::lower::{DoseLimit, Origin};
use std::collections::HashSet;

const MOST_BISECTIONS: usize = 10;
/// Bisection ends within this share of the volume, or of the dose.
const VOLUME_RESOLUTION: f64 = 0.004;
const DOSE_RESOLUTION: f64 = 0.001;
/// Random starts for each trial, of which about half must fail.
const RESTARTS: usize = 8;

impl Search<'_, '_> {
    pub(super) fn bring_near(&mut self, missed: &[usize]) {
        if missed.is_empty() {
            return;
        }
        if let Some(found) = self.compromise(missed) {
            self.best = found;
        }
        missed.iter().for_each(|&limit| _ = self.prove(limit, &[]));
        // Those that the descent has brought near are held before a bisection can move them.
        let mut in_order = missed.to_vec();
        in_order.sort_by_key(|&limit| !self.convex.is_cheap() && self.plan.limits[limit].is_in_volume);
        for index in in_order {
            let limit = &self.plan.limits[index];
            match (limit.is_goal(), self.convex.is_cheap()) {
                (true, is_cheap) if is_cheap || limit.is_in_volume => self.bisect(index),
                (false, true) => self.minimise_misses(&[index]),
                _ => {}
            }
            self.hold_where_it_is(index);
        }
    }

    /// Where a target overlaps an organ whose earlier limit is under its floor, the floor yields from the start. A
    /// descent would spend long on the two pulling at one voxel.
    pub(super) fn ease_floors_in_overlaps(&mut self) {
        let (plan, problem) = (self.plan, &self.plan.problem);
        let in_order: Vec<usize> = plan.tiers.iter().flat_map(|tier| tier.limits.iter().copied()).collect();
        for (rank, &floor) in
            in_order.iter().enumerate().filter(|entry| matches!(plan.limits[*entry.1].origin, Origin::Floor(_)))
        {
            for &earlier in &in_order[..rank] {
                let (organ, own) = (&plan.limits[earlier], plan.limits[floor].first_term(problem));
                let (term, most) = (organ.first_term(problem), organ.threshold(problem));
                let miss = -plan.limits[floor].threshold(problem) - most;
                if term.sign < 0.0 || term.operand != own.operand || miss <= 0.0 || organ.has_choice(problem) {
                    continue;
                }
                let (inside, room): (HashSet<&u32>, _) = (term.rows.iter().collect(), self.room(organ));
                for place in (0..own.rows.len()).filter(|&place| inside.contains(&own.rows[place])) {
                    for &terms in &plan.limits[floor].terms {
                        self.convex.limits[floor].ease_row(
                            problem,
                            &mut self.convex.base,
                            terms,
                            place,
                            room - term.offsets[0],
                        );
                    }
                    self.bounds.insert(floor, Bound::by_overlap(miss, earlier, most));
                }
            }
        }
    }

    fn hold_where_it_is(&mut self, index: usize) {
        if !self.convex.holds(index, &self.best.point) {
            let (room, products) = (self.room(&self.convex.limits[index]), &self.best.point.products);
            match &mut self.convex.limits[index] {
                goal if goal.is_goal() => goal.ease_to(&self.plan.problem, products, room),
                safeguard => safeguard.ease_rows(&self.plan.problem, &mut self.convex.base, products, room),
            }
        }
        self.held.push(index);
    }

    fn bisect(&mut self, index: usize) {
        let (asked, problem) = (self.convex.limits[index].clone(), &self.plan.problem);
        let term = asked.first_term(problem);
        let bound = self.bounds.get(&index).filter(|bound| bound.miss.is_finite());
        let (proven, mut hint) = bound.map_or((f64::NEG_INFINITY, None), |bound| (bound.miss, bound.fluence.clone()));
        let mut low = asked.allowed_miss().max(proven);
        for step in 0..MOST_BISECTIONS {
            let high = asked.miss(problem, &self.best.point.products);
            let resolution = match asked.is_in_volume {
                true => VOLUME_RESOLUTION,
                false => DOSE_RESOLUTION * (term.offsets[0] + high).abs() + asked.tolerance,
            };
            if high - low <= resolution || self.is_stopped() {
                break;
            }
            // Where the proof could branch its bound is mostly sharp, so that is tried first.
            let trial = if step == 0 && self.convex.is_cheap() { low + resolution / 2.0 } else { (low + high) / 2.0 };
            self.convex.limits[index] = DoseLimit::allowing(&asked, trial);
            self.forget_sought(index);
            if !self.meet_all(&[index], hint.as_deref(), RESTARTS) {
                (low, hint) = (trial, hint.filter(|_| step == 0));
            }
        }
        self.convex.limits[index] = asked;
    }
}
