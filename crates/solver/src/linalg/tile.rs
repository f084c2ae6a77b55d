//! A few similar rows, stored densely over the columns that any of them uses, and their products.
//! Values keep the user's precision; all arithmetic is in f64.

use super::matrix::{Csr, row_of};
use super::simd::{Isa, Lanes, Real, Simd, dispatched, prefetch};

pub const TILE_ROWS: usize = 16;
/// Rows are padded with zeros to whole registers of the widest instruction set.
const PAD: usize = 8;
/// Rows that share one sweep over the gathered x.
const BATCH: usize = 4;

pub struct Tile<T> {
    pub rows: usize,
    pub columns: Box<[u32]>,
    values: Box<[T]>,
}

impl<T: Real> Tile<T> {
    /// `slot` is scratch space of one entry a column, and `used` of one clear bit a column.
    pub fn new(csr: &Csr<T>, rows: &[u32], slot: &mut [u32], used: &mut [u64]) -> Self {
        for &row in rows {
            // Neighbouring columns share a word, so marking them in `used` directly would stall.
            row_of(csr, row as usize).0.iter().for_each(|&column| slot[column as usize] = u32::MAX);
        }
        for (word, slots) in used.iter_mut().zip(slot.chunks(64)) {
            if slots.iter().fold(0, |any, slot| any | slot) == u32::MAX {
                *word = slots.iter().enumerate().fold(0, |bits, (k, slot)| bits | u64::from(slot >> 31) << k);
            }
        }
        let mut columns = Vec::with_capacity(used.iter().map(|word| word.count_ones() as usize).sum());
        for (index, word) in used.iter_mut().enumerate() {
            while *word != 0 {
                let column = index * 64 + word.trailing_zeros() as usize;
                slot[column] = columns.len() as u32;
                columns.push(column as u32);
                *word &= *word - 1;
            }
        }
        let width = columns.len().next_multiple_of(PAD);
        let mut values = vec![T::default(); rows.len() * width];
        for (k, &row) in rows.iter().enumerate() {
            let (indices, entries) = row_of(csr, row as usize);
            let dense = &mut values[k * width..][..width];
            indices.iter().zip(entries).for_each(|(&column, &value)| dense[slot[column as usize] as usize] = value);
        }
        Self { rows: rows.len(), columns: columns.into(), values: values.into() }
    }

    /// The same rows over the columns at these rising places.
    pub fn keeping(&self, places: &[u32]) -> Self {
        let width = places.len().next_multiple_of(PAD);
        let mut values = Vec::with_capacity(self.rows * width);
        for row in (0..self.rows).map(|row| self.row(row)) {
            values.extend(places.iter().map(|&place| row[place as usize]));
            values.resize(values.len() + width - places.len(), T::default());
        }
        let columns = places.iter().map(|&place| self.columns[place as usize]).collect();
        Self { rows: self.rows, columns, values: values.into() }
    }

    fn width(&self) -> usize {
        self.columns.len().next_multiple_of(PAD)
    }

    /// One value for each of `columns`, then padding.
    pub fn row(&self, row: usize) -> &[T] {
        &self.values[row * self.width()..][..self.width()]
    }

    pub fn values(&self) -> &[T] {
        &self.values
    }

    pub fn stored(&self) -> usize {
        self.values.len()
    }
}

/// One sweep over tiles: r = A·x where `x` is given, then sum += Aᵀ(slope∘r + shift).
/// An empty slice stands for zeros, or for a step that is left out.
#[derive(Clone, Copy, Default)]
pub struct Sweep<'a> {
    pub x: &'a [f64],
    pub slope: &'a [f64],
    pub shift: &'a [f64],
    /// Where given, rows whose entry is zero are passed over and keep their r.
    pub only: &'a [f64],
    /// Squares the matrix's entries in the transposed product.
    pub squared: bool,
}

dispatched! {
    /// The slices of `sweep` are indexed from `first_row`, and `r` from zero.
    pub fn sweep_tiles(tiles: &[Tile<T>], first_row: usize, sweep: Sweep, r: &mut [f64], sum: &mut [f64]) = sweep_body
}

