//! Checks of a model as a whole, and its defaults.

use super::anatomy::Anatomy;
use super::goal::Metric;
use super::term_checks::LARGEST_NUMBER;
use crate::case::Case;
use crate::error::{Code, InputError, require};
use crate::model::{Model, Prescription, Robustness, SlackSpec};
use isodose_solver::Slack;

const MOST_TERMS: usize = 2000;
const MOST_FREE_STANDING_VARIABLES: usize = 10_000;

pub fn count_variables(case: Option<&Case>, model: &Model) -> Result<usize, InputError> {
    match (case.map(|case| case.matrix().columns()), model.variables.and_then(|variables| variables.count)) {
        (Some(beamlets), Some(count)) if count != beamlets => Err(InputError::new(
            Code::ShapeMismatch,
            "/variables/count",
            format!("`count` is {count}, but the matrix has {beamlets} columns"),
        )),
        (Some(beamlets), _) => Ok(beamlets),
        (None, Some(count)) => {
            require((1..=MOST_FREE_STANDING_VARIABLES).contains(&count), "/variables/count", count, "from 1 to 10,000")
                .map(|()| count)
        }
        (None, None) => Err(InputError::missing(
            "/variables/count",
            "there is no case: send `dose` and `structures`, or a `case_id`, or give `variables.count`",
        )),
    }
}

pub fn check_numbers(model: &Model, variables: usize) -> Result<(), InputError> {
    if model.is_empty() {
        return Err(InputError::missing("/objectives", "the model has no objectives, constraints or goals"));
    }
    if model.terms().count() + model.goals.len() + model.structures.len() > MOST_TERMS {
        return Err(InputError::new(
            Code::TooLarge,
            "",
            format!("the model has over {MOST_TERMS} terms, goals and derived structures"),
        ));
    }
    let prescribed = if let Some(Prescription::ByStructure(doses)) = &model.prescription { doses.len() } else { 0 };
    if prescribed > MOST_TERMS {
        return Err(InputError::new(Code::TooLarge, "/prescription", format!("there are over {MOST_TERMS} targets")));
    }
    let slack = model.slack.unwrap_or_default();
    let sizes = [
        ("/dose_tolerance", model.dose_tolerance),
        ("/tolerance", model.tolerance),
        ("/slack/relative", slack.relative),
        ("/slack/absolute", slack.absolute),
    ];
    for (pointer, value) in sizes.into_iter().filter_map(|(pointer, value)| Some((pointer, value?))) {
        require((0.0..=LARGEST_NUMBER).contains(&value), pointer, value, "zero or more, and at most 1e50")?;
    }
    let bounds = model.variables.unwrap_or_default();
    for (pointer, value) in [("/variables/min", bounds.min), ("/variables/max", bounds.max)] {
        require(
            value.is_none_or(|value| value.abs() <= LARGEST_NUMBER),
            pointer,
            value.unwrap_or(0.0),
            "at most 1e50 in size; use null for no bound",
        )?;
    }
    if let (Some(min), Some(max)) = (bounds.min, bounds.max) {
        require(min <= max, "/variables/max", max, &format!("at least `min`, {min}"))?;
    }
    let hot_spot = model.hot_spot().unwrap_or(100.0);
    require(
        (100.0..=LARGEST_NUMBER).contains(&hot_spot),
        "/hot_spot",
        hot_spot,
        "a percentage of 100 or more, or null for no limit",
    )?;
    let cold_spot = model.cold_spot().unwrap_or(0.0);
    require(
        (0.0..=100.0).contains(&cold_spot),
        "/cold_spot",
        cold_spot,
        "a percentage from 0 to 100, or null for no limit",
    )?;
    let is_ordered = model.goals_first != Some(true) || !(model.goals.is_empty() || model.pareto.is_some());
    require(is_ordered, "/goals_first", true, "left out of a model that has no goals, or has `pareto`")?;
    require(model.fractions != Some(0), "/fractions", 0, "at least 1")?;
    let lowest_prescription = model.prescription.as_ref().map_or(1.0, |prescription| match prescription {
        Prescription::One(dose) => *dose,
        Prescription::ByStructure(doses) => doses.values().copied().fold(1.0, f64::min),
    });
    require(lowest_prescription > 0.0, "/prescription", lowest_prescription, "positive")?;
    require(
        model.start.is_none() || model.start_from.is_none(),
        "/start_from",
        "given",
        "left out when `start` is given",
    )?;
    match &model.start {
        Some(start) if start.len() != variables => Err(InputError::new(
            Code::ShapeMismatch,
            "/start",
            format!("`start` has {} values for {variables} variables", start.len()),
        )),
        Some(start) => require(
            start.iter().all(|value| value.abs() <= LARGEST_NUMBER),
            "/start",
            "too large",
            "at most 1e50 in size",
        ),
        None => Ok(()),
    }
}

