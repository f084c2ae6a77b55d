//! Sixteen rows in 16 bits, column by column, and their products in f32.

use super::simd::{Lanes, Simd, prefetch};
use super::tile::TILE_ROWS;

pub type Column = [i16; TILE_ROWS];

/// Columns that a product takes together.
const BATCH: usize = 4;
/// Registers that sixteen rows take, at the most.
const REGISTERS: usize = 4;
/// How far ahead values are asked for: about the memory's latency.
const BATCHES_AHEAD: usize = 16;

/// The last batch is filled up with zeros in column 0.
pub struct Panel {
    columns: Vec<[u32; BATCH]>,
    values: Vec<[Column; BATCH]>,
    /// More than any of `columns`.
    width: usize,
}

impl Panel {
    pub fn new(columns: &[u32], value: impl Fn(usize) -> Column) -> Self {
        let starts = || (0..columns.len()).step_by(BATCH);
        let value = |place: usize| if place < columns.len() { value(place) } else { [0; TILE_ROWS] };
        Self {
            columns: starts().map(|start| std::array::from_fn(|k| *columns.get(start + k).unwrap_or(&0))).collect(),
            values: starts().map(|start| std::array::from_fn(|k| value(start + k))).collect(),
            width: columns.iter().max().map_or(0, |&last| last as usize + 1),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.columns[..]) + size_of_val(&self.values[..])
    }

    /// Column j becomes column `new_places[j]`, or is dropped where that is `u32::MAX`.
    pub fn renumbered(&self, new_places: &[u32]) -> Self {
        let (own, values) = (self.columns.as_flattened(), self.values.as_flattened());
        let (mut columns, mut places, mut count) = (vec![0; own.len()], vec![0; own.len()], 0);
        for (place, &column) in (0u32..).zip(own) {
            // Too erratic to branch on.
            (columns[count], places[count]) = (new_places[column as usize], place);
            count += usize::from(columns[count] != u32::MAX);
        }
        Self::new(&columns[..count], |k| values[places[k] as usize])
    }

    #[inline(always)]
    pub unsafe fn times<S: Simd>(&self, x: &[f32]) -> [f32; TILE_ROWS] {
        assert!(self.width <= x.len());
        let n = S::F32::N;
        unsafe {
            // Several sets of sums, so that one addition need not wait for the last.
            let mut sums = [[S::F32::splat(0.0); REGISTERS]; BATCH];
            for (columns, values) in self.columns.iter().zip(&self.values) {
                fetch_ahead(values);
                for k in 0..BATCH {
                    let x = S::F32::splat(*x.get_unchecked(columns[k] as usize));
                    for (v, sum) in sums[k].iter_mut().enumerate().take(TILE_ROWS / n) {
                        *sum = sum.add_product(S::widen_i16(values[k].as_ptr().add(v * n)), x);
                    }
                }
            }
            let (mut products, one, [first, others @ ..]) = ([0.0; TILE_ROWS], S::F32::splat(1.0), sums);
            for (v, mut sum) in first.into_iter().enumerate().take(TILE_ROWS / n) {
                for other in &others {
                    sum = sum.add_product(other[v], one);
                }
                sum.store(products.as_mut_ptr().add(v * n));
            }
            products
        }
    }

    #[inline(always)]
    pub unsafe fn add_transposed<S: Simd>(&self, y: &[f32; TILE_ROWS], sums: &mut [f32]) {
        assert!(self.width <= sums.len());
        let n = S::F32::N;
        for (columns, values) in self.columns.iter().zip(&self.values) {
            fetch_ahead(values);
            unsafe {
                let mut products = [S::F32::splat(0.0); BATCH];
                for lane in (0..TILE_ROWS / n).map(|v| v * n) {
                    let y = S::F32::load(y.as_ptr().add(lane));
                    for (product, values) in products.iter_mut().zip(values) {
                        *product = product.add_product(S::widen_i16(values.as_ptr().add(lane)), y);
                    }
                }
                for (&column, sum) in columns.iter().zip(S::four_sums(products)) {
                    *sums.get_unchecked_mut(column as usize) += sum;
                }
            }
        }
    }
}

#[inline(always)]
fn fetch_ahead(values: &[Column; BATCH]) {
    let ahead = std::ptr::from_ref(values).wrapping_add(BATCHES_AHEAD).cast::<Column>();
    prefetch::<true>(ahead);
    prefetch::<true>(ahead.wrapping_add(BATCH / 2));
}
