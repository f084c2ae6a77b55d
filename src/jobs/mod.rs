//! A job's life: checked at submission, claimed by a worker, solved on rayon, announced, recovered.

mod admission;
mod attempt;
mod blocking;
mod cache;
mod cases;
mod error;
mod follow;
mod intake;
mod isolation;
mod link;
mod memory;
mod metrics;
mod name;
mod on_ct;
mod progress;
mod results;
mod scheduling;
mod signals;
mod turn;
mod upkeep;
mod worker;

pub use blocking::blocking;
pub use cases::{Received, StoredPart};
pub use error::Failure;
pub use follow::Follower;
pub use intake::{Accepted, CaseSource, Submission};
pub use metrics::SCRAPE_PATIENCE;
pub use progress::ProgressEvent;
pub use results::{Blend, StoredResult};
pub use turn::Turn;

use crate::store::{Erasure, Job, Key, Lane, Store};
use admission::Admission;
use cache::CaseCache;
use isodose_plan::formats::Limits;
use memory::Memory;
use metrics::Metrics;
use signals::Signals;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// An upload in flight holds up to this much in buffers.
const UPLOAD_BUFFERS_MB: u32 = 20;

#[derive(Debug, Clone)]
pub struct Settings {
    pub workers: usize,
    /// Whether one more worker takes short jobs while the others are held up.
    pub has_short_lane: bool,
    /// For each worker.
    pub threads: usize,
    pub cache_bytes: usize,
    pub most_queued: u32,
    /// How long an upload may go without data.
    pub upload_timeout: Duration,
    /// How long finished jobs and unused cases are kept.
    pub retention: Option<Duration>,
    pub limits: Limits,
}

impl Settings {
    pub const DEFAULT: Self = Self {
        workers: 1,
        has_short_lane: false,
        threads: 1,
        cache_bytes: 4096 << 20,
        most_queued: 10_000,
        upload_timeout: Duration::from_secs(60),
        retention: None,
        limits: Limits::DEFAULT,
    };
}

pub struct Service {
    pub store: Store,
    pub settings: Settings,
    /// Once cancelled, streams end and running jobs go back to the queue.
    pub shutdown: CancellationToken,
    pub metrics: Metrics,
    signals: Signals,
    cache: CaseCache,
    admission: Admission,
    memory: Arc<Memory>,
    turns: Arc<Semaphore>,
    large_turn: Arc<Mutex<()>>,
    uploads: Semaphore,
    /// The API keys as they were last read, for while the database is away.
    pub known_keys: watch::Sender<Vec<Key>>,
    /// Tells idle workers to look at the queue again.
    wake: watch::Sender<()>,
}

impl Service {
    pub fn new(store: Store, settings: Settings) -> Result<Self, Failure> {
        Ok(Self {
            store,
            shutdown: CancellationToken::new(),
            metrics: Metrics::new().map_err(Failure::internal)?,
            signals: Signals::default(),
            cache: CaseCache::new(settings.cache_bytes.min((settings.limits.memory_mb as usize) << 20)),
            admission: Admission::default(),
            memory: Memory::new(settings.limits.memory_mb),
            turns: Arc::new(Semaphore::new(turn::TURNS)),
            large_turn: Arc::default(),
            // A twelfth of the limit for them all.
            uploads: Semaphore::new((settings.limits.memory_mb / 12 / UPLOAD_BUFFERS_MB).clamp(8, 256) as usize),
            known_keys: watch::Sender::default(),
            wake: watch::Sender::default(),
            settings,
        })
    }

    /// Takes up what the last process left, and starts the workers and chores. They end after `shutdown`.
    pub async fn start(self: &Arc<Self>) -> Result<JoinSet<()>, Failure> {
        self.recover(!self.store.database.is_shared()).await?;
        self.known_keys.send_replace(self.store.database.keys().await?);
        let mut tasks = JoinSet::new();
        let lanes = std::iter::repeat_n(Lane::All, self.settings.workers);
        for (index, lane) in lanes.chain(self.settings.has_short_lane.then_some(Lane::Short)).enumerate() {
            // A pool each: in a shared one, a thread waiting inside one solve could start on another.
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(self.settings.threads)
                .thread_name(move |thread| format!("solver-{index}-{thread}"))
                .start_handler(|_| scheduling::run_as_batch());
            tasks.spawn(worker::work(self.clone(), lane, pool.build().map_err(Failure::internal)?));
        }
        tasks.spawn(upkeep::do_chores(self.clone()));
        Ok(tasks)
    }

    /// Another owner's job does not exist.
    pub async fn job(&self, owner: &str, id: &str) -> Result<Job, Failure> {
        self.store.job(owner, id).await?.ok_or_else(|| Failure::not_found("job", id))
    }

    pub async fn cancel(&self, job: &Job) -> Result<Job, Failure> {
        if let Some(ended) = self.store.request_cancel(&job.id).await? {
            self.announce(&ended);
        }
        self.signals.ask_to_stop(&job.id);
        self.job(&job.owner, &job.id).await
    }

    pub async fn erase_job(&self, id: &str) -> Result<(), Failure> {
        let erasure = self.store.erase_job(id).await;
        self.signals.ask_to_stop(id);
        self.wake.send_replace(());
        if erasure? == Erasure::NotFound {
            return Err(Failure::not_found("job", id));
        }
        self.finish_erasing().await
    }

    async fn finish_erasing(&self) -> Result<(), Failure> {
        self.store.finish_erasures().await.map_err(|error| {
            let failure = Failure::from(error);
            let detail = "it is erased from the database, and its files will go as soon as the server can remove them";
            Failure { detail: detail.into(), ..failure }
        })
    }

    /// To be held while a large body arrives.
    pub async fn place_for_upload(&self) -> Result<SemaphorePermit<'_>, Failure> {
        let place = tokio::time::timeout(self.settings.upload_timeout, self.uploads.acquire()).await;
        place.map_err(|_| turn::busy("place for another upload"))?.map_err(Failure::internal)
    }

    /// Follows every change of status that this process makes.
    fn announce(&self, job: &Job) {
        tracing::info!(job = job.id, outcome = job.outcome, attempts = job.attempts, "{}", job.status.name());
        self.metrics.changes.with_label_values(&[job.status.name()]).inc();
        self.signals.announce(&job.id);
        self.wake.send_replace(());
    }
}
