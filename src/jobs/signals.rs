//! In-memory signals for single jobs: "there are new events", and "stop solving".

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use tokio::sync::watch;

#[derive(Default)]
pub struct Signals(Mutex<HashMap<String, Weak<Signal>>>);

/// Lives for as long as a worker or a stream holds it.
#[derive(Default)]
pub struct Signal {
    /// Carries no data and never waits, so a slow listener holds nobody up.
    pub news: watch::Sender<()>,
    pub stop: AtomicBool,
}

impl Signals {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Weak<Signal>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn of(&self, job: &str) -> Arc<Signal> {
        let mut all = self.all();
        all.get(job).and_then(Weak::upgrade).unwrap_or_else(|| {
            let signal = Arc::default();
            all.retain(|_, signal| signal.strong_count() > 0);
            all.insert(job.to_owned(), Arc::downgrade(&signal));
            signal
        })
    }

    pub(super) fn announce(&self, job: &str) {
        self.of(job).news.send_replace(());
    }

    pub(super) fn stop(&self, job: &str) {
        self.of(job).stop.store(true, Ordering::Relaxed);
    }
}
