//! The objectives and constraints of a `cst` as a model. Nothing is dropped: what has no
//! counterpart is named in an error.

use super::cst::Voi;
use crate::formats::matlab::{Fields, Value, field};
use crate::warning::{Note, Warning};
use crate::{FunctionName, InputError, Model, TermSpec};

/// How a mean's or an EUD's distance from its reference counts.
const LINEAR: f64 = 1.0;
const QUADRATIC: f64 = 2.0;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub is_pyradplan: bool,
    pub fractions: u32,
    pub has_scenarios: bool,
    /// The sum of the scenarios' probabilities, which matRad does not scale to one.
    pub total_probability: f64,
}

pub fn has_nominal_terms(model: &Model) -> bool {
    model.objectives.iter().chain(&model.constraints).any(|spec| spec.nominal == Some(true))
}

/// `None` if no structure has a term.
pub fn translate(vois: &[Voi], dialect: Dialect) -> Result<Option<Model>, InputError> {
    let (mut model, mut refused) = (Model::default(), Vec::new());
    for voi in vois.iter().filter(|voi| voi.has_terms()) {
        if !dialect.is_pyradplan && !["TARGET", "OAR", "EXTERNAL"].contains(&voi.kind.as_str()) {
            model.notes.push(Note::Coded(Warning::TermsOfIgnoredStructure {
                structure: voi.name.clone(),
                kind: voi.kind.clone(),
            }));
            continue;
        }
        if !voi.has_rows {
            model.notes.push(Note::Coded(Warning::TermsWithoutVoxels { structure: voi.name.clone() }));
            continue;
        }
        if voi.terms.items().iter().any(|item| matches!(item, Value::Opaque)) {
            refused.push(format!("a class object on `{}` (save each as struct(objective))", voi.name));
        }
        for fields in voi.terms.structs() {
            let (class, parameters) = class_and_parameters(fields);
            let robustness = field(fields, "robustness").text().unwrap_or("none");
            let base = TermSpec {
                nominal: (dialect.has_scenarios && robustness == "none").then_some(true),
                ..TermSpec::new(FunctionName::Linear, Some(&voi.optimised))
            };
            let is_known =
                ["none", "STOCH"].contains(&robustness) && parameters.iter().all(|parameter| !parameter.is_nan());
            let weight = field(fields, "penalty").number().unwrap_or(1.0)
                * if robustness == "STOCH" { dialect.total_probability } else { 1.0 };
            if let Some(quantity) = field(fields, "quantity")
                .text()
                .filter(|quantity| !["", "physicalDose", "physical_dose"].contains(quantity))
            {
                refused.push(format!("{class} of the quantity {quantity} on `{}`", voi.name));
                continue;
            }
            match (
                objective(&class, &parameters, weight, dialect, &base),
                constraints(&class, &parameters, dialect, &base),
            ) {
                (Some(spec), _)
                    if is_known && weight.is_finite() && parameters.iter().all(|parameter| parameter.is_finite()) =>
                {
                    model.objectives.push(spec)
                }
                (_, Some(specs)) if is_known => {
                    let is_stricter = dialect.has_scenarios && robustness == "STOCH";
                    model.notes.extend(is_stricter.then(|| {
                        Note::Coded(Warning::ConstraintInEveryScenario {
                            class: class.to_string(),
                            structure: voi.name.clone(),
                        })
                    }));
                    model.constraints.extend(specs);
                }
                _ => refused.push(format!(
                    "{class} with parameters {parameters:?} and robustness {robustness} on `{}`",
                    voi.name
                )),
            }
        }
    }
    if refused.is_empty() {
        return Ok(Some(model).filter(|model| model.objectives.len() + model.constraints.len() > 0));
    }
    Err(InputError::invalid(
        "/model",
        format!("these terms of `cst` have no counterpart in isodose, so send a `model`: {}", refused.join("; ")),
    ))
}

/// matRad numbers a choice from 1, where pyRadPlan writes its word. What cannot be read is NaN, and so refused.
fn parameter(value: &Value) -> Vec<f64> {
    let Some(text) = value.text() else {
        return if matches!(value, Value::Opaque) { vec![f64::NAN] } else { value.numbers().to_vec() };
    };
    vec![match text.trim_matches([' ', '\0']).to_lowercase().as_str() {
        "linear" => LINEAR,
        "quadratic" => QUADRATIC,
        // How MinMaxDose is approximated, which here it is not.
        "approx" | "voxel" | "voxelwise" => 0.0,
        number => number.parse().unwrap_or(f64::NAN),
    }]
}

