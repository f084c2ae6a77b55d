//! A descent that follows the curves by the chain rule.

use crate::descent::{Approximate, Demand, Lagrangian, Limit, Narrowing, Stiffness};
use crate::linalg::vector::max_abs;
use crate::{Function, Layout, Monitor, Problem, Progress, Shape, Work};

/// Cycles that bring every row near enough to its final value to take tangents there.
const ROUGH_CYCLES: usize = 4;
const MOST_CYCLES: usize = 500;
/// Early cycles are shorter, since the open variables then change the most.
const MOST_ROUNDS_IN_A_CYCLE: usize = 6;
/// An even start costs about this many times what a finished plan does.
const EVEN_OVER_PLAN: f64 = 30.0;
/// Soft, since convex solves make the limits exact.
const STIFFNESS: Stiffness =
    Stiffness { objective: 1.0, of_rows: 1000.0, most_rows_sharing: usize::MAX, of_one_row: 1000.0, of_a_sum: 3.0 };

/// Whether the problem is a smooth objective and nothing else.
pub fn can_finish(problem: &Problem) -> bool {
    let ([Function { branches }], []) = (&problem.levels[..], &problem.constraints[..]) else { return false };
    let is_smooth = |term: usize| matches!(problem.terms[term].shape, Shape::Mean | Shape::Square | Shape::Hinge(2.0));
    matches!(&branches[..], [sum] if sum.maxima.is_empty() && sum.parts.iter().all(|part| is_smooth(part.1)))
}

fn limit<'a>(problem: &Problem, function: &'a Function) -> Limit<'a> {
    let sum = &function.branches[0];
    let size = problem.row_limit(sum).map_or(0.0, |term| max_abs(&problem.terms[term].offsets)).max(sum.constant.abs());
    Limit { function, size: if size.is_normal() { size } else { 1.0 }, demand: Demand::firm(0.0) }
}

/// With a `gap` it goes on until a cycle gains less than that, and without one it is rough. `None` if it found no point.
pub fn descend(
    problem: &Problem,
    from: Option<&[f64]>,
    gap: Option<f64>,
    monitor: &Monitor,
    work: &mut Work,
) -> Option<Vec<f64>> {
    let (interrupt, nothing) = (|| monitor.stop_reason().is_some(), Function::zero());
    let layout = Layout::new(problem, &interrupt).ok()?;
    let (matrix, objective) = (Approximate::new(&layout), problem.levels.first().unwrap_or(&nothing));
    let x = from.map_or_else(|| layout.even_start(), <[f64]>::to_vec);
    let r = layout.product(&x);
    let mut value = layout.value(objective, &r);
    let size = Some(value.abs() / EVEN_OVER_PLAN).filter(|size| size.is_normal()).unwrap_or(1.0);
    let limits: Vec<Limit> = problem.constraints.iter().map(|each| limit(problem, &each.function)).collect();
    let lagrangian = Lagrangian::new(&layout, objective, Stiffness { objective: size, ..STIFFNESS }, &limits, &r);
    let mut descent = Narrowing::new(&matrix, lagrangian, x, r);
    for cycle in 0..if gap.is_some() { MOST_CYCLES } else { ROUGH_CYCLES } {
        if descent.stretch((cycle + 2).min(MOST_ROUNDS_IN_A_CYCLE), &interrupt).is_err() || !descent.is_finite() {
            break;
        }
        let before = std::mem::replace(&mut value, layout.value(objective, &descent.r));
        work.count_iteration(0);
        let violation = descent.lagrangian.penalties.iter().map(|penalty| penalty.worst).fold(0.0, f64::max);
        (monitor.observer)(Progress {
            level: 0,
            iteration: work.iterations,
            objective: Some(value).filter(|value| value.is_finite()),
            lower_bound: None,
            is_infeasible: false,
            violation,
        });
        if gap.is_some_and(|gap| (before - value).abs() <= gap * value.abs() + problem.absolute_gap(objective)) {
            break;
        }
    }
    work.gradients += descent.gradients;
    work.dose_products += layout.stack.products();
    descent.is_finite().then(|| problem.clamped(Some(&descent.x)))
}
