//! What a result claims is about the user's own model, whatever the scale of its numbers.

use crate::support::*;
use serde_json::{Value, json};

fn term(function: &str, structure: &str, fields: Value) -> Value {
    with(&with(&fields, "/function", json!(function)), "/structure", json!(structure))
}

/// T is the first row, and O the second.
fn job(dose: Value, model: Value) -> Value {
    json!({"dose": dose, "structures": {"T": [0], "O": [1]}, "model": model})
}

fn warns(result: &Value, words: &str) -> bool {
    result["warnings"].as_array().unwrap().iter().any(|warning| warning.as_str().unwrap().contains(words))
}

#[test]
fn a_constraint_with_tiny_values_is_judged_in_gy() {
    let server = Server::start();
    let limits = [
        term("eud_power", "T", json!({"power": -12, "at_most": 50f64.powi(-12)})),
        term("ltcp", "T", json!({"dose": 10, "alpha": 1, "at_most": (-40f64).exp()})),
        term("lower_tail", "T", json!({"dose": 50.1, "power": 12, "at_most": 1e-12})),
        json!({"function": "linear", "coefficients": [1e-12], "at_least": 5e-11}),
    ];
    for limit in limits {
        let result = server.solve(&job(
            json!([[1], [0.5]]),
            json!({"objectives": [term("mean_dose", "O", json!({}))], "constraints": [limit]}),
        ));
        assert_eq!(result["outcome"], "optimal", "{limit}");
        assert_near(&result["fluence"][0], 50.02, 0.04);
    }
}

#[test]
fn an_objective_with_tiny_or_huge_values_is_proven_in_gy() {
    let server = Server::start();
    let objectives = [
        term("eud_power", "T", json!({"power": -12})),
        term("ltcp", "T", json!({"dose": 10, "alpha": 1})),
        term("conformity", "T", json!({"dose": 55, "weight": 1e-15})),
    ];
    let limits = [
        term("max_dose", "O", json!({"at_most": 25})),
        term("eud_power", "O", json!({"power": 12, "at_most": 25f64.powi(12)})),
    ];
    for (objective, limit) in objectives.iter().flat_map(|objective| limits.iter().map(move |limit| (objective, limit)))
    {
        let result =
            server.solve(&job(json!([[1], [0.5]]), json!({"objectives": [objective], "constraints": [limit]})));
        assert_eq!(result["outcome"], "optimal", "{objective} {limit}");
        assert_near(&result["fluence"][0], 50.0, 0.03);
    }
    // Nor may the next level spend an absolute slack that dwarfs the first.
    let levels = json!([objectives[0], term("mean_dose", "O", json!({"priority": 2}))]);
    let result = server.solve(&job(json!([[1], [0.5]]), json!({"objectives": levels, "constraints": [limits[0]]})));
    assert_near(&result["fluence"][0], 50.0 * 1.1f64.powf(-1.0 / 12.0), 0.06);
}

#[test]
fn limits_that_hold_only_within_tolerance_get_a_real_bound() {
    let limits = [term("min_dose", "T", json!({"at_least": 40})), term("max_dose", "T", json!({"at_most": 39.988}))];
    let result = Server::start().solve(&job(
        json!([[1, 1], [2, 0.02]]),
        json!({"objectives": [term("mean_dose", "O", json!({}))], "constraints": limits}),
    ));
    let level = &result["levels"][0];
    assert_eq!(result["outcome"], "optimal");
    assert_near(&level["objective"], 0.8, 0.001);
    assert!(number(&level["lower_bound"]) <= 0.02 * 39.998 && number(&level["gap"]) > 0.0, "{level}");
}

