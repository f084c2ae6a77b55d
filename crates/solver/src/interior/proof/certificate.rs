//! Weak duality, in f64. Nothing here trusts the iteration: any multipliers give a true bound.
//!
//! Each term, times its multiplier, lies above an affine function y·e − conjugate(y) of its residuals.
//! Summed, these put the Lagrangian above c + g·x with g = Aᵀy, and the least value of that over a
//! box that holds every point of interest is the bound. Without the objective, a positive value
//! proves that no point meets the limits (Farkas).

use super::claim::{Claim, Subject};
use super::implied_bounds::implied_upper_bounds;
use super::proven::LowerBound;
use crate::interior::formulation::{Point, Program, Stage};
use crate::linalg::vector::axpy;
use crate::terms::{Conjugate, Cost, Kind, Lowering, power};
use crate::{Function, Problem};

/// Relative allowance for the rounding of sums, taken off every bound.
const ROUNDING: f64 = 2e-14;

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

pub struct Certificate {
    /// −∞ where these multipliers prove nothing.
    pub value: f64,
    /// What that proves of the objective, if the claim was about it.
    pub bound: LowerBound,
    /// The same with the fixed variables held where they are, which proves nothing about the others.
    pub over_working_set: f64,
    /// The same, with no variable more than doubled: no bound, but not spoilt by small errors in g.
    pub nearby: f64,
    /// g, or empty if there is none.
    pub reduced_costs: Vec<f64>,
}

impl Certificate {
    pub const NONE: Self = Self {
        value: f64::NEG_INFINITY,
        bound: LowerBound::NONE,
        over_working_set: f64::NEG_INFINITY,
        nearby: f64::NEG_INFINITY,
        reduced_costs: Vec::new(),
    };
}

/// The bound with all multipliers at zero, which holds whatever the constraints.
pub fn floor(problem: &Problem, objective: &Function) -> LowerBound {
    LowerBound(problem.floor(objective))
}

pub fn certify(stage: &Stage, program: &Program, point: &Point, claim: &Claim) -> Certificate {
    let upper = implied_upper_bounds(program.layout, stage, claim);
    let with_silenced = |silenced: &[f64]| match minorant(stage, program, point, claim, silenced) {
        Some(minorant) => least_over_box(program, &minorant, point.x(), &upper, claim.subject),
        None => Certificate::NONE,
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
        let bound =
            function.limit.map_or(Some(0.0), |limit| Some(stage.limits[limit].bound + claim.allowances[limit]?))?;
        minorant.add_constant(multipliers[k] * sum.constant);
        minorant.add_constant(-multipliers[k] * bound);
        axpy(multipliers[k], &function.linear, &mut minorant.linear);
        let has_gradient = k == 0 && !program.has_partial_gradient;
        if has_gradient {
            axpy(1.0, &point.gradient, &mut minorant.linear);
        }
        for &(weight, index) in &sum.parts {
            let term = &layout.problem.terms[index];
            let is_square = term.shape.lowering() == Lowering::Quadratic && !function.squares.is_empty();
            if !is_square && term.shape.lowering() != Lowering::Linear {
                continue;
            }
            for ((&row, share), offset) in layout.positions[index].iter().zip(&term.shares).zip(&term.offsets) {
                let (m, e) = (multipliers[k] * weight * share, term.sign * point.r[row as usize] - offset);
                // The tangent at the current residual: m·e′² ≥ 2me·e′ − me².
                let (y, conjugate) = if is_square { (2.0 * m * e, m * e * e) } else { (m, 0.0) };
                minorant.add_constant(-conjugate - y * offset);
                minorant.y_size[row as usize] += y.abs();
                if is_square && !has_gradient {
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
        if let Cost::LowPower(p) = family.cost {
            let caps = pieces
                .iter()
                .zip(&shares)
                .map(|(piece, share)| weight * share * p * power(point.s[piece.pair as usize + 1], p - 1.0));
            z.iter_mut().zip(caps).for_each(|(z, cap)| *z = z.min(cap));
        }
        // A limit on rows takes any multipliers that are not negative.
        let conjugate =
            if family.limit.is_some() { Conjugate::Whole(0.0) } else { term.shape.conjugate(weight, &shares, &mut z) };
        match conjugate {
            Conjugate::ByRow => {}
            Conjugate::Whole(value) => minorant.add_constant(-value),
            Conjugate::Infinite => return None,
        }
        let shift = family.limit.map_or(Some(0.0), |limit| {
            Some(family.shift + stage.limits[limit].widening - claim.allowance(Some(limit))?)
        })?;
        for ((piece, z), share) in pieces.iter().zip(z).zip(shares) {
            if conjugate == Conjugate::ByRow {
                minorant.add_constant(-family.cost.conjugate(z, weight * share));
            }
            minorant.add_constant(z * (shift - family.flip * term.offsets[piece.index as usize]));
            minorant.y[piece.row as usize] += program.direction(family) * z;
            minorant.y_size[piece.row as usize] += z;
        }
    }
    Some(minorant)
}

/// λₖ. Those of a worst case's branches must sum to one, and those of a maximum in a sum to its price.
fn function_multipliers(program: &Program, point: &Point, claim: &Claim) -> Vec<f64> {
    let functions = &program.functions;
    let is_branch = |k: usize| k > 0 && functions[k].limit.is_none() && functions[k].root.is_none();
    let variable_of = |k: usize| functions[k].branch_of.map_or(0, |maximum| maximum.variable);
    let mut totals = vec![0.0; program.variables()];
    (0..functions.len()).filter(|&k| is_branch(k)).for_each(|k| totals[variable_of(k)] += point.multiplier(program, k));
    let mut multipliers: Vec<f64> = Vec::new();
    for (k, function) in functions.iter().enumerate() {
        let share = point.multiplier(program, k) / if is_branch(k) { totals[variable_of(k)] } else { 1.0 };
        multipliers.push(match function.branch_of {
            Some(maximum) => multipliers[maximum.payer] * maximum.weight * share,
            None => claim.allowance(function.limit).map_or(0.0, |_| share),
        });
    }
    multipliers
}

fn least_over_box(program: &Program, minorant: &Minorant, x: &[f64], upper: &[f64], subject: Subject) -> Certificate {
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
    let value = total(&least);
    Certificate {
        value,
        bound: match subject {
            // Of the points outside the box, all that is known is that their objective is over `known`.
            Subject::Objective { known } => LowerBound(value.min(known)),
            Subject::Violations { .. } => LowerBound::NONE,
        },
        over_working_set: total(&|j| if program.fixed[j] { g[j] * x[j] } else { least(j) }),
        nearby: total(&|j| {
            if program.fixed[j] { g[j] * x[j] } else { least(j).max(g[j] * x[j] - (g[j] * x[j]).abs()) }
        }),
        reduced_costs: g,
    }
}
