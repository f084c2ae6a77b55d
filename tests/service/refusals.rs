//! Bad input is refused at submission, by name, and leaves nothing behind.

use crate::support::*;
use serde_json::{Value, json};

#[test]
fn a_bad_model_names_its_field() {
    let server = Server::start();
    let job = with(&tiny_job(), "/structures/Nothing", json!([]));
    let level_set = |settings: Value| with(&settings, "/method", json!("level_set"));
    let goal = |text: &str| json!([{"structure": "Target", "goal": text}]);
    let cases = [
        ("/objectives/0/structure", json!("organ"), "unknown_structure", "", "did you mean `Organ`"),
        ("/objectives/0/structure", json!("Nothing"), "empty_structure", "", "`Nothing` is empty"),
        ("/objectives/0/wieght", json!(2), "unknown_field", "", "did you mean `weight`"),
        ("/objectives/0/dose", json!(2), "unknown_field", "", "does not use `dose`"),
        ("/objectives/0/function", json!("eud_powr"), "invalid_value", "", "did you mean `eud_power`"),
        ("/objectives/0/function", Value::Null, "invalid_value", "", "name in quotes"),
        ("/objectives/0/power", json!(0.5), "not_convex", "", "at least 1"),
        ("/objectives/0/weight", json!(-1), "not_convex", "", "negative"),
        ("/objectives/0/maximize", json!(true), "not_convex", "", "convex"),
        ("/objectives/0", json!({"function": "smoothness"}), "missing_field", "/function", "`geometry`"),
        (
            "/objectives/0",
            json!({"function": "linear", "coefficients": [1]}),
            "shape_mismatch",
            "/coefficients",
            "2 variables",
        ),
        ("/constraints/0/dose", Value::Null, "missing_field", "", "needs `dose`"),
        ("/constraints/0/dose", json!("NaN"), "invalid_value", "", "expected f64"),
        ("/constraints/0/weight", json!(1), "unknown_field", "", "as a constraint"),
        ("/constraints/0/at_least", json!(1), "not_convex", "", "convex"),
        ("/start", json!([1]), "shape_mismatch", "", "2 variables"),
        ("/start_from", json!("nothing"), "invalid_value", "", "no job"),
        ("/variables", json!({"min": 2, "max": 1}), "invalid_value", "/max", "at least `min`"),
        ("/solver", json!({"gap": 0}), "invalid_value", "/gap", "between 0 and 1"),
        ("/solver", json!({"relaxation": 1}), "unknown_field", "/relaxation", "level_set"),
        ("/solver", level_set(json!({"relaxation": 2})), "invalid_value", "/relaxation", "between 0 and 2"),
        (
            "/solver",
            level_set(json!({"projection": "cyclic", "order": [1, 1]})),
            "invalid_value",
            "/order",
            "omits set 2",
        ),
        (
            "/solver",
            level_set(json!({"perturbation": {"kind": "nesterov", "step": "optimal"}})),
            "invalid_value",
            "/perturbation/step",
            "heavy_ball",
        ),
        (
            "/solver",
            level_set(json!({"superiorization": {}})),
            "invalid_value",
            "/superiorization/toward",
            "nothing to",
        ),
        ("/goals", goal("D95 about 60 Gy"), "invalid_value", "/0/goal", "no <="),
        ("/goals", goal("D95 >= 60"), "invalid_value", "/0/goal", "unit"),
        ("/goals", goal("D95 >= 6,000 cGy"), "invalid_value", "/0/goal", "thousands"),
        ("/goals", goal("D95 >= 95%"), "missing_field", "/0/goal", "`prescription`"),
        ("/goals", goal("D0.03cc <= 45 Gy"), "missing_field", "/0/goal", "voxel volumes"),
        (
            "/structures",
            json!({"Ring": {"margin": {"structure": "Target", "mm": 5}}}),
            "missing_field",
            "/Ring/margin",
            "`grid`",
        ),
        ("/pareto", json!({"plans": 5}), "invalid_value", "", "2 to 5 objectives"),
    ];
    for (field, value, code, inner, words) in cases {
        let pointer = format!("/model{field}");
        server.post("/v1/jobs", &with(&job, &pointer, value)).expect_problem(422, code, &(pointer + inner), words);
    }
    assert_eq!((server.stored_files(), &server.get("/v1/jobs").expect(200)["items"]), (0, &json!([])));
}

