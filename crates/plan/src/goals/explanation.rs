//! A bound in the goal's own unit, and in a sentence.

use super::bounds::{Bound, Bounds};
use super::question::Cause;
use crate::lower::{DoseLimit, Origin, Plan};
use crate::model::notation::statistic_in;
use crate::warning::Warning;
use isodose_solver::Products;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The share of a dose, or of a volume, by which rounding can put a plan past a bound that it attains.
const ROUNDING: f64 = 1e-9;
/// A sentence names so many premises, and counts the others.
pub const MOST_CLAUSES: usize = 3;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Proof {
    /// In `unit`: no plan that keeps `blocked_by` and `premises` does better in its worst scenario. Null without a proof.
    pub best_possible: Option<f64>,
    /// Whether `best_possible` misses the limit, so that no such plan meets the goal.
    pub out_of_reach: bool,
    /// The met goals that the proof rests on, by their 0-based place in the result's `goals`.
    pub blocked_by: Vec<usize>,
    /// What else it rests on.
    pub premises: Vec<Premise>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Premise {
    /// No voxel is over this dose, outside the targets that are listed.
    HotSpot { dose: f64, except: Vec<String> },
    /// No voxel is more than `eased_by` Gy over the ceiling of `hot_spot`, outside the targets that are listed. The
    /// ceiling differs from voxel to voxel, and `dose` is the highest that this allows.
    Ceiling { percent: f64, eased_by: f64, dose: f64, except: Vec<String> },
    /// No voxel of this target is under this dose.
    Floor { structure: String, dose: f64 },
    /// The model's constraint with this 0-based index.
    Constraint { index: usize },
    /// The goal with this index keeps its acceptable variation.
    Variation { index: usize },
    /// The missed goal with this index is no worse than `value`, in its own unit: it would be met with that limit.
    Reached { index: usize, value: f64 },
    /// The fluence keeps the model's `variables`, and any bounds in the case's files.
    Variables,
}

pub struct Explanation {
    pub proof: Proof,
    pub sentence: String,
    /// Set if the plan beats its bound, which is then false and has been withdrawn.
    pub warning: Option<Warning>,
}

/// A goal's value in its own unit, where its limit is missed by so much.
fn value_at(plan: &Plan, goal: usize, limit: usize, miss: f64) -> f64 {
    let (limit, problem) = (&plan.limits[limit], &plan.problem);
    plan.anatomy.goals[goal].in_unit(match (limit.is_in_volume, limit.first_term(problem).sign) {
        (true, sign) if sign < 0.0 => 1.0 - miss,
        (true, _) => miss,
        (false, sign) => sign * (limit.threshold(problem) + miss),
    })
}

fn premise(plan: &Plan, bound: &Bound, (cause, dose): (Cause, f64)) -> (Option<Premise>, String) {
    let shown = (100.0 * dose).round() / 100.0;
    match cause.origin(plan) {
        Some(Origin::Goal(index))
            if let Some((&limit, &miss)) = cause.limit().and_then(|limit| bound.eased.get_key_value(&limit)) =>
        {
            let (goal, value) = (&plan.anatomy.goals[index], value_at(plan, index, limit, miss));
            let (structure, statistic) = (&goal.goal.structure, statistic_in(&goal.goal.goal));
            (
                Some(Premise::Reached { index, value }),
                format!("{structure}'s {statistic} stays at {value:.2} {}", goal.unit),
            )
        }
        Some(origin @ Origin::Goal(_)) => (None, plan.describe(&origin)),
        Some(Origin::Constraint(index)) => (Some(Premise::Constraint { index }), format!("constraint {index} holds")),
        Some(origin @ Origin::Variation(index)) => {
            (Some(Premise::Variation { index }), format!("{} holds", plan.describe(&origin)))
        }
        Some(Origin::Floor(structure)) => {
            let clause = format!("none of {structure} is under {shown} Gy");
            (Some(Premise::Floor { structure, dose }), clause)
        }
        Some(origin @ (Origin::HotSpot | Origin::Cap)) => upper_premise(plan, &origin, dose),
        None => {
            let asked = plan.model.variables.unwrap_or_default();
            let has_files = plan.case.as_ref().is_some_and(|case| case.stated.fluence_bounds.is_some());
            let bounds = [
                asked.min.filter(|&min| min > 0.0).map(|min| format!("`variables.min` of {min}")),
                asked.max.map(|max| format!("`variables.max` of {max}")),
                has_files.then(|| "the bounds in the case's files".into()),
            ];
            (Some(Premise::Variables), format!("the fluence keeps {}", listed(bounds.into_iter().flatten().collect())))
        }
    }
}

fn upper_premise(plan: &Plan, origin: &Origin, dose: f64) -> (Option<Premise>, String) {
    let limit = plan.limits.iter().find(|limit| limit.origin == *origin);
    let Some((hot_spot, limit)) = plan.hot_spot.as_ref().zip(limit) else { return (None, plan.describe(origin)) };
    let except = match origin {
        Origin::Cap => hot_spot.exempt_from_cap(&plan.anatomy),
        _ => hot_spot.exempt_from_ceiling(&plan.anatomy),
    };
    let place = if except.is_empty() { String::new() } else { format!(" outside {}", except.join(", ")) };
    let offsets = &limit.first_term(&plan.problem).offsets;
    if offsets.iter().all(|&offset| offset == offsets[0]) {
        let clause = format!("no voxel{place} is over {} Gy", (100.0 * dose).round() / 100.0);
        return (Some(Premise::HotSpot { dose, except }), clause);
    }
    let eased_by = dose - limit.threshold(&plan.problem);
    let by = if eased_by > 0.0 { format!("more than {eased_by:.2} Gy ") } else { String::new() };
    let clause = format!("no voxel{place} is {by}over its ceiling");
    (Some(Premise::Ceiling { percent: hot_spot.percent, eased_by, dose, except }), clause)
}

/// "a, b and c"
fn listed(mut words: Vec<String>) -> String {
    if words.len() > MOST_CLAUSES + 1 {
        let rest = words.split_off(MOST_CLAUSES).len();
        words.push(format!("{rest} lesser limits hold"));
    }
    let last = words.pop().unwrap_or_default();
    if words.is_empty() { last } else { format!("{} and {last}", words.join(", ")) }
}

fn bound_of<'a>(plan: &Plan, bounds: &'a Bounds, origin: &Origin) -> Option<(usize, &'a Bound)> {
    let index = plan.limits.iter().position(|limit| limit.origin == *origin)?;
    Some((index, bounds.get(&index).filter(|bound| bound.miss.is_finite())?))
}

