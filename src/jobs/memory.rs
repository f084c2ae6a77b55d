//! The memory that running jobs and large requests have taken, out of `--max-memory-mb`.

use std::sync::Arc;
use tokio::sync::watch;

pub(super) struct Memory {
    limit_mb: i64,
    reserved_mb: watch::Sender<i64>,
}

/// Given back when it is dropped.
pub(super) struct Reservation {
    memory: Arc<Memory>,
    mb: i64,
}

impl Memory {
    pub fn new(limit_mb: u32) -> Arc<Self> {
        Arc::new(Self { limit_mb: limit_mb.into(), reserved_mb: watch::Sender::default() })
    }

    pub fn reserved_mb(&self) -> i64 {
        *self.reserved_mb.borrow()
    }

    pub fn free_mb(&self) -> i64 {
        (self.limit_mb - self.reserved_mb()).max(0)
    }

    /// Whether or not that much is free.
    pub fn reserve(self: &Arc<Self>, mb: i64) -> Reservation {
        self.reserved_mb.send_modify(|reserved| *reserved += mb);
        Reservation { memory: self.clone(), mb }
    }

    pub fn changes(&self) -> watch::Receiver<i64> {
        self.reserved_mb.subscribe()
    }

    pub async fn until_within_limit(&self) {
        drop(self.changes().wait_for(|&reserved| reserved <= self.limit_mb).await);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.memory.reserved_mb.send_modify(|reserved| *reserved -= self.mb);
    }
}
