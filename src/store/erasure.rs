//! Erasing. Deleting a row lists its folder in the table `erasures`, in the same commit. It stays there until
//! `finish_erasures` has removed the folder and emptied SQLite's log, however often that is interrupted.

use super::database::Transaction;
use super::{Result, Store};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Erasure {
    Done,
    NotFound,
    InUse,
}

#[derive(Clone, Copy)]
enum Subject<'a> {
    Job,
    Case { unused_since: Option<&'a str> },
}

const LISTED: &str = "SELECT folder FROM erasures";

async fn delete(transaction: &mut Transaction, id: &str, subject: Subject<'_>) -> Result<Erasure> {
    let statement = match subject {
        Subject::Job => "DELETE FROM jobs WHERE id = $1",
        Subject::Case { unused_since } if is_in_use(transaction, id, unused_since).await? => return Ok(Erasure::InUse),
        Subject::Case { .. } => "DELETE FROM cases WHERE id = $1",
    };
    let deleted = sqlx::query(statement).bind(id).execute(transaction).await?.rows_affected();
    Ok(if deleted == 0 { Erasure::NotFound } else { Erasure::Done })
}

/// Locks the case's row, so that the answer holds until the commit.
async fn is_in_use(transaction: &mut Transaction, id: &str, unused_since: Option<&str>) -> Result<bool> {
    let lock =
        sqlx::query_scalar("UPDATE cases SET owner = owner WHERE id = $1 RETURNING COALESCE(used_at, created_at)");
    let used_at: Option<String> = lock.bind(id).fetch_optional(&mut *transaction).await?;
    let query = sqlx::query_scalar("SELECT DISTINCT status FROM jobs WHERE case_id = $1").bind(id);
    let statuses: Vec<String> = query.fetch_all(transaction).await?;
    Ok(statuses.iter().any(|status| status == "queued" || status == "running")
        || unused_since.is_some_and(|time| !statuses.is_empty() || used_at.as_deref() >= Some(time)))
}

impl Store {
    /// Deletes the job's rows. `finish_erasures` does the rest.
    pub async fn erase_job(&self, id: &str) -> Result<Erasure> {
        self.erase(id, Subject::Job).await
    }

    /// The same for a case with its finished jobs. With `unused_since`, only if it has no jobs and was last used
    /// before then.
    pub async fn erase_case(&self, id: &str, unused_since: Option<&str>) -> Result<Erasure> {
        self.erase(id, Subject::Case { unused_since }).await
    }

    async fn erase(&self, id: &str, subject: Subject<'_>) -> Result<Erasure> {
        let attempt = async |files_first: bool| {
            let mut transaction = self.database.begin().await?;
            let erasure = delete(&mut transaction, id, subject).await?;
            if files_first {
                for folder in sqlx::query_scalar::<_, String>(LISTED).fetch_all(&mut transaction).await? {
                    self.file_store.remove(&folder).await?;
                }
            }
            transaction.commit().await?;
            Result::Ok(erasure)
        };
        match attempt(false).await {
            Err(error) if error.is_disk_full() => {
                self.reserve.release();
                attempt(true).await
            }
            done => done,
        }
    }

    /// What a reader keeps in SQLite's log stays listed for the next call.
    pub async fn finish_erasures(&self) -> Result<()> {
        let folders: Vec<String> = sqlx::query_scalar(LISTED).fetch_all(&self.database.readers).await?;
        if folders.is_empty() {
            return Ok(());
        }
        let mut removed = Ok(());
        for folder in &folders {
            removed = self.file_store.remove(folder).await;
            if removed.is_err() {
                break;
            }
        }
        let is_log_empty = match self.database.empty_log().await {
            Err(error) if error.is_disk_full() => {
                self.reserve.release();
                self.database.empty_log().await?
            }
            emptied => emptied?,
        };
        removed?;
        if is_log_empty {
            let mut transaction = self.database.begin().await?;
            for folder in &folders {
                sqlx::query("DELETE FROM erasures WHERE folder = $1").bind(folder).execute(&mut transaction).await?;
            }
            transaction.commit().await?;
            self.reserve.refill();
        }
        Ok(())
    }
}
