//! A patient: dose-influence matrices, structures and, if known, `geometry`. It is checked once, when made.
//! A structure's `volume` and a dose give a `dvh`.

mod beam_map;
mod companion;
mod contours;
mod ct_masks;
mod dvh;
mod geometry;
mod one_or_many;
mod outline;
pub mod phantom;
mod scenario;
mod setup;
mod study;
mod volume;

pub use beam_map::BeamMap;
pub use companion::Companion;
pub use contours::{Contours, OnRows};
pub use ct_masks::{CtMasks, Mask};
pub use dvh::{Distribution, Dvh};
pub use geometry::{Beamlets, Geometry, Grid, Structures};
pub use outline::Outline;
pub use scenario::{PerScenario, Scenario};
pub use setup::{IsocenterReading, Setup, is_angle, is_magnitude, is_position, is_radiosensitivity, is_rbe};
pub use study::{BeamData, Study};
pub use volume::{Volume, with_outside};

use super::error::{Code, InputError};
use super::model::{Model, RbeModel};
use crate::warning::{Warning, Warnings};
use indexmap::IndexMap;
use isodose_solver::Operand;
use isodose_solver::linalg::Matrix;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use utoipa::ToSchema;

pub struct Case {
    /// The dose-influence matrices.
    pub dose: PerScenario<Arc<Operand>>,
    pub companions: BTreeMap<Companion, PerScenario<Arc<Operand>>>,
    pub structures: Structures,
    pub geometry: Geometry,
    pub stated: Stated,
    pub warnings: Vec<Warning>,
}

/// What a planning tool's files say beside the matrices, structures and geometry.
#[derive(Default)]
pub struct Stated {
    /// Their own model, or why it cannot be used.
    pub model: Option<Result<Model, InputError>>,
    /// Where that model is for a variable RBE: the same terms, for a user who asks for physical dose.
    pub physical_model: Option<Model>,
    pub fractions: Option<u32>,
    /// The constant RBE that the matrices have been multiplied by.
    pub rbe: Option<f64>,
    /// The model of variable RBE that they name, whether or not they have its matrices.
    pub rbe_model: Option<RbeModel>,
    /// Whether they have a model of the RBE that cannot be read.
    pub has_unread_rbe: bool,
    /// Whether they ask for physical dose.
    pub prefers_physical: bool,
    /// For each spot: its MU for one unit of fluence, and the least MU that it can be given.
    pub spot_mu: Option<Vec<(f64, f64)>>,
    pub scenario_weights: Option<Vec<f64>>,
    /// Whether they give the scenarios probabilities that cannot be used.
    pub lacks_scenario_weights: bool,
    /// Whether their grid has no thickness, so that no volume is known in cc.
    pub lacks_voxel_size: bool,
    /// The least and most fluence of each beamlet in one fraction.
    pub fluence_bounds: Option<Vec<(f64, f64)>>,
    pub setup: Setup,
    /// The contours, where they are finer than the rows.
    pub ct_masks: Option<CtMasks>,
    /// Those of an RT Structure Set.
    pub contours: Option<Arc<Contours>>,
    /// Where the case is a CT, and its matrix only holds the place of one that a job computes.
    pub study: Option<Arc<Study>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CaseSummary {
    pub voxels: usize,
    pub beamlets: usize,
    pub nonzeros: usize,
    /// Each structure's number of voxels.
    #[schema(value_type = std::collections::BTreeMap<String, usize>)]
    pub structures: IndexMap<String, usize>,
    pub scenarios: usize,
    pub has_grid: bool,
    pub has_beamlet_positions: bool,
    /// Whether it is a CT with its contours, for which each job computes a matrix. The counts are then of a 5 mm grid.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub has_ct: bool,
    /// Those beside the dose's: `alpha_dose`, `sqrt_beta_dose` and `let_dose`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub matrices: Vec<String>,
    /// Whether a job on this case may leave out `model`.
    pub has_model: bool,
    #[serde(flatten)]
    pub said: Warnings,
}

impl Case {
    /// From the nominal matrix, which there must be, and then any other scenarios. A row listed twice in a structure counts once.
    pub fn new(matrices: Vec<Matrix>, mut structures: Structures, geometry: Geometry) -> Result<Self, InputError> {
        let (voxels, beamlets) = (matrices[0].rows(), matrices[0].columns());
        if voxels == 0 || beamlets == 0 {
            return Err(InputError::new(
                Code::ShapeMismatch,
                "/dose",
                format!("the matrix is {voxels} × {beamlets}, which is empty"),
            ));
        }
        if let Some((index, other)) =
            matrices.iter().enumerate().find(|(_, other)| (other.rows(), other.columns()) != (voxels, beamlets))
        {
            let detail = format!(
                "scenario {index} is {} × {}, but the nominal matrix is {voxels} × {beamlets}",
                other.rows(),
                other.columns()
            );
            return Err(InputError::new(Code::ShapeMismatch, "/scenario", detail));
        }
        let largest = structures.values().flatten().copied().max().unwrap_or(0) as usize;
        let (mut warnings, mut last_seen_in) = (Vec::new(), vec![usize::MAX; voxels]);
        for (index, (name, rows)) in structures.iter_mut().enumerate() {
            if let Some(place) = rows.iter().position(|&row| row as usize >= voxels) {
                let detail = format!(
                    "structure `{name}` has index {}, but the matrix has {voxels} rows. {}",
                    rows[place],
                    likely_cause(largest, voxels, beamlets)
                );
                return Err(InputError::new(Code::IndexOutOfRange, "", detail)
                    .under(place)
                    .under(name)
                    .under("structures"));
            }
            let listed = rows.len();
            rows.retain(|&row| std::mem::replace(&mut last_seen_in[row as usize], index) != index);
            if rows.len() < listed {
                warnings.push(Warning::RepeatedIndices { structure: name.clone(), count: listed - rows.len() });
            }
        }
        geometry.check(voxels, beamlets, &structures).map_err(|error| error.under("geometry"))?;
        let dose: PerScenario<_> = matrices.into_iter().map(|matrix| Arc::new(Operand::new(matrix))).collect();
        warnings.extend(
            dose.iter().find(|scenario| scenario.has_negative).map(|scenario| negative_entries(&scenario.matrix)),
        );
        Ok(Self { dose, companions: BTreeMap::new(), structures, geometry, stated: Stated::default(), warnings })
    }

