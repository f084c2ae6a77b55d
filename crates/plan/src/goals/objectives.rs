//! The default objectives of a plan from goals. They are written into the model, for the user to read and edit.
//!
//! Once the goals are settled, these spend what freedom is left. Their weights fall steeply from the targets'
//! prescriptions, over the organs by priority, to the rest of the body. Squared terms are in Gy², and linear ones
//! are scaled by the highest dose to match, so the balance is the same at any prescription.

use crate::case::Case;
use crate::error::InputError;
use crate::lower::fall_off::{self, DISTANCE_MM, START_PERCENT};
use crate::lower::{Anatomy, Draft, HotSpot, ReadGoal, define, define_the_body, reference_dose, rewards_dose};
use crate::model::{Derived, FunctionName, MethodName, Model, Prescription, Technique, TermSpec};
use indexmap::IndexMap;
use std::collections::BTreeSet;

/// Targets are pulled to this multiple of their prescription, since a squared penalty always leaves some under it.
const TARGET_AIM: f64 = 1.012;
/// Of a target's mean squared underdose, against the body's mean squared dose.
const TARGET_WEIGHT: f64 = 300.0;
/// Of a voxel that is over its ceiling, against an equally cold voxel of the targets: inside them, and outside.
const WARM_WEIGHT: f64 = 0.33;
const SPILL_WEIGHT: f64 = 0.13;
/// Around a small target the dose falls to half within about the target's radius, but never within less than this.
const LEAST_DISTANCE_MM: f64 = 8.0;
/// Of the mean dose of an organ of the last priority, in units of the highest dose.
const ORGAN_WEIGHT: f64 = 2.0;
/// Each earlier priority weighs this many times more, up to `MOST_ORGAN_FACTOR`.
const PRIORITY_FACTOR: f64 = 2.0;
const MOST_ORGAN_FACTOR: f64 = 8.0;
/// Of the mean squared dose of an organ with a limit on its hottest part, which that spares the most.
const SERIAL_ORGAN_WEIGHT: f64 = 0.1;
/// Of a beam's summed squared steps between neighbouring beamlets, in units of the dose that an even fluence gives.
const SMOOTHNESS_WEIGHT: f64 = 0.008;
/// For the projection methods, penalties start this share of the highest dose inside each goal.
const PENALTY_MARGIN: f64 = 0.002;

fn term(function: FunctionName, structure: &str, dose: Option<f64>, weight: f64) -> TermSpec {
    TermSpec { dose: dose.map(rounded), weight: Some(rounded(weight)), ..TermSpec::new(function, Some(structure)) }
}

/// Whether the goals must make the plan, since the model's own terms would leave the targets without dose.
fn needs_default_objectives(model: &Model, anatomy: &Anatomy) -> bool {
    let has_targets = !anatomy.prescriptions.is_empty() || anatomy.goals.iter().any(|goal| goal.is_at_least);
    let has_least_fluence = model.variables.is_some_and(|bounds| bounds.min > Some(0.0));
    let only_spares = !has_least_fluence && !model.objectives.iter().chain(&model.constraints).any(rewards_dose);
    match model.goals_first {
        _ if anatomy.goals.is_empty() => false,
        Some(is_first) => is_first && model.objectives.is_empty(),
        None => model.objectives.is_empty() || (has_targets && only_spares),
    }
}

/// Adds the default objectives to those of a model that is planned from its goals.
pub fn write_objectives(mut draft: Draft) -> Result<Draft, InputError> {
    let Draft { case: Some(case), model, anatomy, budget, .. } = &mut draft else { return Ok(draft) };
    if !needs_default_objectives(model, anatomy) {
        return Ok(draft);
    }
    if model.pareto.is_some() {
        let detail = "a Pareto front needs an objective or a constraint that asks a dose of a target; its goals are only checked";
        return Err(InputError::invalid("/pareto", detail));
    }
    if let (Some(Prescription::One(dose)), true) = (&model.prescription, anatomy.prescriptions.is_empty())
        && let Some(name) = anatomy.prescribed_or_covered().keys().next()
    {
        let detail = format!(
            r#"the goals ask every target for much less than {dose} Gy; say which is to get it, as in {{"{name}": {dose}}}"#
        );
        return Err(InputError::invalid("/prescription", detail));
    }
    let defaults = objectives(case, anatomy, model);
    model.objectives.extend(defaults);
    let is_level_set = model.solver.as_ref().is_some_and(|solver| solver.method == Some(MethodName::LevelSet));
    if is_level_set && model.goals_first.is_none() {
        write_goals_as_penalties(anatomy, model);
    } else {
        (model.hot_spot, model.cold_spot) = (Some(model.hot_spot()), Some(model.cold_spot()));
        model.goals_first = Some(true);
    }
    *anatomy = Anatomy::new(Some(case), model, *budget, &mut Vec::new())?;
    Ok(draft)
}

