//! What arcs are laid, and which are refused. tests/python replays their DICOM files.

use crate::support::*;
use serde_json::{Value, json};

/// Beams of two beamlets. The first gives the target its dose, and the second the organ.
fn job(angles: &[f64], delivery: Value) -> Value {
    let (columns, each) = (2 * angles.len(), 1.0 / angles.len() as f64);
    let row = |own: usize| (0..columns).map(|j| if j % 2 == own { each } else { 0.0 }).collect::<Vec<_>>();
    let beamlets = json!({
        "beam": (0..columns).map(|j| j / 2).collect::<Vec<_>>(), "x_mm": ([-5, 5].repeat(angles.len())),
        "y_mm": vec![0; columns], "width_mm": 10, "gantry_degrees": angles
    });
    let objectives =
        json!([{"function": "conformity", "structure": "T", "dose": 60}, {"function": "mean_dose", "structure": "O"}]);
    let model =
        json!({"objectives": objectives, "fractions": 30, "delivery": with(&delivery, "/technique", json!("vmat"))});
    json!({"dose": [row(0), row(1)], "structures": {"T": [0], "O": [1]}, "geometry": {"beamlets": beamlets}, "model": model})
}

fn every(degrees: usize) -> Vec<f64> {
    (0..360).step_by(degrees).map(|angle| angle as f64).collect()
}

#[test]
fn two_full_arcs_run_to_and_fro_and_keep_their_time() {
    let server = Server::start();
    let result = server.solve(&job(&every(4), json!({"max_seconds": 130})));
    let delivery = &result["delivery"];
    let ends = |arc: &Value| json!([arc["from"], arc["to"], arc["direction"]]);
    assert_eq!(
        [0, 1].map(|arc| ends(&delivery["arcs"][arc])),
        [json!([181.0, 179.0, "CW"]), json!([179.0, 181.0, "CC"])]
    );
    assert_eq!(delivery["beams"][0]["control_points"].as_array().unwrap().len(), 180);
    assert!((716.0 / 6.0 - 1e-9..=130.0).contains(&number(&delivery["seconds"])));
    assert_near(&result["structures"]["T"]["mean"], 60.0, 0.1);
    // The leak alone is 0.9 Gy.
    assert!((0.9..1.2).contains(&number(&result["structures"]["O"]["mean"])));
    assert!(number(&result["levels"][0]["lower_bound"]) <= 1e-6 && !warns(&result, "apart"));
    assert!(warns(&server.solve(&job(&every(6), json!({"arcs": 1}))), "up to 6° apart"));
}

#[test]
fn a_dose_that_takes_longer_than_max_seconds_names_the_time() {
    // 70 s give 700 MU, and this needs 2,000.
    let (server, covered) = (Server::start(), json!([{"function": "min_dose", "structure": "T", "at_least": 60}]));
    let slow = with(&job(&every(10), json!({"arcs": 1, "mu_per_fluence": 28})), "/model/constraints", covered);
    let free = server.solve(&slow);
    assert!(free["outcome"] == "feasible" && number(&free["delivery"]["seconds"]) > 190.0);
    let timed = server.solve(&with(&slow, "/model/delivery/max_seconds", json!(70)));
    assert_eq!((&timed["outcome"], &timed["delivery"]["cause"]), (&json!("unresolved"), &json!("time")));
    assert!(number(&timed["delivery"]["seconds"]) <= 70.0);
}

#[test]
fn beams_that_cannot_carry_an_arc_are_refused_with_the_reason() {
    let (server, good) = (Server::start(), job(&every(10), json!({})));
    let refused = |job: &Value, words: &str| {
        let problem = server.post("/v1/jobs", job).expect(422);
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    };
    let with_hole: Vec<f64> = every(10).into_iter().filter(|angle| !(85.0..125.0).contains(angle)).collect();
    refused(&job(&with_hole, json!({})), "hole between 80° and 130°");
    let around = server.solve(&job(
        &with_hole,
        json!({"arcs": [{"from": 80, "to": 181}, {"from": 130, "to": 180, "direction": "CW"}]}),
    ));
    assert_eq!(
        (&around["delivery"]["arcs"][0]["direction"], &around["delivery"]["arcs"][1]["to"]),
        (&json!("CC"), &json!(179.9))
    );
    refused(&job(&[0.0], json!({})), "several gantry angles");
    let one_differs = |usual: Value, other: Value| json!([vec![usual; 35], vec![other]].concat());
    for (list, values, words) in [
        ("couch_degrees", one_differs(json!(0), json!(10)), "different couch angles"),
        ("isocenters_mm", one_differs(json!([0, 0, 0]), json!([0, 0, 5])), "different isocentres"),
        ("widths_mm", one_differs(json!(10), json!(5)), "differ in width"),
    ] {
        refused(&with(&good, &format!("/geometry/beamlets/{list}"), values), words);
    }
    for (field, value, words) in [
        ("arcs", json!([{"from": 90, "to": 270, "direction": "CW"}]), "would pass 180°"),
        ("arcs", json!([{"from": 180, "to": 0}]), "needs its `direction`"),
        ("arcs", json!([{"from": 10, "to": 10}]), "at least 1°"),
        ("arcs", json!([{"from": 10, "until": 20}]), "`until`"),
        ("arcs", json!(0), "from 1 to 10"),
        ("max_seconds", json!(100), "119.4 s"),
    ] {
        refused(&with(&good, &format!("/model/delivery/{field}"), value), words);
    }
    refused(&with(&good, "/model/delivery", json!({"technique": "sliding_window", "arcs": 2})), "`vmat`");
    refused(&with(&good, "/model/beam_selection", json!({"count": 3})), "`vmat`");
}
