//! Gives each spot no MU, or at least the least that the machine can deliver.
//!
//! A descent from the ideal fluence decides the spots a few at a time, first those nearest to either choice, and the
//! undecided ones make up for each decision. Spots that would now gain are then given another chance. At last the model
//! is solved over the open spots with their least MU as a bound, which makes its limits exact.

use crate::cause::Cause;
use crate::goals::{Demands, solve_with, with_bound_of};
use crate::lower::{Plan, Scanning};
use crate::search::{MOST_BRANCHES, Point, Session};
use isodose_solver::descent::{Approximate, Descent, Exact};
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Layout, Solution, StopReason};

/// Where no least MU is stated, it is this share of the largest spot's.
const DEFAULT_LEAST: f64 = 1e-3;
/// Under this share of the largest spot's MU, a spot is only the solver's rounding.
const NEGLIGIBLE: f64 = 1e-9;
/// The least fluence is raised by this share, so that rounding cannot take the MU under their least, even in f32.
const ROUNDING: f64 = 1e-6;
/// Rounds of the descent in each pass over the spots. Later passes have fewer spots to decide.
const PASSES: [usize; 3] = [12, 6, 6];
/// A spot's neighbours take back most of what it adds, so moving it costs about this share of its own curvature.
const UNCOMPENSATED: f64 = 0.05;
/// If the open spots cannot keep the constraints, those of the ideal fluence with these shares of their least are tried.
const FALLBACK_SHARES: [f64; 2] = [0.5, 1.0];
pub struct Scanned {
    /// The least of the spots' least MU.
    pub least_mu: f64,
    /// Of any limit that the ideal fluence keeps and the spots do not.
    pub cause: Cause,
    pub ideal: Point,
}

/// What each spot may be.
struct Spots<'a> {
    /// If it is open.
    least: &'a [f64],
    /// The model's bounds. A spot that can never open has a `most` of zero.
    floor: &'a [f64],
    most: Vec<f64>,
}

impl Spots<'_> {
    fn is_open(&self, x: &[f64], j: usize, share: f64) -> bool {
        self.most[j] > 0.0 && (self.floor[j] > 0.0 || x[j] >= share * self.least[j])
    }

    /// The nearest fluence that can be delivered, with the line between shut and open at this share of the least.
    fn rounded(&self, x: &[f64], share: f64) -> Vec<f64> {
        (0..x.len())
            .map(|j| if self.is_open(x, j, share) { x[j].max(self.least[j]).min(self.most[j]) } else { 0.0 })
            .collect()
    }

    /// Decides each undecided spot that is within the share `reach` of its least from either choice.
    fn decide(&self, descent: &mut Descent, reach: f64, is_last: bool) {
        let Descent { x, lower, upper, .. } = descent;
        for j in 0..x.len() {
            let share = x[j] / self.least[j];
            match () {
                () if lower[j] > 0.0 || upper[j] == 0.0 => {}
                // One at zero stays free for as long as it can, since it may yet be wanted.
                () if share < reach && (share > 0.0 || is_last) => upper[j] = 0.0,
                () if share >= 1.0 - reach && (share < 1.0 || is_last) => lower[j] = self.least[j],
                () => {}
            }
        }
        descent.restart();
    }

    /// Takes back each decision whose reduced cost says that the other choice may be better.
    fn reconsider(&self, descent: &mut Descent) {
        let Descent { x, lower, upper, gradient, inverse_diagonal, .. } = descent;
        for (j, (gradient, inverse)) in gradient.iter().zip(inverse_diagonal).enumerate() {
            let wanted_change = -gradient * *inverse / UNCOMPENSATED / self.least[j];
            if upper[j] == 0.0 && wanted_change > 0.5 {
                upper[j] = self.most[j];
            } else if self.floor[j] <= 0.0 && (wanted_change < -0.5 || x[j] > self.least[j]) {
                lower[j] = 0.0;
            }
        }
    }

    /// Depth-first search for spots that keep the constraints, in as many solves as the case can afford. Each branch
    /// opens or shuts the spot that is furthest from both, the nearer choice first.
    fn branch(&self, plan: &Plan, session: &mut Session) -> Option<Solution> {
        let allowed = Vec::from_iter((0..self.most.len() as u32).filter(|&j| self.most[j as usize] > 0.0));
        let lower = Vec::from_iter(
            self.floor.iter().zip(self.least).map(|(&floor, &least)| if floor > 0.0 { least } else { 0.0 }),
        );
        let mut branches = vec![(allowed, lower)];
        for _ in 0..plan.affordable_solves().min(MOST_BRANCHES) {
            let (allowed, lower) = branches.pop().filter(|_| session.stop_reason().is_none())?;
            let solved = (!allowed.is_empty()).then(|| solve_with(plan, &allowed, &lower, None, session));
            let Some(solution) = solved.filter(Solution::is_met) else { continue };
            let share = |j: u32| solution.x[j as usize] / self.least[j as usize];
            let undecided = allowed.iter().copied().filter(|&j| lower[j as usize] == 0.0 && share(j) < 1.0);
            let Some(spot) = undecided.min_by(|&a, &b| (share(a) - 0.5).abs().total_cmp(&(share(b) - 0.5).abs()))
            else {
                return Some(solution);
            };
            let shut = (Vec::from_iter(allowed.iter().copied().filter(|&j| j != spot)), lower.clone());
            let mut open = (allowed, lower);
            open.1[spot as usize] = self.least[spot as usize];
            branches.extend(if share(spot) < 0.5 { [open, shut] } else { [shut, open] });
        }
        None
    }

    /// A fluence with every spot decided. `None` if the descent was stopped or failed.
    fn descend(&self, plan: &Plan, ideal: &Point, session: &mut Session) -> Option<Vec<f64>> {
        let demands = Demands::new(plan, ideal, false);
        let layout = Layout::new(&demands.problem, &session.silent()).ok()?;
        let matrix = Approximate::new(&layout);
        let mut descent = Descent::new(demands.lagrangian(&matrix, &ideal.x), ideal.x.clone());
        let lower = (0..ideal.x.len()).map(|j| if self.floor[j] > 0.0 { self.least[j].min(self.most[j]) } else { 0.0 });
        (descent.lower, descent.upper) = (lower.collect(), self.most.clone());
        let mut best = (f64::INFINITY, None);
        for rounds in PASSES {
            for round in 1..=rounds {
                self.decide(&mut descent, 0.5 * round as f64 / rounds as f64, round == rounds);
                session.cycle(&mut descent, 1, Exact::AllRows)?;
            }
            let value = descent.lagrangian.value();
            best = if value < best.0 { (value, Some(descent.x.clone())) } else { best };
            self.reconsider(&mut descent);
        }
        best.1
    }
}

