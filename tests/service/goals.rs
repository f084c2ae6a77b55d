//! Planning from goals: their order, hot and cold spots, and the proofs of those that are missed.

use crate::reference::Patient;
use crate::support::*;
use crate::witness::{Limit, random_case};
use fastrand::Rng;
use serde_json::{Value, json};

fn goals(goals: &[(&str, &str, u8)]) -> Value {
    goals
        .iter()
        .map(|(structure, goal, priority)| json!({"structure": structure, "goal": goal, "priority": priority}))
        .collect()
}

/// Each row of the matrix is a structure of its own, named T, A, B and C.
fn job(dose: Value, model: Value) -> Value {
    let names = ["T", "A", "B", "C"].into_iter().take(dose.as_array().unwrap().len());
    json!({"dose": dose, "structures": names.zip(0..).map(|(name, row)| (name.to_owned(), json!([row]))).collect::<Value>(), "model": model})
}

fn passes(result: &Value) -> Vec<bool> {
    result["goals"].as_array().unwrap().iter().map(|goal| goal["pass"] == true).collect()
}

fn hot_spot_warning(result: &Value) -> Option<&str> {
    result["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .find(|warning| warning.starts_with("hot spot"))
}

#[test]
fn one_goal_is_given_up_for_two_and_brought_near() {
    // The target's 60 Gy must pass either A, or both B and C.
    let model = json!({"goals": goals(&[("T", "Dmin >= 60 Gy", 1), ("A", "Dmax <= 5 Gy", 2), ("B", "Dmax <= 1 Gy", 2), ("C", "Dmax <= 2 Gy", 2)])});
    let result = Server::start().solve(&job(json!([[1, 1], [1, 0], [0, 0.1], [0, 0.1]]), model));
    assert_eq!(passes(&result), [true, false, true, true]);
    assert!((50.0..55.0).contains(&number(&result["goals"][1]["value"])), "{}", result["goals"]);
    assert_near(&result["goals"][1]["best_possible"], 49.5, 0.6);
    assert_eq!(
        (&result["goals"][1]["blocked_by"], &result["goals"][1]["out_of_reach"]),
        (&json!([0, 2]), &json!(true))
    );
}

#[test]
fn a_missed_goal_is_not_sacrificed_to_a_lesser_one() {
    let limit = json!({"function": "max_dose", "structure": "A", "at_most": 25});
    let model =
        json!({"goals": goals(&[("T", "Dmin >= 60 Gy", 1), ("B", "Dmean <= 5 Gy", 2)]), "constraints": [limit]});
    let result = Server::start().solve(&job(json!([[1], [0.5], [0.25]]), model));
    assert_near(&result["goals"][0]["value"], 49.5, 0.6);
    assert_eq!(result["goals"][0]["premises"], json!([{"kind": "constraint", "index": 0}]));
    // The second is blocked only by a goal that is itself missed, which is no premise.
    assert_eq!(result["goals"][1]["out_of_reach"], false);
    assert!(result["goals"][1]["reason"].as_str().unwrap().contains("does not rule the goal out"));
}

#[test]
fn an_acceptable_variation_is_sought_and_reported() {
    let model = json!({"goals": goals(&[("T", "Dmin >= 60 Gy", 1), ("A", "Dmax <= 20 (31) Gy", 2), ("A", "Dmean <= 20 (25) Gy", 3)])});
    let server = Server::start();
    let id = server.post("/v1/jobs", &job(json!([[1], [0.5]]), model)).id(202);
    let verdicts: Vec<Value> =
        server.result(&id)["goals"].as_array().unwrap().iter().map(|goal| goal["verdict"].clone()).collect();
    assert_eq!(verdicts, ["met", "acceptable", "missed"]);
    let table = server.get(&format!("/v1/jobs/{id}/goals?format=csv")).text();
    assert!(table.contains("result,reason,best_possible") && table.contains("A's Dmax cannot go under 29."), "{table}");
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

    let forced = plan(json!([[1], [0], [2]]), "/fractions", json!(30));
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
fn targets_get_their_prescription_and_organs_are_spared_by_priority() {
    let model = json!({"goals": goals(&[("T", "Dmin >= 66.5 Gy", 1), ("B", "Dmean <= 60 Gy", 2), ("A", "Dmean <= 60 Gy", 3)]), "prescription": 70});
    let result = Server::start().solve(&job(json!([[1, 1], [0.2, 0], [0, 0.2]]), model));
    let dose = |name: &str| number(&result["structures"][name]["mean"]);
    assert!((70.0..71.0).contains(&dose("T")) && dose("B") < dose("A") / 2.0, "{}", result["structures"]);
}

#[test]
fn a_protocol_finds_contours_by_their_aliases() {
    let optional = json!({"structure": "Boost", "goal": "D95% >= 80 Gy", "optional": true});
    let mut model = json!({"goals": goals(&[("PTV", "D95% >= 100%", 1), ("Spared", "Dmax <= 45 Gy", 1)]), "prescription": {"PTV": 60, "Boost": 80},
"aliases": {"PTV": ["PTV_6000", "T"], "Cord": ["A"], "Boost": ["PTV_8000"]}, "structures": {"Spared": {"difference": ["Cord", "PTV"]}}});
    model["goals"].as_array_mut().unwrap().push(optional);
    let server = Server::start();
    let result = server.solve(&job(json!([[1], [0.5]]), model.clone()));
    assert_eq!((passes(&result), &result["goals"][0]["structure"]), (vec![true, true], &json!("T")));
    assert_eq!(result["model"]["prescription"], json!({"T": 60.0}));
    let misspelt = job(json!([[1], [0.5]]), with(&model, "/prescription", json!({"PTV": 60, "Bost": 80})));
    server.post("/v1/jobs", &misspelt).expect_problem(422, "unknown_structure", "/model/prescription/Bost", "Bost");
}

#[test]
fn the_demo_is_planned_without_hot_or_cold_spots_and_proves_its_last_goal_out_of_reach() {
    let server = Server::start();
    let case = server.add_phantom();
    let id = server.post("/v1/jobs", &json!({"case_id": case, "model": example("phantom-goals.json")})).id(202);
    assert!(server.events(&id, &[]).any(|event| event.data["working_on"].is_string()));
    let result = server.result(&id);
    assert_eq!(passes(&result), [vec![true; 8], vec![false]].concat(), "{}", result["goals"]);
    assert_eq!(result["goals"][8]["out_of_reach"], true);
    assert!(
        number(&result["structures"]["Body"]["max"]) <= 80.5 && number(&result["structures"]["PTV70"]["min"]) >= 63.0
    );
    assert_eq!(server.solve(&json!({"case_id": case, "model": result["model"]}))["fluence"], result["fluence"]);
    let edited = server
        .solve(&json!({"case_id": case, "model": with(&result["model"], "/goals/8/goal", json!("Dmean <= 65 Gy"))}));
    assert_eq!(passes(&edited), [true; 9]);
}

/// Whether a fluence keeps all that a proof rests on.
fn keeps_premises(patient: &Patient, limits: &[Limit], proof: &Value, fluence: &[f64]) -> bool {
    let keeps_goal = |&index: &f64| {
        patient
            .voxels(limits[index as usize].structure, fluence)
            .iter()
            .all(|voxels| limits[index as usize].passes(voxels))
    };
    let keeps = |premise: &Value| match premise["kind"].as_str().unwrap() {
        "floor" => patient
            .voxels(premise["structure"].as_str().unwrap(), fluence)
            .iter()
            .all(|voxels| voxels.dose_at(1.0) >= number(&premise["dose"])),
        "hot_spot" if premise["except"] != json!([]) => patient
            .voxels("OutsideTarget", fluence)
            .iter()
            .all(|voxels| voxels.dose_at(0.0) <= number(&premise["dose"])),
        "hot_spot" => {
            patient.voxels("All", fluence).iter().all(|voxels| voxels.dose_at(0.0) <= number(&premise["dose"]))
        }
        other => panic!("these models have no {other}"),
    };
    numbers(&proof["blocked_by"]).iter().all(keeps_goal) && proof["premises"].as_array().unwrap().iter().all(keeps)
}

#[test]
fn no_fluence_on_a_fine_grid_beats_a_proven_bound() {
    let server = Server::start();
    let (mut bounds, mut ruled_out, mut sharp) = (0, 0, 0);
    for seed in 0..std::env::var("BRUTE_FORCE").map_or(60, |count| count.parse().unwrap()) {
        let random = &mut Rng::with_seed(seed);
        let (mut job, witness) = random_case(random, 2);
        let (count, in_target) =
            (job["dose"].as_array().unwrap().len(), job["structures"]["Target"].as_array().unwrap().len());
        (job["structures"]["All"], job["structures"]["OutsideTarget"]) =
            ((0..count).collect(), (in_target..count).collect());
        let limit = |place| Limit::planted(random, &job, &witness, place, false).tightened(1.0 + place as f64 * 0.25);
        let limits: Vec<Limit> = (0..4).map(limit).collect();
        job["model"] = json!({"goals": limits.iter().zip([1, 2, 2, 3]).map(|(limit, priority)| limit.goal(priority)).collect::<Vec<_>>()});
        let (result, patient) = (server.solve(&job), Patient::new(&job));
        let reach = |column: usize| {
            250.0 / job["dose"].as_array().unwrap().iter().map(|row| number(&row[column])).fold(0.0, f64::max)
        };
        let [across, up] = [0, 1].map(reach);
        let grid = (0..100 * 100).map(|k| [across * f64::from(k / 100) / 100.0, up * f64::from(k % 100) / 100.0]);
        for (limit, proof) in
            limits.iter().zip(result["goals"].as_array().unwrap()).filter(|(_, goal)| goal["best_possible"].is_number())
        {
            let worst = |fluence: [f64; 2]| {
                patient
                    .voxels(limit.structure, &fluence)
                    .iter()
                    .map(|voxels| limit.cost(voxels))
                    .fold(f64::MIN, f64::max)
            };
            let best = grid
                .clone()
                .filter(|fluence| keeps_premises(&patient, &limits, proof, fluence))
                .map(worst)
                .fold(f64::INFINITY, f64::min);
            let bound = limit.signed(number(&proof["best_possible"]));
            assert!(bound <= best + 1e-9, "seed {seed}: {best} beats {proof}");
            assert!(numbers(&proof["blocked_by"]).iter().all(|&index| result["goals"][index as usize]["pass"] == true));
            (bounds, ruled_out, sharp) = (
                bounds + 1,
                ruled_out + usize::from(proof["out_of_reach"] == true),
                sharp + usize::from(best - bound < 0.1 * bound.abs()),
            );
        }
    }
    println!(
        "{bounds} bounds, of which {ruled_out} rule their goal out and {sharp} are within 10 % of the grid's best"
    );
    assert!(ruled_out >= 15 && sharp >= 10, "too few bounds were put to the test");
}
