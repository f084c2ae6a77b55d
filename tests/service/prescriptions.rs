//! Which dose each target gets: from one number, from a %, beside objectives, and after normalising.

use crate::support::*;
use serde_json::{Value, json};

fn goal(structure: &str, goal: &str) -> Value {
    json!({"structure": structure, "goal": goal})
}

/// Each voxel has a beamlet of its own, and the organ gets a little of each.
fn job(model: Value) -> Value {
    let row = |voxel: usize| Vec::from_iter((0..6).map(|j| if voxel == 6 { 0.05 } else { f64::from(j == voxel) }));
    let structures =
        json!({"High": [0, 1], "Low": [2, 3, 4, 5], "Core": [0], "Nodes": [4, 5], "Both": [1, 2], "Organ": [6]});
    json!({"dose": Vec::from_iter((0..7).map(row)), "structures": structures, "model": model})
}

#[test]
fn one_number_goes_only_to_the_targets_whose_goals_ask_for_about_that() {
    let server = Server::start();
    for (of_low, is_given) in [
        ("D99% >= 53.2 Gy", false),
        ("D95% >= 63 Gy", false),
        ("V90% >= 95%", false),
        ("Dmin >= 90%", true),
        ("D95% >= 66.5 Gy", true),
    ] {
        let result = server
            .solve(&job(json!({"prescription": 70, "goals": [goal("High", "D99% >= 66.5 Gy"), goal("Low", of_low)]})));
        let (asked, mean) = (number(&result["goals"][1]["dose"]), &result["structures"]["Low"]["mean"]);
        assert_near(mean, if is_given { 70.0 } else { asked }, 1.0);
        assert_near(&result["structures"]["High"]["mean"], 70.0, 1.0);
        assert_eq!(
            result["quality"]["prescriptions"],
            json!({"High": 70.0, "Low": if is_given { 70.0 } else { asked }})
        );
        assert_eq!(server.solve(&job(result["model"].clone()))["fluence"], result["fluence"], "{of_low}");
    }
    let alone = job(json!({"prescription": 70, "goals": [goal("Low", "D95% >= 50 Gy")]}));
    server.post("/v1/jobs", &alone).expect_problem(422, "invalid_value", "/model/prescription", r#"{"Low": 70}"#);
}

#[test]
fn a_percentage_is_of_the_target_that_the_structure_comes_from() {
    let server = Server::start();
    let derived = json!({
        "Cropped": {"difference": ["Low", "Nodes"]}, "Again": {"intersection": ["Cropped", "Both"]},
        "All": {"union": ["High", "Low"]}, "Elective": {"difference": ["All", "High"]}, "Wider": {"union": ["Low", "Organ"]},
    });
    let asking =
        |goals: Value| job(json!({"prescription": {"High": 70, "Low": 50}, "structures": derived, "goals": goals}));
    for (structure, dose) in [("Cropped", 50.0), ("Again", 50.0), ("Elective", 50.0), ("Nodes", 50.0), ("Core", 70.0)] {
        let result = server.solve(&asking(json!([goal(structure, "V100% >= 95%"), goal(structure, "Dmax <= 110%")])));
        assert_near(&result["goals"][0]["dose"], dose, 1e-9);
        assert_near(&result["goals"][1]["dose"], 1.1 * dose, 1e-9);
        assert_near(&result["structures"]["Low"]["mean"], 50.0, 1.0);
    }
    for structure in ["All", "Both", "Wider", "Organ"] {
        let refused = server.post("/v1/jobs", &asking(json!([goal(structure, "D95% >= 95%")])));
        refused.expect_problem(422, "invalid_value", "/model/goals/0/goal", "more than one prescription");
        assert_near(&server.solve(&asking(json!([goal(structure, "Dmax <= 110%")])))["goals"][0]["dose"], 77.0, 1e-9);
    }
}

#[test]
fn objectives_that_only_spare_are_added_to_those_of_the_goals() {
    let server = Server::start();
    let sparing = json!({"function": "mean_dose", "structure": "Organ"});
    let model = json!({"prescription": 50, "goals": [goal("Low", "D95% >= 48 Gy")], "objectives": [sparing]});
    for solver in [json!({}), json!({"method": "level_set"})] {
        let result = server.solve(&job(with(&model, "/solver", solver)));
        assert_eq!((&result["goals"][0]["pass"], &result["outcome"]), (&json!(true), &json!("feasible")));
        assert_eq!(result["objectives"][0]["function"], "mean_dose");
        assert_eq!(server.solve(&job(result["model"].clone()))["fluence"], result["fluence"]);
    }
    // The user's objective counts: with enough weight it takes the target down to its goal.
    let heavy = with(&model, "/objectives/0/weight", json!(1e6));
    assert_near(&server.solve(&job(heavy))["structures"]["Low"]["mean"], 48.0, 1.0);
    let front = with(&with(&model, "/pareto", json!({"plans": 3})), "/objectives", json!([sparing, sparing]));
    server.post("/v1/jobs", &job(front)).expect_problem(422, "invalid_value", "/model/pareto", "asks a dose");

    // A model whose own terms ask for dose keeps its meaning, and so does one that says its goals are only checked.
    let floor = json!([{"function": "min_dose", "structure": "Low", "at_least": 30}]);
    let mean = json!([sparing, {"function": "mean_conformity", "structure": "Nodes", "dose": 30, "weight": 100}]);
    for (pointer, value, nodes) in
        [("/constraints", floor, 30.0), ("/objectives", mean, 30.0), ("/goals_first", json!(false), 0.0)]
    {
        let result = server.solve(&job(with(&model, pointer, value)));
        assert_eq!((&result["goals"][0]["pass"], &result["outcome"]), (&json!(false), &json!("optimal")), "{pointer}");
        assert_near(&result["structures"]["Nodes"]["mean"], nodes, 0.05);
    }
}

#[test]
fn normalising_to_a_goal_meets_it() {
    let (server, random) = (Server::start(), &mut fastrand::Rng::with_seed(5));
    let goals = [
        ("D95%", "D95% >= 50 Gy"),
        ("D95%", "V100% >= 95%"),
        ("D10%", "D10% < 50 Gy"),
        ("Dmean", "Dmean > 50 Gy"),
        ("Dmax", "Dmax <= 50 Gy"),
    ];
    for (round, (metric, text)) in goals.into_iter().cycle().take(20).enumerate() {
        let voxels = random.usize(30..90);
        let mut matrix = || Vec::from_iter((0..voxels).map(|_| [0.95 + 0.05 * random.f64()]));
        let model = json!({
            "objectives": [{"function": "conformity", "structure": "T", "dose": 47}], "goals": [goal("T", text)],
            "prescription": 50, "normalize": {"structure": "T", "metric": metric, "dose": 50},
        });
        let mut parts = vec![part("dose", json!(matrix()).to_string()), part("model", model.to_string())];
        parts.push(part("structures", json!({"T": Vec::from_iter(0..voxels)}).to_string()));
        parts.extend((round % 2 == 1).then(|| part("scenario", json!(matrix()).to_string())));
        let result = server.result(&server.post_form("/v1/jobs", &parts).id(202));
        assert_eq!(result["goals"][0]["verdict"], "met", "{text}");
        assert_near(
            &result["structures"]["T"][if metric == "D95%" { "D95" } else { "D50" }],
            50.0,
            if metric == "D95%" { 0.5 } else { 2.0 },
        );
    }
}
