//! The data directory: old and new formats, damage, a full disk, broken uploads, erasure and backups.

use crate::site::{copy_folder, output_of};
use crate::support::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

/// `tests/fixtures/data/make.py` wrote these, each with the release that it is named for.
fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data").join(name)
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| {
        if path.is_dir() { contents(&path) } else { [(path.clone(), std::fs::read(path).unwrap())].into() }
    };
    std::fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

fn has_trace(site: &Site) -> bool {
    contents(site.path()).values().any(|bytes| bytes.windows(7).any(|word| word == b"JaneDoe"))
}

fn flip_a_bit(site: &Site, folder: &str, name: &str) {
    let (path, mut bytes) =
        contents(&site.path().join(folder)).into_iter().find(|file| file.0.ends_with(name)).unwrap();
    // A digit stays a digit, so the file still parses.
    *bytes.iter_mut().find(|byte| byte.is_ascii_digit()).unwrap() ^= 1;
    std::fs::write(path, bytes).unwrap();
}

/// Later releases may add fields.
fn is_within(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), new) => old.iter().all(|(name, value)| is_within(value, &new[name])),
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(a, b)| is_within(a, b))
        }
        _ => old == new,
    }
}

#[test]
fn every_released_format_opens_whole() {
    for format in ["format-2", "format-3", "format-4"] {
        let site = Site::sqlite();
        copy_folder(&fixture(format), site.path());
        let then: Value = serde_json::from_slice(&std::fs::read(site.path().join("answers.json")).unwrap()).unwrap();
        let mut server = site.serve(&[]);
        server.key = then["key"].as_str().map(str::to_owned);
        for (path, answer) in then["answers"].as_object().unwrap() {
            assert!(is_within(answer, &server.get(path).expect(200)), "{format}: {path}");
        }
        let [finished, front, running, queued] =
            ["finished", "front", "running", "queued"].map(|job| then[job].as_str().unwrap());
        assert_eq!(server.history(finished).collect::<Vec<_>>(), ["queued 0", "running 1", "succeeded 1"]);
        server.post(&format!("/v1/jobs/{front}/navigate"), &json!({"weights": [1, 1, 1]})).expect(200);
        assert!(server.history(running).any(|status| status == "running 2"));
        server.cancel(running);
        assert_eq!(server.result(queued)["outcome"], "optimal");
        let again = server.post("/v1/jobs", &with(&tiny_job(), "/model/start_from", json!(finished))).expect(202);
        assert_eq!(again["case_id"], server.job(finished)["case_id"]);
        assert_eq!(server.result(again["id"].as_str().unwrap())["warnings"], json!([]));
        server.delete(&format!("/v1/cases/{}", again["case_id"].as_str().unwrap())).expect(204);
        assert_eq!(server.stored_files(), 0);
    }
}

#[test]
fn what_format_3_accepted_still_opens_as_it_was_read() {
    let site = Site::sqlite();
    copy_folder(&fixture("format-3-lenient"), site.path());
    let then: Value = serde_json::from_slice(&std::fs::read(site.path().join("answers.json")).unwrap()).unwrap();
    let (server, job) = (site.serve(&[]), |name: &str| then[name].as_str().unwrap());
    server.cancel(job("running"));
    for (path, answer) in then["answers"].as_object().unwrap() {
        assert!(is_within(answer, &server.get(path).expect(200)), "{path}");
    }
    server.post(&format!("/v1/jobs/{}/navigate", job("front")), &json!({"weights": [1, 1, 1]})).expect(200);
    let model = json!({"objectives": [{"function": "conformity", "structure": "Target", "dose": 50}]});
    for (case, is_doubtful) in then["cases"].as_array().unwrap().iter().zip([false, false, true, true]) {
        let result = server.solve(&json!({"case_id": case, "model": model}));
        assert_eq!(result["outcome"], "optimal");
        assert_eq!(warns(&result, "would be refused today"), is_doubtful, "{}", result["warnings"]);
    }
    assert_eq!(server.result(job("without_safeguards"))["model"].get("cold_spot"), Some(&Value::Null));
    let ended = server.events(job("refused"), &[]).last().unwrap().data;
    assert_eq!(ended["error"]["pointer"], "/model/cold_spot");
    assert_eq!(server.job(job("refused"))["model"]["cold_spot"], 80.0);
}

#[test]
fn a_newer_directory_is_refused_untouched() {
    let site = Site::sqlite();
    copy_folder(&fixture("format-999"), site.path());
    let before = contents(site.path());
    site.expect_refusal("serve", &[], "newer isodose (format 999)");
    site.expect_refusal("key", &["create", "ana"], "newer isodose");
    assert!(contents(site.path()) == before);
}

#[test]
fn the_unreleased_first_format_is_refused_untouched() {
    let site = Site::sqlite();
    copy_folder(&fixture("format-1"), site.path());
    let before = contents(site.path());
    site.expect_refusal("serve", &[], "format 1");
    assert!(contents(site.path()) == before);
}

#[test]
fn a_directory_serves_one_process_and_one_database() {
    let server = Server::start();
    server.solve(&tiny_job());
    server.site.expect_refusal("serve", &[], "another isodose");
    let site = server.kill();
    ["", "-wal", "-shm"]
        .iter()
        .for_each(|end| std::fs::remove_file(site.path().join(format!("isodose.db{end}"))).unwrap());
    site.expect_refusal("serve", &[], "another database");
    assert!(!contents(&site.path().join("results")).is_empty());
}

