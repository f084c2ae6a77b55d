//! `dij.doseGrid` and `dij.ctGrid`, and the order of their voxels.

use crate::formats::io::bad_file;
use crate::formats::matlab::Value;
use crate::{Code, Grid, InputError};

/// Steps along an axis may differ by this share before the grid counts as uneven.
const EVEN: f64 = 1e-3;

/// Voxel centres along y, x and z. In matRad's order, a voxel's index is iy + ny·(ix + nx·iz).
#[derive(Clone)]
pub struct Axes {
    points: [Vec<f64>; 3],
    /// Unknown along an axis of one point, if the file gives no resolution.
    spacing: [Option<f64>; 3],
    /// Whether `dimensions` is [nx ny nz] and that differs from matRad's [ny nx nz].
    pub has_swapped_dimensions: bool,
    /// Whether the rows are in pyRadPlan 0.5's order, which differs from matRad's where nx ≠ ny.
    pub is_permuted: bool,
}

fn is_uneven(points: &[f64], step: f64) -> bool {
    points.windows(2).any(|pair| (pair[1] - pair[0] - step).abs() > EVEN * step)
}

impl Axes {
    pub fn read(grid: &Value, name: &str) -> Result<Option<Self>, InputError> {
        let points = ["y", "x", "z"].map(|axis| grid.field(axis).numbers().to_vec());
        let (lengths, stated) = (points.each_ref().map(|axis| axis.len() as f64), grid.field("dimensions").numbers());
        if lengths.contains(&0.0) {
            return Ok(None);
        }
        if !points.iter().all(|axis| axis.is_sorted_by(|a, b| a < b) && axis.iter().all(|at| at.is_finite()))
            || lengths.iter().product::<f64>() > f64::from(u32::MAX)
        {
            return Err(bad_file(format!(
                "the axes of `dij.{name}` must be finite and rising, with under 2^32 voxels in all"
            )));
        }
        let has_swapped_dimensions = !stated.is_empty() && stated != lengths;
        if has_swapped_dimensions && stated != [lengths[1], lengths[0], lengths[2]] {
            let detail = format!("`dij.{name}.dimensions` is {stated:?}, but its y, x and z have {lengths:?} points");
            return Err(InputError::new(Code::ShapeMismatch, "", detail));
        }
        let spacing = [(0, "y"), (1, "x"), (2, "z")].map(|(axis, letter)| {
            let points = &points[axis];
            let measured =
                (points.len() > 1).then(|| (points[points.len() - 1] - points[0]) / (points.len() - 1) as f64);
            measured.or(grid.field("resolution").field(letter).number().filter(|mm| mm.is_normal() && *mm > 0.0))
        });
        Ok(Some(Self { points, spacing, has_swapped_dimensions, is_permuted: false }))
    }

    pub fn in_matrad_order(&self) -> Self {
        Self { is_permuted: false, ..self.clone() }
    }

    pub fn size(&self) -> usize {
        self.points.iter().map(Vec::len).product()
    }

    /// Whether an axis has one point and no `resolution`. Its step then counts as 1 mm.
    pub fn lacks_spacing(&self) -> bool {
        self.spacing.contains(&None)
    }

    /// On an uneven axis, a voxel reaches halfway to each neighbour.
    pub fn voxel_cc(&self, index: usize) -> f64 {
        let width = |(axis, at): (usize, usize)| {
            let (points, last) = (&self.points[axis], self.points[axis].len() - 1);
            let (before, after) = (at.saturating_sub(1), (at + 1).min(last));
            if last == 0 {
                self.spacing[axis].unwrap_or(1.0)
            } else {
                (points[after] - points[before]) / (after - before) as f64
            }
        };
        self.place(index).into_iter().enumerate().map(width).product::<f64>() / 1000.0
    }

    /// Each voxel's, if they differ.
    pub fn uneven_volumes_cc(&self) -> Option<Vec<f64>> {
        let is_uneven = self.uneven_axes().iter().any(|axis| !axis.is_empty());
        is_uneven.then(|| (0..self.size()).map(|index| self.voxel_cc(index)).collect())
    }

    /// [iy, ix, iz] of the voxel with this 0-based index.
    fn place(&self, index: usize) -> [usize; 3] {
        let (ny, nx) = (self.points[0].len(), self.points[1].len());
        let (in_slice, iz) = (index % (nx * ny), index / (nx * ny));
        if self.is_permuted {
            // The inverse of: with p = ix + nx·iy, the index is p div ny + nx·(p mod ny).
            let p = in_slice % nx * ny + in_slice / nx;
            [p / nx, p % nx, iz]
        } else {
            [in_slice % ny, in_slice / ny, iz]
        }
    }

    /// Both along z, y and x.
    pub fn origin_and_spacing(&self) -> ([f64; 3], [f64; 3]) {
        let ([y, x, z], [dy, dx, dz]) = (&self.points, self.spacing.map(|mm| mm.unwrap_or(1.0)));
        ([z[0], y[0], x[0]], [dz, dy, dx])
    }

    /// Along z, y and x: the points of each axis whose steps are uneven.
    pub fn uneven_axes(&self) -> [Vec<f64>; 3] {
        [2, 0, 1].map(|axis| match self.spacing[axis] {
            Some(mm) if is_uneven(&self.points[axis], mm) => self.points[axis].clone(),
            _ => Vec::new(),
        })
    }

    pub fn grid(&self) -> Grid {
        let ([y, x, z], (origin, spacing_mm)) = (&self.points, self.origin_and_spacing());
        let voxel = |[iy, ix, iz]: [usize; 3]| (ix + x.len() * (iy + y.len() * iz)) as u32;
        Grid {
            shape_zyx: [z, y, x].map(|axis| axis.len() as u32),
            spacing_mm,
            origin_mm: Some(origin),
            voxel_of_row: (0..self.size()).map(|row| voxel(self.place(row))).collect(),
        }
    }

    /// For each of these voxels, the nearest one of `other`; a tie goes to the higher.
    pub fn nearest_in(&self, other: &Axes) -> Vec<Option<u32>> {
        let along = |axis: usize| {
            let (points, half) = (&other.points[axis], other.spacing[axis].map_or(f64::INFINITY, |mm| mm / 2.0));
            let nearest = |&at: &f64| {
                let above = points.partition_point(|&point| point < at).min(points.len() - 1);
                let index =
                    if above > 0 && at - points[above - 1] < points[above] - at - 1e-9 { above - 1 } else { above };
                (points[0] - half <= at && at < points[points.len() - 1] + half).then_some(index)
            };
            self.points[axis].iter().map(nearest).collect::<Vec<_>>()
        };
        let ([y, x, z], ny, nx) = ([0, 1, 2].map(along), other.points[0].len(), other.points[1].len());
        let voxel = |[iy, ix, iz]: [usize; 3]| Some((y[iy]? + ny * (x[ix]? + nx * z[iz]?)) as u32);
        (0..self.size()).map(|row| voxel(self.place(row))).collect()
    }

    /// Whether a voxel of `other` lies a whole step or more past this grid. A dose grid that is meant to cover the CT
    /// stops less than that short of it.
    pub fn leaves_out(&self, other: &Axes, voxel: u32) -> bool {
        other.place(voxel as usize).into_iter().enumerate().any(|(axis, index)| {
            let (at, points) = (other.points[axis][index], &self.points[axis]);
            let past = (points[0] - at).max(at - points[points.len() - 1]);
            self.spacing[axis].is_some_and(|mm| past >= mm * (1.0 - 1e-9))
        })
    }
}
