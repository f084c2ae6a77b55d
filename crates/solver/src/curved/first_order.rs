//! A descent to a local optimum. A rough one follows the curves by the chain rule. One that must finish takes its steps on
//! the tangents of the rows that matter, which halves their cost, and renews those whenever they have drifted.

use super::screening::Screening;
use super::tangent::tangent;
use crate::descent::{Approximate, Demand, Lagrangian, Limit, Memory, Narrowing, Stiffness};
use crate::linalg::vector::max_abs;
use crate::{Function, Layout, Monitor, Problem, Products, Progress, Shape, Work};
use std::ops::Range;

/// Cycles that bring every row near enough to its final value to take tangents there.
const ROUGH_CYCLES: usize = 4;
const MOST_CYCLES: usize = 500;
/// Early cycles are shorter, since the open variables then change the most.
const MOST_ROUNDS_IN_A_CYCLE: usize = 6;
/// An even start costs about this many times what a finished plan does.
const EVEN_OVER_PLAN: f64 = 30.0;
/// A look at all the rows costs about a fifth of a cycle.
const CYCLES_BETWEEN_CHECKS: usize = 2;
/// Soft, since convex solves make the limits exact.
const STIFFNESS: Stiffness =
    Stiffness { objective: 1.0, of_rows: 1000.0, most_rows_sharing: usize::MAX, of_one_row: 1000.0, of_a_sum: 3.0 };

/// Whether the problem is a smooth objective and nothing else.
pub fn can_finish(problem: &Problem) -> bool {
    let ([Function { branches }], []) = (&problem.levels[..], &problem.constraints[..]) else { return false };
    let is_smooth = |term: usize| matches!(problem.terms[term].shape, Shape::Mean | Shape::Square | Shape::Hinge(2.0));
    matches!(&branches[..], [sum] if sum.maxima.is_empty() && sum.parts.iter().all(|part| is_smooth(part.1)))
}

fn limit<'a>(problem: &Problem, function: &'a Function) -> Limit<'a> {
    let sum = &function.branches[0];
    let size = problem.row_limit(sum).map_or(0.0, |term| max_abs(&problem.terms[term].offsets)).max(sum.constant.abs());
    Limit { function, size: if size.is_normal() { size } else { 1.0 }, demand: Demand::firm(0.0) }
}

fn rounds_in(cycle: usize) -> usize {
    (cycle + 2).min(MOST_ROUNDS_IN_A_CYCLE)
}

fn report(monitor: &Monitor, work: &mut Work, objective: f64, violation: f64) {
    work.count_iteration(0);
    (monitor.observer)(Progress {
        level: 0,
        iteration: work.iterations,
        objective: Some(objective).filter(|value| value.is_finite()),
        lower_bound: None,
        is_infeasible: false,
        violation,
    });
}

/// `None` if it found no point.
pub fn rough(problem: &Problem, monitor: &Monitor, work: &mut Work) -> Option<Vec<f64>> {
    let (interrupt, nothing) = (|| monitor.stop_reason().is_some(), Function::zero());
    let layout = Layout::new(problem, &interrupt).ok()?;
    let (matrix, objective) = (Approximate::new(&layout), problem.levels.first().unwrap_or(&nothing));
    let x = layout.even_start();
    let r = layout.product(&x);
    let size = Some(layout.value(objective, &r).abs() / EVEN_OVER_PLAN).filter(|size| size.is_normal()).unwrap_or(1.0);
    let limits: Vec<Limit> = problem.constraints.iter().map(|each| limit(problem, &each.function)).collect();
    let lagrangian = Lagrangian::new(&layout, objective, Stiffness { objective: size, ..STIFFNESS }, &limits, &r);
    let mut descent = Narrowing::new(&matrix, lagrangian, x, r);
    for cycle in 0..ROUGH_CYCLES {
        if descent.stretch(rounds_in(cycle), &interrupt).is_err() || !descent.is_finite() {
            break;
        }
        let violation = descent.lagrangian.penalties.iter().map(|penalty| penalty.worst).fold(0.0, f64::max);
        report(monitor, work, layout.value(objective, &descent.r), violation);
    }
    work.gradients += descent.gradients;
    work.dose_products += layout.stack.products();
    descent.is_finite().then(|| problem.clamped(Some(&descent.x)))
}

