//! Constraints that clash: a set of them with no member to spare, and a plan that shows what must give.

use super::convex::{convex_constraints, with_constraints};
use super::session::{Point, Session};
use crate::lower::Plan;
use isodose_solver::{Conflict, Constraint, Function, InteriorSettings, Method, Problem, Solution, StopReason, Sum};

/// Without a prescription, the hot spot limit is kept only if it costs no more than this share of the give-way.
const CHEAP_GIVE_WAY: f64 = 0.02;

/// The deletion filter (Chinneck and Dravnieks, 1991): leaves out each constraint that the others clash without.
/// Says whether every one that is left was shown to be needed.
pub fn make_irreducible(problem: &Problem, conflict: &mut Conflict, session: &mut Session) -> bool {
    let method = Method::Interior(InteriorSettings { stops_at_conflict: true, ..InteriorSettings::with_gap(1.0) });
    let mut is_irreducible = true;
    for member in conflict.constraints.clone() {
        let rest: Vec<usize> = conflict.constraints.iter().copied().filter(|&other| other != member).collect();
        if rest.is_empty() || rest.len() == conflict.constraints.len() {
            continue;
        }
        session.announce(format!("whether constraint {member} is part of the conflict"));
        let solution = session.solve(&with_constraints(problem, &rest), &method, None);
        match solution.conflict {
            Some(smaller) => conflict.constraints = smaller.constraints.into_iter().map(|place| rest[place]).collect(),
            None => is_irreducible &= solution.stop_reason == StopReason::ConstraintsMet,
        }
    }
    is_irreducible
}

/// For a model with dose-volume limits, whose own clash proves nothing: whether the convex constraints clash alone.
pub fn among_convex(plan: &Plan, session: &mut Session) -> Option<Solution> {
    let convex = convex_constraints(&plan.problem, &plan.limits);
    let problem = Problem {
        levels: plan.problem.levels.iter().take(1).cloned().collect(),
        ..with_constraints(&plan.problem, &convex)
    };
    let method = Method::Interior(InteriorSettings::with_gap(CHEAP_GIVE_WAY));
    let solution = (!convex.is_empty()).then(|| session.solve(&problem, &method, None))?;
    let mut conflict = solution.conflict?;
    conflict.constraints.iter_mut().for_each(|place| *place = convex[*place]);
    Some(Solution { conflict: Some(conflict), ..Solution::new(&plan.problem, solution.x, StopReason::Infeasible) })
}

/// The least violating plan ignores what no constraint covers. Replaces it by the least violating one that keeps
/// the hot spot limit, if it breaks that.
pub fn keep_hot_spot(plan: &Plan, solution: &mut Solution, session: &mut Session) {
    let (Some(case), Some(hot_spot)) = (&plan.case, &plan.hot_spot) else { return };
    let problem = with_constraints(&plan.problem, &convex_constraints(&plan.problem, &plan.limits));
    let total_miss = |point: &Point| {
        let miss = |constraint: &Constraint| {
            constraint.function.value(|term| plan.problem.terms[term].value(&point.products)).max(0.0)
        };
        problem.constraints.iter().map(miss).sum::<f64>()
    };
    let (before, tolerance) = (Point::new(&problem, solution.x.clone()), plan.model.dose_tolerance());
    let terms = hot_spot.terms(case, &plan.quantities, &plan.anatomy, hot_spot.dose - tolerance);
    if terms.iter().all(|term| term.value(&before.products) <= tolerance) || session.stop_reason().is_some() {
        return;
    }
    let mut limited = problem.clone();
    let branches = (0..terms.len())
        .map(|place| Sum { parts: vec![(1.0, problem.terms.len() + place)], constant: 0.0, maxima: Vec::new() })
        .collect();
    limited.constraints.push(Constraint { is_firm: true, ..Constraint::new(Function { branches }, tolerance) });
    limited.terms.extend(terms);
    limited.levels.extend(plan.problem.levels.first().cloned());
    session.announce("a plan without a hot spot".into());
    let found = session.solve(&limited, &Method::Interior(InteriorSettings::with_gap(CHEAP_GIVE_WAY)), None);
    let after = Point::new(&limited, found.x);
    let is_kept = limited.terms[problem.terms.len()..].iter().all(|term| term.value(&after.products) <= tolerance);
    let is_cheap = total_miss(&after) <= (1.0 + CHEAP_GIVE_WAY) * total_miss(&before);
    if found.conflict.is_some() && is_kept && (hot_spot.is_prescribed || is_cheap) {
        solution.x = after.x;
    }
}
