//! The first iterate. Every choice is relative to the problem's own scales, so that rescaling the
//! matrix or the weights leads to the same iterates.

mod restart;

pub use restart::fingerprint;

use super::context::Context;
use super::formulation::{Piece, Point, Program, Screening, Stage, Task, Threshold};
use super::tuning::{self, Depth};
use crate::linalg::vector::OVERFLOW;
use crate::terms::{Cost, Kind, Lowering, positive_root};
use crate::warm_start::Restart;
use crate::{Shape, Sum};

/// Σ weight·|term|, with no term counted as less than its value at residuals of `share` of its scale.
pub fn magnitude(context: Context, sum: &Sum, r: &[f64], share: f64) -> f64 {
    let size = |index: usize| {
        let shape = context.layout.problem.terms[index].shape;
        let residual = share * context.term_size(index, r);
        let least = shape.size_at(residual);
        Some(context.layout.term_value(index, r).abs()).filter(|value| value.is_finite()).unwrap_or(1.0).max(least)
    };
    Some(Sum { constant: 0.0, ..sum.clone() }.value(size).min(OVERFLOW)).filter(|size| size.is_normal()).unwrap_or(1.0)
}

/// Where a run starts from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Cold,
    /// A point without multipliers, and the relative gap to start at.
    Near(&'a [f64], f64),
    /// The end of a run on a similar stage, and the share by which the objective there has changed since.
    Resume(&'a Restart, f64),
}

impl<'a> Origin<'a> {
    pub fn x(self) -> Option<&'a [f64]> {
        match self {
            Self::Cold => None,
            Self::Near(x, _) => Some(x),
            Self::Resume(restart, _) => Some(&restart.x),
        }
    }
}

