//! Claims jobs and sees each to its end.

use super::signals::Signal;
use super::{Failure, ProgressEvent, Service, StoredPart, StoredResult, blocking, results};
use crate::plan::{Code, Model, Plan};
use crate::solver::StopReason;
use crate::store::{Ending, Job, Page, Status, Store};
use rayon::ThreadPool;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use tokio::sync::{oneshot, watch};
use tracing::Instrument;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// A job that took the process down with it is run again this many times.
const MOST_RERUNS: u32 = 3;

fn without_result(status: Status, failure: Option<&Failure>) -> Ending {
    Ending { status, result: None, error: failure.and_then(|failure| serde_json::to_value(failure).ok()) }
}

/// Jobs that are still marked as running belong to a process that died.
pub(super) async fn recover(store: &Store) -> Result<(), Failure> {
    for job in store.jobs(Some(Status::Running), Page { limit: 100_000, after: None }).await?.0 {
        tracing::warn!(job = job.id, attempts = job.attempts, "was running when the service last stopped");
        if job.cancel_requested {
            store.finish(&job.id, without_result(Status::Cancelled, None)).await?;
        } else if job.attempts > MOST_RERUNS {
            let failure = Failure::new(
                Code::Crashed,
                format!("the service died {} times while running this job; it may need more memory", job.attempts),
            );
            store.finish(&job.id, without_result(Status::Failed, Some(&failure))).await?;
        } else {
            store.requeue(&job.id, true).await?;
        }
    }
    Ok(())
}

pub(super) async fn work(service: Arc<Service>, pool: ThreadPool) {
    while !service.shutdown.is_cancelled() {
        // Armed before the queue is read, so that a job which comes in between is not missed.
        let mut woken = std::pin::pin!(service.queued.notified());
        woken.as_mut().enable();
        match service.store.claim().await {
            Ok(Some(job)) => {
                // This worker may have used up a wake-up that was meant for another job.
                service.queued.notify_one();
                let span = tracing::info_span!("job", id = job.id);
                see_through(&service, &pool, &job).instrument(span).await;
            }
            Ok(None) => drop(service.shutdown.run_until_cancelled(woken).await),
            Err(error) => {
                tracing::error!(%error, "cannot read the queue");
                service.shutdown.run_until_cancelled(tokio::time::sleep(RETRY_INTERVAL)).await;
            }
        }
    }
}

async fn see_through(service: &Arc<Service>, pool: &ThreadPool, job: &Job) {
    let signal = service.signals.of(&job.id);
    signal.news.send_replace(());
    tracing::info!("started");
    let ending = match run(service, pool, job, &signal).await {
        Ok(Some(ending)) => {
            tracing::info!(status = ?ending.status, outcome = ending.result.as_ref().map(|result| &result.0), "ended");
            service.store.finish(&job.id, ending).await.map_err(Failure::from)
        }
        Ok(None) => service.store.requeue(&job.id, false).await.map_err(Failure::from),
        Err(failure) => Err(failure),
    };
    if let Err(failure) = ending {
        tracing::warn!(code = ?failure.code, "failed");
        while service.store.finish(&job.id, without_result(Status::Failed, Some(&failure))).await.is_err()
            && !service.shutdown.is_cancelled()
        {
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }
    signal.news.send_replace(());
    service.cache.trim();
}

/// `None` if the service is stopping, and the job should run again.
async fn run(
    service: &Arc<Service>,
    pool: &ThreadPool,
    job: &Job,
    signal: &Arc<Signal>,
) -> Result<Option<Ending>, Failure> {
    // A cancel that came before this worker held the signal is only in the row.
    if service.job(&job.id).await?.cancel_requested {
        signal.stop.store(true, Ordering::Relaxed);
    }
    let text = service.store.model(&job.id).await?.ok_or_else(|| Failure::not_found("job", &job.id))?;
    let model: Model = serde_json::from_str(&text)?;
    let mut inputs = BTreeMap::from([("model".to_owned(), hex::encode(Sha256::digest(&text)))]);
    let mut case = None;
    if let Some(id) = &job.case_id {
        let row = service.case_row(id).await?;
        for (index, part) in serde_json::from_str::<Vec<StoredPart>>(&row.parts)?.into_iter().enumerate() {
            inputs.insert(
                if inputs.contains_key(&part.part) { format!("{}.{index}", part.part) } else { part.part },
                part.sha256,
            );
        }
        case = Some(service.load_case(&row).await?);
    }
    let earlier = match &model.start_from {
        Some(id) => Some(async { StoredResult::of(service, id).await?.warm_start().await }.await.ok()),
        None => None,
    };
    let has_lost_start = matches!(earlier, Some(None));

    let ((latest, progress), (sender, receiver)) = (watch::channel(None), oneshot::channel());
    let (solve, held) = (service.solve, signal.clone());
    pool.spawn(move || {
        let solved = catch_unwind(AssertUnwindSafe(|| {
            let (started, plan) = (Instant::now(), Plan::new(case, model)?);
            let (levels, anatomy) = (plan.levels(), plan.anatomy.clone());
            let observer = |progress| {
                _ = latest.send_replace(Some(ProgressEvent::new(progress, levels, started.elapsed().as_secs_f64())))
            };
            Ok((solve(plan, earlier.flatten(), &observer, &held.stop), anatomy))
        }));
        drop(latest);
        drop(sender.send(solved.unwrap_or_else(|panic| {
            Err(Failure::new(Code::Internal, format!("the solver panicked: {}", panic_message(&*panic))))
        })));
    });
    relay_progress(service, job, signal, progress).await;
    let (mut planned, anatomy) = receiver.await.map_err(Failure::internal)??;

    let was_stopped = planned.report.stop_reason == StopReason::Cancelled;
    if was_stopped && !service.job(&job.id).await?.cancel_requested {
        return Ok(None);
    }
    planned.report.inputs = inputs;
    planned
        .report
        .warnings
        .extend(has_lost_start.then(|| "the job that `start_from` names is gone, so this one started cold".to_owned()));
    let outcome = serde_json::to_value(planned.report.outcome)?.as_str().unwrap_or_default().to_owned();
    let service = service.clone();
    let files = blocking(move || Ok(results::stage(&service.store, &planned, anatomy)?)).await?;
    Ok(Some(Ending {
        status: if was_stopped { Status::Cancelled } else { Status::Succeeded },
        result: Some((outcome, files)),
        error: None,
    }))
}

/// Logs the latest progress at a steady pace until the solve ends, and passes a shutdown on to it.
async fn relay_progress(
    service: &Service,
    job: &Job,
    signal: &Signal,
    mut progress: watch::Receiver<Option<ProgressEvent>>,
) {
    let mut ended = progress.clone();
    let relay = async {
        while progress.changed().await.is_ok() {
            let event = serde_json::to_string(&*progress.borrow_and_update()).unwrap_or_default();
            let pause = tokio::time::sleep(PROGRESS_INTERVAL);
            if let Err(error) = service.store.record_progress(&job.id, &event).await {
                tracing::warn!(%error, "cannot record progress");
            }
            signal.news.send_replace(());
            tokio::select! {
                () = pause => {}
                () = async { drop(ended.wait_for(|_| false).await) } => {}
            }
        }
    };
    let stop_on_shutdown = async {
        service.shutdown.cancelled().await;
        signal.stop.store(true, Ordering::Relaxed);
        std::future::pending().await
    };
    tokio::select! {
        () = relay => {}
        () = stop_on_shutdown => {}
    }
}

fn panic_message(panic: &(dyn std::any::Any + Send)) -> &str {
    panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}
