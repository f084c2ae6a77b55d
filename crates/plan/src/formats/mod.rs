//! Users' files to a case, and results to files. A format is told from the content, never the name.
//!
//! `upload` takes a set of files, has `unpack` open archives, and gives each file to a reader: one of
//! `planners`, `dicom` and `beam_data`, or `matrix` and `structures`. `pairing` tells each matrix's scenario.
//! Those stand on `matlab` and `io`. `goals` chooses a
//! model, with any `goal_sheet`, and `export` writes results.

mod beam_data;
mod dicom;
pub mod export;
mod goal_sheet;
mod goals;
mod io;
mod matlab;
mod matrix;
mod pairing;
mod planners;
mod structures;
mod unpack;
mod upload;

pub(crate) use beam_data::generic_beam_data;
pub use goals::{GoalFile, choose_model};
pub use io::{Limits, Part, decode, read_small_file};
pub use matrix::npy;
pub use upload::{Upload, identities};

use crate::case::Study;
use crate::pencil::{Computed, Request};
use crate::phantom::Phantom;
use crate::{Budget, InputError, Model, parse_json};
use isodose_solver::linalg::Matrix;
use matrix::sparse::{Repeats, Triplets};
use std::sync::Arc;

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

/// A checked matrix from its entries in any order.
pub fn matrix_of(
    (rows, columns): (usize, usize),
    entries: impl Iterator<Item = (usize, usize, f64)>,
) -> Result<Matrix, InputError> {
    let (shape, mut triplets) = (Limits::DEFAULT.check_matrix(rows as u64, columns as u64, 0)?, Triplets::default());
    entries.for_each(|(row, column, value)| triplets.push(row as u32, column as u32, value));
    triplets.into_matrix(shape, Repeats::Add)
}

/// With the study's own beam data, or the generic machine for the model's radiation.
pub fn request_on(study: &Arc<Study>, model: Model, budget: Budget) -> Result<Request, InputError> {
    let radiation = model.beams.as_ref().and_then(|beams| beams.radiation).unwrap_or_default();
    let data = study.beam_data.clone().map_or_else(|| generic_beam_data(radiation), Ok)?;
    Request::new(study.clone(), data, model, budget)
}

/// Gives `write` each file of an ordinary case with these matrices: its form field, its name and its content.
pub fn write_case(
    computed: &Computed,
    mut write: impl FnMut(&str, &str, &[u8]) -> std::io::Result<()>,
) -> std::io::Result<()> {
    for (number, matrices) in computed.matrices.iter().enumerate() {
        let kinds = [if number == 0 { "dose" } else { "scenario" }]
            .into_iter()
            .chain(computed.companions.iter().map(|own| own.name()));
        for (field, matrix) in kinds.zip(matrices) {
            let name = if number == 0 { format!("{field}.npz") } else { format!("{field}-{number}.npz") };
            write(field, &name, &matrix::npz::write_matrix(matrix)?)?;
        }
    }
    write(
        "structures",
        "structures.json",
        &serde_json::to_vec(&serde_json::json!({"structures": computed.structures}))?,
    )?;
    write("geometry", "geometry.json", &serde_json::to_vec(&computed.geometry)?)
}

/// The phantom as a user would upload it: each form field, file name and content.
pub fn phantom_files(phantom: &Phantom) -> std::io::Result<[(&'static str, &'static str, Vec<u8>); 3]> {
    Ok([
        ("dose", "dose.npz", matrix::npz::write_matrix(&phantom.matrix)?),
        ("structures", "structures.json", serde_json::to_vec(&phantom.structures)?),
        ("geometry", "geometry.json", serde_json::to_vec(&phantom.geometry)?),
    ])
}

/// Runs every reader that `bytes` could reach, under small limits. For the fuzzer.
#[cfg(feature = "fuzzing")]
pub fn read_anything(bytes: &[u8], folder: &std::path::Path) -> Vec<InputError> {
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
        crate::Plan::new(Some(case.clone()), choose_model(model, goals, Some(&case))?, crate::Budget::of(1000))
    });
    let grid = br#"{"grid": {"shape_zyx": [2, 1, 2], "spacing_mm": [9, 9, 9], "origin_mm": [0, 0, 0], "voxel_of_row": [0, 1, 2, 3]}}"#;
    let as_contours =
        read(vec![part("dose", b"[[1], [2], [3], [4]]"), part("structures", bytes), part("geometry", grid)]);
    let [as_dicom, as_beam_data] = ["dicom", "beam_data"].map(|field| read(vec![part(field, bytes)]).err());
    [as_dose.err(), as_structures.err(), as_model.err(), as_contours.err(), as_dicom, as_beam_data]
        .into_iter()
        .flatten()
        .collect()
}
