//! One constraint's part of the Lagrangian. Each row's multiplier estimate is ρ · (residual + λ/ρ − slack)₊, for the
//! penalty parameter ρ.
//!
//! An elastic constraint has one slack for all its rows, just so large that their estimates sum to its weight. That
//! minimises the objective plus the weight times the worst miss. The estimates are then the same however far out of
//! reach the bound is, so asking for less cannot slack more.

use super::rows::Rows;
use super::tuning;
use crate::linalg::vector::axpy;
use crate::{Function, Layout, Sum};
use std::sync::Arc;

/// How an update chooses the exempt rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Exemption {
    /// By residual + λ/ρ, so that a row with a large multiplier may take a worse one's place. That finds better plans,
    /// but a descent does not settle with it.
    Traded,
    Worst,
    Kept,
}

/// What is asked of a constraint. But for its size, it may change between rounds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Demand {
    pub bound: f64,
    /// Of the function's values: for a limit on dose, the prescription.
    pub size: f64,
    /// The share of each branch's rows that may miss the bound. The worst are chosen anew at each update.
    pub exempt: f64,
    /// In objectives, for a miss of the whole size. Infinite for a hard constraint, and zero for one that is off.
    pub weight: f64,
    /// Whether each row has that weight and a slack of its own, so that the sum of the misses is minimised.
    pub is_by_row: bool,
}

impl Demand {
    pub fn hard(bound: f64, size: f64) -> Self {
        Self { bound, size, exempt: 0.0, weight: f64::INFINITY, is_by_row: false }
    }

    /// The slack of all rows together, and the largest multiplier of one. `rows` has each one's ρ and excess.
    fn yielding(&self, rows: impl Iterator<Item = (f64, f64)> + Clone, unit: f64) -> (f64, f64) {
        let most = self.weight * unit;
        if self.is_by_row { (0.0, most) } else { (least_slack(rows, most), f64::INFINITY) }
    }
}

#[derive(Clone)]
struct Branch<'a> {
    sum: &'a Sum,
    /// Where the sum is a limit on each row of a term. Otherwise it counts as one row.
    rows: Option<Arc<Rows>>,
    rho: f64,
    /// The scaled multipliers, λ/ρ.
    shifts: Vec<f64>,
    /// The residual past which each row is active; infinite where it is exempt. Those of rows include the offsets.
    thresholds: Vec<f64>,
}

/// A row with a positive multiplier estimate.
#[derive(Clone, Copy)]
struct Active {
    branch: u32,
    stack_row: u32,
    excess: f64,
}

#[derive(Clone)]
pub struct Penalty<'a> {
    pub demand: Demand,
    /// A multiplier of this size is a weight of one.
    unit: f64,
    branches: Vec<Branch<'a>>,
    active: Vec<Active>,
    /// For each row of a branch's term, whether it is exempt before all others. Empty if none is.
    pub exempt_first: Vec<bool>,
    /// The factor by which `raise` has multiplied ρ.
    pub raised: f64,
    /// At the last update: the elastic slack, and how far past the bound the worst row was that is neither exempt nor
    /// has a slack of its own.
    pub slack: f64,
    pub worst: f64,
    /// The same with the rows that have a slack of their own.
    pub miss: f64,
    /// What it added to the Lagrangian then.
    pub(super) value: f64,
}

