//! Looks for a direction along which the objective falls without end and no limit ever rises.
//!
//! Far along a ray, offsets stop mattering and a term that grows faster than linearly must not grow
//! at all. That leaves a small problem of the same kind, over directions in the unit box.

use crate::interior::context::Context;
use crate::interior::formulation::Limit;
use crate::interior::tuning;
use crate::layout::Layout;
use crate::linalg::vector::max_abs;
use crate::terms::Kind;
use crate::{Constraint, Function, Problem, Shape, Sum, Term};

/// The problem over directions, and the slope that its optimum must lie under. `None` if there can be no ray.
pub fn recession_problem(context: Context, objective: &Function, limits: &[Limit]) -> Option<(Problem, f64)> {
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
    far.slack.absolute = tuning::RAY_FALLING * size / 2.0;
    for limit in limits {
        let (function, size) = recede(context.layout, limit.function, &mut far);
        if function.terms().next().is_some() {
            far.constraints.push(Constraint::new(function, tuning::RAY_FLAT * size));
        }
    }
    Some((far, -tuning::RAY_FALLING * size))
}

/// The function's slope far along a direction, and the size of its coefficients.
fn recede(layout: &Layout, function: &Function, far: &mut Problem) -> (Function, f64) {
    let mut size = f64::MIN_POSITIVE;
    let mut branches = Vec::new();
    for sum in &function.branches {
        let mut slope = Sum::default();
        for (weight, maximum) in &sum.maxima {
            let (inner, inner_size) = recede(layout, maximum, far);
            size = size.max(weight * inner_size);
            slope.maxima.push((*weight, inner));
        }
        for &(weight, index) in &sum.parts {
            let term =
                Term { offsets: vec![0.0; layout.positions[index].len()], ..layout.problem.terms[index].clone() };
            let peak = layout.term_blocks[index]
                .iter()
                .map(|&block| max_abs(&layout.blocks[block].tiles.column_peaks))
                .fold(0.0, f64::max);
            let flat_sides = term.shape.superlinear_signs();
            for side in flat_sides {
                let function = Function::of_term(far.terms.len());
                far.constraints.push(Constraint::new(function, tuning::RAY_FLAT * peak));
                far.terms.push(Term { sign: side * term.sign, shape: Shape::Max, ..term.clone() });
            }
            if flat_sides.is_empty() {
                size = size.max(weight * peak);
                slope.parts.push((weight, far.terms.len()));
                far.terms.push(Term { resolution: peak, ..term });
            }
        }
        branches.push(slope);
    }
    (Function { branches }, size)
}
