//! The job table, which is also the queue.

use super::{CaseRow, Folder, Page, Result, Staging, Store, Transaction, events, now};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(rename_all = "snake_case")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Job {
    pub id: String,
    pub case_id: Option<String>,
    pub status: Status,
    /// The result's outcome, once there is a result.
    pub outcome: Option<String>,
    /// The last `progress` event.
    #[schema(value_type = Option<Object>)]
    pub progress: Option<Value>,
    /// Why it failed: a `code` and a `detail`.
    #[schema(value_type = Option<Object>)]
    pub error: Option<Value>,
    /// How many times it was started.
    pub attempts: u32,
    pub cancel_requested: bool,
    pub created_at: String,
    pub started_at: Option<String>,
    pub finished_at: Option<String>,
}

pub struct Ending {
    pub status: Status,
    /// The outcome, and the result's files.
    pub result: Option<(String, Staging)>,
    pub error: Option<Value>,
}

impl Status {
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

impl Job {
    fn read(row: &SqliteRow) -> Result<Self> {
        let json = |column: &str| -> Result<Option<Value>> {
            Ok(row.try_get::<Option<&str>, _>(column)?.map(serde_json::from_str).transpose()?)
        };
        Ok(Self {
            id: row.try_get("id")?,
            case_id: row.try_get("case_id")?,
            status: row.try_get("status")?,
            outcome: row.try_get("outcome")?,
            progress: json("progress")?,
            error: json("error")?,
            attempts: row.try_get("attempts")?,
            cancel_requested: row.try_get("cancel_requested")?,
            created_at: row.try_get("created_at")?,
            started_at: row.try_get("started_at")?,
            finished_at: row.try_get("finished_at")?,
        })
    }
}

type Query<'a> = sqlx::query::Query<'a, sqlx::Sqlite, sqlx::sqlite::SqliteArguments>;

/// Runs a statement that returns the job whose status it set, and logs the matching event.
async fn change_status(transaction: &mut Transaction, query: Query<'_>) -> Result<Option<Job>> {
    let Some(row) = query.fetch_all(&mut **transaction).await?.pop() else { return Ok(None) };
    let job = Job::read(&row)?;
    events::append(
        transaction,
        &job.id,
        if job.status.is_final() { "done" } else { "status" },
        &serde_json::to_string(&job)?,
    )
    .await?;
    Ok(Some(job))
}

impl Store {
    async fn commit_status(&self, query: Query<'_>) -> Result<Option<Job>> {
        let mut transaction = self.begin().await?;
        let job = change_status(&mut transaction, query).await?;
        transaction.commit().await?;
        Ok(job)
    }

    pub async fn job(&self, id: &str) -> Result<Option<Job>> {
        sqlx::query("SELECT * FROM jobs WHERE id = $1")
            .bind(id)
            .fetch_optional(&self.readers)
            .await?
            .as_ref()
            .map(Job::read)
            .transpose()
    }

    pub async fn model(&self, job: &str) -> Result<Option<String>> {
        Ok(sqlx::query_scalar("SELECT model FROM models WHERE job_id = $1")
            .bind(job)
            .fetch_optional(&self.readers)
            .await?)
    }

    pub async fn jobs(&self, status: Option<Status>, page: Page) -> Result<(Vec<Job>, Option<i64>)> {
        let query = match status {
            Some(status) => {
                sqlx::query("SELECT * FROM jobs WHERE status = ? AND seq < ? ORDER BY seq DESC LIMIT ?").bind(status)
            }
            None => sqlx::query("SELECT * FROM jobs WHERE seq < ? ORDER BY seq DESC LIMIT ?"),
        };
        let rows = query.bind(page.after.unwrap_or(i64::MAX)).bind(page.limit + 1).fetch_all(&self.readers).await?;
        Ok(page.cut(rows.iter().map(|row| Ok((row.try_get("seq")?, Job::read(row)?))).collect::<Result<_>>()?))
    }

