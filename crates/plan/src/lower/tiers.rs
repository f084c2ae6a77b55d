//! Goals as limits, in the order in which they are settled.

use super::anatomy::Anatomy;
use super::goal::ReadGoal;
use super::hot_spot::HotSpot;
use super::limit::{DoseLimit, LimitTerms, Origin, Tier, USABLE_MARGIN};
use super::terms::{TermBuilder, share_that_may_miss};
use crate::case::Case;
use crate::error::InputError;
use crate::model::{Form, FunctionName, Model, Source, TermSpec};
use isodose_solver::{Shape, Term};
use std::collections::BTreeMap;

/// Limits are aimed this share of the highest goal dose inside each goal, so that it passes outright.
const MARGIN: f64 = 1e-4;

/// Where a tier stands among those of one priority.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Cap,
    Floors,
    /// At the last priority with coverage, the ceiling does not yield to goals on an organ's mean or a large part of it.
    /// So the others are settled before the ceiling, and then again with those.
    Targets,
    HotSpot,
    Goals,
    /// Those of targets with no prescription, whose dose is only our guess.
    GuessedFloors,
}

/// The least dose that `cold_spot` allows in a covered target.
pub struct Floor {
    /// In Gy.
    pub dose: f64,
    /// That of the target's first coverage goal.
    priority: i64,
}

/// Adds the limits to the builder, and returns their tiers.
pub fn add_tiers(builder: &mut TermBuilder, case: &Case, hot_spot: Option<&HotSpot>) -> Result<Vec<Tier>, InputError> {
    let goals = &builder.anatomy.goals;
    let margin = MARGIN * builder.anatomy.dose_goals().map(|goal| goal.dvh_point().0).fold(f64::MIN_POSITIVE, f64::max);
    let mut tiers: BTreeMap<(i64, Place), Vec<usize>> = BTreeMap::new();
    let hot_spot = hot_spot.filter(|hot_spot| hot_spot.is_prescribed);
    let last_coverage = goals.iter().filter(|goal| goal.is_at_least).map(ReadGoal::priority).fold(i64::MIN, i64::max);
    for (index, goal) in goals.iter().enumerate() {
        let limit = add_goal(builder, Origin::Goal(index), goal, margin)?;
        tiers.entry((goal.priority(), Place::Goals)).or_default().push(limit);
        let is_bulk = goal.dvh_point().1.is_none() || builder.limits[limit].exempts_much();
        let spares_bulk = is_bulk && !builder.anatomy.is_target(&goal.goal.structure);
        if hot_spot.is_some() && !spares_bulk && goal.priority() == last_coverage {
            tiers.entry((last_coverage, Place::Targets)).or_default().push(limit);
        }
        goal.variation()
            .map(|variation| add_goal(builder, Origin::Variation(index), &variation, margin))
            .transpose()?;
    }
    if let Some(hot_spot) = hot_spot {
        let (model, anatomy) = (builder.model, builder.anatomy);
        for (origin, limits, place) in [
            (Origin::HotSpot, hot_spot.ceilings(case, model, anatomy), (last_coverage, Place::HotSpot)),
            (Origin::Cap, HotSpot::even_limits(hot_spot.cap(), case, anatomy), (i64::MIN, Place::Cap)),
        ] {
            let terms = HotSpot::terms(case, builder.quantities, anatomy, &limits, margin);
            if !terms.is_empty() {
                let terms = terms.into_iter().map(|term| with_penalty(&mut builder.terms, term)).collect();
                builder.limits.push(DoseLimit::new(origin, terms, USABLE_MARGIN * margin));
                tiers.insert(place, vec![builder.limits.len() - 1]);
            }
        }
    }
    for (name, Floor { dose, priority }) in floors(builder.model, builder.anatomy) {
        let place =
            if builder.anatomy.prescriptions.contains_key(&name) { Place::Floors } else { Place::GuessedFloors };
        let spec = TermSpec::new(FunctionName::MaxDose, Some(&name));
        let limit = add_limit(builder, Origin::Floor(name), &spec, -1.0, (dose, Some(1.0)), margin)?;
        tiers.entry((priority, place)).or_default().push(limit);
    }
    Ok(ranked(Vec::from_iter(tiers.into_iter().map(|((_, place), limits)| (place, limits))), builder))
}

