//! The objective's part of the Lagrangian. Squares and hinges, which planning mostly uses, have loops of their own.

use super::rows::Rows;
use super::tuning;
use super::worst_case::WorstCase;
use crate::terms::{Cost, Kind, Lowering};
use crate::{Function, Layout, Sum};
use std::sync::Arc;

/// A one-sided penalty, whose rows each have the slope curvature · min(width, (sign · r − threshold)₊).
#[derive(Clone)]
struct Hinge {
    rows: Arc<Rows>,
    curvature: Vec<f64>,
    /// Infinite for a squared penalty. For a linear one, the thresholds move with its multipliers.
    width: f64,
    thresholds: Vec<f64>,
}

#[derive(Clone)]
pub struct Objective {
    /// The squared and linear terms, as ½ Σ slope·r² + shift·r.
    slope: Vec<f64>,
    shift: Vec<f64>,
    hinges: Vec<Hinge>,
    /// All else, of which a subgradient is taken.
    rest: Sum,
    /// In place of all those, for several branches. They then only tell the curvatures, of the branches' mean.
    worst_case: Option<WorstCase>,
}

impl Hinge {
    fn new(rows: Rows, weight: f64, is_square: bool, r: &[f64]) -> Self {
        let sizes = rows.stack_rows().zip(&rows.offsets).map(|(row, offset)| offset.abs().max(r[row].abs()));
        let size = Some(sizes.zip(&rows.shares).map(|(size, share)| size * share).sum::<f64>());
        let kink = tuning::KINK_WIDTH * size.filter(|size| size.is_normal()).unwrap_or(1.0);
        let (width, factor) = if is_square { (f64::INFINITY, 2.0 * weight) } else { (kink, weight / kink) };
        let curvature = rows.shares.iter().map(|share| factor * share).collect();
        Self { thresholds: rows.offsets.clone(), rows: Arc::new(rows), curvature, width }
    }

    fn add_slopes(&self, r: &[f64], y: &mut [f64]) {
        let (sign, width) = (self.rows.sign, self.width);
        for (rows, places) in &self.rows.runs {
            let own = self.thresholds[places.clone()].iter().zip(&self.curvature[places.clone()]);
            for ((y, r), (threshold, curvature)) in y[rows.clone()].iter_mut().zip(&r[rows.clone()]).zip(own) {
                // Comparisons vectorise, and `f64::max` with its care for NaN does not.
                let excess = sign * r - threshold;
                let excess = if excess > 0.0 { excess } else { 0.0 };
                *y += sign * curvature * if excess < width { excess } else { width };
            }
        }
    }
}

impl Objective {
    /// Sizes are taken at `r`.
    pub fn new(layout: &Layout, function: &Function, r: &[f64]) -> Self {
        let (mut sum, count) = (Sum::default(), function.branches.len());
        function.branches.iter().for_each(|branch| sum.add(&branch.scaled((count as f64).recip())));
        let worst_case = (count > 1).then(|| WorstCase::new(&function.branches));
        let mut objective =
            Self { slope: layout.zeros(), shift: layout.zeros(), hinges: Vec::new(), rest: Sum::default(), worst_case };
        let mut left = Sum { parts: Vec::new(), ..sum.clone() };
        for &(weight, index) in &sum.parts {
            let is_plain = |cost: Cost| cost == Cost::plain_power(1.0) || cost == Cost::plain_power(2.0);
            let hinge = |cost: Cost, flip: f64| {
                Hinge::new(Rows::new(layout, index, flip), weight, cost == Cost::plain_power(2.0), r)
            };
            let term = &layout.problem.terms[index];
            match term.shape.lowering() {
                Lowering::Quadratic => layout.add_square(weight, index, &mut objective.slope, &mut objective.shift),
                Lowering::Linear => {
                    let rows = layout.positions[index].iter().zip(&term.shares);
                    rows.for_each(|(&row, share)| objective.shift[row as usize] += weight * term.sign * share);
                }
                Lowering::OneSided(cost) if is_plain(cost) => objective.hinges.push(hinge(cost, 1.0)),
                Lowering::TwoSided(cost) if is_plain(cost) => {
                    objective.hinges.extend([hinge(cost, 1.0), hinge(cost, -1.0)])
                }
                _ => left.parts.push((weight, index)),
            }
        }
        Self { rest: left, ..objective }
    }

    pub fn has_multipliers(&self) -> bool {
        self.worst_case.is_some() || self.hinges.iter().any(|hinge| hinge.width.is_finite())
    }

    pub fn branch_weights(&self) -> &[f64] {
        self.worst_case.as_ref().map_or(&[], |worst_case| &worst_case.weights)
    }

    /// y = the gradient with respect to r.
    pub fn set_slopes(&self, layout: &Layout, r: &[f64], y: &mut [f64]) {
        if let Some(worst_case) = &self.worst_case {
            y.fill(0.0);
            return worst_case.add_slopes(layout, r, y);
        }
        for ((y, r), (slope, shift)) in y.iter_mut().zip(r).zip(self.slope.iter().zip(&self.shift)) {
            *y = slope * r + shift;
        }
        self.hinges.iter().for_each(|hinge| hinge.add_slopes(r, y));
        layout.add_slopes(&self.rest, r, y);
    }

    /// Each row's second derivative, with the one-sided rows counted in part.
    pub fn curvatures(&self) -> Vec<f64> {
        let mut total = self.slope.clone();
        for Hinge { rows, curvature, .. } in &self.hinges {
            rows.stack_rows().zip(curvature).for_each(|(row, own)| total[row] += tuning::ACTIVE_SHARE * own);
        }
        total
    }

    /// Moves the linear penalties' multipliers the share `rate` of the way to their estimates, which sharpens their kinks.
    pub fn update(&mut self, layout: &Layout, r: &[f64], rate: f64) {
        self.worst_case.iter_mut().for_each(|worst_case| worst_case.update(layout, r, rate));
        for Hinge { rows, width, thresholds, .. } in self.hinges.iter_mut().filter(|hinge| hinge.width.is_finite()) {
            for ((threshold, offset), row) in thresholds.iter_mut().zip(&rows.offsets).zip(rows.stack_rows()) {
                let shift = (rows.sign * r[row] - *threshold).max(0.0).min(*width);
                *threshold += rate * (offset - shift - *threshold);
            }
        }
    }
}