#[test]
fn the_result_says_what_later_levels_cost_and_which_goal_they_broke() {
    let objectives = [term("min_dose", "T", json!({"maximize": true})), term("mean_dose", "O", json!({"priority": 5}))];
    let model = json!({"objectives": objectives, "variables": {"max": 50}, "goals": [{"structure": "T", "goal": "Dmin >= 48 Gy"}], "solver": {"gap": 1e-5}});
    let result = Server::start().solve(&job(json!([[1], [0.5]]), model));
    assert_near(&result["objectives"][0]["before_later_levels"], 50.0, 0.05);
    assert!(
        result["trade_offs"][0].as_str().unwrap().contains("50 Gy was reached, and later levels spent 5 Gy (10 %)"),
        "{}",
        result["trade_offs"]
    );
    assert_eq!(result["goals"][0]["broken_by"], "priority 5");
}

#[test]
fn normalising_names_the_goal_that_it_breaks() {
    let model = json!({"goals": [{"structure": "T", "goal": "Dmin >= 40 Gy"}, {"structure": "O", "goal": "Dmax <= 21 Gy"}], "normalize": {"structure": "T", "metric": "Dmean", "dose": 44}});
    let result = Server::start().solve(&job(json!([[1], [0.5]]), model));
    assert_eq!((&result["outcome"], &result["goals"][1]["broken_by"]), (&json!("feasible"), &json!("normalize")));
    assert!(warns(&result, "`Dmax <= 21 Gy` on `O` was met until normalize"));
}

#[test]
fn the_fluence_cap_yields_to_goals_and_constraints() {
    let server = Server::start();
    let beamlets = json!({"beam": [0, 0], "x_mm": [0, 5], "y_mm": [0, 0], "width_mm": 5});
    for constraints in [json!([]), json!([term("min_dose", "T", json!({"at_least": 30}))])] {
        let model = json!({"goals": [{"structure": "T", "goal": "Dmin >= 40 Gy"}], "constraints": constraints});
        let result = server.solve(&json!({"dose": [[1, 0], [0, 0.02]], "structures": {"T": [0, 1]}, "geometry": {"beamlets": beamlets}, "model": model}));
        assert_eq!((&result["outcome"], &result["goals"][0]["pass"]), (&json!("feasible"), &json!(true)));
    }
}

#[test]
fn no_hot_or_cold_spot_hides_between_two_voxels() {
    let goals = ["D10% <= 45 Gy", "D90% >= 10 Gy", "V58Gy >= 20%", "D20% <= 45 Gy"]
        .map(|goal| json!({"structure": "O", "goal": goal}));
    let limit = term("dose_at_volume", "O", json!({"volume": 10, "at_most": 45}));
    let model = json!({"constraints": [limit], "variables": {"min": 1, "max": 1}, "objectives": [term("mean_dose", "O", json!({}))], "goals": goals});
    let result = Server::start()
        .solve(&json!({"dose": [[60], [20], [20], [20], [5]], "structures": {"O": [0, 1, 2, 3, 4]}, "model": model}));
    for (index, (value, pass)) in [(44.0, false), (11.0, false), (20.0, false), (28.0, true)].into_iter().enumerate() {
        assert_near(&result["goals"][index]["value"], value, 1e-9);
        assert_eq!(result["goals"][index]["pass"], pass, "{index}");
    }
    assert_eq!(result["constraints"][0]["met"], false);
}

#[test]
fn a_conflict_has_no_member_to_spare() {
    let server = Server::start();
    let limit = |function, structure, dose: u8| term(function, structure, json!({"dose": dose}));
    // 1 clashes with 2, and with 3; 0 has no part in it.
    let limits = [
        limit("upper_tail", "O", 90),
        limit("lower_tail", "T", 60),
        limit("upper_tail", "T", 50),
        limit("upper_tail", "O", 20),
    ];
    let result = server.solve(&job(json!([[1, 1], [0.5, 0.6]]), json!({"constraints": limits})));
    assert!(
        [json!([1, 2]), json!([1, 3])].contains(&result["conflict"]) && result["conflict_is_irreducible"] == true,
        "{result}"
    );
    let unreached = server.solve(
        &json!({"dose": [[1], [0], [3]], "structures": {"T": [0, 1], "O": [2]}, "model": {"constraints": limits[..2]}}),
    );
    assert_eq!(unreached["conflict"], json!([1]));
}

