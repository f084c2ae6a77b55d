//! The method's state at the end of a level, kept so that a similar problem can start there.

use super::cost::Cost;
use super::point::{Piece, Point};
use super::program::{Family, Program};
use serde::{Deserialize, Serialize};

/// A point to start from and, if it came from this method, its state at the end of each level.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct WarmStart {
    pub x: Vec<f64>,
    #[serde(default)]
    pub levels: Vec<Restart>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Restart {
    pub(super) x: Vec<f64>,
    /// The Lagrangian's gradient, less the bounds' part.
    pub(super) reduced_costs: Vec<f64>,
    /// The objective's value there.
    pub(super) objective: f64,
    /// λₖ for each inequality between functions.
    pub(super) functions: Vec<f64>,
    /// For each family of hard rows, a fingerprint of its rows and its (place, multiplier) pairs.
    pub(super) rows: Vec<(u64, Vec<(u32, f64)>)>,
}

impl Restart {
    pub(super) fn new(program: &Program, point: &Point, objective: f64, reduced_costs: Vec<f64>) -> Self {
        if !point.z.iter().chain(point.x()).chain(&reduced_costs).chain([&objective]).all(|value| value.is_finite()) {
            return Self::default();
        }
        let hard = program.families.iter().zip(&point.pieces).filter(|(family, _)| family.cost == Cost::Hard);
        let multipliers =
            |pieces: &[Piece]| pieces.iter().map(|piece| (piece.index, point.z[piece.pair as usize])).collect();
        Self {
            x: point.x().to_vec(),
            objective,
            reduced_costs,
            functions: (1..program.functions.len()).map(|k| point.multiplier(program, k)).collect(),
            rows: hard.map(|(family, pieces)| (fingerprint(program, family), multipliers(pieces))).collect(),
        }
    }

    pub(super) fn fits(&self, variables: usize) -> bool {
        self.x.len() == variables && self.reduced_costs.len() == variables
    }

    pub(super) fn multipliers(&self, program: &Program, family: &Family) -> Option<Vec<f64>> {
        let wanted = fingerprint(program, family);
        let (_, pairs) = self.rows.iter().find(|(found, _)| *found == wanted)?;
        let mut multipliers = vec![0.0; program.layout.positions[family.term].len()];
        for &(index, z) in pairs {
            *multipliers.get_mut(index as usize)? = z;
        }
        Some(multipliers)
    }
}

/// FNV-1a, which is stable between releases. A collision only costs iterations.
fn fingerprint(program: &Program, family: &Family) -> u64 {
    let term = &program.layout.problem.terms[family.term];
    let words = [term.operand as u32, u32::from(term.sign > 0.0), u32::from(family.limit.is_some())];
    words
        .iter()
        .chain(&term.rows)
        .fold(0xCBF2_9CE4_8422_2325, |hash, &word| (hash ^ u64::from(word)).wrapping_mul(0x0100_0000_01B3))
}

impl WarmStart {
    /// The start for an objective that is `factor` times this one's, and then changed by the share `change`.
    pub fn reweighted(&self, factor: f64, change: f64) -> Self {
        let mut start = self.clone();
        for Restart { reduced_costs, functions, rows, objective, .. } in &mut start.levels {
            let of_rows = rows.iter_mut().flat_map(|family| &mut family.1).map(|pair| &mut pair.1);
            reduced_costs.iter_mut().chain(functions).chain(of_rows).for_each(|multiplier| *multiplier *= factor);
            *objective *= factor * (1.0 + change);
        }
        start
    }
}