pub fn first_point(context: Context, stage: &Stage, program: &Program, origin: Origin) -> (Point, Screening) {
    let n = program.layout.stack.columns();
    let (guess, restart) = (origin.x(), if let Origin::Resume(restart, _) = origin { Some(restart) } else { None });
    let Depth { variables, rows, .. } = tuning::NEAR_DEPTH;
    let depth = match origin {
        Origin::Cold => tuning::COLD_DEPTH,
        // A gap over one leaves room enough, so the point moves less, and keeps more of the limits that it meets.
        Origin::Near(_, gap) => Depth { gap, variables: variables / gap.max(1.0), rows: rows / gap.max(1.0) },
        Origin::Resume(_, change) => Depth {
            gap: (tuning::RESUME_GAP_PER_CHANGE * change).clamp(tuning::RESUME_DEPTH.gap, 1.0),
            ..tuning::RESUME_DEPTH
        },
    };
    let mut point = Point {
        w: first_variables(context, program, guess, depth.variables),
        s: Vec::new(),
        z: Vec::new(),
        pieces: Vec::new(),
        barrier_weights: Vec::new(),
        r: program.layout.zeros(),
        gradient: vec![0.0; n],
    };
    point.refresh(program);
    let scales: Vec<f64> = program.families.iter().map(|family| context.term_size(family.term, &point.r)).collect();
    push_thresholds(context, stage, program, &mut point, depth.rows);
    let margins = match origin {
        // Where limits give way, a row that comes back by surprise costs its whole weight.
        Origin::Near(..) if matches!(stage.task, Task::Minimise(_)) && !stage.has_elastic_limits() => {
            tuning::NEAR_MARGINS
        }
        Origin::Cold | Origin::Near(..) => tuning::COLD_MARGINS,
        Origin::Resume(..) => tuning::RESUME_MARGINS,
    };
    let screening = Screening::new(program, scales.clone(), context.shortcuts(stage.is_safeguarded).screening, margins);

    let gives_way = |entry: &&(usize, f64)| matches!(program.thresholds[entry.0 - n], Threshold::GiveWay(_));
    let of_slacks = program.functions[0].thresholds.iter().filter(gives_way);
    let given_way: f64 = of_slacks.map(|&(variable, weight)| weight * point.w[variable]).sum();
    let size = match stage.task {
        Task::Minimise(objective) => {
            given_way
                + objective.branches.iter().map(|sum| magnitude(context, sum, &point.r, depth.rows)).fold(0.0, f64::max)
        }
        Task::Elastic => given_way,
        Task::Feasibility => 1.0,
    };
    // Multipliers come next, but choosing the rows that are active does not read them.
    point.z = vec![1.0; program.pair_of(program.functions.len())];
    let active: Vec<Vec<u32>> =
        (0..scales.len()).map(|family| screening.active_at_start(program, &point, family)).collect();
    let pairs = (point.z.len() + active.iter().map(Vec::len).sum::<usize>()).max(1) as f64;
    point.barrier_weights = barrier_weights(program, pairs);
    let mu = depth.gap * size / (pairs + point.barrier_weights.iter().map(|weight| weight - 1.0).sum::<f64>());
    point.z.clear();

    if let Some(restart) = restart {
        recentre_variables(context, program, restart, mu, depth.gap, &mut point);
    }
    for bound in &program.bounds {
        point.s.push(bound.sign * (point.w[bound.variable] - bound.value));
    }
    // The multipliers of a worst case sum to one. With less, the first step would find almost no curvature.
    let even_weight = match (stage.task, origin) {
        (Task::Minimise(objective), Origin::Cold | Origin::Near(..)) => Some((objective.branches.len() as f64).recip()),
        _ => None,
    };
    for (k, function) in program.functions.iter().enumerate().skip(1) {
        if let Some(root) = function.root {
            // Its multiplier starts as the price of raising the root.
            let multiplier = if root.payer == 0 { 1.0 } else { mu / point.s[program.pair_of(root.payer)] };
            point.s.push(mu / (2.0 * multiplier * root.weight * point.w[root.variable]));
            continue;
        }
        let sum = function.source.cloned().unwrap_or_default();
        let outer = function.thresholds.iter().filter(|entry| entry.1 < 0.0 && is_outer(program, entry.0));
        let lowered: f64 = outer.map(|entry| point.w[entry.0]).sum();
        let bound = function.limit.map_or(0.0, |limit| stage.limits[limit].bound + stage.limits[limit].widening);
        let room = bound + lowered - sum.value(|term| program.layout.term_value(term, &point.r));
        let size = magnitude(context, &sum, &point.r, depth.rows);
        let earlier = restart
            .filter(|restart| restart.functions.len() + 1 == program.functions.len())
            .map(|restart| restart.functions[k - 1])
            .or(even_weight.filter(|_| function.limit.is_none() && function.branch_of.is_none()));
        // On the central path each of its pieces takes about as much of the room as its own slack does.
        let own = program.families.iter().zip(&active).filter(|(family, _)| family.owner == k);
        let pieces: usize = own.map(|(_, active)| active.len()).sum();
        let headroom =
            bound + lowered - sum.value(|term| program.layout.problem.terms[term].shape.floor(f64::NEG_INFINITY));
        let slack = room.max(tuning::LEAST_FIRST_ROOM * if headroom > 0.0 { size.min(headroom) } else { size })
            / (1.0 + tuning::ROOM_PER_PIECE * pieces as f64 / point.barrier_weights[k - 1]);
        let mu = mu * point.barrier_weights[k - 1];
        point.s.push(earlier.filter(|&earlier| earlier > 0.0).map_or(slack, |earlier| slack.min(mu / earlier)));
    }
    point.z = point.s.iter().enumerate().map(|(pair, s)| mu * point.barrier_weight(program, pair) / s).collect();
    let (mut s, mut z) = (point.s.clone(), point.z.clone());
    for ((family, active), scale) in program.families.iter().zip(active).zip(scales) {
        let view = point.view(program, family);
        let earlier =
            restart.filter(|_| family.cost == Cost::Hard).and_then(|restart| restart.multipliers(program, family));
        let mut pieces = Vec::with_capacity(active.len());
        for index in active {
            pieces.push(Piece { index, row: view.rows[index as usize], pair: s.len() as u32 });
            match &earlier {
                Some(earlier) => {
                    let ratio = (tuning::RESUME_ROW_REACH * scale).powi(2) * depth.gap / mu;
                    let residual = view.residual(index as usize).min(0.0);
                    // A limit that has moved well away no longer binds, whatever its multiplier was.
                    let slack = positive_root(
                        if -residual > tuning::RESUME_ROW_REACH * scale {
                            residual
                        } else {
                            residual + ratio * earlier[index as usize]
                        },
                        ratio * mu,
                    );
                    s.push(slack);
                    z.push(mu / slack);
                }
                None => view.push_central(index as usize, mu, depth.rows * scale, &mut s, &mut z),
            }
        }
        point.pieces.push(pieces);
    }
    (point.s, point.z) = (s, z);
    (point, screening)
}

fn barrier_weights(program: &Program, pairs: f64) -> Vec<f64> {
    let are_quadratic = || program.functions[1..].iter().map(|function| !function.squares.is_empty());
    let weight =
        tuning::QUADRATIC_BARRIER_SHARE * pairs / are_quadratic().filter(|&is_quadratic| is_quadratic).count() as f64;
    are_quadratic().map(|is_quadratic| if is_quadratic { weight.max(1.0) } else { 1.0 }).collect()
}

fn is_outer(program: &Program, variable: usize) -> bool {
    matches!(
        program.thresholds[variable - program.layout.stack.columns()],
        Threshold::WorstCase | Threshold::GiveWay(_) | Threshold::Maximum { .. }
    )
}

/// The guess, moved the share `depth` of the way to a uniform point well inside the bounds.
pub fn first_variables(context: Context, program: &Program, guess: Option<&[f64]>, depth: f64) -> Vec<f64> {
    let problem = program.layout.problem;
    // Fewer variables must each give more.
    let scale = context.scale * problem.variables() as f64
        / program.fixed.iter().filter(|&&fixed| !fixed).count().max(1) as f64;
    let scale = match guess {
        Some(guess) => {
            let free: Vec<f64> =
                (0..guess.len()).filter(|&j| !program.fixed[j]).map(|j| guess[j].abs() / context.units[j]).collect();
            (free.iter().sum::<f64>() / free.len().max(1) as f64).max(context.scale)
        }
        None => scale,
    };
    let variable = |j: usize| {
        let (lower, upper) = (problem.lower[j], problem.upper[j]);
        let reach = (scale * context.units[j]).min((upper - lower) / 2.0);
        let inner = 0f64.max(lower + reach).min(upper - reach);
        match guess.map(|guess| guess[j].clamp(lower, upper)) {
            _ if program.fixed[j] && lower.is_finite() => lower,
            _ if program.fixed[j] => upper.min(0.0),
            Some(guess) => guess + depth * (inner - guess),
            None => inner,
        }
    };
    (0..problem.variables()).map(variable).collect()
}

