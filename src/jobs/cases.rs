//! Cases: checked when they come, and again against their checksums whenever they are read back.

use super::name::check_name;
use super::{Failure, Service, Turn, blocking};
use crate::store::{CaseRow, Erasure, NewCase, Staging, StoreError, sha256, verify_file};
use isodose_plan::formats::{self, Limits, Part, Upload};
use isodose_plan::{Case, CaseSummary, Code, InputError};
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
    /// The same for the same files in any order, as long as each stays with its scenario. It differs between
    /// owners, so nobody can learn what another has stored.
    pub(super) fn digest(&self, owner: &str) -> String {
        let identities = formats::identities(&Vec::from_iter(self.parts.iter().map(|part| (&*part.part, &*part.name))));
        let line = |(identity, part): (String, &StoredPart)| format!("{identity} {}\n", part.sha256);
        let mut lines: Vec<String> = identities.into_iter().zip(&self.parts).map(line).collect();
        lines.sort();
        sha256(lines.concat() + owner)
    }

    pub(super) fn into_case(self, owner: &str, summary: &CaseSummary) -> Result<NewCase, Failure> {
        let (parts, summary) = (serde_json::to_string(&self.parts)?, serde_json::to_string(summary)?);
        Ok(NewCase { digest: self.digest(owner), files: self.files, name: None, parts, summary })
    }
}

fn read_stored(upload: &Upload, format: i64, limits: &Limits) -> Result<Case, InputError> {
    upload.read(&Limits { stored_format: Some(format), ..limits.clone() })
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

    pub(super) async fn check_upload(
        &self,
        turn: &mut Turn,
        received: &Received,
        digest: &str,
    ) -> Result<Arc<Case>, Failure> {
        let upload = self.upload(received.files.path(), &received.parts);
        match self.cache.get(digest) {
            Some(case) => Ok(case),
            None => turn.run(move |allowance| upload.read(&allowance.limits)).await.map(Arc::new),
        }
    }

    pub(super) fn keep(&self, digest: &str, case: Arc<Case>) {
        self.cache.insert(digest, case);
        self.make_room();
    }

    /// Another owner's case does not exist.
    pub async fn case_row(&self, owner: &str, id: &str) -> Result<CaseRow, Failure> {
        self.store.case(owner, id).await?.ok_or_else(|| Failure::not_found("case", id))
    }

    pub async fn load_case(&self, turn: &mut Turn, row: &CaseRow) -> Result<Arc<Case>, Failure> {
        let format = row.format;
        self.load(row, |upload| turn.run(move |allowance| read_stored(&upload, format, &allowance.limits))).await
    }

    /// In the memory that the job has reserved.
    pub(super) async fn load_case_for_job(&self, row: &CaseRow) -> Result<Arc<Case>, Failure> {
        let (limits, format) = (self.settings.limits.clone(), row.format);
        self.load(row, |upload| blocking(move || Ok(read_stored(&upload, format, &limits)?))).await
    }

    async fn load<F: Future<Output = Result<Case, Failure>>>(
        &self,
        row: &CaseRow,
        read: impl FnOnce(Upload) -> F,
    ) -> Result<Arc<Case>, Failure> {
        if let Some(case) = self.cache.get(&row.digest) {
            return Ok(case);
        }
        let (parts, id): (Vec<StoredPart>, _) = (serde_json::from_str(&row.parts)?, row.id.clone());
        let (folder, _spare) = self.store.case_files(&id).await?;
        let upload = self.upload(&folder, &parts);
        let verify = move |(index, part): (usize, &StoredPart)| -> Result<(), StoreError> {
            verify_file(&folder.join(index.to_string()), &part.sha256, &format!("cases/{id}/{index}"))
        };
        let (intact, case) =
            tokio::join!(blocking(move || Ok(parts.iter().enumerate().try_for_each(verify)?)), read(upload));
        let case = Arc::new(intact.and(case)?);
        self.keep(&row.digest, case.clone());
        Ok(case)
    }

    pub async fn add_case(
        &self,
        mut turn: Turn,
        owner: &str,
        received: Received,
        name: Option<String>,
    ) -> Result<CaseRow, Failure> {
        check_name(name.as_deref())?;
        let digest = received.digest(owner);
        if let Some(row) = self.store.renew_case(owner, &digest, name.as_deref()).await? {
            return Ok(row);
        }
        let case = self.check_upload(&mut turn, &received, &digest).await?;
        let memory = turn.keeping(case.bytes());
        let row =
            self.store.insert_case(owner, &NewCase { name, ..received.into_case(owner, &case.summary())? }).await?;
        drop(memory);
        self.keep(&row.digest, case);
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
        self.finish_erasing().await
    }
}