#[test]
fn a_columns_scale_changes_no_dose() {
    let server = Server::start();
    let model = json!({"objectives": [term("max_dose", "O", json!({}))], "constraints": [term("min_dose", "T", json!({"at_least": 30}))]});
    for scale in [1e-9, 1e-5, 2e-3, 0.05, 300.0, 1e7] {
        let result = server.solve(&json!({"dose": [[1, 0], [0, scale], [0.5, 0.5 * scale]], "structures": {"T": [0, 1], "O": [2]}, "model": model}));
        assert_eq!(result["outcome"], "optimal", "{scale}");
        assert_near(&result["levels"][0]["objective"], 30.0, 0.04);
    }
}

#[test]
fn negative_doses_and_thin_margins_are_named() {
    let grid = json!({"shape_zyx": [2, 1, 2], "spacing_mm": [5, 1, 2], "voxel_of_row": [0, 1, 2, 3]});
    let derived = json!({"Grown": {"margin": {"structure": "O", "mm": 3}}, "Shrunk": {"margin": {"structure": "O", "mm": -1}}, "Wide": {"margin": {"structure": "O", "mm": 5}}});
    let model = json!({"objectives": [term("eud_power", "O", json!({"power": 4}))], "variables": {"min": 1}, "structures": derived});
    let result = Server::start().solve(&json!({"dose": [[3], [-3], [1], [1]], "structures": {"O": [0, 1]}, "geometry": {"grid": grid}, "model": model}));
    assert_near(&result["objectives"][0]["value"], 81.0, 0.1);
    assert!(warns(&result, "down to -3 at row 1") && warns(&result, "3 mm in `Grown` is less than the grid's 5 mm"));
    assert!(warns(&result, "`Shrunk`") && !warns(&result, "`Wide`"));
}

#[test]
fn a_stall_names_its_cause() {
    // The infimum is zero, and no plan reaches it.
    let result = Server::start()
        .solve(&job(json!([[1], [0.5]]), json!({"objectives": [term("eud_power", "T", json!({"power": -2}))]})));
    assert_eq!((&result["outcome"], &result["stop_reason"]), (&json!("feasible"), &json!("stalled")));
    assert_eq!(result["stall_cause"], "precision_exhausted");
}

#[test]
fn spots_that_miss_a_limit_keep_the_ideal_bound_and_have_no_gap() {
    let limit = |function, structure, side: &str, dose: f64| term(function, structure, json!({side: dose}));
    let constraints = [
        limit("min_dose", "T", "at_least", 60.0),
        limit("min_dose", "E", "at_least", 5.0),
        limit("max_dose", "E", "at_most", 6.0),
    ];
    let spots = json!({"beam": [0, 0], "x_mm": [0, 5], "y_mm": [0, 0], "width_mm": 5, "energy_mev": [100, 100], "gantry_degrees": [0]});
    let result = Server::start().solve(&json!({
        "dose": [[1, 0], [0, 1], [0.5, 0.5]],
        "structures": {"T": [0], "E": [1], "O": [2]},
        "geometry": {"radiation": "protons", "beamlets": spots},
        "model": {
            "objectives": [term("mean_dose", "O", json!({}))], "constraints": constraints, "fractions": 1,
            "delivery": {"technique": "spot_scanning", "min_spot_mu": 30, "mu_per_fluence": 1}
        }
    }));
    let level = &result["levels"][0];
    assert_eq!(result["outcome"], "unresolved");
    assert_near(&level["lower_bound"], 32.5, 0.04);
    assert!(level["gap"].is_null() && result["delivery"]["objective_over_bound"].is_null());
}
