//! Weak duality, in f64. Nothing here trusts the iteration: any multipliers give a true bound.
//!
//! Each term, times its multiplier, lies above an affine function y·e − conjugate(y) of its residuals.
//! Summed, these put the Lagrangian above c + g·x with g = Aᵀy, and the least value of that over a
//! box that holds every point of interest is the bound. Without the objective, a positive value
//! proves that no point meets the limits (Farkas).

use super::Context;
use super::cost::Cost;
use super::point::Point;
use super::program::{Family, Program};
use super::stage::{Candidate, Goal, Stage};
use super::start::term_scale;
use crate::linalg::vector::axpy;
use crate::solver::layout::Layout;
use crate::solver::shape::{power, power_mean};
use crate::solver::{Function, Shape};

/// Relative allowance for the rounding of sums, taken off every bound.
const ROUNDING: f64 = 2e-14;

pub(super) enum Claim<'a> {
    /// The objective is at least this wherever the limits hold exactly. It is `known` to reach that.
    Bound { known: f64 },
    /// Σ λ·(function − bound − allowance) is at least this wherever no limit is missed by over
    /// allowance + `reach`. Limits with no allowance take no part.
    Clash { allowances: &'a [Option<f64>], reach: f64 },
}

impl Claim<'_> {
    /// How far the limit's bound is raised, or `None` if it takes no part. No limit means the objective.
    fn allowance(&self, limit: Option<usize>) -> Option<f64> {
        match self {
            Self::Bound { .. } => Some(0.0),
            Self::Clash { allowances, .. } => allowances[limit?],
        }
    }
}

/// c + Σ y·r + linear·x, and the sizes that its rounding errors scale with.
struct Minorant {
    constant: f64,
    constant_size: f64,
    y: Vec<f64>,
    y_size: Vec<f64>,
    linear: Vec<f64>,
}

impl Minorant {
    fn add_constant(&mut self, value: f64) {
        self.constant += value;
        self.constant_size += value.abs();
    }
}

pub(super) struct Certificate {
    /// −∞ where these multipliers prove nothing.
    pub value: f64,
    /// The same with the fixed variables held where they are, which proves nothing about the others.
    pub over_working_set: f64,
    /// g, or empty if there is none.
    pub reduced_costs: Vec<f64>,
}

pub(super) fn certify(stage: &Stage, program: &Program, point: &Point, claim: &Claim) -> Certificate {
    let upper = implied_upper_bounds(program.layout, stage, claim);
    let with_silenced = |silenced: &[f64]| match minorant(stage, program, point, claim, silenced) {
        Some(minorant) => least_over_box(program, &minorant, point.x(), &upper),
        None => {
            Certificate { value: f64::NEG_INFINITY, over_working_set: f64::NEG_INFINITY, reduced_costs: Vec::new() }
        }
    };
    let plain = with_silenced(&[]);
    if plain.value > f64::NEG_INFINITY || program.unopposed.is_empty() {
        return plain;
    }
    // Rows that an unopposed variable can help are met at no cost, so their true multipliers are zero.
    let mut indicator = vec![0.0; upper.len()];
    program.unopposed.iter().for_each(|&j| indicator[j] = 1.0);
    Certificate { reduced_costs: plain.reduced_costs, ..with_silenced(&program.layout.product(&indicator)) }
}

