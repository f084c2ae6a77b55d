//! The ceiling, the cap and the floors of a plan from goals.

use crate::goals::{goals, job, of_structures, passes};
use crate::support::*;
use serde_json::{Value, json};

fn hot_spot_warning(result: &Value) -> Option<&str> {
    result["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .find(|warning| warning.starts_with("hot spot"))
}

#[test]
fn the_hot_spot_limit_ranks_between_coverage_and_lesser_goals() {
    let server = Server::start();
    let plan = |dose: Value, field: &str, value: Value| {
        let model =
            json!({"goals": goals(&[("T", "Dmin >= 60 Gy", 1), ("A", "Dmax <= 10 Gy", 2)]), "prescription": 60});
        server.solve(&job(dose, with(&model, field, value)))
    };
    // Sparing A means heating B.
    let choice = json!([[1, 1], [1, 0], [0, 2]]);
    let limited = plan(choice.clone(), "/fractions", json!(30));
    assert_eq!((passes(&limited), hot_spot_warning(&limited)), (vec![true, false], None));
    assert!(number(&limited["structures"]["B"]["max"]) <= 69.0);
    assert_eq!(limited["goals"][1]["premises"], json!([{"kind": "hot_spot", "dose": 69.0, "except": []}]));
    assert_eq!(passes(&plan(choice.clone(), "/hot_spot", json!(null))), [true, true]);
    assert_eq!(passes(&plan(choice, "/hot_spot", json!(170))), [true, true]);

    let capped = plan(json!([[1], [0], [2]]), "/fractions", json!(30));
    assert_eq!(passes(&capped), [false, true]);
    assert_near(&capped["structures"]["B"]["max"], 74.5, 0.5);
    assert_eq!(capped["goals"][0]["premises"], json!([{"kind": "hot_spot", "dose": 75.0, "except": []}]));

    let forced = plan(json!([[1], [0], [1.2]]), "/fractions", json!(30));
    assert_near(&forced["structures"]["B"]["max"], 72.3, 0.3);
    assert_eq!((&forced["outcome"], passes(&forced)), (&json!("feasible"), vec![true, true]));
    assert!(hot_spot_warning(&forced).unwrap().contains("Gy in `B` (row 2)"));
}

#[test]
fn a_targets_own_upper_limit_replaces_the_hot_spot_limit() {
    let model = json!({"goals": goals(&[("T", "Dmin >= 50 Gy", 1), ("T", "Dmax <= 150%", 1), ("A", "Dmax <= 5 Gy", 2)]), "prescription": 50});
    let job = json!({"dose": [[1, 1], [1, 1.45], [1, 0]], "structures": {"T": [0, 1], "A": [2]}, "model": model});
    let result = Server::start().solve(&job);
    assert_eq!((passes(&result), hot_spot_warning(&result)), (vec![true; 3], None));
    assert!(number(&result["structures"]["T"]["max"]) > 70.0);
}

#[test]
fn any_plan_warns_of_a_hot_spot_and_an_infeasible_one_avoids_it() {
    let server = Server::start();
    let limit = |function, structure, dose| json!({"function": function, "structure": structure, "dose": dose});
    let (dose, spare) = (json!([[1, 1], [1, 0], [0, 9]]), json!({"function": "mean_dose", "structure": "A"}));
    let model = json!({"objectives": [spare], "constraints": [limit("lower_tail", "T", 60), limit("upper_tail", "T", 61)], "prescription": 60});
    assert!(hot_spot_warning(&server.solve(&job(dose.clone(), model.clone()))).unwrap().contains("over `hot_spot`"));
    let clashing = server.solve(&job(dose, with(&model, "/constraints/1/dose", json!(50))));
    assert_eq!((&clashing["outcome"], hot_spot_warning(&clashing)), (&json!("infeasible"), None));
    assert!(number(&clashing["structures"]["B"]["max"]) <= 69.0);
    assert_near(&clashing["give_way"]["total"], 10.0, 0.2);
}

#[test]
fn the_cold_spot_limit_yields_only_to_an_earlier_priority_and_only_where_it_must() {
    // Each of T's 40 voxels has its own beamlet. A lies by the first, and B by the second.
    let row =
        |row: usize| (0..40).map(|column| if row % 40 == column { 1.0 / (1 + row / 40) as f64 } else { 0.0 }).collect();
    let (dose, server): (Vec<Vec<f64>>, _) = ((0..42).map(row).collect(), Server::start());
    let plan = |priority_of_a: u8, cold_spot: Option<Value>| {
        let goals =
            goals(&[("T", "D90% >= 57 Gy", 2), ("A", "Dmax <= 10 Gy", priority_of_a), ("B", "Dmax <= 10 Gy", 3)]);
        let mut model = json!({"goals": goals, "prescription": 60});
        cold_spot.into_iter().for_each(|percent| model["cold_spot"] = percent);
        server.solve(&of_structures(json!(dose), json!({"T": Vec::from_iter(0..40), "A": [40], "B": [41]}), model))
    };
    for (result, floor) in [(plan(2, None), 54.0), (plan(3, Some(json!(80))), 48.0)] {
        assert_eq!(passes(&result), [true, false, false]);
        assert_near(&result["structures"]["T"]["min"], floor + 0.05, 0.05);
        assert_eq!(result["goals"][1]["premises"], json!([{"kind": "floor", "structure": "T", "dose": floor}]));
    }
    assert_eq!(passes(&plan(3, Some(Value::Null))), [true; 3]);
    let broken = plan(1, None);
    assert_eq!(passes(&broken), [true, true, false]);
    assert!(number(&broken["fluence"][1]) >= 54.0, "{}", broken["fluence"]);
    assert!(
        broken["warnings"].to_string().contains("No plan can avoid that while A Dmax <= 10 Gy"),
        "{}",
        broken["warnings"]
    );
    let too_high = job(json!([[1]]), json!({"goals": goals(&[("T", "Dmin >= 1 Gy", 1)]), "cold_spot": 101}));
    server.post("/v1/jobs", &too_high).expect_problem(422, "invalid_value", "/model/cold_spot", "percentage");
}

#[test]
fn the_ceiling_follows_each_target_and_falls_with_the_distance() {
    let server = Server::start();
    // Sparing A takes the second beamlet, which heats one other voxel.
    let hottest = |row: usize, has_grid: bool| {
        let mut dose = vec![[0.0; 2]; 9];
        (dose[0], dose[1], dose[8]) = ([1.0, 1.0], [1.0, 0.0], [0.7, 0.7]);
        dose[row][1] = 2.0;
        let goals = goals(&[("T", "Dmin >= 60 Gy", 1), ("E", "Dmin >= 40 Gy", 1), ("A", "Dmax <= 1 Gy", 2)]);
        let model = json!({"goals": goals, "prescription": {"T": 60, "E": 40}});
        let mut job = of_structures(json!(dose), json!({"T": [0], "A": [1], "E": [8], "Hot": [row]}), model);
        if has_grid {
            let grid =
                json!({"shape_zyx": [1, 1, 9], "spacing_mm": [10, 10, 10], "voxel_of_row": Vec::from_iter(0..9)});
            job["geometry"] = json!({"grid": grid});
        }
        let result = server.solve(&job);
        assert_eq!((hot_spot_warning(&result), &result["goals"][2]["out_of_reach"]), (None, &json!(true)));
        assert!(result["goals"][2]["premises"].to_string().contains(r#""kind":"ceiling""#));
        result["structures"]["Hot"]["max"].clone()
    };
    // 20 mm from T, 115 % has fallen to 87 %, and from 25 mm on it is 80 %. Without a grid, E has 115 % of its own dose.
    for (row, has_grid, ceiling) in [(2, true, 52.2), (4, true, 48.0), (4, false, 69.0), (8, false, 46.0)] {
        assert_near(&hottest(row, has_grid), ceiling - 0.6, 0.6);
    }
}

#[test]
fn a_goal_that_shares_its_priority_with_the_coverage_does_not_break_the_ceiling() {
    let model = json!({"goals": goals(&[("T", "Dmin >= 60 Gy", 1), ("A", "Dmean <= 10 Gy", 1)]), "prescription": 60});
    let result = Server::start().solve(&job(json!([[1, 1], [1, 0], [0, 1.45]]), model));
    assert_eq!((passes(&result), hot_spot_warning(&result)), (vec![true, false], None));
}

#[test]
fn a_floor_that_cannot_be_kept_does_not_break_the_ceiling() {
    // Each of T's 40 voxels has its own beamlet, and the first gives H twice its dose.
    let entry = |row: usize, column: usize| f64::from(row % 40 == column) * (1 + row / 40) as f64;
    let dose = Vec::from_iter((0..41).map(|row| Vec::from_iter((0..40).map(|column| entry(row, column)))));
    let model = json!({"goals": goals(&[("T", "D90% >= 57 Gy", 1)]), "prescription": 60});
    let result =
        Server::start().solve(&of_structures(json!(dose), json!({"T": Vec::from_iter(0..40), "H": [40]}), model));
    assert_eq!((passes(&result), hot_spot_warning(&result)), (vec![true], None));
    assert_near(&result["structures"]["T"]["min"], 33.0, 1.5);
}
