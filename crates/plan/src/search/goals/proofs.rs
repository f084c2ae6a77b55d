//! When a goal is bounded: before a search that would be wasted on it, and at the end if it is missed.

use super::Search;
use super::bounds::{Scope, bound};
use crate::lower::Origin;
use crate::search::reach::convex_constraints;

/// The last try at a proof keeps this many times the rows of the first.
const LAST_PROOF_BREADTH: f64 = 2.0;
/// The voxels that a coverage goal exempts seldom fall under this share of its dose, on average.
const DEPTH_OF_EXEMPT_VOXELS: f64 = 0.6;

impl Search<'_, '_> {
    /// Returns those of the goals that are not worth a search. A proof is needed in the end anyway, and is far cheaper.
    pub(super) fn screen(&mut self, far_out: &[usize], open: &[usize]) -> Vec<usize> {
        let assumed_floor = if self.coverage_without_floor().is_empty() { 0.0 } else { DEPTH_OF_EXEMPT_VOXELS };
        let (mut hopeless, mut promising): (Vec<usize>, Vec<usize>) =
            far_out.iter().partition(|&&limit| self.prove(limit, Scope { breadth: 1.0, assumed_floor }));
        if assumed_floor > 0.0 {
            // Only the targets' exempt volume could meet the others, and it is enough for one at most.
            promising.sort_by(|&a, &b| self.relative_miss(a).total_cmp(&self.relative_miss(b)));
            let near: Vec<usize> = open.iter().copied().filter(|limit| !far_out.contains(limit)).collect();
            let holding: Vec<usize> =
                near.iter().copied().filter(|&limit| self.reach.holds(limit, &self.point)).collect();
            // Goals that are only just missed usually come along, which saves them a search of their own.
            let company = if holding == near { vec![near] } else { vec![near, holding] };
            let met = promising
                .iter()
                .position(|&limit| company.iter().any(|rest| self.meet_by_exempting(&[&rest[..], &[limit]].concat())));
            hopeless.extend(promising.iter().enumerate().filter(|entry| Some(entry.0) != met).map(|entry| entry.1));
        }
        hopeless
    }

    /// Bounds the limit's goal under what is held, keeps the bound, and says whether it rules the goal out.
    pub(super) fn prove(&mut self, limit: usize, scope: Scope) -> bool {
        let Origin::Goal(index) = self.plan.limits[limit].origin else { return false };
        if self.session.stop_reason().is_some() {
            return false;
        }
        let (plan, goal) = (self.plan, &self.plan.anatomy.goals[index]);
        self.session.announce(format!("a proof for {}", plan.describe(&Origin::Goal(index))));
        // A premise is something that the user can read: a goal that is met, or a dose that is stated with the proof.
        let is_premise = |other: &usize| {
            *other != limit
                && (!self.eased.contains(other)
                    || matches!(plan.limits[*other].origin, Origin::HotSpot | Origin::Floor(_)))
        };
        let held: Vec<usize> = self.held.iter().copied().filter(is_premise).collect();
        self.reach.base.upper.clone_from(&plan.problem.upper);
        let eased_terms = self.reach.base.terms.clone();
        for term in plan.limits[limit].terms.iter().copied() {
            self.reach.base.terms[term] = plan.problem.terms[term].clone();
        }
        let found = bound(
            plan,
            &self.reach,
            (limit, goal),
            &convex_constraints(&plan.problem, &plan.limits),
            &held,
            (&self.point, scope),
            self.session,
        );
        (self.reach.base.terms, self.reach.base.upper) = (eased_terms, self.capped.clone());
        let is_ruled_out = found.as_ref().is_some_and(|found| !goal.allows(found.value));
        self.bounds.extend(found.filter(|_| scope.assumed_floor == 0.0).map(|found| (index, found)));
        is_ruled_out
    }

    /// Tries again for each missed goal that is not yet ruled out, now with every met goal as a premise.
    pub(super) fn explain(&mut self) {
        for limit in self.eased.clone() {
            let Origin::Goal(index) = self.plan.limits[limit].origin else { continue };
            let is_ruled_out =
                self.bounds.get(&index).is_some_and(|found| !self.plan.anatomy.goals[index].allows(found.value));
            if !is_ruled_out && !self.plan.limits[limit].holds(&self.plan.problem, &self.point.products) {
                let is_first_try = !self.bounds.contains_key(&index) && self.reach.is_large();
                if !(is_first_try && self.prove(limit, Scope { breadth: 1.0, assumed_floor: 0.0 })) {
                    self.prove(limit, Scope { breadth: LAST_PROOF_BREADTH, assumed_floor: 0.0 });
                }
            }
        }
    }
}
