//! Goals, dose-volume limits, derived structures, scenarios and Pareto fronts.

use crate::support::*;
use serde_json::{Value, json};

/// One beamlet that gives voxel k the dose k + 1, in ten voxels of 2 cc on a line.
fn ramp(model: Value) -> Value {
    json!({
        "dose": (1..=10).map(|dose| [dose]).collect::<Vec<_>>(),
        "structures": {"All": (0..10).collect::<Vec<_>>(), "Middle": [4, 5], "Low": [0, 1, 2, 3, 4]},
        "geometry": {"grid": {"shape_zyx": [1, 1, 10], "spacing_mm": [20, 10, 10], "voxel_of_row": (0..10).collect::<Vec<_>>()}},
        "model": model
    })
}

/// A model whose only plan is the fluence 6.
fn fixed() -> Value {
    json!({"objectives": [{"function": "mean_dose", "structure": "All"}], "variables": {"min": 6, "max": 6}})
}

#[test]
fn goals_are_read_in_every_unit() {
    let goals = [
        ("D50% >= 33 Gy", 33.0, "Gy", true),
        ("d50 > 3300cGy", 3300.0, "cGy", false),
        ("D 10 cc ≤ 32,5 Gy", 33.0, "Gy", false),
        ("Dmax <= 120 %", 120.0, "%", true),
        ("Min ≥ 7 Gy", 6.0, "Gy", false),
        ("Mean dose < 34 Gy", 33.0, "Gy", true),
        ("V30 <= 50 %", 60.0, "%", false),
        ("V4800cGy <= 6 cc", 6.0, "cc", true),
        ("V100% >= 15%", 20.0, "%", true),
    ];
    let model =
        with(&fixed(), "/goals", goals.iter().map(|goal| json!({"structure": "All", "goal": goal.0})).collect());
    let result = Server::start().solve(&ramp(with(&model, "/prescription", json!({"All": 50}))));
    for ((text, value, unit, pass), found) in goals.into_iter().zip(result["goals"].as_array().unwrap()) {
        assert_eq!((&found["unit"], &found["pass"]), (&json!(unit), &json!(pass)), "{text}");
        assert_near(&found["value"], value, 1e-9);
    }
    // D2 = 58.92, D98 = 7.08, and three voxels of ten have 95 % of the prescription.
    assert_near(&result["structures"]["All"]["homogeneity"], 51.84 / 33.0, 1e-12);
    assert_near(&result["structures"]["All"]["conformity"], 0.3, 1e-12);
}

#[test]
fn derived_structures_have_the_right_voxels() {
    let derived = json!({
        "Either": {"union": ["Middle", "Low"]},
        "Both": {"intersection": ["Middle", "Low"]},
        "Rest": {"difference": ["All", "Either"]},
        "Grown": {"margin": {"structure": "Middle", "mm": 20}},
        "Shrunk": {"margin": {"structure": "Grown", "mm": -10}},
        "Ring": {"ring": {"structure": "Middle", "inner_mm": 10, "outer_mm": 30}}
    });
    let structures = &Server::start().solve(&ramp(with(&fixed(), "/structures", derived)))["structures"];
    let expected = [
        ("Either", 6, 1, 6),
        ("Both", 1, 5, 5),
        ("Rest", 4, 7, 10),
        ("Grown", 6, 3, 8),
        ("Shrunk", 4, 4, 7),
        ("Ring", 4, 2, 9),
    ];
    for (name, voxels, first, last) in expected {
        assert_eq!(
            ["voxels", "min", "max"].map(|field| number(&structures[name][field])),
            [voxels, 6 * first, 6 * last].map(f64::from),
            "{name}"
        );
    }
}

#[test]
fn dose_volume_limits_go_past_their_convex_restriction() {
    let server = Server::start();
    let limit = |fields: Value| with(&fields, "/structure", json!("All"));
    // Voxel 3 must reach 40 Gy, or voxel 7 stay under it; the tail means would need much more room.
    let cases = [
        (limit(json!({"function": "volume_at_dose", "dose": 40, "at_least": 70})), false, 10.0),
        (limit(json!({"function": "volume_at_dose", "dose": 40, "at_most": 20})), true, 5.0),
        (limit(json!({"function": "dose_at_volume", "volume_cc": 20.0 * 2.0 / 9.0, "at_most": 40})), true, 5.0),
        (limit(json!({"function": "dose_at_volume", "volume": 600.0 / 9.0, "at_least": 40})), false, 10.0),
    ];
    for ((constraint, maximize, fluence), method) in cases.iter().flat_map(|case| [(case, "auto"), (case, "level_set")])
    {
        let objective = json!({"function": "mean_dose", "structure": "All", "maximize": maximize});
        let result = server.solve(&ramp(
            json!({"objectives": [objective], "constraints": [constraint], "solver": {"method": method}}),
        ));
        assert_eq!((&result["outcome"], &result["levels"][0]["lower_bound"]), (&json!("feasible"), &Value::Null));
        assert_near(&result["fluence"][0], *fluence, 0.02 * fluence);
    }
}

