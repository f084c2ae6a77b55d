//! The commands that plan, by themselves and through a server.

use crate::support::*;
use serde_json::{Value, json};
use std::process::Output;

fn run(command: &str, model: &Value, flags: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("model.json"), model.to_string()).unwrap();
    isodose().current_dir(folder.path()).arg(command).arg(phantom()).arg("model.json").args(flags).output().unwrap()
}

#[test]
fn the_fluence_is_the_same_with_any_number_of_threads() {
    let level_set =
        json!({"method": "level_set", "max_iterations": 50, "perturbation": {"kind": "surrogate_constraint"}});
    for model in [weighted_model(), with(&endless_model(), "/solver", level_set)] {
        let [one, two, five] = ["1", "2", "5"].map(|threads| {
            let output = run("solve", &model, &["--threads", threads]);
            assert_eq!(output.status.code(), Some(0));
            serde_json::from_slice::<Value>(&output.stdout).unwrap()["fluence"].take()
        });
        assert!(one == two && two == five);
    }
}

#[test]
fn a_clash_is_announced_before_it_is_explained() {
    let output = run("solve", &with(&weighted_model(), "/constraints/0/dose", json!(70)), &["--json"]);
    let lines = String::from_utf8(output.stderr).unwrap();
    let events: Vec<Value> = lines.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let first = |field: &str| events.iter().position(|event| !event["progress"][field].is_null()).unwrap();
    assert!(first("infeasible") < first("working_on"), "{lines}");
    assert!(events[first("infeasible")..].iter().all(|event| event["progress"]["infeasible"] == true));
    let feasible = run("solve", &weighted_model(), &["--json"]);
    assert!(!String::from_utf8(feasible.stderr).unwrap().contains("infeasible"));
}

#[test]
fn the_exit_code_tells_bad_input_from_no_plan() {
    let misspelt = run("solve", &with(&weighted_model(), "/constraints/0/structure", json!("Tumour")), &[]);
    assert!(
        misspelt.status.code() == Some(2) && String::from_utf8_lossy(&misspelt.stderr).contains("did you mean `Tumor`")
    );
    let clashing = run("solve", &with(&weighted_model(), "/constraints/0/dose", json!(70)), &[]);
    assert_eq!(
        (clashing.status.code(), &serde_json::from_slice::<Value>(&clashing.stdout).unwrap()["conflict"]),
        (Some(3), &json!([0, 1]))
    );
}

#[test]
fn any_name_prints_safely() {
    let (server, name) = (Server::start(), format!("\u{202e}{}", "x".repeat(900)));
    let model = with(&weighted_model(), "/structures", json!({&name: {"union": ["Tumor"]}}));
    let output = run("submit", &model, &["--wait", "--server", &server.url]);
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && table.contains("xxx…") && !table.contains('\u{202e}') && table.len() < 10_000);
}

#[test]
fn the_demo_meets_its_goals_or_proves_why_not() {
    let output = isodose().args(["demo", "--coarse"]).output().unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && table.matches(" pass\n").count() == 8 && table.contains("D95"), "{table}");
    assert!(table.contains("Mucosa's Dmean cannot go under") && !table.contains("does not rule"), "{table}");
}

#[test]
fn compare_prints_a_row_and_draws_a_curve_for_each_variant() {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let output = run(
        "compare",
        &with(&endless_model(), "/solver/max_iterations", json!(20)),
        &["--svg", plot.path().to_str().unwrap()],
    );
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(table.lines().count() == 9 && table.contains("cyclic + heavy ball"), "{table}");
    assert_eq!(std::fs::read_to_string(plot).unwrap().matches("<polyline").count(), 8);
}

/// The exit code, standard output and standard error.
fn client(server: &Server, arguments: &[&str]) -> (i32, String, String) {
    let mut command = isodose();
    command.args(arguments).current_dir(server.site.path()).env("ISODOSE_SERVER", &server.url);
    let output = command.env("ISODOSE_KEY", server.key.as_deref().unwrap_or_default()).output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, errors)
}

#[test]
fn the_client_submits_watches_saves_and_cancels() {
    let mut server = Server::start();
    let key = server.site.create_key(&["planner"]);
    let (code, _, errors) = client(&server, &["jobs"]);
    assert!(code == 1 && errors.contains("ISODOSE_KEY"), "{errors}");
    server.key = Some(key);
    let case = phantom().to_str().unwrap();
    let submit = |case: &str, model: &Value, flags: &[&str]| {
        std::fs::write(server.site.path().join("model.json"), model.to_string()).unwrap();
        client(&server, &[&["submit", case, "model.json"], flags].concat())
    };

    let id = submit(case, &weighted_model(), &["--name", "first try", "--priority", "-3"]).1.trim().to_owned();
    let (code, table, _) = client(&server, &["watch", &id]);
    assert!(code == 0 && table.contains("LeftParotid") && table.contains("optimal: proven"), "{table}");
    let events = client(&server, &["watch", &id, "--json"]).1;
    let last: Value = serde_json::from_str(events.lines().last().unwrap()).unwrap();
    assert_eq!((&last["event"], &last["data"]["priority"]), (&json!("done"), &json!(-3)));
    let printed = client(&server, &["result", &id, "--json", "--save", "my-dose.nrrd"]).1;
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), server.result(&id));
    assert!(std::fs::read(server.site.path().join("my-dose.nrrd")).unwrap().starts_with(b"NRRD"));
    assert!(client(&server, &["jobs"]).1.contains("optimal  first try"));

    let stored = server.job(&id)["case_id"].as_str().unwrap().to_owned();
    let (code, table, _) = submit(&stored, &with(&weighted_model(), "/constraints/0/dose", json!(70)), &["--wait"]);
    assert!(code == 3 && table.contains("clashes"), "{table}");
    let (code, _, errors) = submit(case, &with(&weighted_model(), "/constraints/0/structure", json!("Tumour")), &[]);
    assert!(code == 2 && errors.contains("/model/constraints/0/structure"), "{errors}");

    let (_, endless) = server.start_endless_job();
    assert_eq!(client(&server, &["result", &endless]).0, 1);
    assert_eq!(client(&server, &["cancel", &endless]).0, 0);
    assert!(client(&server, &["watch", &endless]).1.contains("(cancelled)"));
    assert_eq!(client(&server, &["health"]).1, "ready\n");
    assert!(client(&server, &["completions", "bash"]).1.contains("--idempotency-key"));
}
