//! API keys. A token is `isodose_ID_SECRET`; only its id and its hash are stored. The secret is 256
//! random bits, so a slow hash would add nothing.

use super::key::{Key, TRUST};
use super::{Database, Result, StoreError, now, sha256};
use ring::rand::{SecureRandom, SystemRandom};
use sqlx::any::AnyRow;
use sqlx::{FromRow, Row};
use std::time::Instant;

const PREFIX: &str = "isodose_";

impl FromRow<'_, AnyRow> for Key {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        let [name, id, hash, created_at] = ["name", "id", "hash", "created_at"].map(|column| row.try_get(column));
        Ok(Self { name: name?, id: id?, hash: hash?, created_at: created_at?, revoked_at: row.try_get("revoked_at")? })
    }
}

/// The id and the whole token.
fn new_token() -> Result<(String, String)> {
    let mut bytes = [0; 40];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| StoreError::Refused("the system gave no random numbers".into()))?;
    let id = hex::encode(&bytes[..8]);
    Ok((id.clone(), format!("{PREFIX}{id}_{}", hex::encode(&bytes[8..]))))
}

async fn outlast_trust(changed_rows: u64, name: &str) -> Result<()> {
    if changed_rows == 0 {
        return Err(StoreError::Refused(format!("there is no key named `{name}`")));
    }
    tokio::time::sleep(TRUST).await;
    Ok(())
}

impl Database {
    /// Returns its token. With `adopt`, it also owns whatever was stored while there were no keys.
    pub async fn create_key(&self, name: &str, adopt: bool) -> Result<String> {
        let ((id, token), mut transaction) = (new_token()?, self.begin().await?);
        let query = sqlx::query(
            "INSERT INTO api_keys (name, id, hash, created_at) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
        );
        if query.bind(name).bind(id).bind(sha256(&token)).bind(now()).execute(&mut transaction).await?.rows_affected()
            == 0
        {
            return Err(StoreError::Refused(format!(
                "there is a key named `{name}` already; `key rotate` replaces its token"
            )));
        }
        if adopt {
            for statement in
                ["UPDATE cases SET owner = $1 WHERE owner = ''", "UPDATE jobs SET owner = $1 WHERE owner = ''"]
            {
                sqlx::query(statement).bind(name).execute(&mut transaction).await?;
            }
        }
        transaction.commit().await?;
        Ok(token)
    }

    /// Returns the new token. The old one stops working, and a revoked key works again.
    pub async fn rotate_key(&self, name: &str) -> Result<String> {
        let (id, token) = new_token()?;
        let query = sqlx::query("UPDATE api_keys SET id = $2, hash = $3, revoked_at = NULL WHERE name = $1");
        let changed = query.bind(name).bind(id).bind(sha256(&token)).execute(&self.writer).await?.rows_affected();
        outlast_trust(changed, name).await.map(|()| token)
    }

    pub async fn revoke_key(&self, name: &str) -> Result<()> {
        let query = sqlx::query("UPDATE api_keys SET revoked_at = COALESCE(revoked_at, $2) WHERE name = $1");
        let changed = query.bind(name).bind(now()).execute(&self.writer).await?.rows_affected();
        outlast_trust(changed, name).await
    }

    pub async fn keys(&self) -> Result<Vec<Key>> {
        Ok(sqlx::query_as("SELECT * FROM api_keys ORDER BY name").fetch_all(&self.readers).await?)
    }

    /// Revoked ones count, so that revoking the last key does not open the service.
    pub async fn has_keys(&self) -> Result<bool> {
        Ok(sqlx::query("SELECT 1 FROM api_keys LIMIT 1").fetch_optional(&self.readers).await?.is_some())
    }

    /// The key with this public id, unless it is revoked.
    pub async fn live_key(&self, id: &str) -> Result<Option<Key>> {
        if !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(None);
        }
        if let Some((key, _)) = self.recent_keys.trusted().iter().find(|recent| recent.0.id == id) {
            return Ok(Some(key.clone()));
        }
        let query = sqlx::query_as("SELECT * FROM api_keys WHERE id = $1 AND revoked_at IS NULL").bind(id);
        let (asked, key): (_, Option<Key>) = (Instant::now(), query.fetch_optional(&self.readers).await?);
        self.recent_keys.trusted().extend(key.clone().map(|key| (key, asked)));
        Ok(key)
    }

    /// The id of the key that may read this job now. A job that has no owner has none.
    pub async fn key_id_of_job(&self, job: &str) -> Result<Option<String>> {
        let query = sqlx::query_scalar(
            "SELECT api_keys.id FROM jobs JOIN api_keys ON api_keys.name = owner WHERE jobs.id = $1 AND revoked_at IS NULL",
        );
        Ok(query.bind(job).fetch_optional(&self.readers).await?)
    }

    pub async fn key_for_token(&self, token: &str) -> Result<Option<Key>> {
        let Some((id, _)) = token.strip_prefix(PREFIX).and_then(|rest| rest.split_once('_')) else { return Ok(None) };
        Ok(self.live_key(id).await?.filter(|key| key.accepts(token)))
    }
}
