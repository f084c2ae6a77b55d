//! Most beamlets are at their lower bound in the optimum, so only a working set of them is in the Newton system. The
//! others are excluded, and stay at that bound.
//!
//! Every set is the same kind of choice: the variables that are open at some point, and then the others by their
//! reduced cost. The open variables are the largest ones that together give a stated share of the point's dose.

use super::context::Context;
use super::run::{End, Run};
use super::start::Origin;
use super::tuning;
use crate::linalg::vector::OVERFLOW;
use crate::warm_start::Restart;

/// When the excluded variables are priced.
#[derive(Clone, Copy)]
pub enum Pricing {
    /// As the gap falls. Those that would help join the set, and the run goes on. This suits a good first set.
    DuringTheRun,
    /// At this relative gap, where the run ends and the set is chosen again: column generation.
    AtGap(f64),
}

pub struct WorkingSet {
    /// For each variable; empty if none is.
    pub excluded: Vec<bool>,
    pub pricing: Pricing,
    /// How often it has been chosen again, and the best objective when it last was.
    rounds: i32,
    last_objective: f64,
}

/// The variables in the order in which they deserve a place.
struct Ranking {
    order: Vec<usize>,
    /// How many of the first are open, and how many after those have a negative reduced cost.
    open: usize,
    helpful: usize,
}

/// The most dose that one unit of the variable gives a row.
fn peak(context: Context, j: usize) -> f64 {
    context.layout.blocks.iter().map(|block| block.tiles.column_peaks[j]).fold(f64::MIN_POSITIVE, f64::max)
}

/// Each variable's reduced cost for one unit of dose.
fn prices(context: Context, reduced_costs: &[f64]) -> Vec<f64> {
    reduced_costs.iter().enumerate().map(|(j, cost)| cost / peak(context, j)).collect()
}

impl Ranking {
    /// Up to `most_open` variables are open, which give the share `cover` of the dose.
    fn new(context: Context, x: &[f64], prices: &[f64], cover: f64, most_open: usize) -> Self {
        let lower = &context.layout.problem.lower;
        let doses: Vec<f64> = (0..x.len()).map(|j| (x[j] - lower[j]).min(OVERFLOW) * peak(context, j)).collect();
        let mut order: Vec<usize> = (0..x.len()).collect();
        order.sort_by(|&a, &b| doses[b].total_cmp(&doses[a]));
        let (wanted, mut covered) = (cover * doses.iter().sum::<f64>(), 0.0);
        let open = order.iter().take_while(|&&j| {
            covered += doses[j];
            doses[j] > 0.0 && covered - doses[j] <= wanted
        });
        let open = open.count().min(most_open);
        order[open..].sort_by(|&a, &b| prices[a].total_cmp(&prices[b]));
        let helpful = order[open..].iter().take_while(|&&j| prices[j] < 0.0).count();
        Self { order, open, helpful }
    }

    fn at(context: Context, restart: &Restart, cover: f64) -> Self {
        Self::new(context, &restart.x, &prices(context, &restart.reduced_costs), cover, usize::MAX)
    }

    /// Excludes all but the first `count`. A variable with no lower bound cannot be excluded.
    fn excluding_after(&self, context: Context, count: usize) -> Vec<bool> {
        let mut excluded = vec![false; self.order.len()];
        for &j in self.order.iter().skip(count.min(context.monitor.largest_working_set)) {
            excluded[j] = context.layout.problem.lower[j].is_finite();
        }
        excluded
    }
}

/// How many variables should join a set of this size, of those outside it of which so many would help.
fn entering(helpful: usize, size: usize) -> usize {
    tuning::ADDED_FOR_EACH * helpful + (tuning::ADDED_SHARE * size as f64) as usize
}

/// With no prices yet: the guess's open variables, and a scattering of the others, `count` in all or more.
fn scattered(context: Context, guess: Option<&[f64]>, count: usize) -> Vec<bool> {
    let problem = context.layout.problem;
    // Fibonacci hashing spreads them evenly over the beams.
    let draws: Vec<f64> = (0..problem.variables() as u32).map(|j| j.wrapping_mul(0x9E37_79B1).into()).collect();
    let (cover, most_open) = match guess {
        Some(_) => (tuning::WARM_SET_COVER, context.settings.thresholds.most_without_working_set),
        None => (0.0, 0),
    };
    let ranking = Ranking::new(context, &problem.clamped(guess), &draws, cover, most_open);
    ranking.excluding_after(context, count.max(ranking.open))
}

impl WorkingSet {
    fn new(excluded: Vec<bool>, pricing: Pricing) -> Self {
        Self { excluded, pricing, rounds: 0, last_objective: f64::INFINITY }
    }

    pub fn of_all() -> Self {
        Self::new(Vec::new(), Pricing::DuringTheRun)
    }

    /// The variables that are open in an estimate and some spare ones, with the number of the former.
    pub fn around(context: Context, estimate: &Restart) -> (Self, usize) {
        let ranking = Ranking::at(context, estimate, 1.0);
        let spare = (tuning::SPARE_SHARE * ranking.open as f64).min(tuning::MOST_SPARE);
        let excluded = ranking.excluding_after(context, ranking.open + spare as usize + tuning::SPARE_VARIABLES);
        (Self::new(excluded, Pricing::DuringTheRun), ranking.open)
    }

