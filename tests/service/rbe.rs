//! Which RBE a plan has, and what is refused because it would have the wrong one.

use crate::support::*;
use serde_json::{Value, json};

const DOSE: &str = "[[1, 0], [0, 1], [0.2, 0.2]]";

/// 60 Gy in a target of two voxels. `changes` are added to that model.
fn post(server: &Server, geometry: Value, matrices: &[(&'static str, &str)], changes: Value) -> Reply {
    let mut model = json!({"objectives": [{"function": "conformity", "structure": "T", "dose": 60}], "fractions": 30});
    model.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    let mut parts = vec![part("dose", DOSE), part("structures", r#"{"T": [0, 1], "O": [2]}"#)];
    parts.extend([part("geometry", geometry.to_string()), part("model", model.to_string())]);
    parts.extend(matrices.iter().map(|&(field, content)| part(field, content)));
    server.post_form("/v1/jobs", &parts)
}

#[test]
fn a_constant_rbe_weighs_every_dose_and_keeps_the_proof() {
    let server = Server::start();
    let (constant, protons) = (json!({"model": "constant"}), json!({"radiation": "protons"}));
    let of_case = json!({"radiation": "protons", "constant_rbe": 1.1});
    for (geometry, changes, rbe) in [
        (&protons, json!({"rbe": constant}), Some(1.1)),
        (&protons, json!({"rbe": {"model": "constant", "value": 1.2}}), Some(1.2)),
        (&protons, json!({}), None),
        (&of_case, json!({}), Some(1.1)),
        (&of_case, json!({"physical_dose": true}), None),
        (&json!({"radiation": "helium"}), json!({"rbe": {"model": "constant", "value": 1.3}}), Some(1.3)),
    ] {
        let id = post(&server, geometry.clone(), &[], changes).id(202);
        let (result, physical) = (server.result(&id), 60.0 / rbe.unwrap_or(1.0));
        assert_eq!((&result["outcome"], &result["rbe"]), (&json!("optimal"), &json!(rbe)));
        assert_near(&result["structures"]["T"]["mean"], 60.0, 1e-3);
        assert_near(&result["fluence"][0], physical, 1e-3);
        assert_near(
            &server.get(&format!("/v1/jobs/{id}/dose?quantity=physical_dose")).expect(200)["dose"][0],
            physical,
            1e-3,
        );
        assert_eq!(result["units"]["dose"].as_str().unwrap().contains("RBE"), rbe.is_some());
    }
    let limit = json!([{"function": "max_dose", "structure": "T", "quantity": "physical_dose", "at_most": 50}]);
    let result = server.result(&post(&server, of_case, &[], json!({"constraints": limit})).id(202));
    assert_near(&result["structures"]["T"]["mean"], 55.0, 0.03);
}

#[test]
fn a_plan_whose_rbe_would_be_wrong_is_refused() {
    let server = Server::start();
    let (lq, with_let) = (&[("alpha_dose", DOSE), ("sqrt_beta_dose", DOSE)][..], &[("let_dose", DOSE)][..]);
    let (carbon, protons) = (json!({"radiation": "carbon"}), json!({"radiation": "protons"}));
    let partly = json!({"radiation": "carbon", "alpha_x": [0.1, 0.1, 0], "beta_x": [0.05, 0.05, 0]});
    let in_gy_rbe = json!({"goals": [{"structure": "T", "goal": "D95% >= 57 Gy(RBE)"}]});
    let tissue = json!({"alpha_x": 0.1, "beta_x": 0.05});
    for (geometry, matrices, changes, pointer, words) in [
        (&carbon, &[][..], json!({}), "/model/rbe", "physical_dose"),
        (&carbon, &lq[..1], json!({}), "/model/rbe", "`sqrt_beta_dose`"),
        (&carbon, &[], json!({"rbe": {"model": "constant"}}), "/model/rbe/value", "for protons"),
        (&partly, lq, json!({}), "/model/rbe/tissue", "1 voxels of `O`"),
        (
            &protons,
            with_let,
            json!({"rbe": {"model": "mcnamara"}, "fractions": null}),
            "/model/fractions",
            "one fraction",
        ),
        (&protons, &[], in_gy_rbe.clone(), "/model/goals/0/goal", "constant"),
        (&json!({}), with_let, in_gy_rbe.clone(), "/model/goals/0/goal", "constant"),
        (&protons, &[], json!({"rbe": {"model": "constant", "value": 0}}), "/model/rbe/value", "from 0.001"),
    ] {
        let problem = post(&server, geometry.clone(), matrices, changes).expect(422);
        assert!(problem["pointer"] == pointer && problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
    let filled = post(&server, partly, lq, json!({"rbe": {"model": "linear_quadratic", "tissue": tissue}}));
    assert!(number(&server.result(&filled.id(202))["structures"]["O"]["mean"]) > 1.0);
    assert!(warns(&server.result(&post(&server, carbon, &[], json!({"physical_dose": true})).id(202)), "physical"));
    assert_eq!(
        server.result(&post(&server, json!({"radiation": "photons"}), &[], in_gy_rbe).id(202))["warnings"],
        json!([])
    );
}

#[test]
fn scenarios_keep_their_let_in_any_order_of_upload_and_other_pairs_are_another_case() {
    let server = Server::start();
    let model = json!({
        "objectives": [{"function": "conformity", "structure": "T", "dose": 60, "nominal": true}], "fractions": 30,
        "rbe": {"model": "mcnamara"}, "goals": [{"structure": "O", "goal": "Dmean <= 35 Gy"}],
    });
    let files = [("scenario", 0.5), ("scenario", 0.05), ("let_dose", 0.2), ("let_dose", 5.0), ("let_dose", 0.05)];
    let plan = |numbers: [u32; 5], order: [usize; 5], is_by_name: bool| {
        let file = |place: usize| {
            let (role, of_organ) = files[place];
            (
                if is_by_name { "case" } else { role },
                format!("{role}-{}.json", numbers[place]),
                json!([[1], [of_organ]]).to_string().into(),
            )
        };
        let mut parts = vec![part("dose", "[[1], [0.1]]"), part("structures", r#"{"T": [0], "O": [1]}"#)];
        parts.extend(order.map(file).into_iter().chain([part("model", model.to_string())]));
        let job = server.post_form("/v1/jobs", &parts).expect(202);
        (job["case_id"].clone(), number(&server.result(job["id"].as_str().unwrap())["goals"][0]["worst"]))
    };
    for is_by_name in [false, true] {
        let right = plan([1, 2, 0, 1, 2], [0, 1, 2, 3, 4], is_by_name);
        assert_eq!(plan([1, 2, 0, 1, 2], [4, 1, 3, 0, 2], is_by_name), right);
        let crossed = plan([2, 1, 0, 1, 2], [0, 1, 2, 3, 4], is_by_name);
        assert!(crossed.0 != right.0 && crossed.1 < right.1 - 5.0, "{crossed:?} {right:?}");
    }
}

#[test]
fn an_objective_does_not_lead_the_search_away_from_limits_that_can_be_met() {
    let dose =
        json!([[0.256, 0.893], [1.291, 0.9], [0.251, 1.436], [0, 0], [0.097, 0.499], [0.532, 0.148], [0.303, 0.2]]);
    let let_dose = json!([
        [2.195, 5.705],
        [14.305, 10.321],
        [0.297, 3.504],
        [0, 0],
        [1.037, 1.679],
        [2.734, 1.433],
        [2.672, 1.276]
    ]);
    let model = json!({
        "fractions": 30,
        "rbe": {"model": "wedenberg"},
        "objectives": [
            {"function": "cold_tail_mean", "structure": "T", "volume": 50, "maximize": true, "quantity": "effect"},
            {"function": "max_dose", "structure": "A", "quantity": "let_dose", "weight": 0.1},
            {"function": "geud", "structure": "B", "power": 6, "weight": 0.1},
            {"function": "upper_tail", "structure": "B", "dose": 14.7, "weight": 0.1},
        ],
        "constraints": [
            {"function": "geud", "structure": "T", "power": -5, "at_least": 45.45},
            {"function": "geud", "structure": "T", "quantity": "physical_dose", "power": 4, "at_most": 38.25},
            {"function": "eud_power", "structure": "B", "at_most": 606},
        ],
    });
    let job = json!({"dose": dose, "let_dose": let_dose, "structures": {"T": [0, 1, 2], "A": [2, 3, 4], "B": [5, 6]}, "model": model});
    assert_eq!(Server::start().solve(&job)["outcome"], "feasible");
}
