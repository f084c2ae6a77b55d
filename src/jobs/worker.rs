//! Claims jobs, keeps their leases alive, and sees each to its end.

use super::attempt;
use super::isolation::caught;
use super::link::Link;
use super::signals::Signal;
use super::{Failure, Service};
use crate::store::{Ending, Hold, Job, Lane, Requeue, Status, StoreError};
use isodose_plan::Code;
use rayon::ThreadPool;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a solve gets to notice a shutdown, before its job is put back regardless.
const STOP_PATIENCE: Duration = Duration::from_secs(4);
/// A job whose worker died is run again this many times.
const MOST_RERUNS: i64 = 3;

enum Next {
    End(Ending),
    Requeue(Requeue),
}

impl Next {
    fn fail(failure: &Failure) -> Self {
        tracing::warn!(code = ?failure.code, "the job cannot be finished");
        Self::End(Ending { status: Status::Failed, result: None, error: serde_json::to_value(failure).ok() })
    }
}

impl Service {
    async fn take_step(&self, job: &Job, next: &Next) -> Result<(), StoreError> {
        let changed = match next {
            Next::End(ending) => self.store.finish(job, ending).await?,
            Next::Requeue(why) => self.store.requeue(job, *why).await?,
        };
        match changed {
            Some(job) => self.announce(&job),
            None => tracing::info!(job = job.id, "was erased, or taken over by another worker"),
        }
        Ok(())
    }

    /// Takes jobs away from workers whose lease has run out, or with `all`, from every worker.
    pub(super) async fn recover(&self, all: bool) -> Result<(), StoreError> {
        for job in self.store.abandoned(all).await? {
            tracing::warn!(job = job.id, attempts = job.attempts, "its worker died or went silent");
            self.metrics.abandoned.inc();
            let detail =
                format!("the service died {} times while running this job; it may need more memory", job.attempts);
            let is_last = job.attempts > MOST_RERUNS && !job.cancel_requested;
            let next = if is_last {
                Next::fail(&Failure::new(Code::Crashed, detail))
            } else {
                Next::Requeue(Requeue::Crashed)
            };
            self.take_step(&job, &next).await?;
        }
        Ok(())
    }
}

pub(super) async fn work(service: Arc<Service>, lane: Lane, pool: ThreadPool) {
    let (mut wake, mut memory) = (service.wake.subscribe(), service.memory.changes());
    while !service.shutdown.is_cancelled() {
        if lane == Lane::Short && service.shutdown.run_until_cancelled(service.until_held_up()).await.is_none() {
            return;
        }
        // Armed before the queue is read, so that a job which comes in between is not missed.
        wake.mark_unchanged();
        memory.mark_unchanged();
        match service.claim(lane).await {
            Ok(Some(claim)) => {
                let _timer = service.metrics.job_seconds.start_timer();
                see_through(&service, &pool, &claim.job)
                    .instrument(tracing::info_span!("job", id = claim.job.id))
                    .await;
            }
            Ok(None) => tokio::select! {
                () = service.shutdown.cancelled() => {}
                _ = wake.changed() => {}
                _ = memory.changed() => {}
            },
            Err(error) => {
                tracing::error!(%error, "cannot read the queue");
                service.shutdown.run_until_cancelled(sleep(RETRY_INTERVAL)).await;
            }
        }
    }
}

async fn see_through(service: &Arc<Service>, pool: &ThreadPool, job: &Job) {
    let (signal, link, ended) = (service.signals.of(&job.id), Arc::<Link>::default(), CancellationToken::new());
    service.announce(job);
    let give_up = async {
        service.shutdown.cancelled().await;
        link.stop.store(true, Ordering::Relaxed);
        sleep(STOP_PATIENCE).await;
    };
    let attempt = async {
        let _ended = ended.drop_guard_ref();
        tokio::select! {
            outcome = caught(attempt::run(service, pool, job, link.clone())) => outcome,
            () = give_up => Ok(None),
        }
    };
    let next = match tokio::join!(attempt, keep_lease(service, job, &signal, &link, &ended)).0 {
        Ok(Some(ending)) => Next::End(ending),
        Ok(None) => Next::Requeue(Requeue::Stopped),
        Err(failure) if failure.code == Code::Unavailable => Next::Requeue(Requeue::Deferred),
        Err(failure) => Next::fail(&failure),
    };
    settle(service, job, next).await;
    service.cache.trim();
}

/// Logs the latest progress at a steady pace, beats when there is none, and stops the solve if the job
/// has been cancelled, erased or given away.
async fn keep_lease(service: &Service, job: &Job, signal: &Signal, link: &Link, ended: &CancellationToken) {
    let mut progress = link.progress.subscribe();
    // A cancel that came before this worker held the signal is only in the row.
    if matches!(service.store.job(&job.owner, &job.id).await, Ok(None | Some(Job { cancel_requested: true, .. }))) {
        signal.doubt.notify_one();
    }
    let (mut logged, mut pace) = (None, tokio::time::Instant::now());
    loop {
        tokio::select! {
            () = ended.cancelled() => {}
            () = signal.doubt.notified() => {}
            () = sleep(service.store.lease / 4) => {}
            _ = async { (tokio::time::sleep_until(pace).await, progress.changed().await) } => {}
        }
        let (is_last, latest) = (ended.is_cancelled(), progress.borrow_and_update().clone());
        let news =
            latest.and_then(|event| serde_json::to_string(&event).ok()).filter(|event| logged.as_ref() != Some(event));
        if is_last && news.is_none() {
            return;
        }
        pace = tokio::time::Instant::now() + PROGRESS_INTERVAL;
        match service.store.heartbeat(job, news.as_deref()).await {
            Ok(Hold::Kept) => {}
            Ok(Hold::CancelRequested | Hold::Lost) => link.stop.store(true, Ordering::Relaxed),
            Err(error) => tracing::warn!(%error, "cannot renew the lease"),
        }
        logged = news.inspect(|_| signal.announce()).or(logged);
        if is_last {
            return;
        }
    }
}

/// Tries until the database takes it. If the service stops first, the job is recovered later.
async fn settle(service: &Service, job: &Job, mut next: Next) {
    while let Err(error) = service.take_step(job, &next).await {
        tracing::warn!(%error, "cannot record the job's end");
        if let Next::End(Ending { result: Some((_, folder)), .. }) = &next
            && error.is_disk_full()
        {
            service.store.discard_result(folder).await;
            next = Next::fail(&error.into());
        }
        if service.shutdown.run_until_cancelled(sleep(RETRY_INTERVAL)).await.is_none() {
            return;
        }
    }
}
