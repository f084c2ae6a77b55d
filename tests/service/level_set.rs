//! `level_set` beside `auto`, on every dose function.

use crate::support::*;
use isodose_plan::FunctionName;
use serde_json::{Value, json};

/// Three beamlets in a row. The target has enough voxels for its squared term to become a Gram matrix.
fn job(model: Value) -> Value {
    const TARGET: usize = 4000;
    let random = &mut fastrand::Rng::with_seed(1);
    let mut row = |most: f64| [1.0, 0.8, 1.2].map(|size| size * most * (0.7 + 0.3 * random.f64()));
    let dose: Vec<[f64; 3]> = (0..TARGET + 8).map(|voxel| row(if voxel < TARGET { 1.0 } else { 0.6 })).collect();
    let structures = json!({"T": Vec::from_iter(0..TARGET), "O": Vec::from_iter(TARGET..TARGET + 8)});
    let grid = json!({"shape_zyx": [1, 1, dose.len()], "spacing_mm": [5, 5, 5], "voxel_of_row": Vec::from_iter(0..dose.len())});
    let beamlets = json!({"beam": [0, 0, 0], "x_mm": [-10, 0, 10], "y_mm": [0, 0, 0], "width_mm": 10});
    json!({"dose": dose, "structures": structures, "geometry": {"grid": grid, "beamlets": beamlets}, "model": model})
}

/// Arguments with which the function pulls against a target dose of 60 Gy.
fn term(function: FunctionName) -> Value {
    let definition = function.definition();
    let mut term = json!({"function": function});
    let dose = if definition.asks_for_dose { 45 } else { 25 };
    let fields =
        json!({"dose": dose, "volume": 30, "alpha": 0.2, "power": 2, "coefficients": [1, 2, 1], "end_percent": 30});
    for &field in definition.fields.iter().filter(|&&field| fields.get(field).is_some()) {
        term[field] = fields[field].clone();
    }
    if definition.takes_structure {
        term["structure"] = json!("O");
    }
    term
}

#[test]
fn every_function_works_as_an_objective_and_as_a_constraint() {
    let server = Server::start();
    let target = json!({"function": "conformity", "structure": "T", "dose": 60});
    let both = |model: Value| {
        let solver = json!({"method": "level_set", "reduction": {"relative": 0.01, "smallest": 0.001}});
        [model.clone(), with(&model, "/solver", solver)].map(|model| server.solve(&job(model)))
    };
    for &function in FunctionName::ALL {
        let (name, mut term) = (function.to_string(), term(function));
        let is_concave = function.definition().is_always_concave;
        let mut limits = Vec::new();
        if !["dose_at_volume", "volume_at_dose"].contains(&name.as_str()) {
            let objective = with(&term, "/maximize", json!(is_concave));
            let [exact, projected] = both(json!({"objectives": [objective, target]}));
            let [best, found] = [&exact, &projected].map(|result| number(&result["levels"][0]["objective"]));
            assert!(found <= best + 0.05 * best.abs(), "{name}: {found} against {best}");
            assert_near(&projected["levels"][0]["best"], found, 1e-6 * found.abs());
            // A limit that the plan from `auto` meets.
            let value = number(&exact["objectives"][0]["value"]);
            limits.extend((!name.ends_with("_dvh")).then_some(if is_concave {
                0.95 * value
            } else {
                1.05 * value + 1e-3
            }));
        } else {
            limits.push(35.0);
            term["dose"] = if name == "volume_at_dose" { json!(35) } else { Value::Null };
        }
        for limit in limits {
            let limit = with(&term, if is_concave { "/at_least" } else { "/at_most" }, json!(limit));
            let floor = json!({"function": "mean_dose", "structure": "T", "at_least": 40});
            let [_, projected] = both(json!({"objectives": [target], "constraints": [limit, floor]}));
            assert_eq!(projected["outcome"], "feasible", "{name}");
            assert_eq!(projected["levels"][0]["lower_bound"], Value::Null, "{name}");
        }
    }
}

#[test]
fn a_limit_on_a_sum_of_maxima_is_not_taken_for_an_empty_set() {
    let constraints = json!([{"function": "min_dose", "structure": "T", "at_least": 10}, {"function": "beam_on_time", "at_most": 15}]);
    let result = Server::start().solve(&json!({
        "dose": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        "structures": {"T": [0, 2], "O": [1]},
        "geometry": {"beamlets": {"beam": [0, 0, 0], "x_mm": [-10, 0, 10], "y_mm": [0, 0, 0], "width_mm": 10}},
        "model": {"objectives": [{"function": "eud_power", "structure": "O"}], "constraints": constraints, "solver": {"method": "level_set"}}
    }));
    assert_eq!(result["outcome"], "feasible");
    assert_near(&result["fluence"][1], 5.0, 0.2);
}