/// A term that keeps the fluence smooth, if the beamlets form maps. Proton spots do not.
fn smoothness(case: &Case, anatomy: &Anatomy, highest: f64) -> Option<TermSpec> {
    let beamlets = case.geometry.beamlets.as_ref().filter(|beamlets| beamlets.energy_mev.is_empty())?;
    let pairs = beamlets.neighbours().filter(|pairs| !pairs.is_empty())?.len() as f64;
    let beams = beamlets.beam.iter().collect::<BTreeSet<_>>().len() as f64;
    let (name, dose) = anatomy.prescribed_or_covered().into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
    let rows = &anatomy.structures[name];
    let dose_per_fluence: f64 = case.matrix().combine_rows(rows, |_| (rows.len() as f64).recip()).iter().sum();
    let even_fluence = Some(dose / dose_per_fluence).filter(|fluence| fluence.is_normal() && *fluence > 0.0)?;
    // The term is a mean over the pairs. A beam's sum over them does not depend on the beamlets' width.
    let weight = SMOOTHNESS_WEIGHT * pairs / beams * (highest / even_fluence).powi(2);
    Some(TermSpec { weight: Some(rounded(weight)), ..TermSpec::new(FunctionName::Smoothness, None) })
}

/// The rows that lie in any of `inside` and in none of `outside`.
fn count_rows<'a>(
    case: &Case,
    anatomy: &Anatomy,
    inside: impl IntoIterator<Item = &'a String>,
    outside: &[String],
) -> f64 {
    let mut is_counted = vec![false; case.matrix().rows()];
    inside.into_iter().flat_map(|name| &anatomy.structures[name]).for_each(|&row| is_counted[row as usize] = true);
    outside.iter().flat_map(|name| &anatomy.structures[name]).for_each(|&row| is_counted[row as usize] = false);
    is_counted.into_iter().filter(|&is_counted| is_counted).count() as f64
}

/// Terms that keep each target near its own dose, and the dose outside them low. Without a grid, only the hottest
/// dose outside can be held down.
fn ceilings(case: &Case, anatomy: &Anatomy, everything: &str, highest: f64, model: &mut Model) -> Vec<TermSpec> {
    let targets = anatomy.prescribed_or_covered();
    // Where a goal allows a target more than the usual hot spot, the heat is wanted.
    let usual = HotSpot::new(&Model { hot_spot: None, ..model.clone() }, anatomy);
    let hot = usual.map(|usual| usual.exempt_from_ceiling(anatomy)).unwrap_or_default();
    let (in_targets, mut terms) = (count_rows(case, anatomy, targets.keys().copied(), &[]), Vec::new());
    let has_grid = fall_off::usable_grid(case, model, anatomy).is_some();
    // Terms are means, so the ratio of the sizes makes `weight` one for each voxel.
    let mut add = |wanted: &str, of: &str, without: &[String], rows: f64, weight: f64, spec: TermSpec| {
        let members = [&[of.to_owned()], without].concat();
        if rows > 0.0 && in_targets > 0.0 {
            let name = if without.is_empty() {
                of.into()
            } else {
                define(model, &case.structures, wanted, Derived::Difference(members))
            };
            let weight = Some(rounded(weight * TARGET_WEIGHT * rows / in_targets));
            terms.push(TermSpec { structure: Some(name), weight, ..spec });
        }
    };
    let over = |dose: f64| term(FunctionName::UpperTail, "", Some(START_PERCENT / 100.0 * dose), 1.0);
    let in_body = count_rows(case, anatomy, case.structures.keys(), &hot);
    if has_grid {
        let largest = targets.keys().filter_map(|name| anatomy.volume(name).ok()?.cc().ok()).fold(0.0, f64::max);
        let radius_mm = 10.0 * (0.75 * largest / std::f64::consts::PI).cbrt();
        let distance_mm = Some(radius_mm.clamp(LEAST_DISTANCE_MM, DISTANCE_MM).round());
        let spec = TermSpec { distance_mm, ..TermSpec::new(FunctionName::FallOff, None) };
        add("OutsideHotTargets", everything, &hot, in_body, SPILL_WEIGHT, spec);
    } else {
        add("OutsideHotTargets", everything, &hot, in_body, WARM_WEIGHT, over(highest));
    }
    for (&name, &dose) in targets.iter().filter(|target| !hot.contains(target.0)) {
        let higher = targets.iter().filter(|other| *other.1 > dose || hot.contains(other.0));
        let higher: Vec<String> = higher.map(|other| (*other.0).clone()).collect();
        let (rows, whole) = (count_rows(case, anatomy, [name], &higher), anatomy.structures[name].len() as f64);
        let overlapping = if rows < whole { &higher[..] } else { &[] };
        let spec = if has_grid { TermSpec::new(FunctionName::FallOff, None) } else { over(dose) };
        add(&format!("{name}Alone"), name, overlapping, rows, WARM_WEIGHT, spec);
    }
    terms
}

