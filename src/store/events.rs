//! Each job's event log. An event is committed with the change that it announces.

use super::database::Transaction;
use super::{Result, Store};

#[derive(Debug, Clone)]
pub struct EventRow {
    /// From 1, without gaps.
    pub id: i64,
    pub kind: String,
    /// JSON
    pub data: String,
}

/// The transaction must have written the job's row, which keeps other writers out.
pub(super) async fn append(transaction: &mut Transaction, job: &str, kind: &str, data: &str) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO events (job_id, id, kind, data) SELECT $1, COALESCE(MAX(id), 0) + 1, $2, $3 FROM events WHERE job_id = $1",
    );
    query.bind(job).bind(kind).bind(data).execute(&mut *transaction).await?;
    Ok(())
}

impl Store {
    async fn find_events(&self, statement: &'static str, job: &str, number: i64) -> Result<Vec<EventRow>> {
        let rows = sqlx::query_as(statement).bind(job).bind(number).fetch_all(&self.database.readers).await?;
        Ok(rows.into_iter().map(|(id, kind, data)| EventRow { id, kind, data }).collect())
    }

    /// The next few events after the one numbered `after`.
    pub async fn events(&self, job: &str, after: i64) -> Result<Vec<EventRow>> {
        self.find_events(
            "SELECT id, kind, data FROM events WHERE job_id = $1 AND id > $2 ORDER BY id LIMIT 256",
            job,
            after,
        )
        .await
    }

    /// Oldest first. There are none only if the job is gone.
    pub async fn last_events(&self, job: &str, count: i64) -> Result<Vec<EventRow>> {
        let statement = "SELECT id, kind, data FROM events WHERE job_id = $1 ORDER BY id DESC LIMIT $2";
        Ok(self.find_events(statement, job, count).await?.into_iter().rev().collect())
    }
}
