//! What a planner should know of a finished plan, although nobody asked.

use super::goals::GoalResult;
use crate::case::{PerScenario, Scenario, Volume};
use crate::goals::{Bounds, blockers};
use crate::lower::{Origin, Plan, floors};
use crate::warning::Warning;
use isodose_solver::Products;

/// Where and by how much the dose is over the hot spot limit.
pub fn hot_spot(plan: &Plan, doses: &PerScenario<&[f64]>) -> Option<Warning> {
    let (case, limit) = (plan.case.as_ref()?, plan.hot_spot.as_ref().filter(|limit| limit.is_prescribed)?);
    let ceilings = limit.ceilings(case, &plan.model, &plan.anatomy);
    let hottest_in = |row: usize| doses.iter().map(|dose| dose[row]).fold(f64::NEG_INFINITY, f64::max);
    let over: Vec<usize> = (0..ceilings.len()).filter(|&row| hottest_in(row) > ceilings[row] * (1.0 + 1e-9)).collect();
    let excess = |row: usize| hottest_in(row) - ceilings[row];
    let row = over.iter().copied().max_by(|&a, &b| excess(a).total_cmp(&excess(b)))?;
    let holders = case.structures.iter().filter(|(_, rows)| rows.contains(&(row as u32)));
    let scenario = doses.scenarios().find(|&scenario| doses[scenario][row] == hottest_in(row));
    Some(Warning::HotSpot {
        dose: hottest_in(row),
        limit: ceilings[row],
        percent: limit.percent,
        voxels: over.len(),
        structure: holders.min_by_key(|(_, rows)| rows.len()).map(|(name, _)| name.clone()),
        row,
        position_mm: case.geometry.grid.as_ref().map(|grid| grid.position_mm(row)).map(|[z, y, x]| [x, y, z]),
        scenario: scenario.filter(|&scenario| scenario != Scenario::NOMINAL).map(Scenario::number),
    })
}

/// Where a plan from goals breaks `cold_spot`, and why. `steps` are as for `broken_goals`.
pub fn cold_spots(plan: &Plan, bounds: &Bounds, products: &Products, steps: &[(String, &Products)]) -> Vec<Warning> {
    let warning = |(name, floor): (String, f64)| {
        let whole = plan.anatomy.volume(&name).ok()?;
        let places = plan.anatomy.well_filled(&whole);
        let (rows, sizes): (Vec<u32>, _) =
            places.into_iter().map(|place| (whole.rows[place], whole.sizes[place])).unzip();
        let volume = Volume { rows: &rows, sizes, ..whole };
        let coldest = |products: &Products| {
            let distributions =
                plan.quantities.doses(products).iter().map(|dose| volume.distribution(dose)).collect::<Vec<_>>();
            distributions.into_iter().min_by(|a, b| a.dose_at(1.0).total_cmp(&b.dose_at(1.0)))
        };
        let is_cold = |products: &Products| coldest(products).is_some_and(|each| each.dose_at(1.0) < floor);
        let found = coldest(products).filter(|each| each.dose_at(1.0) < floor)?;
        let reason = match steps.iter().rfind(|step| !is_cold(step.1)) {
            Some((step, _)) => Some(format!("It was kept until {step} broke it")),
            None => blockers(plan, bounds, &Origin::Floor(name.clone())),
        };
        let (dose, percent) = (found.dose_at(1.0), 100.0 * (1.0 - found.share_at(floor)));
        Some(Warning::ColdSpot { structure: name.clone(), dose, limit: floor, percent, reason })
    };
    floors(&plan.model, &plan.anatomy).into_iter().map(|(name, floor)| (name, floor.dose)).filter_map(warning).collect()
}

/// Marks each failing goal that passed before a later step, and returns a warning for it.
/// `steps` holds each step's name with the products before it, in order.
pub fn broken_goals(plan: &Plan, goals: &mut [GoalResult], steps: &[(String, &Products)]) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for (result, goal) in goals.iter_mut().zip(&plan.anatomy.goals).filter(|(result, _)| !result.pass) {
        let Ok(volume) = plan.anatomy.volume(&goal.goal.structure) else { continue };
        let passed = |products: &Products| {
            goal.passes(
                &plan
                    .quantities
                    .values(goal.goal.quantity(), products)
                    .iter()
                    .map(|dose| volume.distribution(dose))
                    .collect::<Vec<_>>(),
            )
        };
        if let Some((step, _)) = steps.iter().rfind(|step| passed(step.1)) {
            warnings.push(Warning::GoalBroken {
                goal: result.goal.clone(),
                structure: result.structure.clone(),
                step: step.clone(),
            });
            result.add_reason(format!("It was met until {step} broke it."));
            result.broken_by = Some(step.clone());
        }
    }
    warnings
}
