//! Users' files to a case, and results to files. A format is told from the content, never the name.

mod ahead;
mod blocks;
pub mod charts;
mod cort;
mod goals;
mod hdf5;
mod limits;
pub mod mat;
mod mat5;
mod mat73;
mod matrad;
mod matrad_model;
mod matrix_market;
pub mod npy;
pub mod npz;
pub mod nrrd;
mod numbers;
mod portpy;
mod sheet;
mod sparse;
mod structures;
pub mod tables;
mod text;
mod transpose;
mod triplets;
mod unpack;
mod upload;

pub use goals::{GoalFile, choose_model};
pub use limits::Limits;
pub use text::decode;
pub use upload::{Part, Upload, name_matters};

use crate::plan::phantom::Phantom;
use crate::plan::{Code, InputError, Model, parse_json};
use std::io::ErrorKind;
use std::path::Path;

fn bad_file(detail: impl Into<String>) -> InputError {
    InputError::new(Code::InvalidFile, "", detail)
}

fn read_failed(error: std::io::Error) -> InputError {
    match error.kind() {
        ErrorKind::UnexpectedEof => bad_file("the file ends too soon; it is cut off"),
        ErrorKind::StorageFull => InputError::new(Code::StorageFull, "", "the disk is too full to unpack the file"),
        _ => bad_file(format!("the file is damaged or cannot be read: {error}")),
    }
}

/// A file of goals may also stand in the model's place.
pub fn read_model_and_goals(
    model: Option<Vec<u8>>,
    goals: Option<Vec<u8>>,
) -> Result<(Option<Model>, Option<GoalFile>), InputError> {
    let (model, goals) = if goals.is_none() && model.as_deref().is_some_and(goals::holds_goals) {
        (None, model)
    } else {
        (model, goals)
    };
    let read_model =
        |bytes: &[u8]| decode(bytes).and_then(|text| parse_json(&text)).map_err(|error| error.under("model"));
    Ok((model.as_deref().map(read_model).transpose()?, goals.as_deref().map(goals::read_goals).transpose()?))
}

/// The phantom as a user would upload it: each form field, file name and content.
pub fn phantom_files(phantom: &Phantom) -> std::io::Result<[(&'static str, &'static str, Vec<u8>); 3]> {
    Ok([
        ("dose", "dose.npz", npz::write_matrix(&phantom.matrix)?),
        ("structures", "structures.json", serde_json::to_vec(&phantom.structures)?),
        ("geometry", "geometry.json", serde_json::to_vec(&phantom.geometry)?),
    ])
}

/// Runs every reader that `bytes` could reach, under small limits. For the fuzzer.
#[cfg(feature = "internals")]
pub fn read_anything(bytes: &[u8], folder: &Path) -> Vec<InputError> {
    let limits = Limits { unpacked_bytes: 1 << 24, rows: 10_000, columns: 1000, nonzeros: 100_000, ..Limits::DEFAULT };
    let part = |field: &str, content: &[u8]| {
        std::fs::write(folder.join(field), content).expect("the folder should be writable");
        Part { field: field.into(), name: String::new(), path: folder.join(field) }
    };
    let read = |parts| Upload { parts, scratch: folder.into() }.read(&limits).map(std::sync::Arc::new);
    let as_dose = read(vec![part("dose", bytes), part("structures", br#"{"Target": [0]}"#)]);
    let as_structures = read(vec![part("dose", b"[[1], [2], [3], [4]]"), part("structures", bytes)]);
    let as_model = read(vec![part("dose", b"[[1], [2]]"), part("structures", b"Target,0,1")]).and_then(|case| {
        let (model, goals) = read_model_and_goals(Some(bytes.to_vec()), None)?;
        crate::plan::Plan::new(Some(case.clone()), choose_model(model, goals, Some(&case))?)
    });
    [as_dose.err(), as_structures.err(), as_model.err()].into_iter().flatten().collect()
}

pub fn read_small_file(path: &Path, limits: &Limits) -> Result<Vec<u8>, InputError> {
    let failed = |error| bad_file(format!("cannot read {}: {error}", path.display()));
    Limits::check(std::fs::metadata(path).map_err(failed)?.len(), limits.json_bytes, "bytes of JSON", "json-bytes")?;
    std::fs::read(path).map_err(failed)
}
