//! matRad's and pyRadPlan's `dij`, `cst`, `stf` and `pln`.

use super::bad_file;
use super::mat::{Fields, Value, field};
use super::matrad_model::{self, Dialect};
use super::upload::Contents;
use crate::plan::{Beamlets, Code, Grid, InputError, Structures};
use std::collections::HashMap;

static NO_TERMS: Value = Value::Structs(Vec::new());

/// Voxel centres along y, x and z: a voxel's index is iy + ny·(ix + nx·iz).
struct Axes([Vec<f64>; 3]);

pub(super) struct Voi<'a> {
    pub name: String,
    /// The name of the rows that its objectives apply to, which overlap may have trimmed.
    pub optimised: String,
    pub terms: &'a Value,
    voxels: Vec<u32>,
    priority: f64,
}

pub(super) fn read(mut variables: Fields) -> Result<Contents, InputError> {
    let mut matrices = Vec::new();
    match variables.get_mut("dij") {
        Some(Value::Structs(elements)) => elements
            .iter_mut()
            .filter_map(|dij| dij.get_mut("physicalDose"))
            .for_each(|doses| doses.take_sparse("", &mut matrices)),
        Some(bare) => bare.take_sparse("", &mut matrices),
        None => {}
    }
    // Scenarios that were not computed are left empty.
    let first_is_filled = matrices.first().is_some_and(|first| first.1.nonzeros() > 0);
    matrices.retain(|entry| entry.1.nonzeros() > 0 || !first_is_filled);
    let Some((voxels, columns)) = matrices.first().map(|first| (first.1.rows(), first.1.columns())) else {
        let detail = if variables.contains_key("dij") {
            "`dij.physicalDose` holds no sparse matrix"
        } else {
            "there is a `cst` but no `dij`; send both, in one file or two"
        };
        return Err(InputError::missing("", detail));
    };
    let (dij, mut contents) = (
        field(&variables, "dij"),
        Contents { matrices: matrices.into_iter().map(|entry| entry.1).collect(), ..Contents::default() },
    );
    let dose_grid = Axes::read(dij.field("doseGrid"), "doseGrid", &mut contents.warnings)?;
    if let Some(size) = dose_grid.as_ref().map(Axes::size).filter(|&size| size != voxels) {
        let hint = if size == columns { "; the matrix may be transposed" } else { "" };
        return Err(InputError::new(
            Code::ShapeMismatch,
            "",
            format!("`dij.doseGrid` has {size} voxels, but the matrix has {voxels} rows{hint}"),
        ));
    }
    contents.geometry.grid = dose_grid.as_ref().map(Axes::grid);
    contents.geometry.beamlets =
        beamlets(dij, field(&variables, "stf")).filter(|beamlets| beamlets.beam.len() == columns);
    contents.fractions = field(&variables, "pln")
        .field("numOfFractions")
        .number()
        .filter(|&count| count >= 1.0)
        .map(|count| count as u32);

    if let Some(cst) = variables.get("cst") {
        let ct_grid = Axes::read(dij.field("ctGrid"), "ctGrid", &mut contents.warnings)?;
        let grids = ct_grid.as_ref().zip(dose_grid.as_ref());
        let mut vois = read_cst(cst, grids.map_or(voxels, |grids| grids.0.size()))?;
        let structures = sample_structures(
            &mut vois,
            &grids.map_or_else(|| (0..voxels as u32).map(Some).collect(), |(ct, dose)| dose.nearest_in(ct)),
        );
        let is_pyradplan =
            !matches!(dij.field("quantities"), Value::Opaque) || dij.field("beamNum").numbers().contains(&0.0);
        let dialect = Dialect {
            is_pyradplan,
            fractions: contents.fractions.unwrap_or(1),
            has_scenarios: contents.matrices.len() > 1,
        };
        contents.model = matrad_model::translate(&vois, dialect).transpose();
        contents.structures = Some(structures);
    }
    Ok(contents)
}

