//! Matrices as SciPy, NumPy and text write them. Each reader gives raw arrays, and `sparse` checks
//! those and puts them in row order.

pub mod market;
pub mod npy;
pub mod npz;
pub mod sparse;
mod transpose;
pub mod triplets;
