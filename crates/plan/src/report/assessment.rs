//! What can be said of any dose over a plan's structures and goals.

use super::goals::GoalResult;
use super::quality::{Quality, TREATED};
use crate::case::{Distribution, Dvh, PerScenario, Scenario, Volume};
use crate::lower::Anatomy;
use indexmap::IndexMap;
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

impl Anatomy {
    pub fn assess(&self, doses: &PerScenario<&[f64]>) -> Assessment {
        let filled: Vec<(&String, Volume)> =
            self.structures.keys().filter_map(|name| Some((name, self.volume(name).ok()?))).collect();
        let in_each_scenario =
            |(_, volume): &(&String, Volume)| doses.iter().map(|dose| volume.distribution(dose)).collect();
        let distributions: Vec<Vec<Distribution>> = filled.par_iter().with_max_len(1).map(in_each_scenario).collect();
        let distributions: IndexMap<&String, Vec<Distribution>> =
            filled.iter().map(|entry| entry.0).zip(distributions).collect();
        let statistics = |(name, volume): &(&String, Volume)| {
            ((*name).clone(), self.statistics(volume, &distributions[name][0], doses[Scenario::NOMINAL]))
        };
        let judged =
            self.goals.iter().filter_map(|goal| Some(GoalResult::new(goal, distributions.get(&goal.goal.structure)?)));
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
        }
    }
}
