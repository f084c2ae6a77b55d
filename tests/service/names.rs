//! Users' names and texts: how they are matched, and how long they may be.

use crate::support::*;
use serde_json::{Value, json};

fn one_target(model: Value) -> Value {
    json!({"dose": [[1, 0], [0, 1]], "structures": {"A": [0, 1]}, "model": model})
}

#[test]
fn two_names_on_one_contour_must_agree_on_its_prescription() {
    let server = Server::start();
    for (high, low) in [("PTV_High", "PTV_Low"), ("Z", "B"), ("A", "Z")] {
        let prescribing = |of_low: u32| {
            one_target(json!({
                "goals": [{"structure": high, "goal": "Dmin >= 100 %"}, {"structure": low, "goal": "Dmin >= 100 %", "optional": true}],
                "prescription": {high: 70, low: of_low},
                "aliases": {high: ["A"], low: ["PTV56", "A"]}
            }))
        };
        let result = server.solve(&prescribing(70));
        assert_eq!(result["model"]["prescription"], json!({"A": 70.0}));
        assert!(number(&result["structures"]["A"]["min"]) >= 70.0 && warns(&result, "both fall on the contour `A`"));
        let problem = server.post("/v1/jobs", &prescribing(56)).expect(422);
        assert!(problem["detail"].as_str().unwrap().contains("`A` is prescribed both"), "{problem}");
    }
}

#[test]
fn a_name_that_could_be_either_of_two_contours_is_refused() {
    let server = Server::start();
    let job = |name: &str, aliases: Value| {
        let model = json!({"goals": [{"structure": name, "goal": "Dmin >= 60 Gy"}], "aliases": {name: aliases}});
        json!({"dose": [[1, 0], [0, 1]], "structures": {"PTV": [0], "PTV_6000": [1], "Empty": []}, "model": model})
    };
    for (name, aliases) in [("PTV", json!(["PTV_6000"])), ("Target", json!(["PTV_6000", "Other", "PTV"]))] {
        let refused = server.post("/v1/jobs", &job(name, aliases));
        refused.expect_problem(422, "invalid_value", &format!("/model/aliases/{name}"), "the case has both");
    }
    assert_eq!(server.solve(&job("Empty", json!(["Other", "PTV_6000"])))["goals"][0]["structure"], "PTV_6000");
}

#[test]
fn an_alias_applies_wherever_a_structure_is_named() {
    let term = json!({"function": "conformity", "structure": "T", "dose": 60});
    let solver = json!({"method": "level_set", "max_iterations": 20, "superiorization": {"toward": [term]}});
    let result =
        Server::start().solve(&one_target(json!({"objectives": [term], "aliases": {"T": ["A"]}, "solver": solver})));
    assert_eq!(result["model"]["solver"]["superiorization"]["toward"][0]["structure"], "A");
    assert_eq!(result["warnings"], json!([]));
}

#[test]
fn a_repeated_name_or_a_comment_in_json_is_refused_as_such() {
    let (server, structures) = (Server::start(), r#"{"A": [0, 1]}"#);
    let goals = r#""goals": [{"structure": "A", "goal": "Dmin >= 100 %"}]"#;
    let post = |dose: &str, structures: &str, model: String| {
        server.post_form("/v1/jobs", &[part("dose", dose), part("structures", structures), part("model", model)])
    };
    for (field, value) in [("prescription", "70"), ("aliases", r#"["A"]"#), ("structures", r#"{"union": ["A"]}"#)] {
        let model = format!(r#"{{{goals}, "{field}": {{"B": {value}, "B": {value}}}}}"#);
        post("[[1], [1]]", structures, model).expect_problem(422, "invalid_value", &format!("/model/{field}"), "twice");
    }
    let model = format!(r#"{{{goals}, "prescription": 60}}"#);
    for comment in ["// a comment\n", "/* one,\ntwo */ ", "# a comment\r\n", "% a comment\n"] {
        for (reply, pointer) in [
            (post("[[1], [1]]", structures, format!("{comment}{model}")), "/model"),
            (post("[[1], [1]]", &format!("{comment}{structures}"), model.clone()), "/structures"),
            (post(&format!("{comment}[[1], [1]]"), structures, model.clone()), "/dose"),
        ] {
            reply.expect_problem(400, "invalid_json", pointer, "JSON has no comments");
        }
    }
    let inside = model.replacen(", ", ", // a comment\n", 1);
    assert!(post("[[1], [1]]", structures, inside).text().contains("JSON has no comments"));
}

#[test]
fn a_long_text_is_refused_wherever_it_stands_and_is_not_echoed() {
    let (server, long) = (Server::start(), "é".repeat(200_000));
    let places = [
        ("/structures", json!({"Target": [0], "Organ": [1], &long: [2]}), "/structures"),
        ("/geometry", json!({"radiation": long}), "/geometry/radiation"),
        ("/model/aliases", json!({"Target": [long]}), "/model/aliases/Target/0"),
        ("/model/notes", json!([long]), "/model/notes/0"),
        ("/model/goals", json!([{"structure": "Target", "goal": long}]), "/model/goals/0/goal"),
        ("/model/delivery", json!({"technique": "vmat", "machine": {"name": long}}), "/model/delivery"),
    ];
    for (place, value, pointer) in places {
        server.post("/v1/jobs", &with(&tiny_job(), place, value)).expect_problem(
            413,
            "too_large",
            pointer,
            "characters",
        );
    }
    for (place, value) in [("/model/prescription", json!({&long: 60})), ("/model/solver", json!({&long: 1}))] {
        let reply = server.post("/v1/jobs", &with(&tiny_job(), place, value));
        assert!((400..500).contains(&reply.status) && reply.bytes.len() < 20_000, "{}", reply.bytes.len());
    }
    let longest = "é".repeat(1000);
    let model = json!({"goals": [{"structure": longest, "goal": "Dmin >= 1 Gy"}]});
    let result = server.solve(&with(&one_target(model), "/structures", json!({&longest: [0]})));
    assert_eq!(result["goals"][0]["pass"], true);
}