/// In words, what is proven to stand in the way of a safeguard. Without a proof, the earlier goals that may.
pub fn blockers(plan: &Plan, bounds: &Bounds, safeguard: &Origin) -> Option<String> {
    if let Some((_, bound)) = bound_of(plan, bounds, safeguard).filter(|found| found.1.rules_out) {
        let clauses: Vec<String> = bound.causes.iter().map(|&cause| premise(plan, bound, cause).1).collect();
        return Some(match clauses[..] {
            [] => "No plan can avoid that".into(),
            _ => format!("No plan can avoid that while {}", listed(clauses)),
        });
    }
    let rank = plan.limits.iter().find(|limit| limit.origin == *safeguard)?.rank;
    let is_earlier = |limit: &&DoseLimit| limit.rank < rank && !matches!(limit.origin, Origin::Variation(_));
    let opposed = plan.limits.iter().filter(is_earlier).filter(|limit| limit.first_term(&plan.problem).sign > 0.0);
    let names: Vec<String> = opposed.map(|limit| plan.describe(&limit.origin)).collect();
    (!names.is_empty()).then(|| format!("It ranks after {}", listed(names)))
}

/// Says what is proven of the missed goal with this index. `passes` says which goals the plan meets, and `searched`
/// has the products of the plan that the search ended with, before any delivery or scaling.
pub fn explain(plan: &Plan, bounds: &Bounds, index: usize, passes: &[bool], searched: &Products) -> Explanation {
    let (goal, name) = (&plan.anatomy.goals[index], plan.describe(&Origin::Goal(index)));
    let unproven = |warning| Explanation {
        proof: Proof::default(),
        sentence: "No plan was found that meets it with the other goals, but there is no proof that none does.".into(),
        warning,
    };
    let is_kept = |bound: &Bound, cause: Cause| match cause.origin(plan) {
        Some(Origin::Goal(other)) => {
            passes[other] || cause.limit().is_some_and(|limit| bound.eased.contains_key(&limit))
        }
        _ => true,
    };
    let Some((limit, bound)) = bound_of(plan, bounds, &Origin::Goal(index))
        .filter(|(_, bound)| bound.causes.iter().all(|cause| is_kept(bound, cause.0)))
    else {
        return unproven(None);
    };
    let best = value_at(plan, index, limit, bound.miss);
    let doses = plan.quantities.values(goal.goal.quantity(), searched);
    let distributions =
        plan.anatomy.volume(&goal.goal.structure).map(|volume| doses.map(|dose| volume.distribution(dose)));
    let lead = |value: f64| if goal.wants_more() { value - best } else { best - value };
    if distributions.is_ok_and(|each| each.iter().all(|one| lead(goal.value(one)) > ROUNDING * best.abs().max(1.0))) {
        return unproven(Some(Warning::BoundWithdrawn { goal: name }));
    }

    let mut proof = Proof { best_possible: Some(best), out_of_reach: !goal.allows(best), ..Proof::default() };
    let mut clauses = Vec::new();
    for &(cause, dose) in &bound.causes {
        let (premise, clause) = premise(plan, bound, (cause, dose));
        match (premise, cause.origin(plan)) {
            (None, Some(Origin::Goal(other))) => proof.blocked_by.push(other),
            (premise, _) => proof.premises.extend(premise),
        }
        clauses.push(clause);
    }
    proof.blocked_by.sort_unstable();
    // Rounded to the safe side, so that the sentence is proven too.
    let (side, shown) = match goal.wants_more() {
        true => ("over", (100.0 * best).ceil() / 100.0),
        false => ("under", (100.0 * best).floor() / 100.0),
    };
    let condition = if clauses.is_empty() { "in any plan".into() } else { format!("while {}", listed(clauses)) };
    let scenario = if doses.count() > 1 { " in its worst scenario" } else { "" };
    let caveat = match proof.out_of_reach {
        true => "",
        false => " That does not rule the goal out, but no plan was found that meets it with the other goals.",
    };
    let (structure, statistic, unit) = (&goal.goal.structure, statistic_in(&goal.goal.goal), &goal.unit);
    let sentence =
        format!("{structure}'s {statistic} cannot go {side} {} {unit}{scenario} {condition}.{caveat}", shown + 0.0);
    Explanation { proof, sentence, warning: None }
}
