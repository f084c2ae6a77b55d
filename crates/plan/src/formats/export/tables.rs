//! Results as CSV.

use crate::{Dvh, GoalResult, Verdict};
use std::io;

/// What one spreadsheet or another splits a file at, whatever it was written with.
const SEPARATORS: [char; 6] = [',', ';', '|', '\t', '\r', '\n'];

/// An apostrophe, wherever a cell could begin, stops a spreadsheet from taking users' text for a formula.
fn inert(text: &str) -> String {
    let guarded = |piece: &str| {
        let is_formula =
            piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(['=', '+', '-', '@']);
        if is_formula { format!("'{piece}") } else { piece.to_owned() }
    };
    let first = if text.starts_with(['\t', '\r', '\n']) { "'" } else { "" };
    first.to_owned() + &text.split_inclusive(SEPARATORS).map(guarded).collect::<String>()
}

fn write(header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> io::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    std::iter::once(header).chain(rows).try_for_each(|row| writer.write_record(row))?;
    writer.into_inner().map_err(|error| error.into_error())
}

/// Values with their 0-based indices.
pub fn column(index: &str, name: &str, values: &[f64]) -> io::Result<Vec<u8>> {
    write(
        vec![index.into(), name.into()],
        values.iter().enumerate().map(|(index, value)| vec![index.to_string(), format!("{value:?}")]),
    )
}

pub fn dvh(dvh: &Dvh) -> io::Result<Vec<u8>> {
    let mut columns = vec![("dose_gy".to_owned(), &dvh.dose)];
    columns.extend(dvh.structures.iter().map(|(name, volumes)| (inert(name), volumes)));
    columns.extend(dvh.further_curves().map(|(name, label, curve)| (format!("{} ({label})", inert(name)), curve)));
    let rows = (0..dvh.dose.len()).map(|point| columns.iter().map(|column| column.1[point].to_string()).collect());
    write(columns.iter().map(|column| column.0.clone()).collect(), rows)
}

/// The columns after `result` are there only if some goal has a reason or a variation.
pub fn goals(goals: &[GoalResult]) -> io::Result<Vec<u8>> {
    const HEADER: [&str; 12] = [
        "structure",
        "goal",
        "priority",
        "value",
        "worst",
        "unit",
        "result",
        "reason",
        "best_possible",
        "out_of_reach",
        "blocked_by",
        "verdict",
    ];
    let columns =
        if goals.iter().any(|goal| goal.reason.is_some() || goal.acceptable.is_some()) { HEADER.len() } else { 7 };
    let row = |goal: &GoalResult| {
        let proof = goal.proof.as_ref();
        let cells = [
            inert(&goal.structure),
            inert(&goal.goal),
            goal.priority.to_string(),
            goal.value.to_string(),
            goal.worst.unwrap_or(goal.value).to_string(),
            goal.unit.clone(),
            if goal.pass { "pass" } else { "fail" }.into(),
            inert(goal.reason.as_deref().unwrap_or_default()),
            proof.and_then(|proof| proof.best_possible).map(|best| best.to_string()).unwrap_or_default(),
            proof.map(|proof| proof.out_of_reach.to_string()).unwrap_or_default(),
            proof.iter().flat_map(|proof| &proof.blocked_by).map(usize::to_string).collect::<Vec<_>>().join(" "),
            goal.verdict.map_or("", Verdict::name).into(),
        ];
        cells[..columns].to_vec()
    };
    write(HEADER[..columns].iter().map(|&name| name.into()).collect(), goals.iter().map(row))
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_cell_starts_a_formula_wherever_the_text_is_split() {
        let texts = ["b;=2*3;", "=1", "a\t @b", "a;\"+1", "a\n-1", "PTV-5; left, high"];
        assert_eq!(texts.map(super::inert), ["b;'=2*3;", "'=1", "a\t' @b", "a;'\"+1", "a\n'-1", "PTV-5; left, high"]);
    }
}
