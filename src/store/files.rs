//! A case's or a result's files, from the scratch folder to the file store and back.

use super::file_store::write_synced;
use super::{Result, Store, StoreError, new_id, sha256};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

pub(super) const CASES: &str = "cases";
pub(super) const RESULTS: &str = "results";

/// A folder being filled. Dropping it removes it.
pub struct Staging {
    folder: TempDir,
    sums: BTreeMap<String, String>,
}

/// Every attempt at a job has its own, so one that has lost its lease cannot overwrite another's.
#[derive(Debug, Clone)]
pub struct ResultFolder {
    pub(super) name: String,
    /// JSON: each file's SHA-256.
    pub(super) sums: String,
}

impl Staging {
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn write(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        self.sums.insert(name.to_owned(), sha256(bytes));
        Ok(write_synced(&self.path().join(name), bytes)?)
    }

    /// The caller syncs the file once it is written, and keeps its checksum.
    pub async fn create(&self, name: &str) -> Result<tokio::fs::File> {
        Ok(tokio::fs::File::create(self.path().join(name)).await?)
    }
}

impl Store {
    pub fn staging(&self) -> Result<Staging> {
        Ok(Staging { folder: TempDir::new_in(&self.scratch)?, sums: BTreeMap::new() })
    }

    /// For files that are needed only while a request or job lasts.
    pub fn scratch(&self) -> PathBuf {
        self.scratch.clone()
    }

    /// The case's folder on this machine. It lasts as long as the second value does.
    pub async fn case_files(&self, id: &str) -> Result<(PathBuf, TempDir)> {
        let spare = TempDir::new_in(&self.scratch)?;
        Ok((self.file_store.fetch(&format!("{CASES}/{id}"), spare.path()).await?, spare))
    }

    /// Returns the new folder's name, which tells its age to `sweep`.
    pub(super) async fn place(&self, files: &Staging, kind: &str) -> Result<String> {
        let name = new_id();
        if let Err(error) = self.file_store.put(files.path(), &format!("{kind}/{name}")).await {
            self.discard(kind, &name).await;
            return Err(error);
        }
        Ok(name)
    }

    /// Removes a folder that no row names, now or with the erasures. Failing both, `sweep` will get it.
    pub(super) async fn discard(&self, kind: &str, name: &str) {
        if let Err(error) = self.remove(kind, name).await {
            tracing::warn!(%error, "cannot remove {kind}/{name} yet");
            let query = sqlx::query("INSERT INTO erasures VALUES ($1)").bind(format!("{kind}/{name}"));
            drop(query.execute(&self.database.writer).await);
        }
    }

    pub(super) async fn remove(&self, kind: &str, name: &str) -> Result<()> {
        self.file_store.remove(&format!("{kind}/{name}")).await
    }

    pub async fn place_result(&self, files: &Staging) -> Result<ResultFolder> {
        Ok(ResultFolder { sums: serde_json::to_string(&files.sums)?, name: self.place(files, RESULTS).await? })
    }

    pub async fn discard_result(&self, folder: &ResultFolder) {
        self.discard(RESULTS, &folder.name).await;
    }

    /// `None` if the result never had this file.
    pub async fn read_result(&self, folder: &ResultFolder, name: &str) -> Result<Option<Vec<u8>>> {
        let path = format!("{RESULTS}/{}/{name}", folder.name);
        let mut sums: BTreeMap<String, String> = serde_json::from_str(&folder.sums)?;
        let Some(expected) = sums.remove(name) else { return Ok(None) };
        let bytes = self.file_store.read(&path).await?;
        let intact = tokio::task::spawn_blocking(move || bytes.filter(|bytes| sha256(bytes) == expected));
        intact.await.map_err(std::io::Error::other)?.map(Some).ok_or(StoreError::Damaged(path))
    }
}
