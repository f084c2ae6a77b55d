//! One structure's voxels, with their sizes.

use super::dvh::Distribution;
use crate::error::InputError;

pub struct Volume<'a> {
    pub name: &'a str,
    /// At least one.
    pub rows: &'a [u32],
    /// In cc if `is_in_cc`.
    pub sizes: Vec<f64>,
    pub is_in_cc: bool,
    /// What lies past the rows, and has no dose.
    pub outside: f64,
}

/// The voxels as (value, size), followed by a part of size `outside` that has the value `at_no_dose`.
pub fn with_outside(mut voxels: Vec<(f64, f64)>, outside: f64, at_no_dose: f64) -> Vec<(f64, f64)> {
    if outside > 0.0 {
        // D runs between the middles of voxels, so the part needs one of ordinary size at each end.
        let mean = voxels.iter().map(|voxel| voxel.1).sum::<f64>() / voxels.len() as f64;
        let sizes = if outside > 2.5 * mean { vec![mean, outside - 2.0 * mean, mean] } else { vec![outside] };
        voxels.extend(sizes.into_iter().map(|size| (at_no_dose, size)));
    }
    voxels
}

impl Volume<'_> {
    pub fn total(&self) -> f64 {
        self.sizes.iter().sum::<f64>() + self.outside
    }

    /// The part outside, over the part in the rows.
    pub fn outside_ratio(&self) -> f64 {
        self.outside / self.sizes.iter().sum::<f64>()
    }

    /// Each row's share of the part in the rows.
    pub fn shares(&self) -> Vec<f64> {
        // Equal voxels have exactly 1/n, whatever their volume.
        let total = self.sizes.iter().map(|size| size / self.sizes[0]).sum::<f64>();
        self.sizes.iter().map(|size| size / self.sizes[0] / total).collect()
    }

    pub fn cc(&self) -> Result<f64, InputError> {
        let missing = "a volume in cc needs voxel volumes: send `geometry` with a `grid` or `voxel_volumes_cc`, or a matRad grid with its `resolution`";
        self.is_in_cc.then(|| self.total()).ok_or_else(|| InputError::missing("", missing))
    }

    pub fn holds(&self, cc: f64) -> bool {
        cc <= self.total() * (1.0 + 1e-9)
    }

    pub fn share_of_cc(&self, cc: f64) -> Result<f64, InputError> {
        let total = self.cc()?;
        let too_much =
            || InputError::invalid("", format!("{cc} cc is more than all of `{}`, which is {total:.3} cc", self.name));
        self.holds(cc).then(|| (cc / total).min(1.0)).ok_or_else(too_much)
    }

    pub fn distribution(&self, dose: &[f64]) -> Distribution {
        let voxels = self.rows.iter().map(|&row| dose[row as usize]).zip(self.sizes.iter().copied()).collect();
        Distribution::new(with_outside(voxels, self.outside, 0.0))
    }
}
