//! Planning from goals: their order, and the proofs of those that are missed.

use crate::reference::Patient;
use crate::support::*;
use crate::witness::{Limit, random_case};
use fastrand::Rng;
use serde_json::{Value, json};

pub fn goals(goals: &[(&str, &str, u8)]) -> Value {
    goals
        .iter()
        .map(|(structure, goal, priority)| json!({"structure": structure, "goal": goal, "priority": priority}))
        .collect()
}

/// Each row of the matrix is a structure of its own, named T, A, B and C.
pub fn job(dose: Value, model: Value) -> Value {
    let names = ["T", "A", "B", "C"].into_iter().take(dose.as_array().unwrap().len());
    json!({"dose": dose, "structures": names.zip(0..).map(|(name, row)| (name.to_owned(), json!([row]))).collect::<Value>(), "model": model})
}

pub fn passes(result: &Value) -> Vec<bool> {
    result["goals"].as_array().unwrap().iter().map(|goal| goal["pass"] == true).collect()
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
    // The second is blocked only by what the first has reached.
    let (second, reached) = (&result["goals"][1], &result["goals"][1]["premises"][0]);
    assert_eq!(
        (&second["out_of_reach"], &reached["kind"], &reached["index"]),
        (&json!(true), &json!("reached"), &json!(0))
    );
    assert!(number(&reached["value"]) <= number(&result["goals"][0]["value"]));
    assert_near(&second["best_possible"], number(&reached["value"]) / 4.0, 0.01);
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

#[test]
fn the_plan_is_the_same_with_any_number_of_threads() {
    let folder = tempfile::tempdir().unwrap();
    assert!(isodose().args(["demo", "--coarse", "--write"]).arg(folder.path()).output().unwrap().status.success());
    let fluence = |threads: &str| {
        let mut solve = isodose();
        solve.args(["solve", "--threads", threads]).arg(folder.path()).arg(folder.path().join("model.json"));
        let output = solve.output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("hottest dose outside the targets"));
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["fluence"].clone()
    };
    assert!(fluence("1").is_array() && fluence("1") == fluence("3"));
}

pub fn of_structures(dose: Value, structures: Value, model: Value) -> Value {
    json!({"dose": dose, "structures": structures, "model": model})
}

#[test]
fn beamlets_that_give_no_dose_do_not_cost_an_earlier_priority() {
    // The first beamlet keeps O's median at 0.55 of T's dose, and the second spares P.
    let rows = [[1.0, 1.0], [0.55, 0.15], [0.95, 0.75], [0.55, 0.85], [0.8, 0.1]];
    let dose: Vec<Vec<f64>> = rows.iter().map(|row| [&row[..], &[0.0; 2000]].concat()).collect();
    let model =
        json!({"goals": goals(&[("T", "Dmin >= 50 Gy", 1), ("O", "D50% <= 30 Gy", 1), ("P", "Dmean <= 8 Gy", 2)])});
    let result = Server::start().solve(&of_structures(json!(dose), json!({"T": [0], "O": [1, 2, 3], "P": [4]}), model));
    assert_eq!(passes(&result), [true, true, false]);
}

#[test]
fn a_missed_goal_comes_as_near_as_it_can_in_its_own_unit_however_strict_it_is() {
    let server = Server::start();
    let reached = |dose: Value, organ: Value, goal: String| {
        let model = json!({"goals": goals(&[("T", "Dmin >= 50 Gy", 1), ("O", &goal, 2)])});
        server.solve(&of_structures(dose, json!({"T": [0], "O": organ, "Body": [2, 3]}), model))["goals"][1].clone()
    };
    for limit in [19, 10, 1] {
        let goal = reached(json!([[1, 1], [0.4, 0.8], [1.1, 0], [1.1, 0]]), json!([1]), format!("Dmean <= {limit} Gy"));
        assert_near(&goal["value"], 20.25, 0.25);
    }
    for limit in [30, 10, 0] {
        let dose = json!([[1, 1], [0.25, 0.45], [0.25, 0.45], [1, 0.5]]);
        let goal = reached(dose, json!([1, 2, 3]), format!("V15Gy <= {limit}%"));
        assert_near(&goal["value"], 100.0 / 3.0, 1e-9);
        assert_near(&goal["best_possible"], 100.0 / 3.0, 1e-9);
    }
}

