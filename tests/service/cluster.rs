//! Several processes on one PostgreSQL database.

use crate::site::{copy_folder, output_of};
use crate::support::*;
use serde_json::json;
use std::process::Command;

fn sql(site: &Site, statement: &str) -> String {
    output_of(Command::new("psql").args([site.database_url.as_deref().unwrap(), "-Atc", statement]))
}

fn results(site: &Site) -> usize {
    std::fs::read_dir(site.path().join("results")).unwrap().count()
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn workers_share_the_queue_and_each_job_runs_once() {
    let site = Site::postgres();
    let fronts = [(); 2].map(|()| site.serve(&["--workers", "0"]));
    let ids: Vec<String> = (0..30).map(|index| fronts[index % 2].post("/v1/jobs", &tiny_job()).id(202)).collect();
    let workers = [(); 2].map(|()| site.worker(&["--workers", "2"]));
    for id in &ids {
        assert_eq!(fronts[0].history(id).collect::<Vec<_>>(), ["queued 0", "running 1", "succeeded 1"]);
    }
    assert_eq!(results(&site), 30);
    workers[0].get("/readyz").expect(200);
    workers[0].get("/v1/jobs").expect(404);

    let (_, id) = fronts[0].start_endless_job();
    fronts[1].cancel(&id);
    assert_eq!(fronts[0].result(&id)["stop_reason"], "cancelled");
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn a_killed_or_frozen_workers_job_is_finished_once_by_another() {
    for signal in ["KILL", "STOP"] {
        let site = Site::postgres();
        let (front, first) = (site.serve(&["--workers", "0"]), site.worker(&[]));
        let model = with(&endless_model(), "/solver/time_limit", json!(3));
        let id = front.post("/v1/jobs", &json!({"case_id": front.add_phantom(), "model": model})).id(202);
        assert!(front.events(&id, &[]).any(|event| event.kind == "progress"));
        first.signal(signal);
        let _second = site.worker(&[]);
        assert!(front.history(&id).any(|status| status == "running 2"));
        if signal == "STOP" {
            // Its time is up by now, so it wakes with a result that it must not be able to store.
            first.signal("CONT");
            first.log_with("taken over");
        }
        assert_eq!(
            front.history(&id).collect::<Vec<_>>(),
            ["queued 0", "running 1", "queued 1", "running 2", "succeeded 2"]
        );
        assert_eq!((&front.result(&id)["stop_reason"], results(&site)), (&json!("time_limit"), 1));
    }
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn heartbeats_keep_a_job_and_a_cancel_outlives_its_worker() {
    let site = Site::postgres();
    let (front, worker) = (site.serve(&["--workers", "0"]), site.worker(&[]));
    let (_, id) = front.start_endless_job();
    assert!(front.events(&id, &[]).any(|event| event.data["seconds"].as_f64() > Some(6.0)));
    worker.signal("KILL");
    front.cancel(&id);
    assert_eq!(front.history(&id).collect::<Vec<_>>(), ["queued 0", "running 1", "cancelled 1"]);
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn lost_connections_are_made_again() {
    let site = Site::postgres();
    let (front, _worker) = (site.serve(&["--workers", "0"]), site.worker(&[]));
    let (_, id) = front.start_endless_job();
    sql(
        &site,
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()",
    );
    front.cancel(&id);
    assert_eq!(front.result(&id)["stop_reason"], "cancelled");
    assert_eq!(front.solve(&tiny_job())["outcome"], "optimal");
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn a_dump_and_a_copy_of_the_files_restore_everything() {
    let (site, restored) = (Site::postgres(), Site::postgres());
    let server = site.serve(&[]);
    let id = server.post("/v1/jobs", &tiny_job()).id(202);
    let (result, dump) = (server.result(&id), restored.path().join("dump"));
    output_of(Command::new("pg_dump").args(["-Fc", site.database_url.as_deref().unwrap(), "-f"]).arg(&dump));
    copy_folder(site.path(), restored.path());
    output_of(Command::new("pg_restore").args(["-d", restored.database_url.as_deref().unwrap()]).arg(&dump));
    let server = restored.serve(&[]);
    assert_eq!(server.result(&id), result);
    assert_eq!(
        server.solve(&json!({"case_id": server.job(&id)["case_id"], "model": tiny_job()["model"]}))["fluence"],
        result["fluence"]
    );
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn a_strangers_files_and_a_newer_database_are_refused() {
    let (site, other) = (Site::postgres(), Site::postgres());
    site.serve(&[]).solve(&tiny_job());
    other.expect_refusal("worker", &["--store-url", site.path().to_str().unwrap()], "another database");
    site.expect_refusal("worker", &["--store-url", other.path().to_str().unwrap()], "somewhere else");
    assert_eq!(results(&site), 1);
    sql(
        &site,
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (999, '', true, '', 0)",
    );
    site.expect_refusal("serve", &[], "newer isodose (format 999)");
}
