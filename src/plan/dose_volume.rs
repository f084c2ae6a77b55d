//! Dose-volume terms, which are not convex: some share of a structure may miss the dose, and the
//! plan chooses which. With the choice fixed the problem is convex, so we alternate between solving
//! and choosing. A limit starts from its CVaR restriction, which any solution of is a solution.

use super::dvh::Distribution;
use crate::solver::{
    self, Constraint, Function, InteriorSettings, LevelResult, Method, Monitor, Problem, Progress, Shape, Solution,
    StopReason, Sum, Term, WarmStart,
};

const MOST_ROUNDS: usize = 12;
/// A level ends when a round gains less than this share.
const LEAST_GAIN: f64 = 0.02;
/// Each round is one step of a local search, so proving it tighter than this buys nothing.
const ROUND_GAP: f64 = 0.005;

#[derive(Debug, Clone, Copy)]
pub(super) enum Allowance {
    /// D at this share of the volume keeps the limit.
    Percentile(f64),
    /// V at the limit keeps this share.
    Volume(f64),
}

/// Terms over the same voxels, some of which are let off.
pub(super) struct LetOff {
    pub terms: Vec<usize>,
    pub constraint: Option<usize>,
    pub allowance: Allowance,
}

impl LetOff {
    /// The share of the volume that may miss the dose.
    fn share(&self, term: &Term) -> f64 {
        let (Allowance::Percentile(share) | Allowance::Volume(share)) = self.allowance;
        if term.sign > 0.0 { share } else { 1.0 - share }
    }

    /// Lets the worst voxels off, by moving their threshold out of reach. The rows stay the same, and
    /// so does all that was prepared for them. `as_defined` counts as matRad's penalty does; otherwise
    /// one voxel fewer may be let off, which is safe for the interpolated D too.
    pub fn apply(&self, base: &Problem, products: &[Vec<f64>], as_defined: bool, problem: &mut Problem) {
        let term = &base.terms[self.terms[0]];
        let residuals = term.residuals(term.rows.iter().map(|&row| products[term.operand][row as usize]));
        let distribution = Distribution::new(residuals.iter().copied().zip(term.shares.iter().copied()).collect());
        let count = match self.allowance {
            Allowance::Volume(_) => distribution.count_within(self.share(term)),
            Allowance::Percentile(_) if as_defined && self.constraint.is_none() => distribution
                .count_within(self.share(term) * if term.sign > 0.0 { 1.0 - 1e-12 } else { 1.0 })
                .min(residuals.len() - 1),
            Allowance::Percentile(_) => distribution.rank_at(self.share(term)),
        };
        let mut worst_first: Vec<usize> = (0..residuals.len()).collect();
        worst_first.sort_by(|&a, &b| residuals[b].total_cmp(&residuals[a]));
        let reach = 2.0 * (distribution.dose_at(0.0).max(0.0) + term.offsets[0].abs());
        for &index in &self.terms {
            problem.terms[index] = base.terms[index].clone();
            worst_first[..count].iter().for_each(|&voxel| problem.terms[index].offsets[voxel] += reach);
        }
    }

    /// The mean of the worst voxels keeps the limit, so all but those do.
    fn restrict_to_tail_mean(&self, problem: &mut Problem) {
        let (Some(constraint), term) = (self.constraint, &mut problem.terms[self.terms[0]]) else { return };
        let share = self.share(term);
        if share > term.shares[0] && share < 1.0 {
            term.shape = Shape::TailMean(share);
            problem.constraints[constraint].penalty = None;
        }
    }
}

/// Solves level by level. No bound survives, since each holds for one choice of voxels only.
pub(super) fn solve(
    base: &Problem,
    let_offs: &[LetOff],
    method: &Method,
    start: Option<&WarmStart>,
    monitor: &Monitor,
) -> Solution {
    let mut search = Search {
        base,
        let_offs,
        finished: Vec::new(),
        solution: None,
        warm: start.map(|start| WarmStart { x: start.x.clone(), levels: Vec::new() }),
    };
    let (mut levels, mut work) = (vec![LevelResult::default(); base.levels.len()], solver::Work::default());
    for level in 0..base.levels.len().max(1) {
        let before = work.iterations;
        let observer = |progress: Progress| {
            (monitor.observer)(Progress {
                level,
                iteration: before + progress.iteration,
                lower_bound: None,
                ..progress
            })
        };
        let result =
            search.solve_level(level, &round_method(method, level), &Monitor { observer: &observer, ..*monitor });
        work.append(&result.work);
        let best = result.best;
        if let Some(slot) = levels.get_mut(level) {
            *slot = result;
        }
        match best {
            Some(best) if monitor.stop_reason().is_none() => search.finished.push(best),
            _ => break,
        }
    }
    let mut solution = search.solution.unwrap_or_else(|| solver::solve(base, method, None, monitor));
    let is_convex = |constraint: &usize| let_offs.iter().all(|let_off| let_off.constraint != Some(*constraint));
    if solution.conflict.take().is_some() {
        // Only a clash among the convex constraints alone is a proof.
        let convex: Vec<usize> = (0..base.constraints.len()).filter(is_convex).collect();
        let relaxed = Problem {
            levels: Vec::new(),
            constraints: convex.iter().map(|&index| base.constraints[index].clone()).collect(),
            ..base.clone()
        };
        solution.conflict =
            solver::solve(&relaxed, &Method::Interior(InteriorSettings { gap: ROUND_GAP }), None, monitor).conflict;
        solution
            .conflict
            .iter_mut()
            .flat_map(|conflict| &mut conflict.constraints)
            .for_each(|index| *index = convex[*index]);
    }
    solution.stop_reason = match (monitor.stop_reason(), &solution.conflict, solution.stop_reason) {
        (_, Some(_), _) => StopReason::Infeasible,
        (Some(reason), ..) => reason,
        (.., StopReason::GapReached | StopReason::Infeasible | StopReason::Unbounded) => StopReason::Converged,
        (.., reason) => reason,
    };
    Solution { levels, work, multipliers: vec![None; base.constraints.len()], ray: None, warm_start: None, ..solution }
}

