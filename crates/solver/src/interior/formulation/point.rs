//! A primal-dual iterate. Every inequality has a slack s and a multiplier z, and the method drives
//! all the products s·z to zero together.

use super::program::{Family, Program};
use crate::interior::tuning;
use crate::linalg::vector::{self, OVERFLOW};
use crate::terms::Cost;

#[derive(Clone, Copy)]
pub struct Piece {
    /// The row's place in its term.
    pub index: u32,
    pub row: u32,
    /// Its (s, z). A `LowPower` piece has (v, q) for v ≥ 0 in the next place.
    pub pair: u32,
}

pub struct Point {
    pub w: Vec<f64>,
    pub s: Vec<f64>,
    pub z: Vec<f64>,
    /// For each family, the pieces that are active. One that screening left out has z = 0.
    pub pieces: Vec<Vec<Piece>>,
    /// For each function k ≥ 1, the multiple of μ that its product S·λ is on the central path.
    pub barrier_weights: Vec<f64>,
    /// A·x
    pub r: Vec<f64>,
    /// The gradient of the objective's squared terms.
    pub gradient: Vec<f64>,
}

impl Point {
    pub fn x(&self) -> &[f64] {
        &self.w[..self.gradient.len()]
    }

    pub fn gap(&self) -> f64 {
        vector::dot(&self.s, &self.z)
    }

    pub fn is_finite(&self) -> bool {
        self.gap().is_finite() && self.w.iter().all(|w| w.abs() < OVERFLOW)
    }

    pub fn mu(&self) -> f64 {
        self.gap()
            / (self.s.len() as f64 + self.barrier_weights.iter().map(|weight| weight - 1.0).sum::<f64>()).max(1.0)
    }

    /// The multiple of μ that the pair's product is on the central path.
    pub fn barrier_weight(&self, program: &Program, pair: usize) -> f64 {
        self.barrier_weights.get(pair.wrapping_sub(program.bounds.len())).copied().unwrap_or(1.0)
    }

    /// Recomputes `r` and `gradient`, in one pass over the matrix.
    pub fn refresh(&mut self, program: &Program) {
        self.gradient.fill(0.0);
        let x = &self.w[..self.gradient.len()];
        let stack = if program.has_partial_gradient { program.moving() } else { &program.layout.stack };
        stack.product_and_gradient(x, &program.slope, &program.shift, &mut self.r, &mut self.gradient);
    }

    /// λₖ, which is one for the objective.
    pub fn multiplier(&self, program: &Program, function: usize) -> f64 {
        if function == 0 { 1.0 } else { self.z[program.pair_of(function)] }
    }

    /// Those of the functions k ≥ 1.
    pub fn multipliers(&self, program: &Program) -> Vec<f64> {
        self.z[program.pair_of(1)..program.pair_of(program.functions.len())].to_vec()
    }

    pub fn view<'a>(&'a self, program: &'a Program, family: &Family) -> View<'a> {
        let term = &program.layout.problem.terms[family.term];
        View {
            cost: family.cost,
            direction: family.flip * term.sign,
            flip: family.flip,
            shift: family.shift - family.level.map_or(0.0, |variable| self.w[variable]),
            stretch: family.stretch.map_or(1.0, |variable| self.w[variable]),
            weight: family.weight,
            is_bounded: program.functions[family.owner].limit.is_some(),
            multiplier: self.multiplier(program, family.owner),
            offsets: &term.offsets,
            shares: &term.shares,
            rows: &program.layout.positions[family.term],
            r: &self.r,
        }
    }
}

/// A family's data at one point.
pub struct View<'a> {
    pub cost: Cost,
    pub direction: f64,
    flip: f64,
    shift: f64,
    pub stretch: f64,
    weight: f64,
    is_bounded: bool,
    pub multiplier: f64,
    offsets: &'a [f64],
    shares: &'a [f64],
    pub rows: &'a [u32],
    r: &'a [f64],
}

impl View<'_> {
    pub fn residual(&self, index: usize) -> f64 {
        self.direction * self.r[self.rows[index] as usize] - self.flip * self.offsets[index] + self.shift
    }

    /// The factor of φ(v) in the owner's function.
    pub fn price(&self, index: usize) -> f64 {
        self.weight * self.shares[index]
    }

    /// Appends the piece's pairs, on the central path for μ. A hard row's slack is at least `least`.
    pub fn push_central(&self, index: usize, mu: f64, least: f64, s: &mut Vec<f64>, z: &mut Vec<f64>) {
        let (e, m) = (self.residual(index), self.multiplier * self.price(index));
        let slack =
            if self.cost == Cost::Hard { (-e).max(least) } else { self.cost.central_slack(e, m, mu, self.stretch) };
        // Under a tight bound a missed row would get a huge multiplier. Like a hard row, it starts infeasible instead.
        let slack = if self.is_bounded && !matches!(self.cost, Cost::LowPower(_)) { slack.max(least) } else { slack };
        s.push(slack);
        z.push(mu / slack);
        if let Cost::LowPower(_) = self.cost {
            let v = (slack + e).max(tuning::LEAST_SLACK_RATIO * slack);
            s.push(v);
            z.push(mu / v);
        }
    }
}