impl Branch<'_> {
    fn residuals(&self, layout: &Layout, r: &[f64], bound: f64) -> Vec<f64> {
        let Some(rows) = &self.rows else { return vec![self.sum.value(|term| layout.term_value(term, r)) - bound] };
        let mut residuals = rows.residuals(r);
        residuals.iter_mut().for_each(|residual| *residual += self.sum.constant - bound);
        residuals
    }

    fn find_active(&self, branch: u32, layout: &Layout, r: &[f64], active: &mut Vec<Active>) {
        /// Rows that are tested together. Nearly all such groups have none that is active.
        const GROUP: usize = 16;
        let Some(rows) = &self.rows else {
            let excess = self.sum.value(|term| layout.term_value(term, r)) - self.thresholds[0];
            return active.extend((excess > 0.0).then_some(Active { branch, stack_row: 0, excess }));
        };
        for (run, places) in &rows.runs {
            let groups = r[run.clone()].chunks(GROUP).zip(self.thresholds[places.clone()].chunks(GROUP));
            for (first, (r, thresholds)) in (run.start as u32..).step_by(GROUP).zip(groups) {
                let excesses = || r.iter().zip(thresholds).map(|(r, threshold)| rows.sign * r - threshold);
                if excesses().fold(false, |any, excess| any | (excess > 0.0)) {
                    let found = (first..).zip(excesses()).filter(|row| row.1 > 0.0);
                    active.extend(found.map(|(stack_row, excess)| Active { branch, stack_row, excess }));
                }
            }
        }
    }

    /// Sets the scores of the worst rows that fit in the share to −∞.
    fn exempt(&self, share: f64, first: &[bool], scores: &mut [f64]) {
        let Some(Rows { shares, in_term, .. }) = self.rows.as_deref().filter(|_| share > 0.0) else { return };
        let (least, most) =
            shares.iter().fold((1.0f64, 0.0f64), |range, &share| (range.0.min(share), range.1.max(share)));
        let mut order: Vec<(f64, u32)> = scores.iter().copied().zip(0..).collect();
        for (row, _) in order.iter_mut().zip(in_term).filter(|row| first.get(*row.1 as usize) == Some(&true)) {
            row.0 = f64::INFINITY;
        }
        let worse_first = |a: &(f64, u32), b: &(f64, u32)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
        let mut left = share * (1.0 + 1e-12);
        let at_most = (left / least) as usize;
        if at_most < order.len() {
            order.select_nth_unstable_by(at_most, worse_first);
            order.truncate(at_most);
        }
        if least < most {
            order.sort_unstable_by(worse_first);
        }
        for (_, place) in order {
            left -= shares[place as usize];
            if left >= 0.0 {
                scores[place as usize] = f64::NEG_INFINITY;
            }
        }
    }
}

/// The least t ≥ 0 at which Σ ρ · (excess − t)₊ is at most `most`. Newton's method ends in a few passes.
fn least_slack(rows: impl Iterator<Item = (f64, f64)> + Clone, most: f64) -> f64 {
    let mut slack = 0.0;
    loop {
        let positive = rows.clone().filter(|&(_, excess)| excess > slack);
        let (total, slope) = positive.fold((0.0, 0.0), |sums, (k, excess)| (sums.0 + k * excess, sums.1 + k));
        match (total - most) / slope {
            next if next > slack => slack = next,
            _ => return slack,
        }
    }
}

