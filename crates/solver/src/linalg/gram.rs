//! Forms Aᵀ diag(w) A. Neighbouring rows are packed densely over their shared columns, multiplied
//! with the block kernel, and the small product is scattered into the full matrix.
//!
//! Most entries of a dose matrix are faint scatter that neighbouring rows nearly share. Writing each
//! tile as its weighted mean row M plus a remainder E gives AᵀWA = MᵀWM + EᵀWE exactly. M has a
//! sixteenth of the rows, and E is negligible in most columns. Leaving those out gives the Gram
//! matrix of a nearby A, which is still positive semidefinite, at a fraction of the cost.

use super::columns::Columns;
use super::pack::{Pack, Rows};
use super::simd::{Isa, Real, Simd, dispatched};
use super::tile::{TILE_ROWS, Tile};
use super::tiles::with_tiles;
use super::{Interrupt, Interrupted, Stack, Symmetric};
use rayon::prelude::*;

/// More rows a group mean fewer scatters, but more zeros in the product.
const GROUP_ROWS: usize = 128;

/// (AS)ᵀ diag(weights) (AS) + Σ (Sv)(Sv)ᵀ over `dense_rows`, S being the scaled columns.
pub struct GramSum<'a> {
    pub stack: &'a Stack,
    pub weights: &'a [f64],
    pub dense_rows: &'a [Vec<f64>],
    pub columns: &'a Columns,
    /// For each picked column: a group's remainder is left out where it adds less than this to the
    /// unscaled diagonal. The rest may then be `quantised`. Empty gives the exact matrix.
    pub negligible: &'a [f64],
}

/// A tile, by its block and its place in the block.
type TileAt = (usize, usize);

/// A tile's weighted mean row, and its weight.
struct Mean<'a> {
    columns: &'a [u32],
    values: Vec<f64>,
    weight: [f64; 1],
}

impl<'a> GramSum<'a> {
    pub fn add_to<T: Real>(&self, target: &mut Symmetric<T>, interrupt: Interrupt) -> Result<(), Interrupted> {
        let isa = self.stack.isa;
        let mut packs: Vec<Pack<T>> = (0..2 * rayon::current_num_threads()).map(|_| Pack::default()).collect();
        // Means are flushed at fixed points, so that the order of the sums does not depend on the threads.
        for run in self.groups().chunks(32) {
            let mut means = Vec::new();
            for batch in run.chunks(packs.len()) {
                if interrupt() {
                    return Err(Interrupted);
                }
                let found: Vec<Vec<Mean>> =
                    packs.par_iter_mut().zip(batch).map(|(pack, group)| self.pack_group(group, pack)).collect();
                means.extend(found.into_iter().flatten());
                packs.iter().take(batch.len()).for_each(|pack| pack.add_product(isa, target));
            }
            let groups: Vec<&[Mean]> =
                means.chunks(means.len().div_ceil(means.len().div_ceil(GROUP_ROWS).max(1)).max(1)).collect();
            for batch in groups.chunks(packs.len()) {
                packs.par_iter_mut().zip(batch).for_each(|(pack, means)| self.pack_means(means, pack));
                packs.iter().take(batch.len()).for_each(|pack| pack.add_product(isa, target));
            }
        }
        let all: Vec<u32> = (0..self.columns.position.len() as u32).collect();
        for rows in self.dense_rows.chunks(GROUP_ROWS) {
            let means: Vec<Mean> = rows
                .iter()
                .map(|row| Mean { columns: &all[..row.len()], values: row.clone(), weight: [1.0] })
                .collect();
            self.pack_means(&means, &mut packs[0]);
            packs[0].add_product(isa, target);
        }
        Ok(())
    }

