//! The memory and time that a plan will need, from sizes alone. docs/operations.md compares them with measurements.

use super::anatomy::Anatomy;
use super::budget::Budget;
use super::treatment::Treatment;
use crate::case::Case;
use crate::error::{Code, InputError};
use crate::model::{MOST_PLANS, MethodName, Model, QuantityName, Source};
use isodose_solver::{LARGEST_WORKING_SET, Thresholds};
use std::collections::HashSet;

/// Slacks, multipliers, steps and the like, for each voxel of each term.
const BYTES_PER_TERM_ROW: u64 = 200;
/// Of those, what lowering allocates: a row, an offset and a share, twice for a limit and its penalty.
const LOWERED_BYTES_PER_TERM_ROW: u64 = 40;
/// A term may have a dense gradient, a row in the Newton system and a row of means.
const BYTES_PER_TERM_COLUMN: u64 = 24;
/// The solver's vectors.
const BYTES_PER_VARIABLE: u64 = 800;
/// Each level and each plan of a front keeps a fluence and a warm start, also as JSON.
const KEPT_BYTES_PER_VARIABLE: u64 = 150;
/// Sorting a structure's doses in one scenario.
const BYTES_PER_STRUCTURE_ROW: u64 = 40;
/// A histogram of up to 5,000 points, also as JSON.
const BYTES_PER_CURVE: u64 = 100_000;
/// In the latest and the best plan, in the result, and as JSON.
const BYTES_PER_LEAF_POSITION: u64 = 60;
/// Entries of the matrices that lowering may read, about a minute's worth.
const MOST_ENTRIES_READ: u64 = 50_000_000_000;
/// For one convex solve on two cores. A term's row costs as much as this many entries of the matrix.
const ENTRIES_PER_SECOND: f64 = 2e7;
const ENTRIES_PER_TERM_ROW: u64 = 50;
/// Multiplications in the factorisations of such a solve.
const DENSE_WORK_PER_SECOND: f64 = 3e10;
/// Iterations of the projection methods that take as long as that solve, over all their feasibility problems.
const PROJECTIONS_PER_SOLVE: f64 = 200.0;
/// Solves that goals take as long as, and the factor that delivery or a choice of beams adds (docs/performance.md).
const SOLVES_FOR_GOALS: f64 = 2.0;
const LATER_STEP_FACTOR: f64 = 2.0;

#[derive(Debug, Clone, Copy)]
pub struct Footprint {
    /// At the peak, with the case, and with Newton matrices over the largest working set.
    pub bytes: u64,
    /// As many variables as the memory left holds Newton matrices for.
    pub largest_working_set: usize,
    /// A rough guess, good to a factor of a few.
    pub seconds: f64,
}

/// What the solver's terms will come to.
#[derive(Default)]
struct Terms {
    count: u64,
    rows: u64,
    entries_read: u64,
}

fn rows_of(case: Option<&Case>) -> u64 {
    case.map_or(0, |case| case.matrix().rows() as u64)
}

fn matrix_bytes(case: Option<&Case>) -> u64 {
    case.map_or(0, Case::bytes_of_matrices)
}

/// Whatever the terms: each matrix as it was uploaded and again in tiles, the doses, and the structures' statistics.
fn case_bytes(case: Option<&Case>, structures: u64, structure_rows: u64) -> u64 {
    let scenarios = case.map_or(0, |case| case.dose.count() as u64);
    let in_each_scenario = 32 * rows_of(case) + BYTES_PER_STRUCTURE_ROW * structure_rows;
    2 * matrix_bytes(case) + scenarios * in_each_scenario + BYTES_PER_CURVE * structures * scenarios.min(3)
}

