//! The job table: adding, reading and erasing. `queue` moves jobs from one status to the next.

use super::database::{Query, Transaction};
use super::files::CASES;
use super::{NewCase, Page, Result, ResultFolder, Store, cases, events, is_id, new_id, now};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, FromRow, Row};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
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
    pub attempts: i64,
    pub cancel_requested: bool,
    pub created_at: String,
    pub started_at: Option<String>,
    pub finished_at: Option<String>,
    pub name: Option<String>,
    /// Higher ones start first.
    #[serde(default)]
    pub priority: i64,
    /// What it is expected to need while it runs, in MiB.
    #[serde(default)]
    pub memory_mb: i64,
    #[serde(skip)]
    pub owner: String,
    #[serde(skip)]
    pub result: Option<ResultFolder>,
    /// As it was when the row was read. Only its holder may change a running job.
    #[serde(skip)]
    pub(super) lease: String,
    #[serde(skip)]
    pub fingerprint: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Idempotency {
    pub key: String,
    /// Of the request, to tell a repeat from another request with the same key.
    pub fingerprint: String,
}

pub struct NewJob<'a> {
    pub owner: &'a str,
    pub name: Option<&'a str>,
    pub priority: i64,
    pub memory_mb: i64,
    pub is_short: bool,
    /// JSON
    pub model: &'a str,
    pub idempotency: Option<&'a Idempotency>,
    /// A stored case, or else one to store with the job, or neither.
    pub case_id: Option<&'a str>,
    pub new_case: Option<NewCase>,
}

pub enum Insertion {
    Queued(Job),
    /// An earlier job has this idempotency key.
    Repeated(Job),
    QueueFull,
    CaseGone,
}

#[derive(Default)]
pub struct JobFilter<'a> {
    pub status: Option<Status>,
    pub case_id: Option<&'a str>,
}

impl Status {
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }

    pub fn name(self) -> &'static str {
        ["queued", "running", "succeeded", "failed", "cancelled"][self as usize]
    }
}

impl FromRow<'_, AnyRow> for Job {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        let (optional, unreadable) = (|column| row.try_get::<Option<String>, _>(column), sqlx::Error::decode);
        let json = |column| optional(column)?.map(|text| serde_json::from_str(&text).map_err(unreadable)).transpose();
        let (id, outcome): (String, _) = (row.try_get("id")?, optional("outcome")?);
        let result =
            optional("result_folder")?.zip(optional("result_sums")?).map(|(name, sums)| ResultFolder { name, sums });
        Ok(Self {
            id,
            case_id: optional("case_id")?,
            status: serde_json::from_value(optional("status")?.into()).map_err(unreadable)?,
            result,
            outcome,
            progress: json("progress")?,
            error: json("error")?,
            attempts: row.try_get("attempts")?,
            cancel_requested: row.try_get::<i64, _>("cancel_requested")? != 0,
            created_at: row.try_get("created_at")?,
            started_at: optional("started_at")?,
            finished_at: optional("finished_at")?,
            name: optional("name")?,
            priority: row.try_get("priority")?,
            memory_mb: row.try_get("memory_mb")?,
            owner: row.try_get("owner")?,
            lease: row.try_get("lease")?,
            fingerprint: optional("fingerprint")?,
        })
    }
}

/// Runs a statement that returns the job whose status it set, and logs the matching event.
pub(super) async fn change_status(transaction: &mut Transaction, query: Query<'_>) -> Result<Option<Job>> {
    let Some(row) = query.fetch_all(&mut *transaction).await?.pop() else { return Ok(None) };
    let job = Job::from_row(&row)?;
    let kind = if job.status.is_final() { "done" } else { "status" };
    events::append(transaction, &job.id, kind, &serde_json::to_string(&job)?).await?;
    Ok(Some(job))
}

const WITH_KEY: &str = "SELECT * FROM jobs WHERE owner = $1 AND idempotency_key = $2";
const COUNT: &str = "SELECT COUNT(*) FROM jobs WHERE status = $1";

impl Store {
    pub async fn job(&self, owner: &str, id: &str) -> Result<Option<Job>> {
        if is_id(id) { self.find("SELECT * FROM jobs WHERE owner = $1 AND id = $2", owner, id).await } else { Ok(None) }
    }

    /// In one query, since clients poll this.
    pub async fn job_and_model(&self, owner: &str, id: &str) -> Result<Option<(Job, Option<String>)>> {
        if !is_id(id) {
            return Ok(None);
        }
        let query =
            sqlx::query("SELECT jobs.*, model FROM jobs LEFT JOIN models ON job_id = id WHERE owner = $1 AND id = $2");
        let row = query.bind(owner).bind(id).fetch_optional(&self.database.readers).await?;
        row.map(|row| Ok((Job::from_row(&row)?, row.try_get("model")?))).transpose()
    }

