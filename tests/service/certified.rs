//! The `auto` method: its optima, bounds and proofs, against closed forms and against Clarabel.

use crate::conic::{self, Answer};
use crate::support::*;
use fastrand::Rng;
use serde_json::{Value, json};

/// The thesis's functions, then the clinical ones.
const OBJECTIVES: usize = 23;

fn random_objective(random: &mut Rng, kind: usize, target_voxels: usize) -> Value {
    let (power, organ) = ([1.0, 1.5, 2.0, 2.0, 3.0, 4.0][random.usize(..6)], ["Organ", "Rest"][random.usize(..2)]);
    let (dose, volume) = (f64::from(random.u8(1..6)), random.u8(5..60));
    match kind {
        0 => json!({"function": "lower_tail", "structure": "Target", "dose": 6.5, "power": power}),
        1 => json!({"function": "upper_tail", "structure": organ, "dose": dose, "power": power}),
        2 => json!({"function": "mean_upper_tail", "structure": organ, "dose": dose, "power": power}),
        3 => json!({"function": "eud_power", "structure": organ, "power": power}),
        4 => json!({"function": "eud_power", "structure": "Target", "power": -power, "weight": 100}),
        5 => json!({"function": "conformity", "structure": "Target", "dose": 6, "power": power}),
        6 => {
            json!({"function": "conformity", "structure": "Target", "doses": (0..target_voxels).map(|_| random.u8(5..8)).collect::<Vec<_>>(), "power": power})
        }
        7 => json!({"function": "mean_lower_tail", "structure": "Target", "dose": 7, "power": power}),
        8 => json!({"function": "mean_conformity", "structure": organ, "dose": dose, "power": power}),
        9 => json!({"function": "mean_dose", "structure": organ}),
        10 => json!({"function": "mean_dose", "structure": "Target", "maximize": true}),
        11 => json!({"function": "max_dose", "structure": organ}),
        12 => json!({"function": "min_dose", "structure": "Target", "maximize": true}),
        13 => json!({"function": "geud", "structure": organ, "power": 1.0 + power}),
        14 => json!({"function": "geud", "structure": organ, "power": 20}),
        15 => json!({"function": "geud", "structure": "Target", "power": -10, "maximize": true}),
        16 => json!({"function": "geud", "structure": "Target", "power": 0.5, "maximize": true}),
        17 => json!({"function": "hot_tail_mean", "structure": organ, "volume": volume}),
        18 => json!({"function": "cold_tail_mean", "structure": "Target", "volume": volume, "maximize": true}),
        19 => json!({"function": "ltcp", "structure": "Target", "dose": 6, "alpha": 0.8}),
        20 => json!({"function": "smoothness"}),
        21 => json!({"function": "total_variation"}),
        _ => json!({"function": "geud_squared", "structure": organ, "power": power * power, "weight": dose}),
    }
}

fn random_constraint(random: &mut Rng) -> Value {
    let (low, high) = (3.0 + 2.5 * random.f64(), 4.0 + 6.0 * random.f64());
    match random.u8(..13) {
        0 => json!({"function": "upper_tail", "structure": "Organ", "dose": high}),
        1 => json!({"function": "mean_upper_tail", "structure": "Rest", "dose": high}),
        2 => json!({"function": "upper_tail", "structure": "Rest", "dose": 3, "at_most": high}),
        3 => json!({"function": "conformity", "structure": "Target", "dose": 6, "at_most": high / 8.0}),
        4 => json!({"function": "mean_dose", "structure": "Target", "at_least": low, "at_most": high + 2.0}),
        5 => json!({"function": "geud", "structure": "Organ", "power": 8, "at_most": high}),
        6 => json!({"function": "geud", "structure": "Target", "power": -10, "at_least": low}),
        7 => json!({"function": "hot_tail_mean", "structure": "Rest", "volume": 20, "at_most": high}),
        8 => json!({"function": "cold_tail_mean", "structure": "Target", "volume": 30, "at_least": low}),
        9 => json!({"function": "ltcp", "structure": "Target", "dose": 6, "alpha": 0.8, "at_most": high / 4.0}),
        10 => json!({"function": "total_variation", "at_most": high / 4.0}),
        11 => json!({"function": "geud_squared", "structure": "Organ", "power": 3.5, "at_most": high * high}),
        _ => json!({"function": "min_dose", "structure": "Target", "at_least": low}),
    }
}

