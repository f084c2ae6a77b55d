//! The most dose that each voxel should get: a ceiling that follows the targets, and a cap that it never yields past.

use super::anatomy::{Anatomy, asked_dose};
use super::fall_off::{self, DISTANCE_MM};
use crate::case::Case;
use crate::model::{FunctionName, Model, QuantityName, TermSpec};
use crate::quantity::{Quantities, Quantity};
use isodose_solver::{Shape, Term};
use std::collections::HashSet;

/// In % of a target's dose: the ceiling from `DISTANCE_MM` outside it. Plans of 19 anatomies kept this at no cost in goals.
const FAR_PERCENT: f64 = 80.0;
/// The cap lies this many points over `hot_spot`.
const CAP_POINTS: f64 = 10.0;

#[derive(Clone)]
pub struct HotSpot {
    pub percent: f64,
    /// In Gy: the highest target's dose.
    reference: f64,
    /// False where the model has neither a prescription nor a coverage goal, and only its terms hint at one.
    pub is_prescribed: bool,
}

/// The highest prescription, or without one the highest coverage goal.
pub fn reference_dose(model: &Model, anatomy: &Anatomy) -> Option<f64> {
    let covered = anatomy.dose_goals().filter(|goal| goal.is_at_least).map(|goal| goal.dvh_point().0);
    model.highest_prescription().or(covered.reduce(f64::max)).filter(|&dose| dose > 0.0)
}

/// The targets with a goal of their own at a dose over `limit` of that target.
fn targets_allowed_more(anatomy: &Anatomy, limit: impl Fn(&String) -> f64) -> Vec<String> {
    let goals = anatomy.dose_goals().filter(|goal| anatomy.is_target(&goal.goal.structure));
    let allowing = goals.filter(|goal| goal.dvh_point().0 > limit(&goal.goal.structure));
    indexmap::IndexSet::<String>::from_iter(allowing.map(|goal| goal.goal.structure.clone())).into_iter().collect()
}

fn without(mut limits: Vec<f64>, exempt: &[String], anatomy: &Anatomy) -> Vec<f64> {
    exempt.iter().flat_map(|name| &anatomy.structures[name]).for_each(|&row| limits[row as usize] = f64::INFINITY);
    limits
}

impl HotSpot {
    pub fn new(model: &Model, anatomy: &Anatomy) -> Option<Self> {
        let hinted = model.objectives.iter().chain(&model.constraints).filter_map(asked_dose);
        let prescribed = reference_dose(model, anatomy);
        let reference = prescribed.or(hinted.reduce(f64::max)).filter(|&dose| dose > 0.0)?;
        let reference = anatomy.prescribed_or_covered().into_values().fold(reference, f64::max);
        Some(Self { percent: model.hot_spot()?, reference, is_prescribed: prescribed.is_some() })
    }

    /// In Gy, as `cap` is.
    pub fn highest_ceiling(&self) -> f64 {
        self.percent / 100.0 * self.reference
    }

    pub fn cap(&self) -> f64 {
        (self.percent + CAP_POINTS) / 100.0 * self.reference
    }

    /// A target is exempt if a goal allows it more than the ceiling of any target that it shares a voxel with.
    pub fn exempt_from_ceiling(&self, anatomy: &Anatomy) -> Vec<String> {
        let targets = anatomy.prescribed_or_covered();
        targets_allowed_more(anatomy, |name| {
            let own: HashSet<&u32> = anatomy.structures[name].iter().collect();
            let overlapping =
                targets.iter().filter(|other| anatomy.structures[*other.0].iter().any(|row| own.contains(row)));
            self.percent / 100.0 * overlapping.map(|other| *other.1).reduce(f64::max).unwrap_or(self.reference)
        })
    }

    pub fn exempt_from_cap(&self, anatomy: &Anatomy) -> Vec<String> {
        targets_allowed_more(anatomy, |_| self.cap())
    }

    /// For each row, in Gy; infinite where it is exempt. Without a grid, all that lies outside the targets has the highest.
    pub fn ceilings(&self, case: &Case, model: &Model, anatomy: &Anatomy) -> Vec<f64> {
        let mut targets = anatomy.prescribed_or_covered();
        let spec = TermSpec {
            start_percent: Some(self.percent.min(fall_off::MOST_PERCENT)),
            end_percent: Some(FAR_PERCENT),
            distance_mm: Some(DISTANCE_MM),
            ..TermSpec::new(FunctionName::FallOff, None)
        };
        let grid = fall_off::usable_grid(case, model, anatomy).filter(|_| !targets.is_empty());
        let falling = grid.and_then(|_| {
            let rows = Vec::from_iter(0..case.matrix().rows() as u32);
            fall_off::ceilings(&fall_off::dose_levels(case, model, anatomy).ok()?, &spec, &rows).ok()
        });
        let ceilings = falling.unwrap_or_else(|| {
            let mut ceilings = vec![self.highest_ceiling(); case.matrix().rows()];
            targets.sort_by(|_, a, _, b| a.total_cmp(b));
            for (name, dose) in targets {
                anatomy.structures[name].iter().for_each(|&row| ceilings[row as usize] = self.percent / 100.0 * dose);
            }
            ceilings
        });
        without(ceilings, &self.exempt_from_ceiling(anatomy), anatomy)
    }

    /// `dose` for each row, but for the targets that a goal allows more.
    pub fn even_limits(dose: f64, case: &Case, anatomy: &Anatomy) -> Vec<f64> {
        without(vec![dose; case.matrix().rows()], &targets_allowed_more(anatomy, |_| dose), anatomy)
    }

    /// For each scenario, the largest excess over each row's limit less `margin`; none if no row has a limit.
    pub fn terms(case: &Case, quantities: &Quantities, anatomy: &Anatomy, limits: &[f64], margin: f64) -> Vec<Term> {
        // A whole dose grid is mostly air. Empty rows are kept only where a proof about a goal may need them.
        let mut matters = vec![false; case.matrix().rows()];
        anatomy
            .goals
            .iter()
            .flat_map(|goal| &anatomy.structures[&goal.goal.structure])
            .for_each(|&row| matters[row as usize] = true);
        let is_reached = |row: usize| case.dose.iter().any(|scenario| !scenario.matrix.row_is_zero(row));
        let rows: Vec<u32> = (0..matters.len())
            .filter(|&row| limits[row].is_finite() && (matters[row] || is_reached(row)))
            .map(|row| row as u32)
            .collect();
        let offsets = Vec::from_iter(rows.iter().map(|&row| limits[row as usize] - margin));
        let operand = |scenario| quantities.operand(Quantity::Voxels(QuantityName::Dose, scenario));
        let term = |scenario| Term::even(operand(scenario), rows.clone(), 1.0, offsets.clone(), Shape::Max);
        case.dose.scenarios().filter(|_| !rows.is_empty()).map(term).collect()
    }
}
