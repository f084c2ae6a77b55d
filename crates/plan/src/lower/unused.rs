//! Refuses each field that would have no effect on this model, method or technique.
//!
//! A result's model has its defaults written out and may be posted again, so those fields pass at their default values.

use super::anatomy::Anatomy;
use super::hot_spot::reference_dose;
use crate::case::Case;
use crate::error::InputError;
use crate::model::{MethodName, Model, Robustness, SolverSpec, Technique, TermSpec, Toward};
use isodose_solver::Slack;

/// A field's pointer, whether it is given, whether it has an effect, and what it needs to have one.
type Rule = (&'static str, bool, bool, &'static str);

/// A tolerance or a slack asks for room. A model with nothing to give room to keeps any strict one.
fn is_looser(given: Option<f64>, default: f64) -> bool {
    given.is_some_and(|given| given > default)
}

fn of_solver(model: &Model) -> Vec<Rule> {
    let (solver, usual) = (model.solver.clone().unwrap_or_default(), Model::default());
    let defaults = SolverSpec { method: solver.method, ..SolverSpec::default() }.resolved();
    let (is_level_set, levels) = (solver.method == Some(MethodName::LevelSet), model.priorities().len());
    let (slack, has_limit) =
        (model.slack.unwrap_or_default(), |in_gy| model.constraints.iter().any(|spec| spec.is_limit_in_gy() == in_gy));
    let toward = match solver.superiorization.as_ref().and_then(|rule| rule.toward.as_ref()) {
        Some(Toward::Terms(specs)) => Some(specs),
        _ => None,
    };
    let has_priority = toward.is_some_and(|specs| specs.iter().any(|spec| spec.priority.is_some()));
    vec![
        ("/solver/gap", solver.gap.is_some(), !is_level_set, "the method `auto`, since `level_set` proves nothing"),
        ("/solver/gap", solver.gap.is_some() && solver.gap != defaults.gap, levels > 0, "an objective"),
        (
            "/solver/reduction",
            is_level_set && solver.reduction.is_some() && solver.reduction != defaults.reduction,
            levels > 0,
            "an objective",
        ),
        (
            "/solver/superiorization/toward",
            toward.is_some(),
            toward.is_some_and(|specs| !specs.is_empty()) && !has_priority,
            "terms, and none with a `priority`",
        ),
        (
            "/slack/relative",
            is_looser(slack.relative, Slack::DEFAULT.relative),
            levels > 1,
            "objectives of several priorities",
        ),
        (
            "/slack/absolute",
            is_looser(slack.absolute, Slack::DEFAULT.absolute),
            levels > usize::from(is_level_set),
            "an objective, or with `level_set` several priorities",
        ),
        (
            "/dose_tolerance",
            is_looser(model.dose_tolerance, usual.dose_tolerance()),
            has_limit(true),
            "a constraint on a dose; goals are judged exactly",
        ),
        (
            "/tolerance",
            is_looser(model.tolerance, usual.tolerance()),
            has_limit(false) || levels > usize::from(!is_level_set),
            "a constraint that is not in Gy, or several priorities; a limit in Gy takes `dose_tolerance`",
        ),
    ]
}

fn of_safeguards(model: &Model, anatomy: &Anatomy) -> Vec<Rule> {
    let (is_from_goals, usual) = (model.goals_first == Some(true), Model::default());
    let is_given =
        |given: Option<Option<f64>>, default| given.flatten().is_some() && !(is_from_goals && given == Some(default));
    let has_coverage = anatomy.dose_goals().any(|goal| goal.covers());
    vec![
        (
            "/hot_spot",
            is_given(model.hot_spot, usual.hot_spot()),
            reference_dose(model, anatomy).is_some(),
            "a `prescription` or a coverage goal to be a percentage of",
        ),
        (
            "/cold_spot",
            is_given(model.cold_spot, usual.cold_spot()),
            is_from_goals,
            "a plan from goals; add `goals_first`, or give the target a `min_dose` constraint",
        ),
        (
            "/cold_spot",
            is_given(model.cold_spot, usual.cold_spot()),
            has_coverage,
            "a goal that asks a dose of 90 % of a target or more",
        ),
    ]
}

fn of_case(case: Option<&Case>, model: &Model) -> Vec<Rule> {
    let has_scenarios = case.is_some_and(|case| case.dose.count() > 1);
    let objectives: Vec<&TermSpec> = model.objectives.iter().filter(|spec| spec.structure.is_some()).collect();
    let varies = has_scenarios && objectives.iter().any(|spec| spec.nominal != Some(true));
    let over_scenarios = "a case with several scenarios, and an objective that is not `nominal`; constraints and goals hold in every scenario";
    vec![
        ("/robustness", model.robustness == Some(Robustness::WorstCase), varies, over_scenarios),
        (
            "/robustness",
            model.robustness == Some(Robustness::Nominal),
            !objectives.is_empty(),
            "an objective on a structure; constraints and goals hold in every scenario",
        ),
        ("/scenario_weights", model.scenario_weights.is_some(), varies, over_scenarios),
        ("/prescription", model.prescription.is_some(), case.is_some(), "a case"),
        ("/aliases", !model.aliases.is_empty(), case.is_some(), "a case"),
        ("/patient", model.patient.is_some(), case.is_some(), "a case"),
        ("/physical_dose", model.physical_dose.is_some(), case.is_some(), "a case"),
    ]
}

fn of_delivery(model: &Model) -> Vec<Rule> {
    let Some(spec) = model.delivery() else { return Vec::new() };
    let is = |technique| spec.technique == technique;
    let (for_arcs, for_spots) = ("the technique `vmat`", "the technique `spot_scanning`");
    vec![
        ("/delivery/arcs", spec.arcs.is_some(), is(Technique::Vmat), for_arcs),
        ("/delivery/max_seconds", spec.max_seconds.is_some(), is(Technique::Vmat), for_arcs),
        ("/delivery/min_spot_mu", spec.min_spot_mu.is_some(), is(Technique::SpotScanning), for_spots),
        ("/delivery/scanner", spec.scanner.is_some(), is(Technique::SpotScanning), for_spots),
        (
            "/delivery/machine",
            spec.machine.is_some(),
            !is(Technique::SpotScanning),
            "a technique with leaves; spots take a `scanner`",
        ),
        (
            "/delivery/max_segments",
            spec.max_segments.is_some(),
            is(Technique::StepAndShoot),
            "the technique `step_and_shoot`",
        ),
    ]
}

/// For a model that has its default objectives.
pub fn refuse_unused_fields(case: Option<&Case>, model: &Model, anatomy: &Anatomy) -> Result<(), InputError> {
    let rules = [of_solver(model), of_safeguards(model, anatomy), of_case(case, model), of_delivery(model)];
    match rules.into_iter().flatten().find(|&(_, is_given, has_effect, _)| is_given && !has_effect) {
        Some((pointer, .., need)) => {
            let field = pointer[1..].replace('/', ".");
            Err(InputError::invalid(
                pointer,
                format!("`{field}` would have no effect, and must be left out: it needs {need}"),
            ))
        }
        None => Ok(()),
    }
}
