//! Goals as limits, in the order in which they are settled.

use super::anatomy::Anatomy;
use super::goal::ReadGoal;
use super::hot_spot::HotSpot;
use super::limit::{DoseLimit, Origin, USABLE_MARGIN};
use super::terms::{TermBuilder, share_that_may_miss};
use crate::case::Case;
use crate::error::InputError;
use crate::model::{Form, FunctionName, Source, TermSpec};
use isodose_solver::{Shape, Term};
use std::collections::BTreeMap;

/// Limits are aimed this share of the highest goal dose inside each goal, so that it passes outright.
const MARGIN: f64 = 1e-4;
/// A lower limit on at least this share of a target is meant to cover it.
const COVERAGE_SHARE: f64 = 0.9;
/// The floor under a covered target, as a share of its prescription: the usual least dose in trial protocols.
const FLOOR_OF_PRESCRIPTION: f64 = 0.9;
/// The floor is at most this share of the coverage goal, so that the goal's exempt volume keeps a meaning.
const FLOOR_OF_GOAL: f64 = 0.95;

/// Where a tier stands among those of one priority.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Goals,
    HotSpot,
    Floors,
}

/// Adds the limits to the builder, and returns their indices, tier by tier. The model's own come first.
pub fn add_goals(
    builder: &mut TermBuilder,
    case: &Case,
    hot_spot: Option<&HotSpot>,
) -> Result<Vec<Vec<usize>>, InputError> {
    let (goals, constraints) = (&builder.anatomy.goals, (0..builder.limits.len()).collect());
    let margin = MARGIN * goals.iter().map(|goal| goal.corner().0).fold(f64::MIN_POSITIVE, f64::max);
    let mut tiers: BTreeMap<(i64, Place), Vec<usize>> = BTreeMap::new();
    for (index, goal) in goals.iter().enumerate() {
        tiers.entry((goal.priority(), Place::Goals)).or_default().push(add_goal(
            builder,
            Origin::Goal(index),
            goal,
            margin,
        )?);
        goal.variation()
            .map(|variation| add_goal(builder, Origin::Variation(index), &variation, margin))
            .transpose()?;
    }
    let last_coverage = goals.iter().filter(|goal| goal.is_at_least).map(ReadGoal::priority).fold(i64::MIN, i64::max);
    if let Some(hot_spot) = hot_spot.filter(|hot_spot| hot_spot.is_prescribed) {
        let terms = hot_spot.terms(case, builder.quantities, builder.anatomy, hot_spot.dose - margin);
        if !terms.is_empty() {
            let terms = terms.into_iter().map(|term| with_penalty(&mut builder.terms, term)).collect();
            let limit = DoseLimit {
                origin: Origin::HotSpot,
                terms,
                share: 0.0,
                is_interpolated: false,
                outside: 0.0,
                tolerance: USABLE_MARGIN * margin,
            };
            builder.limits.push(limit);
            tiers.insert((last_coverage, Place::HotSpot), vec![builder.limits.len() - 1]);
        }
        let floors = floors(builder.anatomy);
        let highest = floors.values().copied().fold(0.0, f64::max);
        for (name, floor) in floors {
            // In the main target a cold spot may be the price of an organ's dose limit, but never of a lower mean.
            // The other targets' floors give way to every goal.
            let is_opposed = |goal: &&ReadGoal| {
                let (dose, share) = goal.corner();
                floor < highest || (!builder.anatomy.is_target(&goal.goal.structure) && share.is_some() && dose < floor)
            };
            let priority = goals.iter().filter(is_opposed).map(ReadGoal::priority).fold(last_coverage, i64::max);
            let limit = add_limit(builder, Origin::Floor(name.clone()), &name, -1.0, (floor, Some(1.0)), margin)?;
            tiers.entry((priority, Place::Floors)).or_default().push(limit);
        }
    }
    Ok(std::iter::once(constraints).chain(tiers.into_values()).filter(|tier| !tier.is_empty()).collect())
}

/// For each target whose coverage goals exempt some voxels, the least dose for those.
pub fn floors(anatomy: &Anatomy) -> BTreeMap<String, f64> {
    let mut floors = BTreeMap::new();
    for goal in anatomy.goals.iter().filter(|goal| goal.is_at_least) {
        let ((dose, share), name) = (goal.corner(), &goal.goal.structure);
        if share.is_some_and(|share| (COVERAGE_SHARE..1.0).contains(&share)) {
            let prescription = anatomy.prescriptions.get(name).map_or(dose, |prescription| prescription.max(dose));
            let floor = floors.entry(name.clone()).or_insert(0.0f64);
            *floor = floor.max((FLOOR_OF_PRESCRIPTION * prescription).min(FLOOR_OF_GOAL * dose));
        }
    }
    floors
}

/// Adds the term and then its exact penalty, and returns the term's index.
fn with_penalty(terms: &mut Vec<Term>, term: Term) -> usize {
    terms.extend([term.clone(), Term { shape: Shape::Hinge(1.0), ..term }]);
    terms.len() - 2
}

fn add_goal(builder: &mut TermBuilder, origin: Origin, goal: &ReadGoal, margin: f64) -> Result<usize, InputError> {
    add_limit(builder, origin, &goal.goal.structure, if goal.is_at_least { -1.0 } else { 1.0 }, goal.corner(), margin)
}

fn add_limit(
    builder: &mut TermBuilder,
    origin: Origin,
    name: &str,
    sign: f64,
    (dose, share): (f64, Option<f64>),
    margin: f64,
) -> Result<usize, InputError> {
    let source = if share.is_some() { Source::Voxels } else { Source::MeanDose };
    let form = Form { source, sign, offset: sign * dose - margin, shape: Shape::Max, is_concave: false };
    let mut terms = Vec::new();
    let spec = TermSpec::new(FunctionName::MaxDose, Some(name));
    for scenario in builder.scenarios_of(&spec) {
        let term = builder.term(&spec, form, scenario)?;
        terms.push(with_penalty(&mut builder.terms, term));
    }
    let outside = if share.is_some() { builder.anatomy.volume(name)?.outside_ratio() } else { 0.0 };
    let share = share.map_or(0.0, |share| share_that_may_miss(share, sign));
    // A volume that is no limit at all has no D to keep.
    let is_vacuous = share == 1.0
        && matches!(origin, Origin::Goal(index) | Origin::Variation(index) if builder.anatomy.goals[index].is_volume());
    builder.limits.push(DoseLimit {
        origin,
        terms,
        share,
        is_interpolated: !is_vacuous,
        outside,
        tolerance: USABLE_MARGIN * margin,
    });
    Ok(builder.limits.len() - 1)
}
