//! A bound in the goal's own unit, and in a sentence.

use super::bounds::{Bound, Bounds};
use super::question::Cause;
use crate::lower::{Origin, Plan, Tier};
use crate::model::notation::statistic_in;
use crate::warning::Warning;
use isodose_solver::Products;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The share of a dose, or of a volume, by which rounding can put a plan past a bound that it attains.
const ROUNDING: f64 = 1e-9;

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
    /// No voxel of this target is under this dose.
    Floor { structure: String, dose: f64 },
    /// The model's constraint with this 0-based index.
    Constraint { index: usize },
    /// The goal with this index keeps its acceptable variation.
    Variation { index: usize },
    /// The fluence keeps the model's `variables`, and any bounds in the case's files.
    Variables,
}

pub struct Explanation {
    pub proof: Proof,
    pub sentence: String,
    /// Set if the plan beats its bound, which is then false and has been withdrawn.
    pub warning: Option<Warning>,
}

fn premise(plan: &Plan, cause: Cause, dose: f64) -> (Option<Premise>, String) {
    let shown = (100.0 * dose).round() / 100.0;
    match cause.origin(plan) {
        Some(origin @ Origin::Goal(_)) => (None, plan.describe(&origin)),
        Some(Origin::Constraint(index)) => (Some(Premise::Constraint { index }), format!("constraint {index} holds")),
        Some(origin @ Origin::Variation(index)) => {
            (Some(Premise::Variation { index }), format!("{} holds", plan.describe(&origin)))
        }
        Some(Origin::Floor(structure)) => {
            let clause = format!("none of {structure} is under {shown} Gy");
            (Some(Premise::Floor { structure, dose }), clause)
        }
        Some(Origin::HotSpot) => {
            let except = plan.hot_spot.as_ref().map(|hot_spot| hot_spot.exempt.clone()).unwrap_or_default();
            let place = if except.is_empty() { String::new() } else { format!(" outside {}", except.join(", ")) };
            (Some(Premise::HotSpot { dose, except }), format!("no voxel{place} is over {shown} Gy"))
        }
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

/// "a, b and c"
fn listed(mut words: Vec<String>) -> String {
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
        let clauses: Vec<String> = bound.causes.iter().map(|&(cause, dose)| premise(plan, cause, dose).1).collect();
        return Some(match clauses[..] {
            [] => "No plan can avoid that".into(),
            _ => format!("No plan can avoid that while {}", listed(clauses)),
        });
    }
    let is_before = |tier: &&Tier| tier.limits.iter().all(|&limit| plan.limits[limit].origin != *safeguard);
    let earlier =
        plan.tiers.iter().take_while(is_before).flat_map(|tier| &tier.limits).map(|&limit| &plan.limits[limit]);
    let opposed = earlier.filter(|limit| limit.first_term(&plan.problem).sign > 0.0);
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
    let is_met = |cause: &(Cause, f64)| !matches!(cause.0.origin(plan), Some(Origin::Goal(other)) if !passes[other]);
    let Some((limit, bound)) =
        bound_of(plan, bounds, &Origin::Goal(index)).filter(|found| found.1.causes.iter().all(is_met))
    else {
        return unproven(None);
    };
    let (limit, problem) = (&plan.limits[limit], &plan.problem);
    let best = goal.in_unit(match (limit.is_in_volume, limit.first_term(problem).sign) {
        (true, sign) if sign < 0.0 => 1.0 - bound.miss,
        (true, _) => bound.miss,
        (false, sign) => sign * (limit.threshold(problem) + bound.miss),
    });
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
        let (premise, clause) = premise(plan, cause, dose);
        proof.premises.extend(premise);
        proof.blocked_by.extend(if let Some(Origin::Goal(other)) = cause.origin(plan) { Some(other) } else { None });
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
