//! Cases: checked when they come, and again against their checksums whenever they are read back.

use super::name::check_name;
use super::{Failure, Service, blocking};
use crate::formats::{self, Part, Upload};
use crate::plan::{Case, Code};
use crate::store::{CaseRow, Erasure, NewCase, Staging, StoreError, sha256, verify_file};
use serde::{Deserialize, Serialize};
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

impl Received {
    /// The same for the same files in any order, but for the order of scenarios. It differs between
    /// owners, so nobody can learn what another has stored.
    pub(super) fn digest(&self, owner: &str) -> String {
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
        sha256(lines.concat() + owner)
    }

    pub(super) fn into_case(self, digest: String, case: &Case) -> Result<NewCase, Failure> {
        let (parts, summary) = (serde_json::to_string(&self.parts)?, serde_json::to_string(&case.summary())?);
        Ok(NewCase { files: self.files, name: None, digest, parts, summary })
    }
}

impl Service {
    fn upload(&self, folder: &Path, parts: &[StoredPart]) -> Upload {
        let part = |(index, part): (usize, &StoredPart)| Part {
            field: part.part.clone(),
            name: part.name.clone(),
            path: folder.join(index.to_string()),
        };
        Upload { parts: parts.iter().enumerate().map(part).collect(), scratch: self.store.scratch() }
    }

    async fn cached_or(
        &self,
        digest: &str,
        read: impl Future<Output = Result<Case, Failure>>,
    ) -> Result<Arc<Case>, Failure> {
        if let Some(case) = self.cache.get(digest) {
            return Ok(case);
        }
        let _turn = self.readers.acquire().await.map_err(Failure::internal)?;
        match self.cache.get(digest) {
            Some(case) => Ok(case),
            None => read.await.map(Arc::new),
        }
    }

    pub(super) async fn check_upload(&self, received: &Received, digest: &str) -> Result<Arc<Case>, Failure> {
        let (upload, limits) = (self.upload(received.files.path(), &received.parts), self.settings.limits);
        self.cached_or(digest, blocking(move || Ok(upload.read(&limits)?))).await
    }

    /// Another owner's case does not exist.
    pub async fn case_row(&self, owner: &str, id: &str) -> Result<CaseRow, Failure> {
        self.store.case(owner, id).await?.ok_or_else(|| Failure::not_found("case", id))
    }

    pub async fn load_case(&self, row: &CaseRow) -> Result<Arc<Case>, Failure> {
        let case = self.cached_or(&row.digest, self.read_stored(row)).await?;
        self.cache.insert(&row.digest, case.clone());
        Ok(case)
    }

    async fn read_stored(&self, row: &CaseRow) -> Result<Case, Failure> {
        let (parts, id): (Vec<StoredPart>, _) = (serde_json::from_str(&row.parts)?, row.id.clone());
        let (folder, _spare) = self.store.case_files(&id).await?;
        let (upload, limits) = (self.upload(&folder, &parts), self.settings.limits);
        let verify = move |(index, part): (usize, &StoredPart)| -> Result<(), StoreError> {
            verify_file(&folder.join(index.to_string()), &part.sha256, &format!("cases/{id}/{index}"))
        };
        let (intact, case) = tokio::join!(
            blocking(move || Ok(parts.iter().enumerate().try_for_each(verify)?)),
            blocking(move || Ok(upload.read(&limits)?))
        );
        intact.and(case)
    }

    pub async fn add_case(&self, owner: &str, received: Received, name: Option<String>) -> Result<CaseRow, Failure> {
        check_name(name.as_deref())?;
        let digest = received.digest(owner);
        if let Some(row) = self.store.renew_case(owner, &digest, name.as_deref()).await? {
            return Ok(row);
        }
        let case = self.check_upload(&received, &digest).await?;
        let row = self.store.insert_case(owner, NewCase { name, ..received.into_case(digest, &case)? }).await?;
        self.cache.insert(&row.digest, case);
        Ok(row)
    }

    pub async fn erase_case(&self, row: &CaseRow) -> Result<(), Failure> {
        match self.store.erase_case(&row.id, None).await? {
            Erasure::Done => self.cache.remove(&row.digest),
            Erasure::NotFound => return Err(Failure::not_found("case", &row.id)),
            Erasure::InUse => {
                return Err(Failure::new(Code::CaseInUse, "a queued or running job uses this case; cancel it first"));
            }
        }
        Ok(())
    }
}
