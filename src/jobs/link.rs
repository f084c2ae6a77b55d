//! What passes between a solve and the task that holds its lease.

use super::ProgressEvent;
use isodose_plan::Progress;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::time::Instant;
use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Link {
    pub stop: AtomicBool,
    /// Only the latest is kept, so the solver never waits.
    pub progress: watch::Sender<Option<ProgressEvent>>,
    pub started: OnceLock<Instant>,
}

impl Link {
    pub fn observe(&self, progress: Progress) {
        let seconds = self.started.get().map_or(0.0, |started| started.elapsed().as_secs_f64());
        self.progress.send_replace(Some(ProgressEvent::new(progress, seconds)));
    }
}
