//! The convex form of a dose function, and the arguments that it is made from.

use crate::error::{Code, InputError};
use isodose_solver::Shape;

/// What a function's residuals are made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Voxels,
    MeanDose,
    Coefficients,
    Neighbours,
    /// The steps along each row of beamlets.
    LeafRows,
}

/// A function's value is shape(sign·input − offset) if it is convex, and minus that if it is concave.
#[derive(Debug, Clone, Copy)]
pub struct Form {
    pub source: Source,
    pub sign: f64,
    pub offset: f64,
    pub shape: Shape,
    pub is_concave: bool,
}

/// What a term gives its function.
pub struct Arguments {
    /// The function's, for messages.
    pub name: String,
    pub dose: Option<f64>,
    pub power: Option<f64>,
    pub alpha: Option<f64>,
    pub offset: f64,
    /// The term's volume, as a share of its structure.
    pub share: Option<f64>,
    /// Whether a dose can be negative.
    pub may_be_negative: bool,
}

pub fn required<T>(function: impl std::fmt::Display, field: &str, value: Option<T>) -> Result<T, InputError> {
    let missing = || InputError::missing("", format!("`{function}` needs `{field}`, and it must not be null"));
    value.ok_or_else(|| missing().under(field))
}

impl Arguments {
    pub fn required(&self, field: &str, value: Option<f64>) -> Result<f64, InputError> {
        required(&self.name, field, value)
    }

    pub fn dose(&self) -> Result<f64, InputError> {
        self.required("dose", self.dose)
    }

    pub fn convex_power(&self) -> Result<f64, InputError> {
        let power = self.power.unwrap_or(2.0);
        if power < 1.0 {
            let detail = format!("`power` is {power}, where `{}` is not convex; it must be at least 1", self.name);
            return Err(InputError::new(Code::NotConvex, "/power", detail));
        }
        Ok(power)
    }

    pub fn one_sided(&self) -> Result<Shape, InputError> {
        self.convex_power().map(Shape::Hinge)
    }

    pub fn two_sided(&self) -> Result<Shape, InputError> {
        self.convex_power().map(|power| if power == 2.0 { Shape::Square } else { Shape::Absolute(power) })
    }

    pub fn tail_mean(&self) -> Result<Shape, InputError> {
        self.required("volume", self.share).map(|share| if share < 1.0 { Shape::TailMean(share) } else { Shape::Mean })
    }
}

impl Form {
    /// shape(input − level)
    pub fn above(source: Source, level: f64, shape: Shape) -> Self {
        Self { source, sign: 1.0, offset: level, shape, is_concave: false }
    }

    /// shape(level − input)
    pub fn below(source: Source, level: f64, shape: Shape) -> Self {
        Self { source, sign: -1.0, offset: -level, shape, is_concave: false }
    }

    /// −shape(−dose)
    pub fn concave(shape: Shape) -> Self {
        Self { source: Source::Voxels, sign: -1.0, offset: 0.0, shape, is_concave: true }
    }
}
