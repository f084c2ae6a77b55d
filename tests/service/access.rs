//! Keys, tickets, foreign sites, and what the log says.

use crate::site::{on_both_databases, output_of};
use crate::support::*;
use serde_json::{Value, json};

on_both_databases![
    every_route_refuses_no_key_and_anothers_key,
    keys_are_rotated_revoked_and_never_stored,
    an_open_stream_ends_with_its_token,
];

fn every_route_refuses_no_key_and_anothers_key(site: Site) {
    let [own, other] = ["ana", "ben"].map(|name| Some(site.create_key(&[name])));
    let mut server = site.serve(&[]);
    server.key = own.clone();
    let job = server.post("/v1/jobs", &tiny_job()).expect(202);
    let (id, case) = (job["id"].as_str().unwrap(), job["case_id"].as_str().unwrap());
    let result = server.result(id);
    let forged = own.as_ref().map(|token| format!("{}x", &token[..token.len() - 1]));

    let (spec, mut tried) = (server.get("/openapi.json").expect(200), 0);
    for (route, methods) in spec["paths"].as_object().unwrap() {
        let path = route.replace("{id}", if route.contains("cases") { case } else { id });
        for method in methods.as_object().unwrap().keys().filter(|_| !["/healthz", "/readyz"].contains(&route.as_str()))
        {
            let mut call = |key: &Option<String>| {
                server.key = key.clone();
                server.send(&method.to_uppercase(), &path, &[], Vec::new())
            };
            for refused in [call(&None), call(&forged)] {
                refused.expect_problem(401, "unauthorized", "", "key");
                assert_eq!(refused.headers["www-authenticate"], "Bearer");
            }
            if route.contains("{id}") {
                call(&other).expect_problem(404, "not_found", "", "there is no");
            } else if method == "get" {
                assert!(!call(&other).text().contains(case), "{route}");
            }
            tried += 1;
        }
    }
    assert!(tried >= 22, "{tried}");

    server.key = other;
    let model = tiny_job()["model"].take();
    server.post("/v1/jobs", &json!({"case_id": case, "model": model})).expect_problem(
        404,
        "not_found",
        "/case_id",
        "no case",
    );
    server.post("/v1/jobs", &with(&tiny_job(), "/model/start_from", json!(id))).expect_problem(
        422,
        "invalid_value",
        "/model/start_from",
        "no job",
    );
    assert_eq!(server.get(&format!("/v1/jobs?case_id={case}")).expect(200)["items"], json!([]));
    let twin = server.post("/v1/jobs", &tiny_job()).expect(202);
    assert_ne!(twin["case_id"], case);
    server.key = own;
    assert_eq!(server.result(id), result);
}

fn keys_are_rotated_revoked_and_never_stored(site: Site) {
    let mut server = site.serve(&[]);
    let path = format!("/v1/jobs/{}", server.post("/v1/jobs", &tiny_job()).id(202));
    let first = site.create_key(&["ana", "--adopt"]);
    server.get(&path).expect(401);
    server.key = Some(first.clone());
    server.get(&path).expect(200);
    site.expect_refusal("key", &["create", "ana"], "already");

    let second = output_of(&mut site.command("key", &["rotate", "ana"]));
    server.get(&path).expect(401);
    server.key = Some(second.clone());
    server.get(&path).expect(200);
    let listed = output_of(&mut site.command("key", &["list", "--json"]));
    assert_eq!(serde_json::from_str::<Value>(&listed).unwrap()[0]["name"], "ana");
    let files = std::fs::read_dir(site.path()).unwrap().filter_map(|entry| std::fs::read(entry.unwrap().path()).ok());
    let stored = files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect::<String>() + &listed;
    assert!([first, second].iter().all(|token| !stored.contains(token.rsplit('_').next().unwrap())));

    output_of(&mut site.command("key", &["revoke", "ana"]));
    server.get(&path).expect(401);
    server.kill().serve(&[]).get("/v1/jobs").expect(401);
}

fn an_open_stream_ends_with_its_token(site: Site) {
    let mut server = site.serve(&[]);
    server.key = Some(site.create_key(&["ana"]));
    let (_, id) = server.start_endless_job();
    let old = server.events(&id, &[]);
    server.key = Some(output_of(&mut site.command("key", &["rotate", "ana"])));
    let new = server.events(&id, &[]);
    server.cancel(&id);
    assert_eq!(new.last().unwrap().kind, "done");
    assert!(old.into_iter().all(|event| event.kind != "done"));
}

