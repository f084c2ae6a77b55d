//! MATLAB values, whichever file version they came from.

use indexmap::IndexMap;
use isodose_solver::linalg::Matrix;

/// A term has only a few parameters, and no other list of texts is used.
const MOST_TEXT_ROWS: usize = 16;

const DIJ_FIELDS: &[&str] = &[
    "physicalDose",
    "mAlphaDose",
    "mSqrtBetaDose",
    "alphaDose",
    "sqrtBetaDose",
    "mLETDose",
    "ax",
    "bx",
    "alphax",
    "betax",
    "bixelNum",
    "doseGrid",
    "ctGrid",
    "dimensions",
    "resolution",
    "beamNum",
    "rayNum",
    "quantities",
    "RBE",
    "minMU",
    "maxMU",
    "numParticlesPerMU",
    "numOfParticlesPerMU",
];
const STF_FIELDS: &[&str] =
    &["gantryAngle", "bixelWidth", "ray", "radiationMode", "couchAngle", "isoCenter", "SAD", "machine"];
const PLN_FIELDS: &[&str] =
    &["numOfFractions", "radiationMode", "bioModel", "bioParam", "bioOptimization", "propOpt", "multScen", "machine"];
const DICOM_FIELDS: &[&str] = &[
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "PatientPosition",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "StudyDescription",
    "AccessionNumber",
    "ReferringPhysicianName",
    "FrameOfReferenceUID",
];

pub type Fields = IndexMap<String, Value>;

#[derive(Debug, Default)]
pub enum Value {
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
pub fn is_wanted(parent: &str, name: &str) -> bool {
    match parent {
        "" => name != "resultGUI" && !name.starts_with('#'),
        "ct" => ["dicomMeta", "dicomInfo"].contains(&name),
        "dicomMeta" | "dicomInfo" => DICOM_FIELDS.contains(&name),
        "dij" => DIJ_FIELDS.contains(&name),
        "stf" => STF_FIELDS.contains(&name),
        "ray" => ["rayPos_bev", "energy", "rangeShifter", "minMU", "numParticlesPerMU"].contains(&name),
        "pln" => PLN_FIELDS.contains(&name),
        _ => true,
    }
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

    /// Whether it is there, but as a class object.
    pub fn is_object(&self, field: &str) -> bool {
        self.structs().first().is_some_and(|fields| matches!(fields.get(field), Some(Self::Opaque)))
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

pub fn field<'a>(fields: &'a Fields, name: &str) -> &'a Value {
    fields.get(name).unwrap_or(&Value::Opaque)
}