/// Sometimes with a repeated column, a zero column, a zero row, or more beamlets than voxels.
fn random_job(seed: u64) -> Value {
    let random = &mut Rng::with_seed(seed);
    let (voxels, beamlets) = (random.usize(6..24), random.usize(3..16));
    let targets = voxels / 3;
    let entry = |random: &mut Rng, row: usize, column: usize| {
        if column == 0 && row < targets { 0.1 + random.f64() } else { random.f64() * f64::from(random.u8(..4) > 0) }
    };
    let mut dose: Vec<Vec<f64>> =
        (0..voxels).map(|row| (0..beamlets).map(|column| entry(random, row, column)).collect()).collect();
    match random.u8(..6) {
        0 => dose.iter_mut().for_each(|row| row[1] = row[2]),
        1 => dose.iter_mut().for_each(|row| row[1] = 0.0),
        2 => dose[voxels - 1].fill(0.0),
        _ => {}
    }
    let levels = [1, 1, 2, 3][random.usize(..4)];
    let objective = |place: usize| {
        let kind = if place == 0 { seed as usize % OBJECTIVES } else { random.usize(..OBJECTIVES) };
        with(&random_objective(random, kind, targets), "/priority", json!(1 + place % levels))
    };
    let objectives: Vec<Value> = (0..levels + seed as usize % 3).map(objective).collect();
    let mut constraints = vec![
        json!({"function": "upper_tail", "structure": "Target", "dose": 9}),
        json!({"function": "lower_tail", "structure": "Target", "dose": 3}),
    ];
    constraints.drain(..[0, 0, 0, 1, 2][random.usize(..5)]);
    constraints.extend((0..random.usize(..3)).map(|_| random_constraint(random)));
    let mut job = json!({
        "dose": dose,
        "structures": {"Target": (0..targets).collect::<Vec<_>>(), "Organ": (targets - 1..2 * targets).collect::<Vec<_>>(), "Rest": (2 * targets..voxels).collect::<Vec<_>>()},
        "geometry": {"beamlets": {"beam": vec![0; beamlets], "x_mm": (0..beamlets).collect::<Vec<_>>(), "y_mm": vec![0; beamlets], "width_mm": 1}},
        "model": {"objectives": objectives, "constraints": constraints, "dose_tolerance": 1e-4, "slack": {"absolute": 1e-6}}
    });
    if random.u8(..4) == 0 {
        job["model"]["variables"] = json!({"max": 1 + random.u8(..5)});
    }
    if random.u8(..4) == 0 {
        job["scenarios"] = json!([dose
            .iter()
            .map(|row| row.iter().map(|value| value * (0.9 + 0.2 * random.f64())).collect())
            .collect::<Vec<Vec<f64>>>()]);
        job["model"]["robustness"] = json!(["expected", "worst_case"][random.usize(..2)]);
    }
    job
}

const UNDECIDED: &str = "Clarabel is unsure";