    fn tile_weights(&self, (block, tile): TileAt) -> &'a [f64] {
        let rest = &self.weights[self.stack.rows_of(block)][tile * TILE_ROWS..];
        &rest[..rest.len().min(TILE_ROWS)]
    }

    /// Runs of tiles with at most `GROUP_ROWS` weighted rows, cut where the clustering cut.
    fn groups(&self) -> Vec<Vec<TileAt>> {
        let (mut groups, mut rows) = (Vec::<Vec<TileAt>>::new(), usize::MAX);
        for block in 0..self.stack.blocks().len() {
            for (cluster, weights) in self.weights[self.stack.rows_of(block)].chunks(GROUP_ROWS).enumerate() {
                let count = weighted(weights);
                if count > 0 && rows.saturating_add(count) > GROUP_ROWS {
                    groups.push(Vec::new());
                    rows = 0;
                }
                let tiles = (cluster * GROUP_ROWS / TILE_ROWS..).zip(weights.chunks(TILE_ROWS));
                if let Some(group) = groups.last_mut() {
                    rows += count;
                    group.extend(tiles.filter(|(_, weights)| weighted(weights) > 0).map(|(tile, _)| (block, tile)));
                }
            }
        }
        groups
    }

    /// Packs the group's remainder and returns its tiles' means, or packs it whole if that saves little.
    fn pack_group<T: Real>(&self, group: &[TileAt], pack: &mut Pack<T>) -> Vec<Mean<'a>> {
        let mut energy = vec![f64::NEG_INFINITY; self.columns.position.len()];
        let mut means = Vec::new();
        for &at in group {
            with_tiles!(self.stack.blocks()[at.0], tiles => {
                let (tile, weights) = (&tiles[at.1], self.tile_weights(at));
                let (mut values, mut spread) = (vec![0.0; tile.columns.len()], vec![0.0; tile.columns.len()]);
                if !self.negligible.is_empty() {
                    mean_and_spread(self.stack.isa, tile, weights, &mut values, &mut spread);
                }
                tile.columns.iter().zip(spread).for_each(|(&column, spread)| energy[column as usize] = energy[column as usize].max(0.0) + spread.max(0.0));
                means.push(Mean { columns: &tile.columns, values, weight: [weights.iter().sum()] });
            });
        }
        let above = |least: &[f64]| -> Vec<u32> {
            let columns = (0..).zip(&self.columns.picked);
            columns
                .filter(|&(k, &column)| energy[column as usize] >= least.get(k as usize).copied().unwrap_or(0.0))
                .map(|column| column.0)
                .collect()
        };
        let (used, kept) = (above(&[]), above(self.negligible));
        let rows: usize = group.iter().map(|&at| weighted(self.tile_weights(at))).sum();
        // A mean row joins a wider group, where it costs about as much as three rows do here.
        let splits = kept.len().pow(2) * rows + 3 * means.len() * used.len().pow(2) < used.len().pow(2) * rows;
        pack.start(if splits { kept } else { used }, rows, self.columns);
        for (&at, mean) in group.iter().zip(&means) {
            with_tiles!(self.stack.blocks()[at.0], tiles => {
                let (tile, less) = (&tiles[at.1], if splits { mean.values.as_slice() } else { &[] });
                pack.push(&Rows { columns: &tile.columns, values: tile.values(), weights: self.tile_weights(at), less }, self.columns);
            });
        }
        self.finish(pack);
        means.truncate(if splits { means.len() } else { 0 });
        means
    }

    fn pack_means<T: Real>(&self, means: &[Mean], pack: &mut Pack<T>) {
        let mut used = vec![false; self.columns.position.len()];
        means.iter().flat_map(|mean| mean.columns).for_each(|&column| used[column as usize] = true);
        pack.start(
            (0..).zip(&self.columns.picked).filter(|column| used[*column.1 as usize]).map(|column| column.0).collect(),
            means.len(),
            self.columns,
        );
        for Mean { columns, values, weight } in means {
            pack.push(&Rows { columns, values, weights: weight, less: &[] }, self.columns);
        }
        self.finish(pack);
    }

    fn finish<T: Real>(&self, pack: &mut Pack<T>) {
        if !self.negligible.is_empty() {
            pack.quantise(self.stack.isa);
        }
    }
}

fn weighted(weights: &[f64]) -> usize {
    weights.iter().filter(|&&weight| weight != 0.0).count()
}

dispatched! {
    /// For each column: the weighted mean m, and Σ w·(a − m)². Both start at zero.
    fn mean_and_spread(tile: &Tile<T>, weights: &[f64], mean: &mut [f64], spread: &mut [f64]) = mean_and_spread_body
}

/// Plain loops, which the compiler vectorises for each instruction set.
#[inline(always)]
unsafe fn mean_and_spread_body<S: Simd, T: Real>(
    tile: &Tile<T>,
    weights: &[f64],
    mean: &mut [f64],
    spread: &mut [f64],
) {
    let total: f64 = weights.iter().sum();
    for (row, &weight) in weights.iter().enumerate().filter(|row| *row.1 != 0.0) {
        for ((mean, spread), value) in mean.iter_mut().zip(spread.iter_mut()).zip(tile.row(row)) {
            *mean += weight * value.to_f64();
            *spread += weight * value.to_f64() * value.to_f64();
        }
    }
    let inverse = total.recip();
    for (mean, spread) in mean.iter_mut().zip(spread) {
        *mean *= inverse;
        *spread -= *mean * *mean * total;
    }
}
