//! Cases: the uploaded files as they came, and a row that describes them.

use super::{Folder, Page, Result, Staging, Store, Transaction, now};
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

#[derive(Debug, Clone)]
pub struct CaseRow {
    pub id: String,
    pub digest: String,
    /// JSON
    pub parts: String,
    /// JSON
    pub summary: String,
    pub created_at: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Erasure {
    Done,
    NotFound,
    InUse,
}

impl CaseRow {
    pub fn new(digest: String, parts: String, summary: String) -> Self {
        Self { id: super::new_id(), digest, parts, summary, created_at: now() }
    }

    fn read(row: &SqliteRow) -> Result<Self> {
        let text = |column: &str| row.try_get::<String, _>(column);
        Ok(Self {
            id: text("id")?,
            digest: text("digest")?,
            parts: text("parts")?,
            summary: text("summary")?,
            created_at: text("created_at")?,
        })
    }
}

impl Store {
    pub async fn case(&self, id: &str) -> Result<Option<CaseRow>> {
        sqlx::query("SELECT * FROM cases WHERE id = $1")
            .bind(id)
            .fetch_optional(&self.readers)
            .await?
            .as_ref()
            .map(CaseRow::read)
            .transpose()
    }

    pub async fn case_with_digest(&self, digest: &str) -> Result<Option<CaseRow>> {
        sqlx::query("SELECT * FROM cases WHERE digest = $1")
            .bind(digest)
            .fetch_optional(&self.readers)
            .await?
            .as_ref()
            .map(CaseRow::read)
            .transpose()
    }

    pub async fn cases(&self, page: Page) -> Result<(Vec<CaseRow>, Option<i64>)> {
        let query = sqlx::query("SELECT * FROM cases WHERE seq < $1 ORDER BY seq DESC LIMIT $2");
        let rows = query.bind(page.after.unwrap_or(i64::MAX)).bind(page.limit + 1).fetch_all(&self.readers).await?;
        Ok(page.cut(rows.iter().map(|row| Ok((row.try_get("seq")?, CaseRow::read(row)?))).collect::<Result<_>>()?))
    }

    /// Returns the stored case, which is an earlier one if the same files came before.
    pub async fn insert_case(&self, case: CaseRow, files: Staging) -> Result<CaseRow> {
        let (mut transaction, id) = (self.begin().await?, case.id.clone());
        let stored = async {
            let case = self.keep_case(&mut transaction, case, files).await?;
            transaction.commit().await?;
            Ok(case)
        };
        self.or_unplace(stored.await, &id).await
    }

    pub(super) async fn keep_case(
        &self,
        transaction: &mut Transaction,
        case: CaseRow,
        files: Staging,
    ) -> Result<CaseRow> {
        if let Some(row) = sqlx::query("SELECT * FROM cases WHERE digest = $1")
            .bind(&case.digest)
            .fetch_optional(&mut **transaction)
            .await?
        {
            return CaseRow::read(&row);
        }
        self.place(files, Folder::Cases, &case.id).await?;
        let query =
            sqlx::query("INSERT INTO cases (id, digest, parts, summary, created_at) VALUES ($1, $2, $3, $4, $5)");
        query
            .bind(&case.id)
            .bind(&case.digest)
            .bind(&case.parts)
            .bind(&case.summary)
            .bind(&case.created_at)
            .execute(&mut **transaction)
            .await?;
        Ok(case)
    }

    /// Takes a new case's files away again if its row was not committed.
    pub(super) async fn or_unplace<T>(&self, outcome: Result<T>, id: &str) -> Result<T> {
        if outcome.is_err() && matches!(self.case(id).await, Ok(None)) {
            self.remove(Folder::Cases, id).await?;
        }
        outcome
    }

    /// Erases the case with its finished jobs and their results.
    pub async fn erase_case(&self, id: &str) -> Result<Erasure> {
        let mut transaction = self.begin().await?;
        let jobs: Vec<(String, String)> = sqlx::query_as("SELECT id, status FROM jobs WHERE case_id = $1")
            .bind(id)
            .fetch_all(&mut *transaction)
            .await?;
        if jobs.iter().any(|job| job.1 == "queued" || job.1 == "running") {
            return Ok(Erasure::InUse);
        }
        if sqlx::query("DELETE FROM cases WHERE id = $1").bind(id).execute(&mut *transaction).await?.rows_affected()
            == 0
        {
            return Ok(Erasure::NotFound);
        }
        transaction.commit().await?;
        for (job, _) in &jobs {
            self.remove(Folder::Results, job).await?;
        }
        self.remove(Folder::Cases, id).await?;
        Ok(Erasure::Done)
    }
}
