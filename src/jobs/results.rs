//! A finished job's files.

use super::{Failure, Turn, blocking};
use crate::store::{Job, ResultFolder, Staging, Store, StoreError};
use isodose_plan::pencil::Backdrop;
use isodose_plan::{
    Anatomy, Assessment, Case, Code, Dvh, MOST_PLANS, Map, Maps, Outline, PerScenario, Planned, Report,
};
use isodose_solver::WarmStart;
use isodose_solver::linalg::vector::axpy;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const REPORT: &str = "result.json";
const DVH: &str = "dvh.json";
const WARM_START: &str = "warm-start.json";
/// The nominal dose, as little-endian f64.
const DOSE: &str = "dose.f64";
const FRONT: &str = "front.json";
/// Each plan's dose in each scenario, one after another.
const FRONT_DOSES: &str = "front-doses.f64";
/// Of a plan on a CT, whose dose has rows of its own.
const OUTLINE: &str = "outline.json";
const BACKDROP: &str = "backdrop.json";
const SIZE: &str = "size.json";

/// Of a result's doses.
#[derive(Default, Serialize, Deserialize)]
pub struct Size {
    pub voxels: usize,
    pub beamlets: usize,
    pub scenarios: usize,
}

/// All that blending needs beside the doses, so that it never reads the matrix.
#[derive(Serialize, Deserialize)]
struct StoredFront {
    anatomy: Anatomy,
    scenarios: usize,
    fluences: Vec<Vec<f64>>,
    objectives: Vec<Vec<f64>>,
}

/// A weighted mean of a front's plans. It meets every constraint that they all meet.
#[derive(Debug, Serialize, ToSchema)]
pub struct Blend {
    /// Scaled to sum to one.
    pub weights: Vec<f64>,
    pub fluence: Vec<f64>,
    /// The weighted mean of the plans' objective values. By convexity the blend's own are no worse.
    pub objectives_no_worse_than: Vec<f64>,
    /// The nominal dose in each row, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dose: Option<Vec<f64>>,
    #[serde(flatten)]
    pub assessment: Assessment,
}

/// As little-endian f64.
fn file_of(map: Map) -> String {
    format!("{map}.f64")
}

fn to_bytes<'a>(values: impl IntoIterator<Item = &'a f64>) -> Vec<u8> {
    values.into_iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn from_bytes(bytes: &[u8]) -> Vec<f64> {
    bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect()
}

pub(super) fn stage(
    store: &Store,
    planned: &Planned,
    anatomy: Anatomy,
    of_ct: Option<(Outline, Backdrop)>,
) -> Result<Staging, StoreError> {
    let mut files = store.staging()?;
    files.write(REPORT, &serde_json::to_vec(&planned.report)?)?;
    files.write(WARM_START, &serde_json::to_vec(&planned.warm_start)?)?;
    if let Some(dose) = planned.doses.nominal() {
        files.write(DOSE, &to_bytes(dose))?;
        files.write(DVH, &serde_json::to_vec(&planned.dvh)?)?;
    }
    if let Some((outline, backdrop)) = of_ct {
        let (voxels, beamlets) = (backdrop.hounsfield_units.len(), planned.report.fluence.len());
        files.write(SIZE, &serde_json::to_vec(&Size { voxels, beamlets, scenarios: planned.doses.count() })?)?;
        files.write(OUTLINE, &serde_json::to_vec(&outline)?)?;
        files.write(BACKDROP, &serde_json::to_vec(&backdrop)?)?;
    }
    for (map, values) in &planned.maps {
        files.write(&file_of(*map), &to_bytes(values))?;
    }
    if let Some(front) = &planned.report.front {
        let (fluences, objectives) =
            front.plans.iter().map(|plan| (plan.fluence.clone(), plan.objectives.clone())).unzip();
        files.write(
            FRONT,
            &serde_json::to_vec(&StoredFront { anatomy, scenarios: planned.doses.count(), fluences, objectives })?,
        )?;
        files.write(FRONT_DOSES, &to_bytes(planned.front_doses.iter().flat_map(PerScenario::iter).flatten()))?;
    }
    Ok(files)
}

pub struct StoredResult<'a> {
    store: &'a Store,
    folder: ResultFolder,
    pub job: Job,
}

impl<'a> StoredResult<'a> {
    pub fn of(store: &'a Store, job: Job) -> Result<Self, Failure> {
        match job.result.clone() {
            Some(folder) => Ok(Self { store, folder, job }),
            None => Err(Failure::new(
                Code::NoResult,
                format!("job `{}` has no result: it is {}", job.id, job.status.name()),
            )),
        }
    }

    /// `missing` says why a result may lack the file.
    async fn bytes(&self, name: &str, missing: &str) -> Result<Vec<u8>, Failure> {
        let Job { id, owner, .. } = &self.job;
        match self.store.read_result(&self.folder, name).await {
            Err(StoreError::Damaged(_)) if self.store.job(owner, id).await?.is_none() => {
                Err(Failure::not_found("job", id))
            }
            read => read?.ok_or_else(|| Failure::new(Code::NotFound, format!("job `{id}` {missing}"))),
        }
    }

