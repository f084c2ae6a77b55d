//! Stopping, crashing and restarting.

use crate::support::*;
use serde_json::json;

/// Submits a solve that never ends by itself, and waits until it has a plan.
fn running(server: &Server) -> (String, String) {
    let case = server.add_phantom();
    let id = server.post("/v1/jobs", &json!({"case_id": case, "model": endless_model()})).id(202);
    assert!(server.events(&id, &[]).any(|event| event.kind == "progress" && number(&event.data["iteration"]) > 500.0));
    (case, id)
}

#[test]
fn cancelling_keeps_the_best_plan() {
    let server = Server::start();
    let (case, id) = running(&server);
    let waiting = server.post("/v1/jobs", &tiny_job()).id(202);
    server.get(&format!("/v1/jobs/{id}/result")).expect_problem(409, "no_result", "", "running");
    server.delete(&format!("/v1/cases/{case}")).expect_problem(409, "case_in_use", "", "cancel");

    assert_eq!(server.post(&format!("/v1/jobs/{waiting}/cancel"), &json!({})).expect(200)["status"], "cancelled");
    server.get(&format!("/v1/jobs/{waiting}/result")).expect_problem(409, "no_result", "", "cancelled");
    server.post(&format!("/v1/jobs/{id}/cancel"), &json!({})).expect(200);
    let result = server.result(&id);
    assert_eq!((&result["outcome"], &result["stop_reason"]), (&json!("feasible"), &json!("cancelled")));
    assert_eq!(server.get(&format!("/v1/jobs/{id}")).expect(200)["status"], "cancelled");
}

#[test]
fn a_time_limit_ends_the_job_with_throttled_progress() {
    let server = Server::start();
    let model = with(&endless_model(), "/solver/time_limit", json!(2));
    let id = server.post("/v1/jobs", &json!({"case_id": server.add_phantom(), "model": model})).id(202);
    let result = server.result(&id);
    assert_eq!(result["stop_reason"], "time_limit");
    let events = server.events(&id, &[]).filter(|event| event.kind == "progress").count() as f64;
    assert!(
        events <= 10.0 * number(&result["work"]["seconds"]) + 3.0 && events < number(&result["work"]["iterations"])
    );
}

#[test]
fn erasing_a_running_job_frees_its_worker() {
    let server = Server::start();
    let (case, id) = running(&server);
    let stream = server.events(&id, &[]);
    server.delete(&format!("/v1/jobs/{id}")).expect(204);
    assert!(stream.last().is_some_and(|event| event.kind != "done"));
    let next = server.post("/v1/jobs", &tiny_job()).expect(202);
    server.result(next["id"].as_str().unwrap());
    [case.as_str(), next["case_id"].as_str().unwrap()]
        .iter()
        .for_each(|case| drop(server.delete(&format!("/v1/cases/{case}")).expect(204)));
    assert_eq!(server.stored_files(), 0);
}

#[test]
fn accepted_jobs_survive_a_kill() {
    let server = Server::start();
    let (_, interrupted) = running(&server);
    let queued = server.post("/v1/jobs", &tiny_job()).id(202);
    let data = server.kill();
    let orphan = data.path().join("cases/01900000-0000-7000-8000-000000000000");
    std::fs::create_dir(&orphan).unwrap();

    let server = Server::start_in(data, &[]);
    assert!(!orphan.exists());
    assert!(
        server.events(&interrupted, &[]).any(|event| event.data["status"] == "running" && event.data["attempts"] == 2)
    );
    server.post(&format!("/v1/jobs/{interrupted}/cancel"), &json!({})).expect(200);
    assert_eq!(server.result(&queued)["outcome"], "optimal");
}

#[cfg(unix)]
#[test]
fn an_orderly_stop_ends_streams_and_puts_the_job_back() {
    let mut server = Server::start();
    let (_, id) = running(&server);
    let stream = server.events(&id, &[]);
    assert!(
        std::process::Command::new("sh")
            .arg("-c")
            .arg(format!("kill -TERM {}", server.process.id()))
            .status()
            .unwrap()
            .success()
    );
    assert!(stream.last().is_some_and(|event| event.kind != "done"));
    assert!(server.process.wait().unwrap().success());

    let server = Server::start_in(server.kill(), &[]);
    let statuses = server.events(&id, &[]).filter(|event| event.kind == "status").take(4);
    let history: Vec<_> = statuses
        .map(|event| format!("{} {}", event.data["status"].as_str().unwrap(), event.data["attempts"]))
        .collect();
    assert_eq!(history, ["queued 0", "running 1", "queued 0", "running 1"]);
}

#[test]
fn a_second_server_cannot_share_the_data() {
    let server = Server::start();
    let second = isodose()
        .args(["serve", "--bind", "127.0.0.1:0", "--data-dir"])
        .arg(server.data.as_ref().unwrap().path())
        .output()
        .unwrap();
    assert!(!second.status.success() && String::from_utf8_lossy(&second.stderr).contains("another isodose"));
}
