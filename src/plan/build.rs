//! Checks a model against its case and builds the problem. Whatever passes here can be solved.

use super::dose_volume::LetOff;
use super::error::require;
use super::goal::Metric;
use super::method::Toward;
use super::model::{Prescription, Robustness, SlackSpec, TermSpec};
use super::terms::{LARGEST_NUMBER, TermBuilder};
use super::{Anatomy, Case, Code, InputError, Model, pareto, protocol};
use crate::linalg::Matrix;
use crate::solver::{Function, Method, Operand, Problem, Slack, Sum};
use std::sync::Arc;
use std::time::Instant;

const MOST_TERMS: usize = 2000;
const MOST_FREE_STANDING_VARIABLES: usize = 10_000;

/// A checked model, ready to run.
pub struct Plan {
    /// With its defaults written out, and its goals turned into objectives if it had none.
    pub model: Model,
    pub anatomy: Anatomy,
    pub(super) case: Option<Arc<Case>>,
    pub(super) problem: Problem,
    pub(super) method: Method,
    pub(super) priorities: Vec<i64>,
    /// For each objective, its function with weight one.
    pub(super) objectives: Vec<Function>,
    pub(super) let_offs: Vec<LetOff>,
    /// The statistic to normalise by.
    pub(super) normalization: Option<Metric>,
    pub(super) warnings: Vec<String>,
    pub(super) started: Instant,
}

impl Plan {
    /// Errors point into the request, so they start with `/model`.
    pub fn new(case: Option<Arc<Case>>, model: Model) -> Result<Self, InputError> {
        Self::build(case, model).map_err(|error| error.under("model"))
    }

    pub fn variables(&self) -> usize {
        self.problem.variables()
    }

    pub fn levels(&self) -> usize {
        self.priorities.len()
    }

    fn build(case: Option<Arc<Case>>, mut model: Model) -> Result<Self, InputError> {
        let started = Instant::now();
        let variables = count_variables(case.as_deref(), &model)?;
        check_numbers(&model, variables)?;
        case.iter().for_each(|case| model.spell_as(&case.structures));
        let mut anatomy = Anatomy::new(case.as_deref(), &model)?;
        if let Some(case) = case.as_deref().filter(|_| model.objectives.is_empty() && !anatomy.goals.is_empty()) {
            protocol::write_objectives(case, &anatomy, &mut model);
            anatomy = Anatomy::new(Some(case), &model)?;
        }
        if model.objectives.len() + model.constraints.len() == 0 {
            return Err(InputError::new(
                Code::UnknownStructure,
                "/goals",
                "the case has none of the goals' structures",
            ));
        }
        model.fractions = model.fractions.or(case.as_ref().and_then(|case| case.fractions));
        let slack = resolve_defaults(&mut model);
        let weights = scenario_weights(case.as_deref(), &model)?;
        let robustness = model.robustness.unwrap_or_default();

        let mut builder = TermBuilder {
            case: case.as_deref(),
            model: &model,
            anatomy: &anatomy,
            variables,
            terms: Vec::new(),
            extra_rows: Vec::new(),
            let_offs: Vec::new(),
            warnings: case.as_ref().map(|case| case.warnings.clone()).unwrap_or_default(),
        };
        let mut lower_all = |specs: &[TermSpec], list: &str| {
            let lower = |(index, spec): (usize, &TermSpec)| {
                let nominal =
                    spec.nominal.or((robustness == Robustness::Nominal && spec.structure.is_some()).then_some(true));
                let terms = builder
                    .objective(&TermSpec { nominal, ..spec.clone() })
                    .map_err(|error| error.under_item(list, index))?;
                Ok(over_scenarios(&terms, &weights, robustness))
            };
            specs.iter().enumerate().map(lower).collect::<Result<Vec<_>, InputError>>()
        };
        let objectives = lower_all(&model.objectives, "objectives")?;
        let solver = model.solver.clone().unwrap_or_default();
        let toward = match solver.superiorization.as_ref().and_then(|rule| rule.toward.as_ref()) {
            Some(Toward::Terms(specs)) if !specs.is_empty() => {
                let functions =
                    lower_all(specs, "toward").map_err(|error| error.under("superiorization").under("solver"))?;
                Some(weighted_sum(functions.iter().zip(specs.iter().map(|spec| spec.weight.unwrap_or(1.0)))))
            }
            _ => None,
        };
        let constraint = |(index, spec)| {
            builder.constraint(spec, index).map_err(|error: InputError| error.under_item("constraints", index))
        };
        let constraints = model.constraints.iter().enumerate().map(constraint).collect::<Result<_, _>>()?;

        let mut priorities: Vec<i64> = model.objectives.iter().map(|spec| spec.priority.unwrap_or(1)).collect();
        priorities.sort_unstable();
        priorities.dedup();
        let level = |&priority: &i64| {
            let weight =
                |spec: &TermSpec| if spec.priority.unwrap_or(1) == priority { spec.weight.unwrap_or(1.0) } else { 0.0 };
            weighted_sum(objectives.iter().zip(model.objectives.iter().map(weight)))
        };
        let TermBuilder { terms, extra_rows, let_offs, mut warnings, .. } = builder;
        let passed_over = model.goals.iter().filter(|goal| anatomy.rows(&goal.structure).is_err());
        warnings.extend(passed_over.map(|goal| {
            format!("the optional goal `{}` was passed over: `{}` is missing or empty", goal.goal, goal.structure)
        }));
        let mut operands = case.as_ref().map(|case| case.scenarios.clone()).unwrap_or_default();
        operands.push(Arc::new(Operand::new(Matrix::from_rows(variables, extra_rows))));
        let bounds = model.variables.unwrap_or_default();
        let problem = Problem {
            operands,
            lower: vec![bounds.min.unwrap_or(f64::NEG_INFINITY); variables],
            upper: vec![bounds.max.unwrap_or(f64::INFINITY); variables],
            terms,
            levels: priorities.iter().map(level).collect(),
            constraints,
            slack,
            tolerance: model.tolerance(),
        };
        let method = solver.method(&problem, toward).map_err(|error| error.under("solver"))?;
        let normalization = normalization(&model, &anatomy).map_err(|error| error.under("normalize"))?;
        let plan = Self {
            model,
            anatomy,
            case,
            problem,
            method,
            priorities,
            objectives,
            let_offs,
            normalization,
            warnings,
            started,
        };
        pareto::check(&plan)?;
        Ok(plan)
    }
}

