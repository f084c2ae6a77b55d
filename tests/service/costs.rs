//! What a request would cost is known before it is paid. Each server here would abort on a large allocation.

use crate::support::*;
use fastrand::Rng;
use serde_json::{Value, json};
use std::process::Command;

fn capped_server() -> Server {
    let (site, mut capped) = (Site::sqlite(), Command::new("bash"));
    capped.args(["-c", "ulimit -v 3145728; exec \"$0\" serve --max-memory-mb 2304"]).arg(isodose().get_program());
    Server::launch(&site, site.configure(capped))
}

fn tall(rows: u64) -> Value {
    json!({"shape": [rows, 2], "rows": [0, 1], "columns": [0, 1], "values": [1, 1]})
}

fn conformity(structure: &str) -> Value {
    json!({"function": "conformity", "structure": structure, "dose": 60})
}

fn job_on(dose: Value, rows: u32) -> Value {
    json!({"dose": dose, "structures": {"T": (0..rows).collect::<Vec<_>>()}, "model": {"objectives": [conformity("T")]}})
}

fn with_margins(last_voxel: u64, count: usize) -> Value {
    let grid = json!({"shape_zyx": [1, 1, 260_000_000], "spacing_mm": [1, 1, 1], "voxel_of_row": [0, last_voxel]});
    let margins = (0..count).map(|index| (format!("M{index}"), json!({"margin": {"structure": "T", "mm": 3}})));
    let model = json!({"structures": margins.collect::<Value>(), "objectives": [conformity("M0")]});
    with(&with(&job_on(tall(2), 2), "/geometry", json!({"grid": grid})), "/model", model)
}