/// A copy of each dose matrix with another constant RBE or none, and for a variable RBE the tangents and the
/// relaxation's three matrices. Each is in f64, and also in tiles.
fn biology_bytes(case: &Case, model: &Model) -> u64 {
    let is_variable = model.variable_rbe().is_some();
    let names_physical = is_variable || model.quantities().any(|name| name == QuantityName::PhysicalDose);
    let of_variable = if case.matrix().columns() <= Thresholds::DEFAULT.most_for_cheap_factors { 12 } else { 3 };
    let of_rbe = if is_variable { of_variable } else { 3 * u64::from(case.constant_rbe(model) != case.stated.rbe) };
    let copies = 2 * u64::from(names_physical && case.stated.rbe.is_some()) + of_rbe;
    let rows =
        if model.rbe.is_some() || !case.companions.is_empty() { BYTES_PER_TERM_ROW * rows_of(Some(case)) } else { 0 };
    case.dose.iter().map(|each| copies * each.matrix.bytes() as u64 + rows).sum()
}

impl Terms {
    fn of(case: Option<&Case>, model: &Model, anatomy: &Anatomy, variables: u64) -> Self {
        let (mut terms, scenarios) = (Self::default(), case.map_or(1, |case| case.dose.count() as u64));
        let entries_per_row = case.map_or(0, |case| case.matrix().nonzeros() as u64 / rows_of(Some(case))) + 1;
        let mut add_on = |name: &str, is_mean: bool, copies: u64| {
            let rows = anatomy.structures.get(name).map_or(0, Vec::len) as u64;
            terms.count += copies;
            terms.rows += copies * if is_mean { 1 } else { rows };
            terms.entries_read += copies * if is_mean { rows * entries_per_row + variables } else { rows };
        };
        let (mut on_fluence, mut on_leaf_rows, mut others) = (0, 0, 0);
        for spec in model.terms() {
            let sides = (u64::from(spec.at_most.is_some()) + u64::from(spec.at_least.is_some())).max(1);
            let copies = sides * if spec.nominal == Some(true) { 1 } else { scenarios };
            match (spec.function.source(), &spec.structure) {
                (Source::Neighbours, _) => on_fluence += sides,
                (Source::LeafRows, _) => on_leaf_rows += sides,
                (Source::Coefficients, _) | (_, None) => others += sides,
                (source, Some(name)) => {
                    add_on(name, source == Source::MeanDose && model.variable_rbe().is_none(), copies)
                }
            }
        }
        if model.goals_first == Some(true) {
            for goal in &anatomy.goals {
                // A goal may come with a variation, and a coverage goal with a floor.
                let copies = 1 + u64::from(goal.variation().is_some()) + u64::from(goal.is_at_least);
                add_on(
                    &goal.goal.structure,
                    goal.dvh_point().1.is_none() && model.variable_rbe().is_none(),
                    copies * scenarios,
                );
            }
        }
        // The hot spot limit, and with goals its cap too, covers every row that a beamlet reaches.
        let has_hot_spot = model.goals_first == Some(true) || !model.constraints.is_empty();
        let reached =
            case.filter(|_| has_hot_spot).map_or(0, |case| case.matrix().nonzeros() as u64).min(rows_of(case));
        let beamlets = case.and_then(|case| case.geometry.beamlets.as_ref()).filter(|_| on_leaf_rows > 0);
        let leaf_rows = beamlets.map_or(0, |beamlets| {
            beamlets.cells().into_iter().map(|(beam, _, y)| (beam, y)).collect::<HashSet<_>>().len() as u64
        });
        terms.count += others + on_fluence + on_leaf_rows * leaf_rows;
        terms.rows += (1 + u64::from(model.goals_first == Some(true))) * scenarios * reached
            + 3 * variables * (on_fluence + on_leaf_rows);
        terms
    }
}

