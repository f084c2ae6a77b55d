//! One limit's part of the Lagrangian. Each row pushes back with stiffness · (residual + shift − give)₊, where the
//! shift is its multiplier over the stiffness.
//!
//! A limit with a price gives way, in all its rows alike, just so far that their forces sum to that price. That
//! minimises the objective plus the price times the limit's worst miss. The force is then the same however far out of
//! reach the limit is, so asking for less cannot give more.

use super::rows::Rows;
use super::tuning;
use crate::{Function, Layout, Sum};
use std::sync::Arc;

/// function ≤ bound
#[derive(Clone, Copy)]
pub struct Limit<'a> {
    pub function: &'a Function,
    /// Of the function's values: for a limit on dose, the prescription.
    pub size: f64,
    pub demand: Demand,
}

/// The penalties' curvatures, in objectives for each squared size of a limit.
#[derive(Clone, Copy)]
pub struct Stiffness {
    /// The objective's usual size.
    pub objective: f64,
    /// Of a limit on rows, shared among them, or among this many if it has more.
    pub of_rows: f64,
    pub most_rows_sharing: usize,
    pub of_one_row: f64,
    /// Of a limit on any other function, which acts on all its rows at once.
    pub of_a_sum: f64,
}

/// What is asked of a limit. It may change between rounds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Demand {
    pub bound: f64,
    /// The share of each branch's rows that may miss the bound. The worst are chosen anew at each update.
    pub exempt: f64,
    /// In objectives, for a miss of the limit's whole size. Infinite for a limit that must hold, and zero for none.
    pub price: f64,
    /// Whether each row has that price and gives way by itself, so that the sum of the misses is minimised.
    pub is_priced_by_row: bool,
}

impl Demand {
    pub fn firm(bound: f64) -> Self {
        Self { bound, exempt: 0.0, price: f64::INFINITY, is_priced_by_row: false }
    }

    /// How far all rows give way together, and the most force in one. `forces` has each row's stiffness and excess.
    fn yielding(&self, forces: impl Iterator<Item = (f64, f64)> + Clone, unit_force: f64) -> (f64, f64) {
        let most = self.price * unit_force;
        if self.is_priced_by_row { (0.0, most) } else { (give(forces, most), f64::INFINITY) }
    }
}

#[derive(Clone)]
struct Branch<'a> {
    sum: &'a Sum,
    /// Where the sum is a limit on each row of a term. Otherwise it counts as one row.
    rows: Option<Arc<Rows>>,
    stiffness: f64,
    shifts: Vec<f64>,
    /// The residual past which each row pushes back; infinite where it is exempt. Those of rows include the offsets.
    thresholds: Vec<f64>,
}

/// A row that pushes back.
#[derive(Clone, Copy)]
struct Active {
    branch: u32,
    stack_row: u32,
    excess: f64,
}

