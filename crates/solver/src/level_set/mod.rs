//! The level set scheme with perturbed projections, after E. Bonacker, *Perturbed Projection Methods
//! in Convex Optimization – Applied to Radiotherapy Planning*, TU Kaiserslautern, 2019. Numbers in
//! brackets are that thesis's equations. Algorithms 1 and 3 are here, 2 in `superiorize` and 4 in
//! `feasibility`.

mod feasibility;
mod fold;
mod oracle;
mod perturbation;
mod projection;
mod record;
mod screen;
mod settings;
mod superiorize;
#[cfg(test)]
mod tests;
mod trace;

pub use settings::*;
pub use trace::{TracePoint, Zigzag};

use super::layout::Layout;
use super::{Conflict, InteriorSettings, LevelResult, Monitor, Problem, Solution, StopReason, interior};
use oracle::Oracle;
use oracle::Unsolved;
use record::Record;

/// t_min: a level whose value is this close to its floor is done.
const FLOOR_DISTANCE: f64 = 1e-8;

/// One level's search.
struct Search<'a> {
    settings: &'a Settings,
    monitor: &'a Monitor<'a>,
    oracle: Oracle<'a>,
    record: Record,
}

/// Algorithm 1: each priority level in turn, each bounding the later ones.
pub(super) fn solve(layout: &Layout, settings: &Settings, start: Option<&[f64]>, monitor: &Monitor) -> Solution {
    let problem = layout.problem;
    let mut solution = Solution::new(problem, first_point(layout, start), StopReason::ConstraintsMet);
    if let Some(conflict) = unreachable_limit(problem).and_then(|limit| prove_empty(problem, limit, monitor)) {
        (solution.conflict, solution.stop_reason) = (Some(conflict), StopReason::Infeasible);
        return solution;
    }
    let mut finished = Vec::new();
    for level in 0..problem.levels.len().max(1) {
        let Ok(oracle) = Oracle::new(layout, &finished, settings, &|| monitor.stop_reason().is_some()) else {
            solution.stop_reason = monitor.stop_reason().unwrap_or(StopReason::Cancelled);
            break;
        };
        let record = Record::new(level, solution.work, settings.trace);
        let mut search = Search { settings, monitor, oracle, record };
        let (best, end) = search.minimise(level, &mut solution.x);
        let (work, zigzag, trace) = search.record.finish(search.oracle.work);
        solution.work.append(&work);
        solution.trace.extend(trace);
        if let Some(result) = solution.levels.get_mut(level) {
            *result = LevelResult { best, x: solution.x.clone(), work, zigzag: Some(zigzag), ..LevelResult::default() };
        }
        match end {
            Unsolved::Stopped(reason) => solution.stop_reason = reason,
            Unsolved::LooksEmpty(constraint) => {
                solution.conflict = prove_empty(problem, constraint, monitor);
                let unproven = monitor.stop_reason().unwrap_or(StopReason::Stalled);
                solution.stop_reason = if solution.conflict.is_some() { StopReason::Infeasible } else { unproven };
            }
        }
        match best {
            Some(best) if monitor.stop_reason().is_none() => finished.push(best),
            Some(_) if level + 1 < problem.levels.len() => {
                solution.stop_reason = monitor.stop_reason().unwrap_or(solution.stop_reason);
                break;
            }
            _ => break,
        }
    }
    solution
}

impl Search<'_> {
    /// Algorithm 3: ask for ever lower values until a problem is not solved. Leaves the last
    /// solution in `solution`, or the least violating point if there is none.
    fn minimise(&mut self, level: usize, solution: &mut Vec<f64>) -> (Option<f64>, Unsolved) {
        let mut x = solution.clone();
        if let Err(end) = self.find_feasible(&mut x, f64::INFINITY, 0.0) {
            *solution = self.oracle.clipped(self.record.least_violating().unwrap_or(&x));
            return (None, end);
        }
        let Reduction { is_relative, mut size, smallest } = self.settings.reduction;
        let (mut solved, mut superiorized_at) = (1, 0);
        loop {
            *solution = self.oracle.clipped(&x);
            let Some(best) = self.oracle.settle(solution) else {
                return (None, Unsolved::Stopped(StopReason::ConstraintsMet));
            };
            self.record.new_best(best, &self.oracle.work);
            if best <= self.oracle.floor + FLOOR_DISTANCE {
                return (Some(best), Unsolved::Stopped(StopReason::FloorReached));
            }
            if let Some(rule) =
                self.settings.superiorization.as_ref().filter(|rule| solved - superiorized_at >= rule.every)
            {
                superiorized_at = solved;
                if let Some(toward) = &rule.toward[level] {
                    superiorize::superiorize(rule, toward, &mut self.oracle, &mut x, self.monitor);
                }
            }
            loop {
                // Φ − ε|Φ| falls for a negative Φ too, and the floor on |Φ| carries it through zero.
                let cut = if is_relative { size * best.abs().max(FLOOR_DISTANCE) } else { size };
                if best - cut == best || best < -1e100 {
                    return (Some(best), Unsolved::Stopped(StopReason::Stalled));
                }
                match self.find_feasible(&mut x, (best - cut).max(self.oracle.floor), cut) {
                    Ok(()) => break,
                    Err(Unsolved::Stopped(StopReason::IterationLimit)) if size / 10.0 >= smallest * (1.0 - 1e-9) => {
                        size /= 10.0;
                        x.clone_from(solution);
                    }
                    Err(end) => return (Some(best), end),
                }
            }
            solved += 1;
        }
    }
}

/// The given start, or zero; a uniform point where a function is infinite there.
fn first_point(layout: &Layout, start: Option<&[f64]>) -> Vec<f64> {
    let problem = layout.problem;
    let x = problem.clamped(start);
    let r = layout.product(&x);
    if (0..problem.terms.len()).all(|term| layout.term_value(term, &r).is_finite()) {
        return x;
    }
    problem.clamped(Some(&vec![layout.uniform_level(&vec![1.0; x.len()]).unwrap_or(1.0); x.len()]))
}

/// Asks the certificate whether no point meets this one constraint.
fn prove_empty(problem: &Problem, constraint: usize, monitor: &Monitor) -> Option<Conflict> {
    let constraints = vec![problem.constraints[constraint].clone()];
    let alone = Problem { levels: Vec::new(), constraints, ..problem.clone() }.without_unused_terms();
    let settings = InteriorSettings::with_gap(1.0);
    let solution = interior::solve(&Layout::new(&alone, monitor).ok()?, &settings, None, &monitor.silent());
    solution.conflict.map(|conflict| conflict.renumbered(&[constraint]))
}

/// A limit that a row of zeros breaks, whatever x is.
fn unreachable_limit(problem: &Problem) -> Option<usize> {
    for (index, constraint) in problem.constraints.iter().enumerate() {
        for sum in &constraint.function.branches {
            let Some(term) = problem.row_limit(sum).map(|term| &problem.terms[term]) else { continue };
            for (&row, offset) in term.rows.iter().zip(&term.offsets) {
                let violation = sum.constant - offset;
                if violation > constraint.tolerance && problem.operands[term.operand].matrix.row_is_zero(row as usize) {
                    return Some(index);
                }
            }
        }
    }
    None
}