#[test]
fn a_dose_volume_clash_is_never_called_proven() {
    let server = Server::start();
    let volume = json!({"function": "volume_at_dose", "structure": "All", "dose": 40, "at_least": 70});
    let limit = |function, dose| json!({"function": function, "structure": "All", "dose": dose});
    assert_eq!(server.solve(&ramp(json!({"constraints": [volume, limit("upper_tail", 60)]})))["outcome"], "unresolved");
    let convex_clash =
        server.solve(&ramp(json!({"constraints": [volume, limit("upper_tail", 60), limit("lower_tail", 50)]})));
    assert_eq!((&convex_clash["outcome"], &convex_clash["conflict"]), (&json!("infeasible"), &json!([1, 2])));
}

#[test]
fn dose_volume_penalties_have_matrads_values() {
    let penalty =
        |function, dose, volume| json!({"function": function, "structure": "All", "dose": dose, "volume": volume});
    let result = Server::start().solve(&ramp(with(
        &fixed(),
        "/objectives",
        json!([penalty("max_dvh", 40, 30), penalty("min_dvh", 25, 80)]),
    )));
    // D30 is the third hottest voxel, 48 Gy, and D80 the eighth, 18 Gy.
    assert_near(&result["objectives"][0]["value"], (8.0 * 8.0 + 2.0 * 2.0) / 10.0, 1e-12);
    assert_near(&result["objectives"][1]["value"], (7.0 * 7.0 + 1.0) / 10.0, 1e-12);
}

#[test]
fn fractions_and_normalisation_keep_their_units() {
    let server = Server::start();
    let course = |dose: u8, fractions: u8| {
        let model = json!({"objectives": [{"function": "conformity", "structure": "Middle", "dose": dose}], "fractions": fractions});
        server.solve(&ramp(model))
    };
    let (long, short) = (course(60, 30), course(2, 1));
    assert_near(&long["fluence_per_fraction"][0], number(&short["fluence_per_fraction"][0]), 1e-9);
    assert!(long["units"]["fluence_per_fraction"].is_string());

    let normalize = json!({"structure": "All", "metric": "D50%", "dose": 66});
    let scaled = server.solve(&ramp(with(&long["model"], "/normalize", normalize)));
    assert_near(&scaled["structures"]["All"]["D50"], 66.0, 1e-9);
    assert_eq!(scaled["outcome"], "feasible", "scaling gives up the proof");
}

#[test]
fn voxel_volumes_weigh_the_means() {
    let model =
        json!({"objectives": [{"function": "conformity", "structure": "Both", "dose": 10}], "solver": {"gap": 1e-10}});
    let job = json!({"dose": [[1], [2]], "structures": {"Both": [0, 1]}, "geometry": {"voxel_volumes_cc": [3, 1]}, "model": model});
    assert_near(&Server::start().solve(&job)["fluence"][0], 10.0 * 5.0 / 7.0, 1e-4);
}

#[test]
fn limits_hold_in_every_scenario_and_bands_show_the_spread() {
    let server = Server::start();
    let id =
        server.post("/v1/jobs", &with(&tiny_job(), "/scenarios", json!([[[1, 0.5], [0.5, 1], [0.5, 0.5]]]))).id(202);
    assert_near(&server.result(&id)["structures"]["Target"]["min"], 72.0, 0.1);
    let dvh = server.get(&format!("/v1/jobs/{id}/dvh")).expect(200);
    let at_50_gy = numbers(&dvh["dose"]).iter().position(|&dose| dose == 50.0).unwrap();
    assert_eq!([&dvh["bands"]["Target"]["low"][at_50_gy], &dvh["bands"]["Target"]["high"][at_50_gy]], [0.0, 100.0]);
}

#[test]
fn a_front_covers_the_trade_off_and_can_be_navigated() {
    let server = Server::start();
    let objective = |dose: u8| json!({"function": "conformity", "structure": "One", "dose": dose});
    let model = json!({"objectives": [objective(10), objective(20)], "goals": [{"structure": "One", "goal": "Dmean >= 15 Gy"}], "pareto": {"plans": 7}});
    let id = server.post("/v1/jobs", &json!({"dose": [[1]], "structures": {"One": [0]}, "model": model})).id(202);
    let front = &server.result(&id)["front"];
    let plans = front["plans"].as_array().unwrap();
    let doses: Vec<f64> = plans.iter().map(|plan| number(&plan["fluence"][0])).collect();
    let mut sorted = [doses.clone(), vec![10.0, 20.0]].concat();
    sorted.sort_by(f64::total_cmp);
    assert!(doses.len() == 7 && sorted.windows(2).all(|pair| pair[1] - pair[0] < 3.0), "{sorted:?}");
    assert!(plans.iter().all(|plan| plan["outcome"] == "optimal") && number(&front["largest_gap"]) < 0.05);

    let path = format!("/v1/jobs/{id}/navigate");
    let blend = server.post(&path, &json!({"weights": [0, 1, 3, 0, 0, 0, 0]})).expect(200);
    assert_near(&blend["goals"][0]["value"], 0.25 * doses[1] + 0.75 * doses[2], 1e-12);
    assert!(blend["goals"][0]["pass"] == true && blend["dvh"]["structures"]["One"].is_array());
    server.post(&path, &json!({"weights": [1]})).expect_problem(422, "invalid_value", "/weights", "7 plans");
}
