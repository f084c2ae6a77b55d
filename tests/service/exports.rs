//! Which files a planning system may be given.

use crate::support::*;
use serde_json::{Value, json};

/// A row of two beamlets on a grid with no origin. The organ gets half of the target's dose.
fn job(changes: Value) -> Value {
    let mut model = json!({
        "constraints": [{"function": "min_dose", "structure": "T", "at_least": 60}],
        "objectives": [{"function": "mean_dose", "structure": "O"}],
        "fractions": 30, "delivery": {"technique": "step_and_shoot"},
    });
    model.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    json!({
        "dose": [[1, 0], [0, 1], [0.5, 0], [0, 0]], "structures": {"T": [0, 1], "O": [2], "Far": [3]}, "model": model,
        "geometry": {
            "grid": {"shape_zyx": [2, 1, 2], "spacing_mm": [5, 5, 5], "voxel_of_row": [0, 1, 2, 3]},
            "beamlets": {"beam": [0, 0], "x_mm": [-5, 5], "y_mm": [0, 0], "width_mm": 10, "gantry_degrees": [0]},
        },
    })
}

fn dicom(server: &Server, job: &Value) -> [Reply; 2] {
    let id = server.post("/v1/jobs", job).id(202);
    server.result(&id);
    ["plan", "dose"].map(|part| server.get(&format!("/v1/jobs/{id}/{part}?format=dicom")))
}

fn unusable() -> [(Value, &'static str); 3] {
    let limits = json!([{"function": "min_dose", "structure": "T", "at_least": 60}, {"function": "max_dose", "structure": "O", "at_most": 31}]);
    let normalised = |structure: &str| json!({"constraints": limits, "delivery": null, "normalize": {"structure": structure, "metric": "Dmean", "dose": 70}});
    let clash = json!({"constraints": with(&limits, "/1/at_most", json!(10))});
    [(job(clash), "infeasible"), (job(normalised("T")), "unresolved"), (job(normalised("Far")), "unresolved")]
}

#[test]
fn a_plan_that_is_not_for_use_has_no_dicom_and_its_other_files_are_marked() {
    let server = Server::start();
    for (job, outcome) in unusable() {
        dicom(&server, &job).iter().for_each(|reply| reply.expect_problem(422, "invalid_value", "", outcome));
        let id = server.post("/v1/jobs", &job).id(202);
        assert_eq!(server.result(&id)["outcome"], outcome);
        for route in ["dose?format=nrrd", "fluence?format=mat", "dvh?format=csv", "goals"] {
            let reply = server.get(&format!("/v1/jobs/{id}/{route}"));
            let says = |header: &str| reply.headers[header].to_str().unwrap().contains(outcome);
            assert!(reply.status == 200 && says("isodose-warning") && says("content-disposition"), "{route}");
        }
    }
    let id = server.post("/v1/jobs", &job(json!({}))).id(202);
    server.result(&id);
    assert!(!server.get(&format!("/v1/jobs/{id}/dose?format=nrrd")).headers.contains_key("isodose-warning"));
}

#[test]
fn the_command_saves_what_it_may_and_says_what_it_did_not() {
    let no_fractions = (job(json!({"fractions": null})), "`fractions`");
    for ((job, words), status) in unusable().into_iter().zip([3; 3]).chain([(no_fractions, 2)]) {
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in job.as_object().unwrap() {
            std::fs::write(folder.path().join(format!("{name}.json")), content.to_string()).unwrap();
        }
        let saves = ["out-plan.dcm", "out-dose.dcm", "out-dvh.csv"];
        let mut command = isodose();
        command
            .current_dir(folder.path())
            .args(["solve", ".", "model.json"])
            .args(saves.iter().flat_map(|name| ["--save", name]));
        let output = command.output().unwrap();
        assert_eq!(saves.map(|name| folder.path().join(name).exists()), [false, status == 2, true]);
        assert!(output.status.code() == Some(status) && String::from_utf8_lossy(&output.stderr).contains(words));
    }
}

#[test]
fn nothing_is_made_up_in_a_real_frame_of_reference() {
    let (server, real) = (Server::start(), job(json!({"patient": {"frame_of_reference_uid": "1.2.3"}})));
    assert_eq!(dicom(&server, &job(json!({}))).map(|reply| reply.status), [200, 200]);
    let [plan, dose] = dicom(&server, &real);
    plan.expect_problem(422, "missing_field", "/model/patient/isocenter_mm", "cannot be made up");
    dose.expect_problem(422, "missing_field", "/geometry/grid/origin_mm", "cannot be made up");
    let placed = with(
        &with(&real, "/model/patient/isocenter_mm", json!([1, 2, 3])),
        "/geometry/grid/origin_mm",
        json!([0, 0, 0]),
    );
    assert_eq!(dicom(&server, &placed).map(|reply| reply.status), [200, 200]);
    let [plan, _] = dicom(&server, &with(&placed, "/model/fractions", Value::Null));
    plan.expect_problem(422, "missing_field", "/model/fractions", "RT Plan");

    let mut spots = with(&placed, "/model/delivery", json!({"technique": "spot_scanning", "scanner": {}}));
    spots["geometry"]["beamlets"]["energy_mev"] = json!([100, 100]);
    server.post("/v1/jobs", &spots).expect_problem(422, "missing_field", "/model/delivery", "`radiation`");
    spots["geometry"]["radiation"] = json!("protons");
    let distances = "/model/delivery/scanner/source_axis_distances_mm";
    dicom(&server, &spots)[0].expect_problem(422, "missing_field", distances, "cannot be made up");
    assert_eq!(dicom(&server, &with(&spots, distances, json!([2000, 2560])))[0].status, 200);
}

#[test]
fn a_setup_that_the_matrix_was_not_computed_for_is_refused() {
    let server = Server::start();
    let aimed = |changes| {
        let mut job = job(changes);
        let beamlets = &mut job["geometry"]["beamlets"];
        (beamlets["isocenters_mm"], beamlets["energies_mv"]) = (json!([[1, 2, 3]]), json!([15]));
        server.post("/v1/jobs", &job)
    };
    aimed(json!({"patient": {"isocenter_mm": [1, 2, 3]}})).expect(202);
    aimed(json!({"patient": {"isocenter_mm": [1, 2, 4]}})).expect_problem(
        422,
        "invalid_value",
        "/model/patient/isocenter_mm",
        "aimed",
    );
    let machine = json!({"delivery": {"technique": "sliding_window", "machine": {"energy_mv": 10}}});
    aimed(machine).expect_problem(422, "invalid_value", "/model/delivery/machine/energy_mv", "15");
}