impl<'a> Penalty<'a> {
    /// It acts only after its first update. `objective` is the objective's usual size.
    pub fn new(layout: &Layout, function: &'a Function, demand: Demand, objective: f64) -> Self {
        let branch = |sum: &'a Sum| {
            let rows = layout.problem.row_limit(sum).map(|term| Arc::new(Rows::new(layout, term, 1.0)));
            let count = rows.as_ref().map_or(1, |rows| rows.offsets.len());
            let factor = match rows {
                Some(_) if count == 1 => tuning::PENALTY.of_one_row,
                Some(_) => tuning::PENALTY.of_rows / count.min(tuning::PENALTY.most_rows_sharing) as f64,
                None => tuning::PENALTY.of_a_sum,
            };
            let (shifts, thresholds) = (vec![0.0; count], vec![f64::INFINITY; count]);
            Branch { sum, rows, rho: factor * objective / demand.size.powi(2), shifts, thresholds }
        };
        let (branches, unit) = (function.branches.iter().map(branch).collect(), objective / demand.size);
        Self {
            demand,
            unit,
            branches,
            active: Vec::new(),
            exempt_first: Vec::new(),
            raised: 1.0,
            slack: 0.0,
            worst: 0.0,
            miss: 0.0,
            value: 0.0,
        }
    }

    /// y += the gradient with respect to r.
    pub fn add_slopes(&mut self, layout: &Layout, r: &[f64], y: &mut [f64]) {
        let Self { branches, active, demand, .. } = self;
        if demand.weight == 0.0 {
            return;
        }
        active.clear();
        (0..).zip(&*branches).for_each(|(index, branch)| branch.find_active(index, layout, r, active));
        let rows = active.iter().map(|row| (branches[row.branch as usize].rho, row.excess));
        let (slack, most) = demand.yielding(rows, self.unit);
        for row in active.iter().filter(|row| row.excess > slack) {
            let branch = &branches[row.branch as usize];
            let estimate = (branch.rho * (row.excess - slack)).min(most);
            match &branch.rows {
                Some(rows) => y[row.stack_row as usize] += rows.sign * estimate,
                None => layout.add_slopes(&branch.sum.scaled(estimate), r, y),
            }
        }
    }

    /// Sets `mask` to one in the rows that are active, or within this share of the size of being so.
    pub fn mark_near(&self, layout: &Layout, r: &[f64], share: f64, mask: &mut [f64]) {
        for Branch { sum, rows, shifts, .. } in self.branches.iter().filter(|_| self.demand.weight > 0.0) {
            let Some(rows) = rows else {
                sum.terms().for_each(|term| layout.mark(term, mask));
                continue;
            };
            let least = self.demand.bound - sum.constant - share * self.demand.size;
            for (run, places) in &rows.runs {
                let own = rows.offsets[places.clone()].iter().zip(&shifts[places.clone()]);
                for ((mask, r), (offset, shift)) in mask[run.clone()].iter_mut().zip(&r[run.clone()]).zip(own) {
                    *mask = if rows.sign * r - offset + shift > least { 1.0 } else { *mask };
                }
            }
        }
    }

    pub fn add_curvatures(&self, curvatures: &mut [f64]) {
        for branch in &self.branches {
            let rows = branch.rows.iter().flat_map(|rows| rows.stack_rows());
            rows.for_each(|row| curvatures[row] += tuning::ACTIVE_SHARE * branch.rho);
        }
    }

    /// Chooses the exempt rows, and moves the multipliers the share `rate` of the way to their estimates.
    pub fn update(&mut self, layout: &Layout, r: &[f64], rate: f64, exemption: Exemption) {
        let Demand { bound, exempt, weight, .. } = self.demand;
        (self.value, self.slack, self.worst, self.miss) = (0.0, 0.0, f64::NEG_INFINITY, f64::NEG_INFINITY);
        if weight == 0.0 {
            return self.branches.iter_mut().for_each(|branch| branch.shifts.fill(0.0));
        }
        let shifted = |branch: &Branch| {
            let mut residuals = branch.residuals(layout, r, bound);
            let trading = f64::from(exemption == Exemption::Traded);
            axpy(trading, &branch.shifts, &mut residuals);
            if exemption == Exemption::Kept {
                residuals
                    .iter_mut()
                    .zip(&branch.thresholds)
                    .filter(|row| *row.1 == f64::INFINITY)
                    .for_each(|row| *row.0 = -f64::INFINITY);
            } else {
                branch.exempt(exempt, &self.exempt_first, &mut residuals);
            }
            axpy(1.0 - trading, &branch.shifts, &mut residuals);
            residuals
        };
        let scores: Vec<Vec<f64>> = self.branches.iter().map(shifted).collect();
        let positive =
            self.branches.iter().zip(&scores).flat_map(|(branch, scores)| {
                scores.iter().filter(|&&score| score > 0.0).map(|&score| (branch.rho, score))
            });
        let (slack, most) = self.demand.yielding(positive.collect::<Vec<_>>().iter().copied(), self.unit);
        self.slack = slack;
        self.value = if slack > 0.0 { weight * self.unit * slack } else { 0.0 };
        for (Branch { sum, rows, rho, shifts, thresholds }, scores) in self.branches.iter_mut().zip(scores) {
            for (place, ((shift, threshold), score)) in shifts.iter_mut().zip(thresholds).zip(scores).enumerate() {
                let (excess, widest) = ((score - slack).max(0.0), most / *rho);
                if excess < widest && score - *shift > self.worst {
                    self.worst = score - *shift;
                }
                if score - *shift > self.miss {
                    self.miss = score - *shift;
                }
                let estimate = excess.min(widest);
                self.value += *rho * (estimate * (excess - estimate / 2.0) - *shift * *shift / 2.0);
                *shift += rate * (estimate - *shift);
                let offset = rows.as_ref().map_or(0.0, |rows| rows.offsets[place] - sum.constant);
                *threshold = if score == f64::NEG_INFINITY { f64::INFINITY } else { offset + bound - *shift };
            }
        }
    }

    /// Whether it has stopped moving: it keeps `true_bound`, or else it misses by about its elastic slack.
    pub fn is_settled(&self, true_bound: f64) -> bool {
        let room = true_bound - self.demand.bound;
        self.worst < room || (self.slack > room && self.worst < self.slack + room)
    }

    /// Gives one branch's rows these offsets, in the order of its term. It takes effect at the next update.
    pub fn set_offsets(&mut self, branch: usize, offsets: &[f64]) {
        if let Some(rows) = self.branches[branch].rows.as_mut().map(Arc::make_mut) {
            rows.offsets = rows.in_term.iter().map(|&place| offsets[place as usize]).collect();
        }
    }

    /// Multiplies ρ, and keeps the multipliers. It takes effect at the next update.
    pub fn scale(&mut self, factor: f64) {
        for branch in &mut self.branches {
            branch.rho *= factor;
            branch.shifts.iter_mut().for_each(|shift| *shift /= factor);
        }
    }

    /// For a constraint that is still broken after a round: multiplies ρ, up to a point. Says whether it did.
    pub fn raise(&mut self) -> bool {
        let before = self.raised;
        self.set_raised((tuning::PENALTY_GROWTH * before).min(tuning::MOST_PENALTY_GROWTH));
        self.raised > before
    }

    pub fn set_raised(&mut self, factor: f64) {
        self.scale(factor / self.raised);
        self.raised = factor;
    }

    /// In the unit of the weight.
    pub fn total_multiplier(&self) -> f64 {
        self.branches.iter().map(|branch| branch.rho * branch.shifts.iter().sum::<f64>()).sum::<f64>() / self.unit
    }

    /// The root mean square of the misses in the worst branch, with no row exempt, as a share of the size.
    pub fn mean_violation(&self, layout: &Layout, r: &[f64]) -> f64 {
        let of_branch = |branch: &Branch| {
            let residuals = branch.residuals(layout, r, self.demand.bound);
            (residuals.iter().map(|residual| residual.max(0.0).powi(2)).sum::<f64>() / residuals.len() as f64).sqrt()
        };
        self.branches.iter().map(of_branch).fold(0.0, f64::max) / self.demand.size
    }

    /// One branch's: for each row of its term in the term's order, or one for the whole sum.
    pub fn multipliers(&self, branch: usize) -> Vec<f64> {
        let (branch, mut multipliers) = (&self.branches[branch], vec![0.0; self.branches[branch].shifts.len()]);
        for (place, shift) in branch.shifts.iter().enumerate() {
            multipliers[branch.rows.as_ref().map_or(0, |rows| rows.in_term[place] as usize)] = branch.rho * shift;
        }
        multipliers
    }

    pub fn set_multipliers(&mut self, branch: usize, multipliers: &[f64]) {
        let Branch { rows, rho, shifts, .. } = &mut self.branches[branch];
        for (place, shift) in shifts.iter_mut().enumerate() {
            *shift = multipliers[rows.as_ref().map_or(0, |rows| rows.in_term[place] as usize)] / *rho;
        }
    }
}
