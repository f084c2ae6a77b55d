//! The Euclidean distance transform, for margins and rings.

use crate::case::Grid;

/// The box around a grid's rows. One more layer holds the nearest voxels that are in no row.
pub struct Extent {
    first: [u32; 3],
    shape: [usize; 3],
}

impl Extent {
    pub fn of(grid: &Grid) -> Self {
        let (mut first, mut last) = ([u32::MAX; 3], [0; 3]);
        for steps in (0..grid.voxel_of_row.len()).map(|row| grid.steps(row)) {
            for axis in 0..3 {
                first[axis] = first[axis].min(steps[axis].saturating_sub(1));
                last[axis] = last[axis].max((steps[axis] + 1).min(grid.shape_zyx[axis] - 1));
            }
        }
        Self { first, shape: std::array::from_fn(|axis| (last[axis] - first[axis]) as usize + 1) }
    }

    pub fn voxels(&self) -> usize {
        self.shape.iter().product()
    }

    /// The squared distances, and a line with its envelope.
    pub fn bytes(&self) -> u64 {
        (4 * self.voxels() + 64 * self.shape.into_iter().max().unwrap_or(0)) as u64
    }

    fn place(&self, steps: [u32; 3]) -> usize {
        (0..3).fold(0, |place, axis| place * self.shape[axis] + (steps[axis] - self.first[axis]) as usize)
    }
}

/// Each row's distance in mm to the nearest voxel inside the mask, or to the nearest one outside it, with steps of
/// `spacing_mm` along z, y and x.
pub fn distances(grid: &Grid, spacing_mm: [f64; 3], inside: &[bool], from_outside: bool) -> Vec<f64> {
    let (of_mask, of_rest) = if from_outside { (f32::INFINITY, 0.0) } else { (0.0, f32::INFINITY) };
    let extent = Extent::of(grid);
    let places = || (0..inside.len()).map(|row| extent.place(grid.steps(row)));
    let mut squared = vec![of_rest; extent.voxels()];
    places().zip(inside).filter(|row| *row.1).for_each(|(place, _)| squared[place] = of_mask);
    let mut stride = 1;
    for (&length, spacing) in extent.shape.iter().zip(spacing_mm).rev().filter(|axis| *axis.0 > 1) {
        for slab in squared.chunks_mut(stride * length) {
            for first in 0..stride {
                let line: Vec<f64> = slab[first..].iter().step_by(stride).map(|&value| value.into()).collect();
                slab[first..]
                    .iter_mut()
                    .step_by(stride)
                    .zip(lower_envelope(&line, spacing))
                    .for_each(|(to, value)| *to = value as f32);
            }
        }
        stride *= length;
    }
    places().map(|place| f64::from(squared[place]).sqrt()).collect()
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
        for (k, distance) in distances(&grid, grid.spacing_mm, &inside, false).into_iter().enumerate() {
            let to = |other: usize| place(k).iter().zip(place(other)).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
            let nearest = (0..210).filter(|&other| inside[other]).map(to).fold(f64::INFINITY, f64::min);
            assert!((distance - nearest).abs() < 1e-5, "voxel {k}");
        }
    }

    #[test]
    fn only_the_box_around_the_rows_is_held_and_what_lies_beyond_it_is_outside() {
        let voxel_of_row = vec![0, 1, 2];
        let grid = Grid { shape_zyx: [1, 1, 1 << 28], spacing_mm: [2.0; 3], origin_mm: None, voxel_of_row };
        assert_eq!(
            (Extent::of(&grid).voxels(), distances(&grid, grid.spacing_mm, &[true; 3], true)),
            (4, vec![6.0, 4.0, 2.0])
        );
    }
}
