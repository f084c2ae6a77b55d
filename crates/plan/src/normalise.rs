//! Scales a finished fluence until a statistic has the dose that `normalize` asks for.

use crate::lower::{Metric, Plan, ReadGoal};
use isodose_solver::Products;
use isodose_solver::linalg::vector::scaled;

/// Secant steps toward the factor, and the relative error at which they end. A linear dose needs one.
const MOST_SCALINGS: usize = 30;
const SCALING_ERROR: f64 = 1e-12;
/// A goal is passed by this share of its dose, so that neither rounding nor a strict inequality fails it.
const GOAL_MARGIN: f64 = 1e-9;

/// The goal that asks for this very dose at this very volume. There is none if two ask for it from both sides.
fn goal_at<'a>(plan: &'a Plan, structure: &str, metric: Metric, dose: f64) -> Option<&'a ReadGoal> {
    let is_same = |a: f64, b: f64| (a - b).abs() <= SCALING_ERROR * b;
    let is_at_point = |goal: &&ReadGoal| match (goal.dvh_point(), metric) {
        ((own, None), Metric::Mean) => is_same(own, dose),
        ((own, Some(share)), Metric::DoseAt(wanted)) => is_same(own, dose) && is_same(share, wanted),
        _ => false,
    };
    let mut goals = plan.anatomy.dose_goals().filter(|goal| goal.goal.structure == structure).filter(is_at_point);
    goals.next().filter(|first| goals.all(|other| other.is_at_least == first.is_at_least))
}

/// `None` without `normalize`, or where the statistic is zero. `products` are those of `x`.
pub fn factor(plan: &Plan, x: &[f64], products: &Products) -> Option<f64> {
    let (metric, spec) = plan.normalization.zip(plan.model.normalize.as_ref())?;
    let (volume, goal) =
        (plan.anatomy.volume(&spec.structure).ok()?, goal_at(plan, &spec.structure, metric, spec.dose));
    let miss_of = |products: &Products| {
        let doses = plan.quantities.doses(products);
        let Some(goal) = goal else { return Some(spec.dose / metric.of(&volume.distribution(doses.nominal()?))) };
        let aim = spec.dose * (1.0 + if goal.is_at_least { GOAL_MARGIN } else { -GOAL_MARGIN });
        Some(aim / goal.worst_dose(&Vec::from_iter(doses.iter().map(|dose| volume.distribution(dose))))?)
    };
    let mut last = (1.0, miss_of(products)?);
    let mut factor = last.1;
    // With a variable RBE, the dose is nearly a power of the factor.
    for _ in 0..if plan.problem.curves.is_some() { MOST_SCALINGS } else { 0 } {
        let miss = miss_of(&plan.problem.products(&scaled(factor, x)))?;
        let next = factor * miss.powf((factor / last.0).ln() / (last.1 / miss).ln());
        if (miss - 1.0).abs() < SCALING_ERROR || !next.is_normal() {
            break;
        }
        (last, factor) = ((factor, miss), next);
    }
    (factor > 0.0 && factor < 1e50).then_some(factor)
}
