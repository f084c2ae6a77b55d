//! A dense symmetric matrix, laid out for the block kernel that builds and factors it.
//!
//! The upper triangle is cut into strips of `WIDTH` columns. Strip s holds rows 0..(s+1)·WIDTH,
//! one after another. Entries below the diagonal are scratch space.

use super::simd::{Isa, Lanes, Real, Simd, dispatched, prefetch};
use rayon::prelude::*;

pub const WIDTH: usize = 32;
/// Factors of a block product under this become zero: the product of two would be subnormal, which is very slow.
pub(super) const TINY: f64 = 1e-17;

/// One row of a strip, on a cache line's boundary.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub struct Line<T>(pub [T; WIDTH]);

#[derive(Clone, Default)]
pub struct Symmetric<T> {
    size: usize,
    lines: Vec<Line<T>>,
}

pub(super) fn strip_start(strip: usize) -> usize {
    WIDTH * strip * (strip + 1) / 2
}

impl<T: Real> Symmetric<T> {
    pub fn zeros(size: usize) -> Self {
        let count = strip_start(size.div_ceil(WIDTH));
        Self { size, lines: rayon::iter::repeat_n(Line::default(), count).with_min_len(4096).collect() }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.lines.as_slice())
    }

    pub(super) fn strips(&self) -> usize {
        self.size.div_ceil(WIDTH)
    }

    pub(super) fn strip(&self, strip: usize) -> &[Line<T>] {
        &self.lines[strip_start(strip)..strip_start(strip + 1)]
    }

    pub(super) fn strips_mut(&mut self) -> Vec<&mut [Line<T>]> {
        let (strips, mut rest) = (self.strips(), self.lines.as_mut_slice());
        (1..=strips).filter_map(|count| rest.split_off_mut(..count * WIDTH)).collect()
    }

    pub(super) fn as_mut_ptr(&mut self) -> *mut Line<T> {
        self.lines.as_mut_ptr()
    }

    /// The entry at `row` ≤ `column`.
    pub fn get(&self, row: usize, column: usize) -> f64 {
        self.lines[strip_start(column / WIDTH) + row].0[column % WIDTH].to_f64()
    }

    /// Adds to the entry at `row` ≤ `column`.
    pub fn add(&mut self, row: usize, column: usize, value: f64) {
        self.lines[strip_start(column / WIDTH) + row].0[column % WIDTH] += T::from_f64(value);
    }

    /// Becomes diag(scale) · Σ weight · part[picked, picked] · diag(scale), padded with zeros to `size`. `picked` rises.
    pub fn set_scaled_sum(&mut self, size: usize, parts: &[(f64, &Symmetric<f32>)], picked: &[u32], scale: &[f64]) {
        self.size = size;
        self.lines.resize(strip_start(self.strips()), Line::default());
        let set_strip = |(strip, lines): (usize, &mut [Line<T>])| {
            lines.fill(Line::default());
            let Some(columns) = picked.chunks(WIDTH).nth(strip) else { return };
            for (weight, part) in parts {
                let factors: [f64; WIDTH] =
                    std::array::from_fn(|lane| weight * scale.get(strip * WIDTH + lane).unwrap_or(&0.0));
                if picked.len() == part.size {
                    for ((to, from), scale) in lines.iter_mut().zip(part.strip(strip)).zip(scale) {
                        (0..WIDTH).for_each(|lane| {
                            to.0[lane] += T::from_f64(f64::from(from.0[lane]) * factors[lane] * scale)
                        });
                    }
                    continue;
                }
                let sources: Vec<_> = columns
                    .iter()
                    .map(|&column| (part.strip(column as usize / WIDTH), column as usize % WIDTH))
                    .collect();
                for (a, ((line, &row), scale)) in lines.iter_mut().zip(picked).zip(scale).enumerate() {
                    let entries = line.0.iter_mut().zip(&sources).zip(factors);
                    for ((to, (from, lane)), factor) in entries.skip(a.saturating_sub(strip * WIDTH)) {
                        *to += T::from_f64(f64::from(from[row as usize].0[lane % WIDTH]) * factor * scale);
                    }
                }
            }
        };
        self.strips_mut().into_par_iter().enumerate().with_max_len(2).for_each(set_strip);
    }

    /// sum += weight · self · x
    pub fn add_product(&self, isa: Isa, weight: f64, x: &[f64], sum: &mut [f64]) {
        let mut padded = x[..self.size].to_vec();
        padded.resize(self.strips() * WIDTH, 0.0);
        // Taking every eighth strip gives each task the same share of long and short ones.
        let tasks = if self.strips() < 16 { 1 } else { 8 };
        let task = |first: usize| {
            let mut partial = vec![0.0; padded.len()];
            for strip in (first..self.strips()).step_by(tasks) {
                let (lines, start) = (self.strip(strip), strip * WIDTH);
                let (above, own) = partial.split_at_mut(start);
                strip_products(isa, &lines[..start], &padded[..start], &padded[start..], above, own);
                let mut diagonal = [Line::default(); WIDTH];
                for (a, (to, from)) in diagonal.iter_mut().zip(&lines[start..]).enumerate() {
                    to.0[a + 1..].copy_from_slice(&from.0[a + 1..]);
                    own[a] += from.0[a].to_f64() * padded[start + a];
                }
                let mut per_line = [0.0; WIDTH];
                strip_products(isa, &diagonal, &padded[start..start + WIDTH], &padded[start..], &mut per_line, own);
                super::vector::axpy(1.0, &per_line, own);
            }
            partial
        };
        let partials: Vec<_> = (0..tasks).into_par_iter().map(task).collect();
        partials.iter().for_each(|partial| super::vector::axpy(weight, &partial[..self.size], sum));
    }
}