/// Bounds a finished level. Penalties that reached zero become limits on their rows, which say
/// nearly the same and are far better conditioned than a sum of powers with a tiny bound.
fn keep_level(function: &Function, best: f64, problem: &mut Problem) {
    let (bound, tolerance) = problem.level_bound(best);
    let power_of = |term: usize| if let Shape::Hinge(power) = problem.terms[term].shape { Some(power) } else { None };
    let Some(powers) =
        function.terms().map(power_of).collect::<Option<Vec<f64>>>().filter(|_| best == 0.0 && bound > 0.0)
    else {
        let branches =
            function.branches.iter().map(|sum| Sum { constant: sum.constant - bound, ..sum.clone() }).collect();
        return problem.constraints.push(Constraint { function: Function { branches }, tolerance, penalty: None });
    };
    let weight: f64 = function.branches.iter().flat_map(|sum| &sum.parts).map(|part| part.0).sum();
    for (term, power) in function.terms().zip(powers) {
        problem.terms.push(Term { shape: Shape::Max, ..problem.terms[term].clone() });
        problem.constraints.push(Constraint {
            function: Function::of_term(problem.terms.len() - 1),
            tolerance: (bound / weight).powf(power.recip()),
            penalty: Some(Function::of_term(term)),
        });
    }
}

fn round_method(method: &Method, level: usize) -> Method {
    match method {
        Method::Interior(settings) => Method::Interior(InteriorSettings { gap: settings.gap.max(ROUND_GAP) }),
        Method::LevelSet(settings) => {
            let mut settings = settings.clone();
            settings.superiorization.iter_mut().for_each(|rule| drop(rule.toward.drain(..level)));
            Method::LevelSet(settings)
        }
    }
}

struct Search<'a> {
    base: &'a Problem,
    let_offs: &'a [LetOff],
    /// The values at which earlier levels ended.
    finished: Vec<f64>,
    solution: Option<Solution>,
    warm: Option<WarmStart>,
}

impl Search<'_> {
    /// The convex problem of one level, with the voxels that the last plan does worst on let off.
    fn problem(&self, level: usize) -> Problem {
        let mut problem =
            Problem { levels: self.base.levels.get(level).cloned().into_iter().collect(), ..self.base.clone() };
        match &self.solution {
            Some(solution) => {
                let products = self.base.products(&solution.x);
                self.let_offs.iter().for_each(|let_off| let_off.apply(self.base, &products, false, &mut problem));
            }
            None => self.let_offs.iter().for_each(|let_off| let_off.restrict_to_tail_mean(&mut problem)),
        }
        for (function, &best) in self.base.levels.iter().zip(&self.finished) {
            keep_level(function, best, &mut problem);
        }
        problem
    }

    fn solve_level(&mut self, level: usize, method: &Method, monitor: &Monitor) -> LevelResult {
        let (mut result, mut least_violation) = (LevelResult::default(), f64::INFINITY);
        for round in 0..MOST_ROUNDS {
            let problem = self.problem(level);
            let before = result.work.iterations;
            let observer = |progress: Progress| {
                (monitor.observer)(Progress { iteration: before + progress.iteration, ..progress })
            };
            let solution =
                solver::solve(&problem, method, self.warm.as_ref(), &Monitor { observer: &observer, ..*monitor });
            result.work.append(&solution.work);
            let products = problem.products(&solution.x);
            let value = |function: &Function| function.value(|term| problem.terms[term].value(&products));
            let violation: f64 = problem
                .constraints
                .iter()
                .map(|constraint| (value(&constraint.function) - constraint.tolerance).max(0.0))
                .sum();
            let objective = problem.levels.first().map_or(0.0, value);
            let gain = match (violation > 0.0, result.best) {
                (false, Some(best)) => (best - objective) / best.abs(),
                (false, None) => 1.0,
                (true, None) if level == 0 => 1.0 - violation / least_violation,
                (true, _) => -1.0,
            };
            if gain >= 0.0 || self.solution.is_none() {
                (result.best, least_violation) = ((violation == 0.0).then_some(objective), violation);
                self.warm = Some(
                    solution.warm_start.clone().unwrap_or(WarmStart { x: solution.x.clone(), levels: Vec::new() }),
                );
                self.solution = Some(solution);
            }
            let is_at_floor = result.best.is_some_and(|best| {
                problem.levels.first().is_none_or(|function| best <= problem.floor(function) + problem.slack.absolute)
            });
            // The first choice comes from a restriction, so it always deserves a second round.
            let is_first = level == 0 && round == 0;
            if is_at_floor
                || monitor.stop_reason().is_some()
                || (gain < LEAST_GAIN && !is_first)
                || gain.is_nan()
                || !self.has_choice(level, is_first)
            {
                break;
            }
        }
        self.warm.iter_mut().for_each(|warm| warm.levels.clear());
        result
    }

    /// Whether another choice of voxels could help this level. Earlier levels' choices are renewed
    /// once at its start, which takes most of what they can give.
    fn has_choice(&self, level: usize, is_first: bool) -> bool {
        let in_level = |let_off: &LetOff| {
            self.base.levels.get(level).is_some_and(|function| function.terms().any(|term| term == let_off.terms[0]))
        };
        self.let_offs
            .iter()
            .any(|let_off| in_level(let_off) || (let_off.constraint.is_some() && (is_first || level == 0)))
    }
}