#[test]
fn a_job_past_a_limit_is_refused_from_its_declared_sizes() {
    let (server, wide) = (capped_server(), job_on(tall(250_000), 250_000));
    let toward = |count| json!({"method": "level_set", "superiorization": {"toward": vec![conformity("T"); count]}});
    let unions = (0..1900).map(|index| (format!("U{index}"), json!({"union": ["T"]}))).collect::<Value>();
    let many_columns = job_on(with(&tall(2), "/shape/1", json!(100_000)), 2);
    let name = "𝄞".repeat(1000);
    let by_alias = json!({"aliases": {"T": [name]}, "structures": {"U": {"union": vec!["T"; 1_000_000]}}, "objectives": [conformity("U")]});
    let refusals = [
        (json!({"dose": tall(2), "structures": {&name: [0]}, "model": by_alias}), "MiB for this job"),
        (with_margins(259_999_999, 1), "--max-memory-mb"),
        (with_margins(20_000_000, 100), "would visit"),
        (with(&job_on(tall(90_000_000), 2), "/scenarios", json!(vec![tall(90_000_000); 6])), "limit of 2304"),
        (with(&wide, "/model/objectives", json!(vec![conformity("T"); 1800])), "MiB for this job"),
        (with(&wide, "/model/solver", toward(1800)), "MiB for this job"),
        (with(&wide, "/model/solver", toward(15_000)), "over 2000 terms"),
        (with(&wide, "/model/structures", unions), "MiB for this job"),
        (with(&many_columns, "/model/variables", json!({"min": null})), "MiB for this job"),
        (with(&job_on(tall(2), 2), "/model/objectives", json!(vec![json!({}); 5_000_000])), "parsing this text"),
    ];
    for (job, words) in refusals {
        let problem = server.post("/v1/jobs", &job).expect(413);
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
    assert_eq!(server.stored_files(), 0);
    assert_eq!(server.solve(&with_margins(1, 1))["outcome"], "optimal");
}

#[test]
fn a_request_that_needs_more_than_its_allowance_takes_the_memory_of_jobs() {
    let server = Site::sqlite().serve(&["--max-memory-mb", "200"]);
    let id = server.post("/v1/jobs", &job_on(tall(1_500_000), 2)).id(202);
    server.result(&id);
    assert_eq!(server.get(&format!("/v1/jobs/{id}/dose?format=npy")).bytes.len() / 8 / 1000, 1500);
    let id = server.post("/v1/jobs", &with_margins(1, 1)).id(202);
    server.result(&id);
    server.get(&format!("/v1/jobs/{id}/dose?format=nrrd")).expect_problem(413, "too_large", "", "this download");
    eventually(|| server.get("/metrics").text().contains("isodose_memory_bytes{use=\"reserved\"} 0\n"));
}

/// Between them, these have every numeric field.
fn seeds() -> Vec<Value> {
    let geometry = json!({
        "grid": {"shape_zyx": [1, 2, 2], "spacing_mm": [2, 2, 2], "origin_mm": [0, 0, 0], "voxel_of_row": [0, 1, 2, 3]},
        "beamlets": {"beam": [0, 0], "x_mm": [0, 5], "y_mm": [0, 0], "width_mm": 5, "gantry_degrees": [0],
            "couch_degrees": [0], "collimator_degrees": [0], "isocenters_mm": [[0, 0, 0]], "energies_mv": [6], "source_axis_distances_mm": [1000], "widths_mm": [5]},
        "voxel_volumes_cc": [1], "structure_volumes_cc": {"O": [1, 1]}, "outside_volumes_cc": {"O": 1}
    });
    let dose = json!({"shape": [4, 2], "rows": [0, 1, 2, 3], "columns": [0, 1, 0, 1], "values": [1, 1, 0.2, 0.3]});
    let organ = json!({"function": "geud", "structure": "O", "power": 4, "weight": 1, "priority": 1});
    let goals = json!([{"structure": "T", "goal": "D95% >= 50 Gy", "priority": 1}, {"structure": "O", "goal": "Dmean <= 20 Gy"}]);
    let machine = json!({
        "name": "m", "leaf_widths_mm": [5, 5], "leaf_speed_mm_per_s": 25, "span_mm": 150, "overtravel_mm": 150, "min_gap_mm": 0.5,
        "transmission": 0.01, "mu_per_minute": 600, "min_segment_mu": 1, "max_control_points": 100, "energy_mv": 6,
        "gantry_degrees_per_s": 6, "min_mu_per_degree": 0.1, "max_mu_per_degree": 60
    });
    let level_set = json!({
        "method": "level_set", "max_iterations": 50, "relaxation": 1.5, "margin": 0, "trace": true,
        "reduction": {"relative": 0.1, "smallest": 0.01}, "perturbation": {"kind": "heavy_ball", "step": 1, "min_angle": 150},
        "superiorization": {"every": 1, "steps": 2, "scale": 0.1, "base": 0.5, "min_step": 0.01, "toward": [conformity("O")]}
    });
    let models = [
        json!({"structures": {"M": {"margin": {"structure": "T", "mm": 3}}, "R": {"ring": {"structure": "T", "inner_mm": 1, "outer_mm": 4}}},
            "objectives": [conformity("M"), organ, {"function": "smoothness", "weight": 1}, {"function": "beam_on_time", "priority": 2}],
            "slack": {"relative": 0.1, "absolute": 1}, "variables": {"min": 0, "max": 500}, "start": [1, 1], "solver": {"gap": 0.01}}),
        json!({"objectives": [conformity("T"), organ], "pareto": {"plans": 3, "gap": 0.1}, "scenario_weights": [1, 2], "tolerance": 1e-7}),
        json!({"objectives": [{"function": "ltcp", "structure": "T", "dose": 50, "alpha": 0.5}, {"function": "max_dvh", "structure": "O", "dose": 5, "volume": 50}],
            "constraints": [{"function": "hot_tail_mean", "structure": "O", "volume_cc": 1, "at_most": 30}, {"function": "min_dose", "structure": "T", "at_least": 40}],
            "normalize": {"structure": "T", "metric": "D95%", "dose": 50}, "dose_tolerance": 0.1}),
        json!({"goals": goals, "prescription": 60, "fractions": 30, "hot_spot": 120, "patient": {"isocenter_mm": [0, 0, 0]},
            "delivery": {"technique": "step_and_shoot", "max_segments": 5, "mu_per_fluence": 100, "machine": machine}}),
        json!({"goals": goals, "prescription": {"T": 60}, "delivery": {"technique": "sliding_window", "machine": machine}}),
        json!({"objectives": [conformity("T")], "solver": level_set}),
    ];
    let job = |model| json!({"dose": dose, "scenarios": [dose], "structures": {"T": [0, 1], "O": [2, 3]}, "geometry": geometry, "priority": 0, "model": model});
    let two_beams = json!({"beam": [0, 1], "x_mm": [0, 0], "y_mm": [0, 0], "width_mm": 5, "gantry_degrees": [0, 4]});
    let arcs = json!({"technique": "vmat", "arcs": [{"from": 358, "to": 6}], "max_seconds": 60, "machine": machine});
    let of_two_beams = [
        json!({"goals": goals, "prescription": 60, "fractions": 30, "delivery": arcs}),
        json!({"objectives": [conformity("T")], "beam_selection": {"count": 1, "required": [], "forbidden": [1]}}),
        json!({"goals": goals, "beam_selection": {"count": 1}, "delivery": {"technique": "sliding_window"}}),
    ]
    .map(|model| with(&job(model), "/geometry/beamlets", two_beams.clone()));
    let scanner = json!({"layer_seconds": 1, "spot_seconds": 0.01, "mu_per_second": 10});
    let spots = json!({"technique": "spot_scanning", "min_spot_mu": 0.1, "mu_per_fluence": 1, "scanner": scanner});
    let tissue = json!({"alpha_x": 0.1, "beta_x": 0.05});
    let on = |quantity| json!({"function": "max_dose", "structure": "O", "quantity": quantity, "at_most": 90});
    let fall_off =
        json!({"function": "fall_off", "distance_mm": 5, "start_percent": 105, "end_percent": 50, "power": 2});
    let of_particles = [
        json!({"goals": goals, "prescription": 60, "cold_spot": 90, "fractions": 30, "delivery": spots}),
        json!({"objectives": [conformity("T"), fall_off], "constraints": [on("effect"), on("let_dose"), on("physical_dose")],
            "fractions": 5, "rbe": {"model": "mcnamara", "tissue": tissue, "tissues": {"T": tissue}}, "delivery": spots}),
        json!({"objectives": [conformity("T"), organ], "normalize": {"structure": "T", "metric": "Dmean", "dose": 50}, "fractions": 5}),
        json!({"objectives": [conformity("T"), organ], "rbe": {"model": "constant", "value": 1.1}}),
    ]
    .map(|model| {
        let mut job = with(&job(model), "/geometry/beamlets/energy_mev", json!([100, 110]));
        job["geometry"]["radiation"] = json!("protons");
        (job["geometry"]["alpha_x"], job["geometry"]["beta_x"]) = (json!(0.1), json!([0.05, 0.05, 0.04, 0.04]));
        job["scenarios"] = Value::Null;
        ["alpha_dose", "sqrt_beta_dose", "let_dose"].into_iter().for_each(|name| job[name] = dose.clone());
        job
    });
    let linear = json!({"function": "linear", "coefficients": [1, 1], "offset": 0});
    models
        .map(job)
        .into_iter()
        .chain(of_two_beams)
        .chain(of_particles)
        .chain([json!({"model": {"variables": {"count": 2}, "objectives": [linear]}})])
        .collect()
}

fn numeric_fields(value: &Value, pointer: String) -> Vec<String> {
    match value {
        Value::Number(_) => vec![pointer],
        Value::Array(items) => (0..)
            .zip(items)
            .flat_map(|(index, item): (u32, _)| numeric_fields(item, format!("{pointer}/{index}")))
            .collect(),
        Value::Object(fields) => {
            fields.iter().flat_map(|(name, field)| numeric_fields(field, format!("{pointer}/{name}"))).collect()
        }
        _ => Vec::new(),
    }
}

const DOWNLOADS: [&str; 14] = [
    "result",
    "dose?format=dicom",
    "dose?format=mat",
    "dose?format=dicom&quantity=physical_dose",
    "dose?format=npy&quantity=effect",
    "dose?format=csv&quantity=let_dose",
    "dose?format=nrrd&quantity=let",
    "dose?format=npy&quantity=least_dose",
    "dose?format=dicom&quantity=greatest_dose",
    "dvh?format=svg",
    "goals?format=csv",
    "fluence?format=svg",
    "plan",
    "plan?format=dicom",
];

/// `ISODOSE_TEST_REQUESTS` sets how many.
#[test]
fn extreme_numbers_in_any_field_leave_the_server_up() {
    let extremes = json!([
        0,
        -1,
        1,
        1e-300,
        1e-9,
        99.999,
        1000,
        65_536,
        999_999,
        20_000_000,
        99_999_999,
        268_435_456,
        4_294_967_295u32,
        1e18,
        u64::MAX,
        1e49,
        -1e49,
        1e308
    ]);
    let (server, seeds, random) = (capped_server(), seeds(), &mut Rng::with_seed(17));
    seeds.iter().for_each(|seed| drop(server.solve(seed)));
    let (count, mut accepted) = (std::env::var("ISODOSE_TEST_REQUESTS").map_or(300, |count| count.parse().unwrap()), 0);
    for _ in 0..count {
        let mut job = random.choice(&seeds).unwrap().clone();
        job["model"]["solver"]["time_limit"] = json!(0.3);
        for _ in 0..random.u8(1..=2) {
            let fields = numeric_fields(&job, String::new()).into_iter().filter(|field| !field.ends_with("time_limit"));
            let (field, value) = (
                random.choice(fields.collect::<Vec<_>>()).unwrap(),
                random.choice(extremes.as_array().unwrap()).unwrap(),
            );
            // A matrix's size is refused early unless the others have it too, and the geometry is left out.
            if field.contains("/shape/") {
                job = with(&job, &format!("/dose/shape/{}", &field[field.len() - 1..]), value.clone());
                (job["scenarios"], job["geometry"]) = (json!([job["dose"]]), Value::Null);
            } else {
                job = with(&job, &field, value.clone());
            }
        }
        let reply = server.post("/v1/jobs", &job);
        assert!(reply.status < 500, "{job}: {}", reply.text());
        if reply.status == 202 {
            let id = reply.id(202);
            assert_eq!(server.events(&id, &[]).last().unwrap().data["status"], "succeeded", "{job}");
            // A huge dose takes long to write, and one download of it is enough.
            let mut parts = DOWNLOADS;
            random.shuffle(&mut parts);
            for part in &parts[..if job["dose"]["shape"][0] == 4 { parts.len() } else { 1 }] {
                let download = server.get(&format!("/v1/jobs/{id}/{part}"));
                assert!(download.status < 500, "{job}: {part}: {}", download.text());
            }
            server.delete(&format!("/v1/jobs/{id}")).expect(204);
            accepted += 1;
        }
    }
    println!("{accepted} of {count} were accepted");
    assert!(accepted > count / 5 && !server.log_with("listening").contains("panic"));
}
