//! PortPy's clinical criteria as goals: each limit at priority 1, and each goal at priority 2.

use crate::plan::{Case, Derived, Goal, InputError, Model, Prescription, parse_json};
use serde::Deserialize;
use serde_json::{Map, Value};

const LONGEST_DEFINITION: usize = 500;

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

/// A number with the unit that its key ends in.
fn quantity(key: &str, value: &Value) -> Option<String> {
    let unit = [("_gy", "Gy"), ("_perc", "%"), ("_cc", "cc")].into_iter().find(|unit| key.ends_with(unit.0))?.1;
    Some(format!("{}{unit}", value.as_f64()?))
}

impl Criterion {
    fn goals(&self) -> Option<Vec<Goal>> {
        let parameter = |prefix: &str| {
            self.parameters
                .others
                .iter()
                .filter(|entry| entry.0.starts_with(prefix))
                .find_map(|(key, value)| quantity(key, value))
        };
        let metric = match self.r#type.as_str() {
            "max_dose" => "Dmax".to_owned(),
            "min_dose" => "Dmin".to_owned(),
            "mean_dose" => "Dmean".to_owned(),
            "dose_volume_D" => format!("D{}", parameter("volume")?),
            "dose_volume_V" => format!("V{}", parameter("dose")?),
            _ => return None,
        };
        let is_lower = self.constraints.get("constraint_type").map_or(metric == "Dmin", |side| side == "lower");
        let goal = |(key, value): (&String, &Value)| {
            let priority = [("limit_", 1), ("goal_", 2)].into_iter().find(|kind| key.starts_with(kind.0))?.1;
            let goal = format!("{metric} {} {}", if is_lower { ">=" } else { "<=" }, quantity(key, value)?);
            // A protocol lists more structures than most patients have, and PortPy passes over the others.
            Some(Goal {
                structure: self.parameters.structure_name.clone(),
                goal,
                priority: Some(priority),
                optional: Some(true),
            })
        };
        self.constraints.iter().filter(|entry| entry.0 != "constraint_type").map(goal).collect()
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
            model
                .goals
                .extend(criterion.goals().ok_or_else(|| refused(format!("the `{}` criterion", criterion.r#type)))?);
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
                steps.push((name.clone(), Derived::Union(vec![whole])));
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
            model.goals.push(Goal {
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
    let derived = match (operator, right.trim().parse::<f64>().ok().filter(|mm| mm.is_finite())) {
        ('|', _) => Derived::Union(vec![left, define(right, steps)?]),
        ('&', _) => Derived::Intersection(vec![left, define(right, steps)?]),
        ('-', None) => Derived::Difference(vec![left, define(right, steps)?]),
        ('-', Some(mm)) => Derived::Margin { structure: left, mm: -mm },
        (_, mm) => Derived::Margin { structure: left, mm: mm? },
    };
    steps.push((text.to_owned(), derived));
    Some(text.to_owned())
}
