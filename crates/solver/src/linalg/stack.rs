//! Blocks of tiles stacked into one matrix A, with its parallel products.

use super::tile::{Sweep, TILE_ROWS, sweep_tiles};
use super::tiles::{Tiles, with_tiles};
use super::{Isa, vector};
use rayon::prelude::*;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// A task holds at least this many values, so that it outweighs its scheduling.
const TASK_VALUES: usize = 100_000;
const MOST_TASKS: usize = 48;

struct Task {
    block: usize,
    tiles: Range<usize>,
    rows: Range<usize>,
    values: usize,
}

pub struct Stack {
    pub(super) isa: Isa,
    blocks: Vec<Arc<Tiles>>,
    starts: Vec<usize>,
    tasks: Vec<Task>,
    columns: usize,
    products: Arc<AtomicU64>,
}

impl Stack {
    pub fn new(blocks: Vec<Arc<Tiles>>, columns: usize, isa: Isa) -> Self {
        let total: usize = blocks.iter().map(|block| block.stored()).sum();
        let task_values = (total / MOST_TASKS).max(TASK_VALUES);
        let (mut starts, mut tasks) = (vec![0], Vec::<Task>::new());
        for (index, block) in blocks.iter().enumerate() {
            let mut row = starts[index];
            with_tiles!(block, tiles => for (k, tile) in tiles.iter().enumerate() {
                if tasks.last().is_none_or(|task| task.block != index || task.values >= task_values) {
                    tasks.push(Task { block: index, tiles: k..k, rows: row..row, values: 0 });
                }
                row += tile.rows;
                if let Some(task) = tasks.last_mut() {
                    (task.tiles.end, task.rows.end) = (k + 1, row);
                    task.values += tile.stored();
                }
            });
            starts.push(row);
        }
        Self { isa, blocks, starts, tasks, columns, products: Arc::default() }
    }

    /// With zeros in the columns that are not kept, which products then pass over. They count as this one's.
    pub fn restricted(&self, is_kept: &[bool]) -> Self {
        let blocks = self.blocks.iter().map(|block| Arc::new(block.restricted(is_kept))).collect();
        Self { products: self.products.clone(), ..Self::new(blocks, self.columns, self.isa) }
    }

    pub fn rows(&self) -> usize {
        self.starts[self.blocks.len()]
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    /// Products with A or its transpose so far, however few rows they needed.
    pub fn products(&self) -> u64 {
        self.products.load(Ordering::Relaxed)
    }

    pub(super) fn count_products(&self, count: u64) {
        self.products.fetch_add(count, Ordering::Relaxed);
    }

    pub fn blocks(&self) -> &[Arc<Tiles>] {
        &self.blocks
    }

    pub fn rows_of(&self, block: usize) -> Range<usize> {
        self.starts[block]..self.starts[block + 1]
    }

    /// r = A·x
    pub fn product(&self, x: &[f64], r: &mut [f64]) {
        self.sweep(Sweep { x, ..Sweep::default() }, r, &mut []);
    }

    /// r = A·x in the rows where `only` is not zero.
    pub fn partial_product(&self, x: &[f64], only: &[f64], r: &mut [f64]) {
        self.sweep(Sweep { x, only, ..Sweep::default() }, r, &mut []);
    }

    /// sum += Aᵀy, reading only the rows where y is not zero.
    pub fn add_transposed(&self, y: &[f64], sum: &mut [f64]) {
        self.sweep(Sweep { shift: y, only: y, ..Sweep::default() }, &mut [], sum);
    }

    /// r = A·x and sum += Aᵀ(slope∘r + shift), reading the matrix once.
    pub fn product_and_gradient(&self, x: &[f64], slope: &[f64], shift: &[f64], r: &mut [f64], sum: &mut [f64]) {
        self.sweep(Sweep { x, slope, shift, ..Sweep::default() }, r, sum);
    }

    /// sum += Aᵀ diag(weights) A·x, and r = A·x in the rows that have a weight.
    pub fn add_normal_product(&self, x: &[f64], weights: &[f64], r: &mut [f64], sum: &mut [f64]) {
        self.sweep(Sweep { x, slope: weights, only: weights, ..Sweep::default() }, r, sum);
    }

    /// sum += the diagonal of Aᵀ diag(weights) A
    pub fn add_normal_diagonal(&self, weights: &[f64], sum: &mut [f64]) {
        self.sweep(Sweep { shift: weights, only: weights, squared: true, ..Sweep::default() }, &mut [], sum);
    }

    /// For the rows that have a weight: Σ width and Σ width², which price a product and a Gram matrix.
    pub fn weighted_size(&self, weights: &[f64]) -> (f64, f64) {
        let (mut values, mut squares) = (0.0, 0.0);
        for (index, block) in self.blocks.iter().enumerate() {
            with_tiles!(block, tiles => for (tile, weights) in tiles.iter().zip(weights[self.rows_of(index)].chunks(TILE_ROWS)) {
                let row_values = (weights.iter().filter(|&&weight| weight != 0.0).count() * tile.columns.len()) as f64;
                values += row_values;
                squares += row_values * tile.columns.len() as f64;
            });
        }
        (values, squares)
    }

    fn sweep(&self, sweep: Sweep, mut r: &mut [f64], sum: &mut [f64]) {
        self.count_products(u64::from(!r.is_empty()) + u64::from(!sum.is_empty()));
        let mut work = Vec::with_capacity(self.tasks.len());
        let mut values = 0;
        for task in &self.tasks {
            let part = r.split_off_mut(..task.rows.len()).unwrap_or_default();
            if sweep.only.is_empty() || sweep.only[task.rows.clone()].chunks(256).any(has_nonzero) {
                values += task.values;
                work.push((task, part));
            }
        }
        let run = |(task, r): (&Task, &mut [f64])| {
            let mut partial = vec![0.0; sum.len().min(self.columns)];
            with_tiles!(self.blocks[task.block], tiles => {
                sweep_tiles(self.isa, &tiles[task.tiles.clone()], task.rows.start, sweep, r, &mut partial);
            });
            partial
        };
        let partials: Vec<_> = if values <= TASK_VALUES {
            work.into_iter().map(run).collect()
        } else {
            work.into_par_iter().with_max_len(1).map(run).collect()
        };
        partials.iter().for_each(|partial| vector::axpy(1.0, partial, sum));
    }
}

/// Without a branch for each value, so that it vectorises.
fn has_nonzero(values: &[f64]) -> bool {
    values.iter().fold(0, |bits, value| bits | value.to_bits()) << 1 != 0
}
