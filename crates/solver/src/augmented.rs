//! A problem as one function of x, for a caller whose own variables make it non-convex: the first level plus the
//! augmented Lagrangian of the constraints (Hestenes, 1969; Powell, 1969).

use super::layout::Layout;
use super::{Problem, Sum};
use crate::linalg::{Interrupt, Interrupted};

/// A constraint of more rows than this is as stiff in each as one of this many.
const MOST_ROWS_SHARING: usize = 2000;

/// How hard one constraint pushes back.
#[derive(Clone, Copy)]
pub struct Stiffness {
    /// The mean penalty's second derivative.
    pub curvature: f64,
    /// Its multipliers grow no further than the force of a violation this large, so that it yields if it must.
    pub most_shift: f64,
}

struct Penalty<'a> {
    sum: &'a Sum,
    stiffness: Stiffness,
    /// Each multiplier over the curvature: one for each row of a limit on rows, or else one.
    shifts: Vec<f64>,
}

pub struct Augmented<'a> {
    layout: Layout<'a>,
    penalties: Vec<Penalty<'a>>,
}

impl<'a> Augmented<'a> {
    /// `stiffness` holds one for each constraint.
    pub fn new(problem: &'a Problem, stiffness: &[Stiffness], interrupt: Interrupt) -> Result<Self, Interrupted> {
        let branches = problem.constraints.iter().zip(stiffness).flat_map(|(constraint, &stiffness)| {
            constraint.function.branches.iter().map(move |sum| {
                let count = problem.row_limit(sum).map_or(1, |term| problem.terms[term].rows.len());
                Penalty { sum, stiffness, shifts: vec![0.0; count] }
            })
        });
        Ok(Self { layout: Layout::new(problem, interrupt)?, penalties: branches.collect() })
    }

    /// The gradient at x. The multipliers then move the share `rate` of the way to their new estimates.
    pub fn gradient(&mut self, x: &[f64], rate: f64) -> Vec<f64> {
        let Self { layout, penalties } = self;
        let (problem, r, mut y) = (layout.problem, layout.product(x), layout.zeros());
        if let Some(level) = problem.levels.first() {
            let sum = if let [only] = &level.branches[..] {
                only
            } else {
                level.largest(|term| layout.term_value(term, &r)).0
            };
            layout.add_slopes(sum, &r, &mut y);
        }
        for Penalty { sum, stiffness, shifts } in penalties {
            let curvature = stiffness.curvature / shifts.len().min(MOST_ROWS_SHARING) as f64;
            let force = |residual: f64, shift: &mut f64| {
                let excess = (residual + *shift).max(0.0);
                *shift += rate * (excess.min(stiffness.most_shift) - *shift);
                curvature * excess
            };
            if let Some(index) = problem.row_limit(sum) {
                let term = &problem.terms[index];
                for ((&row, offset), shift) in layout.positions[index].iter().zip(&term.offsets).zip(shifts) {
                    y[row as usize] += term.sign * force(term.sign * r[row as usize] - offset + sum.constant, shift);
                }
            } else {
                let force = force(sum.value(|term| layout.term_value(term, &r)), &mut shifts[0]);
                layout.add_slopes(&sum.scaled(force), &r, &mut y);
            }
        }
        layout.transposed(&y)
    }
}
