//! In-memory signals for single jobs. They only say when to look; the database says what is so.

use crate::store::EventRow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use tokio::sync::{Notify, watch};

#[derive(Default)]
pub struct Signals(Mutex<HashMap<String, Weak<Signal>>>);

/// Lives for as long as a worker or a stream holds it.
#[derive(Default)]
pub struct Signal {
    /// Rises when there may be new events. It never waits, so a slow listener holds nobody up.
    pub news: watch::Sender<u64>,
    /// The job may have been cancelled or erased.
    pub doubt: Notify,
    pub tail: tokio::sync::Mutex<Tail>,
}

impl Signal {
    pub fn announce(&self) {
        self.news.send_modify(|version| *version += 1);
    }
}

impl Signals {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Weak<Signal>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn held(&self, job: &str) -> Option<Arc<Signal>> {
        self.all().get(job)?.upgrade()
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

    pub fn announce(&self, job: &str) {
        self.held(job).inspect(|signal| signal.announce());
    }

    pub fn announce_all(&self) {
        self.all().values().filter_map(Weak::upgrade).for_each(|signal| signal.announce());
    }

    pub fn ask_to_stop(&self, job: &str) {
        if let Some(signal) = self.held(job) {
            signal.doubt.notify_one();
            signal.announce();
        }
    }
}

#[derive(Default)]
pub struct Tail {
    /// The signal's version before the events were read.
    pub version: Option<u64>,
    pub events: Vec<EventRow>,
    /// Read after the events, so that none of them is later than this key's revocation.
    pub key_id: Option<String>,
}