#[test]
fn an_explanation_names_only_real_causes() {
    let server = Server::start();
    // B's later goal would hold the target back too.
    let model =
        json!({"goals": goals(&[("A", "Dmax <= 20 Gy", 1), ("T", "Dmin >= 60 Gy", 2), ("B", "Dmax <= 10.1 Gy", 3)])});
    let result = server.solve(&job(json!([[1], [0.5], [0.25]]), model));
    assert_eq!((passes(&result), &result["goals"][1]["blocked_by"]), (vec![true, false, true], &json!([0])));

    let capped = |most: f64, organ: f64| {
        let model = json!({"goals": goals(&[("A", "Dmax <= 30 Gy", 1), ("T", "Dmin >= 70 Gy", 2)]), "variables": {"max": most}});
        let goal = server.solve(&job(json!([[2], [organ]]), model))["goals"][1].clone();
        (
            goal["blocked_by"].clone(),
            goal["premises"].clone(),
            goal["reason"].as_str().unwrap().contains("`variables.max`"),
        )
    };
    assert_eq!(capped(30.0, 0.1), (json!([]), json!([{"kind": "variables"}]), true));
    assert_eq!(capped(100.0, 1.0), (json!([0]), json!([]), false));

    let model = json!({"goals": goals(&[("T", "Dmin >= 50 Gy", 1), ("O", "D50% <= 10 Gy", 2)])});
    let dose = json!([[1], [0.6], [0.6], [0.6], [0.02], [0.02]]);
    let result = server.solve(&of_structures(dose, json!({"T": [0], "O": [1, 2, 3, 4, 5]}), model));
    assert_near(&result["goals"][1]["best_possible"], 30.0, 0.02);
}

/// A row of voxels 10 mm apart. One beamlet gives them these doses, and T and E are the first and the last.
fn row_of_voxels(doses: [f64; 6], model: Value) -> Value {
    let grid = json!({"shape_zyx": [1, 1, 6], "spacing_mm": [10, 10, 10], "voxel_of_row": Vec::from_iter(0..6)});
    let job = of_structures(
        json!(doses.map(|dose| [dose])),
        json!({"T": [0], "E": [5], "Body": Vec::from_iter(0..6)}),
        model,
    );
    with(&job, "/geometry", json!({"grid": grid}))
}

#[test]
fn fall_off_is_the_dose_over_the_highest_of_the_targets_ceilings() {
    let server = Server::start();
    let model = |objective: Value| json!({"objectives": [objective], "variables": {"min": 1, "max": 1}, "prescription": {"T": 60, "E": 40}});
    let value = |objective: Value| {
        server.solve(&row_of_voxels([64.0, 52.0, 36.0, 35.0, 35.0, 45.0], model(objective)))["objectives"][0]["value"]
            .clone()
    };
    // The ceilings are 63, 49.8, 36.6, 30, 33.2 and 42 Gy, and then 60, 40, 20, 13.3, 26.7 and 40 Gy.
    assert_near(&value(json!({"function": "fall_off"})), (1.0 + 4.84 + 25.0 + 3.24 + 9.0) / 6.0, 1e-5);
    let steep = json!({"function": "fall_off", "structure": "Body", "power": 1, "distance_mm": 30, "start_percent": 100, "end_percent": 0});
    assert_near(&value(steep), (4.0 + 12.0 + 16.0 + 70.0 - 40.0 + 5.0) / 6.0, 1e-5);

    let most = json!({"function": "mean_dose", "structure": "T", "maximize": true});
    let limited = json!({"objectives": [most], "constraints": [{"function": "fall_off"}], "prescription": {"T": 60}});
    let result = server.solve(&row_of_voxels([1.0, 0.5, 0.5, 0.75, 0.1, 0.1], limited.clone()));
    assert_eq!(result["outcome"], "optimal");
    assert_near(&result["fluence"][0], 40.0, 0.05);
    let pointer = "/model/constraints/0/function";
    server.post("/v1/jobs", &job(json!([[1]]), limited)).expect_problem(422, "missing_field", pointer, "grid");
}

#[test]
fn a_plan_from_goals_uses_its_start() {
    let server = Server::start();
    let job = json!({"case_id": server.add_phantom(), "model": with(&example("phantom-goals.json"), "/goals/8/goal", json!("Dmean <= 65 Gy"))});
    let cold = server.solve(&job);
    let stopped =
        with(&with(&job, "/model/start", cold["fluence"].clone()), "/model/solver", json!({"time_limit": 1e-9}));
    assert_eq!(server.solve(&stopped)["fluence"], cold["fluence"]);
    let warm = server.solve(&with(&job, "/model/start", cold["fluence"].clone()));
    assert!(passes(&warm) == [true; 9] && warm["fluence"] != cold["fluence"]);
}

