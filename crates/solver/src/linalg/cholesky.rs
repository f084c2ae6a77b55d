//! Blocked, parallel Cholesky factorisation H = UᵀU, in place.

use super::simd::{Isa, Lanes, Real, Simd, dispatched};
use super::symmetric::{Line, Symmetric, WIDTH, add_block_product, strip_products};
use super::{Interrupt, vector};
use rayon::prelude::*;

/// Strips eliminated together: two such panels of f32 fill a first-level cache.
const PANEL: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FactorError {
    NotPositive,
    Interrupted,
}

/// Fill `matrix`, call `factor`, then `solve`.
#[derive(Default)]
pub struct Cholesky<T> {
    pub matrix: Symmetric<T>,
}

impl<T: Real> Cholesky<T> {
    pub fn factor(&mut self, isa: Isa, interrupt: Interrupt) -> Result<(), FactorError> {
        let size = self.matrix.size();
        (size..size.next_multiple_of(WIDTH)).for_each(|padding| self.matrix.add(padding, padding, 1.0));
        let minus = T::from_f64(-1.0);
        let mut strips = self.matrix.strips_mut();
        for first in (0..strips.len()).step_by(PANEL) {
            if interrupt() {
                return Err(FactorError::Interrupted);
            }
            let (top, count) = (first * WIDTH, PANEL.min(strips.len() - first));
            let (panel, later) = strips[first..].split_at_mut(count);
            for k in 0..count {
                let (done, rest) = panel.split_at_mut(k);
                eliminate(isa, done, top, rest[0]);
                let (above, block) = rest[0][top..].split_at_mut(k * WIDTH);
                add_block_product(isa, above, above, minus, block);
                factor_block(block)?;
            }
            later.par_iter_mut().for_each(|strip| eliminate(isa, panel, top, strip));
            let (solved, trailing): (Vec<_>, Vec<_>) =
                later.iter_mut().map(|strip| strip[top..].split_at_mut(count * WIDTH)).unzip();
            trailing.into_par_iter().enumerate().rev().with_max_len(1).for_each(|(j, lines)| {
                for (i, block) in lines.chunks_exact_mut(WIDTH).enumerate() {
                    add_block_product(isa, solved[i], solved[j], minus, block);
                }
            });
        }
        Ok(())
    }

    /// Replaces b by H⁻¹b.
    pub fn solve(&self, isa: Isa, b: &mut [f64]) {
        let mut x = b.to_vec();
        x.resize(self.matrix.strips() * WIDTH, 0.0);
        for strip in 0..self.matrix.strips() {
            let (above, block) = self.matrix.strip(strip).split_at(strip * WIDTH);
            let (known, own) = x.split_at_mut(strip * WIDTH);
            let mut sums = [0.0; WIDTH];
            strip_products(isa, above, known, &[], &mut [], &mut sums);
            vector::axpy(-1.0, &sums, own);
            for (a, line) in block.iter().enumerate() {
                own[a] /= line.0[a].to_f64();
                (a + 1..WIDTH).for_each(|b| own[b] -= line.0[b].to_f64() * own[a]);
            }
        }
        for strip in (0..self.matrix.strips()).rev() {
            let (above, block) = self.matrix.strip(strip).split_at(strip * WIDTH);
            let (pending, own) = x.split_at_mut(strip * WIDTH);
            for (a, line) in block.iter().enumerate().rev() {
                let known: f64 = (a + 1..WIDTH).map(|b| line.0[b].to_f64() * own[b]).sum();
                own[a] = (own[a] - known) / line.0[a].to_f64();
            }
            strip_products(isa, above, &[], &vector::scaled(-1.0, &own[..WIDTH]), pending, &mut []);
        }
        b.copy_from_slice(&x[..b.len()]);
    }
}

/// Turns the rows of `strip` that lie beside the factored `panel` into rows of U.
fn eliminate<T: Real>(isa: Isa, panel: &[&mut [Line<T>]], top: usize, strip: &mut [Line<T>]) {
    for (k, factored) in panel.iter().enumerate() {
        let (above, rest) = strip[top..].split_at_mut(k * WIDTH);
        let (beside, diagonal) = factored[top..].split_at(k * WIDTH);
        add_block_product(isa, beside, above, T::from_f64(-1.0), &mut rest[..WIDTH]);
        substitute(isa, diagonal, &mut rest[..WIDTH]);
    }
}

dispatched! {
    /// block = diagonal⁻ᵀ · block
    fn substitute(diagonal: &[Line<T>], block: &mut [Line<T>]) = substitute_body
}

#[inline(always)]
unsafe fn substitute_body<S: Simd, T: Real>(diagonal: &[Line<T>], block: &mut [Line<T>]) {
    assert!(diagonal.len() == WIDTH && block.len() == WIDTH);
    let (zero, n) = (T::default(), T::Vector::<S>::N);
    let at = block.as_mut_ptr().cast::<T>();
    // Four rows at a time stay in registers while the rows above them are subtracted.
    for lane in (0..WIDTH).step_by(2 * n) {
        for top in (0..WIDTH).step_by(4) {
            unsafe {
                let place = |row: usize, half: usize| at.add(row * WIDTH + lane + half * n);
                let mut sums = [[T::Vector::<S>::splat(zero); 2]; 4];
                for (above, pivots) in diagonal.iter().enumerate().take(top + 4) {
                    if above >= top {
                        let inverse = T::from_f64(1.0) / pivots.0[above];
                        for k in (0..4).filter(|k| top + k == above) {
                            for (half, &sum) in sums[k].iter().enumerate() {
                                let rest = T::Vector::<S>::load(place(above, half))
                                    .add_product(sum, T::Vector::<S>::splat(T::from_f64(-1.0)));
                                T::Vector::<S>::splat(zero)
                                    .add_product(rest, T::Vector::<S>::splat(inverse))
                                    .store(place(above, half));
                            }
                        }
                    }
                    let solved = [T::Vector::<S>::load(place(above, 0)), T::Vector::<S>::load(place(above, 1))];
                    for (k, sums) in sums.iter_mut().enumerate() {
                        let pivot = T::Vector::<S>::splat(pivots.0[top + k]);
                        *sums = [sums[0].add_product(pivot, solved[0]), sums[1].add_product(pivot, solved[1])];
                    }
                }
            }
        }
    }
}

fn factor_block<T: Real>(block: &mut [Line<T>]) -> Result<(), FactorError> {
    for a in 0..WIDTH {
        let pivot = block[a].0[a].to_f64();
        if !(pivot > 0.0 && pivot.is_finite()) {
            return Err(FactorError::NotPositive);
        }
        let inverse = T::from_f64(pivot.sqrt().recip());
        block[a].0[..a].fill(T::default());
        let row = block[a].0.map(|value| value * inverse);
        block[a].0 = row;
        for (line, &factor) in block.iter_mut().zip(&row).skip(a + 1) {
            line.0.iter_mut().zip(row).for_each(|(to, value)| *to = *to - factor * value);
        }
    }
    Ok(())
}
