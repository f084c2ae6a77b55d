//! Seeded damage to every fixture: a reader may refuse it, but never panic or leave its folder.

use crate::support::*;
use serde_json::json;
use std::io::Write;

const LIMITS: [&str; 4] =
    ["--max-unpacked-bytes=16000000", "--max-rows=10000", "--max-columns=1000", "--max-nonzeros=100000"];

/// Sends it as every part that it could be.
fn read_every_way(server: &Server, bytes: &[u8]) {
    let (dose, structures) = (part("dose", "[[1], [2], [3], [4]]"), part("structures", "Target,0,1"));
    let mut ways = vec![vec![part("dose", bytes), structures.clone()], vec![dose.clone(), part("structures", bytes)]];
    ways.extend(str::from_utf8(bytes).is_ok().then(|| vec![dose, structures, part("model", bytes)]));
    for parts in ways {
        // A reader's panic is caught, and reported in these words.
        assert!(!server.post_form("/v1/check", &parts).expect(200).to_string().contains("did not expect"), "{bytes:?}");
    }
}

#[test]
fn no_damage_to_a_file_makes_a_reader_panic() {
    let fixtures = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let mut paths: Vec<_> = fixtures.map(|entry| entry.unwrap().path()).filter(|path| path.is_file()).collect();
    paths.sort();
    let texts = [
        "index_base;1\nvoxel;beamlet;value\n1;1;0,5\n2;1;1e-3\n",
        "structure,goal,priority\nTarget,D95% >= 70 Gy,1\nTarget,V30Gy <= 50%,2\n",
        r#"{"index_base": 1, "Target": {"mask": [1, 0, 0, 1]}, "Organ": [2, 3.0]}"#,
        r#"{"objectives": [{"function": "max_dvh", "structure": "Target", "dose": 10, "volume": 20}], "solver": {"time_limit": 1}}"#,
    ];
    let (server, mut random) = (Site::sqlite().serve(&LIMITS), fastrand::Rng::with_seed(11));
    for original in paths.iter().map(|path| std::fs::read(path).unwrap()).chain(texts.map(Vec::from)) {
        for _ in 0..60 {
            let mut bytes = original.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                match random.u8(..8) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes[at] = 0xFF,
                    2 => bytes[at] = random.choice(*b"09-.,;e\n").unwrap(),
                    _ => bytes[at] ^= 1 << random.u8(..8),
                }
            }
            read_every_way(&server, &bytes);
        }
    }
    assert_eq!(server.stored_files(), 0);
}

#[test]
fn a_members_name_never_becomes_a_path() {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, text) in [("../../dose.csv", "0,0,1"), ("../structures.csv", "Target,0")] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    let (server, zip) = (Server::start(), archive.finish().unwrap().into_inner());
    let case = server.post_form("/v1/cases", &[("dose", "../../case.zip".into(), zip)]).expect(201);
    assert_eq!((&case["structures"], server.stored_files()), (&json!({"Target": 1}), 1));
    assert!(["dose.csv", "case.zip"].iter().all(|name| !server.site.path().join(name).exists()));
}
