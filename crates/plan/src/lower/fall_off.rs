//! The ceiling of `fall_off`. It starts a little over each target's dose, and falls linearly with the distance from it.

use super::anatomy::Anatomy;
use super::distance::{Extent, distances};
use crate::case::{Case, Grid};
use crate::error::{InputError, require};
use crate::model::{FunctionName, Model, TermSpec};
use rayon::prelude::*;

/// In % of a target's dose: the ceiling inside it, which is under ICRU 50's 107 %, and far from it.
pub const START_PERCENT: f64 = 105.0;
const END_PERCENT: f64 = 50.0;
/// Where it reaches its end. Photon plans fall to half their dose about this far from a large target.
pub const DISTANCE_MM: f64 = 25.0;
pub const MOST_PERCENT: f64 = 1e6;
/// Different doses among the targets. Each needs a distance transform of the grid.
const MOST_DOSES: usize = 32;

/// The targets that have one dose.
pub struct DoseLevel {
    dose: f64,
    /// Each row's, from the nearest of those targets.
    distances_mm: Vec<f64>,
}

fn distinct_doses(model: &Model, anatomy: &Anatomy) -> Vec<f64> {
    let mut doses: Vec<f64> = anatomy.targets(model).into_values().filter(|&dose| dose > 0.0).collect();
    doses.sort_by(f64::total_cmp);
    doses.dedup();
    doses
}

/// The memory that the ceilings take to make, or zero if the model has none.
pub fn working_bytes(case: &Case, model: &Model, anatomy: &Anatomy) -> u64 {
    let has_term = model.terms().any(|spec| spec.function == FunctionName::FallOff);
    let of_hot_spot = usable_grid(case, model, anatomy).filter(|_| !anatomy.prescribed_or_covered().is_empty());
    let grid = case.geometry.grid.as_ref().filter(|_| has_term).or(of_hot_spot);
    let for_one = grid.map_or(0, |grid| Extent::of(grid).bytes() + 9 * grid.voxel_of_row.len() as u64);
    for_one * distinct_doses(model, anatomy).len().min(MOST_DOSES) as u64
}

/// The case's grid, if `fall_off` can be had at a cost in proportion to the case.
pub fn usable_grid<'a>(case: &'a Case, model: &Model, anatomy: &Anatomy) -> Option<&'a Grid> {
    /// The box around a patient has a few voxels for each row, and a small one costs nothing in any case.
    const MOST_VOXELS_FOR_A_ROW: usize = 100;
    const FREE_VOXELS: usize = 1 << 20;
    let is_compact =
        |grid: &&Grid| Extent::of(grid).voxels() <= FREE_VOXELS + MOST_VOXELS_FOR_A_ROW * grid.voxel_of_row.len();
    let has_targets = (1..=MOST_DOSES).contains(&distinct_doses(model, anatomy).len());
    case.geometry.grid.as_ref().filter(is_compact).filter(|_| has_targets)
}

pub fn dose_levels(case: &Case, model: &Model, anatomy: &Anatomy) -> Result<Vec<DoseLevel>, InputError> {
    let missing = |what: &str| InputError::missing("/function", format!("`fall_off` needs {what}"));
    let grid =
        case.geometry.grid.as_ref().ok_or_else(|| missing("the voxels' positions: send `geometry` with a `grid`"))?;
    let (targets, doses) = (anatomy.targets(model), distinct_doses(model, anatomy));
    if doses.is_empty() {
        return Err(missing("targets to fall from: give the model a `prescription` for each"));
    }
    if doses.len() > MOST_DOSES {
        return Err(missing(&format!("at most {MOST_DOSES} different doses among the targets")));
    }
    let level = |&dose: &f64| {
        let mut inside = vec![false; grid.voxel_of_row.len()];
        let rows = targets.iter().filter(|target| *target.1 == dose).flat_map(|target| &anatomy.structures[*target.0]);
        rows.for_each(|&row| inside[row as usize] = true);
        DoseLevel { dose, distances_mm: distances(grid, grid.spacing_mm, &inside, false) }
    };
    Ok(doses.par_iter().map(level).collect())
}

/// For each of the rows, the highest of the targets' ceilings there, in Gy.
pub fn ceilings(levels: &[DoseLevel], spec: &TermSpec, rows: &[u32]) -> Result<Vec<f64>, InputError> {
    let (start, end) = (spec.start_percent.unwrap_or(START_PERCENT), spec.end_percent.unwrap_or(END_PERCENT));
    let distance = spec.distance_mm.unwrap_or(DISTANCE_MM);
    require(distance > 0.0 && distance <= 1e6, "/distance_mm", distance, "positive, and at most 1e6")?;
    require((0.0..=MOST_PERCENT).contains(&start), "/start_percent", start, "zero or more, and at most 1e6")?;
    require((0.0..=start).contains(&end), "/end_percent", end, &format!("from 0 to `start_percent`, {start}"))?;
    let ceiling = |level: &DoseLevel, row: u32| {
        level.dose / 100.0 * (start - (start - end) * (level.distances_mm[row as usize] / distance).min(1.0))
    };
    Ok(rows.iter().map(|&row| levels.iter().map(|level| ceiling(level, row)).fold(0.0, f64::max)).collect())
}
