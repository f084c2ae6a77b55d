//! Goals, sheets and numbers as people write them: each part is read, refused or named.

use crate::support::*;
use serde_json::{Value, json};

/// Ten voxels of 100 cc, with 6, 12, … 60 Gy.
fn ramp(goals: Value) -> Value {
    let model = json!({"objectives": [{"function": "mean_dose", "structure": "O"}], "variables": {"min": 6, "max": 6}, "prescription": 60, "goals": goals});
    json!({"dose": (1..=10).map(|dose| [dose]).collect::<Vec<_>>(), "structures": {"O": (0..10).collect::<Vec<_>>()}, "geometry": {"voxel_volumes_cc": [100]}, "model": model})
}

fn one(goal: &str) -> Value {
    ramp(json!([{"structure": "O", "goal": goal}]))
}

#[test]
fn tg263_notation_and_variations_are_read() {
    let goals = [
        ("D50%[Gy] >= 30", 33.0, "Gy", "met"),
        ("D500cc[cGy] <= 3000", 3300.0, "cGy", "missed"),
        ("D50[%] <= 60", 55.0, "%", "met"),
        ("V20Gy[%] <= 75", 70.0, "%", "met"),
        ("V50%[cc] >= 500", 600.0, "cc", "met"),
        ("Mean[Gy] <= 30 (35)", 33.0, "Gy", "acceptable"),
        ("Max[%] ⩽ 100", 100.0, "%", "met"),
        ("Min[Gy] >= 8 (>= 5)", 6.0, "Gy", "acceptable"),
        ("CV20Gy[cc] >= 250", 300.0, "cc", "met"),
        ("CV50%[%] >= 60", 40.0, "%", "missed"),
        ("DC500cc[Gy] <= 35", 33.0, "Gy", "met"),
        ("DC0%[Gy] <= 5", 6.0, "Gy", "missed"),
        ("Dmax <= 45 Gy (50 Gy)", 60.0, "Gy", "missed"),
        ("Dmax <= 55 [61] Gy(RBE)", 60.0, "Gy", "acceptable"),
        ("V30 Gy (RBE) <= 50 (65) %", 60.0, "%", "acceptable"),
        ("D_{50} [%] >= 30 [Gy]", 33.0, "Gy", "met"),
    ];
    let result =
        Server::start().solve(&ramp(goals.iter().map(|goal| json!({"structure": "O", "goal": goal.0})).collect()));
    for ((text, value, unit, verdict), found) in goals.into_iter().zip(result["goals"].as_array().unwrap()) {
        assert_eq!((&found["unit"], &found["verdict"]), (&json!(unit), &json!(verdict)), "{text}");
        assert_near(&found["value"], value, 1e-9);
    }
    assert_eq!(result["goals"][8]["is_at_least"], false, "CV spares an organ");
}

#[test]
fn no_part_of_a_goal_is_dropped_or_guessed_at() {
    let server = Server::start();
    let refused = [
        ("Dmax <= 45 50 Gy", "two numbers"),
        ("Dmax <= 45 (50) (55) Gy", "two numbers"),
        ("V20 (30) Gy <= 40%", "two numbers"),
        ("D1 0% <= 45 Gy", "two numbers"),
        ("Dmax <= 45-50 Gy", "`-` has no meaning"),
        ("Dmax <= 50 (45) Gy", "stricter"),
        ("Dmax <= 45 Gy (110%)", "both Gy and %"),
        ("D95%[Gy] >= 95%", "both"),
        ("Max[EQD2Gy] <= 45", "not a dose statistic"),
        ("Dmax <= 45 Gy BED", "`bed` is not a unit"),
    ];
    for (goal, words) in refused {
        let problem = server.post("/v1/jobs", &one(goal)).expect(422);
        assert!(problem["detail"].as_str().unwrap().contains(words), "{goal}: {problem}");
    }
    for (goal, words) in [
        ("V95 >= 98%", "`V95%`"),
        ("V107 <= 2%", "`V107%`"),
        ("V80 >= 99%", "`V80Gy`"),
        ("V20[%] <= 30%", "`V20Gy[%]`"),
    ] {
        server.post("/v1/jobs", &one(goal)).expect_problem(422, "invalid_value", "/model/goals/0/goal", words);
    }
    let of_prostate = with(&one("V80 <= 15%"), "/model/prescription", json!(78));
    assert_eq!(server.solve(&of_prostate)["goals"][0]["dose"], 80.0);
    assert_eq!(server.solve(&one("V20 <= 30%"))["warnings"], json!([]));
}

