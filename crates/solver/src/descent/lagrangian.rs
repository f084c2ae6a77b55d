//! The augmented Lagrangian at one point, as a function of the stacked rows' products r.

use super::approximate::Approximate;
use super::objective::Objective;
use super::penalty::{Demand, Exemption, Penalty};
use super::tuning;
use crate::linalg::vector::axpy;
use crate::{Function, Products};

#[derive(Clone)]
pub struct Lagrangian<'a> {
    pub matrix: &'a Approximate<'a>,
    function: &'a Function,
    objective: Objective,
    /// One for each constraint.
    pub penalties: Vec<Penalty<'a>>,
    pub exemption: Exemption,
    pub r: Vec<f64>,
    /// The gradient with respect to r, when it was last asked for.
    y: Vec<f64>,
    /// Those that a descent has taken, for the caller to count and reset.
    pub gradients: u64,
}

impl<'a> Lagrangian<'a> {
    /// At the products `r`, with a demand for each of the problem's constraints. `size` is the objective's usual one.
    pub fn new(
        matrix: &'a Approximate<'a>,
        function: &'a Function,
        size: f64,
        demands: impl Iterator<Item = Demand>,
        r: Vec<f64>,
    ) -> Self {
        let (layout, constraints) = (matrix.layout, matrix.layout.problem.constraints.iter());
        let penalties =
            constraints.zip(demands).map(|(each, demand)| Penalty::new(layout, &each.function, demand, size));
        let (objective, penalties) = (Objective::new(layout, function, &r), penalties.collect());
        Self { matrix, function, objective, penalties, exemption: Exemption::Worst, r, y: layout.zeros(), gradients: 0 }
    }

    /// With the exact matrix.
    pub fn place_at(&mut self, x: &[f64]) {
        self.matrix.layout.set_product(x, &mut self.r);
    }

    /// One for each row that is within this share of a constraint's size of binding, and zero for the others.
    pub(super) fn near_rows(&self, share: f64) -> Vec<f64> {
        let (layout, mut mask) = (self.matrix.layout, self.matrix.layout.zeros());
        self.penalties.iter().for_each(|penalty| penalty.mark_near(layout, &self.r, share, &mut mask));
        layout.links.pull_back(&self.r, &mut mask);
        mask
    }

    /// With the approximate matrix.
    pub fn move_by(&mut self, step: &[f64]) {
        self.matrix.product(step, &mut self.y);
        axpy(1.0, &self.y, &mut self.r);
        self.matrix.layout.links.apply(&mut self.r);
    }

    /// With the approximate matrix.
    pub fn gradient(&mut self) -> Vec<f64> {
        self.matrix.transposed(self.slopes())
    }

    pub fn objective(&self) -> f64 {
        self.matrix.layout.value(self.function, &self.r)
    }

    /// The objective, and an allowance for what the constraints are still missed by.
    pub fn value(&mut self) -> f64 {
        self.update(0.0);
        self.objective() + self.penalties.iter().map(|penalty| penalty.value).sum::<f64>()
    }

    /// The most by which a constraint was missed beyond its elastic slack, at the last update.
    pub fn violation(&self) -> f64 {
        self.penalties.iter().map(|penalty| penalty.worst - penalty.slack).fold(0.0, f64::max)
    }

    pub(super) fn has_multipliers(&self) -> bool {
        !self.penalties.is_empty() || self.objective.has_multipliers()
    }

    /// Of the objective's branches, if it has several.
    pub fn branch_weights(&self) -> &[f64] {
        self.objective.branch_weights()
    }

    /// The gradient with respect to r.
    pub(super) fn slopes(&mut self) -> &[f64] {
        let Self { matrix: Approximate { layout, .. }, objective, penalties, r, y, .. } = self;
        objective.set_slopes(layout, r, y);
        penalties.iter_mut().for_each(|penalty| penalty.add_slopes(layout, r, y));
        layout.links.pull_back(r, y);
        y
    }

    /// One over the Hessian's diagonal, with the one-sided rows counted in part. Zero for a fixed variable.
    pub(super) fn inverse_diagonal(&self) -> Vec<f64> {
        let (layout, mut curvatures) = (self.matrix.layout, self.objective.curvatures());
        self.penalties.iter().for_each(|penalty| penalty.add_curvatures(&mut curvatures));
        layout.links.pull_back_curvatures(&layout.links.gains(&self.r), &mut curvatures);
        let mut diagonal = vec![0.0; layout.problem.variables()];
        layout.stack.add_normal_diagonal(&curvatures, &mut diagonal);
        let mean = diagonal.iter().sum::<f64>() / diagonal.iter().filter(|&&entry| entry > 0.0).count() as f64;
        let least = Some(tuning::LEAST_DIAGONAL * mean).filter(|least| least.is_normal()).unwrap_or(1.0);
        let is_free = |j: usize| f64::from(layout.problem.lower[j] < layout.problem.upper[j]);
        (0..diagonal.len()).map(|j| is_free(j) / (diagonal[j] + least)).collect()
    }

    /// Chooses the exempt rows, and moves the multipliers the share `rate` of the way to their new estimates.
    pub fn update(&mut self, rate: f64) {
        self.objective.update(self.matrix.layout, &self.r, rate);
        for penalty in &mut self.penalties {
            penalty.update(self.matrix.layout, &self.r, rate, self.exemption);
        }
    }

    pub fn scale_penalties(&mut self, factor: f64) {
        self.penalties.iter_mut().for_each(|penalty| penalty.scale(factor));
    }

    /// They are zero in the rows that no term uses.
    pub fn products(&self) -> Products {
        let layout = self.matrix.layout;
        let mut products = layout.problem.operands.map(|operand| vec![0.0; operand.matrix.rows()]);
        for (index, (block, &operand)) in layout.blocks.iter().zip(&layout.block_operands).enumerate() {
            let values = &self.r[layout.stack.rows_of(index)];
            block.tiles.order.iter().zip(values).for_each(|(&row, &value)| products[operand][row as usize] = value);
        }
        products
    }
}
