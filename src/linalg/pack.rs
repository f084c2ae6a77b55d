//! A group of rows laid out as strips over the columns that they touch, ready for the block kernel.

use super::columns::{Columns, LEFT_OUT};
use super::simd::{Isa, Lanes, Real, Simd, dispatched, prefetch};
use super::symmetric::{Line, Symmetric, WIDTH, block_product_body, strip_start};
use rayon::prelude::*;

/// Packed values under this become zero: their products would be subnormal, which is very slow.
const TINY: f64 = 1e-17;

/// Dense rows of equal length over some columns. Each is packed as √weight · (row − less).
pub(super) struct Rows<'a, V> {
    pub columns: &'a [u32],
    pub values: &'a [V],
    pub weights: &'a [f64],
    /// Empty for zeros.
    pub less: &'a [f64],
}

#[derive(Default)]
pub(super) struct Pack<T> {
    rows: usize,
    filled: usize,
    /// The rising columns of the target that the rows touch.
    positions: Vec<u32>,
    /// For each matrix column, its place in `positions`.
    slots: Vec<u32>,
    lines: Vec<Line<T>>,
    /// From a place in a row to a place in the pack, with a factor and what to subtract first.
    moves: Vec<(u32, u32, f64, f64)>,
}

impl<T: Real> Pack<T> {
    pub fn start(&mut self, positions: Vec<u32>, rows: usize, columns: &Columns) {
        self.slots.clear();
        self.slots.resize(columns.position.len(), LEFT_OUT);
        (0..)
            .zip(&positions)
            .for_each(|(slot, &position)| self.slots[columns.picked[position as usize] as usize] = slot);
        self.lines.clear();
        self.lines.resize(rows * positions.len().div_ceil(WIDTH), Line::default());
        (self.rows, self.filled, self.positions) = (rows, 0, positions);
    }

    /// Rows with no weight are passed over.
    pub fn push<V: Real>(&mut self, rows: &Rows<V>, columns: &Columns) {
        self.moves.clear();
        for (from, &column) in rows.columns.iter().enumerate() {
            let slot = self.slots[column as usize];
            if slot != LEFT_OUT {
                let to = slot as usize / WIDTH * self.rows * WIDTH + slot as usize % WIDTH;
                let scale = columns.scale[self.positions[slot as usize] as usize];
                self.moves.push((from as u32, to as u32, scale, rows.less.get(from).copied().unwrap_or(0.0)));
            }
        }
        // SAFETY: a line is `WIDTH` values with no padding.
        let flat =
            unsafe { std::slice::from_raw_parts_mut(self.lines.as_mut_ptr().cast::<T>(), self.lines.len() * WIDTH) };
        let stride = rows.values.len() / rows.weights.len();
        for (row, weight) in rows.weights.iter().enumerate().filter(|row| *row.1 != 0.0) {
            let (values, root) = (&rows.values[row * stride..], weight.sqrt());
            for &(from, to, scale, less) in &self.moves {
                let value = (values[from as usize].to_f64() - less) * scale * root;
                flat[to as usize + self.filled * WIDTH] = T::from_f64(if value.abs() < TINY { 0.0 } else { value });
            }
            self.filled += 1;
        }
    }

    /// target += PᵀP
    pub fn add_product(&self, isa: Isa, target: &mut Symmetric<T>) {
        assert!(
            self.positions.is_sorted_by(|a, b| a < b)
                && self.positions.last().is_none_or(|&last| (last as usize) < target.size())
        );
        let target = &Shared(target.as_mut_ptr().cast::<T>());
        let strips: Vec<Strip<T>> = self.lines.chunks(self.rows).zip(self.positions.chunks(WIDTH)).collect();
        (0..strips.len())
            .into_par_iter()
            .rev()
            .with_max_len(1)
            .for_each(|last| add_last_strip(isa, &strips[..=last], target));
    }
}

/// Packed lines, and the target's column for each lane.
type Strip<'a, T> = (&'a [Line<T>], &'a [u32]);

struct Shared<T>(*mut T);
// SAFETY: each task reads and writes the target columns of its own packed strip only.
unsafe impl<T> Sync for Shared<T> {}

dispatched! {
    /// Adds the last strip's product with each strip to the target.
    fn add_last_strip(strips: &[Strip<T>], target: &Shared<T>) = add_last_strip_body
}

#[inline(always)]
unsafe fn add_last_strip_body<S: Simd, T: Real>(strips: &[Strip<T>], target: &Shared<T>) {
    let Some(&(right, columns)) = strips.last() else { return };
    let n = T::Vector::<S>::N;
    // The target's registers that the columns fall in: first column, place in a row, first lane, mask.
    let mut registers = Vec::with_capacity(WIDTH);
    let mut lane = 0;
    for run in columns.chunk_by(|a, b| *a as usize / n == *b as usize / n) {
        let first = run[0] as usize / n * n;
        let mask = run.iter().fold(0u16, |mask, &column| mask | 1 << (column as usize - first));
        registers.push((first, strip_start(first / WIDTH) * WIDTH + first % WIDTH, lane, mask));
        lane += run.len();
    }
    for &(left, rows) in strips {
        for &(_, offset, ..) in &registers {
            rows.iter().for_each(|&row| prefetch::<false>(target.0.wrapping_add(offset + row as usize * WIDTH)));
        }
        let mut block = [Line::<T>::default(); WIDTH];
        unsafe { block_product_body::<S, T>(left, right, T::from_f64(1.0), &mut block) };
        for &(first, offset, lane, mask) in &registers {
            // A strip of the target ends with its diagonal block, whose lower half is scratch space.
            for (line, &row) in block.iter().zip(rows).take_while(|entry| (*entry.1 as usize) < first + n) {
                unsafe {
                    T::Vector::<S>::add_spread(
                        target.0.add(offset + row as usize * WIDTH),
                        line.0.as_ptr().add(lane),
                        mask,
                    )
                };
            }
        }
    }
}
