//! What a planning tool's files say of a case.

use crate::{Geometry, Stated, Structures};
use isodose_solver::linalg::Matrix;

#[derive(Default)]
pub struct Contents {
    pub matrices: Vec<Matrix>,
    pub structures: Option<Structures>,
    pub geometry: Geometry,
    pub stated: Stated,
    pub warnings: Vec<String>,
}
