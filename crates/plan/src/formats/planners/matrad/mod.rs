//! matRad's and pyRadPlan's `dij`, `cst`, `stf` and `pln`. In order: `scenarios` takes the matrices, `quantity`
//! decides on an RBE, `grid`, `beamlets`, `spots` and `tissue` give the geometry, `setup` the patient and isocentre, `cst` the structures,
//! and `objectives` the model.

mod beamlets;
mod cst;
mod grid;
mod objectives;
mod quantity;
mod scenarios;
mod setup;
mod spots;
mod tissue;

use super::Contents;
use crate::formats::io::{Limits, bad_file};
use crate::formats::matlab::{Fields, Value, field};
use crate::model::RbeModel;
use crate::warning::{Note, Warning};
use crate::{Code, Companion, InputError, Structures};
use cst::Voi;
use grid::Axes;
use isodose_solver::linalg::Matrix;
use objectives::Dialect;
use quantity::{Measure, Quantity, Rbe};
use spots::PARTICLES_PER_WEIGHT;

pub fn read(mut variables: Fields, limits: &Limits) -> Result<Contents, InputError> {
    let mut contents = Contents::default();
    let scenarios = scenarios::read(&mut variables, limits, &mut contents.warnings)?;
    let (dij, pln) = (field(&variables, "dij"), field(&variables, "pln"));
    let is_pyradplan =
        !matches!(dij.field("quantities"), Value::Opaque) || dij.field("beamNum").numbers().contains(&0.0);
    contents.companions = scenarios.companions;
    let found = [Companion::AlphaDose, Companion::SqrtBetaDose].map(|kind| contents.companions.contains_key(&kind));
    let has_matrices = !found.contains(&false);
    let quantity = quantity::read(&variables, is_pyradplan, found.contains(&true), &mut contents.warnings)?;
    let can_apply = read_rbe(&quantity, has_matrices, &mut contents);
    contents.matrices =
        scenarios.matrices.into_iter().map(|matrix| matrix.scaled(contents.stated.rbe.unwrap_or(1.0))).collect();
    let columns = contents.matrices[0].columns();

    let dose_grid = read_dose_grid(dij, &contents.matrices[0], is_pyradplan, &mut contents.warnings)?;
    contents.geometry.grid = dose_grid.as_ref().map(Axes::grid);
    contents.geometry.voxel_volumes_cc = dose_grid.as_ref().and_then(Axes::uneven_volumes_cc);
    contents.stated.lacks_voxel_size = dose_grid.as_ref().is_some_and(Axes::lacks_spacing);
    contents.geometry.beamlets = beamlets::read(dij, field(&variables, "stf"), &mut contents.stated.setup)
        .filter(|beamlets| beamlets.beam.len() == columns);
    contents.geometry.radiation = setup::radiation(&variables);
    if let Some(spots) = contents
        .geometry
        .beamlets
        .as_mut()
        .filter(|_| contents.geometry.radiation.as_ref().is_some_and(|name| name != "photons"))
    {
        spots.energy_mev = spots::read(dij, field(&variables, "stf"), &mut contents.stated);
        // `beamlets` passes over columns that `rayNum` lacks, and `spots` does not.
        if spots.energy_mev.len() != columns {
            (spots.energy_mev, contents.stated.spot_mu) = (Vec::new(), None);
        }
    }
    let rows = contents.matrices[0].rows();
    let tissues = tissue::of_dij(dij, scenarios.phases[0], rows, contents.geometry.grid.as_ref());
    (contents.geometry.alpha_x, contents.geometry.beta_x) = tissues.map(<(_, _)>::from).unzip();
    setup::read(&variables, &contents.matrices[0], contents.geometry.grid.as_ref(), is_pyradplan, &mut contents.stated);
    contents.stated.setup.uneven_axes_mm = dose_grid.as_ref().map(Axes::uneven_axes).unwrap_or_default();
    contents.stated.fractions = fractions(pln)?;
    contents.stated.fluence_bounds = fluence_bounds(dij, pln, columns, limits, &mut contents.warnings)?;
    contents.stated.scenario_weights.clone_from(&scenarios.probabilities);
    contents.stated.lacks_scenario_weights = scenarios.lacks_probabilities;
    let Some(cst) = variables.get("cst") else { return Ok(contents) };

    let vois = read_structures(cst, dij, dose_grid.as_ref(), scenarios.phases[0], is_pyradplan, &mut contents)?;
    // Before each term gets a copy.
    vois.iter().try_for_each(|voi| limits.check_name(&voi.name))?;
    if contents.geometry.alpha_x.is_none() && !contents.companions.is_empty() {
        let tissues = contents.structures.as_ref().and_then(|structures| tissue::of_cst(&vois, structures, rows));
        (contents.geometry.alpha_x, contents.geometry.beta_x) = tissues.map(<(_, _)>::from).unzip();
    }
    let moving: Vec<String> =
        vois.iter().filter(|voi| voi.moves(&scenarios.phases)).map(|voi| format!("`{}`", voi.name)).collect();
    let phases = scenarios::numbered(&scenarios.phases);
    if !moving.is_empty() {
        let detail = format!(
            "the contours of {} differ between CT phases {phases}, and isodose has one set of contours; choose one phase in `pln.propOpt.scen4D`",
            moving.join(", ")
        );
        limits.refuse(InputError::invalid("", detail), &mut contents.warnings)?;
    }
    let dialect = Dialect {
        is_pyradplan,
        fractions: contents.stated.fractions.unwrap_or(1),
        has_scenarios: contents.matrices.len() > 1,
        total_probability: scenarios.probabilities.map_or(1.0, |probabilities| probabilities.iter().sum()),
    };
    let refusal = |detail: String| Some(Err(InputError::invalid("/model", detail)));
    let objectives = quantity.objectives;
    contents.stated.model = match (objectives::translate(&vois, dialect).transpose(), quantity.rbe) {
        (Some(Ok(model)), _)
            if scenarios.phases.len() > 1 && (!moving.is_empty() || objectives::has_nominal_terms(&model)) =>
        {
            refusal(format!(
                "the terms of `cst` apply in each of CT phases {phases} with that phase's own contours, which isodose cannot do; choose one phase in `pln.propOpt.scen4D`, or send a `model`"
            ))
        }
        (Some(Ok(mut model)), Rbe::Variable(_)) if objectives != Measure::Physical => {
            contents.stated.physical_model = Some(model.clone());
            let fractions = dialect.fractions;
            model
                .notes
                .extend((is_pyradplan && fractions > 1).then_some(Note::Coded(Warning::RbeOfFractions { fractions })));
            match objectives {
                _ if !can_apply => refusal(r#"the terms of `cst` are in Gy(RBE) with a variable RBE, but the file lacks `mAlphaDose` and `mSqrtBetaDose`; upload it again with them, or to plan the terms as physical dose, send the model {"physical_dose": true}"#.into()),
                Measure::Effect | Measure::Bed => tissue::in_effect(model, &vois, objectives, fractions).map(Ok).or_else(|| refusal("the terms of `cst` are planned in effect, which needs `alphaX` and `betaX` of each of their structures".into())),
                Measure::Dose | Measure::Physical => Some(Ok(model)),
            }
        }
        (Some(Ok(model)), _) if matches!(objectives, Measure::Effect | Measure::Bed) => {
            contents.stated.physical_model = Some(model);
            let name = if objectives == Measure::Bed { "BED" } else { "effect" };
            refusal(format!(
                "the terms of `cst` are planned in the {name} of the physical dose, which isodose does not have; set `pln.propOpt.quantityOpt` to 'physicalDose', or send a `model`"
            ))
        }
        (model, _) => model,
    };
    Ok(contents)
}

/// Says whether the file has what its variable RBE needs.
fn read_rbe(quantity: &Quantity, has_matrices: bool, contents: &mut Contents) -> bool {
    let stated = &mut contents.stated;
    stated.prefers_physical = quantity.objectives == Measure::Physical;
    match quantity.rbe {
        Rbe::None => {}
        Rbe::Constant(rbe) => stated.rbe = Some(rbe),
        Rbe::Variable(model) => stated.rbe_model = Some(model),
        Rbe::Unread => stated.has_unread_rbe = true,
    }
    let has_variable = stated.rbe_model.is_some();
    contents.companions.retain(|kind, _| (has_variable && has_matrices) || *kind == Companion::LetDose);
    let has_fit = stated.rbe_model.is_some_and(|model| model != RbeModel::LinearQuadratic);
    has_matrices || (has_fit && contents.companions.contains_key(&Companion::LetDose))
}

fn read_dose_grid(
    dij: &Value,
    matrix: &Matrix,
    is_pyradplan: bool,
    warnings: &mut Vec<Warning>,
) -> Result<Option<Axes>, InputError> {
    let Some(mut axes) = Axes::read(dij.field("doseGrid"), "doseGrid")? else { return Ok(None) };
    if axes.size() != matrix.rows() {
        let hint = if axes.size() == matrix.columns() { "; the matrix may be transposed" } else { "" };
        let detail =
            format!("`dij.doseGrid` has {} voxels, but the matrix has {} rows{hint}", axes.size(), matrix.rows());
        return Err(InputError::new(Code::ShapeMismatch, "", detail));
    }
    if axes.has_swapped_dimensions {
        let fact = "`dij.doseGrid.dimensions` is in the order [nx ny nz], and not matRad's [ny nx nz]";
        if !is_pyradplan {
            return Err(InputError::new(
                Code::ShapeMismatch,
                "",
                format!("{fact}, so the order of the matrix's rows is not clear"),
            ));
        }
        warnings.push(Warning::PyradplanRowOrder);
        axes.is_permuted = true;
    }
    Ok(Some(axes))
}

fn read_structures<'a>(
    cst: &'a Value,
    dij: &Value,
    dose_grid: Option<&Axes>,
    phase: usize,
    is_pyradplan: bool,
    contents: &mut Contents,
) -> Result<Vec<Voi<'a>>, InputError> {
    let (ct_grid, rows) = (Axes::read(dij.field("ctGrid"), "ctGrid")?, contents.matrices[0].rows());
    // With no grid of its own, the `cst` counts the dose grid's voxels, in matRad's order.
    let ct_grid = ct_grid.or_else(|| dose_grid.map(Axes::in_matrad_order));
    let grids = ct_grid.as_ref().zip(dose_grid);
    let mut vois = cst::read(cst, grids.map_or(rows, |grids| grids.0.size()), phase)?;
    let mut structures = cst::sample(
        &vois,
        &grids.map_or_else(|| (0..rows as u32).map(Some).collect(), |(ct, dose)| dose.nearest_in(ct)),
    );
    if let Some((ct, dose)) = grids {
        contents.geometry.outside_volumes_cc = cst::outside_volumes(&vois, ct, dose, &mut contents.warnings);
        if dose.is_permuted {
            check_row_order(
                &vois,
                &structures,
                &cst::sample(&vois, &dose.in_matrad_order().nearest_in(ct)),
                &contents.matrices[0],
            )?;
        }
    }
    cst::trim(&mut vois, &mut structures, rows, is_pyradplan, &contents.geometry.outside_volumes_cc);
    contents.structures = Some(structures);
    Ok(vois)
}

