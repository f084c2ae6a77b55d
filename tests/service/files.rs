//! Other tools' files, and text as people save it. `tests/fixtures/make.py` wrote the binary ones.

use crate::support::*;
use serde_json::{Value, json};

const STRUCTURES: &str = r#"{"Target": [0, 1], "Body": [0, 1, 2, 3]}"#;
const TRIPLETS: &str = "0,0,2\n0,1,1\n1,0,1\n1,1,2\n1,2,0.25\n2,0,0.5\n2,2,0.5\n3,1,0.125\n3,2,3\n";

fn fixture(field: &'static str, name: &str) -> Part {
    (field, name.to_owned(), std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap())
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// Its optimum is unique, and depends on every entry and on both structures.
fn model() -> Part {
    part("model", json!({"objectives": [{"function": "conformity", "structure": "Target", "dose": 60}, {"function": "conformity", "structure": "Body", "dose": 30}]}).to_string())
}

#[track_caller]
fn plan(server: &Server, parts: &[Part]) -> Value {
    server.result(&server.post_form("/v1/jobs", parts).id(202))
}

#[test]
fn every_form_of_the_matrix_gives_the_same_plan() {
    let server = Server::start();
    let fluence =
        |dose: &Part| plan(&server, &[dose.clone(), part("structures", STRUCTURES), model()])["fluence"].take();
    let expected = fluence(&part("dose", "[[2, 1, 0], [1, 2, 0.25], [0.5, 0, 0.5], [0, 0.125, 3]]"));
    let names = [
        "csr-f32.npz",
        "csc-f64.npz",
        "coo-repeated.npz",
        "fortran-big-endian.npy",
        "sparse.mtx",
        "sparse.mtx.gz",
        "dense.mtx",
        "one-matrix.mat",
        "dij.mat",
        "bare-dij.mat",
    ];
    // Without their names, which must not matter.
    let files = names.map(|name| part("dose", fixture("dose", name).2));
    let backwards: String =
        TRIPLETS.lines().rev().map(|line| line.split(',').rev().collect::<Vec<_>>().join("\t") + "\r\n").collect();
    let texts = [
        TRIPLETS.into(),
        format!(
            "\u{feff}Dose, exported today;;\r\n\r\n Voxel ; Beamlet ; Value\r\n;;\r\n{}",
            TRIPLETS.replace(',', ";").replace('.', ",")
        )
        .into_bytes(),
        utf16(&format!("value\tcol\trow\r\n{backwards}")),
        TRIPLETS.replace(',', ".0  ").into_bytes(),
    ];
    for (index, dose) in files.into_iter().chain(texts.map(|text| part("dose", text))).enumerate() {
        assert_eq!(fluence(&dose), expected, "form {index}");
    }
    for patient in ["cort.zip", "portpy.zip", "matrad-v7.mat", "matrad-v73.mat"] {
        let result = plan(&server, &[fixture("dose", patient), model()]);
        numbers(&result["fluence"])
            .iter()
            .zip(expected.as_array().unwrap())
            .for_each(|(found, expected)| assert_near(expected, *found, 1e-9));
    }
}

/// Text is read in blocks of 1 MiB.
#[test]
fn long_text_is_read_as_one_file() {
    const ROWS: usize = 100_000;
    let server = Server::start();
    let entry = |k: usize| (k % ROWS, k / ROWS, (1 + k % 977) as f64 / 8.0);
    let lines = |write: &dyn Fn(usize, usize, f64) -> String| -> Vec<String> {
        (0..3 * ROWS).map(entry).map(|(row, column, value)| write(row, column, value)).collect()
    };
    let csv = lines(&|row, column, value| format!("{row};{column};{value}"));
    let sparse = lines(&|row, column, value| format!("{} {} {value}", row + 1, column + 1)).join("\r\n");
    let dense = lines(&|_, _, value| value.to_string()).join("\n");
    let submit =
        |dose: Vec<u8>| server.post_form("/v1/jobs", &[part("dose", dose), part("structures", STRUCTURES), model()]);
    for dose in [
        csv.join("\r\n").replace('.', ",").into_bytes(),
        utf16(&csv.join("\r")),
        format!("%%MatrixMarket matrix coordinate real general\r\n{ROWS} 3 {}\r\n{sparse}", 3 * ROWS).into_bytes(),
        format!("%%MatrixMarket matrix array real general\n{ROWS} 3\n{dense}").into_bytes(),
    ] {
        let id = submit(dose).id(202);
        let (fluence, mut expected) = (numbers(&server.result(&id)["fluence"]), vec![0.0; ROWS]);
        (0..3 * ROWS).map(entry).for_each(|(row, column, value)| expected[row] += value * fluence[column]);
        let dose = numbers(&server.get(&format!("/v1/jobs/{id}/dose")).expect(200)["dose"]);
        assert!(
            dose.len() == ROWS
                && dose.iter().zip(expected).all(|(found, expected)| (found / expected - 1.0).abs() < 1e-12)
        );
    }

    let refused = |lines: &[String], words: &str| {
        submit(lines.join("\r\n").into_bytes()).expect_problem(422, "invalid_file", "/dose", words)
    };
    refused(&[&csv[..], &["0;0;x".into()]].concat(), "line 300001:");
    // The first block has no decimal mark, and each later one is consistent in itself.
    let mut mixed = lines(&|row, column, _| format!("{row};{column};1"));
    mixed[120_000] += ".5";
    mixed[280_000] += ",5";
    refused(&mixed, "line 280001: `1,5` has another decimal mark");
    refused(&["0,0,1".into(), "1,".repeat(1 << 20)], "line 2 is over 1 MiB");
}

#[test]
fn every_form_of_the_structures_gives_the_same_plan() {
    let server = Server::start();
    let result = |parts: &[Part]| plan(&server, &[&[part("dose", TRIPLETS), model()], parts].concat());
    let expected = result(&[part("structures", STRUCTURES)]);
    let texts = [
        r#"{"index_base": 1, "structures": {" Target ": [2.0, 1, 1], "Body": {"mask": [1, 1, 1, 1]}}}"#,
        r#"{"Target": [true, true, false, false], "Body": {"indices": [0, 1, 2, 3]}}"#,
        "Patient;12\nVoxel;Structure\n0;Target\n1,0;Target\n\n0;Body\n1;Body\n2;Body\n3;Body",
        "# index_base: 1\nTarget,Body\n1,1\n2,2\n,3\n,4\n",
        ",Target,Body\n0,TRUE,1\n1,TRUE,1\n2,FALSE,1\n3,FALSE,1\n",
        "Target,0,1\nBody,0,1,2,3\n",
        "structure,voxel\r\nTarget,0\r\nTarget,1\r\nBody,0\r\nBody,1\r\nBody,2\r\nBody,3\r\n",
        "structure,voxel\rTarget,0\rTarget,1\rBody,0\rBody,1\rBody,2\rBody,3",
        "Target,Body\r\n0,0\r\n1,1\n,2\r,3",
    ];
    let stated = vec![part("structures", "Target,1,2\nBody,1,2,3,4"), part("index_base", "1")];
    for (index, parts) in texts.iter().map(|text| vec![part("structures", *text)]).chain([stated]).enumerate() {
        // A base stated with the structures holds for triplets too, so these use a matrix that has none.
        let found = plan(&server, &[&[fixture("dose", "csr-f32.npz"), model()], &parts[..]].concat());
        assert_eq!(found["structures"], expected["structures"], "form {index}");
    }
    assert_eq!(
        plan(&server, &[fixture("dose", "csr-f32.npz"), fixture("structures", "structures.npz"), model()])["structures"],
        expected["structures"]
    );
    let legacy = server.post_form(
        "/v1/cases",
        &[part("dose", TRIPLETS), part("structures", &b"structure,voxel\nR\xFCckenmark,2"[..])],
    );
    assert_eq!(legacy.expect(201)["structures"], json!({"Rückenmark": 1}));
    let decomposed = json!({"goals": [{"structure": "Ru\u{308}ckenmark", "goal": "Dmin >= 1 Gy"}], "hot_spot": null});
    assert_eq!(server.solve(&json!({"case_id": legacy.id(201), "model": decomposed}))["goals"][0]["pass"], true);
}

#[test]
fn what_is_ambiguous_or_damaged_is_named() {
    let server = Server::start();
    let refused = |dose: Part| server.post_form("/v1/cases", &[dose, part("structures", STRUCTURES)]);
    refused(part("dose", format!("{TRIPLETS}3,2,3"))).expect_problem(
        422,
        "invalid_file",
        "/dose",
        "row 3, column 2 (0-based) is repeated",
    );
    refused(part("dose", "0;0;1,5\n1.000;0;2\n")).expect_problem(422, "invalid_file", "/dose", "thousands");
    refused(part("dose", "0;0;1,5\n1;0;1.234\n")).expect_problem(422, "invalid_file", "/dose", "decimal mark");
    for end in ["\n", "\r\n", "\r"] {
        refused(part("dose", ["0,0,1", "", "1,1,1", "2,2,x"].join(end))).expect_problem(
            422,
            "invalid_file",
            "/dose",
            "line 4:",
        );
    }
    let unclosed = part("goals", "structure,goal,note\nTarget,Dmin >= 1 Gy,\"a must\nBody,Dmax <= 9 Gy,\n");
    server.post_form("/v1/jobs", &[part("dose", TRIPLETS), part("structures", STRUCTURES), unclosed]).expect_problem(
        422,
        "invalid_file",
        "/goals",
        "line 2: a quote",
    );
    refused(part("dose", "% Matrix Market\n4 3 1\n1 1 2\n")).expect_problem(422, "invalid_file", "/dose", "banner");
    let split = part("structures", "structure,voxel\nTarget,0\nTarget.,1\n");
    server.post_form("/v1/cases", &[part("dose", TRIPLETS), split]).expect_problem(
        422,
        "invalid_file",
        "/structures",
        "spell one",
    );
    refused(part("dose", "0,0,1,5\n")).expect_problem(422, "invalid_file", "/dose", "4 cells");
    refused(part("dose", "%%MatrixMarket matrix coordinate real general\n4 3 900000000\n1 1 1\n")).expect_problem(
        422,
        "invalid_file",
        "/dose",
        "claims 900000000",
    );
    refused(fixture("dose", "nan.npy")).expect_problem(422, "not_finite", "/dose", "row 3, column 2");
    let mut boastful = fixture("dose", "nan.npy");
    let at = boastful.2.windows(6).position(|bytes| bytes == b"(4, 3)").unwrap();
    boastful.2[at..at + 16].copy_from_slice(b"(4000000, 300)} ");
    refused(boastful).expect_problem(422, "invalid_file", "/dose", "header claims");
}

#[test]
fn an_unused_file_is_named_and_files_that_may_be_misread_are_refused() {
    let server = Server::start();
    let upload = |parts: &[Part]| server.post_form("/v1/cases", &[parts, &[part("structures", STRUCTURES)]].concat());
    let warnings = |parts: &[Part]| upload(parts).expect(201)["warnings"].to_string();
    assert_eq!(warnings(&[part("dose", TRIPLETS)]), "[]");
    let stray = ("case", "shifted.csv".into(), TRIPLETS.into());
    assert!(warnings(&[part("dose", TRIPLETS), stray]).contains("`shifted.csv` was not used"));
    upload(&[part("dose", "1,1,2\n4,3,1")]).expect_problem(422, "invalid_file", "/dose", "State `index_base`");
    assert_eq!(warnings(&[part("dose", "1,1,2\n4,3,1"), part("index_base", "0")]), "[]");
    upload(&[part("dose", "0,1,2\n0.0,0.0,1.5")]).expect_problem(422, "invalid_file", "/dose", "pandas's heading");
    assert_eq!(warnings(&[part("dose", "voxel,beamlet,value\n0,1,2\n0.0,0.0,1.5")]), "[]");
    let negative = [part("dose", TRIPLETS), part("let_dose", "0,0,-3")];
    upload(&negative).expect_problem(422, "invalid_value", "/let_dose", "negative");
    let summed = [part("dose", TRIPLETS), part("structures", "structure,voxel\nT,0\nT,1\nTotal,1")];
    server.post_form("/v1/cases", &summed).expect_problem(422, "invalid_file", "/structures", "a sheet's totals");
}

#[test]
fn a_foreign_format_is_named() {
    let server = Server::start();
    let dicom = [&[0; 128][..], b"DICM"].concat();
    for (dose, words) in [
        (fixture("dose", "plain.h5"), "opposite orders"),
        (fixture("dose", "workbook.xlsx"), "save the sheet as CSV"),
        (part("dose", dicom), "DICOM"),
        (part("dose", "# Created by Octave 7.3.0\n# type: sparse matrix\n1 1 2\n"), "save -v7"),
    ] {
        let refused = server.post_form("/v1/cases", &[dose, part("structures", STRUCTURES)]);
        refused.expect_problem(422, "invalid_file", "/dose", words);
    }
}

#[test]
fn each_limit_is_a_setting() {
    let limits = [
        ("--max-rows=3", "csr-f32.npz"),
        ("--max-columns=2", "one-matrix.mat"),
        ("--max-nonzeros=8", "matrad-v73.mat"),
        ("--max-unpacked-bytes=100", "sparse.mtx.gz"),
        ("--max-nesting=1", "matrad-v7.mat"),
        ("--max-upload-bytes=400", "cort.zip"),
    ];
    for (flag, name) in limits {
        let server = Site::sqlite().serve(&[flag]);
        let problem =
            server.post_form("/v1/cases", &[fixture("dose", name), part("structures", STRUCTURES)]).expect(413);
        assert!(problem["detail"].as_str().unwrap().contains(flag.split('=').next().unwrap()), "{problem}");
        assert_eq!(server.stored_files(), 0);
    }
}

#[test]
fn a_matrad_file_alone_gives_its_own_plan() {
    let server = Server::start();
    let job = server.post_form("/v1/jobs", &[fixture("dose", "matrad-v7.mat")]).expect(202);
    let objectives = json!([
        {"function": "conformity", "structure": "Target", "dose": 60.0, "weight": 800.0},
        {"function": "mean_dose", "structure": "Body (after overlap)", "weight": 300.0}
    ]);
    assert_eq!(
        job["model"],
        json!({"objectives": objectives, "constraints": [{"function": "min_dose", "structure": "Target", "at_least": 57.0}]})
    );
    let result = server.result(job["id"].as_str().unwrap());
    assert_eq!(
        (&result["outcome"], &result["fractions"], &result["structures"]["Body (after overlap)"]["voxels"]),
        (&json!("optimal"), &json!(30), &json!(2))
    );
    assert_eq!(plan(&server, &[fixture("case", "matrad-v73.mat")])["fluence"], result["fluence"]);
    assert_eq!(
        plan(&server, &[fixture("cst", "cst.mat"), fixture("dij", "dij.mat")])["model"]["constraints"],
        job["model"]["constraints"]
    );

    let w = server.get(&format!("/v1/jobs/{}/fluence?format=mat", job["id"].as_str().unwrap())).bytes;
    let first = (number(&result["fluence"][0]) / 30.0).to_le_bytes();
    assert!(w.windows(8).any(|bytes| bytes == first), "`w` is per fraction");

    server.post_form("/v1/jobs", &[fixture("dose", "matrad-eud.mat")]).expect_problem(
        422,
        "invalid_value",
        "/model",
        "EUD with parameters [20.0, 3.5]",
    );
    assert_eq!(plan(&server, &[fixture("dose", "matrad-eud.mat"), model()])["outcome"], "optimal");
}

#[test]
fn pyradplans_words_among_the_parameters_are_read() {
    let job = Server::start().post_form("/v1/jobs", &[fixture("dose", "pyradplan.mat")]).expect(202);
    let objectives = json!([
        {"function": "mean_conformity", "structure": "Target", "dose": 60.5, "weight": 1.0},
        {"function": "mean_conformity", "structure": "Target", "dose": 61.0, "power": 1.0, "weight": 1.0},
        {"function": "geud", "structure": "Target", "power": 4.0, "weight": 1.0},
        {"function": "geud_squared", "structure": "Target", "power": 8.0, "weight": 1.0},
    ]);
    assert_eq!(job["model"]["objectives"], objectives);
}

#[test]
fn goals_come_from_spreadsheets_and_from_portpy() {
    let server = Server::start();
    let goals = |file: Vec<u8>| plan(&server, &[fixture("dose", "portpy.zip"), part("goals", file)]);
    let lines = |result: &Value| {
        result["goals"]
            .as_array()
            .unwrap()
            .iter()
            .map(|goal| format!("{} {} {} {}", goal["structure"], goal["limit"], goal["priority"], goal["pass"]))
            .collect::<Vec<_>>()
    };
    let sheet = utf16(
        "Protocol 7\r\n\r\nPriority;Structure;Goal;Comment\r\n1;Target;D95% ≥ 60,5 Gy;a must\r\n2,0; Body ;D1cc <= 70 Gy;\r\n",
    );
    assert_eq!(lines(&goals(sheet)), [r#""Target" 60.5 1 true"#, r#""Body" 70.0 2 true"#]);

    let criterion = |kind, parameters: Value, constraints: Value| json!({"type": kind, "parameters": parameters, "constraints": constraints});
    let criteria = json!({"disease_site": "Test", "pres_per_fraction_gy": 2, "num_of_fractions": 30, "criteria": [
        criterion("dose_volume_D", json!({"structure_name": "Target", "volume_perc": 95}), json!({"limit_dose_perc": 100, "constraint_type": "lower"})),
        criterion("mean_dose", json!({"structure_name": "REST", "structure_def": "Body | Target - (Target & Body)"}), json!({"limit_dose_gy": 30, "goal_dose_gy": 20})),
        criterion("max_dose", json!({"structure_name": "LUNG", "structure_def": "LUNG-L - (Target + 3)"}), json!({"limit_dose_gy": 30})),
    ]});
    let result = goals(criteria.to_string().into_bytes());
    assert_eq!(lines(&result), [r#""Target" 100.0 1 true"#, r#""REST" 30.0 1 true"#, r#""REST" 20.0 2 true"#]);
    assert!(
        result["warnings"][0].as_str().unwrap().contains("`LUNG` is missing")
            && result["structures"]["REST"]["volume_cc"] == 2.0
    );
}
