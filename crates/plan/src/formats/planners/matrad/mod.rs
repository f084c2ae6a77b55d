//! matRad's and pyRadPlan's `dij`, `cst`, `stf` and `pln`. In order: `scenarios` takes the matrices, `quantity`
//! decides on an RBE, `grid` and `beamlets` give the geometry, `setup` the patient and isocentre, `cst` the structures,
//! and `objectives` the model.

mod beamlets;
mod cst;
mod grid;
mod objectives;
mod quantity;
mod scenarios;
mod setup;

use super::Contents;
use crate::formats::io::bad_file;
use crate::formats::matlab::{Fields, Value, field};
use crate::{Code, InputError, Structures};
use cst::Voi;
use grid::Axes;
use isodose_solver::linalg::Matrix;
use objectives::Dialect;
use quantity::Quantity;

/// A weight is in this many particles.
const PARTICLES_PER_WEIGHT: f64 = 1e6;

pub fn read(mut variables: Fields) -> Result<Contents, InputError> {
    let mut contents = Contents::default();
    let scenarios = scenarios::read(&mut variables, &mut contents.warnings)?;
    let (dij, pln) = (field(&variables, "dij"), field(&variables, "pln"));
    let is_pyradplan =
        !matches!(dij.field("quantities"), Value::Opaque) || dij.field("beamNum").numbers().contains(&0.0);
    let quantity = quantity::read(&variables, is_pyradplan, &mut contents.warnings)?;
    contents.stated.rbe = if let Quantity::ConstantRbe(rbe) = quantity { Some(rbe) } else { None };
    contents.matrices =
        scenarios.matrices.into_iter().map(|matrix| matrix.scaled(contents.stated.rbe.unwrap_or(1.0))).collect();
    let columns = contents.matrices[0].columns();

    let dose_grid = read_dose_grid(dij, &contents.matrices[0], is_pyradplan, &mut contents.warnings)?;
    contents.geometry.grid = dose_grid.as_ref().map(Axes::grid);
    contents.geometry.beamlets = beamlets::read(dij, field(&variables, "stf"), &mut contents.stated.setup)
        .filter(|beamlets| beamlets.beam.len() == columns);
    setup::read(&variables, &contents.matrices[0], contents.geometry.grid.as_ref(), is_pyradplan, &mut contents.stated);
    contents.stated.setup.uneven_axes_mm = dose_grid.as_ref().map(Axes::uneven_axes).unwrap_or_default();
    contents.stated.fractions = fractions(pln)?;
    contents.stated.fluence_bounds = fluence_bounds(dij, pln, columns, &mut contents.warnings)?;
    contents.stated.scenario_weights.clone_from(&scenarios.probabilities);
    let Some(cst) = variables.get("cst") else { return Ok(contents) };

    let vois = read_structures(cst, dij, dose_grid.as_ref(), scenarios.phases[0], is_pyradplan, &mut contents)?;
    let moving: Vec<String> =
        vois.iter().filter(|voi| voi.moves(&scenarios.phases)).map(|voi| format!("`{}`", voi.name)).collect();
    let phases = scenarios::numbered(&scenarios.phases);
    if !moving.is_empty() {
        contents.warnings.push(format!(
            "the contours of {} differ between CT phases {phases}, but every phase is judged on those of phase {}",
            moving.join(", "),
            scenarios.phases[0] + 1
        ));
    }
    let dialect = Dialect {
        is_pyradplan,
        fractions: contents.stated.fractions.unwrap_or(1),
        has_scenarios: contents.matrices.len() > 1,
        total_probability: scenarios.probabilities.map_or(1.0, |probabilities| probabilities.iter().sum()),
    };
    let refusal = |detail: String| Some(Err(InputError::invalid("/model", detail)));
    contents.stated.model = match (objectives::translate(&vois, dialect).transpose(), quantity) {
        (Some(Ok(model)), _)
            if scenarios.phases.len() > 1 && (!moving.is_empty() || objectives::has_nominal_terms(&model)) =>
        {
            refusal(format!(
                "the terms of `cst` apply in each of CT phases {phases} with that phase's own contours, which isodose cannot do; choose one phase in `pln.propOpt.scen4D`, or send a `model`"
            ))
        }
        (Some(Ok(model)), Quantity::VariableRbe { objectives_are_physical: false }) => {
            contents.stated.physical_model = Some(model);
            refusal(r#"the terms of `cst` are in Gy(RBE) with a variable RBE, which isodose cannot apply; to plan them as physical dose, send the model {"physical_dose": true}"#.into())
        }
        (model, _) => model,
    };
    Ok(contents)
}

fn read_dose_grid(
    dij: &Value,
    matrix: &Matrix,
    is_pyradplan: bool,
    warnings: &mut Vec<String>,
) -> Result<Option<Axes>, InputError> {
    let Some(mut axes) = Axes::read(dij.field("doseGrid"), "doseGrid", warnings)? else { return Ok(None) };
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
        warnings.push(format!("{fact}. The rows were read in the order that pyRadPlan 0.5 writes for such a grid"));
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
    let (ct_grid, rows) =
        (Axes::read(dij.field("ctGrid"), "ctGrid", &mut contents.warnings)?, contents.matrices[0].rows());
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
    warnings: &mut Vec<String>,
) -> Result<Option<Vec<(f64, f64)>>, InputError> {
    if pln.field("propOpt").field("boundMU").number().is_none_or(|flag| flag == 0.0) {
        return Ok(None);
    }
    let [least, most, particles, old_particles] =
        ["minMU", "maxMU", "numParticlesPerMU", "numOfParticlesPerMU"].map(|name| dij.field(name).numbers());
    let particles = if particles.is_empty() { old_particles } else { particles };
    if particles.is_empty() || (least.is_empty() && most.is_empty()) {
        warnings.push("`pln.propOpt.boundMU` is set, but `dij` lacks the MU bounds or `numParticlesPerMU`, so as in matRad none apply".into());
        return Ok(None);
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
    warnings.extend(is_bounded.then(|| {
        "the MU bounds `dij.minMU` and `dij.maxMU` limit each beamlet, since `pln.propOpt.boundMU` is set".into()
    }));
    Ok(is_bounded.then_some(bounds))
}
