//! Density relative to water, and the depth in water of a point: the sum of density × length on the way to the source.

use crate::ct::Ct;
use crate::lattice::Lattice;
use crate::shape::Shape;
use crate::table::Table;
use crate::{Point, length, moved};
use rayon::prelude::*;

/// Hounsfield units and their densities, as in matRad.
pub const GENERIC_CALIBRATION: [[f64; 2]; 7] =
    [[-999.0, 0.001], [-90.0, 0.95], [-45.0, 0.99], [0.0, 1.0], [100.0, 1.095], [350.0, 1.199], [3000.0, 2.505]];
/// The skin is where a ray first meets more than this.
const SKIN_DENSITY: f32 = 0.05;
/// In mm: slices that differ from an even stack by less are one, and others are cut into no thinner ones than the second.
const EVEN: f64 = 0.1;
const THINNEST_SLICE: f64 = 0.5;
/// Rays that are walked together, so that none waits for its own last step.
const LANES: usize = 8;

/// It is constant in each voxel, and zero in the outermost ones.
pub struct Density {
    lattice: Lattice,
    values: Vec<f32>,
}

/// Rays from some points to the source (Siddon, 1985), as shares of the way there.
#[derive(Default)]
struct Walk {
    at: [f32; LANES],
    end: [f32; LANES],
    voxel: [i32; LANES],
    /// Along each axis: where the next voxel begins, how far apart those are, and the step in the index.
    next: [[f32; LANES]; 3],
    apart: [[f32; LANES]; 3],
    stride: [[i32; LANES]; 3],
}

impl Density {
    /// The CT's own voxels, with even slices, over all that is not air.
    fn lattice(ct: &Ct, body: &Shape, stated: &[(&Shape, f64)]) -> Lattice {
        let (last, gaps) = (ct.z.len() - 1, ct.z.array_windows().map(|[a, b]| b - a));
        let mean = (ct.z[last] - ct.z[0]) / last as f64;
        let is_even = (0..=last).all(|slice| (ct.z[0] + slice as f64 * mean - ct.z[slice]).abs() < EVEN);
        let thickness = if is_even { mean } else { gaps.fold(f64::INFINITY, f64::min).max(THINNEST_SLICE) };
        let (anchor, spacing) = ([ct.origin[0], ct.origin[1], ct.z[0]], [ct.spacing[0], ct.spacing[1], thickness]);
        let boxes = Vec::from_iter(stated.iter().map(|own| own.0).chain([body]).filter_map(Shape::bounds));
        let index = |axis: usize, end: usize, pick: fn(f64, f64) -> f64| {
            ((boxes.iter().map(|own| own[end][axis]).reduce(pick).unwrap_or(0.0) - anchor[axis]) / spacing[axis])
                .round()
        };
        Lattice {
            origin: std::array::from_fn(|axis| anchor[axis] + (index(axis, 0, f64::min) - 1.0) * spacing[axis]),
            spacing,
            counts: std::array::from_fn(|axis| (index(axis, 1, f64::max) - index(axis, 0, f64::min)) as usize + 3),
        }
    }

    /// What `new` would take. More than any machine has, if its voxels could not be numbered.
    pub fn bytes_of(ct: &Ct, body: &Shape, stated: &[(&Shape, f64)]) -> u64 {
        i32::try_from(Self::lattice(ct, body, stated).voxels()).map_or(u64::MAX / 2, |voxels| 4 * voxels as u64)
    }

