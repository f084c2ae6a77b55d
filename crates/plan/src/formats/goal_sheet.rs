//! Goals from a spreadsheet. Every row and column is used, refused, or named in a note.

use super::io::bad_file;
use super::io::sheet::{PassedOver, Row, Sheet, is_number};
use super::io::text::{excerpt, key};
use crate::model::QuantityName;
use crate::{Goal, InputError, Warning, has_comparison};

const STRUCTURE: &[&str] = &["structure", "structurename", "structureid", "roi", "roiname", "voi", "organ", "name"];
const PRIORITY: &[&str] = &["priority", "prio", "rank"];
const QUANTITY: &[&str] = &["quantity"];
const OPTIONAL: &[&str] = &["optional"];
const VARIATION: &[&str] = &["variation", "acceptable", "acceptablevariation", "variationacceptable"];
/// A goal may be spread over several columns, which are joined in this order.
const GOAL_PARTS: [&[&str]; 4] = [
    &["goal", "clinicalgoal", "dosegoal", "constraint", "objective", "criterion", "metric"],
    &["operator", "comparison", "relation", "op"],
    &["limit", "value", "threshold"],
    &["unit", "units"],
];
const REMARKS: &[&str] = &["note", "notes", "comment", "comments", "description", "remark", "remarks"];

struct Columns {
    structure: usize,
    goal: Vec<usize>,
    variation: Option<usize>,
    priority: Option<usize>,
    optional: Option<usize>,
    quantity: Option<usize>,
    /// Those with a blank heading.
    unnamed: Vec<usize>,
    count: usize,
}

impl Columns {
    fn without_heading() -> Self {
        Self {
            structure: 0,
            goal: vec![1],
            variation: None,
            priority: Some(2),
            optional: None,
            quantity: None,
            unnamed: Vec::new(),
            count: 3,
        }
    }

    fn of_heading(row: &Row) -> Result<Option<Self>, InputError> {
        let (Some(structure), Some(_)) = (row.column(STRUCTURE), row.column(GOAL_PARTS[0])) else { return Ok(None) };
        let goal: Vec<usize> = GOAL_PARTS.iter().filter_map(|names| row.column(names)).collect();
        let [variation, priority, optional, quantity] =
            [VARIATION, PRIORITY, OPTIONAL, QUANTITY].map(|names| row.column(names));
        let is_used = |column: usize| {
            goal.contains(&column) || [Some(structure), variation, priority, optional, quantity].contains(&Some(column))
        };
        let unused = (0..row.cells.len())
            .filter(|&column| !is_used(column) && !REMARKS.contains(&key(row.cell(column)).as_str()));
        let (unnamed, named): (Vec<usize>, Vec<usize>) = unused.partition(|&column| key(row.cell(column)).is_empty());
        if let Some(&column) = named.first() {
            let hint = if key(row.cell(column)).contains("weight") {
                ". Goals have priorities, where 1 comes first, and no weights"
            } else {
                ""
            };
            return Err(row.error(format!("the column `{}` is not used; the columns are structure, goal, priority, variation, optional, quantity and comment{hint}", excerpt(row.cell(column)))));
        }
        Ok(Some(Self { structure, goal, variation, priority, optional, quantity, unnamed, count: row.cells.len() }))
    }