    async fn parsed<T: DeserializeOwned + Send + 'static>(&self, name: &str, missing: &str) -> Result<T, Failure> {
        let bytes = self.bytes(name, missing).await?;
        blocking(move || Ok(serde_json::from_slice(&bytes)?)).await
    }

    /// Known without reading its case.
    pub async fn size(&self) -> Result<Size, Failure> {
        if let Some(bytes) = self.store.read_result(&self.folder, SIZE).await? {
            return Ok(serde_json::from_slice(&bytes)?);
        }
        let Some(case) = &self.job.case_id else { return Ok(Size::default()) };
        let row = self.store.case(&self.job.owner, case).await?;
        Ok(row.map(|row| serde_json::from_str(&row.summary)).transpose()?.unwrap_or_default())
    }

    /// For a plan on a CT: the case that its files are written from.
    pub async fn own_case(&self, turn: &mut Turn) -> Result<Option<Case>, Failure> {
        let Some(bytes) = self.store.read_result(&self.folder, OUTLINE).await? else { return Ok(None) };
        let Size { voxels, beamlets, .. } = self.size().await?;
        turn.reserve(2 * bytes.len() as u64, "this download").await?;
        blocking(move || Ok(Some(serde_json::from_slice::<Outline>(&bytes)?.into_case(voxels, beamlets)?))).await
    }

    pub async fn backdrop_json(&self) -> Result<Vec<u8>, Failure> {
        self.bytes(BACKDROP, "was not planned on a CT; its case has the geometry and the structures").await
    }

    pub async fn report_json(&self) -> Result<Vec<u8>, Failure> {
        self.bytes(REPORT, "has been erased").await
    }

    pub async fn report(&self) -> Result<Report, Failure> {
        self.parsed(REPORT, "has been erased").await
    }

    pub async fn warm_start(&self) -> Result<WarmStart, Failure> {
        self.parsed(WARM_START, "has been erased").await
    }

    pub async fn dvh(&self) -> Result<Dvh, Failure> {
        self.parsed(DVH, "has no case, and so no dose").await
    }

    pub async fn dose(&self) -> Result<Vec<f64>, Failure> {
        Ok(from_bytes(&self.bytes(DOSE, "has no case, and so no dose").await?))
    }

    /// With that map, if the result has it.
    pub async fn maps(&self, wanted: Option<Map>) -> Result<Maps, Failure> {
        let Some(map) = wanted else { return Ok(Maps::new()) };
        Ok(self
            .store
            .read_result(&self.folder, &file_of(map))
            .await?
            .map(|bytes| (map, from_bytes(&bytes)))
            .into_iter()
            .collect())
    }

    pub async fn blend(&self, turn: &mut Turn, weights: Vec<f64>, with_dose: bool) -> Result<Blend, Failure> {
        // Every plan's doses, and the blend's with its statistics and its JSON.
        let size = self.size().await?;
        let values = (size.voxels * size.scenarios) as u64;
        turn.reserve(values * (8 * weights.len().min(MOST_PLANS) as u64 + 100), "this front").await?;
        let missing = "has no Pareto front; give its model a `pareto` field";
        let (front, doses) =
            tokio::try_join!(self.parsed::<StoredFront>(FRONT, missing), self.bytes(FRONT_DOSES, missing))?;
        let total: f64 = weights.iter().sum();
        if weights.len() != front.fluences.len() || !total.is_normal() || weights.iter().any(|&weight| weight < 0.0) {
            let detail = format!(
                "`weights` needs one number for each of the {} plans, none negative and not all zero",
                front.fluences.len()
            );
            return Err(Failure::new(Code::InvalidValue, detail).at("/weights"));
        }
        blocking(move || {
            let weights: Vec<f64> = weights.iter().map(|weight| weight / total).collect();
            let mix = |vectors: &[Vec<f64>]| {
                let mut sum = vec![0.0; vectors[0].len()];
                vectors.iter().zip(&weights).for_each(|(vector, &weight)| axpy(weight, vector, &mut sum));
                sum
            };
            let mut dose = vec![0.0; doses.len() / 8 / weights.len()];
            for (plan, weight) in doses.chunks((8 * dose.len()).max(1)).zip(&weights) {
                dose.iter_mut()
                    .zip(plan.as_chunks().0)
                    .for_each(|(sum, &bytes)| *sum += weight * f64::from_le_bytes(bytes));
            }
            let doses: PerScenario<&[f64]> = dose.chunks((dose.len() / front.scenarios.max(1)).max(1)).collect();
            Ok(Blend {
                fluence: mix(&front.fluences),
                objectives_no_worse_than: mix(&front.objectives),
                assessment: front.anatomy.assess(&doses),
                dose: doses.nominal().filter(|_| with_dose).map(|dose| dose.to_vec()),
                weights,
            })
        })
        .await
    }
}
