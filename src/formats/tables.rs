//! Results as CSV.

use crate::plan::{Dvh, GoalResult};
use std::io;

/// A leading apostrophe stops a spreadsheet from taking users' text for a formula.
fn inert(text: &str) -> String {
    if text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r', '\n']) {
        format!("'{text}")
    } else {
        text.to_owned()
    }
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
    columns.extend(
        dvh.bands
            .iter()
            .flat_map(|(name, band)| [(inert(name) + " (low)", &band.low), (inert(name) + " (high)", &band.high)]),
    );
    let rows = (0..dvh.dose.len()).map(|point| columns.iter().map(|column| column.1[point].to_string()).collect());
    write(columns.iter().map(|column| column.0.clone()).collect(), rows)
}

pub fn goals(goals: &[GoalResult]) -> io::Result<Vec<u8>> {
    let row = |goal: &GoalResult| {
        let (worst, verdict) = (goal.worst.unwrap_or(goal.value), if goal.pass { "pass" } else { "fail" });
        vec![
            inert(&goal.structure),
            inert(&goal.goal),
            goal.priority.to_string(),
            goal.value.to_string(),
            worst.to_string(),
            goal.unit.clone(),
            verdict.into(),
        ]
    };
    write(
        ["structure", "goal", "priority", "value", "worst", "unit", "result"].map(String::from).to_vec(),
        goals.iter().map(row),
    )
}