fn minorant(stage: &Stage, program: &Program, point: &Point, claim: &Claim, silenced: &[f64]) -> Option<Minorant> {
    let layout = program.layout;
    let mut minorant = Minorant {
        constant: 0.0,
        constant_size: 0.0,
        y: layout.zeros(),
        y_size: layout.zeros(),
        linear: vec![0.0; point.x().len()],
    };
    let multipliers = function_multipliers(program, point, claim);
    for (k, function) in program.functions.iter().enumerate().filter(|&(k, _)| multipliers[k] > 0.0) {
        let Some(sum) = function.source else { continue };
        let bound = function.limit.map_or(0.0, |limit| stage.limits[limit].bound) + claim.allowance(function.limit)?;
        minorant.add_constant(multipliers[k] * sum.constant);
        minorant.add_constant(-multipliers[k] * bound);
        axpy(multipliers[k], &function.linear, &mut minorant.linear);
        if k == 0 {
            axpy(1.0, &point.gradient, &mut minorant.linear);
        }
        for &(weight, index) in &sum.parts {
            let term = &layout.problem.terms[index];
            let is_square = term.shape == Shape::Square && !function.squares.is_empty();
            if !is_square && term.shape != Shape::Mean {
                continue;
            }
            for ((&row, share), offset) in layout.positions[index].iter().zip(&term.shares).zip(&term.offsets) {
                let (m, e) = (multipliers[k] * weight * share, term.sign * point.r[row as usize] - offset);
                // The tangent at the current residual: m·e′² ≥ 2me·e′ − me².
                let (y, conjugate) = if is_square { (2.0 * m * e, m * e * e) } else { (m, 0.0) };
                minorant.add_constant(-conjugate - y * offset);
                minorant.y_size[row as usize] += y.abs();
                if k > 0 && is_square {
                    minorant.y[row as usize] += term.sign * y;
                }
            }
        }
    }
    for (family, pieces) in program.families.iter().zip(&point.pieces) {
        let multiplier = match program.functions[family.owner].root {
            _ if family.limit.is_some() => f64::from(claim.allowance(family.limit).is_some()),
            Some(root) => multipliers[root.payer] * root.weight,
            None => multipliers[family.owner],
        };
        if multiplier == 0.0 {
            continue;
        }
        let term = &layout.problem.terms[family.term];
        let shares: Vec<f64> = pieces.iter().map(|piece| term.shares[piece.index as usize]).collect();
        let is_silenced = |row: u32| silenced.get(row as usize).is_some_and(|&touch| touch != 0.0);
        let mut z: Vec<f64> = pieces
            .iter()
            .map(|piece| if is_silenced(piece.row) { 0.0 } else { point.z[piece.pair as usize] })
            .collect();
        let weight = multiplier * family.weight;
        if let Cost::Gentle(p) = family.cost {
            let caps = pieces
                .iter()
                .zip(&shares)
                .map(|(piece, share)| weight * share * p * power(point.s[piece.pair as usize + 1], p - 1.0));
            z.iter_mut().zip(caps).for_each(|(z, cap)| *z = z.min(cap));
        }
        let conjugate = whole_conjugate(family, term.shape, weight, &shares, &mut z)?;
        minorant.add_constant(-conjugate.unwrap_or(0.0));
        let shift = family.limit.map_or(Some(0.0), |limit| {
            Some(family.shift + stage.limits[limit].widening - claim.allowance(Some(limit))?)
        })?;
        for ((piece, z), share) in pieces.iter().zip(z).zip(shares) {
            if conjugate.is_none() {
                minorant.add_constant(-family.cost.conjugate(z, weight * share));
            }
            minorant.add_constant(z * (shift - family.flip * term.offsets[piece.index as usize]));
            minorant.y[piece.row as usize] += program.direction(family) * z;
            minorant.y_size[piece.row as usize] += z;
        }
    }
    Some(minorant)
}

/// λₖ. Those of a worst case's branches must sum to one.
fn function_multipliers(program: &Program, point: &Point, claim: &Claim) -> Vec<f64> {
    let is_branch = |k: usize| k > 0 && program.functions[k].limit.is_none() && program.functions[k].root.is_none();
    let total: f64 = (0..program.functions.len()).filter(|&k| is_branch(k)).map(|k| point.multiplier(program, k)).sum();
    let multiplier = |k: usize| match claim.allowance(program.functions[k].limit) {
        None => 0.0,
        Some(_) => point.multiplier(program, k) / if is_branch(k) { total } else { 1.0 },
    };
    (0..program.functions.len()).map(multiplier).collect()
}

