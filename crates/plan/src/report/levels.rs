//! The levels and their objectives: what is proven of each, and what later ones cost it.

use crate::lower::Plan;
use crate::model::{FunctionName, QuantityName, TermSpec};
use isodose_solver::level_set::Zigzag;
use isodose_solver::{Function, LowerBound, Method, Products, Solution, Work, within_gap};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A later level that changes an objective by less than this share is not worth a sentence.
const NOTICEABLE_CHANGE: f64 = 1e-4;
/// The share by which a value that is summed again, in another order, can differ.
const ROUNDING: f64 = 1e-12;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct LevelReport {
    pub priority: i64,
    /// At the returned fluence; null if that is not finite.
    pub objective: Option<f64>,
    /// When the level ended.
    pub best: Option<f64>,
    /// No plan that meets this level's constraints exactly has a lower value.
    pub lower_bound: Option<f64>,
    /// (best − lower_bound) / |best|, for a plan that meets the constraints.
    pub gap: Option<f64>,
    /// The plan uses the constraints' tolerances to beat every plan that meets them exactly. `lower_bound` then holds
    /// for every plan that misses them by no more than this one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub leans_on_tolerance: bool,
    pub work: Work,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zigzag: Option<Zigzag>,
}

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ObjectiveReport {
    pub function: FunctionName,
    pub structure: Option<String>,
    pub quantity: Option<QuantityName>,
    /// Without its weight.
    pub value: Option<f64>,
    /// What it was when its level ended, where later levels followed.
    pub before_later_levels: Option<f64>,
}

impl LevelReport {
    /// A value of this level over its bound, if that is positive.
    pub fn over_bound(&self, value: f64) -> Option<f64> {
        finite(value / self.lower_bound.filter(|&bound| bound > 0.0)?)
    }
}

fn finite(value: f64) -> Option<f64> {
    value.is_finite().then_some(value)
}

/// `is_feasible` is whether the returned fluence meets the constraints.
pub fn level_reports(plan: &Plan, solution: &Solution, values: Vec<f64>, is_feasible: bool) -> Vec<LevelReport> {
    let last_reached = solution.levels.iter().rposition(|level| level.best.is_some());
    let report = |(index, level): (usize, &isodose_solver::LevelResult)| {
        let objective = finite(values[index]);
        // The last level ended at the returned fluence, so its value is the recomputed one.
        // So did every level of a delivered plan, since the leaves are optimised for all at once.
        let is_last = Some(index) == last_reached && plan.normalization.is_none();
        let best = if is_last
            || (plan.treatment.is_some() && solution.conflict.is_none())
            || (plan.scanning.is_some() && last_reached.is_none() && solution.conflict.is_none())
        {
            objective
        } else {
            level.best
        };
        // Leaves or spots that use the tolerances can lie under the bound, which then says nothing of them.
        let is_beaten = |&bound: &f64| is_feasible && best.is_some_and(|best| best < bound - ROUNDING * bound.abs());
        let lower_bound = level.lower_bound.map(LowerBound::value).filter(|bound| !is_beaten(bound));
        let gap = best
            .zip(lower_bound)
            .filter(|_| is_feasible)
            .and_then(|(best, bound)| if best <= bound { Some(0.0) } else { finite((best - bound) / best.abs()) });
        LevelReport {
            priority: plan.priorities[index],
            objective,
            best,
            lower_bound,
            gap,
            leans_on_tolerance: level.leans_on_tolerance,
            work: level.work,
            zigzag: level.zigzag.clone(),
        }
    };
    solution.levels.iter().enumerate().map(report).collect()
}

pub fn is_proven(plan: &Plan, levels: &[LevelReport]) -> bool {
    let (Method::Interior(settings), problem) = (&plan.method, &plan.problem) else { return false };
    let is_level_proven = |(index, level): (usize, &LevelReport)| {
        let (Some(objective), Some(best), Some(bound)) = (level.objective, level.best, level.lower_bound) else {
            return false;
        };
        let (ceiling, tolerance) = problem.level_bound(&problem.levels[index], best);
        let is_close = |value| within_gap(value, bound, settings.gap, problem.absolute_gap(&problem.levels[index]));
        is_close(best) && if index + 1 == levels.len() { is_close(objective) } else { objective <= ceiling + tolerance }
    };
    !levels.is_empty() && levels.iter().enumerate().all(is_level_proven)
}

/// Gives a function's value at these products, with the dose-volume penalties as they are defined.
pub fn evaluator<'a>(plan: &Plan, products: &'a Products) -> impl Fn(&Function) -> f64 + 'a {
    let mut problem = plan.problem.clone();
    plan.penalties.iter().for_each(|penalty| penalty.choose_voxels(&plan.problem, products, true, &mut problem));
    move |function| function.value(|term| problem.terms[term].value(products))
}

/// `earlier` holds the products at the end of each level that others followed.
pub fn objective_reports(plan: &Plan, products: &Products, earlier: &[Products]) -> Vec<ObjectiveReport> {
    let (at_end, at_levels) =
        (evaluator(plan, products), earlier.iter().map(|products| evaluator(plan, products)).collect::<Vec<_>>());
    let report = |(spec, function): (&TermSpec, &Function)| {
        let sign = if spec.maximize == Some(true) { -1.0 } else { 1.0 };
        let level = plan.priorities.iter().position(|&priority| priority == spec.priority.unwrap_or(1));
        ObjectiveReport {
            function: spec.function,
            structure: spec.structure.clone(),
            quantity: spec.quantity,
            value: finite(sign * at_end(function)),
            before_later_levels: level.and_then(|level| finite(sign * at_levels.get(level)?(function))),
        }
    };
    plan.model.objectives.iter().zip(&plan.objectives).map(report).collect()
}

/// A sentence for each objective that later levels made worse, in its own unit.
pub fn trade_offs(plan: &Plan, objectives: &[ObjectiveReport]) -> Vec<String> {
    let sentence = |(spec, report): (&TermSpec, &ObjectiveReport)| {
        let (before, after, definition) = (report.before_later_levels?, report.value?, spec.function.definition());
        let loss = if spec.maximize == Some(true) { before - after } else { after - before };
        let unit = if definition.is_in_gy() { Some(spec.quantity().unit()) } else { definition.unit };
        let unit = unit.filter(|unit| !unit.is_empty()).map(|unit| format!(" {unit}")).unwrap_or_default();
        let share = Some(100.0 * loss / before.abs())
            .filter(|share| *share < 1e3)
            .map(|share| format!(" ({} %)", figure(share, 2)))
            .unwrap_or_default();
        let of = spec.structure.as_ref().map(|name| format!(" of {name}")).unwrap_or_default();
        let cause = if plan.normalization.is_some() { "later levels and `normalize`" } else { "later levels" };
        (loss > NOTICEABLE_CHANGE * before.abs()).then(|| format!(
"priority {}, `{}`{of}: {}{unit} was reached, and {cause} spent {}{unit}{share} of it as slack, which leaves {}{unit}",
spec.priority.unwrap_or(1), spec.function, figure(before, 3), figure(loss, 2), figure(after, 3)))
    };
    plan.model.objectives.iter().zip(objectives).filter_map(sentence).collect()
}

/// To so many significant digits.
fn figure(value: f64, digits: usize) -> String {
    let scientific = format!("{value:.*e}", digits - 1);
    let is_plain = value == 0.0 || (1e-3..1e7).contains(&value.abs());
    scientific.parse::<f64>().ok().filter(|_| is_plain).map_or(scientific, |rounded| rounded.to_string())
}
