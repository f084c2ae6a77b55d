//! What can go wrong with stored data.

use sqlx::migrate::MigrateError;
use std::io::ErrorKind;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("file: {0}")]
    File(#[from] std::io::Error),
    #[error("object store: {0}")]
    Bucket(#[from] object_store::Error),
    /// Only the place, because serde's message would quote the data.
    #[error("a stored document cannot be read at line {}, column {}", .0.line(), .0.column())]
    Unreadable(#[from] serde_json::Error),
    #[error("the stored file {0} is missing or does not match its checksum")]
    Damaged(String),
    #[error("the data was written by a newer isodose (format {0}); it has not been changed")]
    Newer(i64),
    #[error("the database cannot be upgraded: {0}")]
    Migration(MigrateError),
    #[error("another isodose is using this data directory")]
    InUse,
    #[error("{0}")]
    Refused(String),
}

impl StoreError {
    fn database_code(&self) -> Option<String> {
        let Self::Database(sqlx::Error::Database(error)) = self else { return None };
        error.code().map(String::from)
    }

    pub fn is_disk_full(&self) -> bool {
        match self {
            Self::File(error) => {
                matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
            }
            // SQLITE_FULL, and PostgreSQL's disk_full.
            _ => self.database_code().is_some_and(|code| code == "13" || code == "53100"),
        }
    }

    /// Whether the same thing may well work a moment later.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Bucket(_) => true,
            Self::Database(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed) => true,
            // SQLITE_BUSY; PostgreSQL's lost connections, deadlocks, crowding, restarts, timeouts and standbys.
            _ => self.database_code().is_some_and(|code| {
                code == "5"
                    || code.len() == 5
                        && ["08", "40", "533", "57", "25P03", "25006"].iter().any(|c| code.starts_with(c))
            }),
        }
    }
}