/// Panics on a false claim. Returns why, if we failed to prove what Clarabel could.
fn compare(job: &Value, result: &Value) -> Option<String> {
    let (outcome, tolerance) = (result["outcome"].as_str().unwrap(), number(&result["model"]["dose_tolerance"]));
    let shortfall = Some(format!("{outcome} {}", result["stop_reason"]));
    if outcome == "infeasible" {
        let clashing: Vec<&Value> =
            numbers(&result["conflict"]).iter().map(|&index| &job["model"]["constraints"][index as usize]).collect();
        assert!(
            !matches!(
                conic::solve(&with(job, "/model/constraints", json!(clashing)), 0, &[], 0.99 * tolerance),
                Answer::Optimum(_)
            ),
            "false proof"
        );
        return None;
    }
    let mut ceilings = Vec::new();
    for (priority, level) in (1..).zip(result["levels"].as_array().unwrap()) {
        match conic::solve(job, priority, &ceilings, 0.0) {
            Answer::Optimum(optimum) => {
                let agrees = |optimum: f64| {
                    let highest = optimum + 1e-5 * optimum.abs() + 2e-6;
                    level["lower_bound"].as_f64().is_none_or(|bound| bound <= highest)
                        && (outcome != "optimal" || number(&level["best"]) <= highest + 1e-3 * optimum.abs())
                };
                // Clarabel can pass a ceiling by 3e-7, which shows where 1e-6 is all the slack.
                let lowered: Vec<f64> = ceilings.iter().map(|ceiling| ceiling - 4e-7).collect();
                assert!(
                    agrees(optimum)
                        || matches!(conic::solve(job, priority, &lowered, 0.0), Answer::Optimum(value) if agrees(value)),
                    "{level} against {optimum}"
                );
                assert!(result["ray"].is_null() || result["levels"][priority]["best"].is_number(), "false ray");
            }
            Answer::Infeasible if priority == 1 => {
                assert!(
                    outcome == "unresolved"
                        || !matches!(conic::solve(job, 0, &[], 1.01 * tolerance), Answer::Infeasible),
                    "false plan"
                );
                return shortfall.filter(|_| outcome == "unresolved");
            }
            Answer::Unbounded => {
                assert_ne!(outcome, "optimal");
                return shortfall.filter(|_| result["stop_reason"] != "unbounded");
            }
            Answer::Infeasible | Answer::Unsure => return Some(UNDECIDED.into()),
        }
        let Some(best) = level["best"].as_f64() else { return shortfall };
        ceilings.push(best + 0.1 * best.abs() + number(&result["model"]["slack"]["absolute"]));
    }
    shortfall.filter(|_| outcome != "optimal")
}

#[test]
fn random_problems_agree_with_clarabel() {
    let server = Server::start();
    let seeds = std::env::var("RANDOM_PROBLEMS").map_or(220, |count| count.parse().unwrap());
    let shortfall = |seed: u64| {
        let job = random_job(seed);
        let result = server.solve(&job);
        let shortfall =
            std::panic::catch_unwind(|| compare(&job, &result)).unwrap_or_else(|_| Some("A FALSE CLAIM".into()))?;
        if shortfall != UNDECIDED {
            eprintln!("seed {seed}: {job}");
        }
        Some(format!("seed {seed}: {shortfall}"))
    };
    let (undecided, failed): (Vec<_>, Vec<_>) =
        (0..seeds).filter_map(shortfall).partition(|why| why.ends_with(UNDECIDED));
    assert_eq!(failed, [""; 0]);
    println!("{} of {seeds} are undecided", undecided.len());
    assert!(10 * undecided.len() as u64 <= seeds, "too few were decided: {undecided:?}");
}

/// In these, least squares reach zero, which leaves the next level a curved limit with almost no inside.
#[test]
fn a_level_after_an_exact_fit_is_proven() {
    let server = Server::start();
    for job in [810, 1983, 4674, 4698].map(random_job) {
        let result = server.solve(&job);
        assert_eq!(job["model"]["objectives"][0]["function"], "conformity");
        assert_eq!(
            (&result["outcome"], compare(&job, &result).filter(|why| why != UNDECIDED)),
            (&json!("optimal"), None)
        );
    }
}

/// The first level reaches zero, so the second must hold a mean to 1e-4 Gy, and at worst keep organs at no dose.
#[test]
fn a_level_after_a_mean_that_is_met_exactly_is_proven() {
    let server = Server::start();
    let case = server.add_phantom();
    let mean = json!({"function": "mean_conformity", "structure": "PTV56", "dose": 56});
    let with_coverage = json!([
        mean,
        {"function": "lower_tail", "structure": "PTV70", "dose": 70},
        {"function": "mean_dose", "structure": "Larynx", "priority": 2},
    ]);
    let with_organs = json!([
        mean,
        {"function": "mean_dose", "structure": "SpinalCord"},
        {"function": "eud_power", "structure": "LeftParotid", "power": 4},
        {"function": "smoothness", "priority": 2},
    ]);
    for objectives in [with_coverage, with_organs] {
        let result = server.solve(&json!({"case_id": case, "model": {"objectives": objectives}}));
        assert_eq!(result["outcome"], "optimal", "{objectives}");
        assert!(number(&result["levels"][0]["objective"]) < 2.1e-8);
    }
}

