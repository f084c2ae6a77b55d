//! The structures and goals of one plan, and what can be said of any dose over them.

use super::dvh::Distribution;
use super::error::nearest;
use super::function::FunctionName;
use super::goal::ReadGoal;
use super::model::{Prescription, TermSpec};
use super::{Case, Code, Dvh, GoalResult, InputError, Model, Structures};
use indexmap::IndexMap;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Anatomy {
    /// The case's, then the derived ones.
    pub structures: Structures,
    /// In cc: one for each row, or one for all.
    volumes: Option<Vec<f64>>,
    /// In cc, for structures that fill their rows only in part.
    own_volumes: BTreeMap<String, Vec<f64>>,
    /// The targets that have a prescription.
    prescriptions: BTreeMap<String, f64>,
    pub(super) goals: Vec<ReadGoal>,
}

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
    #[schema(value_type = BTreeMap<String, Statistics>)]
    pub structures: IndexMap<String, Statistics>,
    pub goals: Vec<GoalResult>,
    pub dvh: Dvh,
}

impl Anatomy {
    pub(super) fn new(case: Option<&Case>, model: &Model) -> Result<Self, InputError> {
        let mut anatomy = case.map_or_else(Self::default, |case| Self {
            structures: case.structures.clone(),
            volumes: case.geometry.volumes(),
            own_volumes: case.geometry.structure_volumes_cc.clone(),
            ..Self::default()
        });
        for (name, derived) in &model.structures {
            let place = |error: InputError| error.under(name).under("structures");
            if anatomy.structures.contains_key(name) {
                return Err(place(InputError::invalid("", format!("the case already has a structure named `{name}`"))));
            }
            let rows = derived.rows(&anatomy, case).map_err(place)?;
            anatomy.structures.insert(name.clone(), rows);
        }
        for (index, goal) in model.goals.iter().enumerate() {
            if goal.optional != Some(true) || anatomy.rows(&goal.structure).is_ok() {
                anatomy.goals.push(goal.read(model, &anatomy).map_err(|error| error.under_item("goals", index))?);
            }
        }
        let targets: Vec<&String> = match &model.prescription {
            Some(Prescription::ByStructure(doses)) => doses.keys().collect(),
            _ => {
                let from_terms = model
                    .objectives
                    .iter()
                    .chain(&model.constraints)
                    .filter(|spec| asks_for_dose(spec))
                    .filter_map(|spec| spec.structure.as_ref());
                let from_goals = anatomy.goals.iter().filter(|read| read.is_at_least).map(|read| &read.goal.structure);
                from_terms.filter(|name| anatomy.structures.contains_key(*name)).chain(from_goals).collect()
            }
        };
        for name in targets {
            anatomy.find(name).map_err(|error| error.under(name).under("prescription"))?;
            anatomy.prescriptions.extend(model.prescription_of(name).map(|dose| (name.clone(), dose)));
        }
        Ok(anatomy)
    }

    /// A structure's rows, which may be none.
    pub(super) fn find(&self, name: &str) -> Result<&[u32], InputError> {
        self.structures.get(name).map(Vec::as_slice).ok_or_else(|| {
            let hint = match self.structures.keys().find(|other| other.nfc().eq(name.nfc())) {
                Some(twin) => format!("`{twin}` looks the same, but its accents are encoded another way"),
                None => nearest(name, self.structures.keys().map(String::as_str))
                    .map_or("there are none".into(), |known| format!("did you mean `{known}`?")),
            };
            InputError::new(Code::UnknownStructure, "", format!("there is no structure `{name}`; {hint}"))
        })
    }

    /// A structure's rows, at least one.
    pub(super) fn rows(&self, name: &str) -> Result<&[u32], InputError> {
        match self.find(name)? {
            [] => Err(InputError::new(
                Code::EmptyStructure,
                "",
                format!("structure `{name}` is empty: it has no voxels on the dose grid, or lost them all to overlap"),
            )),
            rows => Ok(rows),
        }
    }

    fn row_volume(&self, row: u32) -> f64 {
        self.volumes.as_ref().map_or(1.0, |volumes| *volumes.get(row as usize).unwrap_or(&volumes[0]))
    }

