//! Storage that goes away and comes back, and a server that goes silent. tests/python/test_s3.py does the bucket.

use crate::site::output_of;
use crate::support::*;
use serde_json::json;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

/// Passes bytes on while its era is even. A connection that has seen an odd era stays open, and silent for good.
fn start_proxy(to: String) -> (String, Arc<AtomicU32>) {
    let (listener, era) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicU32>::default());
    let (address, shared) = (listener.local_addr().unwrap().to_string(), era.clone());
    std::thread::spawn(move || {
        for near in listener.incoming().map_while(Result::ok) {
            let (far, born) = (TcpStream::connect(&to).unwrap(), shared.load(Ordering::SeqCst));
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                let (era, mut bytes) = (shared.clone(), [0; 8192]);
                std::thread::spawn(move || {
                    to.set_nodelay(true).unwrap();
                    while let Ok(count @ 1..) = from.read(&mut bytes) {
                        if born % 2 == 0 && era.load(Ordering::SeqCst) == born {
                            drop(to.write_all(&bytes[..count]));
                        }
                    }
                });
            }
        }
    });
    (address, era)
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn a_silent_database_is_noticed_and_waited_for() {
    let mut site = Site::postgres();
    let (key, url) = (site.create_key(&["ana"]), site.database_url.clone().unwrap());
    let direct = url.split(['@', '/']).rev().nth(1).unwrap();
    let (proxy, era) = start_proxy(direct.to_owned());
    site.database_url = Some(url.replace(direct, &proxy));
    let mut server = site.serve(&[]);
    server.key = Some(key);
    let (_, id) = server.start_endless_job();

    era.store(1, Ordering::SeqCst);
    server.get("/readyz").expect(503);
    server.log_with("cannot renew the lease");
    server.get(&format!("/v1/jobs/{id}")).expect_problem(503, "unavailable", "", "database");
    assert!(server.get("/metrics").text().contains("isodose_memory_bytes"));
    let key = server.key.replace("isodose_00_00".into());
    server.get("/metrics").expect(401);

    era.store(2, Ordering::SeqCst);
    server.key = key;
    eventually(|| server.post(&format!("/v1/jobs/{id}/cancel"), &json!({})).status == 200);
    eventually(|| server.get(&format!("/v1/jobs/{id}")).text().contains(r#""status":"cancelled""#));
    assert_eq!(server.history(&id).collect::<Vec<_>>(), ["queued 0", "running 1", "cancelled 1"]);
    assert_eq!(server.solve(&tiny_job())["outcome"], "optimal");
}

#[test]
#[ignore = "needs ISODOSE_TEST_POSTGRES"]
fn statements_that_wait_for_a_lock_do_not_pile_up_in_the_database() {
    let site = Site::postgres();
    let (server, url) = (site.serve(&[]), site.database_url.clone().unwrap());
    let mut holder = Command::new("psql").args([&url, "-q"]).stdin(Stdio::piped()).spawn().unwrap();
    holder.stdin.as_mut().unwrap().write_all(b"BEGIN; LOCK TABLE jobs;\n").unwrap();
    eventually(|| server.get("/v1/jobs").status == 503);
    std::thread::scope(|scope| {
        (0..4).for_each(|_| drop(scope.spawn(|| (0..3).for_each(|_| drop(server.get("/v1/jobs").expect(503))))));
    });
    let count = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    let waiting: u32 = output_of(Command::new("psql").args([&url, "-Atc", count])).parse().unwrap();
    assert!(waiting <= 8, "{waiting} backends wait, and the pools have 8");
    drop(holder.stdin.take());
    holder.wait().unwrap();
    eventually(|| server.get("/v1/jobs").status == 200);
}

#[test]
fn jobs_wait_for_a_folder_that_is_away() {
    let site = Site::sqlite();
    let [here, away] = ["store", "away"].map(|name| site.path().join(name));
    let server = site.serve(&["--workers", "1", "--cache-mb", "0", "--store-url", here.to_str().unwrap()]);
    let (case, _) = server.start_endless_job();
    let model = with(&endless_model(), "/solver/time_limit", json!(0.1));
    let waiting = server.post("/v1/jobs", &json!({"case_id": case, "model": model})).id(202);
    std::fs::rename(&here, &away).unwrap();
    let blocker = server.get("/v1/jobs?status=running").expect(200)["items"][0]["id"].take();
    server.delete(&format!("/v1/jobs/{}", blocker.as_str().unwrap()));
    server.log_with("waiting for the database or the file store");
    server.get("/readyz").expect(503);
    std::fs::rename(&away, &here).unwrap();
    assert_eq!(server.history(&waiting).collect::<Vec<_>>(), ["queued 0", "running 1", "succeeded 1"]);
}

#[test]
fn the_client_gives_up_on_a_silent_server() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let (phantom, id) = (phantom().to_str().unwrap(), "01900000-0000-7000-8000-000000000000");
    for arguments in [&["jobs"][..], &["watch", id], &["submit", phantom]] {
        let output = isodose().args(arguments).args(["--server", &address, "--timeout", "1"]).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && errors.contains("timed out"), "{arguments:?}: {errors}");
    }
}
