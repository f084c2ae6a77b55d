//! Evenly spaced voxels, and how much of a shape lies in each.

use crate::Point;
use crate::shape::Shape;
use rayon::prelude::*;
use std::ops::Range;

/// A voxel with less than this share of what the fullest has only touches the shape, and is not counted in it.
const LEAST_SHARE: f64 = 0.005;

/// Voxels are numbered with x running fastest.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Lattice {
    /// The centre of the first voxel.
    pub origin: Point,
    pub spacing: Point,
    pub counts: [usize; 3],
}

impl Lattice {
    /// Cubes that cover a box, one of which is centred on `anchor` or would be.
    pub fn covering([low, high]: [Point; 2], anchor: Point, spacing: f64) -> Self {
        let index = |corner: Point, axis: usize| ((corner[axis] - anchor[axis]) / spacing).round();
        Self {
            origin: std::array::from_fn(|axis| anchor[axis] + spacing * index(low, axis)),
            spacing: [spacing; 3],
            counts: std::array::from_fn(|axis| (index(high, axis) - index(low, axis)) as usize + 1),
        }
    }

    pub fn voxels(&self) -> usize {
        self.counts.iter().fold(1, |all, &count| all.saturating_mul(count))
    }

    pub fn centre(&self, voxel: u32) -> Point {
        let ([nx, ny, _], voxel) = (self.counts, voxel as usize);
        let steps = [voxel % nx, voxel / nx % ny, voxel / nx / ny];
        std::array::from_fn(|axis| self.origin[axis] + steps[axis] as f64 * self.spacing[axis])
    }

    fn edge(&self, axis: usize, index: usize) -> f64 {
        self.origin[axis] + (index as f64 - 0.5) * self.spacing[axis]
    }

    /// Its lowest and its highest corner.
    pub fn bounds(&self) -> [Point; 2] {
        [[0; 3], self.counts].map(|counts| std::array::from_fn(|axis| self.edge(axis, counts[axis])))
    }

    /// The indices along an axis of the voxels that an interval meets.
    fn span(&self, axis: usize, from: f64, to: f64) -> Range<usize> {
        let index = |at: f64| ((at - self.edge(axis, 0)) / self.spacing[axis]).clamp(0.0, self.counts[axis] as f64);
        index(from) as usize..index(to).ceil() as usize
    }

    fn overlap(&self, axis: usize, index: usize, from: f64, to: f64) -> f64 {
        (to.min(self.edge(axis, index + 1)) - from.max(self.edge(axis, index))).max(0.0)
    }

    /// The rising voxels that the shape fills in whole or in part, with its volume in each, in cc.
    pub fn volumes(&self, shape: &Shape) -> Vec<(u32, f64)> {
        let Some([low, high]) = shape.bounds() else { return Vec::new() };
        let [xs, ys, zs] = [0, 1, 2].map(|axis| self.span(axis, low[axis], high[axis]));
        let (slabs, [nx, ny, _]) = (&shape.0.0, self.counts);
        let of_plane = |z: usize| {
            let mut plane = vec![0.0; xs.len() * ys.len()];
            let near = slabs[slabs.partition_point(|slab| slab.1 <= self.edge(2, z))..].iter();
            for (z0, z1, area) in near.take_while(|slab| slab.0 < self.edge(2, z + 1)) {
                for (y0, y1, runs) in &area.0 {
                    for y in self.span(1, *y0, *y1) {
                        let section = self.overlap(2, z, *z0, *z1) * self.overlap(1, y, *y0, *y1) / 1000.0;
                        let line = &mut plane[(y - ys.start) * xs.len()..][..xs.len()];
                        for &(x0, x1, ()) in &runs.0 {
                            self.span(0, x0, x1)
                                .for_each(|x| line[x - xs.start] += section * self.overlap(0, x, x0, x1));
                        }
                    }
                }
            }
            let voxel =
                |place: usize| ((z * ny + ys.start + place / xs.len()) * nx + xs.start + place % xs.len()) as u32;
            Vec::from_iter(
                plane.into_iter().enumerate().filter(|own| own.1 > 0.0).map(|(place, cc)| (voxel(place), cc)),
            )
        };
        let mut volumes = zs.into_par_iter().map(of_plane).collect::<Vec<_>>().concat();
        let least = LEAST_SHARE * volumes.iter().map(|voxel| voxel.1).fold(0.0, f64::max);
        volumes.retain(|voxel| voxel.1 >= least);
        volumes
    }
}