    fn goal(&self, sheet: &Sheet, row: &Row) -> Result<Goal, InputError> {
        if row.cells.len() > self.count || row.cell(self.structure).is_empty() {
            return Err(row.error(format!(
                "expected a structure and its goal in {} cells; put a goal that has a comma in quotes",
                self.count
            )));
        }
        let filled = |column: Option<usize>| column.filter(|&column| !row.cell(column).is_empty());
        let mut goal = self.goal.iter().map(|&column| row.cell(column)).collect::<Vec<_>>().join(" ");
        if !has_comparison(&goal) {
            let (structure, goal) = (excerpt(row.cell(self.structure)), excerpt(goal.trim()));
            return Err(row.error(format!("cannot read the goal `{goal}` of `{structure}`: it has no <=, >=, < or >. If this row is a heading, name its columns structure, goal and priority")));
        }
        goal.extend(filled(self.variation).map(|column| format!(" ({})", row.cell(column))));
        let flag = |column: usize| match key(row.cell(column)).as_str() {
            "true" | "yes" | "y" | "x" | "1" => Ok(true),
            "false" | "no" | "n" | "0" => Ok(false),
            _ => Err(row.error(format!("`optional` is `{}`; write yes or no", excerpt(row.cell(column))))),
        };
        let quantity = |column: usize| {
            let known = QuantityName::ALL.into_iter().find(|name| key(&name.to_string()) == key(row.cell(column)));
            known.ok_or_else(|| {
                row.error(format!(
                    "`quantity` is `{}`; write dose, physical_dose, effect or let_dose",
                    excerpt(row.cell(column))
                ))
            })
        };
        Ok(Goal {
            quantity: filled(self.quantity).map(quantity).transpose()?,
            structure: row.cell(self.structure).to_owned(),
            goal,
            priority: filled(self.priority).map(|column| sheet.index(row, column)).transpose()?.map(i64::from),
            optional: filled(self.optional).map(flag).transpose()?,
        })
    }
}

/// Whether a row above the heading could be meant as a goal.
fn resembles_a_goal(row: &Row) -> bool {
    let names_a_statistic = |cell: &&str| {
        let cell = key(cell);
        let after = ["dc", "cv", "d", "v"].into_iter().find_map(|letter| cell.strip_prefix(letter)).unwrap_or(&cell);
        (after != cell && after.starts_with(|c: char| c.is_ascii_digit()))
            || ["mean", "max", "min", "median"].iter().any(|word| after.starts_with(word))
    };
    row.cells.iter().any(|cell| has_comparison(cell)) || row.cells[1..].iter().any(names_a_statistic)
}

/// The goals, and notes on what was passed over.
pub fn read(text: &str) -> Result<(Vec<Goal>, Vec<Warning>), InputError> {
    let (sheet, mut has_heading) = (Sheet::new(text), false);
    sheet.for_each(|row| Columns::of_heading(&row).map(|found| has_heading |= found.is_some()))?;
    let (mut columns, mut goals, mut passed_over) = (None, Vec::new(), PassedOver::new("goals"));
    sheet.for_each(|row| {
        if let Some(found) = Columns::of_heading(&row)? {
            columns = Some(found);
        } else if columns.is_none() && has_heading && resembles_a_goal(&row) {
            return Err(row.error(format!(
                "`{}` looks like a goal, but stands above the heading",
                excerpt(&row.cells.join(" "))
            )));
        } else if columns.is_none() && (has_heading || (row.cells.len() == 1 && !resembles_a_goal(&row))) {
            passed_over.title(&row);
        } else {
            let columns = columns.get_or_insert_with(Columns::without_heading);
            goals.push(columns.goal(&sheet, &row)?);
            // The first column may number the rows, as pandas writes it.
            let is_of_goal =
                |&&column: &&usize| column > 0 && (is_number(row.cell(column)) || has_comparison(row.cell(column)));
            if let Some(&column) = columns.unnamed.iter().find(is_of_goal) {
                return Err(row.error(format!(
                    "column {} has `{}` but no heading; name it priority, variation or comment",
                    column + 1,
                    excerpt(row.cell(column))
                )));
            }
            columns.unnamed.iter().for_each(|&column| passed_over.cell(&row, column));
        }
        Ok(())
    })?;
    if goals.is_empty() {
        return Err(bad_file(
            "the file holds no goals; expected CSV with the columns `structure`, `goal` and `priority`",
        ));
    }
    Ok((goals, passed_over.into_warnings()))
}
