//! A patient's geometry, and pencil-beam dose in it. It knows nothing of files or models.
//!
//! `contours` become a `shape`, which may get a `margin` and has its volume in each voxel of a `lattice`. A `ct` gives
//! the `body` and the `density` that rays are traced through. A `beam` gets its beamlets by `placement`, and `photons`
//! or `particles` give their dose, which `rows` collects in a matrix.
//!
//! Lengths are in mm and angles in degrees. Points are in DICOM's patient axes: x to the left, y to the back and z to the head.

mod beam;
mod body;
mod contours;
mod ct;
mod density;
mod lattice;
mod margin;
pub mod particles;
pub mod photons;
pub mod placement;
mod rows;
mod shape;
mod table;
#[cfg(test)]
mod tests;

pub use beam::{Beam, Position};
pub use body::SKIN_HU;
pub use contours::{Contour, Reading, Slices};
pub use ct::Ct;
pub use density::{Density, GENERIC_CALIBRATION};
pub use lattice::Lattice;
pub use rows::{Columns, Rows};
pub use shape::{Keep, Shape};
pub use table::Table;

/// Along x, y and z.
pub type Point = [f64; 3];

fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// a + factor · b
fn moved(a: Point, factor: f64, b: Point) -> Point {
    [a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]]
}

fn cross(a: Point, b: Point) -> Point {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

fn length(a: Point) -> f64 {
    dot(a, a).sqrt()
}

fn unit(a: Point) -> Point {
    let length = length(a);
    a.map(|part| part / length)
}
