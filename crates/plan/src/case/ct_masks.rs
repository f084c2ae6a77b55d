//! Contours on the CT grid, where each matrix row stands for several CT voxels, as in PortPy.

use std::collections::BTreeMap;

/// A set of CT voxels, by their C-order index.
#[derive(Clone)]
pub struct Mask(Vec<u64>);

pub struct CtMasks {
    pub shape_zyx: [usize; 3],
    pub spacing_xyz_mm: [f64; 3],
    /// Where each run of CT voxels with one row starts, and that row. The first starts at 0.
    pub runs: Vec<(usize, Option<u32>)>,
    pub masks: BTreeMap<String, Mask>,
}

impl Mask {
    pub fn empty(voxels: usize) -> Self {
        Self(vec![0; voxels.div_ceil(64)])
    }

    pub fn set(&mut self, voxel: usize, is_inside: bool) {
        let word = &mut self.0[voxel / 64];
        *word = *word & !(1 << (voxel % 64)) | u64::from(is_inside) << (voxel % 64);
    }

    fn contains(&self, voxel: usize) -> bool {
        self.0[voxel / 64] >> (voxel % 64) & 1 == 1
    }

    fn voxels(&self) -> impl Iterator<Item = usize> {
        let filled = self.0.iter().enumerate().filter(|word| *word.1 != 0);
        filled.flat_map(|(word, _)| 64 * word..64 * (word + 1)).filter(|&voxel| self.contains(voxel))
    }

    pub fn combined(mut self, other: &Self, keep: fn(u64, u64) -> u64) -> Self {
        self.0.iter_mut().zip(&other.0).for_each(|(word, &other)| *word = keep(*word, other));
        self
    }
}

impl CtMasks {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.runs[..]) + self.masks.values().map(|mask| size_of_val(&mask.0[..])).sum::<usize>()
    }

    pub fn voxel_cc(&self) -> f64 {
        self.spacing_xyz_mm.iter().product::<f64>() / 1000.0
    }

    /// The rows that the mask touches, its volume in each, and its volume in none, in cc.
    pub fn on_rows(&self, mask: &Mask, rows: usize) -> (Vec<u32>, Vec<f64>, f64) {
        let (mut counts, mut outside, mut run) = (vec![0u32; rows], 0u64, 0);
        for voxel in mask.voxels() {
            while self.runs.get(run + 1).is_some_and(|next| next.0 <= voxel) {
                run += 1;
            }
            match self.runs[run].1 {
                Some(row) => counts[row as usize] += 1,
                None => outside += 1,
            }
        }
        let touched = (0u32..).zip(counts).filter(|entry| entry.1 > 0);
        let (rows, sizes) = touched.map(|(row, count)| (row, f64::from(count) * self.voxel_cc())).unzip();
        (rows, sizes, outside as f64 * self.voxel_cc())
    }

    /// Grown by `mm`, or shrunk if that is negative, as PortPy does it: in whole layers of voxels, at least one,
    /// and with fewer layers across thick slices.
    pub fn with_margin(&self, mut mask: Mask, mm: f64) -> Mask {
        if mm == 0.0 {
            return mask;
        }
        let longest = self.shape_zyx.into_iter().max().unwrap_or(1) as f64;
        let [along_x, _, along_z] = self.spacing_xyz_mm.map(|spacing| (mm.abs() / spacing).round_ties_even().max(1.0));
        let rounds = (along_x / along_z).floor().max(1.0);
        let layers = (along_x / rounds).round_ties_even().max(1.0);
        self.add_layers(&mut mask, mm > 0.0, layers.min(2.0 * longest) as usize, true);
        self.add_layers(&mut mask, mm > 0.0, ((rounds - 1.0) * layers).min(2.0 * longest) as usize, false);
        mask
    }

    /// Each layer takes the voxels that share a face or an edge with the last. Beyond the grid is outside.
    fn add_layers(&self, mask: &mut Mask, grows: bool, layers: usize, crosses_slices: bool) {
        let [nz, ny, nx] = self.shape_zyx;
        let steps = (0..27isize).map(|k| [k / 9 - 1, k / 3 % 3 - 1, k % 3 - 1]);
        let steps: Vec<[isize; 3]> =
            steps.filter(|step| step.contains(&0) && (crosses_slices || step[0] == 0)).collect();
        let neighbours = |voxel: usize| {
            steps.iter().map(move |&[dz, dy, dx]| {
                let moved = |at: usize, by: isize, length: usize| at.checked_add_signed(by).filter(|&to| to < length);
                Some(
                    (moved(voxel / nx / ny, dz, nz)? * ny + moved(voxel / nx % ny, dy, ny)?) * nx
                        + moved(voxel % nx, dx, nx)?,
                )
            })
        };
        if layers == 0 {
            return;
        }
        let is_on_surface =
            |&voxel: &usize| neighbours(voxel).any(|other| other.is_none_or(|other| !mask.contains(other)));
        let mut front: Vec<usize> = mask.voxels().filter(is_on_surface).collect();
        front.iter().for_each(|&voxel| mask.set(voxel, grows));
        for _ in usize::from(!grows)..layers {
            for voxel in std::mem::take(&mut front).into_iter().flat_map(neighbours).flatten() {
                if mask.contains(voxel) != grows {
                    mask.set(voxel, grows);
                    front.push(voxel);
                }
            }
        }
    }
}
