//! Beam-on time, and what `delivery` keeps, refuses or may claim. tests/python replays the DICOM files.

use crate::support::*;
use serde_json::{Value, json};

/// One beam with a row of three beamlets and a row of one. Each beamlet gives its own voxel 1 Gy.
fn job(model: Value) -> Value {
    json!({
        "dose": [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        "structures": {"T": [0, 2, 3], "O": [1]},
        "geometry": {"beamlets": {"beam": [0, 0, 0, 0], "x_mm": [-10, 0, 10, 0], "y_mm": [0, 0, 0, 10], "width_mm": 10, "gantry_degrees": [0]}},
        "model": model
    })
}

fn covered() -> Value {
    json!({"function": "min_dose", "structure": "T", "at_least": 10})
}

#[test]
fn beam_on_time_is_proven_as_an_objective_and_as_a_limit() {
    // The first row is 10, m, 10, which takes 20 − m.
    let (server, organ) = (Server::start(), json!({"function": "max_dose", "structure": "O", "at_most": 4}));
    let least =
        server.solve(&job(json!({"objectives": [{"function": "beam_on_time"}], "constraints": [covered(), organ]})));
    assert_eq!(least["outcome"], "optimal");
    assert_near(&least["levels"][0]["objective"], 16.0, 0.05);

    let within = |time: f64| {
        let constraints = json!([covered(), {"function": "beam_on_time", "at_most": time}]);
        server.solve(&job(
            json!({"objectives": [{"function": "mean_dose", "structure": "O"}], "constraints": constraints}),
        ))
    };
    assert_eq!(within(13.0)["outcome"], "optimal");
    assert_near(&within(13.0)["levels"][0]["objective"], 7.0, 0.05);
    assert_eq!(within(9.0)["outcome"], "infeasible");
}

#[test]
fn beam_on_time_trades_against_dose_on_a_front() {
    let objectives = json!([{"function": "beam_on_time"}, {"function": "eud_power", "structure": "O"}]);
    let result = Server::start()
        .solve(&job(json!({"objectives": objectives, "constraints": [covered()], "pareto": {"plans": 4}})));
    let plans = result["front"]["plans"].as_array().unwrap();
    assert!(plans.len() >= 3);
    for plan in plans {
        assert_near(&plan["objectives"][0], 20.0 - number(&plan["objectives"][1]).sqrt(), 0.2);
    }
}

#[test]
fn a_limit_that_only_the_ideal_fluence_keeps_is_not_claimed() {
    // Leaves pass 1.5 % of at least 10 Gy.
    let (server, dark) = (Server::start(), json!({"function": "max_dose", "structure": "O", "at_most": 0.05}));
    for technique in ["sliding_window", "step_and_shoot"] {
        let result =
            server.solve(&job(json!({"constraints": [covered(), dark], "delivery": {"technique": technique}})));
        assert_eq!(result["outcome"], "unresolved", "{technique}");
        assert!(number(&result["delivery"]["ideal"]["fluence"][1]) <= 0.06);
        assert!(warns(&result, "the leaves miss constraint"), "{technique}");
    }
}

#[test]
fn what_cannot_be_delivered_is_refused_with_its_cause() {
    let server = Server::start();
    let good = job(json!({"constraints": [covered()], "delivery": {"technique": "sliding_window"}}));
    let refused = |pointer: &str, value: Value, words: &str| {
        let problem = server.post("/v1/jobs", &with(&good, pointer, value)).expect(422);
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    };
    refused("/geometry", json!({}), "the beamlets' positions");
    refused("/geometry/beamlets/x_mm", json!([0, 0, 10, 0]), "proton spots");
    refused("/geometry/beamlets/gantry_degrees", json!([]), "gantry angle");
    refused("/model/delivery/machine", json!({"transmission": 1.5}), "not in %");
    refused("/model/delivery/machine", json!("truebeam"), "millennium_120");
    refused("/model/delivery/machine", json!({"leaf_speed": 30}), "`leaf_speed`");
    refused("/model/patient", json!({"position": "HFDL"}), "HFS");
    refused("/geometry/patient_position", json!("HFDR"), "HFS");
    refused("/geometry/beamlets/couch_degrees", json!([0, 10]), "there are 1 beams");
    for (field, value) in [("name", "a^b^c^d^e^f"), ("study_uid", "1.02.3"), ("birth_date", "1950-01-01"), ("sex", "f")]
    {
        let reply = server.post("/v1/jobs", &with(&good, "/model/patient", json!({field: value})));
        reply.expect_problem(422, "invalid_value", &format!("/model/patient/{field}"), "not valid in DICOM");
    }
    let in_percent = with(&good, "/model/delivery/machine", json!({"transmission": "1.5%"}));
    assert_eq!(server.post("/v1/jobs", &in_percent).expect(422)["pointer"], "/model/delivery/machine/transmission");

    let id = server.post("/v1/jobs", &tiny_job()).id(202);
    server.result(&id);
    let plan = server.get(&format!("/v1/jobs/{id}/plan?format=dicom"));
    plan.expect_problem(422, "missing_field", "/model/delivery", "a fluence alone");
}

const TECHNIQUES: [&str; 2] = ["sliding_window", "step_and_shoot"];

/// Beams of one row of beamlets, `width` mm wide and centred on the axis. A unit of fluence takes 100 MU in 30 fractions.
fn rows_job(dose: Value, structures: Value, (beams, width): (usize, f64), mut model: Value, delivery: Value) -> Value {
    let columns = dose[0].as_array().unwrap().len();
    let each = columns / beams;
    let x_mm: Vec<f64> = (0..columns).map(|j| width * ((j % each) as f64 - (each - 1) as f64 / 2.0)).collect();
    let beamlets = json!({
        "beam": (0..columns).map(|j| j / each).collect::<Vec<_>>(), "x_mm": x_mm, "y_mm": vec![0; columns],
        "width_mm": width, "gantry_degrees": (0..beams).map(|beam| 40 * beam).collect::<Vec<_>>()
    });
    (model["fractions"], model["delivery"]) = (json!(30), with(&delivery, "/mu_per_fluence", json!(100)));
    json!({"dose": dose, "structures": structures, "geometry": {"beamlets": beamlets}, "model": model})
}

fn identity(size: usize) -> Value {
    json!((0..size).map(|row| (0..size).map(|column| u8::from(row == column)).collect::<Vec<_>>()).collect::<Vec<_>>())
}

fn at_50_gy() -> Value {
    json!([{"function": "conformity", "structure": "T", "dose": 50}])
}

fn organ_under(dose: f64) -> Value {
    json!({"function": "max_dose", "structure": "O", "at_most": dose})
}

#[test]
fn the_mu_do_not_follow_a_spike_of_the_ideal_fluence() {
    // The ideal fluence makes up the last 2 Gy with 2,000 units in a beamlet that grazes the target.
    let (server, dose) = (Server::start(), json!([[0, 1, 0, 0], [0, 0.96, 0, 0.001], [0, 0, 1, 0]]));
    for technique in TECHNIQUES {
        let model = json!({"objectives": at_50_gy(), "constraints": [organ_under(10.0)]});
        let job =
            rows_job(dose.clone(), json!({"T": [0, 1], "O": [2]}), (1, 10.0), model, json!({"technique": technique}));
        let result = server.solve(&job);
        assert!(number(&result["delivery"]["ideal"]["fluence"][3]) > 1500.0);
        assert_eq!(result["outcome"], "feasible", "{technique}");
        assert!(number(&result["delivery"]["mu"]) < 2000.0, "{technique}");
        assert!(["min", "max"].iter().all(|end| (number(&result["structures"]["T"][end]) - 50.0).abs() < 1.1));
    }
}

#[test]
fn a_beam_whose_leak_and_gap_would_break_a_limit_is_left_out() {
    // The second beam passes the organ in its middle. The ideal fluence leaves it off, or uses both its sides.
    for sides in [0.0, 1.0] {
        let (server, dose) = (Server::start(), json!([[1, 1, 1, sides, 0, sides], [0, 0, 0, 0, 1, 0]]));
        let model = json!({"objectives": at_50_gy(), "constraints": [organ_under(0.1)]});
        let delivery = json!({"technique": "sliding_window", "machine": "agility"});
        let result = server.solve(&rows_job(dose, json!({"T": [0], "O": [1]}), (2, 10.0), model, delivery));
        assert_ne!(result["outcome"], "unresolved");
        assert_eq!(result["delivery"]["beams"].as_array().unwrap().len(), 1);
        assert_eq!(result["structures"]["O"]["max"], 0.0);
        assert_near(&result["structures"]["T"]["mean"], 50.0, 0.1);
    }
}

#[test]
fn a_limit_that_the_leaves_cannot_keep_comes_with_its_cause() {
    let (server, covered) = (Server::start(), json!({"function": "min_dose", "structure": "T", "at_least": 50}));
    let causes = [
        ("leak", 2.0, json!({"technique": "sliding_window", "machine": {"transmission": 0.05, "min_gap_mm": 0}})),
        ("leak", 2.0, json!({"technique": "step_and_shoot", "machine": {"transmission": 0.05}})),
        ("gap", 2.0, json!({"technique": "sliding_window", "machine": {"transmission": 0, "min_gap_mm": 5}})),
        ("segments", 20.0, json!({"technique": "step_and_shoot", "max_segments": 1})),
    ];
    for (cause, limit, delivery) in causes {
        let model = json!({"constraints": [covered, organ_under(limit)]});
        let result = server.solve(&rows_job(identity(3), json!({"T": [0, 2], "O": [1]}), (1, 10.0), model, delivery));
        assert_eq!((&result["outcome"], &result["delivery"]["cause"]), (&json!("unresolved"), &json!(cause)));
        assert!(warns(&result, cause), "{cause}");
    }
    // The organ's goal comes first, so the leak leaves the target short of its goal and of `cold_spot`.
    let goals =
        json!([{"structure": "O", "goal": "Dmax <= 1 Gy"}, {"structure": "T", "goal": "D95% >= 50 Gy", "priority": 2}]);
    let delivery = json!({"technique": "sliding_window", "machine": {"transmission": 0.05, "min_gap_mm": 0}});
    let model = json!({"goals": goals, "prescription": 50});
    let result = server.solve(&rows_job(identity(3), json!({"T": [0, 2], "O": [1]}), (1, 10.0), model, delivery));
    assert_eq!((&result["goals"][0]["pass"], &result["goals"][1]["broken_by"]), (&json!(true), &json!("delivery")));
    assert!(
        warns(&result, "do not keep the least dose in T. The most likely cause is the leak"),
        "{}",
        result["warnings"]
    );
    // No gap under 9 mm, and 500 MU where 167 are wanted.
    let model = json!({"constraints": [covered, {"function": "max_dose", "structure": "T", "at_most": 55}]});
    let delivery = json!({"technique": "step_and_shoot", "machine": {"min_segment_mu": 500, "min_gap_mm": 9}});
    let result = server.solve(&rows_job(identity(2), json!({"T": [0, 1]}), (1, 10.0), model, delivery));
    assert_eq!(result["delivery"]["cause"], "least_mu");
}

#[test]
fn a_limit_on_beam_on_time_holds_for_the_true_mu() {
    let server = Server::start();
    for technique in TECHNIQUES {
        // 75 units are 250 MU. Two peaks of 50 with nothing between them would take 100.
        let objectives = json!([at_50_gy()[0], {"function": "eud_power", "structure": "O"}]);
        let model = json!({"objectives": objectives, "constraints": [{"function": "beam_on_time", "at_most": 75}]});
        let job =
            rows_job(identity(3), json!({"T": [0, 2], "O": [1]}), (1, 10.0), model, json!({"technique": technique}));
        let result = server.solve(&job);
        assert_eq!(result["outcome"], "feasible");
        assert!((245.0..=250.0).contains(&number(&result["delivery"]["mu"])), "{}", result["delivery"]["mu"]);
        let timed = server.solve(&with(&job, "/model/objectives/1", json!({"function": "beam_on_time"})));
        assert_near(&timed["objectives"][1]["value"], 0.3 * number(&timed["delivery"]["mu"]), 1e-6);
    }
}

#[test]
fn the_cost_of_delivery_is_a_multiple_of_the_bound() {
    // One segment must open the organ's beamlet too: 50 + 10 against 0 + 10.
    let objectives = json!([{"function": "mean_dose", "structure": "O"}, {"function": "mean_dose", "structure": "T", "weight": 0.2}]);
    let model =
        json!({"objectives": objectives, "constraints": [{"function": "min_dose", "structure": "T", "at_least": 50}]});
    let delivery = json!({"technique": "step_and_shoot", "max_segments": 1});
    let result =
        Server::start().solve(&rows_job(identity(3), json!({"T": [0, 2], "O": [1]}), (1, 10.0), model, delivery));
    assert_near(&result["delivery"]["objective_over_bound"], 6.0, 0.05);
}

#[test]
fn what_the_leaves_give_where_there_is_no_beamlet_is_stated() {
    let server = Server::start();
    for (technique, is_open) in TECHNIQUES.into_iter().zip([true, false]) {
        let delivery = json!({"technique": technique, "machine": "agility"});
        let job = rows_job(identity(2), json!({"T": [0, 1]}), (1, 10.0), json!({"objectives": at_50_gy()}), delivery);
        let result = server.solve(&with(&job, "/geometry/beamlets/x_mm", json!([-10, 10])));
        let (mu, outside) = (number(&result["delivery"]["mu"]), &result["delivery"]["outside_matrix"]);
        // The gap of 3.5 mm crosses 30 mm evenly at most.
        let open = number(&outside["open_mu"]);
        assert!(if is_open { open > 0.05 * mu && open < 3.6 / 30.0 * mu } else { open < 1e-9 }, "{outside}");
        assert_near(&outside["mu"], 0.996 * open + 0.004 * mu, 1e-6);
        assert_eq!(warns(&result, "where the case has no beamlet"), is_open);
    }
}

#[test]
fn a_field_may_be_wider_than_the_overtravel_and_the_span() {
    let server = Server::start();
    for (technique, segments) in [("sliding_window", 1), ("step_and_shoot", 1), ("step_and_shoot", 3)] {
        let delivery = json!({"technique": technique, "machine": "agility", "max_segments": (technique == "step_and_shoot").then_some(segments)});
        let structures = json!({"T": (0..11).collect::<Vec<_>>()});
        let result =
            server.solve(&rows_job(identity(11), structures, (1, 35.0), json!({"objectives": at_50_gy()}), delivery));
        assert!(
            ["min", "max"].iter().all(|end| (number(&result["structures"]["T"][end]) - 50.0).abs() < 0.5),
            "{technique}"
        );
        for point in result["delivery"]["beams"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|field| field["control_points"].as_array().unwrap())
        {
            assert!(number(&point["left_mm"][0]) <= 150.0 && number(&point["right_mm"][0]) >= -150.0);
        }
    }
}

#[test]
fn what_an_rt_plan_or_rt_dose_cannot_hold_is_refused() {
    let server = Server::start();
    let good = rows_job(
        identity(2),
        json!({"T": [0, 1]}),
        (1, 5.0),
        json!({"objectives": at_50_gy()}),
        json!({"technique": "sliding_window"}),
    );
    let tall = json!({"shape_zyx": [70_000, 1, 1], "spacing_mm": [1, 1, 1], "voxel_of_row": [0, 1]});
    for (pointer, value, part, words) in [
        ("/model/delivery/machine", json!({"leaf_widths_mm": [5]}), "plan", "one pair of leaves"),
        ("/model/fractions", json!(u32::MAX), "plan", "`fractions`"),
        ("/geometry/grid", tall, "dose", "65,535"),
    ] {
        let id = server.post("/v1/jobs", &with(&good, pointer, value)).id(202);
        server.result(&id);
        server.get(&format!("/v1/jobs/{id}/{part}?format=dicom")).expect_problem(422, "invalid_value", "", words);
    }
    let narrow = json!({"technique": "sliding_window", "machine": {"span_mm": 1, "leaf_widths_mm": vec![1; 400]}});
    let many_fields =
        rows_job(json!([vec![1; 300]]), json!({"T": [0]}), (1, 1.0), json!({"objectives": at_50_gy()}), narrow);
    server.post("/v1/jobs", &many_fields).expect_problem(413, "too_large", "/model/delivery", "leaf positions");
}

#[test]
fn a_model_that_wants_no_dose_gets_no_field() {
    let (server, model) = (Server::start(), json!({"objectives": [{"function": "mean_dose", "structure": "O"}]}));
    for technique in TECHNIQUES {
        let result = server.solve(&rows_job(
            identity(2),
            json!({"O": [0, 1]}),
            (1, 5.0),
            model.clone(),
            json!({"technique": technique}),
        ));
        assert_eq!((&result["delivery"]["beams"], &result["structures"]["O"]["max"]), (&json!([]), &json!(0.0)));
    }
}

#[test]
fn a_light_beam_that_is_needed_gets_a_segment() {
    let objectives = json!([at_50_gy()[0], {"function": "conformity", "structure": "Low", "dose": 10}]);
    let delivery = json!({"technique": "step_and_shoot", "max_segments": 2});
    let job = rows_job(
        identity(4),
        json!({"T": [0, 1], "Low": [2, 3]}),
        (2, 10.0),
        json!({"objectives": objectives}),
        delivery,
    );
    assert_near(&Server::start().solve(&job)["structures"]["Low"]["min"], 10.0, 0.1);
}

#[test]
fn one_segment_spans_two_peaks() {
    let dose = Vec::from_iter((0..5).map(|row| Vec::from_iter((0..5).map(|column| f64::from(row == column)))));
    let beamlets = json!({"beam": vec![0; 5], "x_mm": [-20, -10, 0, 10, 20], "y_mm": vec![0; 5], "width_mm": 10, "gantry_degrees": [0]});
    let model = json!({
        "objectives": [{"function": "mean_dose", "structure": "Body"}],
        "constraints": [{"function": "min_dose", "structure": "Ends", "at_least": 40}],
        "fractions": 20,
        "delivery": {"technique": "step_and_shoot", "max_segments": 1},
    });
    let job = json!({"dose": dose, "structures": {"Ends": [0, 4], "Body": [0, 1, 2, 3, 4]}, "geometry": {"beamlets": beamlets}, "model": model});
    assert_eq!(Server::start().solve(&job)["outcome"], "feasible");
}

#[test]
fn spots_that_keep_the_limits_are_found_whenever_some_do() {
    let (server, mut attainable) = (Server::start(), 0);
    for seed in 0..40 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let dose = Vec::from_iter((0..8).map(|_| [(); 6].map(|()| 0.1 + random.f64())));
        // Two spots at the least MU or more keep the limits, with little to spare.
        let witness =
            [(random.usize(..3), 20.0 + 10.0 * random.f64()), (random.usize(3..6), 20.0 + 10.0 * random.f64())];
        let doses = Vec::from_iter(dose.iter().map(|row| witness.iter().map(|&(spot, x)| row[spot] * x).sum::<f64>()));
        let [least, most] = [f64::min, f64::max].map(|pick| doses[..4].iter().copied().reduce(pick).unwrap());
        let model = json!({
            "objectives": [{"function": "mean_dose", "structure": "O"}],
            "constraints": [{"function": "min_dose", "structure": "T", "at_least": 0.99 * least}, {"function": "max_dose", "structure": "T", "at_most": 1.01 * most}],
            "fractions": 1,
            "delivery": {"technique": "spot_scanning", "mu_per_fluence": 1, "min_spot_mu": 19},
        });
        let beamlets = json!({"beam": vec![0; 6], "x_mm": [0, 5, 10, 15, 20, 25], "y_mm": vec![0; 6], "width_mm": 5, "energy_mev": vec![100; 6], "gantry_degrees": [0]});
        let geometry = json!({"radiation": "protons", "beamlets": beamlets});
        let result = server.solve(&json!({"dose": dose, "structures": {"T": [0, 1, 2, 3], "O": [4, 5, 6, 7]}, "geometry": geometry, "model": model}));
        assert!(numbers(&result["fluence"]).iter().all(|&x| x == 0.0 || x >= 19.0), "seed {seed}");
        attainable += usize::from(result["outcome"] != "unresolved");
    }
    assert_eq!(attainable, 40);
}