#[test]
fn every_function_also_descends_with_the_level_set_method() {
    let server = Server::start();
    for kind in 0..OBJECTIVES {
        let job = random_job(3);
        let objectives = [kind, 5].map(|kind| {
            random_objective(&mut Rng::with_seed(2), kind, job["structures"]["Target"].as_array().unwrap().len())
        });
        let job = with(
            &job,
            "/model",
            json!({"objectives": objectives, "variables": {"max": 5}, "solver": {"method": "level_set", "reduction": {"absolute": 0.1, "smallest": 1e-4}}}),
        );
        let (result, Answer::Optimum(optimum)) = (server.solve(&job), conic::solve(&job, 1, &[], 0.0)) else {
            panic!("no optimum for {kind}")
        };
        assert_eq!(result["outcome"], "feasible");
        assert_near(&result["levels"][0]["objective"], optimum, 0.1 + 0.05 * optimum.abs());
    }
}

#[test]
fn a_binding_limit_reports_its_price() {
    let job = with(
        &tiny_job(),
        "/model/constraints",
        json!([tiny_job()["model"]["constraints"][0], {"function": "upper_tail", "structure": "Target", "dose": 90}]),
    );
    let result = Server::start().solve(&with(&job, "/model/solver", json!({"gap": 1e-8})));
    assert_eq!(result["outcome"], "optimal");
    assert_near(&result["levels"][0]["lower_bound"], 144.0, 1e-5);
    // The optimum is (dose / 3)², which falls by 8 for each Gy less at 36 Gy.
    assert_near(&result["constraints"][0]["multiplier"], 8.0, 1e-3);
    assert!(result["constraints"][1]["multiplier"].is_null());
}

#[test]
fn one_column_has_the_closed_form_answer() {
    let objectives = json!([{"function": "conformity", "structure": "Target", "dose": 60}]);
    let job = json!({"dose": [[1], [3]], "structures": {"Target": [0, 1]}, "model": {"objectives": objectives, "solver": {"gap": 1e-10}}});
    assert_near(&Server::start().solve(&job)["fluence"][0], 60.0 * 4.0 / 10.0, 1e-3);
}

fn squeezed(least: f64, most: f64) -> Value {
    let limit = |function, structure, dose| json!({"function": function, "structure": structure, "dose": dose});
    let constraints = [
        limit("upper_tail", "Organ", 500.0),
        limit("lower_tail", "Target", least),
        limit("upper_tail", "Target", most),
    ];
    with(&tiny_job(), "/model/constraints", json!(constraints))
}

#[test]
fn clashing_limits_are_named_with_what_must_give() {
    let result = Server::start().solve(&squeezed(60.0, 50.0));
    assert_eq!((&result["outcome"], &result["conflict"]), (&json!("infeasible"), &json!([1, 2])));
    assert_near(&result["give_way"]["total"], 10.0, 0.2);
    assert!((9.8..=10.0).contains(&number(&result["give_way"]["least_total"])));
    assert_eq!(result["give_way"]["constraints"][0], 0.0);
}

#[test]
fn limits_at_the_edge_fall_on_the_right_side() {
    let server = Server::start();
    // Each limit may be missed by 0.01 Gy.
    for (most, outcome) in [(60.001, "optimal"), (60.0, "optimal"), (59.99, "optimal"), (59.97, "infeasible")] {
        assert_eq!(server.solve(&squeezed(60.0, most))["outcome"], outcome, "{most}");
    }
}

#[test]
fn a_voxel_that_no_beamlet_reaches_is_a_proof_for_both_methods() {
    let server = Server::start();
    let job = with(&tiny_job(), "/dose/1", json!([0, 0]));
    for method in ["auto", "level_set"] {
        let result = server.solve(&with(&job, "/model/solver", json!({"method": method})));
        assert_eq!((&result["outcome"], &result["conflict"]), (&json!("infeasible"), &json!([0])));
        assert!(result["warnings"][0].as_str().unwrap().contains("no beamlet reaches 1"));
    }
    let negative_power =
        with(&job, "/model/objectives/0", json!({"function": "eud_power", "structure": "Target", "power": -2}));
    server.post("/v1/jobs", &negative_power).expect_problem(
        422,
        "invalid_value",
        "/model/objectives/0/power",
        "infinite at zero dose",
    );
}

