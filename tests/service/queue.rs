//! The queue, on SQLite and on PostgreSQL: order, bounds, repeats, stops, crashes and restarts.

use crate::site::on_both_databases;
use crate::support::*;
use serde_json::{Value, json};

on_both_databases![
    cancelling_keeps_the_best_plan,
    erasing_a_running_job_frees_its_worker,
    accepted_jobs_survive_a_kill,
    a_job_that_keeps_killing_the_service_fails_after_three_reruns,
    an_orderly_stop_ends_streams_and_puts_the_job_back,
    higher_priorities_start_first_and_the_queue_is_bounded,
    a_short_job_passes_long_ones,
    a_repeated_request_makes_one_job,
    a_job_waits_for_memory_and_small_ones_do_not_pass_it,
    jobs_are_listed_by_status_and_case,
    old_jobs_and_cases_are_erased,
];

fn post_with_key(server: &Server, key: &str, body: &Value) -> Reply {
    let headers = [("content-type", "application/json"), ("idempotency-key", key)];
    server.send("POST", "/v1/jobs", &headers, body.to_string().into_bytes())
}

fn listed(server: &Server, query: &str) -> Vec<String> {
    let page = server.get(&format!("/v1/jobs?{query}")).expect(200);
    page["items"].as_array().unwrap().iter().map(|job| job["id"].as_str().unwrap().to_owned()).collect()
}

fn cancelling_keeps_the_best_plan(site: Site) {
    let server = site.serve(&["--workers", "1"]);
    let (case, id) = server.start_endless_job();
    let waiting = server.post("/v1/jobs", &tiny_job()).id(202);
    server.get(&format!("/v1/jobs/{id}/result")).expect_problem(409, "no_result", "", "running");
    server.delete(&format!("/v1/cases/{case}")).expect_problem(409, "case_in_use", "", "cancel");

    assert_eq!(server.cancel(&waiting)["status"], "cancelled");
    server.get(&format!("/v1/jobs/{waiting}/result")).expect_problem(409, "no_result", "", "cancelled");
    server.cancel(&id);
    let result = server.result(&id);
    assert_eq!((&result["outcome"], &result["stop_reason"]), (&json!("feasible"), &json!("cancelled")));
    assert_eq!(server.job(&id)["status"], "cancelled");
}

fn erasing_a_running_job_frees_its_worker(site: Site) {
    let server = site.serve(&[]);
    let (case, id) = server.start_endless_job();
    let stream = server.events(&id, &[]);
    server.delete(&format!("/v1/jobs/{id}")).expect(204);
    assert!(stream.last().is_none_or(|event| event.kind != "done"));
    let next = server.post("/v1/jobs", &tiny_job()).expect(202);
    server.result(next["id"].as_str().unwrap());
    for case in [case.as_str(), next["case_id"].as_str().unwrap()] {
        server.delete(&format!("/v1/cases/{case}")).expect(204);
    }
    assert_eq!(server.stored_files(), 0);
}

fn accepted_jobs_survive_a_kill(site: Site) {
    let server = site.serve(&["--workers", "1"]);
    let (_, interrupted) = server.start_endless_job();
    let queued = server.post("/v1/jobs", &tiny_job()).id(202);
    let orphan = server.kill().path().join("cases/01900000-0000-7000-8000-000000000000");
    std::fs::create_dir(&orphan).unwrap();

    let server = site.serve(&[]);
    eventually(|| !orphan.exists());
    assert!(server.history(&interrupted).any(|status| status == "running 2"));
    server.cancel(&interrupted);
    assert_eq!(server.result(&queued)["outcome"], "optimal");
}

fn a_job_that_keeps_killing_the_service_fails_after_three_reruns(site: Site) {
    let (_, id) = site.serve(&[]).start_endless_job();
    for attempt in 2..=4 {
        assert!(site.serve(&[]).history(&id).any(|status| status == format!("running {attempt}")));
    }
    let server = site.serve(&[]);
    assert_eq!(server.history(&id).last().unwrap(), "failed 4");
    assert_eq!(server.job(&id)["error"]["code"], "crashed");
}

