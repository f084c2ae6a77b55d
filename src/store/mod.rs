//! SQL and stored files. Files are made durable under a new name before the row that names them is
//! committed, and removed only after it is deleted. A crash can therefore leave only files that nothing
//! refers to, which `sweep` takes away.

mod backup;
mod cases;
mod changes;
mod checksum;
mod database;
mod erasure;
mod error;
mod events;
mod file_store;
mod files;
mod jobs;
mod key;
mod keys;
mod pool;
mod queue;
mod reserve;
mod stamps;
mod upkeep;

pub use backup::back_up;
pub use cases::{CaseRow, NewCase};
pub use changes::Change;
pub use checksum::{Checksum, sha256, verify_file};
pub use database::Database;
pub use erasure::Erasure;
pub use error::StoreError;
pub use events::EventRow;
pub use files::{ResultFolder, Staging};
pub use jobs::{Idempotency, Insertion, Job, JobFilter, NewJob, Status};
pub use key::Key;
pub use queue::{Ending, Hold, Lane, Requeue};
pub use stamps::{is_id, new_id};

use file_store::FileStore;
use reserve::Reserve;
use stamps::{now, timestamp};
use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Location {
    pub data_dir: PathBuf,
    /// PostgreSQL, in place of SQLite in `data_dir`.
    pub database_url: Option<String>,
    /// A folder or an S3 bucket, in place of `data_dir`.
    pub store_url: Option<String>,
}

pub struct Store {
    pub database: Database,
    file_store: FileStore,
    scratch: PathBuf,
    /// How long a claim lasts without a heartbeat.
    pub lease: Duration,
    reserve: Reserve,
    /// When the file store last took a write to show that it can.
    probed_at: Mutex<Option<Instant>>,
    _lock: File,
}

/// Newest first. `after` is the `next` of the page before.
#[derive(Debug, Clone, Copy)]
pub struct Page {
    pub limit: u32,
    pub after: Option<i64>,
}

impl Page {
    /// From up to `limit` + 1 rows: the items, and the next page's cursor.
    fn cut<T>(self, rows: &[sqlx::any::AnyRow]) -> Result<(Vec<T>, Option<i64>)>
    where
        T: for<'r> sqlx::FromRow<'r, sqlx::any::AnyRow>,
    {
        let (shown, more) = rows.split_at(rows.len().min(self.limit as usize));
        let next = shown.last().filter(|_| !more.is_empty()).map(|row| sqlx::Row::try_get(row, "seq")).transpose()?;
        Ok((shown.iter().map(T::from_row).collect::<sqlx::Result<_>>()?, next))
    }
}

impl Location {
    pub fn local(data_dir: PathBuf) -> Self {
        Self { data_dir, database_url: None, store_url: None }
    }

    /// A scratch folder that is this process's alone, and the lock that makes it so. Processes that
    /// share a database may share a data directory too, and then each takes the first free number.
    fn take_scratch(&self) -> Result<(PathBuf, File)> {
        file_store::create_private(&self.data_dir)?;
        let suffixes: Vec<String> = match self.database_url {
            Some(_) => (1..=1000).map(|number| format!("-{number}")).collect(),
            None => vec![String::new()],
        };
        for suffix in suffixes {
            // Windows does not lock a file that is open only for appending.
            let lock = File::options()
                .create(true)
                .write(true)
                .truncate(false)
                .open(self.data_dir.join(format!("lock{suffix}")))?;
            if lock.try_lock().is_ok() {
                return Ok((self.data_dir.join(format!("isodose-tmp{suffix}")), lock));
            }
        }
        Err(StoreError::InUse)
    }
}

impl Store {
    pub async fn open(location: &Location, lease: Duration) -> Result<Self> {
        let (scratch, lock) = location.take_scratch()?;
        let (file_store, reserve) = (FileStore::at(location)?, Reserve::of(location));
        // On a full disk, opening takes some room too.
        reserve.release();
        let database = Database::open(location, lease).await?;
        let store = Self { database, file_store, scratch, lease, reserve, probed_at: Mutex::default(), _lock: lock };
        store.pair_with_files().await?;
        file_store::remove_folder(&store.scratch)?;
        file_store::create_private(&store.scratch)?;
        if !store.database.is_shared() {
            store.sweep(Duration::ZERO).await?;
        }
        store.reserve.refill();
        Ok(store)
    }

    /// The row that `statement` finds for an owner and one more value.
    async fn find<T>(&self, statement: &'static str, owner: &str, value: &str) -> Result<Option<T>>
    where
        T: for<'r> sqlx::FromRow<'r, sqlx::any::AnyRow> + Send + Unpin,
    {
        Ok(sqlx::query_as(statement).bind(owner).bind(value).fetch_optional(&self.database.readers).await?)
    }
}
