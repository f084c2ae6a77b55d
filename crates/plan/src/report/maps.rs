//! What is known of each voxel beside its nominal dose.

use crate::case::{Companion, PerScenario, Scenario};
use crate::lower::Plan;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use utoipa::ToSchema;

/// One value for each voxel, over the whole course.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Map {
    /// With the RBE, if there is one.
    #[default]
    Dose,
    PhysicalDose,
    Effect,
    LetDose,
    /// Dose-averaged LET in keV/µm, and zero where there is no dose.
    Let,
    /// Each voxel's least dose over the scenarios.
    LeastDose,
    GreatestDose,
}

/// Those that a plan has, without `Dose`, and without `PhysicalDose` where that is the same.
pub type Maps = BTreeMap<Map, Vec<f64>>;

impl Map {
    /// A name that ends in another comes before it.
    pub const ALL: [Self; 7] =
        [Self::PhysicalDose, Self::Effect, Self::LetDose, Self::Let, Self::LeastDose, Self::GreatestDose, Self::Dose];

    /// Why a plan may lack it.
    pub fn needs(self) -> &'static str {
        match self {
            Self::Dose => "a case",
            Self::PhysicalDose => "a plan of this release",
            Self::Effect => "a variable RBE",
            Self::LetDose | Self::Let => "a case with the matrix `let_dose`",
            Self::LeastDose | Self::GreatestDose => "several scenarios, and a plan of this release",
        }
    }
}

impl std::fmt::Display for Map {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(out)
    }
}

/// Each voxel's extreme over the scenarios.
pub fn voxelwise(values: &PerScenario<&[f64]>, pick: fn(f64, f64) -> f64) -> Vec<f64> {
    let first = values[Scenario::NOMINAL];
    (0..first.len()).map(|row| values.iter().map(|each| each[row]).fold(first[row], pick)).collect()
}

/// `doses` are those of the fluence `x`.
pub fn maps(plan: &Plan, x: &[f64], doses: &PerScenario<&[f64]>) -> Maps {
    let (Some(case), Some(&dose), mut maps) = (&plan.case, doses.nominal(), Maps::new()) else { return Maps::new() };
    if let Some(rbe) = &plan.quantities.rbe {
        maps.insert(
            Map::Effect,
            dose.iter().enumerate().map(|(row, &dose)| rbe.response(row).effect_of(dose)).collect(),
        );
    }
    if plan.model.rbe.is_some() || case.stated.rbe.is_some() {
        let factor = case.stated.rbe.unwrap_or(1.0);
        maps.insert(Map::PhysicalDose, case.matrix().product(x).into_iter().map(|dose| dose / factor).collect());
    }
    if let Some(matrices) = case.companions.get(&Companion::LetDose) {
        let (let_dose, physical) =
            (matrices[Scenario::NOMINAL].matrix.product(x), maps.get(&Map::PhysicalDose).map_or(dose, Vec::as_slice));
        let averaged = let_dose.iter().zip(physical).map(|(&weighted, &dose)| ratio(weighted, dose).unwrap_or(0.0));
        maps.extend([(Map::Let, averaged.collect()), (Map::LetDose, let_dose)]);
    }
    if doses.count() > 1 {
        maps.extend([(Map::LeastDose, voxelwise(doses, f64::min)), (Map::GreatestDose, voxelwise(doses, f64::max))]);
    }
    maps
}

/// `None` where there is no dose to average over.
pub fn ratio(let_dose: f64, dose: f64) -> Option<f64> {
    Some(let_dose / dose).filter(|averaged| dose > 0.0 && averaged.is_finite())
}
