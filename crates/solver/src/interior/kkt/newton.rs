//! The Newton step on the optimality conditions, reduced to one positive definite system in w.
//!
//! A piece with residual row g has the slack equation e − v + s = 0 and moves its level by
//! Δv = C·(Δz − γΔλ + e₁). With Δs from s·Δz + z·Δs = target, that leaves
//!
//! Δz = W·(g·Δw + CγΔλ + e₂),  W = 1/(C + s/z),  e₂ = e − v + s + target/z − C·e₁.
//!
//! An inequality F + S = 0 then gives Δλ = (b·Δw + e₃)/d, with b = ∇F + Σ γCW·g and
//! d = S/λ + Σ γ²CW·s/z. The system's matrix is ∇²L + Σ W·ggᵀ + Σ bbᵀ/d + the bounds' z/s.

use super::constant_hessian::ConstantHessian;
use super::direction::Direction;
use super::linear_solver::LinearSolver;
use super::system::System;
use crate::interior::formulation::{Point, Program};
use crate::linalg::Interrupted;
use crate::linalg::vector::{axpy, dot};
use crate::terms::{Cost, power};

/// One piece's part of the linearisation.
#[derive(Clone, Copy, Default)]
struct Local {
    weight: f64,
    compliance: f64,
    gamma: f64,
    /// The residual falls by this for one unit of the family's threshold.
    kappa: f64,
    primal_residual: f64,
    dual_residual: f64,
}

/// One inequality's part of it.
struct Coupling {
    b: Vec<f64>,
    d: f64,
    residual: f64,
}

pub struct Newton<'a> {
    program: &'a Program<'a>,
    point: &'a Point,
    locals: Vec<Vec<Local>>,
    /// Indexed like the functions; the objective's is unused.
    couplings: Vec<Coupling>,
    /// Σ λₖ ∇Fₖ, with every v held still.
    gradient: Vec<f64>,
    pub system: System,
}

impl<'a> Newton<'a> {
    pub fn new(program: &'a Program, point: &'a Point, solver: &LinearSolver) -> Self {
        let size = program.variables();
        let mut newton = Self {
            program,
            point,
            locals: Vec::new(),
            couplings: Vec::new(),
            gradient: vec![0.0; size],
            system: System::new(program),
        };
        let multipliers =
            |hessian: &ConstantHessian| hessian.functions.iter().map(|&k| point.multiplier(program, k)).sum();
        newton.system.hessian_weights = solver.hessians.iter().map(multipliers).collect();
        let mut slopes = program.layout.zeros();
        for k in 0..program.functions.len() {
            newton.add_function(k, solver.hessians.iter().any(|hessian| hessian.functions.contains(&k)), &mut slopes);
        }
        let mut coupled: Vec<Vec<f64>> = vec![Vec::new(); program.functions.len()];
        for family in 0..program.families.len() {
            newton.add_family(family, &mut coupled);
        }
        for (coupling, rows) in newton.couplings.iter_mut().zip(coupled).skip(1) {
            if !rows.is_empty() {
                program.moving().add_transposed(&rows, &mut coupling.b);
            }
            newton.system.dense_rows.push(coupling.b.iter().map(|b| b / coupling.d.sqrt()).collect());
        }
        for (pair, bound) in program.bounds.iter().enumerate() {
            newton.system.diagonal[bound.variable] += point.z[pair] / point.s[pair];
        }
        newton
    }

