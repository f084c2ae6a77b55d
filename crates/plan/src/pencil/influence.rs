//! The matrices of a request, and the dose of a fluence with nothing cut off.

use super::beams::Errors;
use super::cut_off::{SHARE_WITHOUT_HALOS, without_halos};
use super::request::{Placed, Request};
use super::sampling::Sampling;
use crate::case::{BeamData, Companion, Geometry, Structures};
use crate::error::InputError;
use crate::lower::Budget;
use isodose_dose::{Columns, Point, Rows, particles, photons};
use isodose_solver::linalg::{Csr, Matrix, with_huge_pages};
use rayon::prelude::*;
use std::sync::Mutex;

/// A job takes about this many times its matrices, and this much for each row of the dose that is computed again.
const JOB_OVER_MATRICES: u64 = 3;
const BYTES_PER_FINE_ROW: u64 = 400;
/// The size of a matrix is estimated from a grid of this many mm.
const SAMPLED_GRID: f64 = 15.0;

/// An ordinary case, before it is put together.
pub struct Computed {
    /// For each scenario: that of the dose, and then the companions'.
    pub matrices: Vec<Vec<Matrix>>,
    pub companions: Vec<Companion>,
    pub structures: Structures,
    pub geometry: Geometry,
    /// For photons, in each scenario: each row's dose from an even fluence with the whole kernel.
    pub(super) even_doses: Vec<Vec<f32>>,
}

/// A scenario's beams, with the depths of some points.
pub struct Traced<'a> {
    beams: Vec<(Box<dyn Columns + Send + 'a>, Vec<f32>)>,
    points: &'a [Point],
}

impl Traced<'_> {
    fn borrowed(&self) -> Vec<(&dyn Columns, &[f32])> {
        self.beams.iter().map(|(field, depths)| (&**field as &dyn Columns, &depths[..])).collect()
    }

    /// Each point's, in so many matrices.
    pub fn dose(&self, mut weights: &[f64], matrices: usize) -> Vec<Vec<f32>> {
        let mut total = vec![vec![0.0; self.points.len()]; matrices];
        for (field, depths) in &self.beams {
            let own = weights.split_off(..field.count()).unwrap_or_default();
            let doses = own.iter().any(|&weight| weight != 0.0).then(|| field.dose(self.points, depths, own, matrices));
            for (total, dose) in total.iter_mut().zip(doses.into_iter().flatten()) {
                total.iter_mut().zip(dose).for_each(|(total, dose)| *total += dose);
            }
        }
        total
    }
}

impl Request {
    /// `None` if `go_on` said to stop.
    pub(super) fn trace<'a>(
        &'a self,
        points: &'a [Point],
        errors: Errors,
        go_on: &(dyn Fn() -> bool + Sync),
    ) -> Option<Traced<'a>> {
        let of_beam = |own: &'a Placed| {
            go_on().then_some(())?;
            let (beam, width) = (own.beam.shifted(errors.shift), self.beams.width);
            let field: Box<dyn Columns + Send> = match &*self.data {
                BeamData::Photons(machine) => {
                    Box::new(photons::Field::new(machine, beam, width, &own.cells, &self.density))
                }
                BeamData::Particles { machine, .. } => {
                    Box::new(particles::Field::new(machine, beam, width, &own.spots, own.shifter, &self.density))
                }
            };
            let mut depths = self.density.depths(beam.source(), points);
            depths.iter_mut().for_each(|depth| *depth *= errors.range);
            Some((field, depths))
        };
        Some(Traced { beams: self.placed.par_iter().map(of_beam).collect::<Option<_>>()?, points })
    }

    fn has_spots(&self) -> bool {
        matches!(*self.data, BeamData::Particles { .. })
    }

    /// About the most memory that the job takes, in bytes. It is refused if that is over the budget.
    pub fn admit(&self, budget: Budget) -> Result<u64, InputError> {
        let (points, scenarios) =
            (Sampling::new(&self.study, SAMPLED_GRID, None, budget)?.points, self.beams.scenarios());
        let traced = self.trace(&points, scenarios[0], &|| true);
        let entries = traced.map_or(0, |traced| Rows::starts(&points, &traced.borrowed())[points.len()]);
        let matrices = (scenarios.len() * (1 + self.data.companions().len())) as f64;
        let of_one = 8.0 * entries as f64 * (SAMPLED_GRID / self.grids[0]).powi(3);
        let of_matrices = of_one * matrices * if self.has_spots() { SHARE_WITHOUT_HALOS } else { 1.0 };
        let while_computing = (of_matrices + of_one * (1 + self.data.companions().len()) as f64) as u64;
        let fine_rows = (1000.0 * self.study.body.volume_cc() / self.grids[1].powi(3)) as u64;
        let for_a_row = BYTES_PER_FINE_ROW + 4 * (self.placed.len() * scenarios.len()) as u64 + 40 * matrices as u64;
        let bytes = (JOB_OVER_MATRICES * of_matrices as u64).max(while_computing)
            + fine_rows * for_a_row
            + (self.density.bytes() + self.study.ct.bytes()) as u64;
        budget.admit(bytes, 0).map(|()| bytes)
    }

    /// `go_on` is told the share that is done. `None` if it says to stop.
    pub fn compute(
        &self,
        budget: Budget,
        go_on: &(dyn Fn(f64) -> bool + Sync),
    ) -> Result<Option<Computed>, InputError> {
        let Sampling { structures, geometry, points } =
            Sampling::new(&self.study, self.grids[0], Some(&self.data), budget)?;
        let (geometry, companions) = (Geometry { beamlets: Some(self.beamlets()), ..geometry }, self.data.companions());
        let (scenarios, done) = (self.beams.scenarios(), Mutex::new(0.0));
        let advance = |share: f64| {
            let Ok(mut done) = done.lock() else { return false };
            *done += share / scenarios.len() as f64;
            go_on(*done)
        };
        let (mut matrices, mut even_doses) = (Vec::<Vec<Matrix>>::new(), Vec::new());
        for &errors in &scenarios {
            let Some(traced) = self.trace(&points, errors, &|| advance(0.0)) else { return Ok(None) };
            let (starts, count) = (Rows::starts(&points, &traced.borrowed()), 1 + companions.len());
            let entries = starts[points.len()];
            let kept: usize = matrices.iter().flatten().map(Matrix::nonzeros).sum();
            let bytes = 8 * (kept + count * entries) as u64;
            budget.admit(bytes, bytes)?;
            let values = (0..count).map(|_| with_huge_pages(vec![0.0; entries])).collect();
            let mut rows = Rows { starts, columns: with_huge_pages(vec![0; entries]), values };
            if !rows.fill(&points, &traced.borrowed(), &advance) {
                return Ok(None);
            }
            if self.has_spots() {
                matrices.push(without_halos(&rows, self.columns()));
            } else {
                let Rows { starts, columns, mut values } = rows;
                let shape = (points.len(), self.columns());
                matrices.push(vec![Matrix::Single(Csr::new(shape, starts, columns, values.remove(0)))]);
                even_doses.extend(traced.dose(&vec![1.0; self.columns()], 1));
            }
        }
        Ok(Some(Computed { matrices, companions, structures, geometry, even_doses }))
    }
}