/// Also for the struct arrays of matRad 2, which have a `type` and named parameters.
fn class_and_parameters(fields: &Fields) -> (String, Vec<f64>) {
    if let Some(class) = field(fields, "className").text() {
        let parameters = fields.get("parameters").into_iter().flat_map(Value::items).flat_map(parameter).collect();
        return (class.rsplit("matRad_").next().unwrap_or(class).to_owned(), parameters);
    }
    let [dose, exponent, volume] =
        ["dose", "EUD", "volume"].map(|name| field(fields, name).number().unwrap_or(f64::NAN));
    let (class, parameters) = match field(fields, "type").text().unwrap_or("a term with no className") {
        "square deviation" => ("SquaredDeviation", vec![dose]),
        "square overdosing" => ("SquaredOverdosing", vec![dose]),
        "square underdosing" => ("SquaredUnderdosing", vec![dose]),
        "mean" => ("MeanDose", vec![0.0]),
        "max DVH objective" => ("MaxDVH", vec![dose, volume]),
        "min DVH objective" => ("MinDVH", vec![dose, volume]),
        "max dose constraint" | "max dose constraint (exact)" => ("MinMaxDose", vec![0.0, dose]),
        "min dose constraint" | "min dose constraint (exact)" => ("MinMaxDose", vec![dose, f64::INFINITY]),
        "max mean dose constraint" => ("MinMaxMeanDose", vec![0.0, dose]),
        "min mean dose constraint" => ("MinMaxMeanDose", vec![dose, f64::INFINITY]),
        "max EUD constraint" => ("MinMaxEUD", vec![exponent, 0.0, dose]),
        "min EUD constraint" => ("MinMaxEUD", vec![exponent, dose, f64::INFINITY]),
        "max DVH constraint" => ("MinMaxDVH", vec![dose, 0.0, volume]),
        "min DVH constraint" => ("MinMaxDVH", vec![dose, volume, 100.0]),
        "EUD" => ("EUD of matRad 2", vec![exponent]),
        other => (other, Vec::new()),
    };
    (class.to_owned(), parameters)
}

fn objective(class: &str, parameters: &[f64], weight: f64, dialect: Dialect, base: &TermSpec) -> Option<TermSpec> {
    use FunctionName::*;
    let spec = |function, dose: Option<f64>| TermSpec { function, dose, weight: Some(weight), ..base.clone() };
    // matRad weighs terms at one fraction's dose. Over the course, squares grow by N² and this by N only.
    let linear_weight = Some(weight * if dialect.is_pyradplan { 1.0 } else { dialect.fractions.into() });
    Some(match (class, parameters) {
        ("SquaredDeviation", &[dose]) => spec(Conformity, Some(dose)),
        ("SquaredOverdosing", &[dose]) => spec(UpperTail, Some(dose)),
        ("SquaredUnderdosing", &[dose]) => spec(LowerTail, Some(dose)),
        ("MeanDose", [] | [0.0] | [0.0, LINEAR]) | ("EUD", [0.0, 1.0, LINEAR]) => {
            TermSpec { weight: linear_weight, ..spec(MeanDose, None) }
        }
        ("MeanDose", &[dose] | &[dose, LINEAR]) | ("EUD", &[dose, 1.0, LINEAR]) => {
            TermSpec { weight: linear_weight, power: Some(1.0), ..spec(MeanConformity, Some(dose)) }
        }
        ("MeanDose", &[dose, QUADRATIC]) | ("EUD", &[dose, 1.0] | &[dose, 1.0, QUADRATIC]) => {
            spec(MeanConformity, Some(dose))
        }
        ("EUD", &[0.0, k] | &[0.0, k, QUADRATIC]) if exponent(k, dialect) == 2.0 => spec(EudPower, None),
        ("EUD", &[0.0, k] | &[0.0, k, QUADRATIC]) if (1.0..f64::INFINITY).contains(&exponent(k, dialect)) => {
            TermSpec { power: Some(exponent(k, dialect)), ..spec(GeudSquared, None) }
        }
        ("EUD", &[0.0, k, LINEAR]) if (1.0..f64::INFINITY).contains(&exponent(k, dialect)) => {
            TermSpec { weight: linear_weight, power: Some(exponent(k, dialect)), ..spec(Geud, None) }
        }
        ("MaxDVH", &[dose, volume]) => TermSpec { volume: Some(volume), ..spec(MaxDvh, Some(dose)) },
        ("MinDVH", &[dose, volume]) => TermSpec { volume: Some(volume), ..spec(MinDvh, Some(dose)) },
        _ => return None,
    })
}

fn exponent(k: f64, dialect: Dialect) -> f64 {
    if dialect.is_pyradplan { k.recip() } else { k }
}

fn constraints(class: &str, parameters: &[f64], dialect: Dialect, base: &TermSpec) -> Option<Vec<TermSpec>> {
    use FunctionName::*;
    let spec = |function| TermSpec { function, ..base.clone() };
    let (lower, upper, least, most, widest) = match (class, parameters) {
        ("MinMaxDose", &[least, most, ..]) => (spec(MinDose), spec(MaxDose), least, most, f64::INFINITY),
        ("MinMaxMeanDose", &[least, most]) => (spec(MeanDose), spec(MeanDose), least, most, f64::INFINITY),
        ("MinMaxEUD", &[k, least, most]) => {
            let (power, geud) = (exponent(k, dialect), TermSpec { power: Some(exponent(k, dialect)), ..spec(Geud) });
            let is_convex =
                power.is_normal() && (least <= 0.0 || power <= 1.0) && (most == f64::INFINITY || power >= 1.0);
            (geud.clone(), is_convex.then_some(geud)?, least, most, f64::INFINITY)
        }
        ("MinMaxDVH", &[dose, least, most]) if dose.is_finite() => {
            let volume = TermSpec { dose: Some(dose), ..spec(VolumeAtDose) };
            (volume.clone(), volume, least, most, 100.0)
        }
        _ => return None,
    };
    let sides = [
        (least > 0.0).then_some(TermSpec { at_least: Some(least), ..lower }),
        (most < widest).then_some(TermSpec { at_most: Some(most), ..upper }),
    ];
    (least < f64::INFINITY && most > f64::NEG_INFINITY).then(|| sides.into_iter().flatten().collect())
}
