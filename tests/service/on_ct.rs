//! Jobs on a CT, and contours for a matrix.

use crate::support::*;
use isodose_plan::formats::export::phantom_study;
use serde_json::{Value, json};
use std::io::Write;

fn zipped() -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in phantom_study().unwrap().into_iter().chain([("notes.txt".into(), b"no DICOM".into())]) {
        zip.start_file(format!("patient/{name}"), zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(&bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn model() -> Value {
    json!({"goals": [{"structure": "PTV", "goal": "D95% >= 50 Gy"}, {"structure": "Core", "goal": "Dmean <= 35 Gy"}],
        "prescription": {"PTV": 50}, "fractions": 25, "beams": {"count": 5, "beamlet_mm": 12, "grid_mm": 7}})
}

fn passes(result: &Value) -> bool {
    result["goals"].as_array().unwrap().iter().all(|goal| goal["pass"] == true)
}

#[test]
fn a_zip_is_planned_and_its_matrix_is_stored_as_a_case() {
    let server = Server::start();
    let job = server.post_form("/v1/jobs", &[part("dicom", zipped()), part("model", model().to_string())]).id(202);
    let result = server.result(&job);
    assert!(passes(&result) && warns(&result, "not clinical"), "{}", result["goals"]);
    assert_eq!(result["delivery"]["technique"], "sliding_window");

    let get = |part: &str| server.get(&format!("/v1/jobs/{job}/{part}"));
    let (anatomy, dose) = (get("anatomy").expect(200), numbers(&get("dose").expect(200)["dose"]));
    assert_eq!(numbers(&anatomy["geometry"]["grid"]["spacing_mm"]), [2.5; 3]);
    let (units, rows) = (numbers(&anatomy["hounsfield_units"]), numbers(&anatomy["structures"]["PTV"]));
    assert!(units.len() == dose.len() && units.contains(&700.0));
    let mean = rows.iter().map(|&row| dose[row as usize]).sum::<f64>() / rows.len() as f64;
    assert_near(&result["structures"]["PTV"]["mean"], mean, 0.5);
    for file in ["dose?format=dicom", "plan?format=dicom"] {
        assert!(get(file).text().contains("Phantom^C shape"), "{file}");
    }

    let mut on_matrix = model();
    on_matrix.as_object_mut().unwrap().remove("beams");
    let again = server.solve(&json!({"case_id": result["computed_case_id"], "model": on_matrix}));
    assert!(passes(&again) && numbers(&again["fluence"]).len() == numbers(&result["fluence"]).len());
    let refused = server.post("/v1/jobs", &json!({"case_id": result["computed_case_id"], "model": model()}));
    refused.expect_problem(422, "invalid_value", "/model/beams", "a case with a matrix");
}

#[test]
fn a_stored_ct_gives_an_ideal_fluence_a_front_and_clear_refusals() {
    let server = Server::start();
    let case = server.post_form("/v1/cases", &[part("case", zipped())]).expect(201);
    assert_eq!((&case["has_ct"], &case["beamlets"]), (&json!(true), &json!(0)));
    let request = json!({"case_id": case["id"], "model": model()});
    let ideal = server.solve(&with(&request, "/model/delivery", Value::Null));
    assert!(passes(&ideal) && ideal["delivery"].is_null());

    let means = ["Core", "Body"].map(|name| json!({"function": "mean_dose", "structure": name}));
    let front = json!({"beams": model()["beams"], "objectives": means, "pareto": {"plans": 3},
        "constraints": [{"function": "mean_dose", "structure": "PTV", "at_least": 50}]});
    let job = server.post("/v1/jobs", &with(&request, "/model", front)).id(202);
    let plans = server.result(&job)["front"]["plans"].as_array().unwrap().len();
    let blend = server.post(&format!("/v1/jobs/{job}/navigate"), &json!({"weights": vec![1; plans]})).expect(200);
    assert!(number(&blend["structures"]["PTV"]["mean"]) > 49.9);

    for (pointer, value, words) in [
        ("/model/beams", json!({"gantry_degrees": [90], "couch_degrees": [90]}), "cut end"),
        ("/model/beams/range_error_percent", json!(3), "no range"),
        ("/model/beams/grid_mm", json!(0), "grid_mm"),
    ] {
        server.post("/v1/jobs", &with(&request, pointer, value)).expect_problem(422, "invalid_value", pointer, words);
    }
}

#[test]
fn a_job_is_cancelled_while_its_dose_is_computed() {
    let server = Server::start();
    let slow = with(&model(), "/beams", json!({"count": 15, "setup_error_mm": 3}));
    let job = server.post_form("/v1/jobs", &[part("dicom", zipped()), part("model", slow.to_string())]).id(202);
    let mut events = server.events(&job, &[]);
    assert!(events.any(|event| event.data["working_on"].as_str().is_some_and(|words| words.contains("computing"))));
    server.cancel(&job);
    assert_eq!(events.last().unwrap().data["status"], "cancelled");
}

#[test]
fn contours_are_laid_on_the_grid_of_an_uploaded_matrix() {
    let (server, contours) = (Server::start(), phantom_study().unwrap().pop().unwrap().1);
    let grid = json!({"shape_zyx": [12, 9, 9], "spacing_mm": [10, 10, 10], "origin_mm": [-55, -40, -40],
        "voxel_of_row": Vec::from_iter(0..972)});
    let model = json!({"goals": [{"structure": "Core", "goal": "Dmean <= 2 Gy"}],
        "objectives": [{"function": "lower_tail", "structure": "PTV", "dose": 1}]});
    let parts = [
        part("dose", json!(vec![[1]; 972]).to_string()),
        part("structures", contours),
        part("geometry", json!({ "grid": grid }).to_string()),
        part("model", model.to_string()),
    ];
    let job = server.post_form("/v1/jobs", &parts).id(202);
    // A cylinder of radius 10 mm and length 100 mm, although no voxel lies wholly inside it.
    assert_near(&server.result(&job)["structures"]["Core"]["volume_cc"], 31.4, 0.1);
    assert!(server.get(&format!("/v1/jobs/{job}/dose?format=dicom")).text().contains("Phantom^C shape"));
}
