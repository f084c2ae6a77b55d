//! No field of a model is ignored: where it is accepted it changes the result, and everywhere else it is refused.

use crate::support::*;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// They describe the patient, the machine or the file, and hold whatever is planned. Other tests read them back.
const DESCRIPTIONS: [&str; 5] =
    ["/$schema", "/patient", "/delivery/machine/", "/delivery/scanner/name", "/variables/count"];
/// Each function states which fields of a term it takes, which `each_function_refuses_the_fields_of_the_others` tries.
const TERMS: [&str; 3] = ["/objectives", "/constraints", "/solver/superiorization/toward"];

fn term(function: &str, structure: &str, fields: Value) -> Value {
    with(&with(&fields, "/function", json!(function)), "/structure", json!(structure))
}

/// Two beams of four beamlets, six voxels of target and four of organ. Each kind of model has a name.
fn contexts() -> BTreeMap<&'static str, Value> {
    let random = &mut fastrand::Rng::with_seed(4);
    let mut matrix =
        || Vec::from_iter((0..10).map(|row| [(); 8].map(|()| random.f64().powi(2) * if row < 6 { 1.0 } else { 0.6 })));
    let geometry = json!({
        "grid": {"shape_zyx": [1, 2, 5], "spacing_mm": [5, 5, 5], "voxel_of_row": Vec::from_iter(0..10)},
        "beamlets": {"beam": [0, 0, 0, 0, 1, 1, 1, 1], "x_mm": ([-15, -5, 5, 15].repeat(2)), "y_mm": vec![0; 8], "width_mm": 10, "gantry_degrees": [0, 4]},
    });
    let case =
        json!({"dose": matrix(), "structures": {"T": Vec::from_iter(0..6), "O": [6, 7, 8, 9]}, "geometry": geometry});
    let (cover, spare) = (term("conformity", "T", json!({"dose": 60})), term("eud_power", "O", json!({})));
    let limit = term("max_dose", "O", json!({"at_most": 30}));
    let weighted = json!({"objectives": [cover, spare], "constraints": [limit], "fractions": 30});
    let levels = with(&weighted, "/objectives/1/priority", json!(2));
    let job = |model: &Value, field: &str, value: Value| with(&case, "/model", with(model, field, value));
    let delivered = |delivery: Value| job(&weighted, "/delivery", delivery);
    let particles = |mut job: Value| {
        (job["geometry"]["radiation"], job["geometry"]["beamlets"]["energy_mev"]) =
            (json!("protons"), json!(vec![100; 8]));
        with(&job, "/let_dose", case["dose"].clone())
    };
    let level_set =
        json!({"method": "level_set", "max_iterations": 30, "perturbation": {"kind": "heavy_ball", "min_angle": 90}});
    let goals = json!([{"structure": "T", "goal": "D90% >= 50 Gy"}, {"structure": "O", "goal": "Dmean <= 5 Gy", "priority": 2}]);
    let free = json!({"variables": {"count": 2}, "constraints": [{"function": "linear", "coefficients": [1, 2], "at_least": 3}]});
    BTreeMap::from([
        ("weighted", job(&weighted, "/notes", json!([]))),
        ("levels", job(&levels, "/notes", json!([]))),
        (
            "limits",
            job(
                &json!({"fractions": 30}),
                "/constraints",
                json!([limit, term("min_dose", "T", json!({"at_least": 20}))]),
            ),
        ),
        ("goals", job(&json!({"goals": goals, "fractions": 30}), "/prescription", json!({"T": 55}))),
        ("level_set", job(&weighted, "/solver", level_set.clone())),
        (
            "projected_levels",
            job(
                &levels,
                "/solver",
                with(
                    &level_set,
                    "/superiorization",
                    json!({"scale": 20, "toward": [term("conformity", "O", json!({"dose": 20}))]}),
                ),
            ),
        ),
        (
            "cyclic",
            job(
                &with(&weighted, "/constraints/0/at_most", json!(10)),
                "/solver",
                with(&level_set, "/projection", json!("cyclic")),
            ),
        ),
        ("window", delivered(json!({"technique": "sliding_window"}))),
        ("segments", delivered(json!({"technique": "step_and_shoot"}))),
        ("arcs", delivered(json!({"technique": "vmat", "arcs": [{"from": 358, "to": 6}]}))),
        ("spots", particles(delivered(json!({"technique": "spot_scanning"})))),
        ("front", job(&weighted, "/pareto", json!({"plans": 3}))),
        ("beams", job(&weighted, "/beam_selection", json!({"count": 1}))),
        ("robust", with(&job(&weighted, "/notes", json!([])), "/scenarios", json!([matrix()]))),
        ("let", particles(job(&weighted, "/rbe", json!({"model": "mcnamara"})))),
        ("no_case", json!({"model": free})),
    ])
}

