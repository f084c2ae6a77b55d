//! A safeguard that cannot be kept gives way only in the voxels where it must, so that it still guards the others.

use super::bounds::Bound;
use super::search::Search;
use crate::lower::Origin;
use crate::search::{Point, Sought, dose_volume, hold};
use isodose_solver::{Constraint, InteriorSettings, Method, Problem, Shape, WarmStart};
use std::collections::HashSet;

/// How far past its dose each of those voxels is then held, as a share of the prescription.
pub const SAFEGUARD_ROOM: f64 = 0.003;
/// The share by which a safeguard's total miss may pass its least, and the gap of the solve that spends it.
const MISS_ROOM: f64 = 0.1;
const SHAPE_GAP: f64 = 0.03;

impl Search<'_, '_> {
    pub(super) fn bring_safeguards_near(&mut self, safeguards: &[usize]) {
        let is_open = !self.failing(safeguards).is_empty() && !self.is_stopped();
        let proposal = (is_open && !self.plan.can_afford_factors()).then(|| self.propose(safeguards)).flatten();
        if is_open && !self.settles_for(safeguards, proposal.as_ref()) {
            self.announce(safeguards);
            let sought = Vec::from_iter(safeguards.iter().map(|&limit| Sought { limit, weight: 1.0 }));
            if let Some(least) =
                self.convex.minimise_misses(&sought, &self.held, Some(&self.best().clone()), self.session)
            {
                self.polished = Some(least);
            }
            let failing = self.failing(safeguards);
            self.held.extend(safeguards.iter().filter(|limit| !failing.contains(limit)));
            self.polished = self.best_with_such_misses(&failing).or(self.polished.take());
            failing.iter().for_each(|&limit| self.hold_where_it_is(limit));
        } else {
            safeguards.iter().for_each(|&limit| self.hold_where_it_is(limit));
        }
    }

    /// Minimises the first level while each safeguard's total miss stays near the best plan's. The voxels that yield are
    /// then those of a good plan, and not whichever a vertex has.
    fn best_with_such_misses(&mut self, safeguards: &[usize]) -> Option<Point> {
        let (base, from) = (&self.convex.base, self.best());
        let level = self.plan.problem.levels.first().filter(|_| !safeguards.is_empty())?;
        let mut problem = Problem { levels: vec![level.clone()], ..base.clone() };
        for &index in &self.held {
            let constraint = hold(&self.convex.limits[index], base, from, &mut problem);
            problem.constraints.push(constraint);
        }
        for &index in safeguards {
            let (mut total, power) = (self.convex.limits[index].penalty(), self.convex.limits[index].penalty_power());
            total.terms().for_each(|term| problem.terms[term].shape = Shape::Hinge(power));
            let least = problem.value(&total, &from.products);
            let room = power * MISS_ROOM / 2.0 * least;
            total.branches.iter_mut().for_each(|sum| sum.constant -= least + room);
            problem.constraints.push(Constraint::new(total, room));
        }
        let method = dose_volume::round_method(&Method::Interior(InteriorSettings::with_gap(SHAPE_GAP)), 0);
        let start = WarmStart::at(from.x.clone());
        let solution = self.session.solve(&problem.without_unused_terms(), &method, Some(&start));
        solution.levels[0].best?;
        Some(Point::new(base, solution.x)).filter(|point| self.keeps_held(point))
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
                let (inside, room): (HashSet<&u32>, _) =
                    (term.rows.iter().collect(), SAFEGUARD_ROOM * self.size(floor));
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
}
