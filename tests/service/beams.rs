//! The choice of beams: how good it is, and what it may claim.

use crate::support::*;
use fastrand::Rng;
use serde_json::{Value, json};

const BEAMS: usize = 8;
const EACH: usize = 3;

/// Twelve voxels of target, and twelve of organ.
fn random_job(seed: u64) -> Value {
    let (random, columns) = (&mut Rng::with_seed(seed), BEAMS * EACH);
    let dose: Vec<Vec<f64>> = (0..24).map(|_| (0..columns).map(|_| random.f64().powi(3)).collect()).collect();
    let beamlets = json!({
        "beam": (0..columns).map(|j| j / EACH).collect::<Vec<_>>(), "x_mm": ([-10, 0, 10].repeat(BEAMS)), "y_mm": vec![0; columns],
        "width_mm": 10, "gantry_degrees": (0..BEAMS).map(|beam| 45 * beam).collect::<Vec<_>>(), "couch_degrees": ([0, 30].repeat(BEAMS / 2))
    });
    let objectives = json!([{"function": "conformity", "structure": "T", "dose": 60}, {"function": "eud_power", "structure": "O", "weight": 0.2}]);
    let structures = json!({"T": (0..12).collect::<Vec<_>>(), "O": (12..24).collect::<Vec<_>>()});
    json!({"dose": dose, "structures": structures, "geometry": {"beamlets": beamlets}, "model": {"objectives": objectives, "fractions": 30}})
}

fn choosing(job: &Value, selection: Value) -> Value {
    with(job, "/model/beam_selection", selection)
}

fn used_beams(result: &Value) -> Vec<f64> {
    let fluence = numbers(&result["fluence"]);
    (0..BEAMS).filter(|beam| fluence[beam * EACH..][..EACH].iter().any(|&x| x != 0.0)).map(|beam| beam as f64).collect()
}

/// `BRUTE_FORCE` sets how many cases.
#[test]
fn three_beams_of_eight_are_mostly_the_best_of_all_subsets() {
    let (server, count) = (Server::start(), std::env::var("BRUTE_FORCE").map_or(6, |count| count.parse().unwrap()));
    let (mut found, mut worst) = (0, 1.0f64);
    for job in (0..count).map(random_job) {
        let value = |result: &Value| number(&result["levels"][0]["objective"]);
        let subsets = (0u32..1 << BEAMS).filter(|bits| bits.count_ones() == 3);
        let members = |bits: u32| (0..BEAMS).filter(|beam| bits >> beam & 1 == 1).collect::<Vec<_>>();
        let best =
            subsets.map(|bits| value(&server.solve(&choosing(&job, json!({"count": 3, "required": members(bits)})))));
        let (best, result) = (best.fold(f64::INFINITY, f64::min), server.solve(&choosing(&job, json!({"count": 3}))));
        let selection = &result["beam_selection"];
        assert_eq!(used_beams(&result), numbers(&selection["beams"]));
        assert_eq!(
            (&result["outcome"], &selection["outcome_with_these_beams"]),
            (&json!("feasible"), &json!("optimal"))
        );
        let bound = number(&result["levels"][0]["lower_bound"]);
        assert!(bound <= best && number(&selection["lower_bound_with_these_beams"]) >= 0.998 * value(&result));
        assert_near(&selection["objective_over_bound"], value(&result) / bound, 1e-9);
        (found, worst) = (found + u64::from(value(&result) <= 1.001 * best), worst.max(value(&result) / best));
    }
    println!("the best subset was found in {found} of {count} cases; the worst was {worst:.3} times the best");
    assert!(3 * found >= 2 * count && worst < 1.15);
}

