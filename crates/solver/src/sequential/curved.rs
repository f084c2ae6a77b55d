//! A problem whose only choice is where the tangents of its curves are taken.

use super::tangent::tangent;
use super::{Rounds, relaxation};
use crate::descent::{Approximate, Descent, Exact, Lagrangian, ROUNDS_IN_A_CYCLE};
use crate::interior::{self, InteriorSettings};
use crate::{
    Conflict, Layout, LevelResult, Method, Monitor, Problem, Products, Progress, Shape, Solution, StopReason,
    WarmStart, Work,
};

/// The relative gap of a relaxation, which itself loses far more.
const RELAXATION_GAP: f64 = 0.01;
/// Share of its threshold within which a row takes part in a descent.
const NEAR: f64 = 0.08;

/// Squares alone do better with their constant Hessian.
fn suits_descent(problem: &Problem) -> bool {
    let is_one_sided = problem.terms.iter().any(|term| term.shape == Shape::Hinge(2.0));
    is_one_sided && problem.is_smooth() && problem.constraints.is_empty()
}

/// Without the rows of its one-sided penalties that are far from their thresholds at each of these products.
fn screened(problem: &Problem, at: [&Products; 2]) -> Problem {
    let mut screened = problem.clone();
    for (weight, term) in screened.levels[0].branches[0].parts.iter_mut().map(|part| (&mut part.0, part.1)) {
        let (whole, [first, second]) =
            (&problem.terms[term], at.map(|products| problem.terms[term].residuals_at(products)));
        let is_near = |&k: &usize| {
            k == 0 || whole.shape != Shape::Hinge(2.0) || first[k].max(second[k]) >= -NEAR * whole.offsets[k].abs()
        };
        let (kept, share) = whole.part(&Vec::from_iter((0..whole.rows.len()).filter(is_near)));
        (*weight, screened.terms[term]) = (*weight * share, kept);
    }
    screened
}

/// Descents on tangent problems, longer as the plan settles, until their cycles gain less than the share `gap`.
fn descend(problem: &Problem, from: Option<&[f64]>, gap: f64, monitor: &Monitor) -> Option<Solution> {
    let (objective, zero) = (&problem.levels[0], problem.products(&vec![0.0; problem.variables()]));
    let even = || Some(Layout::new(&screened(problem, [&zero; 2]), monitor).ok()?.even_start());
    let mut solution =
        Solution::new(problem, problem.clamped(Some(&from.map(<[f64]>::to_vec).or_else(even)?)), StopReason::Converged);
    let (mut products, mut before, mut memory) = (problem.products(&solution.x), zero.clone(), None);
    let (mut best, mut may_average, mut has_lost) = (problem.value(objective, &products), true, false);
    for round in 0..10 * super::MOST_ROUNDS {
        let model = tangent(&screened(problem, [&products, &before]), &products);
        let Ok(layout) = Layout::new(&model, monitor) else { break };
        let (matrix, r) = (Approximate::averaging(&layout, may_average), layout.product(&solution.x));
        let mut descent =
            Descent::new(Lagrangian::new(&matrix, &model.levels[0], 1.0, std::iter::empty(), r), solution.x.clone());
        descent.memory = memory.unwrap_or_default();
        let most = 1 + ROUNDS_IN_A_CYCLE.min(round / 2);
        let cycles =
            (0..most).take_while(|_| descent.cycle(ROUNDS_IN_A_CYCLE, Exact::AllRows, monitor).is_ok()).count();
        let (x, last) = (problem.clamped(Some(&descent.x)), best);
        (before, memory) = (problem.products(&x), Some(descent.memory));
        let value = problem.value(objective, &before);
        if value < best {
            (best, solution.x) = (value, x);
            std::mem::swap(&mut products, &mut before);
        }
        let (gradients, dose_products) = (descent.lagrangian.gradients, layout.stack.products());
        solution.work.append(&Work { iterations: 1, gradients, dose_products, ..Work::default() });
        (monitor.observer)(Progress::of_descent(Some(best), 0.0));
        // One loss may be due to rows that were left out, and are now taken in.
        let has_lost_twice = std::mem::replace(&mut has_lost, value >= last) && has_lost;
        let unnoticed = cycles as f64 * gap * best.abs() + problem.absolute_gap(objective);
        let is_settled = has_lost_twice || (last - value).abs() <= unnoticed;
        // The averaged matrix may be what has stopped it.
        if cycles == 0 || (is_settled && !std::mem::take(&mut may_average)) {
            break;
        }
    }
    solution.levels[0] =
        LevelResult { best: Some(best), x: solution.x.clone(), work: solution.work, ..LevelResult::default() };
    Some(Solution { stop_reason: monitor.stop_reason().unwrap_or(StopReason::Converged), ..solution })
}

pub fn solve(problem: &Problem, settings: &InteriorSettings, start: Option<&WarmStart>, monitor: &Monitor) -> Solution {
    let rounds = |problem: &Problem, from: Option<&[f64]>| {
        let (at, method) = (&|_: Option<&_>| problem.without_unused_terms(), &Method::Interior(*settings));
        Rounds { at, may_gain: &|_| false, method, gap: settings.gap }.solve(from, start, monitor)
    };
    let relaxed = |levels: usize, near: &[f64]| {
        let first = Problem { levels: problem.levels[..levels].to_vec(), ..problem.clone() }.without_unused_terms();
        let settings = InteriorSettings { needs_least_violation: false, ..InteriorSettings::with_gap(RELAXATION_GAP) };
        crate::solve(&relaxation(&first, &first.products(near)), &Method::Interior(settings), None, &monitor.silent())
    };
    let is_met = |solution: &Solution| problem.is_met(&problem.products(&solution.x));
    // A large problem can afford neither a relaxation for its bound, nor convex solves where a descent will do.
    let (is_large, from) =
        (problem.variables() > settings.thresholds.most_for_cheap_factors, start.map(|start| &start.x[..]));
    let descended = (is_large && suits_descent(problem))
        .then(|| descend(&problem.without_unused_terms(), from, settings.gap, monitor));
    let mut solution = descended.flatten().unwrap_or_else(|| rounds(problem, from));
    if !is_met(&solution) && monitor.stop_reason().is_none() {
        // The relaxation's violations are not in the limits' own units.
        solution.conflict = relaxed(0, &solution.x).conflict.map(Conflict::without_least_violation);
        solution.stop_reason = if solution.conflict.is_some() { StopReason::Infeasible } else { StopReason::Stalled };
        // The objective can lead the tangents to where the limits cannot be met, so it must have no say in that.
        if solution.conflict.is_none()
            && let Some(found) = Some(rounds(&Problem { levels: Vec::new(), ..problem.clone() }, None)).filter(is_met)
        {
            solution = rounds(problem, Some(&found.x));
        }
    }
    for (level, (result, function)) in solution.levels.iter_mut().zip(&problem.levels).enumerate() {
        let (Some(best), floor) = (result.best, interior::floor(problem, function)) else { break };
        let has_bound = level == 0 && settings.needs_bound && !is_large;
        let bound = has_bound.then(|| relaxed(1, &result.x).levels.first()?.lower_bound).flatten();
        // A plan that uses the tolerances can lie under the relaxation's bound, which then says nothing of it.
        result.lower_bound =
            bound.filter(|bound| bound.value() <= best).map_or(floor, |bound| bound.max(floor)).if_finite();
    }
    solution
}
