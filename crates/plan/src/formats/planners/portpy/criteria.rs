//! PortPy's clinical criteria as goals: each limit at priority 1, and each goal at priority 2.

use super::arithmetic;
use crate::warning::{Note, Warning};
use crate::{Case, Derived, Goal, InputError, Model, Prescription, parse_json};
use serde::Deserialize;
use serde_json::{Map, Value};

const LONGEST_DEFINITION: usize = 500;
const SIDE_KEYS: [&str; 2] = ["bound_type", "constraint_type"];
/// By how their keys start. A weight and a method say how PortPy seeks a goal, and not what the goal is.
const KNOWN_PARAMETERS: [&str; 5] = ["dose", "volume", "coldest", "weight", "dvh_method"];
/// What PortPy takes `inf` as a margin for, in mm.
const ENDLESS_MARGIN: f64 = 500.0;

#[derive(Deserialize)]
pub struct Criteria {
    pres_per_fraction_gy: f64,
    num_of_fractions: u32,
    criteria: Vec<Criterion>,
}

#[derive(Deserialize)]
struct Criterion {
    r#type: String,
    parameters: Parameters,
    constraints: Map<String, Value>,
}

#[derive(Deserialize)]
struct Parameters {
    structure_name: String,
    structure_def: Option<String>,
    #[serde(flatten)]
    others: Map<String, Value>,
}

pub fn is_criteria(text: &str) -> bool {
    parse_json::<Map<String, Value>>(text).is_ok_and(|fields| fields.contains_key("criteria"))
}

/// Why a number of a criterion cannot be used.
enum Unusable {
    /// PortPy's way to switch a limit off: a negative number, or text such as `N/A`.
    SwitchedOff,
    Unknown,
}

/// A number, and the unit that its key ends in.
fn quantity(key: &str, value: &Value, prescription: f64) -> Result<(f64, &'static str), Unusable> {
    let units = [("_gy", "Gy"), ("_perc", "%"), ("_cc", "cc")];
    let unit = units.into_iter().find(|unit| key.ends_with(unit.0)).ok_or(Unusable::Unknown)?.1;
    let (number, unit) = match value.as_str().filter(|text| text.contains("prescription_gy")) {
        Some(text) if key.contains("dose") => (
            Some(arithmetic::evaluate(text, prescription).filter(|dose| dose.is_finite()).ok_or(Unusable::Unknown)?),
            "Gy",
        ),
        Some(_) => return Err(Unusable::Unknown),
        None => (value.as_f64(), unit),
    };
    // Twelve digits turn 1.1 · 60 into 66, and not 66.00000000000001.
    let rounded = |number: f64| format!("{number:.11e}").parse().unwrap_or(number);
    number.filter(|&number| number >= 0.0).map(|number| (rounded(number), unit)).ok_or(Unusable::SwitchedOff)
}

impl Criterion {
    /// `None` if it cannot be translated. What is left out goes to `notes`.
    fn goals(&self, prescription: f64, notes: &mut Vec<Note>) -> Option<Vec<Goal>> {
        let (structure, others) = (&self.parameters.structure_name, &self.parameters.others);
        let parameter = |prefix: &str| {
            let (key, value) = others.iter().find(|entry| entry.0.starts_with(prefix))?;
            quantity(key, value, prescription).ok().map(|(number, unit)| format!("{number}{unit}"))
        };
        let is_coldest = others
            .get("coldest")
            .map_or(Some(false), |flag| flag.as_bool().or(flag.as_f64().map(|flag| flag != 0.0)))?;
        let metric = match self.r#type.as_str() {
            "max_dose" => "Dmax".to_owned(),
            "min_dose" => "Dmin".to_owned(),
            "mean_dose" => "Dmean".to_owned(),
            "dose_volume_D" => format!("{}{}", if is_coldest { "DC" } else { "D" }, parameter("volume")?),
            "dose_volume_V" => format!("{}{}", if is_coldest { "CV" } else { "V" }, parameter("dose")?),
            _ => return None,
        };
        let is_lower = match SIDE_KEYS.into_iter().find_map(|key| self.constraints.get(key)).map(Value::as_str) {
            None => metric == "Dmin",
            Some(Some("lower")) => true,
            Some(Some("upper")) => false,
            Some(_) => return None,
        };
        // An upper bound on the hot part is a lower one on the rest.
        let comparison = if is_lower != metric.starts_with("CV") { ">=" } else { "<=" };
        let unknown = others.keys().filter(|key| !KNOWN_PARAMETERS.iter().any(|known| key.starts_with(known)));
        notes.extend(unknown.map(|key| {
            Note::Coded(Warning::CriterionParameterNotUsed {
                parameter: key.clone(),
                metric: metric.clone(),
                structure: structure.clone(),
            })
        }));
        let mut goals = Vec::new();
        for (key, value) in self.constraints.iter().filter(|entry| !SIDE_KEYS.contains(&entry.0.as_str())) {
            let priority = [("limit_", 1), ("goal_", 2)].into_iter().find(|kind| key.starts_with(kind.0))?.1;
            match quantity(key, value, prescription) {
                // A protocol lists more structures than most patients have, and PortPy passes over the others.
                Ok((number, unit)) => goals.push(Goal {
                    quantity: None,
                    structure: structure.clone(),
                    goal: format!("{metric} {comparison} {number}{unit}"),
                    priority: Some(priority),
                    optional: Some(true),
                }),
                Err(Unusable::SwitchedOff) => notes.push(Note::Coded(Warning::CriterionSwitchedOff {
                    key: key.clone(),
                    metric: metric.clone(),
                    structure: structure.clone(),
                    value: value.to_string(),
                })),
                Err(Unusable::Unknown) => return None,
            }
        }
        Some(goals)
    }
}

