//! Reading a job's events as they come. Followers that keep up share one read of the log's end, so
//! five hundred cost the database no more than one. Those that lag read the log by themselves.

use super::Service;
use super::signals::{Signal, Tail};
use crate::store::{EventRow, Job, StoreError};
use std::sync::Arc;

const TAIL_EVENTS: i64 = 16;

pub struct Follower {
    service: Arc<Service>,
    signal: Arc<Signal>,
    job: String,
    key_id: Option<String>,
    after: i64,
}

impl Follower {
    pub fn new(service: Arc<Service>, job: &Job, key_id: Option<String>, after: i64) -> Self {
        service.metrics.streams.inc();
        Self { signal: service.signals.of(&job.id), service, job: job.id.clone(), key_id, after: after.max(0) }
    }

    /// Waits for at least one event. `None` if no more can come, the key was revoked, or the service is stopping.
    pub async fn next(&mut self) -> Option<Vec<EventRow>> {
        let events = self.service.shutdown.run_until_cancelled(self.wait()).await?.ok()?;
        self.after = events.last()?.id;
        Some(events)
    }

    async fn wait(&self) -> Result<Vec<EventRow>, StoreError> {
        // Subscribed before the log is read, so that an event in between is not missed.
        let mut news = self.signal.news.subscribe();
        loop {
            let mut tail = self.signal.tail.lock().await;
            let version = Some(*news.borrow_and_update());
            if tail.version < version || tail.key_id != self.key_id {
                let store = &self.service.store;
                let events = store.last_events(&self.job, TAIL_EVENTS).await?;
                *tail = Tail { version, events, key_id: store.database.key_id_of_job(&self.job).await? };
            }
            if tail.key_id != self.key_id {
                return Ok(Vec::new());
            }
            if tail.events.first().is_some_and(|first| first.id - 1 > self.after) {
                drop(tail);
                return self.service.store.events(&self.job, self.after).await;
            }
            let unseen: Vec<EventRow> = tail.events.iter().filter(|event| event.id > self.after).cloned().collect();
            if !unseen.is_empty() || tail.events.last().is_none_or(|last| last.kind == "done") {
                return Ok(unseen);
            }
            drop(tail);
            drop(news.changed().await);
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.service.metrics.streams.dec();
    }
}
