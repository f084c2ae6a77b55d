//! A group of rows laid out as strips over the columns that they touch, ready for the block kernel.

use super::columns::{Columns, LEFT_OUT};
use super::quantised::{self, Quantised, quantise};
use super::simd::{Isa, Lanes, Real, Simd, dispatched, prefetch};
use super::symmetric::{Line, Symmetric, TINY, WIDTH, block_product_body, strip_start};
use rayon::prelude::*;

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
    /// The same strips, if they have been rounded.
    quantised: Vec<Quantised>,
    is_quantised: bool,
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
        (self.rows, self.filled, self.positions, self.is_quantised) = (rows, 0, positions, false);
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

    /// Rounds f32 rows to 16 bits, where that makes their product faster.
    pub fn quantise(&mut self, isa: Isa) {
        self.is_quantised = quantised::IS_FASTER && size_of::<T>() == size_of::<f32>();
        if self.is_quantised {
            self.quantised.resize(self.quantised.len().max(self.positions.len().div_ceil(WIDTH)), Quantised::default());
            self.lines
                .chunks(self.rows)
                .zip(&mut self.quantised)
                .for_each(|(lines, strip)| quantise(isa, lines, strip));
        }
    }

    /// target += PᵀP
    pub fn add_product(&self, isa: Isa, target: &mut Symmetric<T>) {
        assert!(
            self.positions.is_sorted_by(|a, b| a < b)
                && self.positions.last().is_none_or(|&last| (last as usize) < target.size())
        );
        let target = &Shared(target.as_mut_ptr().cast::<T>());
        let mut registers = vec![Vec::new(); self.positions.len().div_ceil(WIDTH)];
        find_registers::<T>(isa, &self.positions, &mut registers);
        (0..registers.len())
            .into_par_iter()
            .with_max_len(1)
            .for_each(|strip| add_strip_products(isa, self, strip, &registers, target));
    }
}

struct Shared<T>(*mut T);
// SAFETY: each task reads and writes the target rows of its own packed strip only.
unsafe impl<T> Sync for Shared<T> {}

/// One register's width of the target's columns, and the lanes of a packed strip that fall in it.
#[derive(Clone)]
struct Register {
    first_column: usize,
    /// Of its values in the target's first row.
    offset: usize,
    first_lane: usize,
    mask: u16,
}

dispatched! {
    fn find_registers(positions: &[u32], of_strips: &mut [Vec<Register>]) = find_registers_body
}

#[inline(always)]
unsafe fn find_registers_body<S: Simd, T: Real>(positions: &[u32], of_strips: &mut [Vec<Register>]) {
    let n = T::Vector::<S>::N;
    for (columns, registers) in positions.chunks(WIDTH).zip(of_strips) {
        let mut first_lane = 0;
        for run in columns.chunk_by(|a, b| *a as usize / n == *b as usize / n) {
            let first_column = run[0] as usize / n * n;
            let mask = run.iter().fold(0u16, |mask, &column| mask | 1 << (column as usize - first_column));
            let offset = strip_start(first_column / WIDTH) * WIDTH + first_column % WIDTH;
            registers.push(Register { first_column, offset, first_lane, mask });
            first_lane += run.len();
        }
    }
}

dispatched! {
    /// Adds the product of strip `left` with itself and each later strip to the target.
    fn add_strip_products(pack: &Pack<T>, left: usize, registers: &[Vec<Register>], target: &Shared<T>) = add_strip_products_body
}

#[inline(always)]
unsafe fn add_strip_products_body<S: Simd, T: Real>(
    pack: &Pack<T>,
    left: usize,
    registers: &[Vec<Register>],
    target: &Shared<T>,
) {
    let rows = &pack.positions[left * WIDTH..pack.positions.len().min((left + 1) * WIDTH)];
    let lines = |strip: usize| &pack.lines[strip * pack.rows..][..pack.rows];
    // A register may be loaded from past the last lane, hence the spare line.
    let mut block = [Line::<T>::default(); WIDTH + 1];
    for (right, registers) in registers.iter().enumerate().skip(left) {
        let place = |register: &Register, row: u32| target.0.wrapping_add(register.offset + row as usize * WIDTH);
        for same_line in registers.chunk_by(|a, b| a.offset * size_of::<T>() / 64 == b.offset * size_of::<T>() / 64) {
            rows.iter().for_each(|&row| prefetch::<false>(place(&same_line[0], row)));
        }
        if pack.is_quantised {
            unsafe { pack.quantised[left].set_product::<S, T>(&pack.quantised[right], &mut block[..WIDTH]) };
        } else {
            block.fill(Line::default());
            unsafe { block_product_body::<S, T>(lines(left), lines(right), T::from_f64(1.0), &mut block[..WIDTH]) };
        }
        for register in registers {
            // A strip of the target ends with its diagonal block, whose lower half is scratch space.
            let end = register.first_column + T::Vector::<S>::N;
            let count = if right == left { rows.partition_point(|&row| (row as usize) < end) } else { rows.len() };
            for (line, &row) in rows[..count].iter().enumerate() {
                unsafe {
                    let from = block.as_ptr().cast::<T>().add(line * WIDTH + register.first_lane);
                    T::Vector::<S>::add_spread(place(register, row), from, register.mask);
                }
            }
        }
    }
}
