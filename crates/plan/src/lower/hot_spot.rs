//! The most dose that any voxel should get.

use super::anatomy::{Anatomy, asked_dose};
use crate::case::Case;
use crate::model::{Model, QuantityName};
use crate::quantity::{Quantities, Quantity};
use isodose_solver::{Shape, Term};

#[derive(Clone)]
pub struct HotSpot {
    /// In Gy.
    pub dose: f64,
    /// False where the model has neither a prescription nor a coverage goal, and only its terms hint at one.
    pub is_prescribed: bool,
    /// The targets that a goal allows more.
    pub exempt: Vec<String>,
}

/// The highest prescription, or without one the highest coverage goal.
pub fn reference_dose(model: &Model, anatomy: &Anatomy) -> Option<f64> {
    let covered = anatomy.dose_goals().filter(|goal| goal.is_at_least).map(|goal| goal.corner().0);
    model.highest_prescription().or(covered.reduce(f64::max)).filter(|&dose| dose > 0.0)
}

impl HotSpot {
    pub fn new(model: &Model, anatomy: &Anatomy) -> Option<Self> {
        let hinted = model.objectives.iter().chain(&model.constraints).filter_map(asked_dose);
        let reference = reference_dose(model, anatomy);
        let dose = model.hot_spot()? / 100.0 * reference.or(hinted.reduce(f64::max)).filter(|&dose| dose > 0.0)?;
        Some(Self { dose, is_prescribed: reference.is_some(), exempt: Self::exempt_targets(anatomy, dose) })
    }

    /// The targets with an upper limit of their own that is over `dose`.
    pub fn exempt_targets(anatomy: &Anatomy, dose: f64) -> Vec<String> {
        let allowing = anatomy.dose_goals().filter(|goal| !goal.is_at_least && goal.corner().0 > dose);
        allowing.map(|goal| goal.goal.structure.clone()).filter(|name| anatomy.is_target(name)).collect()
    }

    /// For each row, whether the limit applies.
    pub fn applies(&self, anatomy: &Anatomy, rows: usize) -> Vec<bool> {
        let mut applies = vec![true; rows];
        self.exempt.iter().flat_map(|name| &anatomy.structures[name]).for_each(|&row| applies[row as usize] = false);
        applies
    }

    /// For each scenario, the largest excess over `aim`; none if the limit applies nowhere.
    pub fn terms(&self, case: &Case, quantities: &Quantities, anatomy: &Anatomy, aim: f64) -> Vec<Term> {
        // A whole dose grid is mostly air. Empty rows are kept only where a proof about a goal may need them.
        let mut matters = vec![false; case.matrix().rows()];
        anatomy
            .goals
            .iter()
            .flat_map(|goal| &anatomy.structures[&goal.goal.structure])
            .for_each(|&row| matters[row as usize] = true);
        let applies = self.applies(anatomy, matters.len());
        let is_reached = |row: usize| case.dose.iter().any(|scenario| !scenario.matrix.row_is_zero(row));
        let rows: Vec<u32> = (0..matters.len())
            .filter(|&row| applies[row] && (matters[row] || is_reached(row)))
            .map(|row| row as u32)
            .collect();
        let term = |scenario| Term {
            operand: quantities.operand(Quantity::Voxels(QuantityName::Dose, scenario)),
            rows: rows.clone(),
            sign: 1.0,
            offsets: vec![aim; rows.len()],
            shares: vec![(rows.len() as f64).recip(); rows.len()],
            shape: Shape::Max,
            resolution: aim,
        };
        case.dose.scenarios().filter(|_| !rows.is_empty()).map(term).collect()
    }
}