#[test]
fn every_kind_of_model_keeps_to_the_required_and_forbidden_beams() {
    let (server, job) = (Server::start(), random_job(1));
    let goals = json!({"goals": [{"structure": "T", "goal": "D90% >= 30 Gy"}], "fractions": 30});
    let dose_volume = json!([{"function": "volume_at_dose", "structure": "O", "dose": 50, "at_most": 50}]);
    for variant in [
        with(&job, "/model/objectives/1/priority", json!(2)),
        with(&job, "/model", goals),
        with(&job, "/model/constraints", dose_volume),
        with(&job, "/model/constraints", json!([{"function": "beam_on_time", "at_most": 60}])),
        with(&job, "/model/solver", json!({"method": "level_set", "max_iterations": 200})),
        with(&job, "/model/normalize", json!({"structure": "T", "metric": "Dmean", "dose": 60})),
        with(&job, "/model/delivery", json!({"technique": "step_and_shoot"})),
        with(&with(&job, "/scenarios", json!([random_job(2)["dose"]])), "/model/robustness", json!("worst_case")),
    ] {
        let result = server.solve(&choosing(&variant, json!({"count": 4, "required": [6], "forbidden": [0, 3]})));
        let beams = numbers(&result["beam_selection"]["beams"]);
        assert!(beams.len() == 4 && beams.contains(&6.0) && !beams.contains(&0.0) && !beams.contains(&3.0));
        assert!(used_beams(&result).iter().all(|beam| beams.contains(beam)));
        assert_eq!(result["outcome"], "feasible", "{}", variant["model"]);
    }
}

#[test]
fn a_claim_for_the_chosen_beams_is_not_one_for_the_choice() {
    // Each of the target's two voxels has a beam of its own.
    let beamlets = json!({"beam": [0, 1, 2], "x_mm": [0, 0, 0], "y_mm": [0, 0, 0], "width_mm": 5});
    let job = |count: usize, model: Value| {
        let job = json!({"dose": [[1, 0, 0], [0, 0, 1]], "structures": {"T": [0, 1]}, "geometry": {"beamlets": beamlets}, "model": model});
        choosing(&job, json!({"count": count}))
    };
    let (server, covered) = (Server::start(), json!({"function": "min_dose", "structure": "T", "at_least": 10}));
    let model = json!({"objectives": [{"function": "mean_dose", "structure": "T"}], "constraints": [covered]});
    let enough = server.solve(&job(2, model.clone()));
    assert_eq!((&enough["outcome"], &enough["beam_selection"]["beams"]), (&json!("optimal"), &json!([0, 2])));
    let too_few = server.solve(&job(1, model));
    assert_eq!(
        (&too_few["outcome"], &too_few["beam_selection"]["outcome_with_these_beams"]),
        (&json!("unresolved"), &json!("infeasible"))
    );
    let goal = &server.solve(&job(1, json!({"goals": [{"structure": "T", "goal": "Dmin >= 10 Gy"}]})))["goals"][0];
    assert!(goal["broken_by"] == "beam_selection" && goal["out_of_reach"] != true, "{goal}");
}

#[test]
fn a_choice_that_cannot_be_made_is_refused() {
    let (server, job) = (Server::start(), random_job(0));
    for (selection, pointer, words) in [
        (json!({"count": 0}), "/count", "at least 1"),
        (json!({"count": 8, "forbidden": [1]}), "/count", "at most the 7 beams"),
        (json!({"count": 1, "required": [1, 2]}), "/count", "required"),
        (json!({"count": 2, "required": [8]}), "/required/0", "beams count from 0"),
        (json!({"count": 2, "required": [1], "forbidden": [1]}), "/required/0", "both"),
    ] {
        let pointer = format!("/model/beam_selection{pointer}");
        server.post("/v1/jobs", &choosing(&job, selection)).expect_problem(422, "invalid_value", &pointer, words);
    }
    let two = choosing(&job, json!({"count": 2}));
    for (pointer, value, words) in
        [("/model/pareto", json!({"plans": 3}), "`pareto`"), ("/model/variables", json!({"min": 1}), "every beam on")]
    {
        server.post("/v1/jobs", &with(&two, pointer, value)).expect_problem(
            422,
            "invalid_value",
            "/model/beam_selection",
            words,
        );
    }
    server.post("/v1/jobs", &with(&two, "/geometry", json!({}))).expect_problem(
        422,
        "missing_field",
        "/model/beam_selection",
        "`beamlets`",
    );
}

#[test]
fn a_run_that_is_stopped_still_keeps_to_its_count() {
    let stopped = with(&random_job(0), "/model/solver", json!({"time_limit": 1e-6}));
    let result = Server::start().solve(&choosing(&stopped, json!({"count": 2})));
    let beams = numbers(&result["beam_selection"]["beams"]);
    assert!(result["stop_reason"] == "time_limit" && beams.len() == 2);
    assert!(used_beams(&result).iter().all(|beam| beams.contains(beam)));
}
