//! The job table as a queue. A claim takes a lease, which heartbeats renew. Every later write names
//! that lease, so a worker whose job was given to another can change nothing.

use super::database::Query;
use super::jobs::change_status;
use super::{Job, Result, ResultFolder, Status, Store, events, new_id, now};
use serde_json::Value;
use sqlx::AssertSqlSafe;

pub struct Ending {
    pub status: Status,
    /// The outcome, and the result's files.
    pub result: Option<(String, ResultFolder)>,
    pub error: Option<Value>,
}

/// What a heartbeat learns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    Kept,
    CancelRequested,
    /// The job was erased, or given to another worker.
    Lost,
}

/// Which jobs a worker takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    All,
    Short,
}

/// Why a running job goes back to the queue. Only a crash counts as one of its attempts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Requeue {
    Crashed,
    Stopped,
    /// The store works, but not for this job. It lets others pass, for twice as long each time.
    Deferred,
}

/// Doublings of a second that a deferred job waits at most: about four minutes.
const MOST_DOUBLINGS: u32 = 8;

impl Store {
    /// Unix milliseconds by the database's clock, so that workers' own clocks do not matter.
    fn clock(&self) -> &'static str {
        self.database
            .pick("CAST(1000 * unixepoch('subsec') AS INTEGER)", "CAST(1000 * extract(epoch FROM now()) AS BIGINT)")
    }

    fn new_expiry(&self) -> String {
        format!("lease_expires = {} + {}", self.clock(), self.lease.as_millis())
    }

    async fn commit_status(&self, query: Query<'_>) -> Result<Option<Job>> {
        let mut transaction = self.database.begin().await?;
        let job = change_status(&mut transaction, query).await?;
        transaction.commit().await?;
        Ok(job)
    }

    /// Starts the lane's job of highest priority that has waited longest. If that needs more than `room_mb`,
    /// none is started, so that small jobs cannot starve it.
    pub async fn claim(&self, lane: Lane, room_mb: i64) -> Result<Option<Job>> {
        let statement = format!(
            "UPDATE jobs SET status = 'running', started_at = $1, attempts = attempts + 1, lease = $2, {}
             WHERE memory_mb <= $3 AND seq = (
                 SELECT seq FROM jobs WHERE status = 'queued' AND is_short >= $4 AND not_before <= {}
                 ORDER BY priority DESC, seq LIMIT 1 {}
             ) RETURNING *",
            self.new_expiry(),
            self.clock(),
            self.database.pick("", "FOR UPDATE SKIP LOCKED"),
        );
        let query = sqlx::query(AssertSqlSafe(statement)).bind(now()).bind(new_id());
        self.commit_status(query.bind(room_mb).bind(i64::from(lane == Lane::Short))).await
    }

    /// Renews the lease, and logs the progress if there is any.
    pub async fn heartbeat(&self, job: &Job, progress: Option<&str>) -> Result<Hold> {
        let statement = format!(
            "UPDATE jobs SET progress = COALESCE($3, progress), {}
             WHERE id = $1 AND lease = $2 AND status = 'running' RETURNING cancel_requested",
            self.new_expiry()
        );
        let mut transaction = self.database.begin().await?;
        let query = sqlx::query_scalar(AssertSqlSafe(statement)).bind(&job.id).bind(&job.lease).bind(progress);
        let Some::<i64>(cancel_requested) = query.fetch_all(&mut transaction).await?.pop() else {
            return Ok(Hold::Lost);
        };
        if let Some(progress) = progress {
            events::append(&mut transaction, &job.id, "progress", progress).await?;
        }
        transaction.commit().await?;
        Ok(if cancel_requested == 0 { Hold::Kept } else { Hold::CancelRequested })
    }

    /// Running jobs whose lease has run out, or with `all`, every running job.
    pub async fn abandoned(&self, all: bool) -> Result<Vec<Job>> {
        let statement =
            format!("SELECT * FROM jobs WHERE status = 'running' AND ($1 = 1 OR lease_expires < {})", self.clock());
        Ok(sqlx::query_as(AssertSqlSafe(statement)).bind(i64::from(all)).fetch_all(&self.database.readers).await?)
    }

    /// Puts a running job back, or ends it if it was cancelled meanwhile. `None` if the lease was lost.
    pub async fn requeue(&self, job: &Job, why: Requeue) -> Result<Option<Job>> {
        let statement = format!(
            "UPDATE jobs SET status = CASE cancel_requested WHEN 0 THEN 'queued' ELSE 'cancelled' END,
                             finished_at = CASE cancel_requested WHEN 0 THEN NULL ELSE $3 END,
                             progress = NULL, attempts = attempts - $4, deferrals = deferrals + $5,
                             not_before = $5 * ({} + (1000 << CAST({}(deferrals, {MOST_DOUBLINGS}) AS INTEGER)))
             WHERE id = $1 AND lease = $2 AND status = 'running' RETURNING *",
            self.clock(),
            self.database.pick("MIN", "LEAST"),
        );
        let query = sqlx::query(AssertSqlSafe(statement)).bind(&job.id).bind(&job.lease).bind(now());
        self.commit_status(query.bind(i64::from(why != Requeue::Crashed)).bind(i64::from(why == Requeue::Deferred)))
            .await
    }

    /// Ends a running job, and may be repeated. `None` if the lease was lost; then nothing is kept.
    pub async fn finish(&self, job: &Job, ending: &Ending) -> Result<Option<Job>> {
        let query = sqlx::query(
            "UPDATE jobs SET status = $3, error = $4, finished_at = $5, outcome = $6, result_folder = $7, result_sums = $8
             WHERE id = $1 AND lease = $2 AND status = 'running' RETURNING *",
        );
        let (outcome, folder) = ending.result.as_ref().map(|(outcome, folder)| (&**outcome, folder)).unzip();
        let query = query.bind(&job.id).bind(&job.lease).bind(ending.status.name());
        let query = query.bind(ending.error.as_ref().map(Value::to_string)).bind(now()).bind(outcome);
        let query = query.bind(folder.map(|folder| &*folder.name)).bind(folder.map(|folder| &*folder.sums));
        let ended = self.commit_status(query).await?;
        if let Some(folder) = folder.filter(|_| ended.is_none()) {
            // An earlier try may have been committed although its answer was lost.
            let stored = self.job(&job.owner, &job.id).await?.and_then(|job| job.result);
            if stored.is_none_or(|stored| stored.name != folder.name) {
                self.discard_result(folder).await;
            }
        }
        Ok(ended)
    }

    /// Marks a running job for its worker to end. A queued one ends at once, and is returned.
    pub async fn request_cancel(&self, id: &str) -> Result<Option<Job>> {
        let mut transaction = self.database.begin().await?;
        let query =
            sqlx::query("UPDATE jobs SET cancel_requested = 1 WHERE id = $1 AND status IN ('queued', 'running')");
        query.bind(id).execute(&mut transaction).await?;
        let query = sqlx::query(
            "UPDATE jobs SET status = 'cancelled', finished_at = $2 WHERE id = $1 AND status = 'queued' RETURNING *",
        );
        let ended = change_status(&mut transaction, query.bind(id).bind(now())).await?;
        transaction.commit().await?;
        Ok(ended)
    }
}