/// Each field with a value other than its default, and the contexts that take it. `-` names those that do not.
fn fields() -> Vec<(&'static str, Value, &'static str)> {
    let (projections, tissue) = ("level_set projected_levels cyclic", json!({"alpha_x": 0.5, "beta_x": 0.05}));
    let (with_case, delivered) = ("- no_case", "window segments arcs spots");
    vec![
        (
            "/goals",
            json!([{"structure": "O", "goal": "Dmax <= 20 Gy", "priority": 3, "optional": true, "quantity": "physical_dose"}]),
            "-",
        ),
        ("/goals_first", json!(true), "goals"),
        ("/hot_spot", json!(101), "goals"),
        ("/cold_spot", json!(99), "goals"),
        ("/aliases", json!({"Cord": ["Myelon"]}), ""),
        ("/structures", json!({"Both": {"union": ["T", "O"]}}), with_case),
        ("/dose_tolerance", json!(2), "- goals no_case"),
        ("/tolerance", json!(0.5), "levels level_set projected_levels cyclic no_case"),
        ("/slack/relative", json!(0.5), "levels projected_levels"),
        ("/slack/absolute", json!(50), "- limits level_set cyclic no_case"),
        ("/solver/method", json!("level_set"), "- let front"),
        ("/solver/gap", json!(0.5), "- limits level_set projected_levels cyclic no_case"),
        ("/solver/time_limit", json!(1e-9), "-"),
        ("/solver/projection", json!("dudek"), projections),
        ("/solver/relaxation", json!(0.5), projections),
        ("/solver/max_iterations", json!(2), projections),
        ("/solver/reduction", json!({"relative": 0.5, "smallest": 0.001}), projections),
        ("/solver/weights", json!("equal"), "level_set projected_levels"),
        ("/solver/order", json!([2, 2, 2, 1]), "cyclic"),
        ("/solver/margin", json!(1), projections),
        ("/solver/nonnegativity", json!("penalty"), projections),
        ("/solver/perturbation/kind", json!("nesterov"), projections),
        ("/solver/perturbation/step", json!(9), projections),
        ("/solver/perturbation/min_angle", json!(179), projections),
        ("/solver/perturbation/scheme", json!("inner"), projections),
        ("/solver/superiorization/every", json!(3), "projected_levels"),
        ("/solver/superiorization/steps", json!(3), "projected_levels"),
        ("/solver/superiorization/scale", json!(0.2), "projected_levels"),
        ("/solver/superiorization/base", json!(0.9), "projected_levels"),
        ("/solver/superiorization/min_step", json!(0.5), "projected_levels"),
        ("/solver/trace", json!(true), projections),
        ("/variables/min", json!(1), "- beams"),
        ("/variables/max", json!(5), "-"),
        ("/start", json!(vec![9; 8]), with_case),
        ("/start_from", json!("absent"), ""),
        ("/prescription", json!({"T": 58}), with_case),
        ("/fractions", json!(5), "-"),
        (
            "/normalize",
            json!({"structure": "T", "metric": "Dmean", "dose": 20}),
            "- window segments arcs spots front no_case",
        ),
        ("/robustness", json!("worst_case"), "robust"),
        ("/scenario_weights", json!([1, 9]), "robust"),
        ("/pareto/plans", json!(4), "weighted front robust"),
        ("/pareto/gap", json!(0.9), "front"),
        ("/beams", json!({"count": 3}), ""),
        ("/beam_selection/count", json!(2), "- arcs front no_case"),
        ("/beam_selection/required", json!([0]), "beams"),
        ("/beam_selection/forbidden", json!([1]), "beams"),
        ("/delivery/technique", json!("step_and_shoot"), "- arcs spots front let no_case"),
        ("/delivery/max_segments", json!(1), "segments"),
        ("/delivery/arcs", json!([{"from": 5, "to": 359, "direction": "CC"}]), "arcs"),
        ("/delivery/max_seconds", json!(2), "arcs"),
        ("/delivery/min_spot_mu", json!(0.8), "spots"),
        ("/delivery/scanner/layer_seconds", json!(3), "spots"),
        ("/delivery/scanner/spot_seconds", json!(3), "spots"),
        ("/delivery/scanner/mu_per_second", json!(3), "spots"),
        ("/delivery/scanner/source_axis_distances_mm", json!([2000, 2500]), "spots"),
        ("/delivery/mu_per_fluence", json!(30), delivered),
        ("/delivery/machine", json!("agility"), "window segments arcs"),
        ("/rbe/model", json!("constant"), with_case),
        ("/rbe", json!({"model": "constant", "value": 1.3}), with_case),
        ("/rbe/value", json!(1.3), ""),
        ("/rbe/tissue", tissue.clone(), "let"),
        ("/rbe/tissues", json!({"T": tissue}), "let"),
        ("/physical_dose", json!(true), "- let no_case"),
        ("/notes", json!(["Mine"]), "-"),
    ]
}

