//! SQL and stored files. A file is written, synced and renamed into place before the row that names
//! it is committed, so a crash can leave only files that nothing refers to, which `open` sweeps away.

mod cases;
mod events;
mod files;
mod jobs;

pub use cases::{CaseRow, Erasure};
pub use events::EventRow;
pub use files::{Folder, Staging};
pub use jobs::{Ending, Job, Status};

use sqlx::migrate::MigrateError;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Sqlite, SqlitePool};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("file: {0}")]
    File(#[from] std::io::Error),
    #[error("stored data cannot be read: {0}")]
    Damaged(#[from] serde_json::Error),
    #[error("the data directory was written by a newer isodose (format {0}); it has not been changed")]
    Newer(i64),
    #[error("the data directory cannot be upgraded: {0}")]
    Migration(MigrateError),
    #[error("another isodose is using this data directory")]
    InUse,
}

impl StoreError {
    pub fn is_disk_full(&self) -> bool {
        match self {
            Self::File(error) => {
                matches!(error.kind(), std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded)
            }
            // SQLITE_FULL
            Self::Database(sqlx::Error::Database(error)) => error.code().is_some_and(|code| code == "13"),
            _ => false,
        }
    }
}

type Result<T> = std::result::Result<T, StoreError>;
type Transaction = sqlx::Transaction<'static, Sqlite>;

pub struct Store {
    root: PathBuf,
    /// One connection, so that writers queue here and never meet a busy database.
    writer: SqlitePool,
    readers: SqlitePool,
    _lock: File,
}

/// Newest first. `after` is the `next` of the page before.
#[derive(Debug, Clone, Copy)]
pub struct Page {
    pub limit: u32,
    pub after: Option<i64>,
}

impl Page {
    /// From up to `limit` + 1 rows, each with its sequence number: the items, and the next page's cursor.
    fn cut<T>(self, mut rows: Vec<(i64, T)>) -> (Vec<T>, Option<i64>) {
        let has_more = rows.len() > self.limit as usize;
        rows.truncate(self.limit as usize);
        let next = rows.last().map(|row| row.0).filter(|_| has_more);
        (rows.into_iter().map(|row| row.1).collect(), next)
    }
}

impl Store {
    pub async fn open(root: &Path) -> Result<Self> {
        files::create_private(root)?;
        let lock = File::options().create(true).append(true).open(root.join("lock"))?;
        lock.try_lock().map_err(|_| StoreError::InUse)?;
        let options = SqliteConnectOptions::new()
            .filename(root.join("isodose.db"))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(10));
        let writer = SqlitePoolOptions::new()
            .max_connections(1)
            .connect_with(options.clone().pragma("secure_delete", "ON"))
            .await?;
        sqlx::migrate!().run(&writer).await.map_err(|error| match error {
            MigrateError::VersionMissing(version) => StoreError::Newer(version),
            other => StoreError::Migration(other),
        })?;
        let readers = SqlitePoolOptions::new()
            .max_connections(4)
            .test_before_acquire(false)
            .connect_with(options.read_only(true))
            .await?;
        let store = Self { root: root.to_owned(), writer, readers, _lock: lock };
        store.sweep().await?;
        Ok(store)
    }

    pub async fn check(&self) -> Result<()> {
        sqlx::query("SELECT 1 FROM jobs LIMIT 1").fetch_optional(&self.readers).await?;
        self.staging().map(drop)
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }

    async fn begin(&self) -> Result<Transaction> {
        Ok(self.writer.begin_with("BEGIN IMMEDIATE").await?)
    }
}

fn now() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}

pub fn new_id() -> String {
    uuid::Uuid::now_v7().to_string()
}
