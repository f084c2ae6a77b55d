//! Checks one objective or constraint against its function's definition.

use super::anatomy::Anatomy;
use crate::case::Case;
use crate::error::{Code, InputError, require};
use crate::model::{Arguments, Form, FunctionName, Model, QuantityName, Role, TermSpec, required};
use isodose_solver::Shape;

/// Squares of larger numbers, summed, could overflow.
pub const LARGEST_NUMBER: f64 = 1e50;
/// Beyond this a power overflows f64 at ordinary doses.
const LARGEST_POWER: f64 = 100.0;

/// The function's form, and its volume as a share of the structure.
pub fn check(
    case: Option<&Case>,
    model: &Model,
    anatomy: &Anatomy,
    spec: &TermSpec,
    role_fields: &[&str],
    role: &str,
) -> Result<(Form, Option<f64>), InputError> {
    let definition = spec.function.definition();
    let fields =
        &[if definition.takes_structure { &["structure", "quantity", "nominal"][..] } else { &[] }, definition.fields]
            .concat()[..];
    if let Some(field) = spec.given().find(|field| !fields.contains(field) && !role_fields.contains(field)) {
        let detail = format!(
            "`{}` as {role} does not use `{field}`; it takes: {}",
            spec.function,
            [fields, role_fields].concat().join(", ")
        );
        return Err(InputError::new(Code::UnknownField, "", detail).under(field));
    }
    let is_on_dose = spec.function != FunctionName::FallOff || spec.quantity() == QuantityName::Dose;
    require(is_on_dose, "/quantity", spec.quantity(), "`dose` for `fall_off`, whose ceiling follows the prescription")?;
    let scalars = [
        ("dose", spec.dose),
        ("alpha", spec.alpha),
        ("offset", spec.offset),
        ("weight", spec.weight),
        ("at_most", spec.at_most),
        ("at_least", spec.at_least),
    ];
    let lists = [("doses", &spec.doses), ("coefficients", &spec.coefficients)]
        .map(|(field, list)| (field, list.as_deref().map(isodose_solver::linalg::vector::max_abs)));
    for (field, value) in scalars.into_iter().chain(lists) {
        require(
            value.is_none_or(|value| value.abs() <= LARGEST_NUMBER),
            &format!("/{field}"),
            format!("{:e}", value.unwrap_or(0.0)),
            "at most 1e50 in size",
        )?;
    }
    require(spec.dose.is_none_or(|dose| dose >= 0.0), "/dose", spec.dose.unwrap_or(0.0), "zero or more")?;
    for (field, both_given) in [
        ("doses", spec.dose.is_some() && spec.doses.is_some()),
        ("volume_cc", spec.volume.is_some() && spec.volume_cc.is_some()),
    ] {
        require(!both_given, &format!("/{field}"), "given", "left out when its alternative is given")?;
    }
    let mut share = None;
    if definition.takes_structure {
        let name = required(spec.function, "structure", spec.structure.as_deref())?;
        if case.is_none() {
            return Err(InputError::missing(
                "/structure",
                format!("`{}` needs a case: send `dose` and `structures`, or a `case_id`", spec.function),
            ));
        }
        let volume = anatomy.volume(name).map_err(|error| error.under("structure"))?;
        share = match (spec.volume, spec.volume_cc) {
            (_, Some(cc)) => Some(volume.share_of_cc(cc).map_err(|error| error.under("volume_cc"))?),
            (percent, None) => percent.map(|percent| percent / 100.0),
        };
    }
    let least = if definition.role != Role::Convex { 0.0 } else { 1e-12 };
    let field = if spec.volume_cc.is_some() { "/volume_cc" } else { "/volume" };
    require(
        share.is_none_or(|share| (least..=1.0).contains(&share)),
        field,
        spec.volume.or(spec.volume_cc).unwrap_or(0.0),
        "above 0 and at most 100 %",
    )?;
    let power = spec.power.unwrap_or(2.0);
    require(power.abs() <= LARGEST_POWER, "/power", power, "between -100 and 100")?;
    let arguments = Arguments {
        name: spec.function.to_string(),
        dose: spec.dose.or(spec.doses.as_ref().map(|_| 0.0)),
        power: spec.power,
        alpha: spec.alpha,
        offset: spec.offset.unwrap_or(0.0),
        share,
        may_be_negative: may_be_negative(case, model),
    };
    Ok(((definition.form)(&arguments)?, share))
}

/// Whether any dose can be.
pub fn may_be_negative(case: Option<&Case>, model: &Model) -> bool {
    model.variables.is_some_and(|variables| variables.min.is_none_or(|min| min < 0.0))
        || case.is_some_and(|case| case.operands().any(|operand| operand.has_negative))
}

/// The convex form of the value, or of minus the value. `field` is what asked for it.
pub fn oriented(form: Form, spec: &TermSpec, negated: bool, field: &str) -> Result<Form, InputError> {
    if negated == form.is_concave {
        return Ok(form);
    }
    if form.shape == Shape::Mean || spec.function.definition().role == Role::DoseVolumeLimit {
        return Ok(Form { sign: -form.sign, offset: -form.offset, is_concave: negated, ..form });
    }
    let (curve, allowed) =
        if form.is_concave { ("concave", "`maximize` or `at_least`") } else { ("convex", "minimising or `at_most`") };
    let detail =
        format!("this `{}` is {curve}, so the problem would not be convex; it allows {allowed}", spec.function);
    Err(InputError::new(Code::NotConvex, "", detail).under(field))
}
