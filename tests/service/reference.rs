//! Dose statistics worked out again, the plain way, from a job's own JSON.

use crate::support::numbers;
use serde_json::Value;
use std::collections::HashMap;

/// (dose, share of the volume), hottest first.
pub struct Voxels(Vec<(f64, f64)>);

pub struct Patient {
    /// Each scenario's rows.
    matrices: Vec<Vec<Vec<f64>>>,
    /// Each structure's rows, with their shares.
    structures: HashMap<String, Vec<(usize, f64)>>,
}

impl Patient {
    pub fn new(job: &Value) -> Self {
        let matrices = std::iter::once(&job["dose"]).chain(job["scenarios"].as_array().into_iter().flatten());
        let size = |row: f64| job["geometry"]["voxel_volumes_cc"][row as usize].as_f64().unwrap_or(1.0);
        let structure = |(name, rows): (&String, &Value)| {
            let total: f64 = numbers(rows).into_iter().map(size).sum();
            (name.clone(), numbers(rows).into_iter().map(|row| (row as usize, size(row) / total)).collect())
        };
        Self {
            matrices: matrices.map(|matrix| matrix.as_array().unwrap().iter().map(numbers).collect()).collect(),
            structures: job["structures"].as_object().unwrap().iter().map(structure).collect(),
        }
    }

    /// The structure's voxels in each scenario.
    pub fn voxels(&self, structure: &str, fluence: &[f64]) -> Vec<Voxels> {
        let in_scenario = |matrix: &Vec<Vec<f64>>| {
            let dose = |row: usize| matrix[row].iter().zip(fluence).map(|(entry, x)| entry * x).sum::<f64>();
            let mut voxels: Vec<(f64, f64)> =
                self.structures[structure].iter().map(|&(row, share)| (dose(row), share)).collect();
            voxels.sort_by(|a, b| b.0.total_cmp(&a.0));
            Voxels(voxels)
        };
        self.matrices.iter().map(in_scenario).collect()
    }
}

impl Voxels {
    pub fn mean(&self) -> f64 {
        self.0.iter().map(|(dose, share)| dose * share).sum()
    }

    /// Linear between the middles of the voxels.
    pub fn dose_at(&self, share: f64) -> f64 {
        let middle = |k: usize| self.0[..k].iter().map(|voxel| voxel.1).sum::<f64>() + self.0[k].1 / 2.0;
        let wanted = middle(0) + share * (middle(self.0.len() - 1) - middle(0));
        let Some(k) = (1..self.0.len()).find(|&k| middle(k) >= wanted) else { return self.0[self.0.len() - 1].0 };
        self.0[k - 1].0 + (wanted - middle(k - 1)) / (middle(k) - middle(k - 1)) * (self.0[k].0 - self.0[k - 1].0)
    }

    pub fn share_at(&self, dose: f64) -> f64 {
        self.0.iter().filter(|voxel| voxel.0 >= dose).map(|voxel| voxel.1).sum()
    }

    /// Whether the DVH passes the corner, read both as a D and as a V.
    pub fn keeps(&self, dose: f64, share: f64, is_at_least: bool) -> bool {
        if is_at_least {
            self.dose_at(share) >= dose && self.share_at(dose) >= share - 1e-12
        } else {
            self.dose_at(share) <= dose && self.share_at(dose) <= share + 1e-12
        }
    }
}
