//! The order of finished plans: by the constraints, then by the goals of each tier, and then by the objectives.

use crate::lower::{DoseLimit, Origin, Plan};
use crate::search::convex_constraints;

/// Less is better. Each entry counts before all that follow it.
#[derive(PartialEq, PartialOrd)]
pub struct Score(Vec<f64>);

impl Score {
    pub fn of(plan: &Plan, x: &[f64]) -> Self {
        let (problem, products) = (&plan.problem, plan.problem.products(x));
        let miss = |limit: &DoseLimit| (limit.excess(problem, &products) - limit.tolerance).max(0.0);
        let convex = convex_constraints(problem, &plan.limits).into_iter().map(|index| &problem.constraints[index]);
        let violation = convex
            .map(|constraint| (problem.value(&constraint.function, &products) - constraint.tolerance).max(0.0))
            .chain(plan.limits.iter().filter(|limit| matches!(limit.origin, Origin::Constraint(_))).map(miss));
        let mut entries = vec![violation.sum()];
        let misses = Vec::from_iter(plan.limits.iter().map(miss));
        for tier in &plan.tiers {
            entries.push(tier.limits.iter().filter(|&&limit| misses[limit] > 0.0).count() as f64);
            entries.push(tier.limits.iter().map(|&limit| misses[limit]).sum());
        }
        entries.extend(problem.levels.iter().map(|level| problem.value(level, &products)));
        Self(entries.into_iter().map(|entry| if entry.is_nan() { f64::INFINITY } else { entry }).collect())
    }
}
