//! MATLAB's containers. `v5` and `v73` each read a file into the same `Value`s, for a planner's reader
//! to interpret.

mod v5;
mod v73;
mod value;

pub use v5::read_bytes;
pub use value::{Fields, Value, field};

use super::io::{File, Kind, Limits, bad_file};
use super::matrix::sparse;
use crate::InputError;
use isodose_solver::linalg::Matrix;

pub fn read(file: &File, limits: &Limits) -> Result<Fields, InputError> {
    if file.kind == Kind::Mat5 { v5::read(&file.path, limits) } else { v73::read(&file.path, limits) }
}

/// The file's one sparse matrix, or else its one variable if that is a dense matrix.
pub fn only_matrix(mut variables: Fields, limits: &Limits) -> Result<Matrix, InputError> {
    let mut found = Vec::new();
    variables.shift_remove("ct");
    variables.iter_mut().for_each(|(name, value)| value.take_sparse(name, &mut found));
    if found.len() > 1 {
        let names: Vec<&str> = found.iter().take(10).map(|entry| entry.0.as_str()).collect();
        return Err(bad_file(format!(
            "the file holds several sparse matrices ({}); save the dose matrix alone",
            names.join(", ")
        )));
    }
    match (found.pop(), variables.first()) {
        (Some((_, matrix)), _) => Ok(matrix),
        (None, Some((_, Value::Numbers { shape, values }))) if variables.len() == 1 && shape.len() == 2 => {
            let (shape, mut columns) =
                (limits.check_matrix(shape[0] as u64, shape[1] as u64, 0)?, values.chunks(shape[0].max(1)));
            sparse::dense(shape, sparse::Major::Columns, limits, |_| Ok(columns.next().unwrap_or_default().to_vec()))
        }
        _ => Err(bad_file(format!(
            "the file holds no `dij` and no sparse matrix, but {:?}",
            variables.keys().take(10).collect::<Vec<_>>()
        ))),
    }
}