impl Axes {
    fn read(grid: &Value, name: &str, warnings: &mut Vec<String>) -> Result<Option<Self>, InputError> {
        let axes = ["y", "x", "z"].map(|axis| grid.field(axis).numbers().to_vec());
        let (lengths, stated) = (axes.each_ref().map(|axis| axis.len() as f64), grid.field("dimensions").numbers());
        if lengths.contains(&0.0) {
            return Ok(None);
        }
        if !axes.iter().all(|axis| axis.is_sorted_by(|a, b| a < b) && axis.iter().all(|at| at.is_finite()))
            || lengths.iter().product::<f64>() > f64::from(u32::MAX)
        {
            return Err(bad_file(format!(
                "the axes of `dij.{name}` must be finite and rising, with under 2^32 voxels in all"
            )));
        }
        if !stated.is_empty() && stated != lengths {
            if stated != [lengths[1], lengths[0], lengths[2]] {
                return Err(InputError::new(
                    Code::ShapeMismatch,
                    "",
                    format!("`dij.{name}.dimensions` is {stated:?}, but its y, x and z have {lengths:?} points"),
                ));
            }
            let detail =
                format!("`dij.{name}.dimensions` is {stated:?}, in the order [nx ny nz], and not matRad's [ny nx nz]");
            warnings.push(format!(
                "{detail}. The axes were used; pyRadPlan 0.5 is known to scramble such grids, so check the dose"
            ));
        }
        Ok(Some(Self(axes)))
    }

    fn size(&self) -> usize {
        self.0.iter().map(Vec::len).product()
    }

    fn grid(&self) -> Grid {
        let [y, x, z] = &self.0;
        let (nx, ny) = (x.len() as u32, y.len() as u32);
        let spacing = |axis: &Vec<f64>| {
            if axis.len() > 1 { (axis[axis.len() - 1] - axis[0]) / (axis.len() - 1) as f64 } else { 1.0 }
        };
        let voxel_of_row =
            (0..self.size() as u32).map(|row| row / ny % nx + nx * (row % ny + ny * (row / ny / nx))).collect();
        Grid {
            shape_zyx: [z.len() as u32, ny, nx],
            spacing_mm: [z, y, x].map(spacing),
            origin_mm: Some([z[0], y[0], x[0]]),
            voxel_of_row,
        }
    }

    /// For each of these voxels, the nearest one of `other`; a tie goes to the higher.
    fn nearest_in(&self, other: &Axes) -> Vec<Option<u32>> {
        let along = |axis: usize| {
            let points = &other.0[axis];
            let half = if points.len() > 1 { (points[1] - points[0]) / 2.0 } else { f64::INFINITY };
            let nearest = |&at: &f64| {
                let above = points.partition_point(|&point| point < at).min(points.len() - 1);
                let index =
                    if above > 0 && at - points[above - 1] < points[above] - at - 1e-9 { above - 1 } else { above };
                (points[0] - half <= at && at < points[points.len() - 1] + half).then_some(index)
            };
            self.0[axis].iter().map(nearest).collect::<Vec<_>>()
        };
        let ([y, x, z], ny, nx) = ([0, 1, 2].map(along), other.0[0].len(), other.0[1].len());
        (0..self.size())
            .map(|row| {
                Some((y[row % y.len()]? + ny * (x[row / y.len() % x.len()]? + nx * z[row / y.len() / x.len()]?)) as u32)
            })
            .collect()
    }
}

