//! Sparse and dense kernels. Work is cut into pieces that depend on the data alone and summed in a
//! fixed order, so a result has the same bits with any number of threads.
#![allow(unsafe_code)]

mod averaged;
mod cholesky;
mod cluster;
mod columns;
mod gram;
mod matrix;
mod pack;
mod pages;
mod panel;
mod quantised;
mod simd;
mod stack;
mod symmetric;
#[cfg(test)]
mod tests;
mod tile;
mod tiles;
pub mod vector;

pub use averaged::{Averaged, AveragedStack};
pub use cholesky::{Cholesky, FactorError};
pub use columns::Columns;
pub use gram::GramSum;
pub use matrix::{Csr, Matrix};
pub use pages::with_huge_pages;
pub use simd::{Isa, Real};
pub use stack::Stack;
pub use symmetric::Symmetric;
pub use tiles::Tiles;

/// Asked between pieces of a long kernel; `true` abandons it.
pub type Interrupt<'a> = &'a (dyn Fn() -> bool + Sync);

/// A kernel was abandoned on request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interrupted;
