//! MATLAB values, whichever file version they came from, and a writer for vectors.

use super::unpack::{File, Kind};
use super::{Limits, bad_file, mat5, mat73};
use crate::linalg::Matrix;
use crate::plan::InputError;
use indexmap::IndexMap;

/// A term has only a few parameters, and no other list of texts is used.
const MOST_TEXT_ROWS: usize = 16;

pub(super) type Fields = IndexMap<String, Value>;

#[derive(Debug, Default)]
pub(super) enum Value {
    /// In column-major order.
    Numbers {
        shape: Vec<usize>,
        values: Vec<f64>,
    },
    Text(String),
    Sparse(Matrix),
    /// In column-major order.
    Cell {
        rows: usize,
        items: Vec<Value>,
    },
    Structs(Vec<Fields>),
    /// A class object, a complex array, or something that was not asked for.
    #[default]
    Opaque,
}

/// Whether to read the field `name` of the field or variable `parent`. Planning files hold CT cubes
/// and further matrices that would only take memory.
pub(super) fn is_wanted(parent: &str, name: &str) -> bool {
    match parent {
        "" => !["ct", "resultGUI"].contains(&name) && !name.starts_with('#'),
        "dij" => ["physicalDose", "doseGrid", "ctGrid", "dimensions", "resolution", "beamNum", "rayNum", "quantities"]
            .contains(&name),
        "stf" => ["gantryAngle", "bixelWidth", "ray"].contains(&name),
        "ray" => name == "rayPos_bev",
        "pln" => name == "numOfFractions",
        _ => true,
    }
}

pub(super) fn read(file: &File, limits: &Limits) -> Result<Fields, InputError> {
    if file.kind == Kind::Mat5 { mat5::read(&file.path, limits) } else { mat73::read(&file.path, limits) }
}

impl Value {
    /// A character array. One of several rows, as SciPy makes of a list with any text in it, becomes a cell of them.
    pub fn characters(shape: &[usize], text: String) -> Self {
        let rows = shape.first().copied().unwrap_or(0);
        if !(2..=MOST_TEXT_ROWS).contains(&rows) || text.chars().nth(rows - 1).is_none() {
            return Self::Text(text);
        }
        let row = |first: usize| Self::Text(text.chars().skip(first).step_by(rows).collect());
        Self::Cell { rows, items: (0..rows).map(row).collect() }
    }

    /// A cell of one stands for its content, as MATLAB code that unwraps it would have it.
    fn unwrapped(&self) -> &Self {
        match self {
            Self::Cell { items, .. } if items.len() == 1 => items[0].unwrapped(),
            other => other,
        }
    }

    pub fn numbers(&self) -> &[f64] {
        if let Self::Numbers { values, .. } = self.unwrapped() { values } else { &[] }
    }

    pub fn number(&self) -> Option<f64> {
        self.numbers().first().copied()
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self.unwrapped() { Some(text) } else { None }
    }

    pub fn items(&self) -> &[Value] {
        if let Self::Cell { items, .. } = self { items } else { std::slice::from_ref(self) }
    }

    /// The elements of a struct array, or of a cell of structs.
    pub fn structs(&self) -> Vec<&Fields> {
        match self {
            Self::Structs(elements) => elements.iter().collect(),
            Self::Cell { items, .. } => items.iter().flat_map(Self::structs).collect(),
            _ => Vec::new(),
        }
    }

    /// The first element's field; `Opaque` if there is none.
    pub fn field(&self, name: &str) -> &Value {
        self.structs().first().map_or(&Self::Opaque, |fields| field(fields, name))
    }

    /// Moves out every sparse matrix, with the path to it.
    pub fn take_sparse(&mut self, path: &str, found: &mut Vec<(String, Matrix)>) {
        match self {
            Self::Cell { items, .. } => items.iter_mut().for_each(|item| item.take_sparse(path, found)),
            Self::Structs(elements) => elements
                .iter_mut()
                .flatten()
                .for_each(|(name, value)| value.take_sparse(&format!("{path}.{name}"), found)),
            Self::Sparse(_) => {
                if let Self::Sparse(matrix) = std::mem::take(self) {
                    found.push((path.to_owned(), matrix));
                }
            }
            _ => {}
        }
    }
}

pub(super) fn field<'a>(fields: &'a Fields, name: &str) -> &'a Value {
    fields.get(name).unwrap_or(&Value::Opaque)
}

/// The file's one sparse matrix, or else its one variable if that is a dense matrix.
pub(super) fn only_matrix(mut variables: Fields, limits: &Limits) -> Result<Matrix, InputError> {
    let mut found = Vec::new();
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
            super::sparse::dense(shape, super::sparse::Major::Columns, limits, |_| {
                Ok(columns.next().unwrap_or_default().to_vec())
            })
        }
        _ => Err(bad_file(format!(
            "the file holds no `dij` and no sparse matrix, but {:?}",
            variables.keys().take(10).collect::<Vec<_>>()
        ))),
    }
}

/// A version 5 file with `values` for one fraction as the column `name`, and `numOfFractions`.
pub fn write_per_fraction(name: &str, values: &[f64], fractions: Option<u32>) -> Vec<u8> {
    let fractions = f64::from(fractions.unwrap_or(1));
    let mut file = format!("{:<116}", "MATLAB 5.0 MAT-file, written by isodose").into_bytes();
    file.extend([0, 0, 0, 0, 0, 0, 0, 0, 0, 1, b'I', b'M']);
    for (name, values) in
        [(name, values.iter().map(|value| value / fractions).collect()), ("numOfFractions", vec![fractions])]
    {
        let words = |words: [u32; 2]| words.map(u32::to_le_bytes).concat();
        let data: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        let parts = [
            mat5::element(6, &words([6, 0])),
            mat5::element(5, &words([values.len() as u32, 1])),
            mat5::element(1, name.as_bytes()),
            mat5::element(9, &data),
        ];
        file.extend(mat5::element(14, &parts.concat()));
    }
    file
}