    pub fn matrix(&self) -> &Matrix {
        &self.dose[Scenario::NOMINAL].matrix
    }

    /// `matrices` has one for each scenario.
    pub fn add_companion(&mut self, kind: Companion, matrices: Vec<Matrix>) -> Result<(), InputError> {
        let (name, shape) = (kind.name(), |matrix: &Matrix| (matrix.rows(), matrix.columns()));
        let detail = match matrices.iter().map(shape).find(|&other| other != shape(self.matrix())) {
            Some((rows, columns)) => format!(
                "`{name}` is {rows} × {columns}, but the dose matrix is {} × {}",
                self.matrix().rows(),
                self.matrix().columns()
            ),
            None if matrices.len() != self.dose.count() => format!(
                "there are {} of `{name}` for {} scenarios; send one for each, the nominal one first",
                matrices.len(),
                self.dose.count()
            ),
            None => {
                self.companions
                    .insert(kind, matrices.into_iter().map(|matrix| Arc::new(Operand::new(matrix))).collect());
                return Ok(());
            }
        };
        Err(InputError::new(Code::ShapeMismatch, "", detail).under(name))
    }

    /// Whether anything says that the columns are spots of protons or ions.
    pub fn has_particles(&self) -> bool {
        let has_energies = self.geometry.beamlets.as_ref().is_some_and(|spots| !spots.energy_mev.is_empty());
        let radiation = self.geometry.radiation.as_deref();
        radiation.map_or(has_energies || !self.companions.is_empty(), |radiation| radiation != "photons")
    }

    /// The factor that every dose of a plan with this checked model includes, if there is one.
    pub fn constant_rbe(&self, model: &Model) -> Option<f64> {
        model.rbe.as_ref().map_or(self.stated.rbe, |spec| spec.value)
    }

    /// Every matrix.
    pub fn operands(&self) -> impl Iterator<Item = &Arc<Operand>> {
        self.dose.iter().chain(self.companions.values().flat_map(PerScenario::iter))
    }

    pub fn bytes_of_matrices(&self) -> u64 {
        self.operands().map(|scenario| scenario.matrix.bytes() as u64).sum()
    }

    /// Memory held, with everything that solves have prepared.
    pub fn bytes(&self) -> usize {
        self.operands().map(|scenario| scenario.bytes()).sum::<usize>()
            + self.stated.ct_masks.as_ref().map_or(0, CtMasks::bytes)
            + self.stated.contours.as_ref().map_or(0, |contours| contours.bytes())
            + self.stated.study.as_ref().map_or(0, |study| study.ct.bytes() + study.body.bytes())
            + self.geometry.grid.as_ref().map_or(0, |grid| 4 * grid.voxel_of_row.len())
            + 4 * self.structures.values().map(Vec::len).sum::<usize>()
    }

    pub fn summary(&self) -> CaseSummary {
        let has_ct = self.stated.study.is_some();
        CaseSummary {
            voxels: self.matrix().rows(),
            beamlets: if has_ct { 0 } else { self.matrix().columns() },
            nonzeros: if has_ct { 0 } else { self.matrix().nonzeros() },
            has_ct,
            structures: self.structures.iter().map(|(name, rows)| (name.clone(), rows.len())).collect(),
            scenarios: self.dose.count(),
            has_grid: self.geometry.grid.is_some(),
            has_beamlet_positions: self.geometry.beamlets.is_some(),
            matrices: self.companions.keys().map(|kind| kind.name().into()).collect(),
            has_model: matches!(self.stated.model, Some(Ok(_))),
            said: self.warnings.iter().cloned().collect(),
        }
    }
}

fn negative_entries(matrix: &Matrix) -> Warning {
    let (mut count, mut lowest) = (0, (0.0, 0, 0));
    for row in 0..matrix.rows() {
        matrix.for_each_in_row(row, |column, value| {
            count += usize::from(value < 0.0);
            lowest = if value < lowest.0 { (value, row, column) } else { lowest };
        });
    }
    let (lowest, row, column) = lowest;
    Warning::NegativeEntries { count, lowest, row, column }
}

fn likely_cause(largest: usize, voxels: usize, beamlets: usize) -> &'static str {
    if largest == voxels && largest < beamlets {
        "The matrix may be transposed, or the indices 1-based"
    } else if largest == voxels {
        "The indices may be 1-based: set `index_base` to 1"
    } else if largest < beamlets {
        "The matrix may be transposed: rows must be voxels and columns beamlets"
    } else {
        "The indices may come from the CT grid, not from the dose grid that the rows follow"
    }
}
