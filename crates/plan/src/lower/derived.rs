//! The voxels of derived structures: from the contours or the CT's masks where the case has them, and else in the rows.

use super::distance::{Extent, distances};
use crate::case::{Case, CtMasks, Grid, Mask, OnRows};
use crate::error::{Code, InputError, require};
use crate::model::{Derived, Model};
use crate::warning::Warning;
use isodose_dose::Shape;
use std::collections::HashMap;
use std::sync::Arc;

/// Visits of a voxel in all of a model's derived structures, about a minute's worth.
const MOST_VISITS: u64 = 40_000_000_000;
/// A distance costs as much as this many, and a margin on the CT, which mostly keeps to the surface, this many.
const VISITS_FOR_A_DISTANCE: u64 = 100;
const VISITS_ON_THE_CT: u64 = 4;
/// A line of a margin from contours costs this many, and a margin may hold so many lines, which take about 1 GB.
const VISITS_FOR_A_LINE: f64 = 2000.0;
const MOST_LINES: f64 = 5e6;
/// Two volumes in one row that differ by less than this share are the same.
const ROUNDING: f64 = 1e-6;

/// A structure, by its name.
type Find<'a> = &'a dyn Fn(&str) -> Result<Operand<'a>, InputError>;

pub struct Operand<'a> {
    pub rows: &'a [u32],
    /// Its volume in each row, where it fills them only in part.
    pub sizes: Option<&'a [f64]>,
    pub outside: Outside,
}

pub struct Made {
    pub rows: Vec<u32>,
    pub sizes: Option<Vec<f64>>,
    pub outside: Outside,
}

/// A structure's volume past the rows. Nothing says where that lies, so how two such parts overlap is not known.
#[derive(Clone, Copy)]
pub struct Outside {
    pub least_cc: f64,
    pub is_exact: bool,
}

impl Outside {
    fn exactly(cc: f64) -> Self {
        Self { least_cc: cc, is_exact: true }
    }

    fn is_none(&self) -> bool {
        self.is_exact && self.least_cc == 0.0
    }

    fn of(derived: &Derived, operands: &[Operand]) -> Self {
        let parts: Vec<Self> = operands.iter().map(|operand| operand.outside).filter(|part| !part.is_none()).collect();
        let at_least = |least_cc| Self { least_cc, is_exact: false };
        match (derived, &parts[..]) {
            (_, []) => Self::exactly(0.0),
            (Derived::Intersection(_), _) if parts.len() < operands.len() => Self::exactly(0.0),
            (Derived::Difference(_), _) if operands[0].outside.is_none() => Self::exactly(0.0),
            (Derived::Union(_) | Derived::Intersection(_) | Derived::Difference(_), &[only]) => only,
            (Derived::Union(_) | Derived::Margin { mm: 0.0.., .. }, _) => {
                at_least(parts.iter().map(|part| part.least_cc).fold(0.0, f64::max))
            }
            _ => at_least(0.0),
        }
    }
}

#[derive(Default)]
pub struct Builder {
    /// Of the structures made so far.
    masks: HashMap<String, Mask>,
    pub shapes: HashMap<String, Arc<Shape>>,
    /// Of the margins made from contours.
    visits: u64,
}

/// The most memory that making any of the model's structures takes. Refuses those that would take too long together.
pub fn working_bytes(case: &Case, model: &Model) -> Result<u64, InputError> {
    let is_by_distance = |derived: &&Derived| matches!(derived, Derived::Margin { .. } | Derived::Ring { .. });
    let (rows, margins) =
        (case.matrix().rows() as u64, model.structures.values().filter(is_by_distance).count() as u64);
    let operands: u64 = model.structures.values().map(|derived| derived.operands().len() as u64).sum();
    let extent = case.geometry.grid.as_ref().filter(|_| margins > 0).map(Extent::of);
    let (voxels, grid_bytes) = extent.map_or((0, 0), |extent| (extent.voxels() as u64, extent.bytes()));
    let ct_voxels = case.stated.ct_masks.as_ref().map_or(0, |ct| ct.shape_zyx.iter().product::<usize>() as u64);
    let visits = operands.saturating_mul(rows + ct_voxels / 64)
        + margins * (VISITS_FOR_A_DISTANCE * voxels + VISITS_ON_THE_CT * ct_voxels);
    if visits > MOST_VISITS {
        let detail = format!("the derived structures would visit {visits} voxels, over the limit of {MOST_VISITS}");
        return Err(InputError::new(Code::TooLarge, "/structures", detail));
    }
    Ok(32 * rows + grid_bytes + ct_voxels / 8 * (model.structures.len() as u64 + 16))
}