fn read_cst(cst: &Value, ct_voxels: usize) -> Result<Vec<Voi<'_>>, InputError> {
    let (rows, items) = match cst {
        Value::Cell { rows, items } if *rows > 0 && items.len() >= 4 * rows => (*rows, items),
        _ => return Err(bad_file("`cst` must be a cell array with a row for each structure and six columns")),
    };
    let mut vois: Vec<Voi> = Vec::new();
    for row in 0..rows {
        let cell = |column: usize| items.get(column * rows + row);
        let name = cell(1)
            .and_then(Value::text)
            .ok_or_else(|| bad_file(format!("row {} of `cst` has no name", row + 1)))?
            .trim()
            .to_owned();
        if vois.iter().any(|voi| voi.name == name) {
            return Err(bad_file(format!("`cst` has two structures named `{name}`")));
        }
        let indices = cell(3).and_then(|scenarios| scenarios.items().first()).map_or(&[][..], Value::numbers);
        if let Some(index) =
            indices.iter().find(|index| index.fract() != 0.0 || !(1.0..=ct_voxels as f64).contains(*index))
        {
            let cause =
                if *index == 0.0 { "they may be 0-based" } else { "`cst` and `dij` may come from different CT grids" };
            return Err(InputError::new(
                Code::IndexOutOfRange,
                "",
                format!("structure `{name}` has index {index}, but indices run from 1 to {ct_voxels}; {cause}"),
            ));
        }
        let priority = cell(4).and_then(|properties| properties.field("Priority").number()).unwrap_or(0.0);
        let terms = cell(5).unwrap_or(&NO_TERMS);
        vois.push(Voi {
            optimised: name.clone(),
            name,
            terms,
            voxels: indices.iter().map(|&index| index as u32 - 1).collect(),
            priority,
        });
    }
    Ok(vois)
}

/// Each structure whole, and again as `NAME (after overlap)` where its objectives lose voxels to others.
fn sample_structures(vois: &mut [Voi], ct_voxel_of_row: &[Option<u32>]) -> Structures {
    let mut rows_of_voxel: Vec<(u32, u32)> =
        (0..).zip(ct_voxel_of_row).filter_map(|(row, voxel)| Some(((*voxel)?, row))).collect();
    rows_of_voxel.sort_unstable();
    let mut structures = Structures::new();
    let mut strongest = vec![f64::INFINITY; ct_voxel_of_row.len()];
    for voi in vois.iter_mut() {
        voi.voxels.sort_unstable();
        let mut voxels = voi.voxels.iter().peekable();
        let is_inside = |&&(voxel, _): &&(u32, u32)| {
            while voxels.next_if(|&&other| other < voxel).is_some() {}
            voxels.peek() == Some(&&voxel)
        };
        let mut rows: Vec<u32> = rows_of_voxel.iter().filter(is_inside).map(|entry| entry.1).collect();
        rows.sort_unstable();
        if matrad_model::has_terms(voi.terms) {
            rows.iter().for_each(|&row| strongest[row as usize] = strongest[row as usize].min(voi.priority));
        }
        structures.insert(voi.name.clone(), rows);
    }
    for voi in vois.iter_mut().filter(|voi| matrad_model::has_terms(voi.terms)) {
        let kept: Vec<u32> =
            structures[&voi.name].iter().copied().filter(|&row| strongest[row as usize] >= voi.priority).collect();
        if kept.len() < structures[&voi.name].len() {
            voi.optimised = format!("{} (after overlap)", voi.name);
            structures.insert(voi.optimised.clone(), kept);
        }
    }
    structures
}

fn beamlets(dij: &Value, stf: &Value) -> Option<Beamlets> {
    let (beams, beam_numbers, ray_numbers) =
        (stf.structs(), dij.field("beamNum").numbers(), dij.field("rayNum").numbers());
    let base = if beam_numbers.contains(&0.0) { 0.0 } else { 1.0 };
    let rays: HashMap<usize, Vec<&Fields>> =
        beams.iter().map(|beam| field(beam, "ray").structs()).enumerate().collect();
    let gantry_degrees = beams.iter().map(|beam| field(beam, "gantryAngle").number().unwrap_or(0.0)).collect();
    let width_mm = field(beams.first()?, "bixelWidth").number().filter(|width| (1e-9..1e9).contains(width))?;
    let mut beamlets = Beamlets { beam: Vec::new(), x_mm: Vec::new(), y_mm: Vec::new(), width_mm, gantry_degrees };
    for (beam, ray) in beam_numbers.iter().zip(ray_numbers) {
        let beam = (beam - base) as usize;
        let &[x, _, y] = field(rays.get(&beam)?.get((ray - base) as usize)?, "rayPos_bev").numbers() else {
            return None;
        };
        beamlets.beam.push(beam as u32);
        beamlets.x_mm.push(x);
        beamlets.y_mm.push(y);
    }
    Some(beamlets)
}