/// The conjugate of a term that is no sum over its rows, `Some(None)` for one that is, and `None` if
/// it cannot be made finite. A term that scales with its residuals has conjugate zero for the z of
/// one convex set, and z is moved into that set.
fn whole_conjugate(family: &Family, shape: Shape, weight: f64, shares: &[f64], z: &mut [f64]) -> Option<Option<f64>> {
    let total: f64 = z.iter().sum();
    let dual_norm =
        |p: f64| power_mean(z.iter().zip(shares).map(|(z, share)| z / (weight * share)), shares, p / (p - 1.0));
    let factor = match shape {
        _ if family.limit.is_some() => 1.0,
        Shape::Max => weight / total,
        // Σz = weight·share, with each z at most weight·its share.
        Shape::TailMean(share) if total < weight * share => {
            let fill = (weight * share - total) / (weight - total);
            z.iter_mut().zip(shares).for_each(|(z, share)| *z += fill * (weight * share - *z));
            1.0
        }
        Shape::TailMean(share) => weight * share / total,
        // Hölder's inequality, and its reverse for p < 1.
        Shape::Norm(p) => dual_norm(p).max(1.0).recip(),
        Shape::SoftMin(p) => dual_norm(p).min(1.0).recip(),
        // z·e ≤ m·dual·N by Hölder, and dual·N ≤ N² + dual²/4.
        Shape::SquaredNorm(p) => return Some(Some(weight * dual_norm(p).powi(2) / 4.0)),
        _ => return Some(None),
    };
    z.iter_mut().for_each(|z| *z *= factor);
    factor.is_finite().then_some(Some(0.0))
}

fn least_over_box(program: &Program, minorant: &Minorant, x: &[f64], upper: &[f64]) -> Certificate {
    let (layout, mut g) = (program.layout, minorant.linear.clone());
    layout.stack.add_transposed(&minorant.y, &mut g);
    let mut errors = vec![0.0; g.len()];
    for (index, block) in layout.blocks.iter().enumerate() {
        axpy(
            ROUNDING * minorant.y_size[layout.stack.rows_of(index)].iter().sum::<f64>(),
            &block.tiles.column_peaks,
            &mut errors,
        );
    }
    let least = |j: usize| {
        let at = if g[j] >= 0.0 { layout.problem.lower[j] } else { upper[j] };
        match at.is_finite() {
            true => g[j] * at - errors[j] * at.abs().max(x[j].abs()),
            // Zero, as far as f64 can tell.
            false if g[j].abs() <= errors[j] => -2.0 * errors[j] * x[j].abs(),
            false => f64::NEG_INFINITY,
        }
    };
    let total = |part: &dyn Fn(usize) -> f64| {
        let sum = minorant.constant - ROUNDING * minorant.constant_size + (0..g.len()).map(part).sum::<f64>();
        if sum.is_finite() { sum } else { f64::NEG_INFINITY }
    };
    Certificate {
        value: total(&least),
        over_working_set: total(&|j| if program.fixed[j] { g[j] * x[j] } else { least(j) }),
        reduced_costs: g,
    }
}

/// With A ≥ 0 and x ≥ 0, a cap R on a row's product gives xⱼ ≤ R/Aᵢⱼ. Such bounds absorb a small
/// error in the dual equations.
fn implied_upper_bounds(layout: &Layout, stage: &Stage, claim: &Claim) -> Vec<f64> {
    let mut upper = layout.problem.upper.clone();
    if layout.problem.lower.iter().any(|&lower| lower < 0.0) {
        return upper;
    }
    let reach = if let Claim::Clash { reach, .. } = claim { *reach } else { 0.0 };
    for (index, limit) in stage.limits.iter().enumerate() {
        if let Some(allowance) = claim.allowance(Some(index)) {
            tighten(layout, limit.function, limit.bound + allowance + reach, &mut upper);
        }
    }
    if let (Goal::Minimise(objective), Claim::Bound { known }) = (stage.goal, claim) {
        // A point with a higher value than the known one cannot break a bound that is at most that.
        tighten(layout, objective, *known, &mut upper);
    }
    upper
}

