//! Goals as a clinic writes them, such as `D95% >= 70 Gy`, and whether a dose passes them.

use super::dvh::Distribution;
use super::error::require;
use super::{Anatomy, InputError, Model};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const EXAMPLES: &str =
    "write it like `D95% >= 70 Gy`, `D0.03cc <= 45 Gy`, `V30Gy <= 50%`, `Dmean <= 26 Gy` or `Dmax <= 107%`";

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Goal {
    pub structure: String,
    #[schema(example = "D95% >= 70 Gy")]
    pub goal: String,
    /// Lower numbers come first. Default 1.
    pub priority: Option<i64>,
    /// If the structure is missing or empty, pass over the goal with a warning.
    pub optional: Option<bool>,
}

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
    /// Judged exactly, with no tolerance, in every scenario.
    pub pass: bool,
    pub is_at_least: bool,
    /// Where the goal lies on a DVH, in Gy and %; a mean has no volume.
    pub dose: f64,
    pub volume: Option<f64>,
}

/// A statistic, with doses in Gy and volumes as shares.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Metric {
    Mean,
    DoseAt(f64),
    ShareAt(f64),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct ReadGoal {
    pub goal: Goal,
    pub metric: Metric,
    pub is_at_least: bool,
    is_strict: bool,
    /// As written, in `unit`.
    limit: f64,
    unit: String,
    /// One `unit` in the metric's own terms.
    unit_size: f64,
}

/// A number and the unit after it, from lower-case text without spaces.
fn quantity(text: &str) -> Result<(f64, &str), String> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',').unwrap_or(text.len()));
    if digits.split_once(',').is_some_and(|(whole, part)| part.len() == 3 && whole != "0") {
        return Err(format!(
            "the comma in `{digits}` could mark thousands or decimals; write it without, or with a point"
        ));
    }
    let number = digits.replace(',', ".").parse().ok().filter(|number: &f64| *number < 1e12);
    number.map(|number| (number, unit)).ok_or_else(|| format!("`{text}` does not start with a number; {EXAMPLES}"))
}

fn squeezed(text: &str) -> String {
    let kept = text.to_lowercase().replace(|c: char| c.is_whitespace() || "_[](){}".contains(c), "");
    kept.replace(['≥', '⩾'], ">=")
        .replace(['≤', '⩽'], "<=")
        .replace("=>", ">=")
        .replace("=<", "<=")
        .replace("cm3", "cc")
        .replace("cm³", "cc")
        .replace("ml", "cc")
}

/// What the units in a goal on one structure come to.
struct Units<'a> {
    structure: &'a str,
    anatomy: &'a Anatomy,
    prescription: Option<f64>,
}

impl Units<'_> {
    fn gy(&self, unit: &str) -> Result<f64, InputError> {
        let no_prescription = || InputError::missing("", "a dose in % needs the model's `prescription`");
        match unit {
            "gy" => Ok(1.0),
            "cgy" => Ok(0.01),
            "%" => self.prescription.map(|dose| dose / 100.0).ok_or_else(no_prescription),
            _ => Err(InputError::invalid("", format!("a dose needs the unit Gy, cGy or %; {EXAMPLES}"))),
        }
    }

    fn share(&self, unit: &str) -> Result<f64, InputError> {
        match unit {
            "%" => Ok(0.01),
            "cc" => Ok(self.anatomy.volume_cc(self.structure)?.recip()),
            _ => Err(InputError::invalid("", format!("a volume needs the unit % or cc; {EXAMPLES}"))),
        }
    }

    fn metric(&self, text: &str) -> Result<Metric, InputError> {
        let invalid = |detail| InputError::invalid("", detail);
        match text.trim_start_matches('d').trim_end_matches("dose") {
            "mean" => return Ok(Metric::Mean),
            "max" | "maximum" => return Ok(Metric::DoseAt(0.0)),
            "min" | "minimum" => return Ok(Metric::DoseAt(1.0)),
            "median" => return Ok(Metric::DoseAt(0.5)),
            _ => {}
        }
        if let Some(rest) = text.strip_prefix('d') {
            return match quantity(rest).map_err(invalid)? {
                (cc, "cc") => self.anatomy.share_of_cc(self.structure, cc).map(Metric::DoseAt),
                (percent, _) if percent > 100.0 => {
                    Err(invalid(format!("`D{rest}` asks for more than 100 % of the volume")))
                }
                (percent, unit) => {
                    self.share(if unit.is_empty() { "%" } else { unit }).map(|_| Metric::DoseAt(percent / 100.0))
                }
            };
        }
        let rest =
            text.strip_prefix('v').ok_or_else(|| invalid(format!("`{text}` is not a dose statistic; {EXAMPLES}")))?;
        let (dose, unit) = quantity(rest).map_err(invalid)?;
        Ok(Metric::ShareAt(dose * self.gy(if unit.is_empty() { "gy" } else { unit })?))
    }
}