#[test]
fn a_zero_optimum_is_proven_and_constraints_alone_give_a_plan() {
    let server = Server::start();
    let exact = server.solve(&with(
        &tiny_job(),
        "/model/objectives/0",
        json!({"function": "conformity", "structure": "Target", "dose": 40}),
    ));
    assert!(exact["outcome"] == "optimal" && number(&exact["levels"][0]["objective"]) <= 1e-8);
    let any = server.solve(&with(&tiny_job(), "/model/objectives", json!([])));
    assert_eq!((&any["outcome"], &any["stop_reason"]), (&json!("feasible"), &json!("constraints_met")));
}

#[test]
fn free_variables_are_proven_or_found_unbounded() {
    let server = Server::start();
    let linear = |coefficients: [f64; 2], offset: f64| json!({"function": "linear", "coefficients": coefficients, "offset": offset});
    let model = json!({"variables": {"count": 2, "min": null}, "objectives": [linear([1.0, 3.0], 0.0)], "constraints": [linear([-1.0, -1.0], -4.0), linear([1.0, -2.0], 1.0)]});
    let bounded = server.solve(&json!({"model": model}));
    assert_eq!(bounded["outcome"], "optimal");
    assert_near(&bounded["levels"][0]["objective"], -6.0, 0.006);

    let unbounded = server.solve(&json!({"model": with(&model, "/objectives/0", linear([1.0, 0.5], 0.0))}));
    assert_eq!((&unbounded["outcome"], &unbounded["stop_reason"]), (&json!("feasible"), &json!("unbounded")));
    let ray = numbers(&unbounded["ray"]);
    assert!(ray[0] + 0.5 * ray[1] < 0.0 && -ray[0] - ray[1] <= 1e-9 && ray[0] - 2.0 * ray[1] <= 1e-9);
}

#[test]
fn scaling_the_matrix_or_the_weights_changes_nothing() {
    let server = Server::start();
    let model = json!({
        "objectives": [{"function": "conformity", "structure": "Target", "dose": 6, "weight": 1}, {"function": "upper_tail", "structure": "Rest", "dose": 2, "weight": 1}],
        "constraints": [{"function": "lower_tail", "structure": "Target", "dose": 4}]
    });
    let job = with(&with(&random_job(8), "/model", model), "/scenarios", json!([]));
    let solve = |matrix: f64, weight: f64| {
        let dose: Vec<Vec<f64>> = job["dose"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| numbers(row).iter().map(|value| value * matrix).collect())
            .collect();
        let weighted =
            with(&with(&job, "/model/objectives/0/weight", json!(weight)), "/model/objectives/1/weight", json!(weight));
        let result = server.solve(&with(&weighted, "/dose", json!(dose)));
        (
            result["outcome"].clone(),
            result["work"]["iterations"].clone(),
            format!("{:.6}", number(&result["levels"][0]["objective"]) / weight),
        )
    };
    assert_eq!([solve(1e-6, 1.0), solve(1e6, 1.0), solve(1.0, 1e6)], [(); 3].map(|()| solve(1.0, 1.0)));
}

#[test]
fn a_warm_start_needs_fewer_iterations_for_the_same_answer() {
    let server = Server::start();
    let job = json!({"case_id": server.add_phantom(), "model": weighted_model()});
    let first = server.post("/v1/jobs", &job).id(202);
    server.result(&first);
    let changed = with(&job, "/model/objectives/4/weight", json!(2));
    let (cold, warm) = (server.solve(&changed), server.solve(&with(&changed, "/model/start_from", json!(first))));
    assert_eq!(warm["outcome"], "optimal");
    assert_near(
        &warm["levels"][0]["objective"],
        number(&cold["levels"][0]["objective"]),
        1e-3 * number(&cold["levels"][0]["objective"]),
    );
    assert!(number(&warm["work"]["iterations"]) < number(&cold["work"]["iterations"]));
    assert_eq!(server.solve(&changed)["fluence"], cold["fluence"], "what is cached must not change a result");
}