#[test]
fn conformity_and_the_gradient_are_reported_for_all_targets_together() {
    let model = json!({"objectives": [{"function": "mean_dose", "structure": "Body"}], "variables": {"min": 1}, "prescription": {"T": 60, "E": 40}});
    let result = Server::start().solve(&row_of_voxels([61.0, 45.0, 39.0, 21.0, 10.0, 37.0], model));
    let quality = &result["quality"];
    // Three voxels have 38 Gy, one of the two targets among them. Five have 20 Gy, and two have 40.
    assert_near(&quality["conformity"], 1.0 / 6.0, 1e-12);
    assert_near(&quality["hottest_outside_targets"], 45.0, 0.1);
    assert_near(&quality["gradient_index"], 2.5, 1e-12);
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
        "reached" => {
            let limit = &limits[number(&premise["index"]) as usize];
            let voxels = patient.voxels(limit.structure, fluence);
            voxels.iter().all(|voxels| limit.at(number(&premise["value"])).passes(voxels))
        }
        other => panic!("these models have no {other}"),
    };
    numbers(&proof["blocked_by"]).iter().all(keeps_goal) && proof["premises"].as_array().unwrap().iter().all(keeps)
}

#[test]
fn no_fluence_on_a_fine_grid_beats_a_proven_bound() {
    let server = Server::start();
    let (mut bounds, mut ruled_out, mut sharp) = (0, 0, 0);
    let (mut beyond_the_grid, mut proven) = (0, 0);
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
        let results = result["goals"].as_array().unwrap();
        for (limit, missed) in
            limits.iter().zip(results).filter(|(_, goal)| goal["pass"] == false && goal["volume"].is_number())
        {
            let is_peer =
                |goal: &Value| goal["pass"] == true && number(&goal["priority"]) <= number(&missed["priority"]);
            let kept = limits.iter().zip(results).filter(|(_, goal)| is_peer(goal)).map(|pair| pair.0).chain([limit]);
            let keeps = |limit: &Limit, fluence: &[f64]| {
                patient.voxels(limit.structure, fluence).iter().all(|voxels| limit.passes(voxels))
            };
            if !grid.clone().any(|fluence| kept.clone().all(|limit| keeps(limit, &fluence))) {
                (beyond_the_grid, proven) = (beyond_the_grid + 1, proven + usize::from(missed["out_of_reach"] == true));
            }
        }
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
    println!(
        "{proven} of the {beyond_the_grid} D and V goals that no fluence of the grid meets are proven out of reach"
    );
    assert!(10 * proven >= 7 * beyond_the_grid && beyond_the_grid >= 20);
}

#[test]
fn a_first_priority_that_scaling_down_meets_is_met_with_thousands_of_beamlets() {
    let dose = [1.0, 0.2, 0.3, 0.4].map(|entry| vec![entry; 4100]);
    let model = json!({"goals": goals(&[("O", "D50% <= 3 Gy", 1), ("T", "Dmin >= 60 Gy", 2)]), "prescription": 60});
    let result = Server::start().solve(&of_structures(json!(dose), json!({"T": [0], "O": [1, 2, 3]}), model));
    assert_eq!(passes(&result), [true, false]);
    assert_near(&result["goals"][1]["value"], 9.5, 0.5);
}

#[test]
fn a_stopped_plan_keeps_its_dose_and_says_what_is_unfinished() {
    let server = Server::start();
    let model = with(&example("phantom-goals.json"), "/beam_selection", json!({"count": 4}));
    let id = server.post("/v1/jobs", &json!({"case_id": server.add_phantom(), "model": model})).id(202);
    assert!(
        server
            .events(&id, &[])
            .any(|event| event.data["working_on"].as_str().is_some_and(|words| words.contains("beams")))
    );
    server.cancel(&id);
    let result = server.result(&id);
    assert!(number(&result["structures"]["PTV70"]["mean"]) > 50.0, "{}", result["structures"]["PTV70"]);
    assert_eq!(warns(&result, "the plan is unfinished"), result["stop_reason"] == "cancelled");
}
