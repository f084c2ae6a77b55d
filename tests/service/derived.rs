//! Derived structures where the rows are too coarse, or too few, to hold them.

use crate::support::*;
use serde_json::{Value, json};

/// A grid of 7 × 9 × 9 voxels, 5 mm thick and 2 mm wide, with 1 Gy in each.
fn job(structures: Value, derived: Value) -> Value {
    let grid = json!({"shape_zyx": [7, 9, 9], "spacing_mm": [5, 2, 2], "voxel_of_row": Vec::from_iter(0..567)});
    let model = json!({"constraints": [{"function": "linear", "coefficients": [1], "at_least": 1, "at_most": 1}], "structures": derived});
    json!({"dose": vec![[1]; 567], "structures": structures, "geometry": {"grid": grid}, "model": model})
}

#[test]
fn a_margin_or_a_ring_is_at_least_one_voxel_thick_along_every_axis() {
    let margin = |structure: &str, mm: f64| json!({"margin": {"structure": structure, "mm": mm}});
    let ring = |inner: f64, outer: f64| json!({"ring": {"structure": "Point", "inner_mm": inner, "outer_mm": outer}});
    let cube: Vec<u32> =
        (0..567u32).filter(|at| [at / 81 + 1, at / 9 % 9, at % 9].iter().all(|step| (3..6).contains(step))).collect();
    // The point has 6 neighbours by a face, and 4 more within 3 mm in its own slice.
    let cases = [
        (margin("Point", 1e-30), 7),
        (margin("Point", 1.0), 7),
        (margin("Point", 3.0), 11),
        (margin("Point", 0.0), 1),
        (margin("Cube", -1.0), 1),
        (ring(0.0, 1.0), 6),
        (ring(0.5, 1.0), 6),
        (ring(2.0, 2.5), 18),
    ];
    let server = Server::start();
    for (derived, voxels) in cases {
        let result = server.solve(&job(json!({"Point": [283], "Cube": cube}), json!({"New": derived})));
        assert_eq!(result["structures"]["New"]["voxels"], voxels, "{derived}");
    }
}

#[test]
fn partial_rows_and_volumes_past_the_rows_are_carried_over_or_refused() {
    let derived = json!({
        "Spared": {"difference": ["Left", "Target"]}, "Shared": {"intersection": ["Left", "Target"]},
        "Both": {"union": ["Left", "Target"]}, "Lungs": {"union": ["Left", "Right"]},
    });
    let mut job = job(json!({"Left": [2, 3, 4], "Right": [7], "Target": [4, 5]}), derived);
    job["geometry"]["structure_volumes_cc"] = json!({"Left": [0.02, 0.01, 0.005]});
    job["geometry"]["outside_volumes_cc"] = json!({"Left": 0.03, "Right": 0.01});
    let server = Server::start();
    let found = &server.solve(&job)["structures"];
    for (name, cc, mean) in [("Spared", 0.06, 0.5), ("Shared", 0.005, 1.0), ("Both", 0.1, 0.7)] {
        assert_near(&found[name]["volume_cc"], cc, 1e-9);
        assert_near(&found[name]["mean"], mean, 1e-4);
    }
    let asking = |goal: &str| with(&job, "/model/goals", json!([{"structure": "Lungs", "goal": goal}]));
    server.post("/v1/jobs", &asking("V20Gy <= 30%")).expect_problem(
        422,
        "invalid_value",
        "/model/goals/0/structure",
        "past the dose grid",
    );
    assert_eq!(server.solve(&asking("D0.03cc <= 2 Gy"))["goals"][0]["pass"], true);
}
