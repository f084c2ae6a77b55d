//! Checks a model's `rbe`, and the quantities that it names, against the case.

use super::anatomy::Anatomy;
use crate::case::{Case, Companion, is_radiosensitivity, is_rbe};
use crate::error::{InputError, require};
use crate::model::notation::Statement;
use crate::model::{Goal, MethodName, Model, PROTON_RBE, QuantityName, RbeModel, RbeSpec, Tissue};
use crate::quantity::VariableRbe;
use crate::warning::Warning;

/// matRad's, with α/β = 2 Gy.
const USUAL_TISSUE: Tissue = Tissue { alpha_x: 0.1, beta_x: 0.05 };

fn require_matrix(case: &Case, kind: Companion, user: &str) -> Result<(), InputError> {
    let detail =
        || format!("{user} needs the matrix `{}`, which the case lacks; upload the case again with it", kind.name());
    case.companions.contains_key(&kind).then_some(()).ok_or_else(|| InputError::missing("", detail()))
}

/// Writes the case's RBE into a model that does not say otherwise, and checks that the case can serve the model.
pub fn choose_rbe(case: Option<&Case>, model: &mut Model, warnings: &mut Vec<Warning>) -> Result<(), InputError> {
    let Some(case) = case else { return require(model.rbe.is_none(), "/rbe", "given", "left out without a case") };
    let asks_for_physical = model.physical_dose == Some(true);
    let rule = "left out for a file with a constant RBE; set `pln.propOpt.quantityOpt` to 'physicalDose' there";
    require(!asks_for_physical || case.stated.rbe.is_none(), "/physical_dose", true, rule)?;
    require(!asks_for_physical || model.rbe.is_none(), "/physical_dose", true, "left out when `rbe` is given")?;
    let has_matrices =
        [Companion::AlphaDose, Companion::SqrtBetaDose].iter().any(|kind| case.companions.contains_key(kind));
    let variable = has_matrices.then_some(RbeModel::LinearQuadratic).or(case.stated.rbe_model);
    let has_ions =
        case.geometry.radiation.as_deref().is_some_and(|name| ["helium", "carbon", "oxygen"].contains(&name));
    let needs_rbe = case.stated.rbe.is_none() && (variable.is_some() || has_ions || case.stated.has_unread_rbe);
    if model.physical_dose.unwrap_or(case.stated.prefers_physical) && model.rbe.is_none() {
        warnings.extend(needs_rbe.then_some(Warning::PhysicalDose));
    } else if model.rbe.is_none() {
        model.rbe =
            variable.or(case.geometry.constant_rbe.map(|_| RbeModel::Constant)).map(|model| RbeSpec::new(model, None));
        let unusable = match &model.rbe {
            None if case.stated.has_unread_rbe => Some(
                "`pln.bioModel` is a class object, which cannot be read; save the model's name in its place, or give the model an `rbe`".into(),
            ),
            None => needs_rbe.then(|| "a plan of these ions needs an RBE; upload the case again with `alpha_dose` and `sqrt_beta_dose`, or give the model an `rbe`".into()),
            Some(spec) => check_variable(case, spec).err().map(|error| format!("the case has a variable RBE, but {}", error.detail)),
        };
        if let Some(detail) = unusable {
            let detail = format!(r#"{detail}. To plan in physical dose, add "physical_dose": true"#);
            return Err(InputError::missing("/rbe", detail));
        }
    }
    let of_file = case.stated.rbe.filter(|_| model.rbe.is_none());
    warnings.extend(of_file.map(|rbe| Warning::FileRbeApplied { rbe }));
    if let Some(spec) = &mut model.rbe {
        check_variable(case, spec).and_then(|()| resolve_value(case, spec)).map_err(|error| error.under("rbe"))?;
    }
    if model.variable_rbe().is_some() {
        check_combinations(model)?;
        let detail = "a variable RBE depends on the dose of one fraction, so the model needs `fractions`";
        model.fractions.ok_or_else(|| InputError::missing("/fractions", detail))?;
    }
    let (has_variable, has_any) = (model.variable_rbe().is_some(), model.rbe.is_some() || case.stated.rbe.is_some());
    if !has_any {
        check_units(case, model, warnings)?;
    }
    let terms = [("objectives", &mut model.objectives), ("constraints", &mut model.constraints)];
    let of_terms = terms.into_iter().flat_map(|(list, specs)| {
        specs.iter_mut().enumerate().map(move |(index, spec)| (list, index, &mut spec.quantity))
    });
    let of_goals = model.goals.iter_mut().enumerate().map(|(index, goal)| ("goals", index, &mut goal.quantity));
    for (list, index, quantity) in of_terms.chain(of_goals) {
        // Without an RBE the two are the same, and the term may then make its structure a target.
        quantity.take_if(|name| *name == QuantityName::PhysicalDose && !has_any);
        check_quantity(case, *quantity, has_variable)
            .map_err(|error| error.under("quantity").under_item(list, index))?;
    }
    // That leaves the terms of superiorization.
    model
        .quantities()
        .try_for_each(|name| check_quantity(case, Some(name), has_variable))
        .map_err(|error| error.under("solver"))
}

/// For a plan with no RBE, which cannot judge a goal in Gy(RBE) unless its beams are photons.
fn check_units(case: &Case, model: &Model, warnings: &mut Vec<Warning>) -> Result<(), InputError> {
    let is_in_gy_rbe = |goal: &Goal| {
        goal.quantity() == QuantityName::Dose
            && Statement::parse(&goal.goal).is_ok_and(|statement| statement.mentions_rbe)
    };
    let Some(index) = model.goals.iter().position(is_in_gy_rbe) else { return Ok(()) };
    if case.has_particles() {
        let detail = r#"this goal is in Gy(RBE), but the plan has no RBE; add "rbe": {"model": "constant"} for 1.1, or with "value": 1 if the matrix includes the RBE"#;
        return Err(InputError::invalid("/goal", detail).under_item("goals", index));
    }
    warnings.extend(case.geometry.radiation.is_none().then_some(Warning::GyRbeReadAsGy));
    Ok(())
}

fn check_quantity(case: &Case, name: Option<QuantityName>, has_variable_rbe: bool) -> Result<(), InputError> {
    match name {
        Some(QuantityName::LetDose) => require_matrix(case, Companion::LetDose, "the quantity `let_dose`"),
        Some(QuantityName::Effect) if !has_variable_rbe => Err(InputError::missing(
            "",
            "the quantity `effect` needs a variable RBE; give the model an `rbe`, or upload the case again with `alpha_dose` and `sqrt_beta_dose`",
        )),
        _ => Ok(()),
    }
}

/// Writes out a constant RBE's value, and refuses the fields that the model of the RBE does not use.
fn resolve_value(case: &Case, spec: &mut RbeSpec) -> Result<(), InputError> {
    if spec.model != RbeModel::Constant {
        return require(spec.value.is_none(), "/value", "given", "left out unless `model` is `constant`");
    }
    require(spec.tissue.is_none(), "/tissue", "given", "left out for a constant RBE")?;
    require(spec.tissues.is_empty(), "/tissues", "given", "left out for a constant RBE")?;
    let radiation = case.geometry.radiation.as_deref().unwrap_or("protons");
    spec.value = spec
        .value
        .or(case.geometry.constant_rbe)
        .or(case.stated.rbe)
        .or((radiation == "protons").then_some(PROTON_RBE));
    let missing =
        || format!("the default of {PROTON_RBE} is for protons, but the case has {radiation}; give a `value`");
    let value = spec.value.ok_or_else(|| InputError::missing("/value", missing()))?;
    require(is_rbe(value), "/value", value, "from 0.001 to 1,000")
}

/// Whether the case has what a variable RBE needs.
fn check_variable(case: &Case, spec: &RbeSpec) -> Result<(), InputError> {
    let user = format!("the RBE model `{}`", spec.model);
    match spec.model {
        RbeModel::Constant => return Ok(()),
        RbeModel::LinearQuadratic => {
            let matrices = [Companion::AlphaDose, Companion::SqrtBetaDose];
            return matrices.into_iter().try_for_each(|kind| require_matrix(case, kind, &user));
        }
        RbeModel::Mcnamara | RbeModel::Wedenberg => {}
    }
    match case.geometry.radiation.as_deref() {
        None | Some("protons") => require_matrix(case, Companion::LetDose, &user),
        Some(other) => {
            Err(InputError::invalid("/model", format!("{user} is a fit to protons, but the case has {other}")))
        }
    }
}

fn check_combinations(model: &Model) -> Result<(), InputError> {
    let (pointer, other) = match () {
        () if model.pareto.is_some() => {
            ("/pareto", "`pareto`, since a blend of plans would not have the blend of their doses")
        }
        () if model.solver.as_ref().is_some_and(|solver| solver.method == Some(MethodName::LevelSet)) => {
            ("/solver/method", "`level_set`, which needs a convex model")
        }
        () if model.variables.is_some_and(|bounds| bounds.min.is_none_or(|min| min < 0.0)) => {
            ("/variables/min", "a fluence that may be negative")
        }
        () => return Ok(()),
    };
    Err(InputError::invalid(pointer, format!("a variable RBE cannot be combined with {other}")))
}

fn check_tissue(Tissue { alpha_x, beta_x }: Tissue) -> Result<(), InputError> {
    let check =
        |pointer, value: f64| require(value > 0.0 && is_radiosensitivity(&value), pointer, value, "from 1e-9 to 1,000");
    check("/alpha_x", alpha_x).and(check("/beta_x", beta_x))
}

/// Errors point into the `rbe`.
pub fn variable_rbe(
    case: &Case,
    spec: &RbeSpec,
    fractions: u32,
    anatomy: &Anatomy,
    warnings: &mut Vec<Warning>,
) -> Result<VariableRbe, InputError> {
    let (is_from_matrices, stated) =
        (spec.model == RbeModel::LinearQuadratic, case.geometry.alpha_x.as_ref().zip(case.geometry.beta_x.as_ref()));
    let at = |values: &[f64], row: usize| *values.get(row).unwrap_or(&values[0]);
    let of_case =
        |row: usize| stated.map(|(alpha_x, beta_x)| Tissue { alpha_x: at(alpha_x, row), beta_x: at(beta_x, row) });
    let known = |row: usize| of_case(row).filter(|tissue| tissue.beta_x > 0.0);
    let is_reached = |row: usize| case.dose.iter().any(|scenario| !scenario.matrix.row_is_zero(row));
    let lacks_tissue = |&row: &u32| known(row as usize).is_none() && is_reached(row as usize);
    if is_from_matrices && stated.is_some() {
        let rule = "left out, since the case's matrices were computed for its own `alpha_x` and `beta_x`";
        require(
            spec.tissue.is_none() || case.structures.values().flatten().any(lacks_tissue),
            "/tissue",
            "given",
            rule,
        )?;
        require(spec.tissues.is_empty(), "/tissues", "given", rule)?;
    }
    if is_from_matrices && stated.is_none() && spec.tissue.is_none() {
        return Err(InputError::missing(
            "/tissue",
            "a variable RBE needs the tissues that its matrices were computed for: give `rbe.tissue`, or upload the case again with `alpha_x` and `beta_x` in its geometry",
        ));
    }
    spec.tissue.map_or(Ok(()), check_tissue).map_err(|error| error.under("tissue"))?;
    let of_row = |row: usize| if is_from_matrices { known(row).or(spec.tissue) } else { spec.tissue.or(known(row)) };
    let mut tissues: Vec<Option<Tissue>> = (0..case.matrix().rows()).map(of_row).collect();
    for (name, &tissue) in spec.tissues.iter().rev() {
        let rows = check_tissue(tissue).and(anatomy.find(name)).map_err(|error| error.under(name).under("tissues"))?;
        rows.iter().for_each(|&row| tissues[row as usize] = Some(tissue));
    }
    if let Some(row) = tissues.iter().position(|tissue| tissue.is_some_and(|tissue| tissue.alpha_x == 0.0)) {
        return Err(InputError::invalid(
            "",
            format!("row {row} has a `beta_x` but its `alpha_x` is zero, where the RBE is infinite at low doses"),
        ));
    }
    let is_unknown = |&&row: &&u32| tissues[row as usize].is_none() && is_reached(row as usize);
    let mut counts = case.structures.iter().map(|(name, rows)| (name, rows.iter().filter(is_unknown).count()));
    if let Some((name, count)) = counts.find(|found| found.1 > 0) {
        if is_from_matrices {
            let detail = format!(
                "{count} voxels of `{name}` can get dose but have no `beta_x`, and so no dose in Gy(RBE); give the tissue that the matrices have there as `rbe.tissue`, or upload the case again with their `alpha_x` and `beta_x`"
            );
            return Err(InputError::missing("/tissue", detail));
        }
        let Tissue { alpha_x, beta_x } = USUAL_TISSUE;
        warnings.push(Warning::DefaultTissue { alpha_x, beta_x });
    }
    let otherwise = if is_from_matrices { Tissue { alpha_x: 0.0, beta_x: 0.0 } } else { USUAL_TISSUE };
    Ok(VariableRbe::new(
        spec.model,
        &Vec::from_iter(tissues.iter().map(|tissue| tissue.unwrap_or(otherwise))),
        fractions,
    ))
}
