//! The entries of `dij.physicalDose`, a cell of CT phase × shift × range, and how much each counts.

use super::cst;
use crate::formats::io::{Limits, bad_file};
use crate::formats::matlab::{Fields, Value, field};
use crate::warning::Warning;
use crate::{Code, Companion, InputError};
use isodose_solver::linalg::Matrix;
use std::collections::BTreeMap;

/// matRad's names, and pyRadPlan's.
const COMPANIONS: [(&str, Companion); 5] = [
    ("mAlphaDose", Companion::AlphaDose),
    ("alphaDose", Companion::AlphaDose),
    ("mSqrtBetaDose", Companion::SqrtBetaDose),
    ("sqrtBetaDose", Companion::SqrtBetaDose),
    ("mLETDose", Companion::LetDose),
];

pub struct Scenarios {
    /// At least one.
    pub matrices: Vec<Matrix>,
    /// Those that match them.
    pub companions: BTreeMap<Companion, Vec<Matrix>>,
    /// The 0-based CT phases that they belong to.
    pub phases: Vec<usize>,
    /// `multScen.scenProb`, which need not sum to one.
    pub probabilities: Option<Vec<f64>>,
    /// Whether the file has probabilities for them that cannot be read.
    pub lacks_probabilities: bool,
}

/// Each filled entry with its row in the cell, in MATLAB's order, and the number of rows.
fn take_entries(variables: &mut Fields, name: &str) -> (Vec<(usize, Matrix)>, usize) {
    let doses = match variables.get_mut("dij") {
        Some(Value::Structs(elements)) => elements.iter_mut().filter_map(|dij| dij.get_mut(name)).collect(),
        bare => Vec::from_iter(bare),
    };
    let (mut entries, mut most_rows) = (Vec::new(), 1);
    for dose in doses {
        let (rows, items) = match dose {
            Value::Cell { rows, items } => ((*rows).max(1), &mut items[..]),
            single => (1, std::slice::from_mut(single)),
        };
        for (place, item) in items.iter_mut().enumerate() {
            let mut found = Vec::new();
            item.take_sparse("", &mut found);
            entries.extend(found.into_iter().map(|(_, matrix)| (place % rows, matrix)));
        }
        most_rows = most_rows.max(rows);
    }
    // Scenarios that were not computed are left empty.
    let first_is_filled = entries.first().is_some_and(|first| first.1.nonzeros() > 0);
    entries.retain(|entry| entry.1.nonzeros() > 0 || !first_is_filled);
    (entries, most_rows)
}

/// `None` if nothing says that the cell's rows are CT phases, and not scenarios that a user listed.
fn chosen_phases(variables: &Fields, rows: usize) -> Result<Option<Vec<usize>>, InputError> {
    let pln = field(variables, "pln");
    let asked = pln.field("propOpt").field("scen4D");
    let is_4d =
        cst::phases(field(variables, "cst")) > 1 || pln.field("multScen").field("numOfCtScen").number() > Some(1.0);
    match (asked.text(), asked.numbers()) {
        (Some("all"), _) => Ok(Some((0..rows).collect())),
        (None, []) => Ok(is_4d.then(|| vec![0])),
        (None, phases) if phases.iter().all(|phase| phase.fract() == 0.0 && (1.0..=rows as f64).contains(phase)) => {
            Ok(Some(phases.iter().map(|&phase| phase as usize - 1).collect()))
        }
        _ => Err(bad_file(format!("`pln.propOpt.scen4D` must be 'all', or list CT phases from 1 to {rows}"))),
    }
}

pub fn read(variables: &mut Fields, limits: &Limits, warnings: &mut Vec<Warning>) -> Result<Scenarios, InputError> {
    let (entries, rows) = take_entries(variables, "physicalDose");
    let phases = chosen_phases(variables, rows)?;
    let listed = field(variables, "pln").field("multScen").field("scenProb").numbers();
    let is_chosen = |phase: usize| phases.as_ref().is_none_or(|phases| phases.contains(&phase));
    let (filled, mut matrices, mut probabilities) = (entries.len(), Vec::new(), Vec::new());
    for (place, (_, matrix)) in entries.into_iter().enumerate().filter(|(_, entry)| is_chosen(entry.0)) {
        matrices.push(matrix);
        probabilities.extend(listed.get(place).filter(|_| listed.len() == filled));
    }
    if matrices.is_empty() {
        let detail = if variables.contains_key("dij") {
            "`dij.physicalDose` holds no sparse matrix"
        } else {
            "there is a `cst` but no `dij`; send both, in one file or two"
        };
        return Err(InputError::missing("", detail));
    }
    if let Some(phases) = phases.as_ref().filter(|phases| phases.len() < rows) {
        warnings.push(Warning::CtPhases { phases: rows, planned: phases.iter().map(|phase| phase + 1).collect() });
    }
    let is_usable = probabilities.iter().all(|&probability: &f64| probability >= 0.0)
        && probabilities.iter().sum::<f64>().is_normal();
    let has_own = !listed.is_empty() || field(variables, "pln").is_object("multScen");
    let lacks_probabilities = matrices.len() > 1 && !is_usable && has_own;
    if matrices.len() > 1 && !has_own {
        warnings.push(Warning::EqualScenarioWeights { scenarios: matrices.len() });
    }
    let probabilities = (matrices.len() > 1 && is_usable).then_some(probabilities);
    let mut companions = BTreeMap::new();
    for (name, kind) in COMPANIONS {
        let own: Vec<Matrix> = take_entries(variables, name)
            .0
            .into_iter()
            .filter(|entry| is_chosen(entry.0) && entry.1.nonzeros() > 0)
            .map(|entry| entry.1)
            .collect();
        let shapes =
            |matrices: &[Matrix]| matrices.iter().map(|each| (each.rows(), each.columns())).collect::<Vec<_>>();
        if shapes(&own) == shapes(&matrices) {
            companions.insert(kind, own);
        } else if !own.is_empty() {
            let detail = format!(
                "`dij.{name}` does not have the shape of `dij.physicalDose` in each scenario; compute it again, or remove it"
            );
            limits.refuse(InputError::new(Code::ShapeMismatch, "", detail), warnings)?;
        }
    }
    Ok(Scenarios { matrices, companions, phases: phases.unwrap_or(vec![0]), probabilities, lacks_probabilities })
}

/// From 1, as MATLAB users count.
pub fn numbered(phases: &[usize]) -> String {
    phases.iter().map(|phase| (phase + 1).to_string()).collect::<Vec<_>>().join(", ")
}
