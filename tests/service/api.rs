//! The routes, on their happy paths.

use crate::support::*;
use serde_json::json;

#[test]
fn a_job_goes_from_upload_to_result() {
    let server = Server::start();
    let mut parts = phantom_parts();
    parts.insert(1, part("model", weighted_model().to_string()));
    let accepted = server.post_form("/v1/jobs", &parts);
    let id = accepted.id(202);
    assert_eq!(accepted.headers["location"], format!("/v1/jobs/{id}"));
    assert!(accepted.headers.contains_key("x-request-id"));

    let events: Vec<Event> = server.events(&id, &[]).collect();
    let mut kinds: Vec<&str> = events.iter().map(|event| event.kind.as_str()).collect();
    kinds.dedup();
    assert_eq!(kinds, ["status", "progress", "done"]);
    assert!(events.is_sorted_by(|a, b| a.id < b.id));
    let progress = &events[events.len() - 2].data;
    assert!(
        number(&progress["lower_bound"]) <= number(&progress["objective"]) * 1.001
            && number(&progress["violation"]) <= 0.01
    );

    let result = server.result(&id);
    assert_eq!((&result["outcome"], &result["stop_reason"]), (&json!("optimal"), &json!("gap_reached")));
    let dose = numbers(&server.get(&format!("/v1/jobs/{id}/dose")).expect(200)["dose"]);
    let structures: serde_json::Value = serde_json::from_slice(&parts[2].2).unwrap();
    let tumor: Vec<f64> = numbers(&structures["Tumor"]).iter().map(|&row| dose[row as usize]).collect();
    assert!(tumor.iter().all(|dose| (54.99..=66.01).contains(dose)));
    assert_near(
        &result["objectives"][4]["value"],
        tumor.iter().map(|dose| (dose - 60.0).powi(2)).sum::<f64>() / tumor.len() as f64,
        1e-9,
    );
    assert_near(&result["structures"]["Tumor"]["mean"], tumor.iter().sum::<f64>() / tumor.len() as f64, 1e-9);

    let dvh = server.get(&format!("/v1/jobs/{id}/dvh")).expect(200);
    for (level, volume) in numbers(&dvh["dose"]).iter().zip(dvh["structures"]["Tumor"].as_array().unwrap()) {
        assert_near(
            volume,
            100.0 * tumor.iter().filter(|dose| *dose >= level).count() as f64 / tumor.len() as f64,
            1e-9,
        );
    }
    let csv = server.get(&format!("/v1/jobs/{id}/fluence?format=csv")).text();
    assert_eq!(
        csv.lines().skip(1).map(|line| line.split_once(',').unwrap().1.parse().unwrap()).collect::<Vec<f64>>(),
        numbers(&result["fluence"])
    );
    for (download, start) in [
        ("dose?format=npy", &b"\x93NUMPY"[..]),
        ("dose?format=nrrd", b"NRRD"),
        ("fluence?format=mat", b"MATLAB"),
        ("fluence?format=svg", b"<svg"),
        ("dvh?format=svg", b"<svg"),
    ] {
        assert!(server.get(&format!("/v1/jobs/{id}/{download}")).bytes.starts_with(start), "{download}");
    }
    server.get(&format!("/v1/jobs/{id}/dvh?format=npy")).expect_problem(400, "bad_request", "", "json, csv, svg");
}

#[test]
fn a_late_client_gets_a_replay_and_can_resume() {
    let server = Server::start();
    let id = server.post("/v1/jobs", &tiny_job()).id(202);
    let live: Vec<Event> = server.events(&id, &[]).collect();
    assert_eq!(server.events(&id, &[]).collect::<Vec<_>>(), live);
    assert_eq!(server.events(&id, &[("last-event-id", "2")]).collect::<Vec<_>>(), live[2..]);
    let last = live.last().unwrap().id.to_string();
    assert_eq!(
        server.send("GET", &format!("/v1/jobs/{id}/events"), &[("last-event-id", &last)], Vec::new()).status,
        204
    );
}

#[test]
fn a_case_is_stored_once_and_erased_with_its_jobs() {
    let server = Server::start();
    let first = server.post("/v1/jobs", &tiny_job()).expect(202);
    let second = server.post("/v1/jobs", &tiny_job()).expect(202);
    assert_eq!(first["case_id"], second["case_id"]);
    let by_id = server.post("/v1/jobs", &json!({"case_id": first["case_id"], "model": tiny_job()["model"]})).id(202);
    assert_near(&server.result(&by_id)["levels"][0]["objective"], 144.0, 0.15);

    let cases = server.get("/v1/cases").expect(200);
    assert_eq!(cases["items"].as_array().unwrap().len(), 1);
    let path = format!("/v1/cases/{}", first["case_id"].as_str().unwrap());
    let case = server.get(&path).expect(200);
    assert_eq!(
        [&case["voxels"], &case["beamlets"], &case["nonzeros"], &case["structures"]],
        [&json!(3), &json!(2), &json!(6), &json!({"Target": 2, "Organ": 1})]
    );
    server.delete(&path).expect(204);
    server.get(&path).expect_problem(404, "not_found", "", "no case");
    server.get(&format!("/v1/jobs/{by_id}")).expect(404);
    assert_eq!(server.stored_files(), 0);
}

