//! The augmented Lagrangian, as a function of the stacked rows' products r.

use super::limit::{Limit, Penalty, Stiffness};
use super::objective::Objective;
use crate::{Function, Layout};
use std::sync::Arc;

#[derive(Clone)]
pub struct Lagrangian<'a> {
    layout: &'a Layout<'a>,
    objective: Objective,
    /// Of the curved rows, where it began.
    gains: Arc<[f64]>,
    /// One for each limit.
    pub penalties: Vec<Penalty<'a>>,
    /// Whether a row that is dear to hold may take the exemption of a worse one. That finds better plans, but a
    /// descent settles only without it.
    pub may_trade_exemptions: bool,
}

impl<'a> Lagrangian<'a> {
    /// The sizes of the objective's terms are taken at `r`.
    pub fn new(
        layout: &'a Layout<'a>,
        objective: &Function,
        stiffness: Stiffness,
        limits: &[Limit<'a>],
        r: &[f64],
    ) -> Self {
        let penalties = limits.iter().map(|&limit| Penalty::new(layout, limit, stiffness)).collect();
        let (objective, gains) = (Objective::new(layout, objective, r), layout.links.gains(r).into());
        Self { layout, objective, gains, penalties, may_trade_exemptions: false }
    }

    /// It takes the objective to be the problem's first level. The multipliers stay as they are.
    pub(super) fn value(&mut self, r: &[f64]) -> f64 {
        self.update(r, 0.0);
        self.layout.value(&self.layout.problem.levels[0], r)
            + self.penalties.iter().map(|penalty| penalty.value).sum::<f64>()
    }

    pub(super) fn has_multipliers(&self) -> bool {
        !self.penalties.is_empty() || self.objective.has_multipliers()
    }

    /// Of the objective's branches, if it has several.
    pub fn branch_weights(&self) -> &[f64] {
        self.objective.branch_weights()
    }

    /// y = the gradient with respect to r.
    pub(super) fn set_slopes(&mut self, r: &[f64], y: &mut [f64]) {
        self.objective.set_slopes(self.layout, r, y);
        self.penalties.iter_mut().for_each(|penalty| penalty.add_slopes(self.layout, r, y));
        self.layout.links.pull_back(r, y);
    }

    /// Each row's second derivative, with the one-sided rows counted in part.
    pub(super) fn curvatures(&self) -> Vec<f64> {
        let mut curvatures = self.objective.curvatures();
        self.penalties.iter().for_each(|penalty| penalty.add_curvatures(&mut curvatures));
        self.layout.links.pull_back_curvatures(&self.gains, &mut curvatures);
        curvatures
    }

    /// Chooses the exempt rows, and moves the multipliers the share `rate` of the way to their new estimates.
    pub(super) fn update(&mut self, r: &[f64], rate: f64) {
        self.objective.update(self.layout, r, rate);
        for penalty in &mut self.penalties {
            penalty.update(self.layout, r, rate, self.may_trade_exemptions);
        }
    }
}
