//! Each voxel's α and β for photons, and the terms of a file that plans in effect.

use super::cst::Voi;
use super::quantity::Measure;
use crate::case::is_radiosensitivity;
use crate::formats::matlab::Value;
use crate::model::{QuantityName, Tissue};
use crate::{FunctionName, Grid, Model, Structures};

/// For each row, from `dij`. `phase` is the CT phase that is planned on.
pub fn of_dij(dij: &Value, phase: usize, rows: usize, grid: Option<&Grid>) -> Option<[Vec<f64>; 2]> {
    let read = |name: &str| {
        let items = dij.field(name).items();
        let values = items.get(phase).or(items.first())?.numbers();
        (values.len() == rows && values.iter().all(is_radiosensitivity)).then_some(values)
    };
    if let (Some(alpha), Some(beta)) = (read("ax"), read("bx")) {
        return Some([alpha.to_vec(), beta.to_vec()]);
    }
    // pyRadPlan reorders the matrices' rows for matRad, but leaves these two with x fastest.
    let in_row_order = |values: &[f64]| Some(grid?.voxel_of_row.iter().map(|&voxel| values[voxel as usize]).collect());
    Some([in_row_order(read("alphax")?)?, in_row_order(read("betax")?)?])
}

/// The same from `cst`, where the lower `Priority` number wins an overlap. Every structure must state its tissue.
pub fn of_cst(vois: &[Voi], structures: &Structures, rows: usize) -> Option<[Vec<f64>; 2]> {
    let (mut weakest_first, mut values) = (Vec::from_iter(vois), [vec![0.0; rows], vec![0.0; rows]]);
    weakest_first.sort_by(|a, b| b.priority.total_cmp(&a.priority));
    for voi in weakest_first {
        let Tissue { alpha_x, beta_x } = voi.tissue?;
        structures[&voi.name]
            .iter()
            .for_each(|&row| (values[0][row as usize], values[1][row as usize]) = (alpha_x, beta_x));
    }
    Some(values)
}

/// matRad turns each dose in a term into its effect. `None` if a structure with terms states no tissue.
pub fn in_effect(mut model: Model, vois: &[Voi], measure: Measure, fractions: u32) -> Option<Model> {
    for spec in model.objectives.iter_mut().chain(&mut model.constraints) {
        let Tissue { alpha_x, beta_x } =
            vois.iter().find(|voi| spec.structure.as_ref() == Some(&voi.optimised))?.tissue?;
        let convert =
            |dose: &mut Option<f64>| *dose = dose.map(|dose| dose * (alpha_x + beta_x * dose / f64::from(fractions)));
        convert(&mut spec.dose);
        if spec.function.definition().is_in_gy() {
            convert(&mut spec.at_most);
            convert(&mut spec.at_least);
        }
        let is_linear = matches!(spec.function, FunctionName::MeanDose | FunctionName::Geud) || spec.power == Some(1.0);
        let factor = if measure == Measure::Bed { alpha_x.powi(if is_linear { -1 } else { -2 }) } else { 1.0 };
        (spec.quantity, spec.weight) = (Some(QuantityName::Effect), spec.weight.map(|weight| factor * weight));
    }
    Some(model)
}
