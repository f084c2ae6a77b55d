//! Seeded damage to every fixture: a reader may refuse it, but never panic.

use super::*;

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
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(11));
    for original in paths.iter().map(|path| std::fs::read(path).unwrap()).chain(texts.map(Vec::from)) {
        for _ in 0..120 {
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
            assert!(
                read_anything(&bytes, folder.path()).iter().all(|error| !error.detail.contains(unpack::UNEXPECTED)),
                "{bytes:?}"
            );
        }
    }
}

#[test]
fn a_written_matrix_reads_back() {
    let (file, matrix) =
        (tempfile::NamedTempFile::new().unwrap(), crate::plan::phantom::Phantom::new(20.0, 30.0).matrix);
    std::fs::write(file.path(), npz::write_matrix(&matrix).unwrap()).unwrap();
    assert!(npz::read_matrix(file.path(), &Limits::DEFAULT).unwrap() == matrix);
}

#[test]
fn a_members_name_never_becomes_a_path() {
    let folder = tempfile::tempdir().unwrap();
    let (scratch, path) = (folder.path().join("a/b"), folder.path().join("case.zip"));
    std::fs::create_dir_all(&scratch).unwrap();
    let mut archive = zip::ZipWriter::new(std::fs::File::create(&path).unwrap());
    for (name, text) in [("../../dose.csv", "0,0,1"), ("../structures.csv", "Target,0")] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        std::io::Write::write_all(&mut archive, text.as_bytes()).unwrap();
    }
    archive.finish().unwrap();
    let case = Upload { scratch: scratch.clone(), ..Upload::from_path(&path).unwrap() }.read(&Limits::DEFAULT).unwrap();
    assert_eq!(case.summary().nonzeros, 1);
    assert_eq!([scratch, folder.path().join("a")].map(|folder| std::fs::read_dir(folder).unwrap().count()), [0, 1]);
}
