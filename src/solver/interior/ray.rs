//! Looks for a direction along which the objective falls without end and no limit ever rises.
//!
//! Far along a ray, offsets stop mattering and a term that grows faster than linearly must not grow
//! at all. That leaves a small problem of the same kind, over directions in the unit box.

use super::stage::Limit;
use super::{Context, InteriorSettings};
use crate::linalg::vector::max_abs;
use crate::solver::layout::Layout;
use crate::solver::{Constraint, Function, Monitor, Problem, Shape, Sum, Term, Work};

/// A limit may rise by this share of its largest coefficient along the ray, which is rounding's level.
const FLAT: f64 = 1e-10;
/// The objective must fall by this share of its own.
const FALLING: f64 = 1e-6;

pub(super) fn find(context: Context, objective: &Function, limits: &[Limit], work: &mut Work) -> Option<Vec<f64>> {
    let problem = context.layout.problem;
    let has_open_side = problem.lower.iter().chain(&problem.upper).any(|bound| bound.is_infinite());
    if problem.floor(objective).is_finite() || !has_open_side {
        return None;
    }
    let side =
        |bounds: &[f64], open: f64| bounds.iter().map(|bound| if bound.is_finite() { 0.0 } else { open }).collect();
    let (lower, upper) = (side(&problem.lower, -1.0), side(&problem.upper, 1.0));
    let mut far =
        Problem { lower, upper, terms: Vec::new(), levels: Vec::new(), constraints: Vec::new(), ..problem.clone() };
    let (slope, size) = recede(context.layout, objective, &mut far);
    far.levels.push(slope);
    far.slack.absolute = FALLING * size / 2.0;
    for limit in limits {
        let (function, size) = recede(context.layout, limit.function, &mut far);
        if function.terms().next().is_some() {
            far.constraints.push(Constraint { function, tolerance: FLAT * size, penalty: None });
        }
    }
    let monitor = Monitor { observer: &|_| {}, ..*context.monitor };
    let layout = Layout::new(&far, &|| monitor.stop_reason().is_some()).ok()?;
    let solution = super::solve(&layout, &InteriorSettings { gap: 0.1 }, None, &monitor);
    *work = solution.work;
    solution.levels[0].best.filter(|&slope| slope < -FALLING * size).map(|_| solution.x)
}

/// The function's slope far along a direction, and the size of its coefficients.
fn recede(layout: &Layout, function: &Function, far: &mut Problem) -> (Function, f64) {
    let mut size = f64::MIN_POSITIVE;
    let mut branches = Vec::new();
    for sum in &function.branches {
        let mut slope = Sum::default();
        for &(weight, index) in &sum.parts {
            let term =
                Term { offsets: vec![0.0; layout.positions[index].len()], ..layout.problem.terms[index].clone() };
            let peak = layout.term_blocks[index]
                .iter()
                .map(|&block| max_abs(&layout.blocks[block].tiles.column_peaks))
                .fold(0.0, f64::max);
            let flat_sides: &[f64] = match term.shape {
                Shape::Square => &[1.0, -1.0],
                Shape::Absolute(p) if p > 1.0 => &[1.0, -1.0],
                Shape::Hinge(p) if p > 1.0 => &[1.0],
                Shape::Inverse(_) | Shape::Exponential(_) | Shape::SquaredNorm(_) => &[1.0],
                _ => &[],
            };
            for side in flat_sides {
                let function = Function::of_term(far.terms.len());
                far.constraints.push(Constraint { function, tolerance: FLAT * peak, penalty: None });
                far.terms.push(Term { sign: side * term.sign, shape: Shape::Max, ..term.clone() });
            }
            if flat_sides.is_empty() {
                size = size.max(weight * peak);
                slope.parts.push((weight, far.terms.len()));
                far.terms.push(term);
            }
        }
        branches.push(slope);
    }
    (Function { branches }, size)
}
