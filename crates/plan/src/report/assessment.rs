//! What can be said of any dose over a plan's structures and goals.

use super::goals::GoalResult;
use super::maps::{Map, Maps, ratio};
use super::quality::{Quality, TREATED};
use crate::case::{Distribution, Dvh, PerScenario, Scenario, Volume};
use crate::lower::{Anatomy, Plan, ReadGoal};
use crate::model::QuantityName;
use indexmap::IndexMap;
use isodose_solver::Products;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// In Gy over the whole course. Dx is the dose that x % of the volume reaches.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Statistics {
    pub voxels: usize,
    pub volume_cc: Option<f64>,
    pub min: f64,
    pub mean: f64,
    pub max: f64,
    #[serde(rename = "D2")]
    pub d2: f64,
    #[serde(rename = "D5")]
    pub d5: f64,
    #[serde(rename = "D50")]
    pub d50: f64,
    #[serde(rename = "D95")]
    pub d95: f64,
    #[serde(rename = "D98")]
    pub d98: f64,
    /// (D2 − D98) / D50
    pub homogeneity: Option<f64>,
    /// TV95² / (TV · V95), for a target with a prescription.
    pub conformity: Option<f64>,
    /// With an LET matrix: the structure's sum of LET × dose over its sum of physical dose, in keV/µm.
    pub dose_averaged_let: Option<f64>,
}

/// Each structure's statistics of other doses than the nominal one.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct OtherDoses {
    /// With an RBE.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Statistics>, required = false)]
    pub physical_dose: IndexMap<String, Statistics>,
    /// With several scenarios: of each voxel's least dose over them.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Statistics>, required = false)]
    pub least_dose: IndexMap<String, Statistics>,
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Statistics>, required = false)]
    pub greatest_dose: IndexMap<String, Statistics>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Assessment {
    #[schema(value_type = std::collections::BTreeMap<String, Statistics>)]
    pub structures: IndexMap<String, Statistics>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quality: Option<Quality>,
    pub goals: Vec<GoalResult>,
    pub dvh: Dvh,
}

impl Plan {
    pub(crate) fn assess(&self, products: &Products) -> Assessment {
        self.anatomy.assess_values(|name| self.quantities.values(name, products))
    }
}

impl Anatomy {
    /// Goals on other quantities are left out.
    pub fn assess(&self, doses: &PerScenario<&[f64]>) -> Assessment {
        self.assess_values(|name| doses.iter().copied().filter(|_| name == QuantityName::Dose).collect())
    }

    fn filled(&self) -> Vec<(&String, Volume<'_>)> {
        self.structures.keys().filter_map(|name| Some((name, self.volume(name).ok()?))).collect()
    }

    /// Adds the maps' histograms and the LET to the assessment of the nominal `dose`.
    pub(crate) fn assess_maps(&self, dose: &[f64], maps: &Maps, assessment: &mut Assessment) -> OtherDoses {
        let (filled, dvh) = (self.filled(), &mut assessment.dvh);
        let of_map = |map: Map| -> (IndexMap<_, _>, IndexMap<_, _>) {
            let Some(values) = maps.get(&map) else { return Default::default() };
            let of_structure = |(name, volume): &(&String, Volume)| {
                let distribution = volume.distribution(values);
                let statistics = Statistics { conformity: None, ..self.statistics(volume, &distribution, &[]) };
                (((*name).clone(), statistics), ((*name).clone(), dvh.curve(&distribution)))
            };
            filled.par_iter().map(of_structure).collect::<Vec<_>>().into_iter().unzip()
        };
        let [physical, least, greatest] = [Map::PhysicalDose, Map::LeastDose, Map::GreatestDose].map(of_map);
        (dvh.physical_dose, dvh.least_dose, dvh.greatest_dose) = (physical.1, least.1, greatest.1);
        for ((name, volume), let_dose) in filled.iter().filter_map(|each| Some((each, maps.get(&Map::LetDose)?))) {
            let sum = |values: &[f64]| {
                volume.rows.iter().zip(&volume.sizes).map(|(&row, size)| size * values[row as usize]).sum()
            };
            assessment.structures[*name].dose_averaged_let =
                ratio(sum(let_dose), sum(maps.get(&Map::PhysicalDose).map_or(dose, Vec::as_slice)));
        }
        OtherDoses { physical_dose: physical.0, least_dose: least.0, greatest_dose: greatest.0 }
    }

    fn assess_values<'a>(&self, values: impl Fn(QuantityName) -> PerScenario<&'a [f64]>) -> Assessment {
        let (filled, doses) = (self.filled(), &values(QuantityName::Dose));
        let in_each_scenario =
            |(_, volume): &(&String, Volume)| doses.iter().map(|dose| volume.distribution(dose)).collect();
        let distributions: Vec<Vec<Distribution>> = filled.par_iter().with_max_len(1).map(in_each_scenario).collect();
        let distributions: IndexMap<&String, Vec<Distribution>> =
            filled.iter().map(|entry| entry.0).zip(distributions).collect();
        let statistics = |(name, volume): &(&String, Volume)| {
            ((*name).clone(), self.statistics(volume, &distributions[name][0], doses[Scenario::NOMINAL]))
        };
        let judge = |goal: &ReadGoal| {
            let (volume, values) = (self.volume(&goal.goal.structure).ok()?, values(goal.goal.quantity()));
            values.nominal()?;
            let result = match goal.is_of_dose() {
                true => GoalResult::new(goal, distributions.get(&goal.goal.structure)?),
                false => {
                    GoalResult::new(goal, &values.iter().map(|each| volume.distribution(each)).collect::<Vec<_>>())
                }
            };
            Some(result.with_voxelwise(goal, &volume, &values))
        };
        let judged = self.goals.iter().filter_map(judge);
        Assessment {
            structures: filled.iter().map(statistics).collect(),
            quality: doses.nominal().and_then(|dose| self.quality(dose)),
            goals: judged.collect(),
            dvh: Dvh::new(&distributions),
        }
    }

    fn statistics(&self, volume: &Volume, distribution: &Distribution, dose: &[f64]) -> Statistics {
        let [max, d2, d5, d50, d95, d98, min] =
            [0.0, 0.02, 0.05, 0.5, 0.95, 0.98, 1.0].map(|share| distribution.dose_at(share));
        let conformity = self.prescriptions.get(volume.name).map(|prescription| {
            let level = TREATED * prescription;
            let treated: f64 = (0..).zip(dose).filter(|row| *row.1 >= level).map(|row| self.row_volume(row.0)).sum();
            distribution.share_at(level).powi(2) * volume.total() / treated.max(f64::MIN_POSITIVE)
        });
        let homogeneity = (d50 > 0.0).then(|| (d2 - d98) / d50);
        Statistics {
            voxels: volume.rows.len(),
            volume_cc: volume.cc().ok(),
            min,
            mean: distribution.mean(),
            max,
            d2,
            d5,
            d50,
            d95,
            d98,
            homogeneity,
            conformity,
            dose_averaged_let: None,
        }
    }
}
