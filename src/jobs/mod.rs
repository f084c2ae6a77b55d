//! A job's life: checked at submission, claimed by a worker, solved on rayon, announced, recovered.

mod cache;
mod error;
mod intake;
mod progress;
mod results;
mod signals;
#[cfg(test)]
mod tests;
mod worker;

pub use error::Failure;
pub use intake::{CaseSource, Received, StoredPart};
pub use progress::ProgressEvent;
pub use results::{Blend, StoredResult};

use crate::formats::Limits;
use crate::plan::{Plan, Planned};
use crate::solver::{Observer, WarmStart};
use crate::store::{Job, Store};
use cache::CaseCache;
use signals::Signals;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub workers: usize,
    /// For each worker.
    pub threads: usize,
    pub cache_bytes: usize,
    pub limits: Limits,
}

type Solve = fn(Plan, Option<WarmStart>, Observer, &AtomicBool) -> Planned;

pub struct Service {
    pub store: Store,
    pub settings: Settings,
    /// Once cancelled, streams end and running jobs go back to the queue.
    pub shutdown: CancellationToken,
    pub signals: Signals,
    cache: CaseCache,
    /// Reading a case can take gigabytes, so only a few are read at once.
    readers: Semaphore,
    queued: Notify,
    solve: Solve,
}

impl Service {
    pub fn new(store: Store, settings: Settings) -> Self {
        Self {
            store,
            settings,
            shutdown: CancellationToken::new(),
            signals: Signals::default(),
            cache: CaseCache::new(settings.cache_bytes),
            readers: Semaphore::new(2),
            queued: Notify::new(),
            solve: Plan::run,
        }
    }

    /// Takes up what the last process left, and starts the workers. They end after `shutdown`.
    pub async fn start(self: &Arc<Self>) -> Result<JoinSet<()>, Failure> {
        worker::recover(&self.store).await?;
        let mut workers = JoinSet::new();
        for index in 0..self.settings.workers {
            // A pool each: in a shared one, a thread waiting inside one solve could start on another.
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(self.settings.threads)
                .thread_name(move |thread| format!("solver-{index}-{thread}"));
            workers.spawn(worker::work(self.clone(), pool.build().map_err(Failure::internal)?));
        }
        Ok(workers)
    }

    pub async fn job(&self, id: &str) -> Result<Job, Failure> {
        self.store.job(id).await?.ok_or_else(|| Failure::not_found("job", id))
    }

    pub async fn cancel(&self, id: &str) -> Result<Job, Failure> {
        self.store.request_cancel(id).await?;
        self.signals.stop(id);
        self.signals.announce(id);
        self.job(id).await
    }

    pub async fn erase_job(&self, id: &str) -> Result<(), Failure> {
        let was_there = self.store.erase_job(id).await?;
        self.signals.stop(id);
        self.signals.announce(id);
        if was_there { Ok(()) } else { Err(Failure::not_found("job", id)) }
    }
}

/// Runs blocking work off the async threads. A panic in it becomes an error.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await.map_err(Failure::internal)?
}