impl Builder {
    pub fn make(
        &mut self,
        name: &str,
        derived: &Derived,
        case: &Case,
        find: Find,
        warnings: &mut Vec<Warning>,
    ) -> Result<Made, InputError> {
        check(derived, find)?;
        let on_ct = case.stated.ct_masks.as_ref().and_then(|ct| Some((ct, self.on_ct(derived, ct)?)));
        let made = if let Some((shape, grid)) = self.on_contours(derived, case)?.zip(case.geometry.grid.as_ref()) {
            let OnRows { rows, sizes, outside } = grid.on_rows(&shape);
            self.shapes.insert(name.to_owned(), shape);
            // A margin ends where the rows do, as at the skin.
            let reaches_out = derived.operands().iter().any(|name| find(name).is_ok_and(|own| !own.outside.is_none()));
            Made { rows, sizes: Some(sizes), outside: Outside::exactly(if reaches_out { outside } else { 0.0 }) }
        } else if let Some((ct, mask)) = on_ct {
            let (rows, sizes, outside) = ct.on_rows(&mask, case.matrix().rows());
            self.masks.insert(name.to_owned(), mask);
            Made { rows, sizes: Some(sizes), outside: Outside::exactly(outside) }
        } else {
            warnings.extend(coarsest_step(derived, case).map(|(mm, step_mm)| Warning::MarginRoundedUp {
                structure: name.into(),
                mm,
                step_mm,
            }));
            in_rows(derived, case, find)?
        };
        warnings.extend(made.rows.is_empty().then(|| Warning::EmptyDerivedStructure { structure: name.into() }));
        Ok(made)
    }

    /// `None` if an operand has no shape.
    fn on_contours(&mut self, derived: &Derived, case: &Case) -> Result<Option<Arc<Shape>>, InputError> {
        let Some(contours) = &case.stated.contours else { return Ok(None) };
        let shape = |name: &String| contours.shapes.get(name).or(self.shapes.get(name)).cloned();
        let Some(operands) = derived.operands().iter().map(shape).collect::<Option<Vec<_>>>() else { return Ok(None) };
        let lines = match *derived {
            Derived::Margin { mm, .. } => operands[0].lines_for_margin(mm),
            Derived::Ring { inner_mm, outer_mm, .. } => {
                [inner_mm, outer_mm].iter().filter(|&&mm| mm > 0.0).map(|&mm| operands[0].lines_for_margin(mm)).sum()
            }
            _ => 0.0,
        };
        self.visits = self.visits.saturating_add((VISITS_FOR_A_LINE * lines) as u64);
        if lines > MOST_LINES || self.visits > MOST_VISITS {
            return Err(InputError::new(
                Code::TooLarge,
                "",
                "the margins are too many, or too fine for structures so large",
            ));
        }
        Ok(Some(contours.derive(derived, operands)))
    }

    /// `None` if an operand has no mask.
    fn on_ct(&self, derived: &Derived, ct: &CtMasks) -> Option<Mask> {
        let mask = |name: &String| ct.masks.get(name).or(self.masks.get(name));
        let (first, others) = derived.operands().split_first()?;
        let first = mask(first)?.clone();
        let combine =
            |first, keep| others.iter().try_fold(first, |kept: Mask, name| Some(kept.combined(mask(name)?, keep)));
        match *derived {
            Derived::Union(_) => combine(first, |a, b| a | b),
            Derived::Intersection(_) => combine(first, |a, b| a & b),
            Derived::Difference(_) => combine(first, |a, b| a & !b),
            Derived::Margin { mm, .. } => Some(ct.with_margin(first, mm)),
            Derived::Ring { inner_mm, outer_mm, .. } => {
                Some(ct.with_margin(first.clone(), outer_mm).combined(&ct.with_margin(first, inner_mm), |a, b| a & !b))
            }
        }
    }
}

fn field_of(derived: &Derived) -> &'static str {
    match derived {
        Derived::Union(_) => "union",
        Derived::Intersection(_) => "intersection",
        Derived::Difference(_) => "difference",
        Derived::Margin { .. } => "margin",
        Derived::Ring { .. } => "ring",
    }
}

fn check(derived: &Derived, find: Find) -> Result<(), InputError> {
    if let Derived::Ring { inner_mm, outer_mm, .. } = derived {
        require(*inner_mm >= 0.0, "/ring/inner_mm", inner_mm, "zero or more")?;
        require(outer_mm > inner_mm, "/ring/outer_mm", outer_mm, "more than `inner_mm`")?;
    }
    let field = field_of(derived);
    for (index, name) in derived.operands().iter().enumerate() {
        let is_single = matches!(derived, Derived::Margin { .. } | Derived::Ring { .. });
        find(name)
            .map_err(|error| if is_single { error.under("structure") } else { error.under(index) }.under(field))?;
    }
    if derived.operands().is_empty() {
        Err(InputError::invalid("", "the list names no structure").under(field))
    } else {
        Ok(())
    }
}

