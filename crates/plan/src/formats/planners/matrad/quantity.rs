//! What the file's objectives are doses of: physical dose, or dose times a constant or a variable RBE.

use crate::InputError;
use crate::formats::io::bad_file;
use crate::formats::matlab::{Fields, Value, field};
use crate::model::RbeModel;

/// What matRad takes for protons with `constRBE` and no `dij.RBE`.
const PROTON_RBE: f64 = 1.1;

pub enum Quantity {
    Physical,
    ConstantRbe(f64),
    /// Not linear in the fluence.
    VariableRbe {
        objectives: Measure,
        /// The fit to protons that the file names, if any.
        fit: Option<RbeModel>,
    },
}

/// What the objectives of a file with a variable RBE are in.
#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Physical,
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
    warnings: &mut Vec<String>,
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
    let is_physical = quantity == Some("physicalDose") || old == Some("none");
    let is_constant = matches!(model, Some("constRBE" | "const_RBExD"));
    let stated = dij.field("RBE").numbers();
    let is_variable = matches!(quantity, Some("effect" | "BED"))
        || (!is_constant
            && (has_matrix
                || stated.len() > 1
                || model.is_some_and(|model| model != "none")
                || (stated.is_empty() && quantity.is_some() && !is_physical)));
    if is_variable {
        // pyRadPlan optimises the RBE-weighted dose only for carbon.
        let is_physical_by_default = is_pyradplan && radiation.is_some_and(|radiation| radiation != "carbon");
        let objectives = match quantity.or(old) {
            _ if is_physical || is_physical_by_default => Measure::Physical,
            Some(name) if name.ends_with("effect") => Measure::Effect,
            Some("BED") => Measure::Bed,
            _ => Measure::Dose,
        };
        let fits = [("MCN", RbeModel::Mcnamara), ("WED", RbeModel::Wedenberg)];
        let fit = fits.into_iter().find(|fit| model.is_some_and(|model| model.starts_with(fit.0))).map(|fit| fit.1);
        return Ok(Quantity::VariableRbe { objectives, fit });
    }
    let default = (is_constant && radiation.is_none_or(|radiation| radiation == "protons")).then_some(PROTON_RBE);
    match stated.first().copied().or(pln.field("bioModel").field("RBE").number().filter(|_| is_constant)).or(default) {
        Some(rbe) if is_physical => warnings
            .push(format!("the file's RBE of {rbe} was not applied, since `pln.propOpt` asks for physical dose")),
        Some(rbe) if rbe.is_normal() && (0.0..1e3).contains(&rbe) => {
            warnings.push(format!("the file's constant RBE of {rbe} was applied: every dose is in Gy(RBE)"));
            return Ok(Quantity::ConstantRbe(rbe));
        }
        Some(rbe) => return Err(bad_file(format!("`dij.RBE` is {rbe}, but must be a positive factor"))),
        None if is_constant && !is_physical => {
            return Err(bad_file("`pln.bioModel` is `constRBE`, but there is no `dij.RBE` to apply"));
        }
        None if !is_physical
            && radiation.is_some_and(|radiation| radiation != "photons")
            && (pln.is_object("bioModel") || pln.is_object("bioParam")) =>
        {
            warnings.push("`pln.bioModel` is a class object, which cannot be read, and there is no `dij.RBE`: no RBE was applied. Save the model's name in its place".into());
        }
        None => {}
    }
    Ok(Quantity::Physical)
}