fn an_orderly_stop_ends_streams_and_puts_the_job_back(site: Site) {
    let mut server = site.serve(&[]);
    let (_, id) = server.start_endless_job();
    let stream = server.events(&id, &[]);
    server.signal("TERM");
    assert!(stream.last().is_none_or(|event| event.kind != "done"));
    assert!(server.process.wait().unwrap().success());
    assert_eq!(
        site.serve(&[]).history(&id).take(4).collect::<Vec<_>>(),
        ["queued 0", "running 1", "queued 0", "running 1"]
    );
}

fn higher_priorities_start_first_and_the_queue_is_bounded(site: Site) {
    let server = site.serve(&["--max-queued", "4", "--workers", "1"]);
    let (_, blocker) = server.start_endless_job();
    let job = |priority: i64| with(&tiny_job(), "/priority", json!(priority));
    let ids = [("a", 0), ("b", -1), ("c", 7), ("d", 0)]
        .map(|(key, priority)| post_with_key(&server, key, &job(priority)).id(202));
    // Larger than a socket's buffers, so the refusal comes while it is still being sent.
    let refused = server.post_form("/v1/jobs", &[part("dose", vec![0; 20 << 20])]);
    refused.expect_problem(429, "queue_full", "", "--max-queued");
    assert_eq!(refused.headers["retry-after"], "5");
    assert_eq!(post_with_key(&server, "c", &job(7)).id(202), ids[2]);
    assert!(server.get("/metrics").text().contains("isodose_jobs{status=\"queued\"} 4\n"));

    server.cancel(&blocker);
    server.result(&ids[1]);
    let log = server.log_with(&format!("running job=\"{}\"", ids[1]));
    assert!([2, 0, 3, 1].map(|index| log.find(&format!("running job=\"{}\"", ids[index])).unwrap()).is_sorted());
    server.post("/v1/jobs", &job(101)).expect_problem(422, "invalid_value", "/priority", "100");
}

fn a_short_job_passes_long_ones(site: Site) {
    let server = site.serve(&[]);
    let (case, running) = server.start_endless_job();
    let long = server.post("/v1/jobs", &json!({"case_id": case, "model": endless_model(), "priority": 100})).id(202);
    assert_eq!(server.solve(&tiny_job())["outcome"], "optimal");
    assert_eq!(
        server.solve(&json!({"case_id": case, "model": {"objectives": weighted_model()["objectives"]}}))["outcome"],
        "optimal"
    );
    assert_eq!((listed(&server, "status=running"), listed(&server, "status=queued")), (vec![running], vec![long]));
}

fn a_repeated_request_makes_one_job(site: Site) {
    let server = site.serve(&[]);
    let replies = std::thread::scope(|scope| {
        [(); 6]
            .map(|()| scope.spawn(|| post_with_key(&server, "once", &tiny_job())))
            .map(|thread| thread.join().unwrap())
    });
    let id = replies[0].id(202);
    assert!(replies.iter().all(|reply| reply.id(202) == id));
    assert_eq!(replies.iter().filter(|reply| reply.headers.contains_key("idempotent-replayed")).count(), 5);
    server.result(&id);
    assert_eq!(std::fs::read_dir(site.path().join("cases")).unwrap().count(), 1);

    let server = server.kill().serve(&[]);
    assert_eq!(post_with_key(&server, "once", &tiny_job()).expect(202)["status"], "succeeded");
    for other in [with(&tiny_job(), "/model/constraints/0/dose", json!(30)), with(&tiny_job(), "/dose/0/0", json!(3))] {
        post_with_key(&server, "once", &other).expect_problem(422, "idempotency_mismatch", "", &id);
    }
    assert_eq!(listed(&server, ""), [id]);
}

