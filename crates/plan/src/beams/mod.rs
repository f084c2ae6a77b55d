//! The choice of beams. A `search` by rough descents ranks sets of beams, and the best is then solved as a case of its own.

mod search;

use crate::goals::{solve_with, with_bound_of};
use crate::lower::{BeamChoice, Plan};
use crate::search::{Point, Requirements, Session};
use isodose_solver::Solution;
use isodose_solver::linalg::vector::{dot, scaled};

/// The ranking is rough, so as many sets are solved as the case can afford, up to this.
const MOST_SETS: usize = 30;
/// While their plans miss a constraint, any case solves up to so many.
const SETS_WITHOUT_A_PLAN: usize = 3;
/// About the convex solves that a model with goals or dose-volume terms takes.
const SOLVES_IN_A_SEARCH: usize = 100;

pub struct Chosen {
    /// The case's numbers, rising.
    pub beams: Vec<u32>,
    /// With the claims that hold for these beams alone.
    pub own: Solution,
    /// The plan with all the beams.
    pub all: Point,
}

/// `x`, scaled so that these columns alone give as much dose as it does. A run that is stopped returns this.
fn with_its_dose_on(columns: &[u32], x: &[f64], peaks: &[f64]) -> Option<Vec<f64>> {
    let factor = dot(x, peaks) / columns.iter().map(|&j| x[j as usize] * peaks[j as usize]).sum::<f64>();
    factor.is_normal().then(|| scaled(factor, x))
}

/// `all` is the solution with all the beams. Also returns the chosen beams' plan, with the claims that hold for any choice.
pub fn choose(plan: &Plan, choice: &BeamChoice, all: Solution, session: &mut Session) -> (Chosen, Solution) {
    let point = Point::new(&plan.problem, all.x.clone());
    session.announce("the choice of beams".into());
    let (ranked, rough) = search::ranked_sets(plan, choice, &point, session);
    session.announce("the plan with the chosen beams".into());
    let most_solves = (plan.affordable_solves() / if plan.is_convex() { 1 } else { SOLVES_IN_A_SEARCH }).min(MOST_SETS);
    let (requirements, limits) =
        (Requirements::new(plan), Vec::from_iter(plan.tiers.iter().flat_map(|tier| tier.limits.clone())));
    let (counted, mut best) = ([requirements.hard_limits(), limits].concat(), None::<(_, &Vec<usize>, Solution)>);
    for (rank, set) in ranked.iter().enumerate() {
        let wanted = if best.as_ref().is_some_and(|best| best.2.is_met()) { 1 } else { SETS_WITHOUT_A_PLAN };
        if rank >= most_solves.max(wanted) || (rank > 0 && session.stop_reason().is_some()) {
            break;
        }
        let columns = choice.columns_of(set);
        let start = (rank == 0).then(|| with_its_dose_on(&columns, &rough, plan.problem.column_peaks())).flatten();
        let found = solve_with(plan, &columns, &plan.problem.lower, start.as_deref(), session);
        let products = plan.problem.products(&found.x);
        let levels = Vec::from_iter(plan.problem.levels.iter().map(|level| plan.problem.value(level, &products)));
        let score = (requirements.score(&counted, &products), levels);
        best = best.filter(|best| best.0 <= score).or(Some((score, set, found)));
    }
    let (set, own) = best.map_or_else(|| (&ranked[0], all.clone()), |best| (best.1, best.2));
    let solution = with_bound_of(all, own.clone());
    let beams = set.iter().map(|&each| choice.candidates[each].beam).collect();
    (Chosen { beams, own, all: point }, solution)
}
