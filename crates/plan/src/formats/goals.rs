//! A file of goals, whether a sheet, JSON or PortPy's clinical criteria, and the choice of a job's model.

use super::goal_sheet;
use super::io::decode;
use super::planners::portpy;
use crate::json::{first_sign, is_meant_as_json};
use crate::{Case, Goal, InputError, Model, Note, Warning, has_comparison};

pub enum GoalFile {
    /// With a note for each part of the file that was passed over.
    Goals(Vec<Goal>, Vec<Warning>),
    PortPy(portpy::Criteria),
}

/// Whether a file given as the model is really a file of goals.
pub fn holds_goals(bytes: &[u8]) -> bool {
    decode(bytes).is_ok_and(|text| {
        if is_meant_as_json(&text) {
            portpy::is_criteria(&text)
        } else {
            has_comparison(&text) || !text.contains('{') && text.to_lowercase().contains("structure")
        }
    })
}

pub fn read_goals(bytes: &[u8]) -> Result<GoalFile, InputError> {
    let read = |text: &str| match first_sign(text) {
        Some('{') => portpy::Criteria::read(text).map(GoalFile::PortPy),
        Some('[') => crate::parse_json_value(text).map(|goals| GoalFile::Goals(goals, Vec::new())),
        _ => goal_sheet::read(text).map(|(goals, notes)| GoalFile::Goals(goals, notes)),
    };
    decode(bytes).and_then(|text| read(&text)).map_err(|error| error.under("goals"))
}

/// The given model with any goals added; where neither asks for anything, the terms in the case's own files.
pub fn choose_model(model: Option<Model>, goals: Option<GoalFile>, case: Option<&Case>) -> Result<Model, InputError> {
    let Some(goals) = goals else { return with_own_terms(model, case) };
    let mut model = model.unwrap_or_default();
    match goals {
        GoalFile::Goals(goals, notes) => {
            model.goals.extend(goals);
            model.notes.extend(notes.into_iter().map(Note::Coded));
        }
        GoalFile::PortPy(criteria) => criteria.add_to(&mut model, case).map_err(|error| error.under("goals"))?,
    }
    Ok(model)
}

fn with_own_terms(model: Option<Model>, case: Option<&Case>) -> Result<Model, InputError> {
    let physical = case
        .filter(|_| model.as_ref().is_some_and(|model| model.physical_dose == Some(true)))
        .and_then(|case| case.stated.physical_model.clone());
    match (model, physical.map(Ok).or_else(|| case?.stated.model.clone())) {
        (Some(model), Some(own)) if model.is_empty() => {
            let Model { objectives, constraints, notes, .. } = own?;
            Ok(Model { objectives, constraints, notes: [notes, model.notes.clone()].concat(), ..model })
        }
        (Some(model), _) => Ok(model),
        (None, own) => own.unwrap_or_else(|| {
            Err(InputError::missing(
                "/model",
                "a job needs a `model`, or `goals`, or a matRad file with objectives in its `cst`",
            ))
        }),
    }
}
