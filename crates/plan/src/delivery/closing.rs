//! What the descent does about the limits that are still broken once the plan has its shape.

use crate::goals::{Demands, WITHIN_REACH};
use isodose_solver::descent::{Lagrangian, PENALTY_GROWTH};

/// A later goal's weight rises only while it is within reach, and only up to this factor.
const MOST_INSISTENCE: f64 = 10.0;

/// Raises the penalty of each limit that has a miss, and the weights of those that rank first. Says whether more steps
/// may then mend any of them.
pub fn raise_penalties(demands: &Demands, lagrangian: &mut Lagrangian, misses: &[(usize, f64)]) -> bool {
    let (first, mut may_gain) = (misses.iter().filter(|miss| miss.1 > 0.0).map(|miss| miss.0).min(), false);
    let penalties = lagrangian.penalties.iter_mut().zip(demands.requirements.bounds());
    for ((penalty, bound), &(rank, miss)) in penalties.zip(misses).filter(|each| each.1.1 > 0.0) {
        let is_essential = rank <= demands.last_essential_rank;
        let is_near = penalty.raised < MOST_INSISTENCE && miss < WITHIN_REACH * penalty.demand.size;
        let may_weigh_more = Some(rank) == first && (is_essential || is_near);
        if may_weigh_more || is_essential || penalty.slack == 0.0 || !penalty.is_settled(bound) {
            let is_raised = penalty.raise();
            penalty.demand.weight *= if may_weigh_more && is_raised { PENALTY_GROWTH } else { 1.0 };
            may_gain = true;
        }
    }
    may_gain
}
