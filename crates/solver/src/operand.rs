//! A matrix, with whatever earlier solves prepared from it. A result never depends on what is kept.

use crate::PerOperand;
use crate::linalg::{Averaged, Columns, GramSum, Interrupt, Interrupted, Isa, Matrix, Stack, Symmetric, Tiles, vector};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// A Gram matrix is scaled to this, which keeps its small entries far above subnormal numbers.
const LARGEST_ENTRY: f64 = 1e15;
/// What a group of rows may leave out of an inexact one, as a share of a column's diagonal entry.
const NEGLIGIBLE: f64 = 1e-5;

pub type Operands = PerOperand<Arc<Operand>>;

pub struct Operand {
    pub matrix: Matrix,
    /// The largest size of an entry in each column.
    pub column_peaks: Vec<f64>,
    pub has_negative: bool,
    /// Least recently used first.
    blocks: Mutex<Vec<Arc<Block>>>,
}

/// Some rows of an operand, ready for products.
pub struct Block {
    rows: Vec<u32>,
    pub tiles: Arc<Tiles>,
    /// The last one asked for.
    gram: Mutex<Option<KeptGram>>,
    averaged: OnceLock<Averaged>,
    averaged_bytes: OnceLock<usize>,
}

#[derive(Clone)]
struct KeptGram {
    /// Its columns, and how many entries it was formed from. Each can change its bits.
    key: (Vec<u32>, usize),
    gram: Arc<Gram>,
}

/// AᵀWA = `unit` · `matrix`; the unit keeps f32 in range whatever the scale of A.
pub struct Gram {
    pub matrix: Symmetric<f32>,
    pub unit: f64,
}

impl Operand {
    pub fn new(matrix: Matrix) -> Self {
        let (column_peaks, has_negative) = matrix.column_peaks();
        Self { matrix, column_peaks, has_negative, blocks: Mutex::default() }
    }

    fn blocks(&self) -> MutexGuard<'_, Vec<Arc<Block>>> {
        self.blocks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn block(&self, rows: Vec<u32>, interrupt: Interrupt) -> Result<Arc<Block>, Interrupted> {
        let kept = self.blocks().iter().find(|block| block.rows == rows).cloned();
        let block = match kept {
            Some(block) => block,
            None => {
                let tiles = Arc::new(Tiles::new(&self.matrix, &rows, interrupt)?);
                Arc::new(Block {
                    rows,
                    tiles,
                    gram: Mutex::default(),
                    averaged: OnceLock::new(),
                    averaged_bytes: OnceLock::new(),
                })
            }
        };
        let mut blocks = self.blocks();
        blocks.retain(|other| other.rows != block.rows);
        blocks.push(block.clone());
        Ok(block)
    }

    pub fn bytes(&self) -> usize {
        self.matrix.bytes() + self.blocks().iter().map(|block| block.bytes()).sum::<usize>()
    }

    /// Drops the least recently used preparation, and says whether there was one.
    pub fn shed(&self) -> bool {
        let mut blocks = self.blocks();
        let count = blocks.len().min(1);
        blocks.drain(..count).count() > 0
    }
}

impl Block {
    fn bytes(&self) -> usize {
        self.tiles.bytes()
            + self.kept_gram().as_ref().map_or(0, |kept| kept.gram.matrix.bytes())
            + self.averaged.get().map_or(0, Averaged::bytes)
    }

    /// `peaks` are its operand's.
    pub fn averaged(&self, peaks: &[f64], isa: Isa) -> &Averaged {
        // Not inside `get_or_init`, where a thread that helps with the work could come to wait for itself.
        self.averaged.get().unwrap_or_else(|| {
            let averaged = Averaged::new(&self.tiles, peaks, isa);
            self.averaged.get_or_init(|| averaged)
        })
    }

    /// About how many bytes that takes, without making it.
    pub fn averaged_bytes(&self, peaks: &[f64], isa: Isa) -> usize {
        self.averaged_bytes.get().copied().unwrap_or_else(|| {
            let bytes = Averaged::expected_bytes(&self.tiles, peaks, isa);
            *self.averaged_bytes.get_or_init(|| bytes)
        })
    }

    fn kept_gram(&self) -> MutexGuard<'_, Option<KeptGram>> {
        self.gram.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// AᵀA of these rows over the rising `columns`, with their faint entries averaged. `tiles` are the block's own,
    /// or a copy with just those columns.
    pub fn gram(
        &self,
        tiles: &Arc<Tiles>,
        columns: &[u32],
        isa: Isa,
        interrupt: Interrupt,
    ) -> Result<Arc<Gram>, Interrupted> {
        let key = (columns.to_vec(), tiles.stored());
        let kept = self.kept_gram().clone().filter(|kept| kept.key == key);
        let gram = match kept {
            Some(kept) => kept.gram,
            None => {
                self.kept_gram().take();
                let stack = Stack::new(vec![tiles.clone()], tiles.column_peaks.len(), isa);
                Arc::new(Gram::new(&stack, &vec![1.0; self.rows.len()], &[], columns, false, interrupt)?)
            }
        };
        *self.kept_gram() = Some(KeptGram { key, gram: gram.clone() });
        Ok(gram)
    }
}

impl Gram {
    /// Aᵀ diag(weights) A + Σ weight · part, over the rising `columns`. A part is over those, or over all columns.
    pub fn new(
        stack: &Stack,
        weights: &[f64],
        parts: &[(f64, Arc<Gram>)],
        columns: &[u32],
        is_exact: bool,
        interrupt: Interrupt,
    ) -> Result<Self, Interrupted> {
        let mut diagonal = vec![0.0; stack.columns()];
        stack.add_normal_diagonal(weights, &mut diagonal);
        let mut entries: Vec<f64> = columns.iter().map(|&j| diagonal[j as usize]).collect();
        let places: Vec<u32> = match parts.first() {
            Some((_, part)) if part.matrix.size() > columns.len() => columns.to_vec(),
            _ => (0..columns.len() as u32).collect(),
        };
        for (weight, part) in parts {
            for (entry, &place) in entries.iter_mut().zip(&places) {
                *entry += weight * part.unit * part.matrix.get(place as usize, place as usize);
            }
        }
        let unit = Some(vector::max_abs(&entries) / LARGEST_ENTRY).filter(|unit| unit.is_normal()).unwrap_or(1.0);
        let mut matrix = Symmetric::zeros(columns.len());
        let parts: Vec<_> = parts.iter().map(|(weight, part)| (weight * part.unit / unit, &part.matrix)).collect();
        matrix.set_scaled_sum(columns.len(), &parts, &places, &vec![1.0; columns.len()]);
        let columns = Columns::new(stack.columns(), columns.to_vec(), vec![unit.sqrt().recip(); columns.len()]);
        // With few rows the saving is small, and each row's error weighs more.
        let has_few_rows = weights.iter().filter(|&&weight| weight != 0.0).count() < 2 * entries.len();
        let negligible = if is_exact || has_few_rows { Vec::new() } else { vector::scaled(NEGLIGIBLE, &entries) };
        GramSum { stack, weights, dense_rows: &[], columns: &columns, negligible: &negligible }
            .add_to(&mut matrix, interrupt)?;
        Ok(Self { matrix, unit })
    }
}
