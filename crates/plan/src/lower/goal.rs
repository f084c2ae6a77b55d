//! A goal in the terms of its structure, and whether a dose passes it.

use crate::case::{Distribution, Volume};
use crate::error::{InputError, require};
use crate::model::notation::{Statement, Statistic, Unit};
use crate::model::{Goal, QuantityName};
use crate::warning::Warning;
use serde::{Deserialize, Serialize};

/// Changing units rounds by about this share, which must not decide a goal that is met exactly.
const ROUNDING: f64 = 1e-12;
/// A bare number after V in this range is how clinics write a percentage of the prescription.
const LOOKS_LIKE_PERCENT: std::ops::RangeInclusive<f64> = 80.0..=150.0;
/// It is still read in Gy if it is under this, and at most this multiple of the prescription, as in a prostate's V80.
const RARELY_IN_GY: f64 = 90.0;
const HOTTEST: f64 = 1.15;
/// A lower limit on at least this share of a target is meant to cover it.
const COVERAGE_SHARE: f64 = 0.9;

/// A statistic, with doses in Gy and volumes as shares.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Metric {
    Mean,
    DoseAt(f64),
    ShareAt(f64),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadGoal {
    pub goal: Goal,
    pub metric: Metric,
    /// Whether it asks for more dose, which `CV… >=` does not.
    pub is_at_least: bool,
    is_strict: bool,
    /// As written, in `unit`.
    pub limit: f64,
    #[serde(default)]
    pub acceptable: Option<f64>,
    pub unit: String,
    /// One `unit` in the metric's own terms.
    unit_size: f64,
    /// Whether the value is the volume that the metric leaves, as for CV.
    #[serde(default)]
    is_complement: bool,
}

fn in_gy(unit: Unit, prescription: Option<f64>) -> Result<f64, InputError> {
    match unit {
        Unit::Percent => prescription
            .map(|dose| dose / 100.0)
            .ok_or_else(|| InputError::missing("", "a dose in % needs the model's `prescription`")),
        Unit::CentiGy => Ok(0.01),
        Unit::Gy | Unit::Cc => Ok(1.0),
    }
}

impl Metric {
    fn new(statistic: Statistic, structure: &Volume, prescription: Option<f64>) -> Result<Self, InputError> {
        Ok(match statistic {
            Statistic::Mean => Self::Mean,
            Statistic::Dose { volume, unit, is_cold } => {
                let share = if unit == Unit::Cc { structure.share_of_cc(volume)? } else { volume / 100.0 };
                Self::DoseAt(if is_cold { 1.0 - share } else { share })
            }
            Statistic::Volume { dose, unit, .. } => {
                Self::ShareAt(dose * in_gy(unit.unwrap_or(Unit::Gy), prescription)?)
            }
        })
    }

    /// A statistic in Gy, such as `D95%` or `Dmean`.
    pub fn parse_dose_statistic(text: &str, structure: &Volume) -> Result<Self, InputError> {
        match Statistic::parse(text).map_err(|detail| InputError::invalid("", detail))? {
            Statistic::Volume { .. } => {
                Err(InputError::invalid("", format!("`{text}` is a volume; name a dose, such as `D95%` or `Dmean`")))
            }
            statistic => Self::new(statistic, structure, None),
        }
    }

    pub fn of(self, distribution: &Distribution) -> f64 {
        match self {
            Self::Mean => distribution.mean(),
            Self::DoseAt(share) => distribution.dose_at(share),
            Self::ShareAt(dose) => distribution.share_at(dose),
        }
    }
}

pub fn unreadable(goal: &Goal, error: InputError) -> InputError {
    InputError { detail: format!("cannot read the goal `{}`: {}", goal.goal, error.detail), ..error }.under("goal")
}

/// Refuses what is valid as it stands, but may well be meant another way.
fn require_one_reading(statement: &Statement, prescription: Option<f64>) -> Result<(), InputError> {
    let Statistic::Volume { dose, unit, .. } = statement.statistic else { return Ok(()) };
    let is_out_of_range =
        dose >= RARELY_IN_GY || prescription.is_some_and(|prescription| dose > HOTTEST * prescription);
    let detail = match () {
        () if unit.is_none() && LOOKS_LIKE_PERCENT.contains(&dose) && is_out_of_range => {
            format!("`V{dose}` could be in Gy or in % of the prescription; write `V{dose}%` or `V{dose}Gy`")
        }
        () if statement.has_doubtful_bracket => {
            format!("the bracket could be the unit of the dose or of the volume; write `V{dose}Gy[%]` or `V{dose}%[%]`")
        }
        () => return Ok(()),
    };
    Err(InputError::invalid("", detail))
}

impl ReadGoal {
    pub fn statement(goal: &Goal) -> Result<Statement, InputError> {
        require(goal.priority.is_none_or(|priority| priority < i64::MAX), "/priority", i64::MAX, "smaller")?;
        let statement = Statement::parse_in(&goal.goal, goal.quantity());
        statement.map_err(|detail| unreadable(goal, InputError::invalid("", detail)))
    }