#[test]
fn a_damaged_file_is_never_served_or_solved() {
    let server = Server::start();
    let id = server.post("/v1/jobs", &tiny_job()).id(202);
    server.result(&id);
    let (case, site) = (server.job(&id)["case_id"].take(), server.kill());
    flip_a_bit(&site, "results", "result.json");
    flip_a_bit(&site, "cases", "0");
    let server = site.serve(&[]);
    server.get(&format!("/v1/jobs/{id}/result")).expect_problem(500, "damaged", "", "result.json");
    server
        .post("/v1/jobs", &json!({"case_id": case, "model": tiny_job()["model"]}))
        .expect_problem(500, "damaged", "", "checksum");
    site.expect_refusal("backup", &[site.path().join("copy").to_str().unwrap()], "result.json");
    std::fs::remove_file(site.path().join("isodose-store")).unwrap();
    server.get("/readyz").expect_problem(503, "unavailable", "", "file store");
}

#[test]
fn a_queued_job_whose_case_is_damaged_fails_and_the_next_one_runs() {
    let server = Server::start();
    let (_, id) = server.start_endless_job();
    let site = server.kill();
    flip_a_bit(&site, "cases", "1");
    let server = site.serve(&[]);
    assert_eq!(server.events(&id, &[]).last().unwrap().data["error"]["code"], "damaged");
    assert_eq!(server.solve(&tiny_job())["outcome"], "optimal");
}

#[test]
fn a_backup_of_a_running_service_restores_keys_results_and_the_queue() {
    let mut server = Site::sqlite().serve(&["--workers", "1"]);
    server.key = Some(server.site.create_key(&["ana"]));
    let finished = server.post("/v1/jobs", &tiny_job()).id(202);
    let (result, (_, running)) = (server.result(&finished), server.start_endless_job());
    let queued = server.post("/v1/jobs", &tiny_job()).id(202);
    let copy = Site::sqlite();
    std::fs::remove_dir(copy.path()).unwrap();
    assert!(output_of(server.site.command("backup", &[]).arg(copy.path())).contains("2 cases and 1 results"));
    server.site.expect_refusal("backup", &[copy.path().to_str().unwrap()], "exists");

    let mut restored = copy.serve(&[]);
    restored.key = server.key.take();
    drop(server);
    assert_eq!(restored.result(&finished), result);
    assert!(restored.history(&running).any(|status| status == "running 2"));
    restored.cancel(&running);
    assert_eq!(restored.result(&queued)["fluence"], result["fluence"]);
}

#[test]
fn an_erased_case_leaves_no_trace_on_disk() {
    let server = Server::start();
    let job = server
        .post("/v1/jobs", &serde_json::from_str(&tiny_job().to_string().replace("Organ", "JaneDoe")).unwrap())
        .expect(202);
    server.result(job["id"].as_str().unwrap());
    assert!(has_trace(&server.site));
    server.delete(&format!("/v1/cases/{}", job["case_id"].as_str().unwrap())).expect(204);
    assert!(!has_trace(&server.site));
}

#[test]
fn an_erased_job_leaves_no_trace_on_disk() {
    let (server, union) = (Server::start(), json!({"JaneDoe": {"union": ["Organ"]}}));
    let id = server.post("/v1/jobs", &with(&tiny_job(), "/model/structures", union)).id(202);
    server.result(&id);
    assert!(has_trace(&server.site));
    server.delete(&format!("/v1/jobs/{id}")).expect(204);
    assert!(!has_trace(&server.site));
}

#[test]
fn an_upload_that_does_not_fit_on_the_disk_stores_nothing() {
    let (site, mut limited) = (Site::sqlite(), Command::new("bash"));
    limited.args(["-c", "trap '' XFSZ; ulimit -f 4096; exec \"$0\" serve"]).arg(isodose().get_program());
    let server = Server::launch(&site, site.configure(limited));
    server.post_form("/v1/cases", &[part("dose", vec![0; 20 << 20])]).expect_problem(
        507,
        "storage_full",
        "",
        "disk is full",
    );
    assert_eq!(server.stored_files(), 0);
    assert_eq!(server.solve(&tiny_job())["outcome"], "optimal");
}

#[test]
fn a_form_with_the_wrong_boundary_or_an_endless_name_is_refused() {
    let server = Server::start();
    let headers = [("content-type", "multipart/form-data; boundary=absent")];
    let refused = server.send("POST", "/v1/cases", &headers, vec![b'0'; 40 << 20]);
    refused.expect_problem(400, "bad_request", "", "check the `boundary`");
    let refused = server.post_form("/v1/cases", &[("dose", "n".repeat(2000), b"0,0,1".to_vec())]);
    refused.expect_problem(400, "bad_request", "", "name is over");
    assert_eq!(server.stored_files(), 0);
}

#[test]
fn a_stalled_or_broken_upload_stores_nothing() {
    let server = Site::sqlite().serve(&["--upload-timeout", "1"]);
    for (hangs_up, code) in [(false, "upload_timeout"), (true, "bad_request")] {
        let mut socket = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
        let request = "POST /v1/cases HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 9999\r\n\
            Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\nContent-Disposition: form-data; name=dose\r\n\r\n0,0,1\n";
        socket.write_all(request.as_bytes()).unwrap();
        if hangs_up {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        let mut answer = String::new();
        socket.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(code), "{answer}");
        assert_eq!(server.stored_files(), 0);
    }
    assert_eq!(server.get("/v1/cases").expect(200)["items"], json!([]));
}

#[test]
fn git_checks_out_the_migrations_with_the_same_bytes_on_every_system() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    assert!(std::fs::read_to_string(root.join(".gitattributes")).unwrap().contains("*.sql text eol=lf"));
    for folder in ["migrations", "migrations/postgres"] {
        let files = std::fs::read_dir(root.join(folder)).unwrap().map(|entry| entry.unwrap().path());
        files.filter(|path| path.is_file()).for_each(|path| assert!(!std::fs::read(path).unwrap().contains(&b'\r')));
    }
}
