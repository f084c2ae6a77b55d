use super::*;
use crate::plan::parse_json;
use crate::store::{Location, Status};

async fn submit(service: &Service, variables: usize) -> Job {
    let text = format!(
        r#"{{"variables": {{"count": {variables}}}, "objectives": [{{"function": "linear", "coefficients": {:?}}}]}}"#,
        vec![1; variables]
    );
    let submission = Submission { model: Some(parse_json(&text).unwrap()), ..Submission::default() };
    service.submit("", submission, None).await.unwrap().job
}

async fn ended(service: &Arc<Service>, job: &Job) -> Job {
    let mut follower = Follower::new(service.clone(), job, 0);
    while follower.next().await.is_some() {}
    service.job("", &job.id).await.unwrap()
}

#[tokio::test]
async fn a_panic_fails_that_job_only() {
    let folder = tempfile::tempdir().unwrap();
    let solve: Solve = |plan, start, observer, stop| {
        // On another of the pool's tasks, as a kernel's would be.
        rayon::join(|| (), || assert!(plan.variables() != 2, "two is too many"));
        plan.run(start, observer, stop)
    };
    let store = Store::open(&Location::local(folder.path().into()), Duration::from_secs(30)).await.unwrap();
    let service = Arc::new(Service { solve, ..Service::new(store, Settings::DEFAULT).unwrap() });
    let _workers = service.start().await.unwrap();
    let (doomed, next) = (submit(&service, 2).await, submit(&service, 1).await);
    let doomed = ended(&service, &doomed).await;
    assert_eq!(doomed.status, Status::Failed);
    assert!(doomed.error.unwrap()["detail"].as_str().unwrap().contains("two is too many"));
    assert_eq!(ended(&service, &next).await.status, Status::Succeeded);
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
    cache.make_room(0);
    assert_eq!(["first", "third"].map(|digest| cache.get(digest).is_some()), [true, false]);
}