    /// The set that an earlier run ended on. Its Gram matrices may still be kept.
    pub fn as_before(context: Context, restart: &Restart) -> Self {
        let ranking = Ranking::at(context, restart, f64::INFINITY);
        Self::new(ranking.excluding_after(context, ranking.open), Pricing::DuringTheRun)
    }

    /// The variables that give nearly all of a point's dose.
    pub fn around_point(context: Context, x: &[f64]) -> Self {
        let ranking = Ranking::new(context, x, &vec![0.0; x.len()], tuning::WARM_SET_COVER, usize::MAX);
        Self::new(ranking.excluding_after(context, ranking.open + tuning::SPARE_VARIABLES), Pricing::DuringTheRun)
    }

    /// The first set of column generation.
    pub fn for_rounds(context: Context, origin: Origin) -> Self {
        if let Origin::Resume(restart, _) = origin {
            let ranking = Ranking::at(context, restart, tuning::WARM_SET_COVER);
            let excluded = ranking.excluding_after(context, 2 * ranking.open + tuning::SPARE_VARIABLES);
            return Self::new(excluded, Pricing::AtGap(context.settings.gap));
        }
        let share = (tuning::MOST_FIRST_SHARE * context.layout.problem.variables() as f64).ceil() as usize;
        let most = tuning::FIRST_WORKING_SET.min(context.settings.thresholds.most_without_working_set);
        let excluded = scattered(context, origin.x(), most.min(share));
        Self::new(excluded, Pricing::AtGap(tuning::FIRST_SET_GAP))
    }

    pub fn is_in_rounds(&self) -> bool {
        matches!(self.pricing, Pricing::AtGap(_))
    }

    fn size(&self) -> usize {
        self.excluded.iter().filter(|&&is_excluded| !is_excluded).count()
    }

    /// Takes in the variables that would help, and some that soon may. False if the set is full, or is chosen in rounds.
    pub fn grow(&mut self, context: Context, reduced_costs: &[f64]) -> bool {
        let Pricing::DuringTheRun = self.pricing else { return false };
        let (prices, size) = (prices(context, reduced_costs), self.size());
        let mut outside: Vec<usize> = (0..prices.len()).filter(|&j| self.excluded[j]).collect();
        outside.sort_by(|&a, &b| prices[a].total_cmp(&prices[b]));
        let helpful = outside.partition_point(|&j| prices[j] < 0.0);
        // They can join again after a few iterations, so fewer do than in a round.
        let count = (entering(helpful, size).div_ceil(2))
            .min(size + tuning::SPARE_VARIABLES)
            .min(context.monitor.largest_working_set.saturating_sub(size));
        outside.iter().take(count).for_each(|&j| self.excluded[j] = false);
        count > 0
    }

    /// The next round of column generation after `run`, if there is one: changes the set, and says where to start.
    pub fn choose_again<'a>(&mut self, context: Context, run: &'a Run) -> Option<Origin<'a>> {
        let (Pricing::AtGap(reached), true) = (self.pricing, self.rounds < tuning::MOST_SET_ROUNDS) else {
            return None;
        };
        let (n, size) = (self.excluded.len(), self.size());
        let origin = match run.end {
            End::Reprice if run.restart.fits(n) => {
                self.excluded = self.exchanged(context, &run.restart, reached);
                Origin::Near(&run.restart.x, tuning::GAP_FROM_A_ROUGH_POINT)
            }
            // The working set may be what failed.
            End::Infeasible | End::Stalled(_) if size < n.min(context.monitor.largest_working_set) => {
                tracing::debug!(remedy = "larger_working_set");
                let count = (tuning::SET_GROWTH * size).max(context.settings.thresholds.most_without_working_set);
                self.excluded = scattered(context, None, count);
                Origin::Cold
            }
            _ => return None,
        };
        let gain = ((self.last_objective - run.best.objective) / run.best.objective).abs();
        let gap = (tuning::NEXT_SET_GAP * gain).min(reached).max(tuning::LAST_SET_GAP * context.settings.gap);
        (self.pricing, self.rounds, self.last_objective) = (Pricing::AtGap(gap), self.rounds + 1, run.best.objective);
        Some(origin)
    }

    /// Drops the variables that gave next to no dose at the relative gap `reached`, and takes in those that would help.
    fn exchanged(&self, context: Context, restart: &Restart, reached: f64) -> Vec<bool> {
        let may_drop = reached >= tuning::END_GAME_GAPS * context.settings.gap;
        let cover = if may_drop { 1.0 - tuning::NEXT_SET_GAP * reached } else { 1.0 };
        // An interior point opens all that it is given, but a vertex has no more open variables than there are rows.
        let rows = context.layout.stack.rows() as f64 * tuning::ROOM_GROWTH.powi(self.rounds + 1);
        let ranking = Ranking::new(context, &restart.x, &prices(context, &restart.reduced_costs), cover, rows as usize);
        let Ranking { open, helpful, .. } = ranking;
        let (count, share) = tuning::ROUND_GROWTH;
        let most = count.max((share * open as f64) as usize).min(open).min((share * rows) as usize);
        ranking.excluding_after(context, open + entering(helpful, open).min(most) + tuning::SPARE_VARIABLES)
    }
}
