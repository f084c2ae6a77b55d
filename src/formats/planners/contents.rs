//! What a planning tool's files say of a case.

use crate::linalg::Matrix;
use crate::plan::{Geometry, Stated, Structures};

#[derive(Default)]
pub struct Contents {
    pub matrices: Vec<Matrix>,
    pub structures: Option<Structures>,
    pub geometry: Geometry,
    pub stated: Stated,
    pub warnings: Vec<String>,
}
