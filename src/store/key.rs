//! An API key, and the keys that were read from the database a moment ago.

use super::sha256;
use serde::Serialize;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use subtle::ConstantTimeEq;

/// A key that was just read is trusted this long. Revoking or rotating waits as long, and so is complete when it returns.
pub(super) const TRUST: Duration = Duration::from_millis(250);

#[derive(Clone, Serialize)]
pub struct Key {
    /// Owns cases and jobs, and stays when the token is replaced.
    pub name: String,
    pub id: String,
    #[serde(skip)]
    pub hash: String,
    pub created_at: String,
    pub revoked_at: Option<String>,
}

impl Key {
    pub fn accepts(&self, token: &str) -> bool {
        self.revoked_at.is_none() && self.hash.as_bytes().ct_eq(sha256(token).as_bytes()).into()
    }
}

/// Live keys, each with the moment before it was read.
#[derive(Default)]
pub(super) struct RecentKeys(Mutex<Vec<(Key, Instant)>>);

impl RecentKeys {
    pub fn trusted(&self) -> MutexGuard<'_, Vec<(Key, Instant)>> {
        let mut keys = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        keys.retain(|(_, asked)| asked.elapsed() < TRUST);
        keys
    }
}