    /// The CT's inside the body, then each stated one inside its shape, and nothing elsewhere.
    pub fn new(ct: &Ct, calibration: &Table, body: &Shape, stated: &[(&Shape, f64)]) -> Self {
        let lattice @ Lattice { spacing, .. } = Self::lattice(ct, body, stated);
        let of_hu = Vec::from_iter((i16::MIN..=i16::MAX).map(|hu| calibration.at(hu.into()) as f32));
        let ([nx, _, _], mut values) = (lattice.counts, vec![0.0; lattice.voxels()]);
        values.par_chunks_mut(nx).enumerate().for_each(|(line, values)| {
            let [x, y, z] = lattice.centre((line * nx) as u32);
            let columns = |shape: &'_ Shape| {
                let runs = shape.0.at(z).and_then(|area| area.at(y)).map_or(&[][..], |runs| &runs.0);
                let column = |at: f64| (((at - x) / spacing[0]).ceil() as usize).min(nx);
                Vec::from_iter(runs.iter().map(|run| column(run.0)..column(run.1)))
            };
            let [first, row] =
                [(0, x), (1, y)].map(|(axis, at)| ((at - ct.origin[axis]) / spacing[axis]).round() as isize);
            let hu = ct.hu[ct.nearest_slice(z)].chunks(ct.counts[0]).nth(row as usize).unwrap_or_default();
            for column in columns(body).into_iter().flatten() {
                let own = hu.get(column.wrapping_add_signed(first));
                values[column] = own.map_or(0.0, |&hu| of_hu[(i32::from(hu) - i32::from(i16::MIN)) as usize]);
            }
            stated
                .iter()
                .for_each(|(shape, own)| columns(shape).into_iter().for_each(|run| values[run].fill(*own as f32)));
        });
        Self { lattice, values }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.values[..])
    }

    fn walk(&self, source: Point, points: &[Point]) -> Walk {
        let (mut walk, [low, high], Lattice { spacing, counts, .. }) =
            (Walk::default(), self.lattice.bounds(), self.lattice);
        for (lane, &point) in points.iter().enumerate() {
            let way = moved(source, -1.0, point).map(|part| if part.abs() < 1e-9 { 1e-9 } else { part });
            let (mut from, mut to) = (0.0f64, 1.0f64);
            for axis in 0..3 {
                // Half of each outermost voxel is left out, so that rounding never leads outside.
                let ends = [low[axis] + spacing[axis] / 2.0, high[axis] - spacing[axis] / 2.0];
                let [a, b] = ends.map(|end| (end - point[axis]) / way[axis]);
                (from, to) = (from.max(a.min(b)), to.min(a.max(b)));
            }
            if from >= to {
                continue;
            }
            (walk.at[lane], walk.end[lane]) = (from as f32, to as f32);
            for (axis, stride) in [1, counts[0], counts[0] * counts[1]].into_iter().enumerate() {
                let index = ((point[axis] + from * way[axis] - low[axis]) / spacing[axis]).floor();
                let edge = low[axis] + (index + f64::from(way[axis] > 0.0)) * spacing[axis];
                walk.voxel[lane] += index as i32 * stride as i32;
                walk.next[axis][lane] = ((edge - point[axis]) / way[axis]) as f32;
                walk.apart[axis][lane] = (spacing[axis] / way[axis].abs()) as f32;
                walk.stride[axis][lane] = stride as i32 * way[axis].signum() as i32;
            }
        }
        walk
    }

    /// Gives `visit` each lane's density, and the shares of the way between which it has that, until all are through.
    #[inline(always)]
    fn follow(&self, mut walk: Walk, mut visit: impl FnMut(usize, f32, [f32; 2])) {
        let least = |a: f32, b: f32| if a < b { a } else { b };
        while (0..LANES).fold(false, |any, lane| any | (walk.at[lane] < walk.end[lane])) {
            let densities = walk.voxel.map(|voxel| self.values[(voxel as u32 as usize).min(self.values.len() - 1)]);
            for (lane, density) in densities.into_iter().enumerate() {
                let to =
                    least(least(walk.next[0][lane], walk.next[1][lane]), least(walk.next[2][lane], walk.end[lane]));
                visit(lane, density, [walk.at[lane], to]);
                walk.at[lane] = to;
            }
            for axis in 0..3 {
                for lane in 0..LANES {
                    let crosses = -i32::from(walk.next[axis][lane] <= walk.at[lane]);
                    walk.next[axis][lane] += f32::from_bits(walk.apart[axis][lane].to_bits() & crosses as u32);
                    walk.voxel[lane] = walk.voxel[lane].wrapping_add(walk.stride[axis][lane] & crosses);
                }
            }
        }
    }

    pub fn depths(&self, source: Point, points: &[Point]) -> Vec<f32> {
        let mut depths = vec![0.0; points.len()];
        depths.par_chunks_mut(LANES).zip(points.par_chunks(LANES)).with_min_len(64).for_each(|(depths, points)| {
            let mut sums = [0.0; LANES];
            self.follow(self.walk(source, points), |lane, density, [from, to]| sums[lane] += density * (to - from));
            for ((depth, sum), &point) in depths.iter_mut().zip(sums).zip(points) {
                *depth = sum.max(0.0) * length(moved(source, -1.0, point)) as f32;
            }
        });
        depths
    }

    /// How far from the source the skin is on the way to each point, if that meets it.
    pub(crate) fn skin_distances(&self, source: Point, points: &[Point]) -> Vec<Option<f64>> {
        let of_lanes = |points: &[Point]| {
            let mut skins = [None; LANES];
            self.follow(self.walk(source, points), |lane, density, [from, to]| {
                skins[lane] = if density > SKIN_DENSITY && to > from { Some(to) } else { skins[lane] };
            });
            let distance = |(skin, &point): (Option<f32>, &Point)| {
                Some(f64::from(1.0 - skin?) * length(moved(source, -1.0, point)))
            };
            Vec::from_iter(skins.into_iter().zip(points).map(distance))
        };
        points.chunks(LANES).flat_map(of_lanes).collect()
    }
}