fn with_sheet(server: &Server, field: &'static str, sheet: &str) -> Reply {
    let mut parts = vec![
        part("dose", "[[1], [0.5]]"),
        part("structures", r#"{"PTV": [0], "Cord": [1]}"#),
        part("goals", "PTV,Dmin >= 60 Gy"),
    ];
    parts.retain(|part| part.0 != field);
    parts.push(part(field, sheet));
    server.post_form("/v1/jobs", &parts)
}

#[test]
fn no_row_or_column_of_a_goal_sheet_is_lost() {
    let server = Server::start();
    let refused = [
        ("Cord,Dmax 45 Gy,1\nPTV,D95% >= 60 Gy,2", "line 1: cannot read the goal `Dmax 45 Gy`"),
        ("Contour,Aim,Importance\nPTV,D95% >= 60 Gy,100", "line 1"),
        ("ROI,Goal,Weight\nPTV,D95% >= 60 Gy,100", "`Weight`"),
        ("structure,goal,,comment\nPTV,D95% >= 60 Gy,2,x", "column 3 has `2` but no heading"),
        ("Cord,Dmax <= 45 Gy\nstructure,goal\nPTV,D95% >= 60 Gy", "above the heading"),
    ];
    refused.into_iter().for_each(|(sheet, words)| {
        with_sheet(&server, "goals", sheet).expect_problem(422, "invalid_file", "/goals", words)
    });
    let sheet = "Protocol 7\nstructure;goal;;variation;optional\nCord;Dmax ⩽ 25 Gy;soft;31;\nPTV;Dmin ⩾ 60 Gy;;;no\nLens;Dmax < 6 Gy;;;yes";
    let result = server.result(&with_sheet(&server, "goals", sheet).id(202));
    assert_eq!((result["goals"].as_array().unwrap().len(), &result["goals"][0]["acceptable"]), (2, &json!(31.0)));
    let warnings = result["warnings"].to_string();
    assert!(
        ["`Protocol 7`, was taken for a title", "column 3 of the goals", "`Lens` is missing"]
            .iter()
            .all(|words| warnings.contains(words)),
        "{warnings}"
    );
}

#[test]
fn comments_may_stand_anywhere_among_triplets_and_other_text_is_named() {
    let server = Server::start();
    let sheets = [
        ("# one; two; three\n# \"a quote\n# by hand\n0,0,1\n  # between\n1,0,0.5\n# end", None),
        ("# value voxel beamlet\n1,0,0\n0.5,1,0", None),
        ("1 1 1\r# index_base: 1\r2 1 0.5\r", None),
        ("O,l,9\n0,0,1\n1,0,0.5", Some("`O l 9`, was taken for a title")),
        ("voxel,beamlet,value,scale\n0,0,1,2\n1,0,0.5,2", Some("column 4 of the matrix")),
    ];
    for (sheet, warning) in sheets {
        let result = server.result(&with_sheet(&server, "dose", sheet).id(202));
        assert_near(&result["structures"]["Cord"]["mean"], 30.0, 0.1);
        assert!(
            warning.map_or(result["warnings"] == json!([]), |words| result["warnings"].to_string().contains(words)),
            "{sheet}: {}",
            result["warnings"]
        );
    }
    let result =
        server.result(&with_sheet(&server, "structures", "structure,voxel,weight\nPTV,0,0.3\nCord,1,1").id(202));
    assert!(result["warnings"][0].as_str().unwrap().contains("column 3 of the structures"));
}

#[test]
fn a_whole_number_may_have_a_point() {
    let server = Server::start();
    let mut job = ramp(json!([{"structure": "O \"2.0\"", "goal": "D50.0% >= 30 Gy", "priority": 2.0}]));
    job["model"]["structures"] = json!({"O \"2.0\"": {"union": ["O"]}});
    job["geometry"]["grid"] = json!({"shape_zyx": [1.0, 1.0, 1e1], "spacing_mm": [1, 1, 1.5], "voxel_of_row": (0..10).map(f64::from).collect::<Vec<_>>()});
    let result = server.solve(&with(&job, "/model/fractions", json!(30.0)));
    assert_eq!((&result["fractions"], &result["goals"][0]["priority"]), (&json!(30), &json!(2)));
    assert_eq!(
        (&result["goals"][0]["structure"], &result["goals"][0]["goal"]),
        (&json!("O \"2.0\""), &json!("D50.0% >= 30 Gy"))
    );
    server.post("/v1/jobs", &with(&job, "/model/fractions", json!(30.5))).expect_problem(
        422,
        "invalid_value",
        "/model/fractions",
        "30.5",
    );
}
