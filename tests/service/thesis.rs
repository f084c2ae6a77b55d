//! The thesis's small examples as ordinary jobs, and the level set scheme's promises.

use crate::support::*;
use serde_json::{Value, json};

#[test]
fn the_examples_of_section_5_6_1_take_the_published_counts() {
    let server = Server::start();
    let perturbations =
        [("nesterov", 1), ("heavy_ball", 8), ("heavy_ball", 80), ("heavy_ball", 800), ("surrogate_constraint", 1)];
    // Tables 5.1 to 5.3. The first has no count for the surrogate step; the last of its row is ours.
    let tables: [(&str, &[f64]); 4] = [
        ("example-1", &[449.0, 56.0, 58.0, 17.0, 4.0, 4.0]),
        ("example-2", &[1917.0]),
        ("example-3", &[20.0, 56.0, 34.0, 26.0, 9.0, 4.0]),
        ("example-4", &[32.0, 36.0, 29.0, 20.0, 7.0, 3.0]),
    ];
    for (name, counts) in tables {
        let variants = std::iter::once(Value::Null)
            .chain(perturbations.map(|(kind, step)| json!({"kind": kind, "step": step, "min_angle": 160.0516})));
        for (perturbation, &count) in variants.zip(counts) {
            let result = server.solve(&json!({"model": with(&example(&format!("thesis/{name}.json")), "/solver/perturbation", perturbation.clone())}));
            assert_eq!(result["outcome"], "feasible");
            assert!(
                (number(&result["work"]["iterations"]) - count).abs() <= 1.0,
                "{name} {perturbation}: {}",
                result["work"]
            );
        }
    }
}

#[test]
fn example_6_is_reached_sooner_with_superiorization() {
    let server = Server::start();
    let [plain, superiorized] = ["example-6", "example-6-superiorized"]
        .map(|name| server.solve(&json!({"model": example(&format!("thesis/{name}.json"))})));
    for result in [&plain, &superiorized] {
        let squares = result["levels"]
            .as_array()
            .unwrap()
            .iter()
            .zip([-1200.0, -1220.0, -110.0])
            .map(|(level, best)| (number(&level["objective"]) - best).powi(2));
        assert!(squares.sum::<f64>().sqrt() <= 0.01, "{}", result["objectives"]);
    }
    assert_eq!(
        with(&superiorized["model"], "/solver/superiorization", Value::Null),
        with(&plain["model"], "/solver/superiorization", Value::Null)
    );
    assert!(number(&superiorized["work"]["projections"]) < number(&plain["work"]["projections"]));
}

#[test]
fn the_zigzag_and_the_trace_describe_the_run() {
    let model = with(&example("thesis/example-1.json"), "/solver/trace", json!(true));
    let model = with(&model, "/objectives", json!([{"function": "linear", "coefficients": [0, 0, 0]}]));
    let server = Server::start();
    let zigzag = &server.solve(&json!({"model": model}))["levels"][0]["zigzag"];
    assert!(number(&zigzag["mean_angles"][0]) > 160.0);
    assert_eq!([&zigzag["angles"][32], &zigzag["share_at_least"][0]], [160.0, 1.0]);

    let result =
        server.solve(&json!({"model": with(&model, "/solver/perturbation", json!({"kind": "heavy_ball", "step": 8}))}));
    let trace = result["trace"].as_array().unwrap();
    assert_eq!(trace.len() as f64, number(&result["work"]["iterations"]));
    assert_eq!(
        trace.iter().filter(|point| point["perturbed"] == true).count() as f64,
        number(&result["work"]["perturbations"])
    );
    assert!(trace.is_sorted_by(|a, b| number(&a["dose_products"]) < number(&b["dose_products"])));
}

#[test]
fn every_combination_keeps_its_constraints_and_earlier_levels() {
    let server = Server::start();
    let mut random = fastrand::Rng::with_seed(5);
    let mut unresolved = 0;
    for round in 0..72 {
        let dose: Vec<Vec<f64>> = (0..9).map(|_| (0..6).map(|_| 0.2 + random.f64()).collect()).collect();
        let kind = [None, Some("heavy_ball"), Some("nesterov"), Some("surrogate_constraint")][round / 3 % 4];
        let projection = ["simultaneous", "cyclic", "dudek"][round % 3];
        let solver = json!({
            "method": "level_set",
            "projection": projection,
            "relaxation": if projection == "dudek" { 1.0 } else { 1.9 },
            "max_iterations": 300,
            "weights": (projection != "cyclic" && random.bool()).then_some("equal"),
            "margin": if random.bool() { 0.01 } else { 0.0 },
            "nonnegativity": if random.bool() { "clip" } else { "penalty" },
            "reduction": if random.bool() { json!({"relative": 0.05}) } else { json!({"absolute": 0.5}) },
            "perturbation": kind.map(|kind| json!({"kind": kind, "step": if kind == "heavy_ball" { json!("optimal") } else { json!(1) }, "scheme": if random.bool() { "inner" } else { "outer" }})),
            "superiorization": random.bool().then(|| json!({"toward": if random.bool() { "next_level" } else { "later_levels" }}))
        });
        let term = |function, structure, dose: u8, priority: Option<u8>| json!({"function": function, "structure": structure, "dose": dose, "priority": priority});
        let model = json!({
            "objectives": [term("upper_tail", "A", 2, Some(1)), term("conformity", "Target", 9, Some(2)), term("upper_tail", "B", 1, Some(3))],
            "constraints": [term("lower_tail", "Target", 5, None), term("upper_tail", "Target", 12, None)],
            "solver": solver
        });
        let result = server.solve(
            &json!({"dose": dose, "structures": {"Target": [0, 1, 2], "A": [3, 4, 5], "B": [6, 7, 8]}, "model": model}),
        );
        if result["outcome"] == "unresolved" {
            unresolved += 1;
            continue;
        }
        let x = numbers(&result["fluence"]);
        let is_in_limits =
            |row: &Vec<f64>| (4.99..=12.01).contains(&row.iter().zip(&x).map(|(a, x)| a * x).sum::<f64>());
        assert!(
            result["outcome"] == "feasible" && x.iter().all(|&x| x >= 0.0) && dose[..3].iter().all(is_in_limits),
            "{solver}"
        );
        for level in result["levels"].as_array().unwrap() {
            // A projection may land exactly on the bound, and the report sums in another order.
            assert!(number(&level["objective"]) <= (1.1 + 1e-13) * number(&level["best"]) + 1e-8, "{solver}");
        }
    }
    assert!(unresolved <= 6, "{unresolved} runs found no plan");
}

#[test]
fn a_run_that_ends_at_its_limit_says_how_far_it_is() {
    let result = Server::start()
        .solve(&json!({"model": with(&example("thesis/example-1.json"), "/solver/max_iterations", json!(5))}));
    assert_eq!(
        (&result["outcome"], &result["stop_reason"], &result["work"]["iterations"]),
        (&json!("unresolved"), &json!("iteration_limit"), &json!(5))
    );
    assert!(
        result["constraints"]
            .as_array()
            .unwrap()
            .iter()
            .any(|constraint| constraint["met"] == false && number(&constraint["violation"]) > 0.1)
    );
}