fn a_job_waits_for_memory_and_small_ones_do_not_pass_it(site: Site) {
    let server = site.serve(&[]);
    let (case, first) = server.start_endless_job();
    let needed = number(&server.job(&first)["memory_mb"]) as u32;
    server.delete(&format!("/v1/jobs/{first}")).expect(204);

    let server = server.kill().serve(&["--workers", "3", "--max-memory-mb", &(2 * needed - 1).to_string()]);
    let (large, (_, first)) = (json!({"case_id": case, "model": endless_model()}), server.start_endless_job());
    server.solve(&tiny_job());
    let (second, small) = (server.post("/v1/jobs", &large).id(202), server.post("/v1/jobs", &tiny_job()).id(202));
    let seen = number(&server.job(&first)["progress"]["seconds"]);
    assert!(server.events(&first, &[]).any(|event| event.data["seconds"].as_f64() > Some(seen + 0.5)));
    assert_eq!(listed(&server, "status=queued"), [small.as_str(), &second]);
    server.cancel(&first);
    server.result(&small);
    assert_eq!(server.job(&second)["status"], "running");
}

#[test]
fn a_matrix_or_a_job_over_the_memory_limit_is_refused() {
    let server = Site::sqlite().serve(&["--max-memory-mb", "1"]);
    server.post_form("/v1/cases", &phantom_parts()).expect_problem(413, "too_large", "/dose", "--max-memory-mb");
    let many_voxels = json!({"dose": vec![[1]; 2000], "structures": {"Organ": (0..2000).collect::<Vec<_>>()}});
    let model = json!({"objectives": vec![tiny_job()["model"]["objectives"][0].take(); 10]});
    server.post("/v1/jobs", &with(&many_voxels, "/model", model)).expect_problem(413, "too_large", "", "for this job");
}

fn jobs_are_listed_by_status_and_case(site: Site) {
    let server = site.serve(&[]);
    let jobs =
        [2, 3, 2].map(|entry| server.post("/v1/jobs", &with(&tiny_job(), "/dose/0/0", json!(entry))).expect(202));
    let ids = [0, 1, 2].map(|index| jobs[index]["id"].as_str().unwrap());
    server.result(ids[2]);
    let case = jobs[0]["case_id"].as_str().unwrap();
    assert_eq!(listed(&server, &format!("case_id={case}&status=succeeded")), [ids[2], ids[0]]);
    let next = server.get("/v1/jobs?limit=2").expect(200)["next"].take();
    assert_eq!(listed(&server, &format!("after={next}")), [ids[0]]);
    server.get("/v1/jobs/%00").expect(404);
    server.post("/v1/jobs", &json!({"case_id": "\0", "model": {}})).expect(404);
    server.post("/v1/jobs", &with(&tiny_job(), "/name", json!("\0"))).expect_problem(
        422,
        "invalid_value",
        "/name",
        "one line",
    );
}

fn old_jobs_and_cases_are_erased(site: Site) {
    let server = site.serve(&[]);
    let finished = server.post("/v1/jobs", &tiny_job()).expect(202);
    let (case, running) = server.start_endless_job();

    let server = server.kill().serve(&["--retain-days", "0.00001"]);
    server.log_with(&format!(
        "who=\"(retention)\" action=\"erase\" what=\"/v1/cases/{}\"",
        finished["case_id"].as_str().unwrap()
    ));
    assert_eq!(listed(&server, ""), [running.as_str()]);
    server.get(&format!("/v1/cases/{case}")).expect(200);
    server.cancel(&running);
    eventually(|| server.get(&format!("/v1/cases/{case}")).status == 404);
    eventually(|| server.stored_files() == 0);
}

#[test]
#[cfg(target_os = "linux")]
fn solver_threads_are_batch_threads_with_their_whole_share_of_the_processor() {
    let server = Server::start();
    server.solve(&tiny_job());
    // The nice value and the policy are the 19th and 41st fields, and the name is the second.
    let scheduling =
        |stat: &str| [16, 38].map(|field| stat.rsplit_once(") ").unwrap().1.split(' ').nth(field).unwrap().to_owned());
    let [nice, _] = scheduling(&std::fs::read_to_string("/proc/self/stat").unwrap());
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap();
    let stats = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("stat")).ok());
    let solvers: Vec<_> = stats.filter(|stat| stat.contains("(solver-")).map(|stat| scheduling(&stat)).collect();
    assert!(solvers.iter().all(|own| own[0] == nice) && solvers.iter().any(|own| own[1] == "3"), "{solvers:?}");
}