    /// `None` for an optional goal on more volume than the structure has.
    pub fn new(
        goal: &Goal,
        statement: Statement,
        structure: &Volume,
        prescription: Option<f64>,
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<Self>, InputError> {
        let Statement { statistic, is_strict, limit, acceptable, unit, .. } = statement;
        if let Statistic::Dose { volume, unit: Unit::Cc, .. } = statistic
            && goal.optional == Some(true)
            && structure.is_in_cc
            && !structure.holds(volume)
        {
            warnings.push(Warning::GoalLargerThanStructure {
                goal: goal.goal.clone(),
                structure: goal.structure.clone(),
                cc: structure.total(),
            });
            return Ok(None);
        }
        let unit_size = match (statistic, unit) {
            (Statistic::Volume { .. }, Unit::Cc) => structure.cc().map(f64::recip),
            (Statistic::Volume { .. }, _) => Ok(0.01),
            _ => in_gy(unit, prescription),
        };
        let is_complement = matches!(statistic, Statistic::Volume { is_cold: true, .. });
        if matches!(goal.quantity(), QuantityName::Dose | QuantityName::PhysicalDose) {
            require_one_reading(&statement, prescription).map_err(|error| unreadable(goal, error))?;
        }
        Ok(Some(Self {
            goal: goal.clone(),
            metric: Metric::new(statistic, structure, prescription).map_err(|error| unreadable(goal, error))?,
            is_at_least: statement.asks_for_dose(),
            is_strict,
            limit,
            acceptable,
            unit: if unit == Unit::Gy { goal.quantity().unit() } else { unit.name() }.into(),
            unit_size: unit_size.map_err(|error| unreadable(goal, error))?,
            is_complement,
        }))
    }

    pub fn priority(&self) -> i64 {
        self.goal.priority.unwrap_or(1)
    }

    pub fn is_of_dose(&self) -> bool {
        self.goal.quantity() == QuantityName::Dose
    }

    pub fn covers(&self) -> bool {
        self.is_at_least && self.dvh_point().1 >= Some(COVERAGE_SHARE)
    }

    pub fn is_volume(&self) -> bool {
        matches!(self.metric, Metric::ShareAt(_))
    }

    /// The goal with its acceptable variation as the limit.
    pub fn variation(&self) -> Option<Self> {
        self.acceptable.map(|limit| Self { limit, acceptable: None, ..self.clone() })
    }

    /// The goal's dose in Gy and its volume as a share, which a mean has not.
    pub fn dvh_point(&self) -> (f64, Option<f64>) {
        let limit = self.limit * self.unit_size;
        match self.metric {
            Metric::Mean => (limit, None),
            Metric::DoseAt(share) => (limit, Some(share)),
            Metric::ShareAt(dose) => {
                (dose, Some((if self.is_complement { 1.0 - limit } else { limit }).clamp(0.0, 1.0)))
            }
        }
    }

    /// Moves its point on the DVH so many Gy toward the harder side.
    pub fn tighten(&mut self, gy: f64) {
        let by = if self.is_at_least { gy } else { -gy.min(self.dvh_point().0) };
        match &mut self.metric {
            Metric::ShareAt(dose) => *dose += by,
            _ => [Some(&mut self.limit), self.acceptable.as_mut()]
                .into_iter()
                .flatten()
                .for_each(|limit| *limit += by / self.unit_size),
        }
    }

    /// A value of the metric, in the goal's unit.
    pub fn in_unit(&self, value: f64) -> f64 {
        (if self.is_complement { 1.0 - value } else { value }) / self.unit_size
    }

    /// Whether a higher value in the goal's unit is better.
    pub fn wants_more(&self) -> bool {
        self.is_at_least != self.is_complement
    }

    pub fn value(&self, distribution: &Distribution) -> f64 {
        self.in_unit(self.metric.of(distribution))
    }

    /// Whether a value in the goal's unit keeps the limit.
    pub fn allows(&self, value: f64) -> bool {
        let room = if self.wants_more() { value - self.limit } else { self.limit - value };
        if self.is_strict { room > ROUNDING * self.limit } else { room >= -ROUNDING * self.limit }
    }

    /// A goal is a corner of the DVH, which can be read as a D or as a V. Whether the reading that it is not written in holds.
    pub fn holds_as_read_otherwise(&self, distribution: &Distribution) -> bool {
        let (dose, Some(share)) = self.dvh_point() else { return true };
        let reached = match (self.metric, self.is_at_least) {
            (Metric::DoseAt(_), _) => self.dose_by_volume(share, distribution),
            // No volume, or all of it, is no limit at all.
            (_, true) if share == 0.0 => f64::INFINITY,
            (_, false) if share == 1.0 => f64::NEG_INFINITY,
            _ => distribution.dose_at(share),
        };
        (if self.is_at_least { reached - dose } else { dose - reached }) >= -ROUNDING * dose
    }

    /// The furthest dose at which the goal's volume, read as a V, is kept.
    fn dose_by_volume(&self, share: f64, distribution: &Distribution) -> f64 {
        if self.is_at_least { distribution.dose_covering(share) } else { distribution.dose_beyond(share) }
    }

    /// The least favourable dose at the goal's volume, over its readings as a D and as a V and over the scenarios.
    pub fn worst_dose(&self, distributions: &[Distribution]) -> Option<f64> {
        let readings = |each: &Distribution| match self.dvh_point().1 {
            Some(share) => [each.dose_at(share), self.dose_by_volume(share, each)],
            None => [each.mean(); 2],
        };
        distributions.iter().flat_map(readings).reduce(if self.is_at_least { f64::min } else { f64::max })
    }

    /// `distributions` holds the structure's in each scenario.
    pub fn passes(&self, distributions: &[Distribution]) -> bool {
        distributions.iter().all(|each| self.allows(self.value(each)) && self.holds_as_read_otherwise(each))
    }
}