/// Why the steps on one tangent problem have ended.
enum End {
    Stopped,
    Drifted,
    NoGain,
}

struct Search<'a> {
    problem: &'a Problem,
    gap: f64,
    monitor: &'a Monitor<'a>,
    work: &'a mut Work,
    cycles: Range<usize>,
    screening: Screening<'a>,
    x: Vec<f64>,
    memory: Memory,
}

/// For a problem that it `can_finish`. It goes on until a cycle gains less than the share `gap`.
pub fn finish(
    problem: &Problem,
    from: Option<&[f64]>,
    gap: f64,
    monitor: &Monitor,
    work: &mut Work,
) -> Option<Vec<f64>> {
    let (interrupt, screening) = (|| monitor.stop_reason().is_some(), Screening::new(problem));
    let x = match from {
        Some(from) => from.to_vec(),
        None => Layout::new(&screening.problem(), &interrupt).ok()?.even_start(),
    };
    let (cycles, memory, mut is_exact) = (0..MOST_CYCLES, Memory::default(), false);
    let mut search = Search { problem, gap, monitor, work, cycles, screening, x, memory };
    let mut products = problem.products(&search.x);
    loop {
        search.screening.renew(&products);
        let model = tangent(&search.screening.problem(), &products);
        let Ok(layout) = Layout::new(&model, &interrupt) else { break };
        let matrix = if is_exact { Approximate::exact(&layout) } else { Approximate::new(&layout) };
        match search.follow(&matrix, &mut products) {
            End::Drifted => {}
            // The averaged matrix may be what has stopped it.
            End::NoGain if !is_exact => is_exact = true,
            End::NoGain | End::Stopped => break,
        }
    }
    Some(problem.clamped(Some(&search.x)))
}

impl Search<'_> {
    /// `products` are those at x, on entry and unless it is stopped on return.
    fn follow(&mut self, matrix: &Approximate, products: &mut Products) -> End {
        let (problem, layout) = (self.problem, matrix.layout);
        let (objective, r) = (&layout.problem.levels[0], layout.product(&self.x));
        let mut value = layout.value(objective, &r);
        // The tangents are rounded to f32, which is no drift.
        let rounding = problem.value(&problem.levels[0], products) - value;
        let lagrangian = Lagrangian::new(layout, objective, STIFFNESS, &[], &r);
        let mut descent = Narrowing::new(matrix, lagrangian, self.x.clone(), r);
        descent.memory = std::mem::take(&mut self.memory);
        let end = loop {
            let interrupt = || self.monitor.stop_reason().is_some();
            let Some(cycle) = self.cycles.next().filter(|&cycle| descent.stretch(rounds_in(cycle), &interrupt).is_ok())
            else {
                break End::Stopped;
            };
            let (before, reached) = (value, layout.value(objective, &descent.r));
            if reached < before && descent.is_finite() {
                (self.x, value) = (descent.x.clone(), reached);
            } else {
                descent.memory = Memory::default();
            }
            report(self.monitor, self.work, value, 0.0);
            let gain = (before - value).max(0.0);
            let negligible = self.gap * value.abs() + problem.absolute_gap(&problem.levels[0]);
            if gain <= negligible || cycle % CYCLES_BETWEEN_CHECKS == 0 {
                *products = problem.products(&self.x);
                let drift = (problem.value(&problem.levels[0], products) - value - rounding).abs();
                if drift > gain.max(negligible) || self.screening.is_wasteful(products) {
                    break End::Drifted;
                }
            }
            if gain <= negligible {
                break End::NoGain;
            }
        };
        self.work.gradients += descent.gradients;
        self.work.dose_products += layout.stack.products();
        self.memory = descent.memory;
        end
    }
}