impl Metric {
    /// A statistic in Gy, such as `D95%` or `Dmean`.
    pub fn parse_dose_statistic(text: &str, structure: &str, anatomy: &Anatomy) -> Result<Self, InputError> {
        match (Units { structure, anatomy, prescription: Some(1.0) }).metric(&squeezed(text))? {
            Self::ShareAt(_) => {
                Err(InputError::invalid("", format!("`{text}` is a volume; name a dose, such as `D95%` or `Dmean`")))
            }
            metric => Ok(metric),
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

impl Goal {
    pub(super) fn read(&self, model: &Model, anatomy: &Anatomy) -> Result<ReadGoal, InputError> {
        anatomy.rows(&self.structure).map_err(|error| error.under("structure"))?;
        require(self.priority.is_none_or(|priority| priority < i64::MAX), "/priority", i64::MAX, "smaller")?;
        let units = Units { structure: &self.structure, anatomy, prescription: model.prescription_of(&self.structure) };
        self.parse(&units).map_err(|error| {
            InputError { detail: format!("cannot read the goal `{}`: {}", self.goal, error.detail), ..error }
                .under("goal")
        })
    }

    fn parse(&self, units: &Units) -> Result<ReadGoal, InputError> {
        let invalid = |detail| InputError::invalid("", detail);
        let text = squeezed(&self.goal);
        let at = text.find(['<', '>']).ok_or_else(|| invalid(format!("it has no <=, >=, < or >; {EXAMPLES}")))?;
        let (metric, right) = (units.metric(&text[..at])?, &text[at + 1..]);
        let (limit, unit) = quantity(right.strip_prefix('=').unwrap_or(right)).map_err(invalid)?;
        let is_volume = matches!(metric, Metric::ShareAt(_));
        let unit_size = if is_volume { units.share(unit)? } else { units.gy(unit)? };
        if is_volume && unit == "%" && limit > 100.0 {
            return Err(invalid(format!("{limit} % is more than the whole volume")));
        }
        let (is_at_least, is_strict) = (text[at..].starts_with('>'), !right.starts_with('='));
        Ok(ReadGoal {
            goal: self.clone(),
            metric,
            is_at_least,
            is_strict,
            limit,
            unit: unit.replace("gy", "Gy"),
            unit_size,
        })
    }
}

impl ReadGoal {
    /// The goal's dose in Gy and its volume as a share, which a mean has not.
    pub fn corner(&self) -> (f64, Option<f64>) {
        let limit = self.limit * self.unit_size;
        match self.metric {
            Metric::Mean => (limit, None),
            Metric::DoseAt(share) => (limit, Some(share)),
            Metric::ShareAt(dose) => (dose, Some(limit.min(1.0))),
        }
    }

    /// `distributions` holds the structure's in each scenario, nominal first.
    pub fn judge(&self, distributions: &[Distribution]) -> GoalResult {
        let values: Vec<f64> =
            distributions.iter().map(|distribution| self.metric.of(distribution) / self.unit_size).collect();
        let worst = values.iter().copied().fold(values[0], if self.is_at_least { f64::min } else { f64::max });
        let room = if self.is_at_least { worst - self.limit } else { self.limit - worst };
        // Changing units rounds, which must not decide a goal that is met exactly.
        let rounding = 1e-12 * self.limit;
        let (dose, share) = self.corner();
        GoalResult {
            structure: self.goal.structure.clone(),
            goal: self.goal.goal.clone(),
            priority: self.goal.priority.unwrap_or(1),
            value: values[0],
            worst: (values.len() > 1).then_some(worst),
            limit: self.limit,
            unit: self.unit.clone(),
            pass: if self.is_strict { room > rounding } else { room >= -rounding },
            is_at_least: self.is_at_least,
            dose,
            volume: share.map(|share| 100.0 * share),
        }
    }
}
