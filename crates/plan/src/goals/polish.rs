//! Minimises how far some goals are missed, while all that is held holds. With the exempt voxels fixed that is a convex
//! problem, so a goal that is convex itself comes as near as any plan can take it.

use super::search::Search;
use crate::search::{Point, hold};
use isodose_solver::{AtConflict, Function, InteriorSettings, Method, Problem, Sum, Switch, WarmStart};

/// The accuracy of a solve, as a share of the prescription: 0.2 Gy of 70.
const GAP: f64 = 0.003;
/// A goal that can be met is taken this share of the prescription inside its limit, which is more than `GAP`.
const SPARE: f64 = 0.005;
/// Choices of exempt voxels. They end sooner once one gains less than this many gaps.
const LEAST_GAIN: f64 = 2.0;
const MOST_ROUNDS: usize = 8;

impl Search<'_, '_> {
    /// Σ max(miss, −SPARE), with each miss in shares of its limit's size.
    pub(super) fn total_miss(&self, goals: &[usize], point: &Point) -> f64 {
        goals.iter().map(|&goal| (self.convex.excess(goal, point) / self.size(goal)).max(-SPARE)).sum()
    }

    /// The objective is one plus that sum, so that a relative gap has a meaning, in units of the first goal's size.
    fn miss_problem(&self, goals: &[usize], held: &[usize], from: &Point) -> Problem {
        let (base, unit) = (&self.convex.base, self.size(goals[0]));
        let (mut problem, mut total) = (base.clone(), Sum { constant: unit, ..Sum::default() });
        for &goal in goals {
            let limit = &self.convex.limits[goal];
            limit.choose_voxels(base, Some(&from.products), true, &mut problem);
            let mut miss = limit.function();
            miss.branches.push(Sum { constant: -SPARE * self.size(goal), ..Sum::default() });
            total.maxima.push((unit / self.size(goal), miss));
        }
        for &index in held {
            let constraint = hold(&self.convex.limits[index], base, from, &mut problem);
            problem.constraints.push(constraint);
        }
        Problem { levels: vec![Function { branches: vec![total] }], ..problem }.without_unused_terms()
    }

    /// `from` suggests the exempt voxels, and need not keep anything. The plan keeps `held` and the constraints.
    pub(super) fn polish(&mut self, goals: &[usize], held: &[usize], from: &Point) -> Option<Point> {
        goals.first()?;
        let gap = self.convex.affordable_gap(GAP);
        let mut settings =
            InteriorSettings { needs_bound: false, at_conflict: AtConflict::Stop, ..InteriorSettings::with_gap(gap) };
        // The estimate is of no use where the optimum is a vertex.
        settings.shortcuts.estimate = Switch::Off;
        let mut best: Option<(f64, Point)> = None;
        for round in 0..MOST_ROUNDS {
            let from = best.as_ref().map_or(from, |best| &best.1);
            let problem = self.miss_problem(goals, held, from);
            let start = Some(WarmStart::at(from.x.clone()));
            let point =
                Point::new(&problem, self.session.solve(&problem, &Method::Interior(settings), start.as_ref()).x);
            let (before, miss) = (best.as_ref().map_or(f64::INFINITY, |best| best.0), self.total_miss(goals, &point));
            if miss >= before || !self.convex.meets_constraints(&point) || !self.convex.all_hold(held, &point) {
                break;
            }
            // Choosing a few exempt voxels anew gains little, so only spare work pays for that.
            let may_gain = |&limit: &usize| {
                let limit = &self.convex.limits[limit];
                round < self.convex.affordable_solves && limit.has_choice(&self.convex.base)
            };
            let has_choice = goals.iter().any(|&goal| self.convex.limits[goal].exempts_much())
                || goals.iter().chain(held).any(may_gain);
            let is_done = self.convex.all_hold(goals, &point) || before - miss < LEAST_GAIN * gap || !has_choice;
            best = Some((miss, point));
            if is_done {
                break;
            }
        }
        best.map(|best| best.1)
    }
}
