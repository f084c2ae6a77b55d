//! The voxels of derived structures: on the CT's masks where the case has them, and else in whole rows.

use super::distance::{Extent, distances};
use crate::case::{Case, CtMasks, Mask};
use crate::error::{Code, InputError, require};
use crate::model::{Derived, Model};
use std::collections::HashMap;

/// Visits of a voxel in all of a model's derived structures, about a minute's worth.
const MOST_VISITS: u64 = 40_000_000_000;
/// A distance costs as much as this many, and a margin on the CT, which mostly keeps to the surface, this many.
const VISITS_FOR_A_DISTANCE: u64 = 100;
const VISITS_ON_THE_CT: u64 = 4;

/// A structure's rows, by its name.
type Find<'a> = &'a dyn Fn(&str) -> Result<&'a [u32], InputError>;

pub struct Made {
    pub rows: Vec<u32>,
    /// Its volume in each row, where it fills them only in part.
    pub sizes: Option<Vec<f64>>,
    pub outside: f64,
}

#[derive(Default)]
pub struct Builder {
    /// Of the structures made so far.
    masks: HashMap<String, Mask>,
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
    Ok(20 * rows + grid_bytes + ct_voxels / 8 * (model.structures.len() as u64 + 16))
}

impl Builder {
    pub fn make(
        &mut self,
        name: &str,
        derived: &Derived,
        case: &Case,
        find: Find,
        warnings: &mut Vec<String>,
    ) -> Result<Made, InputError> {
        check(derived, find)?;
        let on_ct = case.stated.ct_masks.as_ref().and_then(|ct| Some((ct, self.on_ct(derived, ct)?)));
        let made = if let Some((ct, mask)) = on_ct {
            let (rows, sizes, outside) = ct.on_rows(&mask, case.matrix().rows());
            self.masks.insert(name.to_owned(), mask);
            Made { rows, sizes: Some(sizes), outside }
        } else {
            warnings.extend(doubts(name, derived, case));
            Made { rows: in_rows(derived, case, find)?, sizes: None, outside: 0.0 }
        };
        warnings.extend(made.rows.is_empty().then(|| format!("the derived structure `{name}` has no voxels")));
        Ok(made)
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

/// What whole rows cannot represent.
fn doubts(name: &str, derived: &Derived, case: &Case) -> Vec<String> {
    let geometry = &case.geometry;
    let widths = match *derived {
        Derived::Margin { mm, .. } => vec![mm.abs()],
        Derived::Ring { inner_mm, outer_mm, .. } => vec![outer_mm - inner_mm, inner_mm],
        Derived::Union(_) | Derived::Intersection(_) | Derived::Difference(_) => Vec::new(),
    };
    let axes =
        geometry.grid.iter().flat_map(|grid| grid.shape_zyx.into_iter().zip(grid.spacing_mm).zip(["z", "y", "x"]));
    let axes: Vec<(f64, &str)> =
        axes.filter(|((length, _), _)| *length > 1).map(|((_, spacing), axis)| (spacing, axis)).collect();
    let too_thin = widths.into_iter().filter(|&mm| mm > 0.0).find_map(|mm| {
        let coarse: Vec<String> = axes
            .iter()
            .filter(|axis| !is_within(axis.0, mm))
            .map(|(spacing, axis)| format!("{axis} ({spacing} mm)"))
            .collect();
        (!coarse.is_empty()).then(|| {
            format!(
                "the {mm} mm in `{name}` is less than one voxel along {}, so it may have no effect there",
                coarse.join(", ")
            )
        })
    });
    let is_partial = |other: &&String| {
        geometry.structure_volumes_cc.contains_key(*other) || geometry.outside_volumes_cc.contains_key(*other)
    };
    let partial = derived.operands().iter().find(is_partial).map(|other| {
        format!("`{name}` is made of whole rows, although `{other}` fills some in part or reaches past them")
    });
    too_thin.into_iter().chain(partial).collect()
}

fn is_within(distance: f64, mm: f64) -> bool {
    // The distances are computed in f32.
    distance <= mm * (1.0 + 1e-6)
}

fn in_rows(derived: &Derived, case: &Case, find: Find) -> Result<Vec<u32>, InputError> {
    let mask = |name: &String| {
        let mut mask = vec![false; case.matrix().rows()];
        find(name)?.iter().for_each(|&row| mask[row as usize] = true);
        Ok::<_, InputError>(mask)
    };
    let (first, others) = (mask(&derived.operands()[0])?, &derived.operands()[1..]);
    let combine = |keep: fn(bool, bool) -> bool| {
        others.iter().try_fold(first.clone(), |kept, other| {
            Ok::<_, InputError>(kept.iter().zip(mask(other)?).map(|(&kept, other)| keep(kept, other)).collect())
        })
    };
    let by_distance = |from_outside: bool, keep: &dyn Fn(f64) -> bool| {
        let field = field_of(derived);
        let missing = || {
            InputError::missing(
                "",
                format!("a {field} in mm needs the voxels' positions: send `geometry` with a `grid`"),
            )
            .under(field)
        };
        Ok::<_, InputError>(
            distances(case.geometry.grid.as_ref().ok_or_else(missing)?, &first, from_outside)
                .into_iter()
                .map(keep)
                .collect(),
        )
    };
    let mask: Vec<bool> = match *derived {
        Derived::Union(_) => combine(|a, b| a || b)?,
        Derived::Intersection(_) => combine(|a, b| a && b)?,
        Derived::Difference(_) => combine(|a, b| a && !b)?,
        Derived::Margin { mm, .. } => by_distance(mm < 0.0, &|distance| is_within(distance, mm.abs()) != (mm < 0.0))?,
        Derived::Ring { inner_mm, outer_mm, .. } => {
            by_distance(false, &|distance| is_within(distance, outer_mm) && !is_within(distance, inner_mm))?
        }
    };
    Ok((0..).zip(mask).filter(|row| row.1).map(|row| row.0).collect())
}
