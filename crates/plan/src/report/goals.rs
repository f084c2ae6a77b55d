//! Each goal's verdict, and the reason for one that is missed.

use crate::case::Distribution;
use crate::lower::{Origin, Plan, ReadGoal};
use crate::model::notation::statistic_in;
use crate::search::Bound;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct GoalResult {
    pub structure: String,
    pub goal: String,
    pub priority: i64,
    /// In the nominal scenario, in `unit`.
    pub value: f64,
    /// The least favourable value over several scenarios.
    pub worst: Option<f64>,
    pub limit: f64,
    /// The goal's own: `Gy`, `cGy`, `%` or `cc`.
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
    /// The step after which it no longer passed: `normalize`, `delivery` or a priority.
    pub broken_by: Option<String>,
    /// For a missed goal of a plan that was made from its goals.
    #[serde(flatten)]
    pub proof: Option<Proof>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    /// Missed, but within its acceptable variation.
    Acceptable,
    Missed,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Proof {
    /// In `unit`: no plan that keeps `blocked_by` and `premises` does better in its worst scenario. Null without a proof.
    pub best_possible: Option<f64>,
    /// Whether `best_possible` misses the limit, so that no such plan meets the goal.
    pub out_of_reach: bool,
    /// The met goals that the proof rests on, by their 0-based place in the result's `goals`.
    pub blocked_by: Vec<usize>,
    /// What else it rests on, beside the bounds on the fluence.
    pub premises: Vec<Premise>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Premise {
    /// No voxel is over this dose, outside the targets that are listed.
    HotSpot { dose: f64, except: Vec<String> },
    /// No voxel of this target is under this dose.
    Floor { structure: String, dose: f64 },
    /// The model's constraint with this 0-based index.
    Constraint { index: usize },
    /// The goal with this index keeps its acceptable variation.
    Variation { index: usize },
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
        let (pass, (dose, share)) = (goal.passes(distributions), goal.corner());
        let is_acceptable = goal.variation().is_some_and(|variation| variation.passes(distributions));
        Self {
            structure: goal.goal.structure.clone(),
            goal: goal.goal.goal.clone(),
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

    pub fn add_reason(&mut self, sentence: String) {
        self.reason = Some(self.reason.take().map_or(sentence.clone(), |first| format!("{first} {sentence}")));
    }

    /// Says what is proven of this missed goal.
    pub fn explain(&mut self, plan: &Plan, goal: &ReadGoal, bound: Option<&Bound>) {
        let Some(bound) = bound else {
            self.proof = Some(Proof::default());
            return self.add_reason(
                "No plan was found that meets it with the other goals, but there is no proof that none does.".into(),
            );
        };
        // The plan may use the constraints' tolerances, which the bound does not.
        let reached = self.worst.unwrap_or(self.value);
        let is_scaled = plan.normalization.is_some();
        let best = if is_scaled {
            bound.value
        } else if goal.wants_more() {
            bound.value.max(reached)
        } else {
            bound.value.min(reached)
        };
        let mut proof = Proof { best_possible: Some(best), out_of_reach: !goal.allows(best), ..Proof::default() };
        let mut clauses = Vec::new();
        for (origin, dose) in &bound.premises {
            let (premise, clause) = premise(plan, origin, *dose);
            proof.premises.extend(premise);
            proof.blocked_by.extend(if let Origin::Goal(index) = origin { Some(*index) } else { None });
            clauses.push(clause);
        }
        // Rounded to the safe side, so that the sentence is proven too.
        let (side, shown) = if goal.wants_more() {
            ("over", (100.0 * best).ceil() / 100.0)
        } else {
            ("under", (100.0 * best).floor() / 100.0)
        };
        let statistic = statistic_in(&goal.goal.goal);
        let condition = match &clauses[..] {
            [] => "in any plan".to_owned(),
            [only] => format!("while {only}"),
            [others @ .., last] => format!("while {} and {last}", others.join(", ")),
        };
        let scenario = if self.worst.is_some() { " in its worst scenario" } else { "" };
        let caveat = if proof.out_of_reach {
            ""
        } else {
            " That does not rule the goal out, but no plan was found that meets it with the other goals."
        };
        self.add_reason(format!(
            "{}'s {statistic} cannot go {side} {shown} {}{scenario} {condition}.{caveat}",
            self.structure, self.unit
        ));
        self.proof = Some(proof);
    }
}

fn premise(plan: &Plan, origin: &Origin, dose: f64) -> (Option<Premise>, String) {
    let shown = (100.0 * dose).round() / 100.0;
    match origin {
        Origin::Goal(_) => (None, plan.describe(origin)),
        Origin::Constraint(index) => (Some(Premise::Constraint { index: *index }), format!("constraint {index} holds")),
        Origin::Variation(index) => {
            (Some(Premise::Variation { index: *index }), format!("{} holds", plan.describe(origin)))
        }
        Origin::Floor(name) => {
            (Some(Premise::Floor { structure: name.clone(), dose }), format!("none of {name} is under {shown} Gy"))
        }
        Origin::HotSpot => {
            let except = plan.hot_spot.as_ref().map(|hot_spot| hot_spot.exempt.clone()).unwrap_or_default();
            let place = if except.is_empty() { String::new() } else { format!(" outside {}", except.join(", ")) };
            (Some(Premise::HotSpot { dose, except }), format!("no voxel{place} is over {shown} Gy"))
        }
    }
}

/// Why a goal fails although its own value keeps the limit.
fn other_reading(goal: &ReadGoal, distributions: &[Distribution]) -> String {
    let (dose, share) = (goal.corner().0, goal.corner().1.unwrap_or(0.0));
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