impl Footprint {
    /// Refuses a plan that is over the budget. The structures have been made, and no term yet.
    pub fn admit(
        case: Option<&Case>,
        model: &Model,
        anatomy: &Anatomy,
        treatment: Option<&Treatment>,
        variables: usize,
        budget: Budget,
    ) -> Result<Self, InputError> {
        let (n, scenarios) = (variables as u64, case.map_or(0, |case| case.dose.count() as u64));
        let (terms, structure_rows) = (Terms::of(case, model, anatomy, n), anatomy.rows_in_all());
        let (levels, plans) =
            (model.priorities().len() as u64, model.pareto.map_or(0, |front| front.plans.min(MOST_PLANS) as u64));
        let delivered = BYTES_PER_LEAF_POSITION * treatment.map_or(0, Treatment::leaf_positions) as u64;
        // The chosen beams' columns are copied, and prepared again.
        let beams = case
            .and_then(|case| case.geometry.beamlets.as_ref()?.beam.iter().max())
            .map_or(1, |&last| u64::from(last) + 1);
        let chosen = model
            .beam_selection
            .as_ref()
            .map_or(0, |spec| 3 * (matrix_bytes(case) / beams) * beams.min(spec.count as u64));
        let fall_off = case.map_or(0, |case| super::fall_off::working_bytes(case, model, anatomy));
        let parts = [
            case_bytes(case, anatomy.structures.len() as u64, structure_rows),
            BYTES_PER_TERM_ROW * terms.rows,
            BYTES_PER_TERM_COLUMN.saturating_mul(terms.count).saturating_mul(n + terms.count),
            (BYTES_PER_VARIABLE + KEPT_BYTES_PER_VARIABLE * (levels + plans)) * n,
            24 * plans * scenarios * rows_of(case),
            delivered,
            chosen,
            fall_off,
            case.map_or(0, |case| biology_bytes(case, model)),
        ];
        let sparse = parts.into_iter().fold(0, u64::saturating_add);

        // Triangles in f32: the factor, which may need f64, and a Gram matrix for some of the objectives.
        let is_interior = model.solver.as_ref().is_none_or(|solver| solver.method != Some(MethodName::LevelSet));
        let bytes_per_square = if is_interior { 2 * (3 + model.terms().count().min(3) as u64) } else { 0 };
        // Only a variable with a lower bound can be left out of the working set.
        let least = if model.variables.unwrap_or_default().min.is_some() { 0 } else { n };
        let lowered = [
            LOWERED_BYTES_PER_TERM_ROW * terms.rows,
            parts[2],
            12 * structure_rows,
            10 * rows_of(case),
            32 * n,
            fall_off,
        ];
        let lowering = lowered.into_iter().fold(0, u64::saturating_add);
        budget.admit(sparse.saturating_add(bytes_per_square * least * least), lowering)?;
        if terms.entries_read > MOST_ENTRIES_READ {
            let detail = format!(
                "the terms cover {} entries of the matrices, over the limit of {MOST_ENTRIES_READ}",
                terms.entries_read
            );
            return Err(InputError::new(Code::TooLarge, "", detail));
        }
        let left = ((u64::from(budget.job_mb) + 1) << 20).saturating_sub(sparse);
        let largest =
            left.checked_div(bytes_per_square).map_or(n, u64::isqrt).min(LARGEST_WORKING_SET as u64).max(least);
        let entries = matrix_bytes(case) / 8 + ENTRIES_PER_TERM_ROW * terms.rows + terms.count * n;
        let solve = entries as f64 / ENTRIES_PER_SECOND + (n.min(largest) as f64).powi(3) / DENSE_WORK_PER_SECOND;
        Ok(Self {
            bytes: sparse + bytes_per_square * n.min(largest).pow(2),
            largest_working_set: largest as usize,
            seconds: seconds(model, solve, (levels.max(1) + plans) as f64),
        })
    }
}

fn seconds(model: &Model, solve: f64, solves: f64) -> f64 {
    let solver = model.solver.clone().unwrap_or_default();
    let factors = [
        solver.max_iterations.map(|iterations| iterations as f64 / PROJECTIONS_PER_SOLVE),
        model.goals_first.filter(|&is_first| is_first).map(|_| SOLVES_FOR_GOALS),
        model.beam_selection.as_ref().map(|_| LATER_STEP_FACTOR),
        model.delivery().map(|_| LATER_STEP_FACTOR),
    ];
    (solve * solves * factors.into_iter().flatten().product::<f64>()).min(solver.time_limit.unwrap_or(f64::INFINITY))
}
