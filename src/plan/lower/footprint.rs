//! How much memory a plan will need, known before it runs.

use super::Plan;
use crate::plan::model::Technique;
use crate::solver::{LARGEST_WORKING_SET, Method};

/// Slacks, multipliers, steps and the like, for each voxel of each term.
const BYTES_PER_TERM_ROW: u64 = 200;

/// Bytes at a plan's peak, with its case. docs/operations.md compares them with measurements.
pub struct Footprint {
    /// What grows with the matrix, and is all but certain.
    pub sparse: u64,
    /// Newton matrices over the largest working set. Where most beamlets stay closed, far less is needed.
    pub dense: u64,
}

impl Plan {
    pub fn footprint(&self) -> Footprint {
        let scenarios = self.case.as_ref().map_or(&[][..], |case| &case.scenarios);
        let matrices: u64 = scenarios.iter().map(|scenario| scenario.matrix.bytes() as u64).sum();
        // A limit's penalty shares its rows, and only one of the two is in any solve.
        let term_rows: u64 = self.problem.terms.iter().map(|term| term.rows.len() as u64).sum::<u64>()
            - self
                .limits
                .iter()
                .flat_map(|limit| &limit.terms)
                .map(|&term| self.problem.terms[term].rows.len() as u64)
                .sum::<u64>();
        let voxels = self.case.as_ref().map_or(0, |case| case.matrix().rows() as u64);
        let doses = 8 * voxels * (4 + 2 * self.model.pareto.map_or(0, |front| front.plans as u64));
        // Triangles in f32: the factor, which may need f64, and a Gram matrix for some of the objectives.
        let triangles = match self.method {
            Method::Interior(_) => 2 + self.model.objectives.len().min(4) as u64,
            _ => 0,
        };
        let dense = triangles * 2 * (self.variables().min(LARGEST_WORKING_SET) as u64).pow(2);
        // Delivery makes each matrix again over its own variables, which for segments is dense.
        let delivered = self.treatment.as_ref().map_or(0, |treatment| match treatment.technique {
            Technique::SlidingWindow => {
                if treatment.machine.leaf_widths_mm.is_empty() {
                    0
                } else {
                    4 * matrices
                }
            }
            Technique::StepAndShoot => 20 * voxels * (scenarios.len() * treatment.max_segments) as u64,
        });
        // Each matrix as it was uploaded, and again in tiles.
        Footprint {
            sparse: 2 * matrices + delivered + BYTES_PER_TERM_ROW * term_rows + scenarios.len() as u64 * doses,
            dense,
        }
    }
}
