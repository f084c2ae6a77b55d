//! Dense vector helpers.

use super::simd::{Isa, Real, Simd, dispatched};

/// Size past which a square could overflow.
pub const OVERFLOW: f64 = 1e100;

pub fn gathered(values: &[f64], places: &[u32]) -> Vec<f64> {
    places.iter().map(|&place| values[place as usize]).collect()
}

/// `length` zeros, but for the values at these places.
pub fn scattered(values: &[f64], places: &[u32], length: usize) -> Vec<f64> {
    let mut whole = vec![0.0; length];
    places.iter().zip(values).for_each(|(&place, &value)| whole[place as usize] = value);
    whole
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Independent partial sums let the compiler vectorise without reordering.
    let (a_blocks, a_rest) = a.as_chunks::<8>();
    let (b_blocks, b_rest) = b.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// Σ a·b·weights
pub fn weighted_dot(a: &[f64], b: &[f64], weights: &[f64]) -> f64 {
    let mut sum = 0.0;
    set_weighted_dot::<f64>(Isa::best(), a, b, weights, &mut sum);
    sum
}

dispatched! {
    fn set_weighted_dot(a: &[f64], b: &[f64], weights: &[f64], sum: &mut f64) = weighted_dot_body
}

#[inline(always)]
#[allow(clippy::extra_unused_type_parameters, reason = "`dispatched!` passes an instruction set and a precision")]
unsafe fn weighted_dot_body<S: Simd, T: Real>(a: &[f64], b: &[f64], weights: &[f64], sum: &mut f64) {
    let [(a, a_rest), (b, b_rest), (weights, weights_rest)] = [a, b, weights].map(<[f64]>::as_chunks::<16>);
    let mut sums = [0.0; 16];
    for ((a, b), weights) in a.iter().zip(b).zip(weights) {
        for lane in 0..16 {
            sums[lane] += a[lane] * b[lane] * weights[lane];
        }
    }
    let rest = a_rest.iter().zip(b_rest).zip(weights_rest).map(|((a, b), weight)| a * b * weight);
    *sum = sums.iter().sum::<f64>() + rest.sum::<f64>();
}

pub fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

pub fn max_abs(a: &[f64]) -> f64 {
    let ((blocks, rest), larger) = (a.as_chunks::<8>(), |max: f64, v: &f64| if v.abs() > max { v.abs() } else { max });
    let lanes =
        blocks.iter().fold([0.0; 8], |maxima, block| std::array::from_fn(|lane| larger(maxima[lane], &block[lane])));
    lanes.iter().chain(rest).fold(0.0, larger)
}

/// y += a·x
pub fn axpy(a: f64, x: &[f64], y: &mut [f64]) {
    add_multiple(Isa::best(), a, x, y);
}

dispatched! {
    fn add_multiple(a: T, x: &[T], y: &mut [T]) = add_multiple_body
}

#[inline(always)]
#[allow(clippy::extra_unused_type_parameters, reason = "`dispatched!` passes an instruction set")]
unsafe fn add_multiple_body<S: Simd, T: Real>(a: T, x: &[T], y: &mut [T]) {
    for (y, &x) in y.iter_mut().zip(x) {
        *y += a * x;
    }
}

pub fn scaled(a: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| a * x).collect()
}

pub fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}