/// The file states no version, and a later pyRadPlan may write matRad's order. Then that order would suit the targets better.
fn check_row_order(
    vois: &[Voi],
    as_read: &Structures,
    in_matrad_order: &Structures,
    matrix: &Matrix,
) -> Result<(), InputError> {
    let reached = |structures: &Structures| {
        let rows = vois.iter().filter(|voi| voi.kind == "TARGET").flat_map(|voi| &structures[&voi.name]);
        rows.filter(|&&row| !matrix.row_is_zero(row as usize)).count()
    };
    if reached(as_read) >= reached(in_matrad_order) {
        return Ok(());
    }
    let detail = "the dose grid has nx ≠ ny, and in the row order of pyRadPlan 0.5 the beamlets miss part of the target; if the rows are in matRad's order, write `dij.doseGrid.dimensions` as [ny nx nz]";
    Err(InputError::new(Code::ShapeMismatch, "", detail))
}

fn fractions(pln: &Value) -> Result<Option<u32>, InputError> {
    match pln.field("numOfFractions").number() {
        Some(count) if count < 1.0 || f64::from(count as u32) != count => {
            Err(bad_file(format!("`pln.numOfFractions` is {count}, but must be a whole number from 1")))
        }
        count => Ok(count.map(|count| count as u32)),
    }
}