fn objectives(case: &Case, anatomy: &Anatomy, model: &mut Model) -> Vec<TermSpec> {
    use FunctionName::*;
    let (targets, highest_goal) =
        (anatomy.prescribed_or_covered(), anatomy.dose_goals().map(|goal| goal.dvh_point().0).fold(0.0, f64::max));
    let highest = reference_dose(model, anatomy).unwrap_or(highest_goal);
    let everything = define_the_body(model, &case.structures);
    let mut objectives = vec![term(EudPower, &everything, None, 1.0)];
    for (&name, &dose) in &targets {
        // A coverage goal that stands in for a prescription is held exactly, and needs no more.
        let aim = if anatomy.prescriptions.contains_key(name) { TARGET_AIM * dose } else { dose };
        objectives.push(term(LowerTail, name, Some(aim), TARGET_WEIGHT));
    }
    objectives.extend(ceilings(case, anatomy, &everything, highest, model));

    let organ_goals: Vec<&ReadGoal> =
        anatomy.goals.iter().filter(|goal| !anatomy.is_target(&goal.goal.structure)).collect();
    let mut priorities: Vec<i64> = organ_goals.iter().map(|goal| goal.priority()).collect();
    priorities.sort_unstable();
    priorities.dedup();
    let mut organs: IndexMap<&String, (f64, bool)> = IndexMap::new();
    for goal in organ_goals {
        let later = priorities.iter().filter(|&&priority| priority > goal.priority()).count() as f64;
        let (factor, is_serial) = organs.entry(&goal.goal.structure).or_insert((0.0, false));
        *factor = factor.max(PRIORITY_FACTOR.powf(later).min(MOST_ORGAN_FACTOR));
        *is_serial |= goal.dvh_point().1.is_some();
    }
    for (name, (factor, is_serial)) in organs {
        objectives.push(term(MeanDose, name, None, factor * ORGAN_WEIGHT * highest));
        objectives.extend(is_serial.then(|| term(EudPower, name, None, factor * SERIAL_ORGAN_WEIGHT)));
    }
    // The goals hold in every scenario. What only shapes the dose outside the targets gains nothing from more than one.
    let is_outside = |spec: &&mut TermSpec| matches!(spec.function, EudPower | MeanDose) || spec.distance_mm.is_some();
    objectives.iter_mut().filter(is_outside).for_each(|spec| spec.nominal = (case.dose.count() > 1).then_some(true));
    // An arc gives each beam one or two sharp openings, and its leaves' speed keeps them simple.
    if model.delivery().is_none_or(|delivery| delivery.technique != Technique::Vmat) {
        objectives.extend(smoothness(case, anatomy, highest));
    }
    objectives
}

/// The projection methods cannot tell which goals can be met, so for them each goal is a penalty at its priority.
fn write_goals_as_penalties(anatomy: &Anatomy, model: &mut Model) {
    use FunctionName::*;
    let margin = PENALTY_MARGIN * anatomy.goals.iter().map(|goal| goal.dvh_point().0).fold(0.0, f64::max);
    let penalty = |goal: &ReadGoal| {
        let (dose, share) = goal.dvh_point();
        let (function, volume) = match (goal.is_at_least, share) {
            (true, None) => (MeanLowerTail, None),
            (false, None) => (MeanUpperTail, None),
            (true, Some(1.0)) => (LowerTail, None),
            (false, Some(0.0)) => (UpperTail, None),
            (true, Some(share)) => (MinDvh, Some(rounded(100.0 * share))),
            (false, Some(share)) => (MaxDvh, Some(rounded(100.0 * share))),
        };
        let dose = if goal.is_at_least { dose + margin } else { (dose - margin).max(0.0) };
        TermSpec {
            volume,
            quantity: goal.goal.quantity,
            priority: Some(goal.priority()),
            ..term(function, &goal.goal.structure, Some(dose), 1.0)
        }
    };
    let (last, own) = (anatomy.goals.iter().map(ReadGoal::priority).max().unwrap_or(0), model.priorities());
    for spec in &mut model.objectives {
        let rank = own.partition_point(|&priority| priority <= spec.priority.unwrap_or(1));
        spec.priority = Some(last.saturating_add(rank as i64));
    }
    model.objectives.extend(anatomy.goals.iter().map(penalty));
}

/// To six digits, for a model that is pleasant to read.
fn rounded(value: f64) -> f64 {
    format!("{value:.5e}").parse().unwrap_or(value)
}
