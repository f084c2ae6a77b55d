//! Work that a request causes: parsing, reading a case, checking a model, writing a download. Only a few requests
//! have a turn at once. Each starts with a small allowance, and one that needs more takes it from the jobs' memory.

use super::memory::Reservation;
use super::{Failure, Service, blocking};
use isodose_plan::formats::Limits;
use isodose_plan::{Budget, Code, InputError, require_memory};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};

pub(super) const TURNS: usize = 4;
/// The allowances together are a sixth of the limit, which is half of what the default limit leaves spare.
const ALLOWANCES_IN_THE_LIMIT: u32 = 6 * TURNS as u32;
/// How long a request waits for memory that jobs are using.
const MEMORY_PATIENCE: Duration = Duration::from_secs(60);

/// Dropping it, as happens when the client goes, tells its work to stop.
pub struct Turn {
    service: Arc<Service>,
    memory_mb: u32,
    is_abandoned: Arc<AtomicBool>,
    /// The work holds these too, until it has stopped.
    place: Option<Arc<OwnedSemaphorePermit>>,
    extra: Option<Arc<Extra>>,
}

struct Extra {
    _memory: Reservation,
    /// One request at a time has extra memory, so that no two wait for each other's.
    _only: OwnedMutexGuard<()>,
}

/// What one piece of work may use.
pub struct Allowance {
    pub limits: Limits,
    job_mb: u32,
    is_abandoned: Arc<AtomicBool>,
}

impl Allowance {
    pub fn budget(&self) -> Budget<'_> {
        Budget { job_mb: self.job_mb, lowering_mb: self.limits.memory_mb, is_abandoned: &self.is_abandoned }
    }
}

pub(super) fn busy(what: &str) -> Failure {
    Failure::new(Code::QueueFull, format!("the server has no {what} to spare; try again"))
}

impl Service {
    pub(super) fn allowance_mb(&self) -> u32 {
        self.settings.limits.memory_mb / ALLOWANCES_IN_THE_LIMIT
    }

    pub async fn turn(self: &Arc<Self>) -> Result<Turn, Failure> {
        let place = Some(Arc::new(self.turns.clone().acquire_owned().await.map_err(Failure::internal)?));
        Ok(Turn {
            service: self.clone(),
            memory_mb: self.allowance_mb(),
            is_abandoned: Arc::default(),
            place,
            extra: None,
        })
    }
}

impl Turn {
    /// Runs `work` off the async threads, and again with more memory for as long as it asks for that.
    pub async fn run<T: Send + 'static>(
        &mut self,
        work: impl Fn(&Allowance) -> Result<T, InputError> + Send + Sync + 'static,
    ) -> Result<T, Failure> {
        let (work, job_mb) = (Arc::new(work), self.service.settings.limits.memory_mb);
        loop {
            let (work, held, is_abandoned) =
                (work.clone(), (self.place.clone(), self.extra.clone()), self.is_abandoned.clone());
            let limits = self.service.settings.limits.metered(self.memory_mb, is_abandoned.clone());
            let outcome = blocking(move || {
                let _held = held;
                Ok(work(&Allowance { limits, job_mb, is_abandoned }))
            });
            match outcome.await? {
                Err(InputError { wanted_mb: Some(wanted), .. }) if wanted > self.memory_mb && wanted <= job_mb => {
                    // Twice as much, so that a need which shows bit by bit takes few tries.
                    self.grow_to(wanted.max(self.memory_mb.saturating_mul(2)).min(job_mb)).await?;
                }
                Err(error) => return Err(against_the_limit(error, self.memory_mb, job_mb).into()),
                Ok(done) => return Ok(done),
            }
        }
    }

    /// For work whose need is known.
    pub async fn reserve(&mut self, bytes: u64, what: &str) -> Result<(), Failure> {
        require_memory(bytes, self.service.settings.limits.memory_mb, what)?;
        if bytes >> 20 > self.memory_mb.into() { self.grow_to((bytes >> 20) as u32).await } else { Ok(()) }
    }

    async fn grow_to(&mut self, memory_mb: u32) -> Result<(), Failure> {
        // Small requests pass while it waits.
        (self.place, self.extra) = (None, None);
        let service = &self.service;
        let extra = async {
            let only = service.large_turn.clone().lock_owned().await;
            // Reserved before it is free, so that no further job starts.
            let memory = service.memory.reserve(memory_mb.into());
            service.memory.until_within_limit().await;
            Extra { _memory: memory, _only: only }
        };
        let extra = tokio::time::timeout(MEMORY_PATIENCE, extra).await.map_err(|_| busy("memory"))?;
        service.make_room();
        (self.extra, self.memory_mb) = (Some(Arc::new(extra)), memory_mb);
        Ok(())
    }

    /// Ends the turn, but for the memory of what it made.
    pub(super) fn keeping(self, bytes: usize) -> Reservation {
        self.service.memory.reserve((bytes >> 20) as i64)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }
}

/// A refusal names the limit that the user can see, not the allowance.
fn against_the_limit(error: InputError, allowance_mb: u32, limit_mb: u32) -> InputError {
    let [allowance, limit] = [allowance_mb, limit_mb].map(|mb| format!("limit of {mb} (--max-memory-mb)"));
    InputError { detail: error.detail.replace(&allowance, &limit), ..error }
}