    pub async fn job_with_key(&self, owner: &str, key: &str) -> Result<Option<Job>> {
        self.find(WITH_KEY, owner, key).await
    }

    pub async fn model(&self, job: &Job) -> Result<Option<String>> {
        let query = sqlx::query_scalar("SELECT model FROM models WHERE job_id = $1").bind(&job.id);
        Ok(query.fetch_optional(&self.database.readers).await?)
    }

    pub async fn jobs(&self, owner: &str, filter: JobFilter<'_>, page: Page) -> Result<(Vec<Job>, Option<i64>)> {
        let wanted = [("status", filter.status.map(Status::name)), ("case_id", filter.case_id)];
        let wanted: Vec<(&str, &str)> = wanted.iter().filter_map(|&(column, value)| Some((column, value?))).collect();
        // Only the tests that apply, so that each combination finds its index.
        let tests: String =
            (4..).zip(&wanted).map(|(place, (column, _))| format!(" AND {column} = ${place}")).collect();
        let statement = format!("SELECT * FROM jobs WHERE owner = $1 AND seq < $2{tests} ORDER BY seq DESC LIMIT $3");
        let query = sqlx::query(AssertSqlSafe(statement)).bind(owner).bind(page.after.unwrap_or(i64::MAX));
        let query = wanted.iter().fold(query.bind(i64::from(page.limit) + 1), |query, test| query.bind(test.1));
        page.cut(&query.fetch_all(&self.database.readers).await?)
    }

    /// Of all owners.
    pub async fn count(&self, status: Status) -> Result<i64> {
        Ok(sqlx::query_scalar(COUNT).bind(status.name()).fetch_one(&self.database.readers).await?)
    }

    /// Stores the job with its new case, or neither.
    pub async fn insert_job(&self, job: NewJob<'_>, most_queued: i64) -> Result<Insertion> {
        let Some(case) = &job.new_case else { return self.commit_job(&job, None, most_queued).await };
        let folder = self.place(&case.files, CASES).await?;
        let stored = self.commit_job(&job, Some((&folder, case)), most_queued).await;
        self.discard_unless_stored(job.owner, &folder, &stored).await;
        stored
    }

    async fn commit_job(
        &self,
        job: &NewJob<'_>,
        placed: Option<(&str, &NewCase)>,
        most_queued: i64,
    ) -> Result<Insertion> {
        let mut transaction = self.database.begin().await?;
        if self.database.is_shared() {
            // Submissions take turns, as they do in SQLite, so that the checks below hold at the commit.
            sqlx::query("SELECT 1 FROM installation FOR UPDATE").execute(&mut transaction).await?;
        }
        if let Some(Idempotency { key, .. }) = job.idempotency
            && let Some(earlier) =
                sqlx::query_as(WITH_KEY).bind(job.owner).bind(key).fetch_optional(&mut transaction).await?
        {
            return Ok(Insertion::Repeated(earlier));
        }
        if sqlx::query_scalar::<_, i64>(COUNT).bind("queued").fetch_one(&mut transaction).await? >= most_queued {
            return Ok(Insertion::QueueFull);
        }
        let case_id = match (placed, job.case_id) {
            (Some((id, case)), _) => Some(cases::insert(&mut transaction, job.owner, id, case).await?.id),
            (None, Some(id)) if !cases::touch(&mut transaction, id).await? => return Ok(Insertion::CaseGone),
            (None, id) => id.map(str::to_owned),
        };
        let query = sqlx::query(
            "INSERT INTO jobs (id, case_id, created_at, owner, name, priority, memory_mb, idempotency_key, fingerprint, is_short, status)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 'queued') RETURNING *",
        );
        let (key, fingerprint) = job.idempotency.map(|given| (&*given.key, &*given.fingerprint)).unzip();
        let query = query.bind(new_id()).bind(case_id).bind(now()).bind(job.owner).bind(job.name).bind(job.priority);
        let query = query.bind(job.memory_mb).bind(key).bind(fingerprint).bind(i64::from(job.is_short));
        let stored = change_status(&mut transaction, query).await?;
        let stored = stored.ok_or(sqlx::Error::RowNotFound)?;
        let query = sqlx::query("INSERT INTO models (job_id, model) VALUES ($1, $2)").bind(&stored.id).bind(job.model);
        query.execute(&mut transaction).await?;
        transaction.commit().await?;
        Ok(Insertion::Queued(stored))
    }
}
