//! Looks for a plan that holds a set of limits. It minimises the sums of their voxels' misses, which meet what they can
//! where squares would spread the miss. That is a local search, so a case that can afford it is also tried from random plans.

use super::requirements::Requirements;
use super::session::{Point, Session};
use crate::lower::Plan;
use isodose_solver::{Solution, WarmStart};

/// For one set of limits. Nearly every restart that succeeds is among the first few dozen.
const MOST_RESTARTS: usize = 80;
/// A restart multiplies each limit's weight and each beamlet by up to e to this power, either way.
const RESTART_SPREAD: f64 = 2.0;

/// For a model with dose-volume terms, with no regard for its goals.
pub fn solve(plan: &Plan, start: Option<&WarmStart>, session: &mut Session) -> Solution {
    let requirements = Requirements::new(plan);
    let held = requirements.hard_limits();
    let solution = requirements.minimise(plan, &held, None, start, session);
    let point = Point::new(&plan.problem, solution.x.clone());
    let is_open = !requirements.are_met(&held, &point);
    match is_open
        .then(|| requirements.find_plan(&held, &point, None, requirements.affordable_solves, session))
        .flatten()
    {
        Some(found) => requirements.minimise(plan, &held, Some(&found), Some(&WarmStart::at(found.x.clone())), session),
        None => solution,
    }
}

impl Requirements {
    /// Tries from any `hint`, from `near`, and from up to `restarts` random plans.
    pub fn find_plan(
        &self,
        limits: &[usize],
        near: &Point,
        hint: Option<&[f64]>,
        restarts: usize,
        session: &mut Session,
    ) -> Option<Point> {
        let has_choice = limits.iter().any(|&limit| self.limits[limit].has_choice(&self.base));
        let (mut random, peaks) = (fastrand::Rng::with_seed(session.work.iterations), self.base.column_peaks());
        let dose = near.x.iter().zip(peaks).map(|(x, peak)| x.abs() * peak).sum::<f64>() / peaks.len() as f64;
        let restart = |attempt: usize| {
            let mut factor = || (RESTART_SPREAD * (2.0 * random.f64() - 1.0)).exp();
            // Every other one forgets the plan, but for its level of dose.
            let around =
                |(&x, &peak): (&f64, &f64)| if attempt.is_multiple_of(2) && peak > 0.0 { dose / peak } else { x };
            let x = near.x.iter().zip(peaks).map(around).map(|x| x * factor()).collect();
            (x, Vec::from_iter(limits.iter().map(|&limit| (limit, factor()))))
        };
        let even = |x: &[f64]| (x.to_vec(), Vec::from_iter(limits.iter().map(|&limit| (limit, 1.0))));
        let restarts = (0..if has_choice { restarts.min(MOST_RESTARTS) } else { 0 }).map(restart);
        let (given, monitor) =
            (hint.filter(|_| has_choice).into_iter().chain([&near.x[..]]).map(even), session.silent());
        given.chain(restarts).take_while(|_| !limits.is_empty() && monitor.stop_reason().is_none()).find_map(
            |(x, elastic)| {
                let found = self.minimise_misses(&elastic, true, &[], &Point::new(&self.base, x), session);
                found.filter(|point| self.are_met(limits, point))
            },
        )
    }
}