#[test]
fn a_ticket_opens_one_jobs_events_and_nothing_else() {
    let mut server = Server::start();
    server.key = Some(server.site.create_key(&["ana"]));
    let [id, other] = [(); 2].map(|()| server.post("/v1/jobs", &tiny_job()).id(202));
    let ticket = server.post(&format!("/v1/jobs/{id}/ticket"), &json!({})).expect(200);
    let (url, key) = (ticket["url"].as_str().unwrap(), server.key.take().unwrap());
    assert!(!url.contains(key.rsplit('_').next().unwrap()));
    let stream = server.get(&format!("{url}&after=1")).text();
    assert!(stream.starts_with("id: 2\n") && stream.contains("event: done"), "{stream}");
    for misused in
        [url.replace(&id, &other), url.replace("/events", "/result"), url.replace("/events", ""), format!("{url}00")]
    {
        server.get(&misused).expect(401);
    }
    output_of(&mut server.site.command("key", &["revoke", "ana"]));
    server.get(url).expect_problem(401, "unauthorized", "", "ticket");
}

#[test]
fn listening_beyond_loopback_needs_a_key_or_leave() {
    let site = Site::sqlite();
    site.expect_refusal("serve", &["--bind", "0.0.0.0:0"], "--allow-no-keys");
    site.serve(&["--bind", "0.0.0.0:0", "--allow-no-keys"]).get("/v1/jobs").expect(200);
    site.create_key(&["ana"]);
    site.serve(&["--bind", "0.0.0.0:0"]).get("/v1/jobs").expect(401);
}

#[test]
fn foreign_sites_are_refused_and_listed_ones_get_cors() {
    let mut server =
        Site::sqlite().serve(&["--allow-origin", "https://Plan.example.org/", "--allow-host", "desk.example.org"]);
    let call = |server: &Server, method, headers: &[(&str, &str)]| server.send(method, "/v1/jobs", headers, Vec::new());
    for origin in ["https://evil.example", "null", "http://localhost:1", "https://plan.example.org.evil.example"] {
        call(&server, "POST", &[("origin", origin)]).expect_problem(403, "forbidden", "", "Origin");
    }
    for host in ["evil.example", "localhost.evil.example:8080", "127.0.0.1.evil.example", "192.0.2.1"] {
        call(&server, "GET", &[("host", host)]).expect_problem(403, "forbidden", "", "Host");
    }
    for header in [("host", "localhost:1"), ("host", "[::1]:1"), ("host", "Desk.example.org"), ("origin", &server.url)]
    {
        call(&server, "GET", &[header]).expect(200);
    }

    let (allowed, listed) = ("access-control-allow-origin", ("origin", "https://plan.example.org"));
    let key = server.site.create_key(&["ana"]);
    let preflight = call(&server, "OPTIONS", &[listed, ("access-control-request-method", "POST")]);
    assert!(
        preflight.status == 200
            && preflight.headers["access-control-allow-headers"].to_str().unwrap().contains("authorization")
    );
    assert_eq!(call(&server, "GET", &[listed]).headers[allowed], listed.1);
    server.key = Some(key);
    let foreign = call(&server, "GET", &[("origin", "https://evil.example"), ("host", "proxy.example.org")]);
    assert!(foreign.status == 200 && !foreign.headers.contains_key(allowed));
}

#[test]
fn the_log_audits_and_holds_no_keys_or_patient_data() {
    let mut server = Site::sqlite().serve(&["--log-format", "json"]);
    server.key = Some(server.site.create_key(&["ana"]));
    let named = serde_json::from_str(&tiny_job().to_string().replace("Organ", "Doe")).unwrap();
    let job = server.post("/v1/jobs", &with(&named, "/name", json!("Jane Doe"))).expect(202);
    let (id, case) = (job["id"].as_str().unwrap(), job["case_id"].as_str().unwrap());
    server.get(&format!("/v1/jobs/{id}/result?Doe"));
    let ticket = server.post(&format!("/v1/jobs/{id}/ticket"), &json!({})).expect(200);
    server.get(ticket["url"].as_str().unwrap());
    server.post_form("/v1/cases", &[("dose", "Doe.npz".into(), b"Doe".to_vec())]).expect(422);
    ["/v1/jobs/Doe", "/Doe"].iter().for_each(|path| drop(server.get(path).expect(404)));
    server.delete(&format!("/v1/cases/{case}")).expect(204);

    let log = server.log_with("\"erase\"");
    assert!(!log.contains("Doe") && !log.contains("isodose_") && !log.contains("ticket="), "{log}");
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let has = |action: &str, what: String| {
        lines.iter().any(|line| {
            line["target"] == "audit" && line["who"] == "ana" && line["action"] == action && line["what"] == what
        })
    };
    assert!(has("create", format!("/v1/jobs/{id}")) && has("read", format!("/v1/jobs/{id}/events")));
    assert!(has("erase", format!("/v1/cases/{case}")) && !server.get("/metrics").text().contains("Doe"));
}
