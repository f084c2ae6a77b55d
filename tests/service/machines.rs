//! However odd a machine is, its limits hold, and a limit of the model that is lost comes with a cause.

use crate::support::*;
use fastrand::Rng;
use serde_json::{Value, json};

const TECHNIQUES: [&str; 3] = ["sliding_window", "step_and_shoot", "vmat"];
/// In mm, for the error of a difference between two stated positions.
const ROUNDING: f64 = 1e-9;

/// Ragged beams off the axis, with limits that some fluence keeps.
fn random_job(random: &mut Rng, technique: &str) -> Value {
    let (beams, columns, rows) =
        (if technique == "vmat" { 8 } else { random.usize(1..4) }, random.i32(2..12), random.i32(1..4));
    let mut pick = |values: &[f64]| values[random.usize(..values.len())];
    let (width, shift, filled) = (pick(&[2.5, 5.0, 20.0]), pick(&[0.0, 0.5, -5.0]), pick(&[1.0, 0.7]));
    let machine = json!({
        "span_mm": width * pick(&[1.2, 2.5, 30.0]), "overtravel_mm": width * pick(&[1.0, 3.0, 100.0]),
        "min_gap_mm": width * pick(&[0.0, 0.35, 0.9]), "transmission": pick(&[0.0, 0.1]), "has_x_jaws": pick(&[0.0, 1.0]) > 0.0,
        "max_control_points": pick(&[2.0, 7.0, 60.0, 500.0]), "min_segment_mu": pick(&[0.0, 30.0]),
        "leaf_widths_mm": vec![width * pick(&[0.5, 1.4]); pick(&[0.0, 3.0, 10.0]) as usize]
    });
    let places = (0..beams).flat_map(|beam| (0..rows).flat_map(move |y| (0..columns).map(move |x| (beam, x, y))));
    let places: Vec<_> = places.filter(|place| (place.1, place.2) == (0, 0) || random.f64() < filled).collect();
    let dose: Vec<Vec<f64>> = (0..8).map(|_| places.iter().map(|_| random.f64().powi(3)).collect()).collect();
    let fluence: Vec<f64> = places.iter().map(|_| 500.0 * random.f64() / places.len() as f64).collect();
    let given = |rows: &[Vec<f64>]| {
        rows.iter().map(|row| row.iter().zip(&fluence).map(|(a, x)| a * x).sum()).collect::<Vec<f64>>()
    };
    let constraints = json!([
        {"function": "min_dose", "structure": "T", "at_least": 0.9 * given(&dose[..4]).into_iter().fold(f64::MAX, f64::min)},
        {"function": "max_dose", "structure": "O", "at_most": 1.1 * given(&dose[4..]).into_iter().fold(0.0, f64::max)}
    ]);
    let beamlets = json!({
        "beam": places.iter().map(|place| place.0).collect::<Vec<_>>(),
        "x_mm": places.iter().map(|place| width * (f64::from(place.1 - columns / 2) + shift)).collect::<Vec<_>>(),
        "y_mm": places.iter().map(|place| width * f64::from(place.2 - rows / 2)).collect::<Vec<_>>(),
        "width_mm": width, "gantry_degrees": (0..beams).map(|beam| 45 * beam).collect::<Vec<_>>()
    });
    let delivery = json!({"technique": technique, "machine": machine, "max_segments": Some(random.usize(1..20)).filter(|_| technique == "step_and_shoot")});
    let model = json!({"objectives": [{"function": "mean_dose", "structure": "O"}], "constraints": constraints, "fractions": 30, "delivery": delivery});
    json!({"dose": dose, "structures": {"T": [0, 1, 2, 3], "O": [4, 5, 6, 7]}, "geometry": {"beamlets": beamlets}, "model": model})
}

fn assert_within_limits(field: &Value, machine: &Value, technique: &str) {
    let (limit, points) = (|name: &str| number(&machine[name]), field["control_points"].as_array().unwrap());
    let banks = |point: &Value| ["left_mm", "right_mm"].map(|bank| numbers(&point[bank]));
    assert!(points.len() as f64 <= limit("max_control_points"));
    for [left, right] in points.iter().map(banks) {
        for (left, right) in left.iter().zip(&right) {
            assert!(right - left >= limit("min_gap_mm") - ROUNDING || (left == right && technique == "step_and_shoot"));
            assert!(left.max(-right) <= limit("overtravel_mm"));
        }
        let is_within_span =
            |bank: &Vec<f64>| bank.iter().all(|a| bank.iter().all(|b| a - b <= limit("span_mm") + ROUNDING));
        assert!(is_within_span(&left) && is_within_span(&right));
    }
    for pair in points.windows(2) {
        let (mu, [from, to]) =
            (number(&pair[1]["mu"]) - number(&pair[0]["mu"]), [0, 1].map(|end| banks(&pair[end]).concat()));
        let travel = from.iter().zip(&to).map(|(from, to)| (to - from).abs()).fold(0.0, f64::max);
        match technique {
            "sliding_window" => assert!(travel <= mu * 60.0 * limit("leaf_speed_mm_per_s") / limit("mu_per_minute")),
            "step_and_shoot" => assert!(mu == 0.0 || (travel == 0.0 && mu >= limit("min_segment_mu"))),
            _ => {}
        }
    }
}

#[test]
fn random_machines_keep_their_limits() {
    let (server, random, mut outcomes) = (Server::start(), &mut Rng::with_seed(24), [0; 2]);
    for technique in TECHNIQUES.into_iter().cycle().take(75) {
        let reply = server.post("/v1/jobs", &random_job(random, technique));
        if reply.status == 422 {
            continue;
        }
        let result = server.result(&reply.id(202));
        let (delivery, is_unresolved) = (&result["delivery"], result["outcome"] == "unresolved");
        delivery["beams"]
            .as_array()
            .unwrap()
            .iter()
            .for_each(|field| assert_within_limits(field, &delivery["machine"], technique));
        assert_eq!(is_unresolved, delivery["cause"].is_string());
        outcomes[usize::from(is_unresolved)] += 1;
    }
    assert!(outcomes[0] > 20 && outcomes[1] > 2, "{outcomes:?}");
}
