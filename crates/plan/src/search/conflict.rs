//! Constraints that clash: a set of them with no member to spare, and a plan that shows what must give.

use super::requirements::{convex_constraints, with_constraints};
use super::session::{Point, Session};
use crate::lower::{HotSpot, Plan};
use isodose_solver::{
    Conflict, Constraint, Function, InteriorSettings, Method, Problem, Shortcuts, Solution, StopReason, Sum, Switch,
    WarmStart,
};

/// The plan that is shown beside a conflict may miss the limits by this share more than the least violating one does.
const GIVE_WAY_ROOM: f64 = 0.03;
/// Each miss weighs the objective's range ÷ (share × least total). The last share is sure to stay within that room. The
/// first nearly always does, and gives a better plan sooner.
const OBJECTIVE_WORTHS: [f64; 2] = [0.2, GIVE_WAY_ROOM - ILLUSTRATION_GAP];
/// Without a prescription, the share of the total miss that is given for lowering a hot spot, and the share of its limit
/// that a hot spot is taken to be over it at least.
const HOT_SPOT_WORTH: f64 = 0.02;
const LEAST_EXCESS: f64 = 0.1;
/// It is only an illustration, so it need not be nearer its optimum than this.
const ILLUSTRATION_GAP: f64 = 0.01;

/// The deletion filter (Chinneck and Dravnieks, 1991): leaves out each constraint that the others clash without.
/// Says whether every one that is left was shown to be needed. `near` nearly meets them all.
pub fn make_irreducible(problem: &Problem, conflict: &mut Conflict, near: &[f64], session: &mut Session) -> bool {
    let method = Method::Interior(InteriorSettings { needs_least_violation: false, ..InteriorSettings::with_gap(1.0) });
    let mut is_irreducible = true;
    for member in conflict.constraints().to_vec() {
        let rest: Vec<usize> = conflict.constraints().iter().copied().filter(|&other| other != member).collect();
        if rest.is_empty() || rest.len() == conflict.constraints().len() {
            continue;
        }
        session.announce(format!("whether constraint {member} is part of the conflict"));
        let solution = session.solve(&with_constraints(problem, &rest), &method, Some(&WarmStart::at(near.to_vec())));
        match solution.conflict {
            Some(smaller) => conflict.narrow_to(smaller.renumbered(&rest)),
            None => is_irreducible &= solution.stop_reason == StopReason::ConstraintsMet,
        }
    }
    is_irreducible
}

/// For a model with dose-volume limits, whose own clash proves nothing: whether the convex constraints clash alone.
pub fn among_convex(plan: &Plan, session: &mut Session) -> Option<Solution> {
    let convex = convex_constraints(plan);
    let problem = with_constraints(&plan.problem, &convex);
    let method = Method::Interior(InteriorSettings::with_gap(1.0));
    // These are the user's own constraints, so their clash may be announced.
    let shows_bounds = std::mem::replace(&mut session.shows_bounds, true);
    let solution = (!convex.is_empty()).then(|| session.solve(&problem, &method, None));
    session.shows_bounds = shows_bounds;
    let solution = solution?;
    let conflict = solution.conflict?.renumbered(&convex);
    Some(Solution { conflict: Some(conflict), ..Solution::new(&plan.problem, solution.x, StopReason::Infeasible) })
}

/// The least violating plan ignores the objectives, and all that no constraint covers. Replaces it by one that minimises
/// the first level plus a high weight for each miss, under the hot spot limit.
pub fn illustrate(plan: &Plan, solution: &mut Solution, session: &mut Session) {
    if matches!(plan.method, Method::LevelSet(_)) || session.stop_reason().is_some() {
        return;
    }
    let limits = with_constraints(&plan.problem, &convex_constraints(plan));
    let level = plan.problem.levels.first().cloned().unwrap_or_else(Function::zero);
    let total_miss = |point: &Point| -> f64 {
        limits.constraints.iter().map(|each| limits.value(&each.function, &point.products).max(0.0)).sum()
    };
    let before = Point::new(&limits, solution.x.clone());
    let (least_total, value) = (total_miss(&before), limits.value(&level, &before.products));
    let most_gain = Some(value - limits.floor(&level)).filter(|gain| gain.is_finite()).unwrap_or(value.abs());
    let method = Method::Interior(InteriorSettings {
        // What a projection leaves of a limit's residual costs that limit's whole weight.
        shortcuts: Shortcuts { projected_steps: Switch::Off, ..Shortcuts::default() },
        needs_bound: false,
        needs_least_violation: false,
        ..InteriorSettings::with_gap(ILLUSTRATION_GAP)
    });

    session.announce("a plan that misses the limits least".into());
    session.shows_bounds = false;
    for worth in OBJECTIVE_WORTHS {
        let weight = Some(most_gain / (worth * least_total)).filter(|weight| weight.is_normal() && *weight > 0.0);
        let (mut problem, weight) = (limits.clone(), weight.unwrap_or(1.0));
        problem.constraints.iter_mut().for_each(|constraint| constraint.weight = Some(weight));
        problem.levels.push(level.clone());
        add_hot_spot(plan, &before, HOT_SPOT_WORTH * weight * least_total, &mut problem);
        let found = session.solve(&problem, &method, None);
        if !matches!(found.stop_reason, StopReason::GapReached | StopReason::Converged) {
            return;
        }
        solution.x = found.x;
        if total_miss(&Point::new(&limits, solution.x.clone())) <= (1.0 + GIVE_WAY_ROOM) * least_total {
            return;
        }
    }
}

/// A limit that follows from a prescription is kept. For any other, removing the whole excess of `before` is `worth` so much.
fn add_hot_spot(plan: &Plan, before: &Point, worth: f64, problem: &mut Problem) {
    let (Some(case), Some(hot_spot), tolerance) = (&plan.case, &plan.hot_spot, plan.model.dose_tolerance()) else {
        return;
    };
    let dose = hot_spot.highest_ceiling();
    let limits = HotSpot::even_limits(dose, case, &plan.anatomy);
    let terms = HotSpot::terms(case, &plan.quantities, &plan.anatomy, &limits, tolerance);
    let excess =
        terms.iter().map(|term| term.value(&before.products)).fold(tolerance.max(f64::EPSILON * dose), f64::max);
    let branches: Vec<Sum> = (0..terms.len())
        .map(|place| Sum { parts: vec![(1.0, problem.terms.len() + place)], ..Sum::default() })
        .collect();
    let weight = (!hot_spot.is_prescribed).then(|| worth / excess.max(LEAST_EXCESS * dose));
    problem.constraints.extend(
        (!branches.is_empty()).then(|| Constraint { weight, ..Constraint::new(Function { branches }, tolerance) }),
    );
    problem.terms.extend(terms);
}