fn ranked(tiers: Vec<(Place, Vec<usize>)>, TermBuilder { limits, terms, .. }: &mut TermBuilder) -> Vec<Tier> {
    let (mut ranked, mut waiting) = (Vec::new(), Vec::new());
    for (index, (place, own)) in tiers.iter().enumerate() {
        for &limit in own.iter().filter(|&limit| tiers[..index].iter().all(|earlier| !earlier.1.contains(limit))) {
            let variation = limits.iter().position(
                |other| matches!(other.origin, Origin::Variation(goal) if limits[limit].origin == Origin::Goal(goal)),
            );
            variation.into_iter().chain([limit]).for_each(|limit| limits[limit].rank = index + 1);
            waiting.push(limit);
        }
        let later = &tiers[index + 1..];
        let waits = |limit: usize| match limits[limit].origin {
            // A floor that cannot be kept must not use up the room that its coverage goal needs, nor break the ceiling.
            Origin::Floor(_) => *place == Place::Floors || later.first().is_some_and(|next| next.0 == Place::HotSpot),
            // An upper limit comes near only under the ceiling, in the tier that has it again.
            _ => terms[limits[limit].terms[0].maximum].sign > 0.0 && later.iter().any(|tier| tier.1.contains(&limit)),
        };
        ranked.push(Tier { limits: own.clone(), due: waiting.extract_if(.., |limit| !waits(*limit)).collect() });
    }
    ranked
}

/// For each covered target, unless a goal of its own on Dmin says as much.
pub fn floors(model: &Model, anatomy: &Anatomy) -> BTreeMap<String, Floor> {
    let floor = |(name, prescription): (&String, f64)| {
        let dose = model.cold_spot().filter(|&percent| percent > 0.0)? / 100.0 * prescription;
        let own = anatomy.dose_goals().filter(|goal| goal.goal.structure == *name).filter(|goal| goal.covers());
        let priority = own.clone().map(ReadGoal::priority).min()?;
        let says_as_much = |goal: &ReadGoal| {
            goal.priority() == priority && goal.dvh_point().0 >= dose && goal.dvh_point().1 == Some(1.0)
        };
        (!own.into_iter().any(says_as_much)).then(|| (name.clone(), Floor { dose, priority }))
    };
    anatomy.prescribed_or_covered().into_iter().filter_map(floor).collect()
}

/// Adds the term and its exact penalty.
fn with_penalty(terms: &mut Vec<Term>, term: Term) -> LimitTerms {
    terms.extend([term.clone(), Term { shape: Shape::Hinge(1.0), ..term }]);
    LimitTerms { maximum: terms.len() - 2, penalty: terms.len() - 1 }
}

fn add_goal(builder: &mut TermBuilder, origin: Origin, goal: &ReadGoal, margin: f64) -> Result<usize, InputError> {
    let spec =
        TermSpec { quantity: goal.goal.quantity, ..TermSpec::new(FunctionName::MaxDose, Some(&goal.goal.structure)) };
    let margin = if goal.is_of_dose() { margin } else { MARGIN * goal.dvh_point().0.max(f64::MIN_POSITIVE) };
    add_limit(builder, origin, &spec, if goal.is_at_least { -1.0 } else { 1.0 }, goal.dvh_point(), margin)
}

fn add_limit(
    builder: &mut TermBuilder,
    origin: Origin,
    spec: &TermSpec,
    sign: f64,
    (dose, share): (f64, Option<f64>),
    margin: f64,
) -> Result<usize, InputError> {
    let source = if share.is_some() { Source::Voxels } else { Source::MeanDose };
    let form = Form { source, sign, offset: sign * dose - margin, shape: Shape::Max, is_concave: false };
    let mut terms = Vec::new();
    for scenario in builder.scenarios_of(spec) {
        let mut term = builder.term(spec, form, scenario)?;
        if let Origin::Floor(name) = &origin {
            let places = builder.anatomy.well_filled(&builder.anatomy.volume(name)?);
            term = if places.len() < term.rows.len() { term.part(&places).0 } else { term };
        }
        terms.push(with_penalty(&mut builder.terms, term));
    }
    // A floor is for the voxels that can be given a dose.
    let outside = if share.is_some() && !matches!(origin, Origin::Floor(_)) {
        builder.anatomy.volume(spec.structure.as_deref().unwrap_or_default())?.outside_ratio()
    } else {
        0.0
    };
    let share = share.map_or(0.0, |share| share_that_may_miss(share, sign));
    let is_in_volume =
        matches!(origin, Origin::Goal(index) | Origin::Variation(index) if builder.anatomy.goals[index].is_volume());
    // A volume that is no limit at all has no D to keep.
    let is_interpolated = !(is_in_volume && share == 1.0);
    let plain = DoseLimit::new(origin, terms, USABLE_MARGIN * margin);
    builder.limits.push(DoseLimit { share, is_interpolated, outside, is_in_volume, ..plain });
    Ok(builder.limits.len() - 1)
}
