//! The structures of a `cst`, sampled on the dose grid.

use super::grid::Axes;
use crate::case::is_radiosensitivity;
use crate::formats::io::bad_file;
use crate::formats::matlab::Value;
use crate::model::Tissue;
use crate::warning::Warning;
use crate::{Code, InputError, Structures};
use std::collections::BTreeMap;

static NO_TERMS: Value = Value::Structs(Vec::new());

/// A volume of interest: one row of the `cst`.
pub struct Voi<'a> {
    pub name: String,
    /// Such as `TARGET`, `OAR` or `IGNORED`.
    pub kind: String,
    /// The name of the rows that its terms apply to, which overlap or the dose grid's edge may have trimmed.
    pub optimised: String,
    /// Whether there are any such rows.
    pub has_rows: bool,
    pub terms: &'a Value,
    /// Its contour in each CT phase.
    contours: &'a [Value],
    /// In the phase that is planned on: 0-based CT voxels, rising.
    voxels: Vec<u32>,
    pub priority: f64,
    pub tissue: Option<Tissue>,
}

/// How many CT phases have contours.
pub fn phases(cst: &Value) -> usize {
    match cst {
        Value::Cell { rows, items } => {
            items.iter().skip(3 * rows).take(*rows).map(|contours| contours.items().len()).max().unwrap_or(1)
        }
        _ => 1,
    }
}

impl Voi<'_> {
    pub fn has_terms(&self) -> bool {
        self.terms.items().iter().any(|item| matches!(item, Value::Opaque) || !item.structs().is_empty())
    }

    /// Whether its contour differs between these 0-based phases.
    pub fn moves(&self, phases: &[usize]) -> bool {
        let contour = |phase: &usize| self.contours.get(*phase).or(self.contours.first()).map(Value::numbers);
        phases.iter().any(|phase| contour(phase) != phases.first().and_then(contour))
    }
}

pub fn read(cst: &Value, ct_voxels: usize, phase: usize) -> Result<Vec<Voi<'_>>, InputError> {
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
        let contours = cell(3).map_or(&[][..], Value::items);
        let indices = contours.get(phase).or(contours.first()).map_or(&[][..], Value::numbers);
        if let Some(index) =
            indices.iter().find(|index| index.fract() != 0.0 || !(1.0..=ct_voxels as f64).contains(*index))
        {
            let cause =
                if *index == 0.0 { "they may be 0-based" } else { "`cst` and `dij` may come from different CT grids" };
            let detail =
                format!("structure `{name}` has index {index}, but indices run from 1 to {ct_voxels}; {cause}");
            return Err(InputError::new(Code::IndexOutOfRange, "", detail));
        }
        let mut voxels: Vec<u32> = indices.iter().map(|&index| index as u32 - 1).collect();
        voxels.sort_unstable();
        voxels.dedup();
        let sensitivity =
            |name: &str| cell(4)?.field(name).number().filter(|value| *value > 0.0 && is_radiosensitivity(value));
        vois.push(Voi {
            tissue: sensitivity("alphaX").zip(sensitivity("betaX")).map(|(alpha_x, beta_x)| Tissue { alpha_x, beta_x }),
            optimised: name.clone(),
            has_rows: true,
            name,
            kind: cell(2).and_then(Value::text).unwrap_or("OAR").trim().to_owned(),
            terms: cell(5).unwrap_or(&NO_TERMS),
            contours,
            voxels,
            priority: cell(4).and_then(|properties| properties.field("Priority").number()).unwrap_or(0.0),
        });
    }
    Ok(vois)
}

/// Each structure's rows, whole.
pub fn sample(vois: &[Voi], ct_voxel_of_row: &[Option<u32>]) -> Structures {
    let mut rows_of_voxel: Vec<(u32, u32)> =
        (0..).zip(ct_voxel_of_row).filter_map(|(row, voxel)| Some(((*voxel)?, row))).collect();
    rows_of_voxel.sort_unstable();
    let rows = |voi: &Voi| {
        let mut voxels = voi.voxels.iter().peekable();
        let is_inside = |&&(voxel, _): &&(u32, u32)| {
            while voxels.next_if(|&&other| other < voxel).is_some() {}
            voxels.peek() == Some(&&voxel)
        };
        let mut rows: Vec<u32> = rows_of_voxel.iter().filter(is_inside).map(|entry| entry.1).collect();
        rows.sort_unstable();
        rows
    };
    vois.iter().map(|voi| (voi.name.clone(), rows(voi))).collect()
}

/// In cc, for each structure that reaches past the dose grid.
pub fn outside_volumes(vois: &[Voi], ct: &Axes, dose: &Axes, warnings: &mut Vec<Warning>) -> BTreeMap<String, f64> {
    let mut volumes = BTreeMap::new();
    for voi in vois {
        let size = |&voxel: &u32| ct.voxel_cc(voxel as usize);
        let cc: f64 = voi.voxels.iter().filter(|&&voxel| dose.leaves_out(ct, voxel)).map(size).sum();
        if cc > 0.0 {
            let percent = 100.0 * cc / voi.voxels.iter().map(size).sum::<f64>();
            warnings.push(Warning::OutsideDoseGrid { structure: voi.name.clone(), cc, percent });
            volumes.insert(voi.name.clone(), cc);
        }
    }
    volumes
}

/// Gives a structure with terms a second entry for the rows that those apply to, where that is not all of it. It
/// loses rows to each structure with a lower `Priority` number: in matRad only to those that have terms.
pub fn trim(
    vois: &mut [Voi],
    structures: &mut Structures,
    rows: usize,
    is_pyradplan: bool,
    outside: &BTreeMap<String, f64>,
) {
    let mut strongest = vec![f64::INFINITY; rows];
    for voi in vois.iter().filter(|voi| is_pyradplan || voi.has_terms()) {
        structures[&voi.name]
            .iter()
            .for_each(|&row| strongest[row as usize] = strongest[row as usize].min(voi.priority));
    }
    for voi in vois.iter_mut().filter(|voi| voi.has_terms()) {
        let kept: Vec<u32> =
            structures[&voi.name].iter().copied().filter(|&row| strongest[row as usize] >= voi.priority).collect();
        let has_lost_rows = kept.len() < structures[&voi.name].len();
        voi.has_rows = !kept.is_empty();
        if has_lost_rows || outside.contains_key(&voi.name) {
            voi.optimised =
                format!("{} ({})", voi.name, if has_lost_rows { "after overlap" } else { "on the dose grid" });
            structures.insert(voi.optimised.clone(), kept);
        }
    }
}
