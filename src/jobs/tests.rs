use super::*;
use crate::plan::{Model, parse_json};
use crate::store::Status;

async fn service(folder: &tempfile::TempDir) -> Service {
    let settings = Settings { workers: 1, threads: 1, cache_bytes: 1 << 20, limits: Limits::DEFAULT };
    Service::new(Store::open(folder.path()).await.unwrap(), settings)
}

async fn submit(service: &Service, variables: usize) -> String {
    let text = format!(
        r#"{{"variables": {{"count": {variables}}}, "objectives": [{{"function": "linear", "coefficients": {:?}}}]}}"#,
        vec![1; variables]
    );
    service.submit(CaseSource::None, Some(parse_json::<Model>(&text).unwrap()), None).await.unwrap().id
}

async fn ended(service: &Service, id: &str) -> Job {
    let signal = service.signals.of(id);
    let mut news = signal.news.subscribe();
    loop {
        let job = service.job(id).await.unwrap();
        if job.status.is_final() {
            return job;
        }
        news.changed().await.unwrap();
    }
}

#[tokio::test]
async fn a_panic_fails_that_job_only() {
    let folder = tempfile::tempdir().unwrap();
    let solve: Solve = |plan, start, observer, stop| {
        // On another of the pool's tasks, as a kernel's would be.
        rayon::join(|| (), || assert!(plan.variables() != 2, "two is too many"));
        plan.run(start, observer, stop)
    };
    let service = Arc::new(Service { solve, ..service(&folder).await });
    let _workers = service.start().await.unwrap();
    let (doomed, next) = (submit(&service, 2).await, submit(&service, 1).await);
    let doomed = ended(&service, &doomed).await;
    assert_eq!(doomed.status, Status::Failed);
    assert!(doomed.error.unwrap()["detail"].as_str().unwrap().contains("two is too many"));
    assert_eq!(ended(&service, &next).await.status, Status::Succeeded);
}

#[tokio::test]
async fn a_job_that_keeps_killing_the_service_fails_after_three_reruns() {
    let folder = tempfile::tempdir().unwrap();
    let service = service(&folder).await;
    let id = submit(&service, 1).await;
    for expected in [Status::Queued, Status::Queued, Status::Queued, Status::Failed] {
        service.store.claim().await.unwrap().unwrap();
        worker::recover(&service.store).await.unwrap();
        assert_eq!(service.job(&id).await.unwrap().status, expected);
    }
    assert_eq!(service.job(&id).await.unwrap().error.unwrap()["code"], "crashed");
}

#[tokio::test]
async fn a_cancel_outlives_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let service = service(&folder).await;
    let id = submit(&service, 1).await;
    service.store.claim().await.unwrap().unwrap();
    assert_eq!(service.cancel(&id).await.unwrap().status, Status::Running);
    worker::recover(&service.store).await.unwrap();
    assert_eq!(service.job(&id).await.unwrap().status, Status::Cancelled);
}

#[test]
fn the_cache_sheds_preparations_and_then_the_oldest_case() {
    let case = || {
        let phantom = crate::plan::phantom::Phantom::new(20.0, 30.0);
        Arc::new(crate::plan::Case::new(vec![phantom.matrix], phantom.structures, phantom.geometry).unwrap())
    };
    let (first, bare) = (case(), case().bytes());
    let cache = CaseCache::new(2 * bare);
    cache.insert("first", first.clone());
    let model =
        parse_json(r#"{"objectives": [{"function": "conformity", "structure": "Tumor", "dose": 60}]}"#).unwrap();
    Plan::new(Some(first.clone()), model).unwrap().run(None, &|_| {}, &AtomicBool::new(false));
    cache.trim();
    assert!(first.bytes() > bare);
    cache.insert("second", case());
    assert_eq!(first.bytes(), bare);
    assert!(cache.get("first").is_some());
    cache.insert("third", case());
    assert_eq!(["first", "second", "third"].map(|digest| cache.get(digest).is_some()), [true, false, true]);
}
