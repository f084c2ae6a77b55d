//! A strip of packed rows in 16-bit integers, of which x86-64 multiplies twice as many in a cycle as of f32.
//!
//! Each column is scaled to a Euclidean length that just fits, so by Cauchy-Schwarz no sum overflows. The product is
//! the exact Gram matrix of the rounded rows. Those differ from 128 true ones by 10⁻⁸ of a column's squared length.

use super::simd::{Isa, Lanes, PairLanes, Real, Simd, dispatched};
use super::symmetric::{Line, TINY, WIDTH};

/// Arm multiplies f32 as fast.
pub(super) const IS_FASTER: bool = cfg!(target_arch = "x86_64");

/// A column's length, which leaves room for rounding.
const LENGTH: f32 = 32_700.0;

#[derive(Default, Clone)]
pub(super) struct Quantised {
    /// Two rows in each line.
    pairs: Vec<Line<i32>>,
    /// What a one stands for in each column.
    units: Line<f32>,
}

dispatched! {
    pub(super) fn quantise(lines: &[Line<T>], strip: &mut Quantised) = quantise_body
}

/// Plain loops, which the compiler vectorises for each instruction set.
#[inline(always)]
#[allow(clippy::extra_unused_type_parameters, reason = "`dispatched!` passes an instruction set")]
unsafe fn quantise_body<S: Simd, T: Real>(lines: &[Line<T>], strip: &mut Quantised) {
    /// Adding this leaves the nearest integer in the low bits of an f32.
    const ROUNDER: f32 = (3 << 22) as f32;
    let single = |line: &Line<T>, lane: usize| line.0[lane].to_f64() as f32;
    let mut squares = [0.0f32; WIDTH];
    for line in lines {
        (0..WIDTH).for_each(|lane| squares[lane] += single(line, lane) * single(line, lane));
    }
    strip.units.0 =
        squares.map(|squares| squares.sqrt() / LENGTH).map(|unit| if unit < TINY as f32 { 0.0 } else { unit });
    let factors = strip.units.0.map(|unit| if unit > 0.0 { unit.recip() } else { 0.0 });
    let rounded = |line: &Line<T>, lane: usize| (single(line, lane) * factors[lane] + ROUNDER).to_bits() & 0xFFFF;
    strip.pairs.resize(lines.len().div_ceil(2), Line::default());
    for (pair, rows) in strip.pairs.iter_mut().zip(lines.chunks(2)) {
        let (low, high) = (rows[0], rows.get(1).copied().unwrap_or_default());
        (0..WIDTH).for_each(|lane| pair.0[lane] = (rounded(&low, lane) | rounded(&high, lane) << 16) as i32);
    }
}

impl Quantised {
    /// block = selfᵀ · other, where `block` has `WIDTH` lines.
    #[inline(always)]
    pub unsafe fn set_product<S: Simd, T: Real>(&self, other: &Self, block: &mut [Line<T>]) {
        let (n, mut products) = (S::F32::N, [Line::<i32>::default(); WIDTH]);
        for lane in (0..WIDTH).step_by(2 * n) {
            for row in (0..WIDTH).step_by(S::BLOCK_ROWS) {
                unsafe {
                    let mut sums = [[S::Pairs::splat(0); 2]; 8];
                    for (a, b) in self.pairs.iter().zip(&other.pairs) {
                        let b = [S::Pairs::load(b.0.as_ptr().add(lane)), S::Pairs::load(b.0.as_ptr().add(lane + n))];
                        for (k, sums) in sums.iter_mut().enumerate().take(S::BLOCK_ROWS) {
                            let a = S::Pairs::splat(*a.0.as_ptr().add(row + k));
                            *sums = [sums[0].add_products(a, b[0]), sums[1].add_products(a, b[1])];
                        }
                    }
                    for (k, sums) in sums.iter().enumerate().take(S::BLOCK_ROWS) {
                        let to = products[row + k].0.as_mut_ptr().add(lane);
                        sums[0].store(to);
                        sums[1].store(to.add(n));
                    }
                }
            }
        }
        let across = other.units.0.map(|unit| T::from_f64(unit.into()));
        for ((line, products), down) in block.iter_mut().zip(&products).zip(self.units.0) {
            let down = T::from_f64(down.into());
            (0..WIDTH).for_each(|lane| line.0[lane] = T::from_f64(products.0[lane].into()) * across[lane] * down);
        }
    }
}