    /// `slopes` is scratch space, with zeros before and after.
    fn add_function(&mut self, k: usize, has_hessian: bool, slopes: &mut [f64]) {
        let (program, point, layout) = (self.program, self.point, self.program.layout);
        let (function, multiplier) = (&program.functions[k], point.multiplier(program, k));
        let mut b = function.linear.clone();
        b.resize(program.variables(), 0.0);
        function.thresholds.iter().for_each(|&(variable, coefficient)| b[variable] += coefficient);
        let mut coupling = Coupling { residual: function.constant + dot(&b, &point.w), b, d: 0.0 };
        for root in program.functions.iter().filter_map(|other| other.root).filter(|root| root.payer == k) {
            let u = point.w[root.variable];
            coupling.residual += root.weight * u * u;
            coupling.b[root.variable] += 2.0 * root.weight * u;
            self.system.diagonal[root.variable] += 2.0 * root.weight * multiplier;
        }
        let weights = if has_hessian { &mut self.system.hessian_row_weights } else { &mut self.system.weights };
        if k == 0 {
            axpy(1.0, &point.gradient, &mut coupling.b);
            axpy(multiplier, &program.slope, weights);
        } else {
            let slack = point.s[program.pair_of(k)];
            (coupling.d, coupling.residual) = (slack / multiplier, coupling.residual + slack);
        }
        if k > 0 && !function.squares.is_empty() {
            for &(weight, index) in &function.squares {
                let term = &layout.problem.terms[index];
                for ((&row, share), offset) in layout.positions[index].iter().zip(&term.shares).zip(&term.offsets) {
                    let (row, price) = (row as usize, weight * share);
                    let e = term.sign * point.r[row] - offset;
                    coupling.residual += price * e * e;
                    slopes[row] += 2.0 * price * term.sign * e;
                    weights[row] += 2.0 * price * multiplier;
                }
            }
            program.moving().add_transposed(slopes, &mut coupling.b);
            let blocks = function.squares.iter().flat_map(|square| &layout.term_blocks[square.1]);
            blocks.for_each(|&block| slopes[layout.stack.rows_of(block)].fill(0.0));
        }
        axpy(multiplier, &coupling.b, &mut self.gradient);
        self.couplings.push(coupling);
    }

    /// `coupled` gathers Σ γCW·g over the rows, for each inequality.
    fn add_family(&mut self, index: usize, coupled: &mut [Vec<f64>]) {
        let (program, point, layout) = (self.program, self.point, self.program.layout);
        let family = &program.families[index];
        let (view, threshold) = (point.view(program, family), family.level.or(family.stretch));
        let is_coupled = family.owner > 0 && family.cost != Cost::Hard;
        if is_coupled {
            coupled[family.owner].resize(layout.stack.rows(), 0.0);
        }
        let mut cross = if threshold.is_some() { layout.zeros() } else { Vec::new() };
        let coupling = &mut self.couplings[family.owner];
        let mut locals = Vec::with_capacity(point.pieces[index].len());
        for piece in &point.pieces[index] {
            let (pair, row, price) = (piece.pair as usize, piece.row as usize, view.price(piece.index as usize));
            let (s, z, m) = (point.s[pair], point.z[pair], view.multiplier * price);
            let mut local = Local { kappa: f64::from(threshold.is_some()), ..Local::default() };
            let v = if let Cost::LowPower(p) = family.cost {
                let (v, q) = (point.s[pair + 1], point.z[pair + 1]);
                let slope = p * power(v, p - 1.0);
                local.compliance = v / (m * slope * (p - 1.0) + q);
                (local.gamma, local.dual_residual) = (price * slope, m * slope - z - q);
                v
            } else {
                let v = view.stretch * family.cost.level(z / m);
                (local.compliance, local.gamma) = (family.cost.compliance(v, z), z / view.multiplier);
                v
            };
            local.weight = z / (local.compliance * z + s);
            local.primal_residual = view.residual(piece.index as usize) - v + s;
            self.system.weights[row] += local.weight;
            if let Some(stretch) = family.stretch {
                local.kappa = v / view.stretch;
                let slope = price * family.cost.value(local.kappa);
                self.gradient[stretch] += view.multiplier * slope;
                coupling.b[stretch] += slope;
            }
            let pull = local.gamma * local.compliance * local.weight;
            if is_coupled {
                coupling.residual += price * view.stretch * family.cost.value(v / view.stretch);
                coupling.d += local.gamma * pull * s / z;
                coupled[family.owner][row] += view.direction * pull;
            }
            if let Some(threshold) = threshold {
                cross[row] = -view.direction * local.weight * local.kappa;
                self.system.diagonal[threshold] += local.weight * local.kappa * local.kappa;
                coupling.b[threshold] -= pull * local.kappa;
            }
            locals.push(local);
        }
        if let Some(threshold) = threshold {
            program.moving().add_transposed(&cross, &mut self.system.borders[threshold - layout.stack.columns()]);
        }
        self.locals.push(locals);
    }

    /// (e₁, e₂) of a piece.
    fn piece_errors(&self, cost: Cost, local: &Local, pair: usize, targets: &[f64]) -> (f64, f64) {
        let e1 = if let Cost::LowPower(_) = cost {
            targets[pair + 1] / self.point.s[pair + 1] - local.dual_residual
        } else {
            0.0
        };
        (e1, local.primal_residual + targets[pair] / self.point.z[pair] - local.compliance * e1)
    }