    /// Each of a known structure's voxels' volumes, in cc, or one where volumes are not known.
    fn sizes(&self, name: &str) -> Vec<f64> {
        self.own_volumes
            .get(name)
            .cloned()
            .unwrap_or_else(|| self.structures[name].iter().map(|&row| self.row_volume(row)).collect())
    }

    /// Each voxel's share of a known structure's volume.
    pub(super) fn shares(&self, name: &str) -> Vec<f64> {
        let sizes = self.sizes(name);
        // Equal voxels have exactly 1/n, whatever their volume.
        let total = sizes.iter().map(|size| size / sizes[0]).sum::<f64>();
        sizes.iter().map(|size| size / sizes[0] / total).collect()
    }

    pub(super) fn volume_cc(&self, name: &str) -> Result<f64, InputError> {
        if self.volumes.is_none() && !self.own_volumes.contains_key(name) {
            return Err(InputError::missing(
                "",
                "a volume in cc needs voxel volumes: send `geometry` with a `grid` or `voxel_volumes_cc`",
            ));
        }
        Ok(self.sizes(name).iter().sum())
    }

    pub(super) fn share_of_cc(&self, name: &str, cc: f64) -> Result<f64, InputError> {
        let total = self.volume_cc(name)?;
        if cc > total * (1.0 + 1e-9) {
            return Err(InputError::invalid(
                "",
                format!("{cc} cc is more than all of `{name}`, which is {total:.3} cc"),
            ));
        }
        Ok((cc / total).min(1.0))
    }

    /// Of a known structure that is not empty.
    pub(super) fn distribution(&self, name: &str, dose: &[f64]) -> Distribution {
        Distribution::new(self.structures[name].iter().map(|&row| dose[row as usize]).zip(self.sizes(name)).collect())
    }

    /// `doses` holds each scenario's, nominal first.
    pub fn assess(&self, doses: &[Vec<f64>]) -> Assessment {
        let filled: Vec<(&String, &Vec<u32>)> = self.structures.iter().filter(|(_, rows)| !rows.is_empty()).collect();
        let in_each_scenario =
            |&(name, _): &(&String, &Vec<u32>)| doses.iter().map(|dose| self.distribution(name, dose)).collect();
        let distributions: Vec<Vec<Distribution>> = filled.par_iter().with_max_len(1).map(in_each_scenario).collect();
        let distributions: IndexMap<&String, Vec<Distribution>> =
            filled.iter().map(|entry| entry.0).zip(distributions).collect();
        Assessment {
            structures: distributions
                .iter()
                .map(|(&name, each)| (name.clone(), self.statistics(name, &each[0], &doses[0])))
                .collect(),
            goals: self
                .goals
                .iter()
                .filter_map(|goal| Some(goal.judge(distributions.get(&goal.goal.structure)?)))
                .collect(),
            dvh: Dvh::new(&distributions),
        }
    }

    fn statistics(&self, name: &str, distribution: &Distribution, dose: &[f64]) -> Statistics {
        let rows = &self.structures[name];
        let [max, d2, d5, d50, d95, d98, min] =
            [0.0, 0.02, 0.05, 0.5, 0.95, 0.98, 1.0].map(|share| distribution.dose_at(share));
        let conformity = self.prescriptions.get(name).map(|prescription| {
            let level = 0.95 * prescription;
            let treated: f64 = (0..).zip(dose).filter(|row| *row.1 >= level).map(|row| self.row_volume(row.0)).sum();
            distribution.share_at(level).powi(2) * self.sizes(name).iter().sum::<f64>() / treated.max(f64::MIN_POSITIVE)
        });
        let homogeneity = (d50 > 0.0).then(|| (d2 - d98) / d50);
        Statistics {
            voxels: rows.len(),
            volume_cc: self.volume_cc(name).ok(),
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

fn asks_for_dose(spec: &TermSpec) -> bool {
    use FunctionName::*;
    spec.at_least.is_some()
        || spec.maximize == Some(true)
        || matches!(spec.function, LowerTail | MeanLowerTail | Conformity | Ltcp | MinDvh)
}
