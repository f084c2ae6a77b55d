//! The method's state at the end of a level, kept so that a similar problem can start there.

use crate::interior::formulation::{Family, Piece, Point, Program};
use crate::terms::Cost;
use crate::warm_start::Restart;

impl Restart {
    pub fn new(program: &Program, point: &Point, objective: f64, reduced_costs: Vec<f64>) -> Self {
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
            functions: point.multipliers(program),
            rows: hard.map(|(family, pieces)| (fingerprint(program, family), multipliers(pieces))).collect(),
        }
    }

    pub fn fits(&self, variables: usize) -> bool {
        self.x.len() == variables && self.reduced_costs.len() == variables
    }

    pub fn multipliers(&self, program: &Program, family: &Family) -> Option<Vec<f64>> {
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
pub fn fingerprint(program: &Program, family: &Family) -> u64 {
    let term = &program.layout.problem.terms[family.term];
    let words = [term.operand.number(), u32::from(term.sign > 0.0), u32::from(family.limit.is_some())];
    words
        .iter()
        .chain(&term.rows)
        .fold(0xCBF2_9CE4_8422_2325, |hash, &word| (hash ^ u64::from(word)).wrapping_mul(0x0100_0000_01B3))
}
