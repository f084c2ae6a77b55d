//! A job starts only when the memory that it is expected to need is free.

use super::Service;
use crate::store::{Job, StoreError};
use std::sync::atomic::{AtomicI64, Ordering};

#[derive(Default)]
pub(super) struct Admission {
    /// Held from counting the free memory until the claimed job has taken its share.
    turn: tokio::sync::Mutex<()>,
    reserved_mb: AtomicI64,
}

/// A running job, with its share of the memory.
pub(super) struct Claim<'a> {
    service: &'a Service,
    pub job: Job,
}

impl Admission {
    pub fn reserved_mb(&self) -> i64 {
        self.reserved_mb.load(Ordering::SeqCst)
    }
}

impl Service {
    pub(super) fn free_mb(&self) -> i64 {
        (i64::from(self.settings.limits.memory_mb) - self.admission.reserved_mb()).max(0)
    }

    pub(super) async fn claim(&self) -> Result<Option<Claim<'_>>, StoreError> {
        let _turn = self.admission.turn.lock().await;
        // Alone, any job may try. Otherwise one whose estimate is too high for every worker would wait for ever.
        let room = if self.admission.reserved_mb() == 0 { i64::MAX } else { self.free_mb() };
        Ok(self.store.claim(room).await?.map(|job| {
            self.admission.reserved_mb.fetch_add(job.memory_mb, Ordering::SeqCst);
            Claim { service: self, job }
        }))
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.service.admission.reserved_mb.fetch_sub(self.job.memory_mb, Ordering::SeqCst);
        self.service.wake.send_replace(());
    }
}