/// Also returns the spots' fluence, with only the claims that hold for it.
pub fn scan(plan: &Plan, scanning: &Scanning, ideal: Solution, session: &mut Session) -> (Scanned, Solution) {
    let (problem, point) = (&plan.problem, Point::new(&plan.problem, ideal.x.clone()));
    let largest_mu = max_abs(&point.x.iter().zip(&scanning.mu_per_unit).map(|(x, mu)| x * mu).collect::<Vec<_>>());
    let least_mu = |j: usize| scanning.least_mu.as_ref().map_or(DEFAULT_LEAST * largest_mu, |least| least[j]);
    let least = |j: usize| {
        ((1.0 + ROUNDING) * least_mu(j).max(NEGLIGIBLE * largest_mu) / scanning.mu_per_unit[j])
            .max(problem.lower[j])
            .max(f64::MIN_POSITIVE)
    };
    let least: Vec<f64> = (0..plan.variables()).map(least).collect();
    // A beam that the ideal fluence leaves off, as a choice of beams does, stays off.
    let beams = plan.case.iter().flat_map(|case| &case.geometry.beamlets).flat_map(|spots| &spots.beam);
    let mut is_on = vec![false; scanning.setups.len()];
    beams.clone().zip(&point.x).for_each(|(&beam, &x)| is_on[beam as usize] |= x > 0.0);
    let most = |(j, &beam): (usize, &u32)| {
        if is_on[beam as usize] && least[j] <= problem.upper[j] { problem.upper[j] } else { 0.0 }
    };
    let spots = Spots { least: &least, floor: &problem.lower, most: beams.enumerate().map(most).collect() };

    session.announce("which spots to keep".into());
    let decided = spots.descend(plan, &point, session).map(|x| spots.rounded(&x, 0.5));
    session.announce("the MU of the spots that are kept".into());
    let mut found: Option<Solution> = None;
    for x in decided.into_iter().chain(FALLBACK_SHARES.map(|share| spots.rounded(&point.x, share))) {
        let open: Vec<u32> = (0..).zip(&x).filter(|spot| *spot.1 > 0.0).map(|spot| spot.0).collect();
        let solved = (session.stop_reason().is_none() && !open.is_empty())
            .then(|| solve_with(plan, &open, &least, Some(&x), session));
        match solved.filter(Solution::is_met) {
            Some(solution) => {
                found = Some(solution);
                break;
            }
            None => drop(found.get_or_insert(Solution::new(problem, x, StopReason::Converged))),
        }
    }
    let found = found.map(|found| if found.is_met() { found } else { spots.branch(plan, session).unwrap_or(found) });
    let mut solution = found.unwrap_or_else(|| ideal.clone());
    solution.stop_reason = session.stop_reason().unwrap_or(StopReason::Converged);
    solution.multipliers.fill(None);
    let least_mu = (0..plan.variables()).map(least_mu).fold(f64::INFINITY, f64::min);
    let cause = if session.stop_reason().is_some() { Cause::Stopped } else { Cause::LeastMu };
    (Scanned { least_mu, cause, ideal: point }, with_bound_of(ideal, solution))
}
