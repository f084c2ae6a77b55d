//! The plan's own problem, over variables that leaves can deliver.

use crate::goals;
use crate::lower::{IdealPlan, Plan};
use crate::search::Session;
use isodose_solver::linalg::Matrix;
use isodose_solver::{Constraint, Function, Operand, Problem, Shape, Solution, Sum, Term};
use std::sync::Arc;

/// Delivered goals are aimed this many of their margins further inside, for the rounding of leaf motion.
const EXTRA_MARGINS: f64 = 2.0;

/// The same for bounds on the fluence, as a share of the bound.
const BOUND_INSET: f64 = 1e-3;

/// The fluence is `basis` times the new variables, or without one the variables themselves. They lie within `bounds`.
pub fn restate(plan: &Plan, basis: Option<&Matrix>, bounds: &[(f64, f64)], ideal: &Arc<IdealPlan>) -> Plan {
    let mut restated = Plan { ideal: Some(ideal.clone()), ..plan.clone() };
    let problem = &mut restated.problem;
    for limit in plan.tiers.iter().flat_map(|tier| &tier.limits).map(|&limit| &plan.limits[limit]) {
        limit.shift(-EXTRA_MARGINS * limit.tolerance, problem);
    }
    let (asked_lower, asked_upper) = (&plan.problem.lower, &plan.problem.upper);
    (problem.lower, problem.upper) = bounds.iter().copied().unzip();
    let Some(basis) = basis else {
        // Where the leaves cannot keep the model's own bounds, theirs hold, and the result says so.
        for (j, &(least, most)) in bounds.iter().enumerate() {
            problem.lower[j] = (asked_lower[j] * (1.0 + BOUND_INSET)).clamp(least, most);
            problem.upper[j] = (asked_upper[j] * (1.0 - BOUND_INSET)).clamp(problem.lower[j], most);
        }
        return restated;
    };
    problem.operands = plan.problem.operands.map(|operand| Arc::new(Operand::new(operand.matrix.times(basis))));
    for (sign, asked) in [(-1.0, asked_lower), (1.0, asked_upper)] {
        let rows: Vec<u32> = (0..)
            .zip(asked)
            .filter(|(_, bound)| bound.is_finite() && (sign > 0.0 || **bound > 0.0))
            .map(|row| row.0)
            .collect();
        let Some(&first) = rows.first() else { continue };
        let (count, resolution) = (rows.len(), BOUND_INSET * asked[first as usize].abs());
        let offsets =
            rows.iter().map(|&row| sign * asked[row as usize] - BOUND_INSET * asked[row as usize].abs()).collect();
        problem.constraints.push(Constraint::new(Function::of_term(problem.terms.len()), resolution / 10.0));
        problem.terms.push(Term {
            operand: problem.operands.add(Arc::new(Operand::new(basis.clone()))),
            rows,
            sign,
            offsets,
            shares: vec![(count as f64).recip(); count],
            shape: Shape::Max,
            resolution,
        });
    }
    restated
}

/// The solution's own point is in the new variables, and its levels' are fluences. `None` if it was stopped.
pub fn solve(restated: &Plan, basis: Option<&Matrix>, session: &mut Session) -> Option<Solution> {
    let mut solution = session.stop_reason().is_none().then(|| goals::solve(restated, None, session).0)?;
    for (level, basis) in solution.levels.iter_mut().filter(|level| !level.x.is_empty()).zip(basis.iter().cycle()) {
        level.x = basis.product(&level.x);
    }
    session.stop_reason().is_none().then_some(solution)
}

/// A limit on the sum of the rises along one strip.
pub struct Modulation {
    /// Each one's column and variable, by rising column.
    pub places: Vec<(usize, usize)>,
    /// The fluence before the first place, and wherever there is none.
    pub floor: f64,
    pub most: f64,
}

pub fn limit_modulation(problem: &mut Problem, strips: impl Iterator<Item = Modulation>) {
    let (mut differences, mut limits): (Vec<Vec<(u32, f64)>>, _) = (Vec::new(), Vec::new());
    for Modulation { places, floor, most } in strips {
        let (first, count, mut offsets) = (differences.len() as u32, places.len(), Vec::new());
        for (index, &(column, variable)) in places.iter().enumerate() {
            let before = index.checked_sub(1).map(|index| places[index]).filter(|before| before.0 + 1 == column);
            let mut entries: Vec<_> = before.map(|before| (before.1 as u32, -1.0)).into_iter().collect();
            entries.push((variable as u32, 1.0));
            entries.sort_by_key(|entry| entry.0);
            differences.push(entries);
            offsets.push(if before.is_some() { 0.0 } else { floor });
        }
        limits.push((first..first + count as u32, offsets, most, BOUND_INSET * (most + floor)));
    }
    let operand = problem.operands.add(Arc::new(Operand::new(Matrix::from_rows(problem.variables(), differences))));
    for (rows, offsets, most, resolution) in limits {
        let count = rows.len();
        let rises = Sum { parts: vec![(count as f64, problem.terms.len())], constant: -most, ..Sum::default() };
        problem.constraints.push(Constraint::new(Function { branches: vec![rises] }, resolution));
        problem.terms.push(Term {
            operand,
            rows: rows.collect(),
            sign: 1.0,
            offsets,
            shares: vec![(count as f64).recip(); count],
            shape: Shape::Hinge(1.0),
            resolution,
        });
    }
}

/// From each variable's entries, as (beamlet, fluence).
pub fn basis(beamlets: usize, columns: &[Vec<(usize, f64)>]) -> Matrix {
    let mut rows: Vec<Vec<(u32, f64)>> = vec![Vec::new(); beamlets];
    for (variable, entries) in (0..).zip(columns) {
        for &(beamlet, value) in entries {
            match rows[beamlet].last_mut() {
                Some(last) if last.0 == variable => last.1 += value,
                _ => rows[beamlet].push((variable, value)),
            }
        }
    }
    Matrix::from_rows(columns.len(), rows)
}
