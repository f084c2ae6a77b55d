//! Structures made from others.

use super::error::require;
use super::{Anatomy, Case, Grid, InputError};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Derived {
    Union(Vec<String>),
    Intersection(Vec<String>),
    /// The first less all the others.
    Difference(Vec<String>),
    /// Grown by `mm`, or shrunk if that is negative. Distances run between voxel centres.
    Margin {
        structure: String,
        mm: f64,
    },
    /// Further than `inner_mm` from the structure, and within `outer_mm`.
    Ring {
        structure: String,
        inner_mm: f64,
        outer_mm: f64,
    },
}

impl Derived {
    pub fn operands(&self) -> &[String] {
        match self {
            Self::Union(names) | Self::Intersection(names) | Self::Difference(names) => names,
            Self::Margin { structure, .. } | Self::Ring { structure, .. } => std::slice::from_ref(structure),
        }
    }

    pub(super) fn rows(&self, anatomy: &Anatomy, case: Option<&Case>) -> Result<Vec<u32>, InputError> {
        let case = case.ok_or_else(|| InputError::missing("", "a derived structure needs a case"))?;
        let mask = |name: &str| {
            let mut mask = vec![false; case.matrix().rows()];
            anatomy.find(name)?.iter().for_each(|&row| mask[row as usize] = true);
            Ok::<_, InputError>(mask)
        };
        let combine = |field: &str, names: &[String], keep: fn(bool, bool) -> bool| {
            let mut masks = names
                .iter()
                .enumerate()
                .map(|(index, name)| mask(name).map_err(|error| error.under_item(field, index)));
            let first = masks
                .next()
                .unwrap_or_else(|| Err(InputError::invalid("", "the list names no structure").under(field)))?;
            masks.try_fold(first, |kept, other| {
                Ok(kept.iter().zip(other?).map(|(&kept, other)| keep(kept, other)).collect())
            })
        };
        let distances = |field: &str, name: &str, from_outside: bool| {
            let missing = || {
                InputError::missing(
                    "",
                    format!("a {field} in mm needs the voxels' positions: send `geometry` with a `grid`"),
                )
                .under(field)
            };
            let inside = mask(name).map_err(|error| error.under("structure").under(field))?;
            Ok::<_, InputError>(distances(case.geometry.grid.as_ref().ok_or_else(missing)?, &inside, from_outside))
        };
        let within = |distance: f64, mm: f64| distance <= mm * (1.0 + 1e-6);
        let mask: Vec<bool> = match self {
            Self::Union(names) => combine("union", names, |a, b| a || b)?,
            Self::Intersection(names) => combine("intersection", names, |a, b| a && b)?,
            Self::Difference(names) => combine("difference", names, |a, b| a && !b)?,
            Self::Margin { structure, mm } => distances("margin", structure, *mm < 0.0)?
                .into_iter()
                .map(|distance| within(distance, mm.abs()) != (*mm < 0.0))
                .collect(),
            Self::Ring { structure, inner_mm, outer_mm } => {
                require(*inner_mm >= 0.0, "/ring/inner_mm", inner_mm, "zero or more")?;
                require(outer_mm > inner_mm, "/ring/outer_mm", outer_mm, "more than `inner_mm`")?;
                distances("ring", structure, false)?
                    .into_iter()
                    .map(|distance| within(distance, *outer_mm) && !within(distance, *inner_mm))
                    .collect()
            }
        };
        Ok((0..).zip(mask).filter(|row| row.1).map(|row| row.0).collect())
    }
}

/// Each row's distance in mm to the nearest voxel inside the mask, or to the nearest one outside it.
fn distances(grid: &Grid, inside: &[bool], from_outside: bool) -> Vec<f64> {
    let (of_mask, of_rest) = if from_outside { (f32::INFINITY, 0.0) } else { (0.0, f32::INFINITY) };
    let mut squared = vec![of_rest; grid.voxels()];
    grid.voxel_of_row.iter().zip(inside).filter(|row| *row.1).for_each(|(&voxel, _)| squared[voxel as usize] = of_mask);
    let mut stride = 1;
    for (&length, spacing) in grid.shape_zyx.iter().zip(grid.spacing_mm).rev() {
        for slab in squared.chunks_mut(stride * length as usize) {
            for first in 0..stride {
                let line: Vec<f64> = slab[first..].iter().step_by(stride).map(|&value| value.into()).collect();
                slab[first..]
                    .iter_mut()
                    .step_by(stride)
                    .zip(lower_envelope(&line, spacing))
                    .for_each(|(to, value)| *to = value as f32);
            }
        }
        stride *= length as usize;
    }
    grid.voxel_of_row.iter().map(|&voxel| f64::from(squared[voxel as usize]).sqrt()).collect()
}

/// min over j of line[j] + (spacing·(i − j))², in linear time (Felzenszwalb and Huttenlocher, 2012).
fn lower_envelope(line: &[f64], spacing: f64) -> Vec<f64> {
    // Each parabola on the envelope, as (apex position, apex height, where it takes over).
    let mut hull: Vec<(f64, f64, f64)> = Vec::new();
    for (j, &height) in line.iter().enumerate().filter(|entry| entry.1.is_finite()) {
        let at = j as f64 * spacing;
        let crossing = |&(other, other_height, _): &(f64, f64, f64)| {
            (height - other_height + at * at - other * other) / (2.0 * (at - other))
        };
        while hull.pop_if(|last| crossing(last) <= last.2).is_some() {}
        hull.push((at, height, hull.last().map_or(f64::NEG_INFINITY, crossing)));
    }
    let value = |i: usize| {
        let at = i as f64 * spacing;
        let ruling = hull.partition_point(|parabola| parabola.2 <= at).checked_sub(1).map(|k| hull[k]);
        ruling.map_or(f64::INFINITY, |(apex, height, _)| height + (at - apex).powi(2))
    };
    (0..line.len()).map(value).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_match_a_search_over_all_pairs() {
        let grid = Grid {
            shape_zyx: [5, 6, 7],
            spacing_mm: [3.0, 2.0, 1.5],
            origin_mm: None,
            voxel_of_row: (0..210).collect(),
        };
        let mut random = fastrand::Rng::with_seed(3);
        let inside: Vec<bool> = (0..210).map(|_| random.u8(..20) == 0).collect();
        let place = |k: usize| [(k / 42) as f64 * 3.0, (k / 7 % 6) as f64 * 2.0, (k % 7) as f64 * 1.5];
        for (k, distance) in distances(&grid, &inside, false).into_iter().enumerate() {
            let to = |other: usize| place(k).iter().zip(place(other)).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
            let nearest = (0..210).filter(|&other| inside[other]).map(to).fold(f64::INFINITY, f64::min);
            assert!((distance - nearest).abs() < 1e-5, "voxel {k}");
        }
    }
}