#[derive(Clone)]
pub struct Penalty<'a> {
    pub demand: Demand,
    pub size: f64,
    /// A force of this size is a price of one.
    unit_force: f64,
    branches: Vec<Branch<'a>>,
    active: Vec<Active>,
    /// At the last update: how far it gave way, and how far past the bound the worst row was that is not exempt
    /// and has not given way by itself.
    pub give: f64,
    pub worst: f64,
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
    fn exempt(&self, share: f64, scores: &mut [f64]) {
        let Some(Rows { shares, .. }) = self.rows.as_deref().filter(|_| share > 0.0) else { return };
        let (least, most) =
            shares.iter().fold((1.0f64, 0.0f64), |range, &share| (range.0.min(share), range.1.max(share)));
        let mut order: Vec<(f64, u32)> = scores.iter().copied().zip(0..).collect();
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

/// The least t ≥ 0 at which Σ stiffness · (excess − t)₊ is at most `most`. Newton's method ends in a few passes.
fn give(forces: impl Iterator<Item = (f64, f64)> + Clone, most: f64) -> f64 {
    let mut give = 0.0;
    loop {
        let pushing = forces.clone().filter(|&(_, excess)| excess > give);
        let (total, slope) = pushing.fold((0.0, 0.0), |sums, (k, excess)| (sums.0 + k * excess, sums.1 + k));
        match (total - most) / slope {
            next if next > give => give = next,
            _ => return give,
        }
    }
}

impl<'a> Penalty<'a> {
    /// It pushes back only after its first update.
    pub fn new(layout: &Layout, Limit { function, size, demand }: Limit<'a>, stiffness: Stiffness) -> Self {
        let scale = stiffness.objective;
        let branch = |sum: &'a Sum| {
            let rows = layout.problem.row_limit(sum).map(|term| Arc::new(Rows::new(layout, term, 1.0)));
            let count = rows.as_ref().map_or(1, |rows| rows.offsets.len());
            let factor = match rows {
                Some(_) if count == 1 => stiffness.of_one_row,
                Some(_) => stiffness.of_rows / count.min(stiffness.most_rows_sharing) as f64,
                None => stiffness.of_a_sum,
            };
            let (shifts, thresholds) = (vec![0.0; count], vec![f64::INFINITY; count]);
            Branch { sum, rows, stiffness: factor * scale / (size * size), shifts, thresholds }
        };
        let branches = function.branches.iter().map(branch).collect();
        Self { demand, size, unit_force: scale / size, branches, active: Vec::new(), give: 0.0, worst: 0.0, value: 0.0 }
    }

    /// y += the gradient with respect to r.
    pub fn add_slopes(&mut self, layout: &Layout, r: &[f64], y: &mut [f64]) {
        let Self { branches, active, demand, .. } = self;
        if demand.price == 0.0 {
            return;
        }
        active.clear();
        (0..).zip(&*branches).for_each(|(index, branch)| branch.find_active(index, layout, r, active));
        let forces = active.iter().map(|row| (branches[row.branch as usize].stiffness, row.excess));
        let (give, most) = demand.yielding(forces, self.unit_force);
        for row in active.iter().filter(|row| row.excess > give) {
            let branch = &branches[row.branch as usize];
            let force = (branch.stiffness * (row.excess - give)).min(most);
            match &branch.rows {
                Some(rows) => y[row.stack_row as usize] += rows.sign * force,
                None => layout.add_slopes(&branch.sum.scaled(force), r, y),
            }
        }
    }

    pub fn add_curvatures(&self, curvatures: &mut [f64]) {
        for branch in &self.branches {
            let rows = branch.rows.iter().flat_map(|rows| rows.stack_rows());
            rows.for_each(|row| curvatures[row] += tuning::ACTIVE_SHARE * branch.stiffness);
        }
    }

    /// Chooses the exempt rows, and moves the multipliers the share `rate` of the way to the forces. With `may_trade`, a
    /// row's multiplier counts toward its exemption, so that one which is dear to hold can take the place of a cheap one.
    pub fn update(&mut self, layout: &Layout, r: &[f64], rate: f64, may_trade: bool) {
        let Demand { bound, exempt, price, .. } = self.demand;
        self.value = 0.0;
        if price == 0.0 {
            return self.branches.iter_mut().for_each(|branch| branch.shifts.fill(0.0));
        }
        let shifted = |branch: &Branch| {
            let mut residuals = branch.residuals(layout, r, bound);
            let add_shifts = |values: &mut [f64]| crate::linalg::vector::axpy(1.0, &branch.shifts, values);
            if may_trade {
                add_shifts(&mut residuals);
                branch.exempt(exempt, &mut residuals);
            } else {
                branch.exempt(exempt, &mut residuals);
                add_shifts(&mut residuals);
            }
            residuals
        };
        let scores: Vec<Vec<f64>> = self.branches.iter().map(shifted).collect();
        let pushing = self.branches.iter().zip(&scores).flat_map(|(branch, scores)| {
            scores.iter().filter(|&&score| score > 0.0).map(|&score| (branch.stiffness, score))
        });
        let (give, most) = self.demand.yielding(pushing.collect::<Vec<_>>().iter().copied(), self.unit_force);
        (self.give, self.worst) = (give, f64::NEG_INFINITY);
        self.value = if give > 0.0 { price * self.unit_force * give } else { 0.0 };
        for (Branch { sum, rows, stiffness, shifts, thresholds }, scores) in self.branches.iter_mut().zip(scores) {
            for (place, ((shift, threshold), score)) in shifts.iter_mut().zip(thresholds).zip(scores).enumerate() {
                let (pushed, widest) = ((score - give).max(0.0), most / *stiffness);
                if pushed < widest && score - *shift > self.worst {
                    self.worst = score - *shift;
                }
                let force = pushed.min(widest);
                self.value += *stiffness * (force * (pushed - force / 2.0) - *shift * *shift / 2.0);
                *shift += rate * (force - *shift);
                let offset = rows.as_ref().map_or(0.0, |rows| rows.offsets[place] - sum.constant);
                *threshold = if score == f64::NEG_INFINITY { f64::INFINITY } else { offset + bound - *shift };
            }
        }
    }

    /// Whether it has stopped moving: it keeps `true_bound`, or else it misses by about what it gives way.
    pub fn is_settled(&self, true_bound: f64) -> bool {
        let room = true_bound - self.demand.bound;
        self.demand.price == 0.0 || self.worst < room || (self.give > room && self.worst < self.give + room)
    }

    /// Gives one branch's rows these offsets, in the order of its term. It takes effect at the next update.
    pub fn set_offsets(&mut self, branch: usize, offsets: &[f64]) {
        if let Some(rows) = self.branches[branch].rows.as_mut().map(Arc::make_mut) {
            rows.offsets = rows.in_term.iter().map(|&place| offsets[place as usize]).collect();
        }
    }

    /// Multiplies the stiffness, and keeps the multipliers. It takes effect at the next update.
    pub fn stiffen(&mut self, factor: f64) {
        for branch in &mut self.branches {
            branch.stiffness *= factor;
            branch.shifts.iter_mut().for_each(|shift| *shift /= factor);
        }
    }

    /// Scales the multipliers down until they sum to no more than this price.
    pub fn cap_multipliers(&mut self, price: f64) {
        let factor = (price / self.price_paid()).min(1.0);
        self.branches.iter_mut().flat_map(|branch| &mut branch.shifts).for_each(|shift| *shift *= factor);
    }

    /// The sum of the multipliers, as a price.
    pub fn price_paid(&self) -> f64 {
        self.branches.iter().map(|branch| branch.stiffness * branch.shifts.iter().sum::<f64>()).sum::<f64>()
            / self.unit_force
    }

    /// The root mean square of the misses in the worst branch, with no row exempt, as a share of the size.
    pub fn violation(&self, layout: &Layout, r: &[f64]) -> f64 {
        let of_branch = |branch: &Branch| {
            let residuals = branch.residuals(layout, r, self.demand.bound);
            (residuals.iter().map(|residual| residual.max(0.0).powi(2)).sum::<f64>() / residuals.len() as f64).sqrt()
        };
        self.branches.iter().map(of_branch).fold(0.0, f64::max) / self.size
    }

    /// One branch's: for each row of its term in the term's order, or one for the whole sum.
    pub fn multipliers(&self, branch: usize) -> Vec<f64> {
        let (branch, mut multipliers) = (&self.branches[branch], vec![0.0; self.branches[branch].shifts.len()]);
        for (place, shift) in branch.shifts.iter().enumerate() {
            multipliers[branch.rows.as_ref().map_or(0, |rows| rows.in_term[place] as usize)] = branch.stiffness * shift;
        }
        multipliers
    }

    pub fn set_multipliers(&mut self, branch: usize, multipliers: &[f64]) {
        let Branch { rows, stiffness, shifts, .. } = &mut self.branches[branch];
        for (place, shift) in shifts.iter_mut().enumerate() {
            *shift = multipliers[rows.as_ref().map_or(0, |rows| rows.in_term[place] as usize)] / *stiffness;
        }
    }
}
