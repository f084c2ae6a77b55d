//! Turns prioritised goals into a lexicographic model that the user can read and edit.
//!
//! Each goal becomes a penalty at its priority. One more level then spends whatever freedom is left
//! on even targets, low dose everywhere, and a smooth fluence.

use super::derived::Derived;
use super::function::FunctionName;
use super::goal::ReadGoal;
use super::model::{SlackSpec, TermSpec};
use super::{Anatomy, Case, Model};

/// Penalties start this share of the highest goal dose inside each goal, so that it passes outright.
const MARGIN: f64 = 0.002;
/// No beamlet exceeds this many times the even fluence that would give the targets their dose.
const FLUENCE_CAP: f64 = 5.0;
/// Target dose above this many times the highest target goal is a hot spot.
const HOT_SPOT: f64 = 1.05;
/// Target dose below this many times its own goal is a cold spot.
const COLD_SPOT: f64 = 0.95;
/// Of hot and cold spots, against the mean squared dose.
const SPOT_WEIGHT: f64 = 1000.0;

pub(super) fn write_objectives(case: &Case, anatomy: &Anatomy, model: &mut Model) {
    let highest = anatomy.goals.iter().map(|goal| goal.corner().0).fold(0.0, f64::max);
    model.objectives = anatomy.goals.iter().map(|goal| penalty(goal, MARGIN * highest)).collect();
    // A level that meets its goals may then lose less than the margin, even if it all falls on one voxel.
    let voxels = anatomy.goals.iter().map(|goal| anatomy.structures[&goal.goal.structure].len()).max().unwrap_or(1);
    let slack = model.slack.get_or_insert(SlackSpec::default());
    slack.absolute.get_or_insert(rounded((MARGIN * highest).powi(2) / (2 * voxels) as f64));

    let priority = model.objectives.iter().filter_map(|spec| spec.priority).max().map(|last| last + 1);
    let finish = |model: &mut Model, spec: TermSpec| model.objectives.push(TermSpec { priority, ..spec });
    let mut everything = "AllStructures".to_owned();
    while anatomy.structures.contains_key(&everything) {
        everything.push('_');
    }
    finish(model, TermSpec::new(FunctionName::EudPower, Some(&everything)));
    model.structures.insert(everything.clone(), Derived::Union(case.structures.keys().cloned().collect()));

    let targets = anatomy.goals.iter().filter(|goal| goal.is_at_least);
    let Some(main) = targets.clone().max_by(|a, b| a.corner().0.total_cmp(&b.corner().0)) else { return };
    let (dose, rows) = (main.corner().0, &anatomy.structures[&main.goal.structure]);
    let hot = rounded(HOT_SPOT * dose.max(model.prescription_of(&main.goal.structure).unwrap_or(0.0)));
    finish(
        model,
        TermSpec {
            dose: Some(hot),
            weight: Some(SPOT_WEIGHT),
            ..TermSpec::new(FunctionName::UpperTail, Some(&everything))
        },
    );
    // D95% says nothing of the coldest 5 %, which sparing would otherwise starve.
    for goal in targets.filter(|goal| goal.corner().1.is_some_and(|share| (0.9..1.0).contains(&share))) {
        // Terms are means, so this makes a cold voxel cost as much as a hot one.
        let share_of_rows = anatomy.structures[&goal.goal.structure].len() as f64 / case.matrix().rows() as f64;
        let (dose, weight) = (Some(rounded(COLD_SPOT * goal.corner().0)), Some(rounded(SPOT_WEIGHT * share_of_rows)));
        finish(model, TermSpec { dose, weight, ..TermSpec::new(FunctionName::LowerTail, Some(&goal.goal.structure)) });
    }
    let dose_per_fluence: f64 = case.matrix().combine_rows(rows, |_| (rows.len() as f64).recip()).iter().sum();
    if !(dose / dose_per_fluence).is_normal() || dose_per_fluence < 0.0 {
        return;
    }
    // Proton spots have no neighbours to smooth against, and the deepest ones must be far above the rest.
    if case
        .geometry
        .beamlets
        .as_ref()
        .is_some_and(|beamlets| beamlets.neighbours().is_some_and(|pairs| !pairs.is_empty()))
    {
        finish(
            model,
            TermSpec {
                weight: Some(rounded(0.3 * dose_per_fluence.powi(2))),
                ..TermSpec::new(FunctionName::Smoothness, None)
            },
        );
        let variables = model.variables.get_or_insert_default();
        variables.max.get_or_insert(rounded(FLUENCE_CAP * dose / dose_per_fluence).max(variables.min.unwrap_or(0.0)));
    }
}

fn penalty(goal: &ReadGoal, margin: f64) -> TermSpec {
    use FunctionName::*;
    let (dose, share) = goal.corner();
    let (function, volume) = match (goal.is_at_least, share) {
        (true, None) => (MeanLowerTail, None),
        (false, None) => (MeanUpperTail, None),
        (true, Some(1.0)) => (LowerTail, None),
        (false, Some(0.0)) => (UpperTail, None),
        (true, Some(share)) => (MinDvh, Some(rounded(100.0 * share))),
        (false, Some(share)) => (MaxDvh, Some(rounded(100.0 * share))),
    };
    let dose = Some(rounded(if goal.is_at_least { dose + margin } else { (dose - margin).max(0.0) }));
    TermSpec {
        dose,
        volume,
        priority: Some(goal.goal.priority.unwrap_or(1)),
        ..TermSpec::new(function, Some(&goal.goal.structure))
    }
}

/// To six digits, for a model that is pleasant to read.
fn rounded(value: f64) -> f64 {
    format!("{value:.5e}").parse().unwrap_or(value)
}
