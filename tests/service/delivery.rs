//! Beam-on time, and what `delivery` refuses or may claim. tests/python replays the DICOM files.

use crate::support::*;
use serde_json::{Value, json};

/// One beam with a row of three beamlets and a row of one. Each beamlet gives its own voxel 1 Gy.
fn job(model: Value) -> Value {
    json!({
        "dose": [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        "structures": {"T": [0, 2, 3], "O": [1]},
        "geometry": {"beamlets": {"beam": [0, 0, 0, 0], "x_mm": [-10, 0, 10, 0], "y_mm": [0, 0, 0, 10], "width_mm": 10, "gantry_degrees": [0]}},
        "model": model
    })
}

fn covered() -> Value {
    json!({"function": "min_dose", "structure": "T", "at_least": 10})
}

#[test]
fn beam_on_time_is_proven_as_an_objective_and_as_a_limit() {
    // The first row is 10, m, 10, which takes 20 − m.
    let (server, organ) = (Server::start(), json!({"function": "max_dose", "structure": "O", "at_most": 4}));
    let least =
        server.solve(&job(json!({"objectives": [{"function": "beam_on_time"}], "constraints": [covered(), organ]})));
    assert_eq!(least["outcome"], "optimal");
    assert_near(&least["levels"][0]["objective"], 16.0, 0.05);

    let within = |time: f64| {
        let constraints = json!([covered(), {"function": "beam_on_time", "at_most": time}]);
        server.solve(&job(
            json!({"objectives": [{"function": "mean_dose", "structure": "O"}], "constraints": constraints}),
        ))
    };
    assert_eq!(within(13.0)["outcome"], "optimal");
    assert_near(&within(13.0)["levels"][0]["objective"], 7.0, 0.05);
    assert_eq!(within(9.0)["outcome"], "infeasible");
}

#[test]
fn beam_on_time_trades_against_dose_on_a_front() {
    let objectives = json!([{"function": "beam_on_time"}, {"function": "eud_power", "structure": "O"}]);
    let result = Server::start()
        .solve(&job(json!({"objectives": objectives, "constraints": [covered()], "pareto": {"plans": 4}})));
    let plans = result["front"]["plans"].as_array().unwrap();
    assert!(plans.len() >= 3);
    for plan in plans {
        assert_near(&plan["objectives"][0], 20.0 - number(&plan["objectives"][1]).sqrt(), 0.2);
    }
}

#[test]
fn a_limit_that_only_the_ideal_fluence_keeps_is_not_claimed() {
    // Leaves pass 1.5 % of at least 10 Gy.
    let (server, dark) = (Server::start(), json!({"function": "max_dose", "structure": "O", "at_most": 0.05}));
    for technique in ["sliding_window", "step_and_shoot"] {
        let result =
            server.solve(&job(json!({"constraints": [covered(), dark], "delivery": {"technique": technique}})));
        assert_eq!(result["outcome"], "unresolved", "{technique}");
        assert!(number(&result["delivery"]["ideal"]["fluence"][1]) <= 0.06);
    }
}

#[test]
fn what_cannot_be_delivered_is_refused_with_its_cause() {
    let server = Server::start();
    let good = job(json!({"constraints": [covered()], "delivery": {"technique": "sliding_window"}}));
    let refused = |pointer: &str, value: Value, words: &str| {
        let problem = server.post("/v1/jobs", &with(&good, pointer, value)).expect(422);
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    };
    refused("/geometry", json!({}), "the beamlets' positions");
    refused("/geometry/beamlets/x_mm", json!([0, 0, 10, 0]), "proton spots");
    refused("/geometry/beamlets/gantry_degrees", json!([]), "gantry angle");
    refused("/model/delivery/machine", json!({"transmission": 1.5}), "not in %");
    refused("/model/delivery/machine", json!("truebeam"), "millennium_120");
    refused("/model/patient", json!({"position": "FFS"}), "HFS");

    let id = server.post("/v1/jobs", &tiny_job()).id(202);
    server.result(&id);
    let plan = server.get(&format!("/v1/jobs/{id}/plan?format=dicom"));
    plan.expect_problem(422, "missing_field", "/model/delivery", "a fluence alone");
}
