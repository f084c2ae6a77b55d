//! A Pareto front by the sandwich method (Craft, Halabi, Shih and Bortfeld, 2006).
//!
//! For weights w, the best plan so far gives an upper value for min w·f, and the proven bounds of
//! the solved weights give a lower one. The next plan is solved where the two lie furthest apart.

use super::session::Session;
use crate::lower::{Plan, weighted_sum};
use crate::outcome::Outcome;
use isodose_solver::linalg::Matrix;
use isodose_solver::linalg::vector::{difference, dot, norm};
use isodose_solver::{
    self as solver, Constraint, Function, InteriorSettings, Method, Monitor, Problem, Shape, Solution, Term, WarmStart,
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// No objective weighs less than this share, so that no plan is needlessly bad in any.
const LEAST_WEIGHT: f64 = 0.05;
/// Plans after the first are proven within this by default, which is far finer than any front of a few plans.
const DEFAULT_GAP: f64 = 0.01;
/// The outer bound is proven within this, which is finer than the two digits of `largest_gap` that anyone reads.
const OUTER_GAP: f64 = 1e-5;
/// At most this many weight vectors are weighed up.
const CANDIDATES: usize = 130;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Front {
    /// The first has the model's own weights, and is the result's plan.
    pub plans: Vec<FrontPlan>,
    /// The widest distance left between the plans and the proven outer bound, over a grid of weights,
    /// as a share of the objectives' ranges.
    pub largest_gap: Option<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct FrontPlan {
    pub weights: Vec<f64>,
    /// Each objective's value, without its weight.
    pub objectives: Vec<f64>,
    /// No plan has a lower weighted sum, with maximised objectives counted negative.
    pub lower_bound: Option<f64>,
    /// Judged by `solver.gap` for the first plan, and by `pareto.gap` for the others.
    pub outcome: Outcome,
    pub fluence: Vec<f64>,
}

struct Known {
    plan: FrontPlan,
    /// As minimised: maximised objectives are negated.
    values: Vec<f64>,
    warm_start: WarmStart,
}

/// `judge` is given each solve with its weights, and returns its plan if that belongs on the front.
pub fn explore(
    plan: &mut Plan,
    start: Option<&WarmStart>,
    session: &mut Session,
    mut judge: impl FnMut(&Plan, Solution, Vec<f64>) -> Option<FrontPlan>,
) -> Option<Front> {
    let (count, spec) = (plan.objectives.len(), plan.model.pareto?);
    let signs: Vec<f64> =
        plan.model.objectives.iter().map(|spec| if spec.maximize == Some(true) { -1.0 } else { 1.0 }).collect();
    let mut weights: Vec<f64> = plan.model.objectives.iter().map(|spec| spec.weight.unwrap_or(1.0)).collect();
    let (mut known, mut candidates, mut ranges, mut largest_gap) =
        (Vec::<Known>::new(), weight_grid(count), Vec::new(), None);
    while known.len() < spec.plans {
        plan.problem.levels = vec![weighted_sum(plan.objectives.iter().zip(weights.iter().copied()))];
        let solution = session.solve(&plan.problem, &plan.method, nearest(&known, &weights).as_ref().or(start));
        let warm_start = solution.warm_start.clone().unwrap_or_else(|| WarmStart::at(solution.x.clone()));
        let Some(judged) = judge(plan, solution, weights) else { break };
        let values = judged.objectives.iter().zip(&signs).map(|(value, sign)| value * sign).collect();
        known.push(Known { plan: judged, values, warm_start });
        plan.method = Method::Interior(InteriorSettings {
            is_one_of_many: true,
            ..InteriorSettings::with_gap(spec.gap.unwrap_or(DEFAULT_GAP))
        });
        if session.stop_reason().is_some() {
            break;
        }
        if known.len() <= count {
            weights = anchor_weights(&known[0], known.len() - 1);
            continue;
        }
        if ranges.is_empty() {
            ranges = (0..count).map(|axis| range(&known, axis)).collect();
        }
        let (next, gap) = least_known(&mut candidates, &known, &ranges, &session.silent());
        (weights, largest_gap) = (next, Some(gap).filter(|gap| gap.is_finite()));
    }
    (!known.is_empty()).then(|| Front { plans: known.into_iter().map(|known| known.plan).collect(), largest_gap })
}

/// Nearly all the weight on one objective, each measured against its size in the first plan.
fn anchor_weights(first: &Known, axis: usize) -> Vec<f64> {
    let total: f64 = first.plan.weights.iter().zip(&first.values).map(|(weight, value)| weight * value.abs()).sum();
    let weight = |k: usize| {
        let size = first.values[k].abs().max(1e-3 * total / first.plan.weights[k]).max(1e-12);
        if k == axis { size.recip() } else { LEAST_WEIGHT / size }
    };
    (0..first.values.len()).map(weight).collect()
}

fn range(known: &[Known], axis: usize) -> f64 {
    let values = || known.iter().map(|known| known.values[axis]);
    let (low, high) = (values().fold(f64::INFINITY, f64::min), values().fold(f64::NEG_INFINITY, f64::max));
    (high - low).max(1e-2 * high.abs()).max(1e-12)
}

/// The solved plan whose weights are most alike, with its multipliers scaled to the new ones.
fn nearest(known: &[Known], weights: &[f64]) -> Option<WarmStart> {
    let size = |known: &Known, weights: &[f64]| {
        weights.iter().zip(&known.values).map(|(weight, value)| weight * value.abs()).sum::<f64>()
    };
    let ratio = |known: &Known| size(known, weights) / size(known, &known.plan.weights);
    let distance = |known: &Known| {
        let logs = |weights: &[f64], scale: f64| weights.iter().map(|weight| (weight * scale).ln()).collect::<Vec<_>>();
        norm(&difference(&logs(weights, 1.0), &logs(&known.plan.weights, ratio(known))))
    };
    let nearest = known.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
    let factor = Some(ratio(nearest)).filter(|ratio| ratio.is_normal()).unwrap_or(1.0);
    let moved: Vec<f64> =
        weights.iter().zip(&nearest.plan.weights).map(|(new, old)| (new - factor * old).abs()).collect();
    Some(nearest.warm_start.reweighted(factor, size(nearest, &moved) / size(nearest, weights).max(f64::MIN_POSITIVE)))
}

/// Evenly spread weights that sum to one, each with the last outer value found for it.
fn weight_grid(count: usize) -> Vec<(Vec<f64>, f64)> {
    // Each way to put so many steps into `count` parts.
    let splits = |steps: usize| {
        let counts = |picks: Vec<usize>| {
            Vec::from_iter((0..count).map(|part| picks.iter().filter(|&&pick| pick == part).count()))
        };
        (0..count).combinations_with_replacement(steps).map(counts).sorted().collect_vec()
    };
    let steps = (1..=100).take_while(|&steps| splits(steps).len() <= CANDIDATES).last().unwrap_or(1);
    let spread = |part: &usize| LEAST_WEIGHT + (1.0 - LEAST_WEIGHT * count as f64) * *part as f64 / steps as f64;
    splits(steps).iter().map(|parts| (parts.iter().map(spread).collect(), f64::NEG_INFINITY)).collect()
}

/// The weights with the widest gap. An outer value only rises as plans are added, so most need no new look.
fn least_known(
    candidates: &mut [(Vec<f64>, f64)],
    known: &[Known],
    ranges: &[f64],
    monitor: &Monitor,
) -> (Vec<f64>, f64) {
    let weights = |shares: &[f64]| shares.iter().zip(ranges).map(|(share, range)| share / range).collect::<Vec<_>>();
    let gap = |(shares, outer): &(Vec<f64>, f64)| {
        let inner = known.iter().map(|known| dot(&weights(shares), &known.values)).fold(f64::INFINITY, f64::min);
        (inner - outer).max(0.0)
    };
    candidates.sort_by(|a, b| gap(b).total_cmp(&gap(a)));
    let mut widest = (Vec::new(), f64::NEG_INFINITY);
    for candidate in candidates {
        if gap(candidate) <= widest.1 {
            break;
        }
        candidate.1 = outer_value(&candidate.0, known, ranges, monitor);
        if gap(candidate) > widest.1 {
            widest = (weights(&candidate.0), gap(candidate));
        }
    }
    widest
}

/// The least weighted sum over all objective values that no solved plan's bound rules out: a small
/// linear program in units of the ranges, kept within one range of the best value seen.
fn outer_value(shares: &[f64], known: &[Known], ranges: &[f64], monitor: &Monitor) -> f64 {
    let bounded: Vec<(&Known, f64)> = known.iter().filter_map(|known| Some((known, known.plan.lower_bound?))).collect();
    let mut rows = vec![shares.to_vec()];
    rows.extend(
        bounded
            .iter()
            .map(|(known, _)| known.plan.weights.iter().zip(ranges).map(|(weight, range)| weight * range).collect()),
    );
    let (mut problem, operand) = Problem::on(Matrix::from_dense(shares.len(), &rows));
    let best = |axis: usize| known.iter().map(|known| known.values[axis] / ranges[axis]).fold(f64::INFINITY, f64::min);
    (problem.lower, problem.upper) = (0..shares.len()).map(|axis| (best(axis) - 1.0, best(axis) + 1e3)).unzip();
    (problem.levels, problem.slack.absolute) = (vec![Function::of_term(0)], 2e-3);
    problem.terms.push(Term::even(operand, vec![0], 1.0, vec![0.0], Shape::Mean));
    if !bounded.is_empty() {
        let offsets = bounded.iter().map(|entry| -entry.1).collect();
        problem.terms.push(Term::even(operand, (1..rows.len() as u32).collect(), -1.0, offsets, Shape::Max));
        problem.constraints.push(Constraint::new(Function::of_term(1), 1e-9));
    }
    let solution = solver::solve(&problem, &Method::Interior(InteriorSettings::with_gap(OUTER_GAP)), None, monitor);
    solution.levels[0].lower_bound.map_or(f64::NEG_INFINITY, |bound| bound.value())
}
