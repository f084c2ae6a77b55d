//! Each job's event log. An event is committed with the change that it announces.

use super::{Result, Store, Transaction};

#[derive(Debug, Clone)]
pub struct EventRow {
    pub id: i64,
    pub kind: String,
    /// JSON
    pub data: String,
}

pub(super) async fn append(transaction: &mut Transaction, job: &str, kind: &str, data: &str) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO events (job_id, id, kind, data) SELECT $1, COALESCE(MAX(id), 0) + 1, $2, $3 FROM events WHERE job_id = $1",
    );
    query.bind(job).bind(kind).bind(data).execute(&mut **transaction).await?;
    Ok(())
}

impl Store {
    /// The next few events after the one numbered `after`.
    pub async fn events(&self, job: &str, after: i64) -> Result<Vec<EventRow>> {
        let query =
            sqlx::query_as("SELECT id, kind, data FROM events WHERE job_id = $1 AND id > $2 ORDER BY id LIMIT 256");
        let rows: Vec<(i64, String, String)> = query.bind(job).bind(after).fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(id, kind, data)| EventRow { id, kind, data }).collect())
    }

    pub async fn record_progress(&self, job: &str, progress: &str) -> Result<()> {
        let mut transaction = self.begin().await?;
        let query = sqlx::query("UPDATE jobs SET progress = $2 WHERE id = $1 AND status = 'running'");
        if query.bind(job).bind(progress).execute(&mut *transaction).await?.rows_affected() > 0 {
            append(&mut transaction, job, "progress", progress).await?;
        }
        Ok(transaction.commit().await?)
    }
}