/// With `pln.propOpt.boundMU`, the machine's bounds on each weight in one fraction.
fn fluence_bounds(
    dij: &Value,
    pln: &Value,
    columns: usize,
    limits: &Limits,
    warnings: &mut Vec<Warning>,
) -> Result<Option<Vec<(f64, f64)>>, InputError> {
    if pln.field("propOpt").field("boundMU").number().is_none_or(|flag| flag == 0.0) {
        return Ok(None);
    }
    let [least, most, particles, old_particles] =
        ["minMU", "maxMU", "numParticlesPerMU", "numOfParticlesPerMU"].map(|name| dij.field(name).numbers());
    let particles = if particles.is_empty() { old_particles } else { particles };
    if particles.is_empty() || (least.is_empty() && most.is_empty()) {
        let detail =
            "`pln.propOpt.boundMU` is set, but `dij` lacks the MU bounds or `numParticlesPerMU`; add them, or unset it";
        return limits.refuse(InputError::missing("", detail), warnings).map(|()| None);
    }
    let of = |values: &[f64], j: usize, default: f64| values.get(j).or(values.first()).copied().unwrap_or(default);
    let bound = |j: usize| {
        let per_mu = of(particles, j, 0.0) / PARTICLES_PER_WEIGHT;
        (per_mu * of(least, j, 0.0), per_mu * of(most, j, f64::INFINITY))
    };
    let bounds: Vec<(f64, f64)> = (0..columns).map(bound).collect();
    let fits = [least, most, particles].iter().all(|values| values.len() <= 1 || values.len() == columns);
    if !fits
        || !bounds.iter().all(|&(least, most)| {
            (0.0..1e40).contains(&least) && least <= most && (most < 1e40 || most == f64::INFINITY)
        })
    {
        return Err(bad_file(
            "the MU bounds need `dij.minMU` ≤ `dij.maxMU` and a positive `numParticlesPerMU` for each beamlet",
        ));
    }
    let is_bounded = bounds.iter().any(|&bound| bound != (0.0, f64::INFINITY));
    warnings.extend(is_bounded.then_some(Warning::MuBoundsApplied));
    Ok(is_bounded.then_some(bounds))
}