/// A margin's or a ring's width with the grid's longest step, if that is longer.
fn coarsest_step(derived: &Derived, case: &Case) -> Option<(f64, f64)> {
    let mm = match *derived {
        Derived::Margin { mm, .. } => mm.abs(),
        Derived::Ring { inner_mm, outer_mm, .. } => outer_mm - inner_mm,
        Derived::Union(_) | Derived::Intersection(_) | Derived::Difference(_) => return None,
    };
    let grid = case.geometry.grid.as_ref()?;
    let steps = grid.shape_zyx.into_iter().zip(grid.spacing_mm).filter(|axis| axis.0 > 1).map(|axis| axis.1);
    steps.reduce(f64::max).filter(|&step| mm > 0.0 && !is_within(step, mm)).map(|step| (mm, step))
}

fn is_within(distance: f64, mm: f64) -> bool {
    // The distances are computed in f32.
    distance <= mm * (1.0 + 1e-6)
}

/// Grown by `mm`, or shrunk if that is negative, and by at least one voxel along every axis.
fn with_margin(grid: &Grid, mask: &[bool], mm: f64) -> Vec<bool> {
    let shortest = grid.spacing_mm.into_iter().fold(f64::INFINITY, f64::min);
    let (reach, shrinks) = (if mm == 0.0 { 0.0 } else { mm.abs().max(shortest) }, mm < 0.0);
    let steps = grid.spacing_mm.map(|step| step.min(reach.max(shortest)));
    distances(grid, steps, mask, shrinks).into_iter().map(|distance| is_within(distance, reach) != shrinks).collect()
}

fn by_distance(derived: &Derived, case: &Case, rows: &[u32]) -> Result<Vec<u32>, InputError> {
    let field = field_of(derived);
    let missing = format!("a {field} in mm needs the voxels' positions: send `geometry` with a `grid`");
    let grid = case.geometry.grid.as_ref().ok_or_else(|| InputError::missing("", missing).under(field))?;
    if case.stated.setup.uneven_axes_mm.iter().any(|axis| !axis.is_empty()) {
        let detail = format!("a {field} in mm needs an evenly spaced dose grid; add the structure to the case instead");
        return Err(InputError::invalid("", detail).under(field));
    }
    let mut mask = vec![false; case.matrix().rows()];
    rows.iter().for_each(|&row| mask[row as usize] = true);
    if let Derived::Ring { inner_mm, outer_mm, .. } = *derived {
        let distances = distances(grid, grid.spacing_mm, &mask, false);
        let inner: Vec<bool> = distances.iter().map(|&distance| is_within(distance, inner_mm)).collect();
        // A ring that is thinner than a voxel would have gaps.
        let layer = coarsest_step(derived, case).map(|(mm, _)| with_margin(grid, &inner, mm));
        let is_near =
            |row: usize| is_within(distances[row], outer_mm) || layer.as_ref().is_some_and(|layer| layer[row]);
        mask = (0..inner.len()).map(|row| is_near(row) && !inner[row]).collect();
    } else if let Derived::Margin { mm, .. } = *derived {
        mask = with_margin(grid, &mask, mm);
    }
    Ok((0..).zip(mask).filter(|row| row.1).map(|row| row.0).collect())
}

/// Where two structures each fill a part of one row, the smaller part is taken to lie inside the larger.
fn in_rows(derived: &Derived, case: &Case, find: Find) -> Result<Made, InputError> {
    let operands = derived.operands().iter().map(|name| find(name)).collect::<Result<Vec<_>, _>>()?;
    let (outside, volumes) = (Outside::of(derived, &operands), case.geometry.volumes());
    let combine: fn(f64, f64) -> f64 = match derived {
        Derived::Union(_) => f64::max,
        Derived::Intersection(_) => f64::min,
        Derived::Difference(_) => |kept, other| if other < kept * (1.0 - ROUNDING) { kept - other } else { 0.0 },
        Derived::Margin { .. } | Derived::Ring { .. } => {
            return Ok(Made { rows: by_distance(derived, case, operands[0].rows)?, sizes: None, outside });
        }
    };
    let volumes = volumes.filter(|_| operands.iter().any(|operand| operand.sizes.is_some()));
    let size_of = |operand: &Operand, place: usize| match (&volumes, operand.sizes) {
        (None, _) => 1.0,
        (Some(_), Some(sizes)) => sizes[place],
        (Some(volumes), None) => *volumes.get(operand.rows[place] as usize).unwrap_or(&volumes[0]),
    };
    let mut kept = vec![0.0; case.matrix().rows()];
    for (index, operand) in operands.iter().enumerate() {
        // Only an intersection changes the rows that an operand lacks.
        let is_cut = index > 0 && matches!(derived, Derived::Intersection(_));
        let earlier = is_cut.then(|| std::mem::replace(&mut kept, vec![0.0; case.matrix().rows()]));
        for (place, &row) in operand.rows.iter().enumerate() {
            let (before, size) = (earlier.as_ref().unwrap_or(&kept)[row as usize], size_of(operand, place));
            kept[row as usize] = if index == 0 { size } else { combine(before, size) };
        }
    }
    let (rows, sizes) = (0u32..).zip(kept).filter(|row| row.1 > 0.0).unzip();
    Ok(Made { rows, sizes: volumes.map(|_| sizes), outside })
}