#[inline(always)]
unsafe fn sweep_body<S: Simd, T: Real>(
    tiles: &[Tile<T>],
    first_row: usize,
    sweep: Sweep,
    r: &mut [f64],
    sum: &mut [f64],
) {
    let widest = tiles.iter().map(Tile::width).max().unwrap_or(0);
    let mut scratch = vec![0.0; 2 * widest + PAD];
    let aligned = scratch.as_ptr().align_offset(64).min(PAD);
    let (gathered, local) = scratch[aligned..][..2 * widest].split_at_mut(widest);
    let entry = |values: &[f64], row: usize| values.get(first_row + row).copied().unwrap_or(0.0);
    let mut base = 0;
    for (index, tile) in tiles.iter().enumerate() {
        let last = tile.columns.last().map_or(0, |&last| last as usize);
        assert!([sweep.x.len(), sum.len()].iter().all(|&length| length == 0 || last < length));
        let (mut wanted, mut count) = ([0; TILE_ROWS], 0);
        for row in 0..tile.rows {
            wanted[count] = row;
            count += usize::from(sweep.only.is_empty() || entry(sweep.only, base + row) != 0.0);
        }
        let (gathered, local) = (&mut gathered[..tile.width()], &mut local[..tile.width()]);
        if count > 0 && !sweep.x.is_empty() {
            for (to, &column) in gathered.iter_mut().zip(&tile.columns) {
                // SAFETY: columns rise, and the last was checked above.
                *to = unsafe { *sweep.x.get_unchecked(column as usize) };
            }
            gathered[tile.columns.len()..].fill(0.0);
        }
        let (mut touched, is_dense) = (false, 2 * count > tile.rows);
        for start in (0..count).step_by(BATCH) {
            let batch = &wanted[start..count.min(start + BATCH)];
            // A short batch repeats its last row, with weight zero.
            let rows: [*const T; BATCH] = std::array::from_fn(|k| tile.row(batch[k.min(batch.len() - 1)]).as_ptr());
            let ahead = match tiles.get(index + 1) {
                _ if start + BATCH < count => tile.row(wanted[start + BATCH]).as_ptr(),
                Some(next) => next
                    .row((0..next.rows).find(|row| entry(sweep.only, base + tile.rows + row) != 0.0).unwrap_or(0))
                    .as_ptr(),
                None => rows[0],
            };
            let mut y = [0.0; BATCH];
            if !sweep.x.is_empty() {
                let dots = unsafe {
                    if is_dense {
                        dots::<S, T, BATCH>(rows, gathered, ahead)
                    } else {
                        dots::<S, T, 1>(rows, gathered, ahead)
                    }
                };
                for (k, &row) in batch.iter().enumerate() {
                    r[base + row] = dots[k];
                    y[k] = entry(sweep.slope, base + row) * dots[k];
                }
            }
            for (k, &row) in batch.iter().enumerate() {
                y[k] += entry(sweep.shift, base + row);
            }
            if y != [0.0; BATCH] {
                if !std::mem::replace(&mut touched, true) {
                    local.fill(0.0);
                }
                unsafe {
                    match () {
                        () if sweep.squared => add_rows::<S, T, BATCH, true>(rows, y, local, ahead),
                        // The dot products have asked for the next rows already.
                        () if !sweep.x.is_empty() => add_rows::<S, T, 0, false>(rows, y, local, ahead),
                        () if is_dense => add_rows::<S, T, BATCH, false>(rows, y, local, ahead),
                        () => add_rows::<S, T, 1, false>(rows, y, local, ahead),
                    }
                };
            }
        }
        if touched && !sum.is_empty() {
            for (value, &column) in local.iter().zip(&tile.columns) {
                // SAFETY: as above.
                unsafe { *sum.get_unchecked_mut(column as usize) += value };
            }
        }
        base += tile.rows;
    }
}

/// Each row must hold `x.len()` values, a multiple of `PAD`. Fetches `AHEAD` rows from `ahead`.
#[inline(always)]
unsafe fn dots<S: Simd, T: Real, const AHEAD: usize>(
    rows: [*const T; BATCH],
    x: &[f64],
    ahead: *const T,
) -> [f64; BATCH] {
    unsafe {
        let mut sums = [S::F64::splat(0.0); BATCH];
        for first in (0..x.len() / PAD).map(|step| step * PAD) {
            fetch::<T, AHEAD>(ahead, first);
            for at in (0..PAD / S::F64::N).map(|register| first + register * S::F64::N) {
                let x = S::F64::load(x.as_ptr().add(at));
                for k in 0..BATCH {
                    sums[k] = sums[k].add_product(T::load_f64::<S>(rows[k].add(at)), x);
                }
            }
        }
        [sums[0].sum(), sums[1].sum(), sums[2].sum(), sums[3].sum()]
    }
}

/// Each row must hold `sum.len()` values, a multiple of `PAD`.
#[inline(always)]
unsafe fn add_rows<S: Simd, T: Real, const AHEAD: usize, const SQUARED: bool>(
    rows: [*const T; BATCH],
    y: [f64; BATCH],
    sum: &mut [f64],
    ahead: *const T,
) {
    unsafe {
        let zero = S::F64::splat(0.0);
        let y = [S::F64::splat(y[0]), S::F64::splat(y[1]), S::F64::splat(y[2]), S::F64::splat(y[3])];
        for first in (0..sum.len() / PAD).map(|step| step * PAD) {
            fetch::<T, AHEAD>(ahead, first);
            for at in (0..PAD / S::F64::N).map(|register| first + register * S::F64::N) {
                let mut total = S::F64::load(sum.as_ptr().add(at));
                for k in 0..BATCH {
                    let value = T::load_f64::<S>(rows[k].add(at));
                    total = total.add_product(if SQUARED { zero.add_product(value, value) } else { value }, y[k]);
                }
                total.store(sum.as_mut_ptr().add(at));
            }
        }
    }
}

/// Prefetches the next `ROWS` rows at the pace at which these are read.
#[inline(always)]
fn fetch<T, const ROWS: usize>(ahead: *const T, at: usize) {
    let line = 64 / size_of::<T>();
    for k in 0..(ROWS * PAD).div_ceil(line) {
        prefetch::<false>(ahead.wrapping_add(ROWS * at + k * line));
    }
}
