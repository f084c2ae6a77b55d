//! Keeping the database and the file store in step: that they belong together, and that nothing is left over.

use super::files::{CASES, RESULTS};
use super::{Result, Store, StoreError, timestamp};
use std::collections::HashSet;
use std::time::{Duration, Instant, SystemTime};

/// At the top of the file store. Holds the database's id.
pub(super) const LABEL: &str = "isodose-store";
/// Anyone may ask for a check, so a write that worked is trusted this long.
const PROBE_TRUST: Duration = Duration::from_secs(1);

/// A folder's name is a UUID of version 7, which starts with the time when it was placed.
fn age(name: &str) -> Duration {
    let placed = uuid::Uuid::try_parse(name).ok().and_then(|id| id.get_timestamp()).map_or(0, |time| time.to_unix().0);
    (SystemTime::UNIX_EPOCH + Duration::from_secs(placed)).elapsed().unwrap_or_default()
}

impl Store {
    async fn installation(&self) -> Result<(String, i64)> {
        Ok(sqlx::query_as("SELECT id, has_store FROM installation").fetch_one(&self.database.readers).await?)
    }

    /// Against the wrong database, every file would look like an orphan.
    pub(super) async fn pair_with_files(&self) -> Result<()> {
        let (id, has_store) = self.installation().await?;
        let refuse = |reason: &str| Err(StoreError::Refused(format!("{reason}; check --store-url and --database-url")));
        match self.file_store.read(LABEL).await? {
            Some(label) if label != id.as_bytes() => return refuse("the stored files belong to another database"),
            None if has_store != 0 && self.file_store.list(CASES).await?.is_empty() => {
                return refuse("this database keeps its files somewhere else");
            }
            label => {
                self.file_store.create(CASES).and(self.file_store.create(RESULTS))?;
                if label.is_none() {
                    self.file_store.write(LABEL, id).await?;
                }
            }
        }
        sqlx::query("UPDATE installation SET has_store = 1 WHERE has_store = 0").execute(&self.database.writer).await?;
        Ok(())
    }

    /// The statement changes nothing, yet a database that is read-only or locked refuses it.
    pub async fn check_database(&self) -> Result<()> {
        Ok(sqlx::query("UPDATE installation SET has_store = 1 WHERE id = ''")
            .execute(&self.database.writer)
            .await
            .map(drop)?)
    }

    /// Whether a job could be stored now.
    pub async fn check(&self) -> Result<()> {
        if self.file_store.read(LABEL).await? != Some(self.installation().await?.0.into_bytes()) {
            return Err(StoreError::Damaged(LABEL.into()));
        }
        self.check_database().await?;
        let mut probed_at = self.probed_at.lock().await;
        if probed_at.is_none_or(|time| time.elapsed() > PROBE_TRUST) {
            self.file_store.probe().await?;
            *probed_at = Some(Instant::now());
        }
        Ok(tokio::fs::write(self.staging()?.path().join("probe"), [0; 4096]).await?)
    }

    /// For after a failure: whether that was a sign of the database or the file store being away altogether.
    pub async fn is_away(&self) -> bool {
        self.probed_at.lock().await.take();
        self.check().await.is_err_and(|error| !error.is_disk_full())
    }

    /// Removes folders that no row names. Those younger than `grace` may be about to get their row.
    pub async fn sweep(&self, grace: Duration) -> Result<()> {
        for (kind, statement) in [
            (CASES, "SELECT id FROM cases"),
            (RESULTS, "SELECT result_folder FROM jobs WHERE result_folder IS NOT NULL"),
        ] {
            let names = self.file_store.list(kind).await?;
            let known: HashSet<String> =
                sqlx::query_scalar(statement).fetch_all(&self.database.readers).await?.into_iter().collect();
            for name in names.iter().filter(|name| !known.contains(*name) && age(name) >= grace) {
                tracing::info!("sweeping {kind}/{name}");
                self.remove(kind, name).await?;
            }
        }
        Ok(())
    }

    /// The time before which things are older than `age`, as rows write it.
    pub fn cutoff(age: Duration) -> String {
        timestamp(jiff::Timestamp::now().checked_sub(age).unwrap_or(jiff::Timestamp::UNIX_EPOCH))
    }

    /// Some of the jobs that ended before `cutoff`.
    pub async fn old_jobs(&self, cutoff: &str) -> Result<Vec<String>> {
        let query = sqlx::query_scalar("SELECT id FROM jobs WHERE finished_at < $1 LIMIT 1000");
        Ok(query.bind(cutoff).fetch_all(&self.database.readers).await?)
    }

    /// The id and digest of each case that has no jobs and was last used before `cutoff`.
    pub async fn old_cases(&self, cutoff: &str) -> Result<Vec<(String, String)>> {
        let query = sqlx::query_as(
            "SELECT id, digest FROM cases
             WHERE COALESCE(used_at, created_at) < $1 AND NOT EXISTS (SELECT 1 FROM jobs WHERE case_id = cases.id)",
        );
        Ok(query.bind(cutoff).fetch_all(&self.database.readers).await?)
    }
}