pub fn resolve_defaults(model: &mut Model) -> Slack {
    let given = model.slack.unwrap_or_default();
    let slack = Slack {
        relative: given.relative.unwrap_or(Slack::DEFAULT.relative),
        absolute: given.absolute.unwrap_or(Slack::DEFAULT.absolute),
    };
    model.slack = Some(SlackSpec { relative: Some(slack.relative), absolute: Some(slack.absolute) });
    (model.dose_tolerance, model.tolerance) = (Some(model.dose_tolerance()), Some(model.tolerance()));
    model.solver = Some(model.solver.take().unwrap_or_default().resolved());
    slack
}

/// Probabilities that sum to one.
pub fn scenario_weights(case: Option<&Case>, model: &Model) -> Result<Vec<f64>, InputError> {
    let scenarios = case.map_or(1, |case| case.dose.count());
    let is_expected = model.robustness.unwrap_or_default() == Robustness::Expected;
    let is_averaged =
        is_expected && model.objectives.iter().any(|spec| spec.structure.is_some() && spec.nominal != Some(true));
    if is_averaged && model.scenario_weights.is_none() && case.is_some_and(|case| case.stated.lacks_scenario_weights) {
        let detail = format!(
            "`pln.multScen.scenProb` cannot be read as one probability for each of the {scenarios} scenarios; give `scenario_weights`, or save `multScen` as a struct"
        );
        return Err(InputError::missing("/scenario_weights", detail));
    }
    let weights = model
        .scenario_weights
        .clone()
        .or_else(|| case?.stated.scenario_weights.clone())
        .unwrap_or(vec![1.0; scenarios]);
    if weights.len() != scenarios {
        return Err(InputError::new(
            Code::ShapeMismatch,
            "/scenario_weights",
            format!("there are {} weights for {scenarios} scenarios", weights.len()),
        ));
    }
    let total: f64 = weights.iter().sum();
    require(
        total.is_normal() && weights.iter().all(|&weight| weight >= 0.0),
        "/scenario_weights",
        format!("{weights:?}"),
        "zero or more, and not all zero",
    )?;
    let is_used = model.scenario_weights.is_none() || is_expected;
    require(is_used, "/scenario_weights", "given", "left out unless `robustness` is `expected`")?;
    Ok(weights.iter().map(|weight| weight / total).collect())
}

pub fn normalization(model: &Model, anatomy: &Anatomy) -> Result<Option<Metric>, InputError> {
    let Some(spec) = &model.normalize else { return Ok(None) };
    require(spec.dose > 0.0 && spec.dose <= LARGEST_NUMBER, "/dose", spec.dose, "positive")?;
    let volume = anatomy.volume(&spec.structure).map_err(|error| error.under("structure"))?;
    Metric::parse_dose_statistic(&spec.metric, &volume).map(Some).map_err(|error| error.under("metric"))
}

/// The least and most fluence of each beamlet: the model's, within any that the case's files set.
pub fn bounds(case: Option<&Case>, model: &Model, variables: usize) -> Result<(Vec<f64>, Vec<f64>), InputError> {
    let asked = model.variables.unwrap_or_default();
    let (mut lower, mut upper) =
        (vec![asked.min.unwrap_or(f64::NEG_INFINITY); variables], vec![asked.max.unwrap_or(f64::INFINITY); variables]);
    let fractions = f64::from(model.fractions.unwrap_or(1));
    for (j, &(least, most)) in case.iter().flat_map(|case| &case.stated.fluence_bounds).flatten().enumerate() {
        (lower[j], upper[j]) = (lower[j].max(fractions * least), upper[j].min(fractions * most));
        if lower[j] > upper[j] {
            return Err(InputError::invalid(
                "/variables",
                format!("`variables` leaves beamlet {j} no fluence within the file's MU bounds"),
            ));
        }
    }
    Ok((lower, upper))
}