    /// The step that changes each product s·z by its target. `pull` holds the unopposed variables back.
    pub fn direction(
        &self,
        solver: &mut LinearSolver,
        targets: &[f64],
        pull: &[f64],
        earlier: Option<&Direction>,
        accuracy: f64,
    ) -> Result<Direction, Interrupted> {
        let (program, point) = (self.program, self.point);
        let (rhs, e3) = self.right_side(targets, pull);
        let moved = solver.reduction.moved(program, point, targets, earlier).map(|w| solver.apply(&self.system, w));
        let guess = moved.as_ref().or(earlier.map(|earlier| &earlier.solved));
        let solved = solver.solve(&self.system, &rhs, guess, accuracy)?;
        let (mut s, mut z) = (vec![0.0; point.s.len()], vec![0.0; point.s.len()]);
        let slack_change = |pair: usize, dz: f64| (targets[pair] - point.s[pair] * dz) / point.z[pair];
        let multiplier_change = |pair: usize, ds: f64| (targets[pair] - point.z[pair] * ds) / point.s[pair];
        for (pair, bound) in program.bounds.iter().enumerate() {
            s[pair] = bound.sign * solved.w[bound.variable];
            z[pair] = multiplier_change(pair, s[pair]);
        }
        solver.reduction.absorb_residuals(program, &rhs, &solved, &mut z);
        for (k, coupling) in self.couplings.iter().enumerate().skip(1) {
            let pair = program.pair_of(k);
            z[pair] = (dot(&coupling.b, &solved.w) + e3[k]) / coupling.d;
            s[pair] = slack_change(pair, z[pair]);
        }
        for ((family, pieces), locals) in program.families.iter().zip(&point.pieces).zip(&self.locals) {
            let direction = program.direction(family);
            let lambda = if family.owner == 0 { 0.0 } else { z[program.pair_of(family.owner)] };
            let threshold = family.level.or(family.stretch).map_or(0.0, |variable| solved.w[variable]);
            for (piece, local) in pieces.iter().zip(locals) {
                let pair = piece.pair as usize;
                let (e1, e2) = self.piece_errors(family.cost, local, pair, targets);
                let residual = direction * solved.r[piece.row as usize] - local.kappa * threshold;
                z[pair] = local.weight * (residual + local.compliance * local.gamma * lambda + e2);
                s[pair] = slack_change(pair, z[pair]);
                if let Cost::LowPower(_) = family.cost {
                    s[pair + 1] = local.compliance * (z[pair] - local.gamma * lambda + e1);
                    z[pair + 1] = multiplier_change(pair + 1, s[pair + 1]);
                }
            }
        }
        Ok(Direction { solved, s, z })
    }

    /// The system's right side, and e₃ for each inequality.
    fn right_side(&self, targets: &[f64], pull: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (program, point) = (self.program, self.point);
        let mut rhs: Vec<f64> = self.gradient.iter().map(|gradient| -gradient).collect();
        program.unopposed.iter().for_each(|&j| rhs[j] -= pull[j]);
        for (pair, bound) in program.bounds.iter().enumerate() {
            rhs[bound.variable] += bound.sign * (point.z[pair] + targets[pair] / point.s[pair]);
        }
        let mut e3: Vec<f64> = self.couplings.iter().map(|coupling| coupling.residual).collect();
        let mut y = program.layout.zeros();
        for ((family, pieces), locals) in program.families.iter().zip(&point.pieces).zip(&self.locals) {
            let (direction, mut on_threshold) = (program.direction(family), 0.0);
            for (piece, local) in pieces.iter().zip(locals) {
                let (e1, e2) = self.piece_errors(family.cost, local, piece.pair as usize, targets);
                let force = point.z[piece.pair as usize] + local.weight * e2;
                y[piece.row as usize] -= direction * force;
                on_threshold += local.kappa * force;
                e3[family.owner] += local.gamma * local.compliance * (local.weight * e2 + e1);
            }
            if let Some(threshold) = family.level.or(family.stretch) {
                rhs[threshold] += on_threshold;
            }
        }
        program.moving().add_transposed(&y, &mut rhs);
        for (k, coupling) in self.couplings.iter().enumerate().skip(1) {
            e3[k] += targets[program.pair_of(k)] / point.z[program.pair_of(k)];
            axpy(-e3[k] / coupling.d, &coupling.b, &mut rhs);
        }
        (rhs, e3)
    }
}
