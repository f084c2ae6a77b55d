//! `solve`, `demo` and `compare`.

use crate::support::*;
use serde_json::{Value, json};
use std::process::Output;

fn run(command: &str, model: &Value, flags: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("model.json"), model.to_string()).unwrap();
    isodose().current_dir(folder.path()).arg(command).arg(phantom()).arg("model.json").args(flags).output().unwrap()
}

#[test]
fn the_fluence_is_the_same_with_any_number_of_threads() {
    let level_set =
        json!({"method": "level_set", "max_iterations": 50, "perturbation": {"kind": "surrogate_constraint"}});
    for model in [weighted_model(), with(&endless_model(), "/solver", level_set)] {
        let [one, two, five] = ["1", "2", "5"].map(|threads| {
            let output = run("solve", &model, &["--threads", threads]);
            assert_eq!(output.status.code(), Some(0));
            serde_json::from_slice::<Value>(&output.stdout).unwrap()["fluence"].take()
        });
        assert!(one == two && two == five);
    }
}

#[test]
fn the_exit_code_tells_bad_input_from_no_plan() {
    let misspelt = run("solve", &with(&weighted_model(), "/constraints/0/structure", json!("Tumour")), &[]);
    assert!(
        misspelt.status.code() == Some(2) && String::from_utf8_lossy(&misspelt.stderr).contains("did you mean `Tumor`")
    );
    let clashing = run("solve", &with(&weighted_model(), "/constraints/0/dose", json!(70)), &[]);
    assert_eq!(
        (clashing.status.code(), &serde_json::from_slice::<Value>(&clashing.stdout).unwrap()["conflict"]),
        (Some(3), &json!([0, 1]))
    );
}

#[test]
fn the_demo_meets_its_goals() {
    let output = isodose().args(["demo", "--coarse"]).output().unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && table.matches(" pass\n").count() == 8 && table.contains("D95"), "{table}");
}

#[test]
fn compare_prints_a_row_and_draws_a_curve_for_each_variant() {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let output = run(
        "compare",
        &with(&endless_model(), "/solver/max_iterations", json!(20)),
        &["--svg", plot.path().to_str().unwrap()],
    );
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(table.lines().count() == 9 && table.contains("cyclic + heavy ball"), "{table}");
    assert_eq!(std::fs::read_to_string(plot).unwrap().matches("<polyline").count(), 8);
}