impl Criteria {
    pub fn read(text: &str) -> Result<Self, InputError> {
        parse_json(text)
    }

    pub fn add_to(self, model: &mut Model, case: Option<&Case>) -> Result<(), InputError> {
        let prescription = self.pres_per_fraction_gy * f64::from(self.num_of_fractions);
        model.prescription.get_or_insert(Prescription::One(prescription));

        model.fractions.get_or_insert(self.num_of_fractions);
        let is_in_case = |name: &str| case.is_some_and(|case| case.structures.contains_key(name));
        for (index, criterion) in self.criteria.iter().enumerate() {
            let refused = |what: String| {
                InputError::invalid(
                    "",
                    format!("{what} of `{}` cannot be translated", criterion.parameters.structure_name),
                )
                .under_item("criteria", index)
            };
            let goals = criterion.goals(prescription, &mut model.notes);
            model.goals.extend(goals.ok_or_else(|| refused(format!("the `{}` criterion", criterion.r#type)))?);
            let name = &criterion.parameters.structure_name;
            if let Some(definition) = criterion
                .parameters
                .structure_def
                .as_ref()
                .filter(|_| !is_in_case(name) && !model.structures.contains_key(name))
            {
                let mut steps = Vec::new();
                let whole = (definition.len() <= LONGEST_DEFINITION)
                    .then(|| define(definition, &mut steps))
                    .flatten()
                    .ok_or_else(|| refused(format!("the definition `{definition}`")))?;
                steps.push((
                    name.clone(),
                    Derived::Intersection(
                        std::iter::once(whole).chain(is_in_case("BODY").then(|| "BODY".into())).collect(),
                    ),
                ));
                let is_known = |operand: &String| {
                    is_in_case(operand)
                        || model.structures.contains_key(operand)
                        || steps.iter().any(|step| step.0 == *operand && operand != name)
                };
                if steps.iter().flat_map(|step| step.1.operands()).all(is_known) {
                    model.structures.extend(steps);
                }
            }
        }
        // The criteria only cap doses: PortPy's target objective is in another file.
        if is_in_case("PTV")
            && model.objectives.is_empty()
            && !model.goals.iter().any(|goal| goal.structure == "PTV" && goal.goal.contains(['>', '≥']))
        {
            model.notes.push(Note::Coded(Warning::CoverageGoalAdded {
                structure: "PTV".into(),
                goal: "D95% >= 100%".into(),
                priority: 2,
            }));
            model.goals.push(Goal {
                quantity: None,
                structure: "PTV".into(),
                goal: "D95% >= 100%".into(),
                priority: Some(2),
                optional: None,
            });
        }
        Ok(())
    }
}

/// Reads `(A | B) - (C + 3)` into derived structures named by their own text. As in PortPy, it goes from
/// left to right with no precedence, a number is a margin in mm, and a hyphen after a name is part of it.
fn define(text: &str, steps: &mut Vec<(String, Derived)>) -> Option<String> {
    let text = text.trim();
    let mut depth = 0;
    let last_operator = text.char_indices().rev().find(|&(at, c)| {
        depth += i32::from(c == ')') - i32::from(c == '(');
        depth == 0 && ("|&+".contains(c) || c == '-' && text[..at].ends_with([' ', ')']))
    });
    let Some((at, operator)) = last_operator else {
        return match text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')) {
            Some(inner) => define(inner, steps),
            None => (!text.is_empty() && !text.contains(['(', ')'])).then(|| text.to_owned()),
        };
    };
    let (left, right) = (define(&text[..at], steps)?, &text[at + 1..]);
    let derived =
        match (operator, right.trim().parse::<f64>().ok().filter(|mm| !mm.is_nan()).map(|mm| mm.min(ENDLESS_MARGIN))) {
            ('|', _) | ('+', None) => Derived::Union(vec![left, define(right, steps)?]),
            ('&', _) => Derived::Intersection(vec![left, define(right, steps)?]),
            ('-', None) => Derived::Difference(vec![left, define(right, steps)?]),
            ('-', Some(mm)) => Derived::Margin { structure: left, mm: -mm },
            (_, mm) => Derived::Margin { structure: left, mm: mm? },
        };
    steps.push((text.to_owned(), derived));
    Some(text.to_owned())
}