    /// Stores the job, and with it the case if that comes with files. `None` if its case is gone.
    pub async fn insert_job(&self, case: Option<(CaseRow, Option<Staging>)>, model: &str) -> Result<Option<Job>> {
        let (mut transaction, new_id) =
            (self.begin().await?, case.as_ref().map(|case| case.0.id.clone()).unwrap_or_default());
        let has_files = matches!(case, Some((_, Some(_))));
        let stored = async {
            let case_id = match case {
                Some((case, Some(files))) => Some(self.keep_case(&mut transaction, case, files).await?.id),
                other => other.map(|case| case.0.id),
            };
            let query = sqlx::query(
                "INSERT INTO jobs (id, case_id, status, created_at) SELECT $1, $2, 'queued', $3
                 WHERE $2 IS NULL OR EXISTS (SELECT 1 FROM cases WHERE id = $2) RETURNING *",
            );
            let Some(job) =
                change_status(&mut transaction, query.bind(super::new_id()).bind(case_id).bind(now())).await?
            else {
                return Ok(None);
            };
            sqlx::query("INSERT INTO models (job_id, model) VALUES ($1, $2)")
                .bind(&job.id)
                .bind(model)
                .execute(&mut *transaction)
                .await?;
            transaction.commit().await?;
            Ok(Some(job))
        };
        let stored = stored.await;
        if has_files { self.or_unplace(stored, &new_id).await } else { stored }
    }

    /// Starts the job that has waited longest.
    pub async fn claim(&self) -> Result<Option<Job>> {
        let query = sqlx::query(
            "UPDATE jobs SET status = 'running', started_at = $1, attempts = attempts + 1
             WHERE seq = (SELECT MIN(seq) FROM jobs WHERE status = 'queued') RETURNING *",
        );
        self.commit_status(query.bind(now())).await
    }

    /// Puts a running job back. An orderly stop does not count as one of its attempts.
    pub async fn requeue(&self, id: &str, counts: bool) -> Result<()> {
        let query = sqlx::query(
            "UPDATE jobs SET status = 'queued', progress = NULL, attempts = attempts - $2 WHERE id = $1 AND status = 'running' RETURNING *",
        );
        self.commit_status(query.bind(id).bind(!counts)).await.map(drop)
    }

    /// Ends a running job. If it was erased meanwhile, nothing is kept.
    pub async fn finish(&self, id: &str, ending: Ending) -> Result<()> {
        let (outcome, files) = ending.result.unzip();
        if let Some(files) = files {
            self.place(files, Folder::Results, id).await?;
        }
        let query = sqlx::query(
            "UPDATE jobs SET status = $2, outcome = $3, error = $4, finished_at = $5 WHERE id = $1 AND status = 'running' RETURNING *",
        );
        let query = query
            .bind(id)
            .bind(ending.status)
            .bind(outcome)
            .bind(ending.error.map(|error| error.to_string()))
            .bind(now());
        if self.commit_status(query).await?.is_none() && self.job(id).await?.is_none() {
            self.remove(Folder::Results, id).await?;
        }
        Ok(())
    }

    /// Ends a queued job, and marks a running one for its worker to end.
    pub async fn request_cancel(&self, id: &str) -> Result<()> {
        let mut transaction = self.begin().await?;
        sqlx::query("UPDATE jobs SET cancel_requested = 1 WHERE id = $1 AND status IN ('queued', 'running')")
            .bind(id)
            .execute(&mut *transaction)
            .await?;
        let query = sqlx::query(
            "UPDATE jobs SET status = 'cancelled', finished_at = $2 WHERE id = $1 AND status = 'queued' RETURNING *",
        );
        change_status(&mut transaction, query.bind(id).bind(now())).await?;
        Ok(transaction.commit().await?)
    }

    pub async fn erase_job(&self, id: &str) -> Result<bool> {
        let was_there =
            sqlx::query("DELETE FROM jobs WHERE id = $1").bind(id).execute(&self.writer).await?.rows_affected() > 0;
        if was_there {
            self.remove(Folder::Results, id).await?;
        }
        Ok(was_there)
    }
}