dispatched! {
    /// With B the lines: per_line += B·across and per_lane += Bᵀ·down. An empty input skips its product.
    pub(super) fn strip_products(lines: &[Line<T>], down: &[f64], across: &[f64], per_line: &mut [f64], per_lane: &mut [f64]) = strip_products_body
}

#[inline(always)]
unsafe fn strip_products_body<S: Simd, T: Real>(
    lines: &[Line<T>],
    down: &[f64],
    across: &[f64],
    per_line: &mut [f64],
    per_lane: &mut [f64],
) {
    assert!(across.is_empty() || across.len() >= WIDTH);
    assert!(down.is_empty() || per_lane.len() >= WIDTH);
    let (n, vectors) = (S::F64::N, WIDTH / S::F64::N);
    unsafe {
        let zero = S::F64::splat(0.0);
        let (mut lane_sums, mut factors) = ([zero; WIDTH / 2], [zero; WIDTH / 2]);
        for (v, factor) in factors.iter_mut().enumerate().take(if across.is_empty() { 0 } else { vectors }) {
            *factor = S::F64::load(across.as_ptr().add(v * n));
        }
        for (k, line) in lines.iter().enumerate() {
            for byte in (0..size_of::<Line<T>>()).step_by(64) {
                prefetch::<false>(line.0.as_ptr().cast::<u8>().wrapping_add(4096 + byte));
            }
            let (weight, mut line_sum) = (S::F64::splat(down.get(k).copied().unwrap_or(0.0)), zero);
            for v in 0..vectors {
                let value = T::load_f64::<S>(line.0.as_ptr().add(v * n));
                lane_sums[v] = lane_sums[v].add_product(value, weight);
                line_sum = line_sum.add_product(value, factors[v]);
            }
            if !across.is_empty() {
                per_line[k] += line_sum.sum();
            }
        }
        for (v, sum) in lane_sums.iter().enumerate().take(if down.is_empty() { 0 } else { vectors }) {
            let to = per_lane.as_mut_ptr().add(v * n);
            S::F64::load(to).add_product(*sum, S::F64::splat(1.0)).store(to);
        }
    }
}

dispatched! {
    /// block += sign · aᵀb, where `block` has `WIDTH` lines. Nearly all dense arithmetic is here.
    pub(super) fn add_block_product(a: &[Line<T>], b: &[Line<T>], sign: T, block: &mut [Line<T>]) = block_product_body
}

#[inline(always)]
pub(super) unsafe fn block_product_body<S: Simd, T: Real>(
    a: &[Line<T>],
    b: &[Line<T>],
    sign: T,
    block: &mut [Line<T>],
) {
    assert!(block.len() == WIDTH);
    let n = T::Vector::<S>::N;
    unsafe {
        for lane in (0..WIDTH).step_by(2 * n) {
            for row in (0..WIDTH).step_by(S::BLOCK_ROWS) {
                let mut sums = [[T::Vector::<S>::splat(T::default()); 2]; 8];
                (row..row + S::BLOCK_ROWS)
                    .flat_map(|row| [(row, lane), (row, lane + n)])
                    .for_each(|(row, lane)| prefetch::<true>(&raw const block[row].0[lane]));
                for (a, b) in a.iter().zip(b) {
                    prefetch::<true>(std::ptr::from_ref(a).wrapping_add(10).cast::<T>().wrapping_add(row));
                    prefetch::<true>(std::ptr::from_ref(b).wrapping_add(10).cast::<T>().wrapping_add(lane));
                    prefetch::<true>(std::ptr::from_ref(b).wrapping_add(10).cast::<T>().wrapping_add(lane + n));
                    let b = [
                        T::Vector::<S>::load(b.0.as_ptr().add(lane)),
                        T::Vector::<S>::load(b.0.as_ptr().add(lane + n)),
                    ];
                    for (k, sums) in sums.iter_mut().enumerate().take(S::BLOCK_ROWS) {
                        let a = T::Vector::<S>::splat(*a.0.as_ptr().add(row + k));
                        *sums = [sums[0].add_product(a, b[0]), sums[1].add_product(a, b[1])];
                    }
                }
                for (k, sums) in sums.iter().enumerate().take(S::BLOCK_ROWS) {
                    for (half, sum) in sums.iter().enumerate() {
                        let to = block[row + k].0.as_mut_ptr().add(lane + half * n);
                        T::Vector::<S>::load(to).add_product(*sum, T::Vector::<S>::splat(sign)).store(to);
                    }
                }
            }
        }
    }
}