/// The pointer of every field under a schema, but for those in lists and maps.
fn pointers(spec: &Value, schema: &Value, at: &str, found: &mut BTreeSet<String>) {
    if let Some(name) = schema["$ref"].as_str() {
        pointers(spec, spec.pointer(&name[1..]).unwrap(), at, found);
    }
    schema["oneOf"].as_array().into_iter().flatten().for_each(|choice| pointers(spec, choice, at, found));
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        found.insert(format!("{at}/{name}"));
        pointers(spec, inner, &format!("{at}/{name}"), found);
    }
}

fn having(job: &Value, pointer: &str, value: &Value) -> Value {
    let mut job = job.clone();
    *pointer.split('/').skip(1).fold(&mut job["model"], |parent, step| &mut parent[step]) = value.clone();
    job
}

/// Without what only repeats the request, or depends on the clock.
fn substance(mut result: Value) -> Value {
    (result["model"], result["inputs"], result["work"]["seconds"]) = (Value::Null, Value::Null, Value::Null);
    result
}

#[test]
fn the_table_has_every_field_of_the_schema() {
    let (spec, mut all) = (Server::start().get("/openapi.json").expect(200), BTreeSet::new());
    pointers(&spec, &spec["components"]["schemas"]["Model"], "", &mut all);
    let tried: Vec<&str> = fields().into_iter().map(|field| field.0).chain(TERMS).collect();
    let is_tried = |pointer: &&String| {
        tried.iter().any(|other| {
            pointer.starts_with(&format!("{other}/")) && *other != "/rbe"
                || other == pointer
                || other.starts_with(&format!("{pointer}/"))
        })
    };
    let left: Vec<&String> = all
        .iter()
        .filter(|pointer| !is_tried(pointer) && !DESCRIPTIONS.iter().any(|other| pointer.starts_with(other)))
        .collect();
    assert!(all.len() > 100 && left.is_empty(), "{left:?}");
}

#[test]
fn a_field_changes_the_result_or_is_refused() {
    let (server, contexts) = (Server::start(), contexts());
    let before: BTreeMap<_, _> = contexts.iter().map(|(&name, job)| (name, server.solve(job))).collect();
    for (name, job) in &contexts {
        server.post("/v1/check", &with(job, "/model", before[name]["model"].clone())).expect(200);
    }
    let mut faults = Vec::new();
    for (pointer, value, listed) in fields() {
        let takes = |name: &str| listed.split(' ').any(|word| word == name) != listed.starts_with('-');
        for (name, job) in &contexts {
            let problem = server.post("/v1/check", &having(job, pointer, &value)).expect(200)["problem"].take();
            faults.extend((problem.is_null() != takes(name)).then(|| format!("{pointer} in {name}: {problem}")));
        }
        // These two state what the contexts that take them do in any case.
        let is_already_so = ["/goals_first", "/physical_dose"].contains(&pointer) || listed.is_empty();
        let changes = |(name, job): (&&str, &Value)| {
            substance(server.solve(&having(job, pointer, &value))) != substance(before[name].clone())
        };
        if faults.iter().all(|fault| !fault.starts_with(pointer))
            && !is_already_so
            && !contexts.iter().filter(|context| takes(context.0)).any(changes)
        {
            faults.push(format!("{pointer} changes nothing"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn each_function_refuses_the_fields_of_the_others() {
    let (server, job) = (Server::start(), &contexts()["weighted"]);
    let (spec, mut all) = (server.get("/openapi.json").expect(200), BTreeSet::new());
    pointers(&spec, &spec["components"]["schemas"]["TermSpec"], "", &mut all);
    for function in isodose_plan::FunctionName::ALL {
        let definition = function.definition();
        let of_structure = if definition.takes_structure { &["structure", "quantity", "nominal"][..] } else { &[] };
        for (list, of_role) in
            [("objectives", ["weight", "priority", "maximize"]), ("constraints", ["at_most", "at_least", ""])]
        {
            let takes = [&["function"], definition.fields, of_structure, &of_role].concat();
            for field in all.iter().map(|pointer| &pointer[1..]).filter(|field| !takes.contains(field)) {
                let values = json!({"structure": "T", "quantity": "dose", "nominal": true, "maximize": true, "doses": [1], "coefficients": [1]});
                let term = json!({"function": function, field: values.get(field).unwrap_or(&json!(1))});
                let problem =
                    server.post("/v1/check", &with(job, &format!("/model/{list}/0"), term)).expect(200)["problem"]
                        .take();
                assert_eq!(problem["pointer"], format!("/model/{list}/0/{field}"), "{function}: {problem}");
            }
        }
    }
}
