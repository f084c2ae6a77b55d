//! Submissions. Everything is checked before anything is stored.

use super::{Failure, Service, StoredResult, blocking};
use crate::formats::{self, GoalFile, Part, Upload};
use crate::plan::{Case, Code, Model, Plan};
use crate::store::{CaseRow, Erasure, Folder, Job, Staging};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::path::Path;
use std::sync::Arc;
use utoipa::ToSchema;

/// One uploaded file. The k-th is stored under the name k.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct StoredPart {
    /// The form field that it came in.
    pub part: String,
    pub name: String,
    pub bytes: u64,
    pub sha256: String,
}

pub struct Received {
    pub files: Staging,
    pub parts: Vec<StoredPart>,
}

pub enum CaseSource {
    None,
    Stored(String),
    Uploaded(Received),
}

impl Received {
    /// The same for the same files in any order, but for the order of scenarios.
    fn digest(&self) -> String {
        let line = |(index, part): (usize, &StoredPart)| {
            let rank =
                self.parts[..index].iter().filter(|other| other.part == "scenario" && part.part == "scenario").count();
            format!(
                "{:?} {rank} {:?} {}\n",
                part.part,
                Some(&part.name).filter(|name| formats::name_matters(&part.part, name)),
                part.sha256
            )
        };
        let mut lines: Vec<String> = self.parts.iter().enumerate().map(line).collect();
        lines.sort();
        hex::encode(Sha256::digest(lines.concat()))
    }
}

impl Service {
    async fn read_case(&self, digest: &str, folder: &Path, parts: &[StoredPart]) -> Result<Arc<Case>, Failure> {
        if let Some(case) = self.cache.get(digest) {
            return Ok(case);
        }
        let _turn = self.readers.acquire().await.map_err(Failure::internal)?;
        let part = |(index, part): (usize, &StoredPart)| Part {
            field: part.part.clone(),
            name: part.name.clone(),
            path: folder.join(index.to_string()),
        };
        let upload = Upload { parts: parts.iter().enumerate().map(part).collect(), scratch: self.store.scratch() };
        let limits = self.settings.limits;
        match self.cache.get(digest) {
            Some(case) => Ok(case),
            None => blocking(move || Ok(Arc::new(upload.read(&limits)?))).await,
        }
    }

    pub async fn case_row(&self, id: &str) -> Result<CaseRow, Failure> {
        self.store.case(id).await?.ok_or_else(|| Failure::not_found("case", id))
    }

    pub async fn load_case(&self, row: &CaseRow) -> Result<Arc<Case>, Failure> {
        let case = self
            .read_case(
                &row.digest,
                &self.store.path(Folder::Cases, &row.id),
                &serde_json::from_str::<Vec<_>>(&row.parts)?,
            )
            .await?;
        self.cache.insert(&row.digest, case.clone());
        Ok(case)
    }

    async fn check_upload(&self, received: &Received) -> Result<(CaseRow, Arc<Case>), Failure> {
        let digest = received.digest();
        let case = self.read_case(&digest, received.files.path(), &received.parts).await?;
        Ok((
            CaseRow::new(digest, serde_json::to_string(&received.parts)?, serde_json::to_string(&case.summary())?),
            case,
        ))
    }

    pub async fn add_case(&self, received: Received) -> Result<CaseRow, Failure> {
        if let Some(row) = self.store.case_with_digest(&received.digest()).await? {
            return Ok(row);
        }
        let (row, case) = self.check_upload(&received).await?;
        let row = self.store.insert_case(row, received.files).await?;
        self.cache.insert(&row.digest, case);
        Ok(row)
    }

    pub async fn erase_case(&self, id: &str) -> Result<(), Failure> {
        let row = self.case_row(id).await?;
        match self.store.erase_case(id).await? {
            Erasure::Done => self.cache.remove(&row.digest),
            Erasure::NotFound => return Err(Failure::not_found("case", id)),
            Erasure::InUse => {
                return Err(Failure::new(Code::CaseInUse, "a queued or running job uses this case; cancel it first"));
            }
        }
        Ok(())
    }

    pub async fn submit(
        &self,
        source: CaseSource,
        model: Option<Model>,
        goals: Option<GoalFile>,
    ) -> Result<Job, Failure> {
        let (stored, case) = match source {
            CaseSource::None => (None, None),
            CaseSource::Stored(id) => {
                let row = self.case_row(&id).await.map_err(|failure| failure.at("/case_id"))?;
                let case = self.load_case(&row).await?;
                (Some((row, None)), Some(case))
            }
            CaseSource::Uploaded(received) => {
                let (row, case) = self.check_upload(&received).await?;
                (Some((row, Some(received.files))), Some(case))
            }
        };
        let model = formats::choose_model(model, goals, case.as_deref())?;
        let (text, start_from, checked_case) = (serde_json::to_string(&model)?, model.start_from.clone(), case.clone());
        let variables = blocking(move || Ok(Plan::new(checked_case, model)?.variables())).await?;
        if let Some(id) = start_from {
            self.check_start(&id, variables)
                .await
                .map_err(|failure| Failure { code: Code::InvalidValue, ..failure }.at("/model/start_from"))?;
        }
        let digest = stored.as_ref().map(|stored| stored.0.digest.clone());
        let job = self
            .store
            .insert_job(stored, &text)
            .await?
            .ok_or_else(|| Failure::new(Code::NotFound, "the case has just been erased").at("/case_id"))?;
        if let Some((digest, case)) = digest.zip(case) {
            self.cache.insert(&digest, case);
        }
        tracing::info!(job = job.id, "queued");
        self.queued.notify_one();
        Ok(job)
    }

    async fn check_start(&self, id: &str, variables: usize) -> Result<(), Failure> {
        match StoredResult::of(self, id).await?.warm_start().await?.x.len() {
            length if length == variables => Ok(()),
            length => Err(Failure::new(
                Code::InvalidValue,
                format!("job `{id}` has {length} beamlets, and this one {variables}"),
            )),
        }
    }
}
