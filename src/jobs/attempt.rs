//! One attempt at a job: read its inputs, solve, and store the result.

use super::isolation::isolated;
use super::link::Link;
use super::{Failure, Service, StoredPart, StoredResult, blocking, on_ct, results};
use crate::store::{Ending, Job, Status, sha256};
use isodose_plan::pencil::PlanOnCt;
use isodose_plan::{Budget, Case, Code, Model, Plan, Warning, formats};
use isodose_solver::{StopReason, WarmStart};
use rayon::ThreadPool;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// The pauses between tries while the database or the file store is away, which double from the first to the second.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(4));

struct Inputs {
    model: Model,
    case: Option<Arc<Case>>,
    start: Option<WarmStart>,
    hashes: BTreeMap<String, String>,
}

/// Repeats a step for as long as the storage is away. A failure stands if the storage worked before and after it.
async fn outlasting<T, F: Future<Output = Result<T, Failure>>>(
    service: &Service,
    link: &Link,
    step: impl Fn() -> F,
) -> Result<T, Failure> {
    let mut pause = BACKOFF.0;
    let mut worked_before = false;
    loop {
        let failure = match step().await {
            Err(failure) => failure,
            done => return done,
        };
        let mut has_waited = false;
        while service.store.is_away().await {
            if link.stop.load(Ordering::Relaxed) {
                return Err(Failure::new(Code::Unavailable, "it was stopped while its storage was away"));
            }
            tracing::warn!(?pause, "waiting for the database or the file store");
            tokio::time::sleep(pause).await;
            (pause, has_waited) = ((2 * pause).min(BACKOFF.1), true);
        }
        if worked_before && !has_waited {
            return Err(failure);
        }
        worked_before = true;
    }
}

async fn read_inputs(service: &Service, job: &Job) -> Result<Inputs, Failure> {
    let text = service.store.model(job).await?.ok_or_else(|| Failure::not_found("job", &job.id))?;
    let hashes = BTreeMap::from([("model".to_owned(), sha256(&text))]);
    let mut inputs = Inputs { model: serde_json::from_str(&text)?, case: None, start: None, hashes };
    if let Some(id) = &job.case_id {
        let row = service.case_row(&job.owner, id).await?;
        for (index, part) in serde_json::from_str::<Vec<StoredPart>>(&row.parts)?.into_iter().enumerate() {
            let name =
                if inputs.hashes.contains_key(&part.part) { format!("{}.{index}", part.part) } else { part.part };
            inputs.hashes.insert(name, part.sha256);
        }
        let _spared = service.cache.get(&row.digest);
        service.make_room();
        inputs.case = Some(service.load_case_for_job(&row).await?);
    }
    if let Some(id) = &inputs.model.start_from {
        let start = async { StoredResult::of(&service.store, service.job(&job.owner, id).await?)?.warm_start().await };
        inputs.start = match start.await {
            Err(failure) if failure.code == Code::Unavailable => return Err(failure),
            start => start.ok(),
        };
    }
    Ok(inputs)
}

/// `None` if it was stopped although nobody cancelled it, and so should run again.
pub(super) async fn run(
    service: &Arc<Service>,
    pool: &ThreadPool,
    job: &Job,
    link: Arc<Link>,
) -> Result<Option<Ending>, Failure> {
    let Inputs { model, case, start, hashes } = outlasting(service, &link, || read_inputs(service, job)).await?;
    let has_lost_start = model.start_from.is_some() && start.is_none();
    let (budget, solving) = (Budget::of(service.settings.limits.memory_mb), link.clone());
    let (held, owner) = (service.clone(), job.owner.clone());
    let solve = move || {
        solving.started.get_or_init(Instant::now);
        if let Some(study) = case.as_ref().and_then(|case| case.stated.study.as_ref()) {
            let request = formats::request_on(study, model, budget)?;
            let found = on_ct::plan((&held.store, &owner), &request, start, budget, &solving)?;
            return Ok(found.map(|(PlanOnCt { planned, anatomy, outline, backdrop, .. }, case)| {
                (planned, anatomy, Some(((outline, backdrop), case)))
            }));
        }
        let plan = Plan::new(case, model, budget)?;
        let anatomy = plan.anatomy.clone();
        Ok(Some((plan.run(start, &|progress| solving.observe(progress), &solving.stop), anatomy, None)))
    };
    let solved = isolated(pool, solve).await.map_err(Failure::internal)??;

    let was_stopped = solved.as_ref().is_none_or(|solved| solved.0.report.stop_reason == StopReason::Cancelled);
    if was_stopped && !outlasting(service, &link, || service.job(&job.owner, &job.id)).await?.cancel_requested {
        return Ok(None);
    }
    let Some((mut planned, anatomy, of_ct)) = solved else {
        return Ok(Some(Ending { status: Status::Cancelled, result: None, error: None }));
    };
    let (of_ct, computed) = of_ct.unzip();
    if let Some(case) = &computed {
        let row = outlasting(service, &link, || async { Ok(service.store.insert_case(&job.owner, case).await?) }).await;
        // The matrix can be computed again, so its loss must not cost the plan.
        let row = row.inspect_err(|failure| tracing::warn!(?failure, "the computed case was not stored"));
        planned.report.computed_case_id = row.ok().map(|row| row.id);
    }
    planned.report.inputs = hashes;
    if has_lost_start {
        planned.report.said.extend([Warning::StartIsGone]);
    }
    let outcome = planned.report.outcome.to_string();
    let held = service.clone();
    let files = blocking(move || Ok(results::stage(&held.store, &planned, anatomy, of_ct)?)).await?;
    let folder = outlasting(service, &link, || async { Ok(service.store.place_result(&files).await?) }).await?;
    Ok(Some(Ending {
        status: if was_stopped { Status::Cancelled } else { Status::Succeeded },
        result: Some((outcome, folder)),
        error: None,
    }))
}