/// One objective's function, from its term in each scenario or its one term for all.
fn over_scenarios(terms: &[usize], weights: &[f64], robustness: Robustness) -> Function {
    let sum = |parts| Sum { parts, constant: 0.0 };
    let branches = match (robustness, terms) {
        (Robustness::WorstCase, _) => {
            (0..weights.len()).map(|scenario| sum(vec![(1.0, terms[scenario % terms.len()])])).collect()
        }
        (_, &[term]) => vec![sum(vec![(1.0, term)])],
        _ => vec![sum(weights.iter().copied().zip(terms.iter().copied()).filter(|part| part.0 > 0.0).collect())],
    };
    Function { branches }
}

/// Of at least one function, all with as many branches.
pub(super) fn weighted_sum<'a>(functions: impl Iterator<Item = (&'a Function, f64)>) -> Function {
    let scaled = functions.map(|(function, weight)| {
        let scale = |sum: &Sum| Sum {
            parts: sum.parts.iter().map(|part| (weight * part.0, part.1)).filter(|part| part.0 > 0.0).collect(),
            constant: 0.0,
        };
        Function { branches: function.branches.iter().map(scale).collect() }
    });
    scaled.reduce(|sum, other| sum.plus(&other)).unwrap_or(Function { branches: vec![Sum::default()] })
}

fn count_variables(case: Option<&Case>, model: &Model) -> Result<usize, InputError> {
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

fn check_numbers(model: &Model, variables: usize) -> Result<(), InputError> {
    let terms = model.objectives.len() + model.constraints.len() + model.goals.len();
    if terms == 0 {
        return Err(InputError::missing("/objectives", "the model has no objectives, constraints or goals"));
    }
    if terms + model.structures.len() > MOST_TERMS {
        return Err(InputError::new(
            Code::TooLarge,
            "",
            format!("the model has over {MOST_TERMS} terms, goals and derived structures"),
        ));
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

fn resolve_defaults(model: &mut Model) -> Slack {
    let given = model.slack.unwrap_or_default();
    let slack = Slack { relative: given.relative.unwrap_or(0.1), absolute: given.absolute.unwrap_or(1e-8) };
    model.slack = Some(SlackSpec { relative: Some(slack.relative), absolute: Some(slack.absolute) });
    (model.dose_tolerance, model.tolerance) = (Some(model.dose_tolerance()), Some(model.tolerance()));
    model.solver = Some(model.solver.take().unwrap_or_default().resolved());
    slack
}

/// Probabilities that sum to one.
fn scenario_weights(case: Option<&Case>, model: &Model) -> Result<Vec<f64>, InputError> {
    let scenarios = case.map_or(1, |case| case.scenarios.len());
    let weights = model.scenario_weights.clone().unwrap_or(vec![1.0; scenarios]);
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
    let is_used = model.scenario_weights.is_none() || model.robustness.unwrap_or_default() == Robustness::Expected;
    require(is_used, "/scenario_weights", "given", "left out unless `robustness` is `expected`")?;
    Ok(weights.iter().map(|weight| weight / total).collect())
}

fn normalization(model: &Model, anatomy: &Anatomy) -> Result<Option<Metric>, InputError> {
    let Some(spec) = &model.normalize else { return Ok(None) };
    require(spec.dose > 0.0 && spec.dose <= LARGEST_NUMBER, "/dose", spec.dose, "positive")?;
    anatomy.rows(&spec.structure).map_err(|error| error.under("structure"))?;
    Metric::parse_dose_statistic(&spec.metric, &spec.structure, anatomy)
        .map(Some)
        .map_err(|error| error.under("metric"))
}
