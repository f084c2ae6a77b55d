//! The objectives of a model that has only goals. They are written into the model, for the user to read and edit.
//!
//! Once the goals are settled, these spend what freedom is left. Their weights fall steeply from the targets'
//! prescriptions, over the organs by priority, to the rest of the body. Squared terms are in Gy², and linear ones
//! are scaled by the highest dose to match, so the balance is the same at any prescription.

use super::anatomy::Anatomy;
use super::goal::ReadGoal;
use super::hot_spot::{HotSpot, reference_dose};
use crate::case::Case;
use crate::model::{Derived, FunctionName, Model, TermSpec};
use indexmap::IndexMap;

/// Targets are pulled to this multiple of their prescription, since a squared penalty always leaves some under it.
const TARGET_AIM: f64 = 1.012;
/// Of a target's mean squared underdose, against the body's mean squared dose.
const TARGET_WEIGHT: f64 = 300.0;
/// Dose over this multiple of the highest prescription is penalised, which is under ICRU 50's 107 %.
const WARM: f64 = 1.05;
/// Of a warm voxel anywhere, against an equally cold voxel of the targets.
const WARM_WEIGHT: f64 = 0.5;
/// Of the mean dose of an organ of the last priority, in units of the highest dose.
const ORGAN_WEIGHT: f64 = 0.15;
/// Each earlier priority weighs this many times more, up to `MOST_ORGAN_FACTOR`.
const PRIORITY_FACTOR: f64 = 2.0;
const MOST_ORGAN_FACTOR: f64 = 8.0;
/// Of the mean squared dose of an organ with a limit on its hottest part, which that spares the most.
const SERIAL_ORGAN_WEIGHT: f64 = 0.1;
/// Of the fluence's roughness, in units of the dose that an even fluence gives.
const SMOOTHNESS_WEIGHT: f64 = 1.0;
/// For the projection methods, penalties start this share of the highest dose inside each goal.
const PENALTY_MARGIN: f64 = 0.002;

fn term(function: FunctionName, structure: &str, dose: Option<f64>, weight: f64) -> TermSpec {
    TermSpec { dose: dose.map(rounded), weight: Some(rounded(weight)), ..TermSpec::new(function, Some(structure)) }
}

/// Each target, with its prescription or else its highest coverage goal.
fn targets(anatomy: &Anatomy) -> IndexMap<&String, f64> {
    let mut targets: IndexMap<&String, f64> = IndexMap::new();
    for goal in anatomy.goals.iter().filter(|goal| goal.is_at_least) {
        // A goal on a small part, such as D5% or a mean, says nothing of what all of the target should get.
        let whole = if goal.corner().1.is_some_and(|share| share > 0.5) { goal.corner().0 / TARGET_AIM } else { 0.0 };
        let dose = targets.entry(&goal.goal.structure).or_insert(0.0);
        *dose = dose.max(whole);
    }
    for (name, &prescription) in anatomy.prescriptions.iter().filter(|(name, _)| anatomy.rows(name).is_ok()) {
        let dose = targets.entry(name).or_insert(0.0);
        *dose = dose.max(prescription);
    }
    targets
}

/// The fluence that, in every beamlet, gives the main target its dose, if the beamlets form maps.
pub fn even_fluence(case: &Case, anatomy: &Anatomy) -> Option<f64> {
    // Proton spots have no neighbours, and the deepest ones must be far above the rest.
    case.geometry.beamlets.as_ref()?.neighbours().filter(|pairs| !pairs.is_empty())?;
    let (name, dose) = targets(anatomy).into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
    let rows = &anatomy.structures[name];
    let dose_per_fluence: f64 = case.matrix().combine_rows(rows, |_| (rows.len() as f64).recip()).iter().sum();
    Some(dose / dose_per_fluence).filter(|fluence| fluence.is_normal() && *fluence > 0.0)
}

