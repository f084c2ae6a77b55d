//! A job starts only when the memory that it is expected to need is free. A short one may start beside a long one.

use super::Service;
use super::memory::Reservation;
use crate::store::{Job, Lane, StoreError};
use std::time::Duration;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

/// A job that is expected to take under this long is short.
pub(super) const SHORT_SECONDS: f64 = 5.0;
/// Short jobs wait this long for the one that runs, so that a stream of them is still solved one by one.
const SHORT_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Admission {
    /// Held from counting the free memory until the claimed job has taken its share.
    claiming: Mutex<()>,
    /// When each job that is running outside the short lane started.
    running_since: watch::Sender<Vec<Instant>>,
}

/// A running job, with its share of the memory.
pub(super) struct Claim<'a> {
    service: &'a Service,
    pub job: Job,
    started: Option<Instant>,
    _memory: Reservation,
}

impl Service {
    /// Until every other worker has been busy for a while.
    pub(super) async fn until_held_up(&self) {
        let mut running = self.admission.running_since.subscribe();
        loop {
            let starts = running.borrow_and_update().clone();
            match starts.last().filter(|_| starts.len() == self.settings.workers) {
                Some(&last) if tokio::time::timeout_at(last + SHORT_WAIT, running.changed()).await.is_err() => return,
                Some(_) => {}
                None => drop(running.changed().await),
            }
        }
    }

    pub(super) async fn claim(&self, lane: Lane) -> Result<Option<Claim<'_>>, StoreError> {
        let _claiming = self.admission.claiming.lock().await;
        let room = match lane {
            // Alone, any job may try. Otherwise one that another process admitted could wait for ever.
            Lane::All if self.memory.reserved_mb() == 0 => i64::MAX,
            Lane::All => self.memory.free_mb(),
            Lane::Short => self.memory.free_mb().max(self.allowance_mb().into()),
        };
        Ok(self.store.claim(lane, room).await?.map(|job| {
            let started = (lane == Lane::All).then(Instant::now);
            self.admission.running_since.send_modify(|starts| starts.extend(started));
            Claim { service: self, started, _memory: self.memory.reserve(job.memory_mb), job }
        }))
    }

    /// Drops idle cases from the cache until they fit beside what is reserved.
    pub(super) fn make_room(&self) {
        self.cache.make_room((self.memory.free_mb() as usize) << 20);
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.service.admission.running_since.send_modify(|starts| {
            if let Some(place) = starts.iter().position(|&start| Some(start) == self.started) {
                starts.remove(place);
            }
        });
    }
}