fn tighten(layout: &Layout, function: &Function, ceiling: f64, upper: &mut [f64]) {
    let terms = &layout.problem.terms;
    let rises = |index: usize| {
        terms[index].sign > 0.0
            && layout.term_blocks[index].iter().all(|&block| !layout.blocks[block].tiles.has_negative)
    };
    let largest_offset = |index: usize| terms[index].offsets.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let floor = |index: usize| match terms[index].shape {
        Shape::Mean | Shape::Max | Shape::TailMean(_) if rises(index) => -largest_offset(index),
        shape => shape.floor(),
    };
    for sum in &function.branches {
        let room = (ceiling - sum.value(floor)).max(0.0) * (1.0 + 1e-9);
        for &(weight, index) in sum.parts.iter().filter(|part| room.is_finite() && rises(part.1)) {
            let (room, share) = (room / weight, terms[index].shares.iter().copied().fold(1.0, f64::min));
            let cap = match terms[index].shape {
                Shape::Max => room,
                Shape::Mean | Shape::TailMean(_) => room / share,
                Shape::Square => (room / share).sqrt() + largest_offset(index),
                Shape::Hinge(p) | Shape::Absolute(p) => (room / share).powf(p.recip()) + largest_offset(index),
                Shape::Norm(p) => room / share.powf(p.recip()) + largest_offset(index),
                Shape::SquaredNorm(p) => room.sqrt() / share.powf(p.recip()) + largest_offset(index),
                _ => continue,
            };
            for &block in &layout.term_blocks[index] {
                let peaks = layout.blocks[block].tiles.column_peaks.iter();
                upper
                    .iter_mut()
                    .zip(peaks)
                    .filter(|pair| *pair.1 > 0.0)
                    .for_each(|(upper, peak)| *upper = upper.min(cap.max(0.0) / peak));
            }
        }
    }
}

/// The sum of each limit's multipliers: the objective's gain for one more unit of room.
pub(super) fn limit_multipliers(stage: &Stage, program: &Program, point: &Point) -> Vec<f64> {
    let mut totals = vec![0.0; stage.limits.len()];
    for (k, function) in program.functions.iter().enumerate() {
        function.limit.into_iter().for_each(|limit| totals[limit] += point.multiplier(program, k));
    }
    for (family, pieces) in program.families.iter().zip(&point.pieces) {
        family
            .limit
            .into_iter()
            .for_each(|limit| totals[limit] += pieces.iter().map(|piece| point.z[piece.pair as usize]).sum::<f64>());
    }
    totals
}

/// An interior point gives every limit a positive multiplier. A limit binds where its multiplier is
/// the larger of the pair, with slack and multiplier each measured against its natural size.
pub(super) fn binding_multipliers(
    context: Context,
    stage: &Stage,
    program: &Program,
    point: &Point,
    best: &Candidate,
) -> Vec<Option<f64>> {
    let totals = limit_multipliers(stage, program, point);
    let binding = |(index, total): (usize, f64)| {
        let function = stage.limits[index].function;
        let size = match context.layout.problem.row_limit(&function.branches[0]) {
            Some(term) => term_scale(context.layout, term, &point.r, context.scale),
            None => {
                (stage.limits[index].bound - function.branches[0].constant).abs().max(stage.limits[index].tolerance)
            }
        };
        let slack = (-best.violations[index]).max(0.0) / size;
        (slack < 0.01 && slack * best.objective.abs() < total * size).then_some(total)
    };
    totals.into_iter().enumerate().map(binding).collect()
}
