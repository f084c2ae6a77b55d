//! Checks a model's `rbe`, and the quantities that it names, against the case.

use super::anatomy::Anatomy;
use crate::case::{Case, Companion, is_radiosensitivity};
use crate::error::{InputError, require};
use crate::model::{MethodName, Model, QuantityName, RbeModel, RbeSpec, Tissue};
use crate::quantity::VariableRbe;

/// matRad's, with α/β = 2 Gy.
const USUAL_TISSUE: Tissue = Tissue { alpha_x: 0.1, beta_x: 0.05 };

fn require_matrix(case: &Case, kind: Companion, user: &str) -> Result<(), InputError> {
    let detail =
        || format!("{user} needs the matrix `{}`, which the case lacks; upload the case again with it", kind.name());
    case.companions.contains_key(&kind).then_some(()).ok_or_else(|| InputError::missing("", detail()))
}

/// Writes the case's variable RBE into a model that does not say otherwise, and checks that the case can serve the model.
pub fn choose_rbe(case: Option<&Case>, model: &mut Model, warnings: &mut Vec<String>) -> Result<(), InputError> {
    let Some(case) = case else { return require(model.rbe.is_none(), "/rbe", "given", "left out without a case") };
    let asks_for_physical = model.physical_dose == Some(true);
    let rule = "left out for a file with a constant RBE; set `pln.propOpt.quantityOpt` to 'physicalDose' there";
    require(!asks_for_physical || case.stated.rbe.is_none(), "/physical_dose", true, rule)?;
    require(!asks_for_physical || model.rbe.is_none(), "/physical_dose", true, "left out when `rbe` is given")?;
    let has_matrices =
        [Companion::AlphaDose, Companion::SqrtBetaDose].iter().any(|kind| case.companions.contains_key(kind));
    let of_case = has_matrices.then_some(RbeModel::LinearQuadratic).or(case.stated.rbe_model);
    if model.rbe.is_none() && !model.physical_dose.unwrap_or(case.stated.prefers_physical) {
        model.rbe = of_case.map(|model| RbeSpec { model, tissue: None, tissues: Default::default() });
    }
    let has_ions =
        case.geometry.radiation.as_deref().is_some_and(|name| ["helium", "carbon", "oxygen"].contains(&name));
    if model.rbe.is_none() && case.stated.rbe.is_none() && (of_case.is_some() || has_ions) {
        warnings.push("no variable RBE was applied: every dose here is physical, in Gy, and the dose in Gy(RBE) may be several times as high".into());
    }
    if let Some(spec) = &model.rbe {
        check_rbe(case, spec.model).map_err(|error| error.under("rbe"))?;
        check_combinations(model)?;
        warnings.extend(
            model
                .fractions
                .is_none()
                .then(|| "the model has no `fractions`, so the RBE is that of the whole course in one fraction".into()),
        );
    }
    let (has_variable, has_any) = (model.rbe.is_some(), model.rbe.is_some() || case.stated.rbe.is_some());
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

fn check_rbe(case: &Case, model: RbeModel) -> Result<(), InputError> {
    let user = format!("the RBE model `{model}`");
    if model == RbeModel::LinearQuadratic {
        return require_matrix(case, Companion::AlphaDose, &user).and(require_matrix(
            case,
            Companion::SqrtBetaDose,
            &user,
        ));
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
    warnings: &mut Vec<String>,
) -> Result<VariableRbe, InputError> {
    let (is_from_matrices, stated) =
        (spec.model == RbeModel::LinearQuadratic, case.geometry.alpha_x.as_ref().zip(case.geometry.beta_x.as_ref()));
    let has_own = spec.tissue.is_some() || !spec.tissues.is_empty();
    let rule = "left out, since the case's matrices were computed for its own `alpha_x` and `beta_x`";
    require(
        !(is_from_matrices && stated.is_some() && has_own),
        if spec.tissue.is_some() { "/tissue" } else { "/tissues" },
        "given",
        rule,
    )?;
    if is_from_matrices && stated.is_none() && spec.tissue.is_none() {
        return Err(InputError::missing(
            "/tissue",
            "a variable RBE needs the tissues that its matrices were computed for: give `rbe.tissue`, or upload the case again with `alpha_x` and `beta_x` in its geometry",
        ));
    }
    spec.tissue.map_or(Ok(()), check_tissue).map_err(|error| error.under("tissue"))?;
    let of_row = |row: usize| {
        let at = |values: &[f64]| *values.get(row).unwrap_or(&values[0]);
        let of_case = stated.map(|(alpha_x, beta_x)| Tissue { alpha_x: at(alpha_x), beta_x: at(beta_x) });
        spec.tissue.or(of_case.filter(|tissue| is_from_matrices || tissue.beta_x > 0.0)).unwrap_or(USUAL_TISSUE)
    };
    let mut tissues: Vec<Tissue> = (0..case.matrix().rows()).map(of_row).collect();
    for (name, &tissue) in spec.tissues.iter().rev() {
        let rows = check_tissue(tissue).and(anatomy.find(name)).map_err(|error| error.under(name).under("tissues"))?;
        rows.iter().for_each(|&row| tissues[row as usize] = tissue);
    }
    if let Some(row) = tissues.iter().position(|tissue| tissue.alpha_x == 0.0 && tissue.beta_x > 0.0) {
        return Err(InputError::invalid(
            "",
            format!("row {row} has a `beta_x` but its `alpha_x` is zero, where the RBE is infinite at low doses"),
        ));
    }
    if stated.is_none() && spec.tissue.is_none() {
        let Tissue { alpha_x, beta_x } = USUAL_TISSUE;
        warnings.push(format!(
            "where `rbe.tissues` does not say otherwise, α is taken as {alpha_x}/Gy and β as {beta_x}/Gy²"
        ));
    }
    for (name, rows) in &case.structures {
        let count = rows
            .iter()
            .filter(|&&row| tissues[row as usize].beta_x == 0.0 && !case.matrix().row_is_zero(row as usize))
            .count();
        warnings.extend((count > 0).then(|| {
            format!(
                "{count} voxels of `{name}` can get dose but have no `beta_x`, so their dose in Gy(RBE) counts as zero"
            )
        }));
    }
    Ok(VariableRbe::new(spec.model, &tissues, fractions))
}
