//! What a planning tool's files say of a case.

use crate::warning::Warning;
use crate::{Companion, Geometry, Stated, Structures};
use isodose_solver::linalg::Matrix;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Contents {
    pub matrices: Vec<Matrix>,
    /// Each with one matrix for each of those.
    pub companions: BTreeMap<Companion, Vec<Matrix>>,
    pub structures: Option<Structures>,
    pub geometry: Geometry,
    pub stated: Stated,
    pub warnings: Vec<Warning>,
}
