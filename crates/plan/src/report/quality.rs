//! How closely the dose follows the targets, all of them together.

use crate::lower::Anatomy;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The share of a prescription from which a voxel counts as treated (ICRU 50).
pub const TREATED: f64 = 0.95;

/// Of the nominal dose. With several prescriptions, the lowest is used.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Quality {
    /// van 't Riet's number at 95 % of the prescription. One is perfect.
    pub conformity: f64,
    /// In Gy. There is none if every voxel is in a target.
    pub hottest_outside_targets: Option<f64>,
    /// The volume with half the prescription, over that with all of it. There is none if no voxel has all of it.
    pub gradient_index: Option<f64>,
    /// Each target's dose in Gy: its prescription, or without one its highest coverage goal.
    pub prescriptions: std::collections::BTreeMap<String, f64>,
}

impl Anatomy {
    /// `None` without targets.
    pub(super) fn quality(&self, dose: &[f64]) -> Option<Quality> {
        let prescriptions = self.prescribed_or_covered();
        let lowest = prescriptions.values().copied().reduce(f64::min)?;
        let mut in_target = vec![false; dose.len()];
        prescriptions.keys().flat_map(|&name| &self.structures[name]).for_each(|&row| in_target[row as usize] = true);
        let volume = |is_counted: &dyn Fn(usize) -> bool| -> f64 {
            (0..dose.len()).filter(|&row| is_counted(row)).map(|row| self.row_volume(row as u32)).sum()
        };
        let over = |share: f64| volume(&|row| dose[row] >= share * lowest);
        let covered = volume(&|row| in_target[row] && dose[row] >= TREATED * lowest);
        Some(Quality {
            conformity: if covered > 0.0 {
                covered * covered / volume(&|row| in_target[row]) / over(TREATED)
            } else {
                0.0
            },
            hottest_outside_targets: (0..dose.len())
                .filter(|&row| !in_target[row])
                .map(|row| dose[row])
                .reduce(f64::max),
            gradient_index: Some(over(0.5) / over(1.0)).filter(|index| index.is_finite()),
            prescriptions: prescriptions.into_iter().map(|(name, dose)| (name.clone(), dose)).collect(),
        })
    }
}
