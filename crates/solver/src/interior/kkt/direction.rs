//! What solving the Newton system gives.

/// A solution w, with A·w on the weighted rows and the system's product with w.
#[derive(Clone)]
pub struct Solved {
    pub w: Vec<f64>,
    pub r: Vec<f64>,
    pub(super) image: Vec<f64>,
}

/// The change of the variables, and of each pair's slack and multiplier.
#[derive(Clone)]
pub struct Direction {
    pub solved: Solved,
    pub s: Vec<f64>,
    pub z: Vec<f64>,
}
