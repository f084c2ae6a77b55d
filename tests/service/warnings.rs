//! Each warning is given as a sentence and as data.

use crate::support::*;
use serde_json::{Value, json};

#[test]
fn a_warning_has_a_code_and_its_figures() {
    let model = json!({
        "objectives": [{"function": "conformity", "structure": "T", "dose": 60}],
        "goals": [{"structure": "Lens", "goal": "Dmax <= 5 Gy", "optional": true}],
        "prescription": 40,
        "notes": ["Mine"],
    });
    let (server, case) = (Server::start(), json!({"dose": [[1]], "structures": {"T": [0, 0]}}));
    let stored = server.post("/v1/cases", &case).expect(201);
    assert_eq!(stored["warning_details"], json!([{"code": "repeated_indices", "structure": "T", "count": 1}]));

    let result = server.solve(&json!({"case_id": stored["id"], "model": model}));
    let (details, sentences) = (result["warning_details"].as_array().unwrap(), result["warnings"].as_array().unwrap());
    assert_eq!(details.len(), sentences.len());
    let find = |code: &str, words: &str| -> &Value {
        let at = details.iter().position(|detail| detail["code"] == code).expect(code);
        assert!(sentences[at].as_str().unwrap().contains(words), "{}", sentences[at]);
        &details[at]
    };
    assert_eq!(find("note", "Mine")["text"], "Mine");
    assert_eq!(find("goal_without_structure", "passed over")["structure"], "Lens");
    let hot = find("hot_spot", "60.0 Gy in `T`");
    assert_near(&hot["dose"], 60.0, 0.05);
    assert_near(&hot["limit"], 46.0, 1e-9);
    assert_eq!((&hot["structure"], &hot["voxels"]), (&json!("T"), &json!(1)));
}
