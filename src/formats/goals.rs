//! Goals from a spreadsheet or from PortPy's clinical criteria, and the choice of a job's model.

use super::sheet::{Row, Sheet};
use super::text::{excerpt, key};
use super::{bad_file, decode, portpy};
use crate::plan::{Case, Goal, InputError, Model};

const STRUCTURE: &[&str] = &["structure", "structurename", "roi", "voi", "organ", "name"];
const PRIORITY: &[&str] = &["priority", "prio", "rank"];
/// A goal may be spread over several columns, which are joined in this order.
const GOAL_PARTS: [&[&str]; 4] = [
    &["goal", "clinicalgoal", "constraint", "objective", "criterion", "metric"],
    &["operator", "comparison", "relation", "op"],
    &["limit", "value", "threshold"],
    &["unit", "units"],
];
const REMARKS: &[&str] = &["", "note", "notes", "comment", "comments", "description", "remark", "remarks"];

pub enum GoalFile {
    Goals(Vec<Goal>),
    PortPy(portpy::Criteria),
}

/// Whether a file given as the model is really a file of goals.
pub fn holds_goals(bytes: &[u8]) -> bool {
    decode(bytes).is_ok_and(|text| {
        if text.trim_start().starts_with(['{', '[']) {
            portpy::is_criteria(&text)
        } else {
            text.contains(['<', '>', '≤', '≥']) || !text.contains('{') && text.to_lowercase().contains("structure")
        }
    })
}

pub fn read_goals(bytes: &[u8]) -> Result<GoalFile, InputError> {
    let read = |text: &str| match text.trim_start().chars().next() {
        Some('{') => portpy::Criteria::read(text).map(GoalFile::PortPy),
        Some('[') => crate::plan::parse_json_value(text).map(GoalFile::Goals),
        _ => read_csv(text).map(GoalFile::Goals),
    };
    decode(bytes).and_then(|text| read(&text)).map_err(|error| error.under("goals"))
}

/// The given model with any goals added; with neither, the model in the case's own files.
pub fn choose_model(model: Option<Model>, goals: Option<GoalFile>, case: Option<&Case>) -> Result<Model, InputError> {
    let missing = || {
        Err(InputError::missing(
            "/model",
            "a job needs a `model`, or `goals`, or a matRad file with objectives in its `cst`",
        ))
    };
    let Some(goals) = goals else { return model.map(Ok).or_else(|| case?.model.clone()).unwrap_or_else(missing) };
    let mut model = model.unwrap_or_default();
    match goals {
        GoalFile::Goals(goals) => model.goals.extend(goals),
        GoalFile::PortPy(criteria) => criteria.add_to(&mut model, case).map_err(|error| error.under("goals"))?,
    }
    Ok(model)
}

struct Columns {
    structure: usize,
    goal: Vec<usize>,
    priority: Option<usize>,
    count: usize,
}

fn heading(row: &Row) -> Result<Option<Columns>, InputError> {
    let (Some(structure), Some(_)) = (row.column(STRUCTURE), row.column(GOAL_PARTS[0])) else { return Ok(None) };
    let columns = Columns {
        structure,
        goal: GOAL_PARTS.iter().filter_map(|names| row.column(names)).collect(),
        priority: row.column(PRIORITY),
        count: row.cells.len(),
    };
    let is_used =
        |column: usize| column == structure || columns.goal.contains(&column) || columns.priority == Some(column);
    match (0..row.cells.len()).find(|&column| !is_used(column) && !REMARKS.contains(&key(row.cell(column)).as_str())) {
        Some(column) => Err(row.error(format!(
            "the column `{}` is not used; the columns are structure, goal, priority and comment",
            excerpt(row.cell(column))
        ))),
        None => Ok(Some(columns)),
    }
}

fn read_csv(text: &str) -> Result<Vec<Goal>, InputError> {
    let (sheet, mut columns, mut goals) = (Sheet::new(text), None, Vec::new());
    sheet.for_each(|row| {
        if let Some(found) = heading(&row)? {
            columns = Some(found);
            return Ok(());
        }
        if columns.is_none() && !row.cell(1).contains(['<', '>', '≤', '≥', '?']) {
            return Ok(());
        }
        let columns = columns.get_or_insert(Columns { structure: 0, goal: vec![1], priority: Some(2), count: 3 });
        if row.cells.len() > columns.count || row.cell(columns.structure).is_empty() {
            return Err(row.error(format!(
                "expected a structure and its goal in {} cells; put a goal that has a comma in quotes",
                columns.count
            )));
        }
        let priority = columns
            .priority
            .filter(|&column| !row.cell(column).is_empty())
            .map(|column| sheet.index(&row, column))
            .transpose()?;
        let goal = columns.goal.iter().map(|&column| row.cell(column)).collect::<Vec<_>>().join(" ");
        goals.push(Goal {
            structure: row.cell(columns.structure).to_owned(),
            goal,
            priority: priority.map(i64::from),
            optional: None,
        });
        Ok(())
    })?;
    if goals.is_empty() {
        Err(bad_file("the file holds no goals; expected CSV with the columns `structure`, `goal` and `priority`"))
    } else {
        Ok(goals)
    }
}
