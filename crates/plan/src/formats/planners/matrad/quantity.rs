//! What the file's objectives are doses of: physical dose, or dose times a constant or a variable RBE.

use crate::InputError;
use crate::formats::io::bad_file;
use crate::formats::matlab::{Fields, Value, field};
use crate::model::{PROTON_RBE, RbeModel};
use crate::warning::Warning;

pub struct Quantity {
    pub rbe: Rbe,
    pub objectives: Measure,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rbe {
    None,
    Constant(f64),
    Variable(RbeModel),
    /// The file has a class object for it.
    Unread,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    /// The file asks for no RBE, whatever it has.
    Physical,
    /// With the RBE, if there is one.
    Dose,
    Effect,
    /// The biologically effective dose: the effect over the tissue's α.
    Bed,
}

/// `has_matrix` is whether the file has one of the linear-quadratic model. Even one alone shows a variable RBE.
pub fn read(
    variables: &Fields,
    is_pyradplan: bool,
    has_matrix: bool,
    warnings: &mut Vec<Warning>,
) -> Result<Quantity, InputError> {
    let (dij, pln) = (field(variables, "dij"), field(variables, "pln"));
    let options = pln.field("propOpt");
    // matRad 2 has one word for both the model and the quantity, and 3.0 has both in `bioParam`.
    let old = options.field("bioOptimization").text().or(pln.field("bioOptimization").text());
    let model = [pln.field("bioModel"), pln.field("bioModel").field("model"), pln.field("bioParam").field("model")]
        .into_iter()
        .find_map(Value::text)
        .or(old);
    let quantity = [options, pln.field("bioParam")]
        .into_iter()
        .find_map(|parent| parent.field("quantityOpt").text().filter(|text| !text.is_empty()));
    let radiation = [pln, field(variables, "stf")].into_iter().find_map(|parent| parent.field("radiationMode").text());
    // matRad takes the quantity that the biological model suggests, and `none` suggests physical dose.
    let has_no_model = model == Some("none") && !is_pyradplan;
    let is_constant = matches!(model, Some("constRBE" | "const_RBExD"));
    let stated = dij.field("RBE").numbers();
    // pyRadPlan optimises the RBE-weighted dose only for carbon.
    let is_physical_by_default =
        is_pyradplan && !is_constant && stated.len() != 1 && radiation.is_some_and(|radiation| radiation != "carbon");
    let objectives = match quantity.or(old) {
        Some("physicalDose") => Measure::Physical,
        _ if old == Some("none") || is_physical_by_default => Measure::Physical,
        None if has_no_model => Measure::Physical,
        Some(name) if name.ends_with("effect") => Measure::Effect,
        Some("BED") => Measure::Bed,
        _ => Measure::Dose,
    };
    let is_physical = objectives == Measure::Physical;
    let implies_variable =
        stated.is_empty() && quantity.is_some() && !is_physical && !has_no_model && radiation != Some("photons");
    let is_variable = (has_matrix && matches!(objectives, Measure::Effect | Measure::Bed))
        || (!is_constant
            && (has_matrix || stated.len() > 1 || model.is_some_and(|model| model != "none") || implies_variable));
    if is_variable {
        let fits = [("MCN", RbeModel::Mcnamara), ("WED", RbeModel::Wedenberg)];
        let fit = fits.into_iter().find(|fit| model.is_some_and(|model| model.starts_with(fit.0)));
        return Ok(Quantity { rbe: Rbe::Variable(fit.map_or(RbeModel::LinearQuadratic, |fit| fit.1)), objectives });
    }
    let default = (is_constant && radiation.is_none_or(|radiation| radiation == "protons")).then_some(PROTON_RBE);
    let has_object = pln.is_object("bioModel") || pln.is_object("bioParam");
    let rbe = match stated
        .first()
        .copied()
        .or(pln.field("bioModel").field("RBE").number().filter(|_| is_constant))
        .or(default)
    {
        Some(rbe) if is_physical => {
            warnings.push(Warning::FileRbeNotApplied { rbe });
            Rbe::None
        }
        Some(rbe) if rbe.is_normal() && (0.0..1e3).contains(&rbe) => Rbe::Constant(rbe),
        Some(rbe) => return Err(bad_file(format!("`dij.RBE` is {rbe}, but must be a positive factor"))),
        None if is_constant && !is_physical => {
            return Err(bad_file("`pln.bioModel` is `constRBE`, but there is no `dij.RBE` to apply"));
        }
        None if has_object && radiation.is_some_and(|radiation| radiation != "photons") => Rbe::Unread,
        None => Rbe::None,
    };
    Ok(Quantity { rbe, objectives })
}