/// Carries a point over to a program with a larger working set. Its new variables enter on the central path.
pub fn enlarge(context: Context, old: &Program, new: &Program, reduced_costs: &[f64], depth: f64, point: &mut Point) {
    let (mu, problem) = (point.mu(), context.layout.problem);
    let mut known = old.bounds.iter().zip(point.s.iter().zip(&point.z)).peekable();
    let (mut s, mut z) = (Vec::new(), Vec::new());
    for bound in &new.bounds {
        let j = bound.variable;
        let (slack, multiplier) = match known.next_if(|known| (known.0.variable, known.0.sign) == (j, bound.sign)) {
            Some((_, (&slack, &multiplier))) => (slack, multiplier),
            None => {
                let reach = recentring_reach(context, j, depth);
                point.w[j] = problem.lower[j]
                    + positive_root(reach * reach / mu * reduced_costs[j].max(0.0), reach * reach)
                        .max(tuning::BOUND_MARGIN * problem.lower[j].abs());
                let slack = bound.sign * (point.w[j] - bound.value);
                (slack, mu / slack)
            }
        };
        s.push(slack);
        z.push(multiplier);
    }
    point.s.splice(..old.bounds.len(), s);
    point.z.splice(..old.bounds.len(), z);
    point.pieces.iter_mut().flatten().for_each(|piece| piece.pair += (new.bounds.len() - old.bounds.len()) as u32);
    point.refresh(new);
}

/// How far a variable may be moved to put it on the central path, at this relative gap.
fn recentring_reach(context: Context, j: usize, depth: f64) -> f64 {
    let range = context.layout.problem.upper[j] - context.layout.problem.lower[j];
    (tuning::RESUME_VARIABLE_REACH * depth.sqrt() * context.size_of(j)).min(tuning::RESUME_RANGE_REACH * range)
}

/// Keeps the larger of each slack and its earlier multiplier, and raises the other until s·z = μ.
fn recentre_variables(context: Context, program: &Program, restart: &Restart, mu: f64, depth: f64, point: &mut Point) {
    let problem = program.layout.problem;
    for bound in program.bounds.iter().filter(|bound| bound.variable < problem.variables()) {
        let j = bound.variable;
        let reach = recentring_reach(context, j, depth);
        let (slack, earlier) =
            (bound.sign * (point.w[j] - bound.value), (bound.sign * restart.reduced_costs[j]).max(0.0));
        let recentred = positive_root(reach * reach / mu * earlier - slack, reach * reach);
        if slack < (problem.upper[j] - problem.lower[j]) / 2.0 {
            point.w[j] = bound.value + bound.sign * recentred.max(tuning::BOUND_MARGIN * bound.value.abs());
        }
    }
    point.refresh(program);
}

fn push_thresholds(context: Context, stage: &Stage, program: &Program, point: &mut Point, depth: f64) {
    let (layout, r) = (program.layout, &point.r);
    let above = |function: &crate::Function, bound: f64| {
        let size = function.branches.iter().map(|sum| magnitude(context, sum, r, depth)).fold(0.0, f64::max);
        (layout.value(function, r).min(OVERFLOW) - bound, size)
    };
    for threshold in &program.thresholds {
        point.w.push(match (*threshold, stage.task) {
            (Threshold::Level(term), _) if layout.problem.terms[term].shape == Shape::Max => {
                layout.term_value(term, r) + depth * context.term_size(term, r)
            }
            (Threshold::Level(term), _) => layout.term_value(term, r),
            (Threshold::Stretch(term) | Threshold::Root(term), _) => {
                let value = layout.term_value(term, r).abs().min(OVERFLOW);
                let is_squared = matches!(layout.problem.terms[term].shape.lowering(), Lowering::SquaredPowerMean(_));
                let mean = if is_squared { value.sqrt() } else { value };
                mean.max(depth * context.term_size(term, r))
            }
            (Threshold::GiveWay(limit), _) => {
                let (violation, size) = above(stage.limits[limit].function, stage.limits[limit].bound);
                violation.max(0.0) + tuning::FIRST_GIVE_WAY * depth * size
            }
            (Threshold::WorstCase, Task::Minimise(objective)) => {
                let (value, size) = above(objective, 0.0);
                value + depth * size
            }
            (Threshold::WorstCase, _) => 0.0,
            (Threshold::Maximum { payer, place }, _) => {
                let (value, size) =
                    program.functions[payer].source.map_or((0.0, 1.0), |sum| above(&sum.maxima[place].1, 0.0));
                value + size.max(context.scale)
            }
        });
    }
}