pub fn write_objectives(case: &Case, anatomy: &Anatomy, model: &mut Model) {
    use FunctionName::*;
    let highest_goal = anatomy.goals.iter().map(|goal| goal.corner().0).fold(0.0, f64::max);
    let highest = reference_dose(model, anatomy)
        .map_or(highest_goal, |reference| targets(anatomy).into_values().fold(reference, f64::max));
    let mut define = |wanted: &str, derived: Derived| {
        let mut name = wanted.to_owned();
        while anatomy.structures.contains_key(&name) {
            name.push('_');
        }
        model.structures.insert(name.clone(), derived);
        name
    };
    let everything = define("AllStructures", Derived::Union(case.structures.keys().cloned().collect()));
    let (targets, mut objectives) = (targets(anatomy), vec![term(EudPower, &everything, None, 1.0)]);
    let covered = targets.iter().filter(|target| *target.1 > 0.0);
    objectives.extend(covered.map(|(name, dose)| term(LowerTail, name, Some(TARGET_AIM * dose), TARGET_WEIGHT)));

    if let Some(in_targets) = targets.keys().map(|name| anatomy.structures[*name].len()).reduce(|a, b| a + b) {
        // Where a goal allows a target more than the usual hot spot, the heat is wanted.
        let exempt = HotSpot::exempt_targets(anatomy, Model::default().hot_spot().unwrap_or(0.0) / 100.0 * highest);
        let in_all = count_rows_outside(case, anatomy, &[]);
        let kept_even = match count_rows_outside(case, anatomy, &exempt) {
            0 => None,
            _ if exempt.is_empty() => Some(everything.clone()),
            _ => Some(define("OutsideHotTargets", Derived::Difference([vec![everything.clone()], exempt].concat()))),
        };
        // Terms are means, so the ratio of the sizes makes this a weight for each voxel.
        let weight = WARM_WEIGHT * TARGET_WEIGHT * in_all as f64 / in_targets as f64;
        objectives.extend(kept_even.map(|name| term(UpperTail, &name, Some(WARM * highest), weight)));
    }

    let organ_goals: Vec<&ReadGoal> =
        anatomy.goals.iter().filter(|goal| !targets.contains_key(&goal.goal.structure)).collect();
    let mut priorities: Vec<i64> = organ_goals.iter().map(|goal| goal.priority()).collect();
    priorities.sort_unstable();
    priorities.dedup();
    let mut organs: IndexMap<&String, (f64, bool)> = IndexMap::new();
    for goal in organ_goals {
        let later = priorities.iter().filter(|&&priority| priority > goal.priority()).count() as f64;
        let (factor, is_serial) = organs.entry(&goal.goal.structure).or_insert((0.0, false));
        *factor = factor.max(PRIORITY_FACTOR.powf(later).min(MOST_ORGAN_FACTOR));
        *is_serial |= goal.corner().1.is_some();
    }
    for (name, (factor, is_serial)) in organs {
        objectives.push(term(MeanDose, name, None, factor * ORGAN_WEIGHT * highest));
        objectives.extend(is_serial.then(|| term(EudPower, name, None, factor * SERIAL_ORGAN_WEIGHT)));
    }
    objectives.extend(even_fluence(case, anatomy).map(|even| TermSpec {
        weight: Some(rounded(SMOOTHNESS_WEIGHT * (highest / even).powi(2))),
        ..TermSpec::new(Smoothness, None)
    }));
    model.objectives = objectives;
}

fn count_rows_outside(case: &Case, anatomy: &Anatomy, exempt: &[String]) -> usize {
    let mut is_inside = vec![false; case.matrix().rows()];
    case.structures.values().flatten().for_each(|&row| is_inside[row as usize] = true);
    exempt.iter().flat_map(|name| &anatomy.structures[name]).for_each(|&row| is_inside[row as usize] = false);
    is_inside.into_iter().filter(|&is_inside| is_inside).count()
}

/// The projection methods cannot tell which goals can be met, so for them each goal is a penalty at its priority.
pub fn write_goals_as_penalties(anatomy: &Anatomy, model: &mut Model) {
    use FunctionName::*;
    let margin = PENALTY_MARGIN * anatomy.goals.iter().map(|goal| goal.corner().0).fold(0.0, f64::max);
    let penalty = |goal: &ReadGoal| {
        let (dose, share) = goal.corner();
        let (function, volume) = match (goal.is_at_least, share) {
            (true, None) => (MeanLowerTail, None),
            (false, None) => (MeanUpperTail, None),
            (true, Some(1.0)) => (LowerTail, None),
            (false, Some(0.0)) => (UpperTail, None),
            (true, Some(share)) => (MinDvh, Some(rounded(100.0 * share))),
            (false, Some(share)) => (MaxDvh, Some(rounded(100.0 * share))),
        };
        let dose = if goal.is_at_least { dose + margin } else { (dose - margin).max(0.0) };
        TermSpec { volume, priority: Some(goal.priority()), ..term(function, &goal.goal.structure, Some(dose), 1.0) }
    };
    let last = anatomy.goals.iter().map(|goal| goal.priority() + 1).max();
    model.objectives.iter_mut().for_each(|spec| spec.priority = last);
    model.objectives.splice(..0, anatomy.goals.iter().map(penalty));
}

/// To six digits, for a model that is pleasant to read.
fn rounded(value: f64) -> f64 {
    format!("{value:.5e}").parse().unwrap_or(value)
}
