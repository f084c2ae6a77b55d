//! Each goal's verdict, and the reason for one that is missed.

use super::maps::voxelwise;
use crate::case::{Distribution, PerScenario, Volume};
use crate::goals::Proof;
use crate::lower::ReadGoal;
use crate::model::QuantityName;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct GoalResult {
    pub structure: String,
    pub goal: String,
    /// Left out for `dose`.
    pub quantity: Option<QuantityName>,
    pub priority: i64,
    /// In the nominal scenario, in `unit`.
    pub value: f64,
    /// The least favourable value over several scenarios.
    pub worst: Option<f64>,
    /// With several scenarios: on each voxel's least value over them if the goal asks for more, and else on its greatest.
    pub voxelwise: Option<Voxelwise>,
    pub limit: f64,
    /// The goal's own: `Gy`, `cGy`, `%` or `cc`, or that of its `quantity`.
    pub unit: String,
    /// Judged exactly, with no tolerance, in every scenario, and both as a D and as a V.
    pub pass: bool,
    /// Results of the first release have none.
    pub verdict: Option<Verdict>,
    /// The limit of its acceptable variation, in `unit`.
    pub acceptable: Option<f64>,
    /// Whether it asks for more dose.
    pub is_at_least: bool,
    /// Where the goal lies on a DVH, in Gy and %; a mean has no volume.
    pub dose: f64,
    pub volume: Option<f64>,
    /// For a goal that is missed, in a sentence: what stands in its way, or what broke it.
    pub reason: Option<String>,
    /// The step after which it no longer passed: `beam_selection`, `delivery`, `normalize`, `recalculation` or a priority.
    pub broken_by: Option<String>,
    /// For a missed goal of a plan that was made from its goals.
    #[serde(flatten)]
    pub proof: Option<Proof>,
}

/// This is stricter than passing in every scenario.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Voxelwise {
    pub value: f64,
    pub pass: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    /// Missed, but within its acceptable variation.
    Acceptable,
    Missed,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Met => "met",
            Self::Acceptable => "acceptable",
            Self::Missed => "missed",
        }
    }
}

impl GoalResult {
    /// `distributions` holds the structure's in each scenario, nominal first.
    pub fn new(goal: &ReadGoal, distributions: &[Distribution]) -> Self {
        let values: Vec<f64> = distributions.iter().map(|distribution| goal.value(distribution)).collect();
        let worst = values.iter().copied().fold(values[0], if goal.wants_more() { f64::min } else { f64::max });
        let (pass, (dose, share)) = (goal.passes(distributions), goal.dvh_point());
        let is_acceptable = goal.variation().is_some_and(|variation| variation.passes(distributions));
        Self {
            structure: goal.goal.structure.clone(),
            goal: goal.goal.goal.clone(),
            quantity: goal.goal.quantity.filter(|_| !goal.is_of_dose()),
            voxelwise: None,
            priority: goal.priority(),
            value: values[0],
            worst: (values.len() > 1).then_some(worst),
            limit: goal.limit,
            unit: goal.unit.clone(),
            pass,
            verdict: Some(if pass {
                Verdict::Met
            } else if is_acceptable {
                Verdict::Acceptable
            } else {
                Verdict::Missed
            }),
            acceptable: goal.acceptable,
            is_at_least: goal.is_at_least,
            dose,
            volume: share.map(|share| 100.0 * share),
            reason: (!pass && goal.allows(worst)).then(|| other_reading(goal, distributions)),
            broken_by: None,
            proof: None,
        }
    }

    pub(super) fn with_voxelwise(self, goal: &ReadGoal, volume: &Volume, values: &PerScenario<&[f64]>) -> Self {
        let worst = (values.count() > 1)
            .then(|| volume.distribution(&voxelwise(values, if goal.is_at_least { f64::min } else { f64::max })));
        Self {
            voxelwise: worst.map(|worst| Voxelwise { value: goal.value(&worst), pass: goal.passes(&[worst]) }),
            ..self
        }
    }

    pub fn add_reason(&mut self, sentence: String) {
        self.reason = Some(self.reason.take().map_or(sentence.clone(), |first| format!("{first} {sentence}")));
    }
}

/// Why a goal fails although its own value keeps the limit.
fn other_reading(goal: &ReadGoal, distributions: &[Distribution]) -> String {
    let (dose, share) = (goal.dvh_point().0, goal.dvh_point().1.unwrap_or(0.0));
    let failing = distributions.iter().find(|each| !goal.holds_as_read_otherwise(each)).unwrap_or(&distributions[0]);
    if goal.is_volume() {
        format!("Read as a dose it fails: D at {:.2} % is {:.2} Gy.", 100.0 * share, failing.dose_at(share))
    } else {
        format!(
            "Read as a volume it fails: {:.2} % has at least {dose:.2} Gy, and the goal is at {:.2} %. D is interpolated between two voxels.",
            100.0 * failing.share_at(dose),
            100.0 * share
        )
    }
}
