//! Cases: the uploaded files as they came, and a row that describes them.

use super::database::{FORMAT, Transaction};
use super::files::CASES;
use super::{Page, Result, Staging, Store, is_id, now};
use sqlx::any::AnyRow;
use sqlx::{FromRow, Row};

#[derive(Debug, Clone)]
pub struct CaseRow {
    pub id: String,
    pub name: Option<String>,
    /// Of the files and their owner.
    pub digest: String,
    /// JSON
    pub parts: String,
    /// JSON
    pub summary: String,
    pub created_at: String,
    /// That of the release which accepted the files.
    pub format: i64,
}

/// Files that have been checked, with the columns of their row.
pub struct NewCase {
    pub files: Staging,
    pub name: Option<String>,
    pub digest: String,
    pub parts: String,
    pub summary: String,
}

impl FromRow<'_, AnyRow> for CaseRow {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            name: row.try_get("name")?,
            digest: row.try_get("digest")?,
            parts: row.try_get("parts")?,
            summary: row.try_get("summary")?,
            created_at: row.try_get("created_at")?,
            format: row.try_get("format")?,
        })
    }
}

/// Returns the stored case, which is an earlier one if the same files came at the same time.
pub(super) async fn insert(transaction: &mut Transaction, owner: &str, id: &str, case: &NewCase) -> Result<CaseRow> {
    let query = sqlx::query_as(
        "INSERT INTO cases (id, owner, digest, parts, summary, created_at, name, format)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
         ON CONFLICT (digest) DO UPDATE SET used_at = $6 RETURNING *",
    );
    let query = query.bind(id).bind(owner).bind(&case.digest).bind(&case.parts).bind(&case.summary).bind(now());
    Ok(query.bind(case.name.as_deref()).bind(FORMAT).fetch_one(&mut *transaction).await?)
}

/// Renews the case's age and locks its row. False if it is gone.
pub(super) async fn touch(transaction: &mut Transaction, id: &str) -> Result<bool> {
    let query = sqlx::query("UPDATE cases SET used_at = $2 WHERE id = $1").bind(id).bind(now());
    Ok(query.execute(&mut *transaction).await?.rows_affected() > 0)
}

impl Store {
    pub async fn case(&self, owner: &str, id: &str) -> Result<Option<CaseRow>> {
        if is_id(id) {
            self.find("SELECT * FROM cases WHERE owner = $1 AND id = $2", owner, id).await
        } else {
            Ok(None)
        }
    }

    pub async fn case_with_digest(&self, owner: &str, digest: &str) -> Result<Option<CaseRow>> {
        self.find("SELECT * FROM cases WHERE owner = $1 AND digest = $2", owner, digest).await
    }

    pub async fn cases(&self, owner: &str, page: Page) -> Result<(Vec<CaseRow>, Option<i64>)> {
        let query = sqlx::query("SELECT * FROM cases WHERE owner = $1 AND seq < $2 ORDER BY seq DESC LIMIT $3");
        let query = query.bind(owner).bind(page.after.unwrap_or(i64::MAX)).bind(i64::from(page.limit) + 1);
        page.cut(&query.fetch_all(&self.database.readers).await?)
    }

    /// For a case that is uploaded again: renews its age, and its name if one is given. `None` if there is no such case.
    pub async fn renew_case(&self, owner: &str, digest: &str, name: Option<&str>) -> Result<Option<CaseRow>> {
        let query = sqlx::query_as(
            "UPDATE cases SET used_at = $3, name = COALESCE($4, name) WHERE owner = $1 AND digest = $2 RETURNING *",
        );
        Ok(query.bind(owner).bind(digest).bind(now()).bind(name).fetch_all(&self.database.writer).await?.pop())
    }

    pub async fn insert_case(&self, owner: &str, case: &NewCase) -> Result<CaseRow> {
        let id = self.place(&case.files, CASES).await?;
        let stored = async {
            let mut transaction = self.database.begin().await?;
            let row = insert(&mut transaction, owner, &id, case).await?;
            transaction.commit().await?;
            Ok(row)
        };
        let stored = stored.await;
        self.discard_unless_stored(owner, &id, &stored).await;
        stored
    }

    /// Takes a new case's files away again if its row was not committed.
    pub(super) async fn discard_unless_stored<T>(&self, owner: &str, id: &str, outcome: &Result<T>) {
        // After a lost connection, the commit may yet take effect.
        let is_decided = !outcome.as_ref().is_err_and(super::StoreError::is_passing);
        if is_decided && matches!(self.case(owner, id).await, Ok(None)) {
            self.discard(CASES, id).await;
        }
    }
}
