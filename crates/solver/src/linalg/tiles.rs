//! Chosen rows of a matrix, reordered and cut into dense tiles.

use super::cluster::order_by_pattern;
use super::matrix::{Csr, Matrix};
use super::tile::{TILE_ROWS, Tile};
use super::{Interrupt, Interrupted, Real};
use rayon::prelude::*;

pub(super) enum Storage {
    Single(Vec<Tile<f32>>),
    Double(Vec<Tile<f64>>),
}

macro_rules! with_tiles {
    ($block:expr, $tiles:ident => $body:expr) => {
        match &$block.storage {
            $crate::linalg::tiles::Storage::Single($tiles) => $body,
            $crate::linalg::tiles::Storage::Double($tiles) => $body,
        }
    };
}
pub(super) use with_tiles;

/// Holds the matrix's values exactly, so a product differs from the plain one by rounding alone.
pub struct Tiles {
    pub(super) storage: Storage,
    /// The matrix row at each position.
    pub order: Vec<u32>,
    /// The largest magnitude in each column.
    pub column_peaks: Vec<f64>,
    pub has_negative: bool,
}

impl Tiles {
    pub fn new(matrix: &Matrix, rows: &[u32], interrupt: Interrupt) -> Result<Self, Interrupted> {
        match matrix {
            Matrix::Single(csr) => Self::cut(csr, rows, Storage::Single, interrupt),
            Matrix::Double(csr) => Self::cut(csr, rows, Storage::Double, interrupt),
        }
    }

    fn cut<T: Real>(
        csr: &Csr<T>,
        rows: &[u32],
        wrap: fn(Vec<Tile<T>>) -> Storage,
        interrupt: Interrupt,
    ) -> Result<Self, Interrupted> {
        let order = order_by_pattern(csr, rows);
        let n = csr.cols();
        let cut_part = |rows: &[u32]| {
            let (mut slot, mut used) = (vec![0; n], vec![0; n.div_ceil(64)]);
            let (mut tiles, mut extremes) = (Vec::new(), Extremes::new(n));
            for rows in rows.chunks(TILE_ROWS) {
                if tiles.len() % 64 == 0 && interrupt() {
                    return Err(Interrupted);
                }
                let tile = Tile::new(csr, rows, &mut slot, &mut used);
                extremes.include(&tile);
                tiles.push(tile);
            }
            Ok((tiles, extremes))
        };
        let part_rows = order.len().div_ceil(64).next_multiple_of(16 * TILE_ROWS).max(1);
        let parts: Vec<_> = order.par_chunks(part_rows).map(cut_part).collect::<Result<_, _>>()?;
        let (mut tiles, mut column_peaks, mut has_negative) = (Vec::new(), vec![0.0f64; n], false);
        for (part, extremes) in parts {
            tiles.extend(part);
            for ((peak, high), low) in column_peaks.iter_mut().zip(extremes.high).zip(extremes.low) {
                *peak = peak.max(high.to_f64()).max(-low.to_f64());
                has_negative |= low < T::default();
            }
        }
        Ok(Self { storage: wrap(tiles), order, column_peaks, has_negative })
    }

    /// With zeros in the columns that are not kept. The peaks stay those of the whole.
    pub fn restricted(&self, is_kept: &[bool]) -> Self {
        fn restrict<T: Real>(tiles: &[Tile<T>], is_kept: &[bool]) -> Vec<Tile<T>> {
            let restrict =
                |tile: &Tile<T>| tile.keeping(&places_where(tile, |place| is_kept[tile.columns[place] as usize]));
            tiles.par_iter().with_min_len(16).map(restrict).collect()
        }
        let storage = match &self.storage {
            Storage::Single(tiles) => Storage::Single(restrict(tiles, is_kept)),
            Storage::Double(tiles) => Storage::Double(restrict(tiles, is_kept)),
        };
        Self { storage, order: self.order.clone(), column_peaks: self.column_peaks.clone(), ..*self }
    }

    pub fn rows(&self) -> usize {
        self.order.len()
    }

    /// Values held, zeros included.
    pub fn stored(&self) -> usize {
        with_tiles!(self, tiles => tiles.iter().map(Tile::stored).sum())
    }

    pub fn bytes(&self) -> usize {
        let value = match self.storage {
            Storage::Single(_) => 4,
            Storage::Double(_) => 8,
        };
        self.stored() * value + self.stored() / TILE_ROWS * 4 + 4 * self.rows() + 8 * self.column_peaks.len()
    }
}

/// The places among the tile's columns that pass the test. It is too erratic to branch on.
pub(super) fn places_where<T>(tile: &Tile<T>, test: impl Fn(usize) -> bool) -> Vec<u32> {
    let (mut places, mut count) = (vec![0; tile.columns.len()], 0);
    for place in 0..places.len() {
        places[count] = place as u32;
        count += usize::from(test(place));
    }
    places.truncate(count);
    places
}

/// The range of each column's values, zero included.
struct Extremes<T> {
    high: Vec<T>,
    low: Vec<T>,
}

impl<T: Real> Extremes<T> {
    fn new(columns: usize) -> Self {
        Self { high: vec![T::default(); columns], low: vec![T::default(); columns] }
    }

    fn include(&mut self, tile: &Tile<T>) {
        let mut high: Vec<T> = tile.columns.iter().map(|&column| self.high[column as usize]).collect();
        let mut low: Vec<T> = tile.columns.iter().map(|&column| self.low[column as usize]).collect();
        for row in 0..tile.rows {
            for ((high, low), &value) in high.iter_mut().zip(&mut low).zip(tile.row(row)) {
                *high = if value > *high { value } else { *high };
                *low = if value < *low { value } else { *low };
            }
        }
        for (k, &column) in tile.columns.iter().enumerate() {
            (self.high[column as usize], self.low[column as usize]) = (high[k], low[k]);
        }
    }
}