#[test]
fn a_bad_case_names_its_cause() {
    let server = Server::start();
    let cases = [
        ("/structures/Organ", json!([90_000]), "index_out_of_range", "/structures/Organ/0", "CT grid"),
        ("/structures/Organ", json!([3]), "index_out_of_range", "/structures/Organ/0", "1-based"),
        ("/structures/Organ", json!([-1]), "index_out_of_range", "/structures/Organ/0", "-1"),
        ("/structures/Organ", json!([true, false]), "shape_mismatch", "/structures/Organ", "transposed"),
        ("/structures/index_base", json!(1), "index_out_of_range", "/structures/Target", "index 0"),
        ("/dose", json!([[2, 1, 0.5, 1], [1, 2, 0.5, 1]]), "index_out_of_range", "/structures/Organ/0", "transposed"),
        ("/dose", json!([[1, 2], [3]]), "shape_mismatch", "/dose/1", "row 1 has 1"),
        (
            "/dose",
            json!({"shape": [3, 2], "rows": [0], "columns": [2], "values": [1]}),
            "index_out_of_range",
            "/dose",
            "column index 2",
        ),
        ("/scenarios", json!([[[1, 2]]]), "shape_mismatch", "/scenario", "1 × 2"),
        (
            "/geometry",
            json!({"voxel_volumes_cc": [1, 2, 3, 4]}),
            "shape_mismatch",
            "/geometry/voxel_volumes_cc",
            "3 rows",
        ),
    ];
    for (field, value, code, pointer, words) in cases {
        server.post("/v1/jobs", &with(&tiny_job(), field, value)).expect_problem(422, code, pointer, words);
    }
    let huge = json!({"shape": [4_000_000_000u64, 2], "rows": [], "columns": [], "values": []});
    server.post("/v1/jobs", &with(&tiny_job(), "/dose", huge)).expect_problem(413, "too_large", "/dose", "--max-rows");
    assert_eq!(server.stored_files(), 0);
}

#[test]
fn a_bad_upload_names_its_part() {
    let server = Server::start();
    let [dose, structures, _] = phantom_parts().try_into().unwrap();
    let model = part("model", weighted_model().to_string());
    let post = |parts: &[&Part]| server.post_form("/v1/jobs", &parts.iter().copied().cloned().collect::<Vec<_>>());
    post(&[&part("dose", &dose.2[..dose.2.len() / 2]), &structures, &model]).expect_problem(
        422,
        "invalid_file",
        "/dose",
        "cut off",
    );
    post(&[&dose, &part("structures", &structures.2[..100]), &model]).expect_problem(
        400,
        "invalid_json",
        "/structures/PTV70",
        "cut off",
    );
    post(&[&part("dose", "0,0,1\n1,1,NaN\n"), &structures, &model]).expect_problem(
        422,
        "not_finite",
        "/dose",
        "line 2",
    );
    post(&[&dose, &structures, &part("model", "{\"constraints\": [\n{\"dose\": NaN}]}")]).expect_problem(
        422,
        "not_finite",
        "/model/constraints/0/dose",
        "line 2",
    );
    post(&[&dose, &model]).expect_problem(422, "missing_field", "/structures", "missing");
    post(&[&dose, &structures]).expect_problem(422, "missing_field", "/model", "needs a `model`");
    post(&[&dose, &dose, &structures, &model]).expect_problem(422, "invalid_value", "/dose", "twice");
    post(&[&dose, &part("structure", "{}"), &model]).expect_problem(422, "unknown_field", "/structure", "`structures`");
    let cut_off = b"--x\r\nContent-Disposition: form-data; name=\"dose\"\r\n\r\n1,2".to_vec();
    server.send("POST", "/v1/jobs", &[("content-type", "multipart/form-data; boundary=x")], cut_off).expect_problem(
        400,
        "bad_request",
        "",
        "cut off",
    );
    server.send("POST", "/v1/jobs", &[("content-type", "text/plain")], Vec::new()).expect_problem(
        415,
        "unsupported_media_type",
        "",
        "application/json",
    );
    server.post("/v1/jobs", &json!({"case_id": "gone", "model": {}})).expect_problem(
        404,
        "not_found",
        "/case_id",
        "gone",
    );
    assert_eq!(server.stored_files(), 0);
}