#[test]
fn jobs_are_listed_in_pages_newest_first() {
    let server = Server::start();
    let mut ids: Vec<String> = (0..5).map(|_| server.post("/v1/jobs", &tiny_job()).id(202)).collect();
    server.result(&ids[4]);
    server.delete(&format!("/v1/jobs/{}", ids.remove(1))).expect(204);
    let (mut listed, mut query) = (Vec::new(), Some(String::new()));
    while let Some(after) = query {
        let page = server.get(&format!("/v1/jobs?status=succeeded&limit=3{after}")).expect(200);
        listed.extend(page["items"].as_array().unwrap().iter().map(|job| job["id"].as_str().unwrap().to_owned()));
        query = page["next"].as_i64().map(|next| format!("&after={next}"));
    }
    ids.reverse();
    assert_eq!(listed, ids);
    assert_eq!(server.get("/v1/jobs?status=failed").expect(200)["items"], json!([]));
    server.get("/v1/jobs?status=done").expect_problem(400, "bad_request", "", "status");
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
fn the_cache_sheds_preparations_before_their_case() {
    let cached = |server: &Server| -> usize {
        let metrics = server.get("/metrics").text();
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("isodose_memory_bytes{use=\"cache\"} "))
            .unwrap()
            .parse()
            .unwrap()
    };
    let server = Server::start();
    let job = json!({"case_id": server.add_phantom(), "model": weighted_model()});
    let bare = cached(&server);
    server.solve(&job);
    let budget_mb = bare.div_ceil(1 << 20);
    assert!(cached(&server) > budget_mb << 20);
    let server = server.kill().serve(&["--cache-mb", &budget_mb.to_string()]);
    server.solve(&job);
    eventually(|| (bare..=budget_mb << 20).contains(&cached(&server)));
}

#[test]
fn users_text_stays_text() {
    let server = Server::start();
    let names = ["=SUM(A1)", "<script>alert(1)</script>", "'); DROP TABLE jobs; --"];
    let job = json!({
        "dose": [[1], [2], [3]],
        "structures": {names[0]: [0], names[1]: [1], names[2]: [2]},
        "model": {"goals": [{"structure": names[0], "goal": "Dmin >= 10 Gy"}]}
    });
    let id = server.post("/v1/jobs", &job).id(202);
    assert!(names.iter().all(|name| server.result(&id)["structures"][name].is_object()));
    assert!(server.get(&format!("/v1/jobs/{id}/dvh?format=csv")).text().starts_with("dose_gy,'=SUM(A1),"));
    assert!(server.get(&format!("/v1/jobs/{id}/goals?format=csv")).text().contains("\n'=SUM(A1),"));
    let picture = server.get(&format!("/v1/jobs/{id}/dvh?format=svg")).text();
    assert!(picture.contains("&lt;script&gt;") && !picture.contains("<script"));
}

#[test]
fn operations_routes_answer() {
    let server = Server::start();
    assert_eq!([server.get("/healthz").status, server.get("/readyz").status], [200, 200]);
    assert!(server.get("/docs").text().contains("swagger-ui"));
    server.get("/v2").expect_problem(404, "not_found", "", "route");
    server.delete("/healthz").expect_problem(405, "method_not_allowed", "", "method");
}

#[test]
fn the_demo_case_gives_its_structures_and_geometry() {
    let server = Server::start();
    let demo = server.post("/v1/demo?coarse=true", &json!({})).expect(201);
    assert_eq!(demo["case"]["id"], server.add_phantom());
    assert_eq!(demo["model"]["goals"], example("phantom-goals.json")["goals"]);
    let renamed = server.post_form("/v1/cases", &[phantom_parts(), vec![part("name", "Bed 4")]].concat()).expect(201);
    assert_eq!((&renamed["id"], &renamed["name"]), (&demo["case"]["id"], &json!("Bed 4")));
    let path = format!("/v1/cases/{}", demo["case"]["id"].as_str().unwrap());
    for (field, _, content) in &phantom_parts()[1..] {
        assert!(server.get(&format!("{path}/{field}")).bytes == *content, "{field}");
    }
}

#[test]
fn a_check_finds_what_a_submission_would_and_stores_nothing() {
    let server = Server::start();
    let sound = server.post("/v1/check", &tiny_job()).expect(200);
    assert_eq!((&sound["problem"], &sound["model"]["objectives"]), (&json!(null), &tiny_job()["model"]["objectives"]));
    for (field, is_readable) in [("structure", true), ("wieght", false)] {
        let faulty = with(&tiny_job(), &format!("/model/objectives/0/{field}"), json!("Orgn"));
        let found = server.post("/v1/check", &faulty).expect(200);
        assert_eq!(found["problem"], server.post("/v1/jobs", &faulty).expect(422));
        assert_eq!(found["model"].is_object(), is_readable);
    }
    assert_eq!(server.stored_files(), 0);
}

#[test]
fn the_committed_spec_is_the_routers() {
    let served = serde_json::to_string_pretty(&Server::start().get("/openapi.json").expect(200)).unwrap() + "\n";
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi/openapi.json");
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(path, &served).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).is_ok_and(|committed| committed == served),
        "stale: run `UPDATE_OPENAPI=1 cargo test spec`"
    );
}
