//! The kinds of convex term, a file for each. A new kind implements `Kind` and gets a line in `shapes!`.
//!
//! A term is a function of residuals e. `mean` weighs them by their shares, and (e)₊ is max(e, 0).

mod absolute;
mod cost;
mod exponential;
mod hinge;
mod inverse;
mod kind;
mod max;
mod mean;
mod means;
mod norm;
mod soft_min;
mod square;
mod squared_norm;
mod tail_mean;
#[cfg(test)]
mod tests;

pub use cost::{Cost, positive_root};
pub use kind::{Conjugate, Kind, Lowering};
pub use means::power;

/// Defines `Shape`, and passes each of `Kind`'s methods on to the variant's kind.
macro_rules! shapes {
    ($($name:ident $(($parameter:ident: $type:ty))? in $file:ident),* $(,)?) => {
        /// A kind of term, with its parameter.
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub enum Shape { $($name $(($type))?),* }

        impl Shape {
            fn with<T>(self, call: impl FnOnce(&dyn Kind) -> T) -> T {
                match self { $(Self::$name $(($parameter))? => call(&$file::$name { $($parameter)? })),* }
            }
        }
    };
}

shapes! {
    Mean in mean,
    Square in square,
    Hinge(p: f64) in hinge,
    Absolute(p: f64) in absolute,
    Inverse(p: f64) in inverse,
    Exponential(rate: f64) in exponential,
    Max in max,
    TailMean(tail: f64) in tail_mean,
    Norm(p: f64) in norm,
    SquaredNorm(p: f64) in squared_norm,
    SoftMin(p: f64) in soft_min,
}

impl Kind for Shape {
    fn value(&self, e: &[f64], shares: &[f64]) -> f64 {
        self.with(|kind| kind.value(e, shares))
    }

    fn gradient(&self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        self.with(|kind| kind.gradient(e, shares))
    }

    fn floor(&self, least: f64) -> f64 {
        self.with(|kind| kind.floor(least))
    }

    fn size_at(&self, residual: f64) -> f64 {
        self.with(|kind| kind.size_at(residual))
    }

    fn lowering(&self) -> Lowering {
        self.with(|kind| kind.lowering())
    }

    fn conjugate(&self, weight: f64, shares: &[f64], z: &mut [f64]) -> Conjugate {
        self.with(|kind| kind.conjugate(weight, shares, z))
    }

    fn product_cap(&self, room: f64, least_share: f64, largest_offset: f64) -> f64 {
        self.with(|kind| kind.product_cap(room, least_share, largest_offset))
    }

    fn superlinear_signs(&self) -> &'static [f64] {
        self.with(|kind| kind.superlinear_signs())
    }
}
