//! The rows that a problem uses, each stored once, in one stacked matrix.
//!
//! Rows that belong to the same terms form a block, so every term is a union of whole blocks and a
//! block prepared for one model serves the next.

use super::links::{Link, Links, MeanLink};
use super::operand::Block;
use super::terms::{Kind, Lowering};
use super::{Function, Monitor, OperandId, PerOperand, Problem, Sum, Term};
use crate::linalg::vector::scaled;
use crate::linalg::{Interrupted, Isa, Stack};
use std::collections::HashMap;
use std::sync::Arc;

/// Factor from the median past which a column's scale is compensated. Beamlets that graze the body reach 500.
pub const COLUMN_SPREAD: f64 = 1000.0;

/// Times that an even level is fitted where the rows are not linear in it. Each halves its error, in digits.
const CURVED_FITS: usize = 6;

pub struct Layout<'a> {
    pub problem: &'a Problem,
    pub(crate) isa: Isa,
    pub stack: Stack,
    pub(crate) blocks: Vec<Arc<Block>>,
    /// For each block, its operand.
    pub(crate) block_operands: Vec<OperandId>,
    /// For each term, the stack row of each of its rows.
    pub(crate) positions: Vec<Vec<u32>>,
    /// For each term, the blocks that make it up.
    pub(crate) term_blocks: Vec<Vec<usize>>,
    pub(crate) links: Links<'a>,
}

impl<'a> Layout<'a> {
    pub fn new(problem: &'a Problem, monitor: &Monitor) -> Result<Self, Interrupted> {
        let (isa, interrupt) = (Isa::best(), &|| monitor.stop_reason().is_some());
        let (mut blocks, mut block_operands, mut stacked) = (Vec::new(), Vec::new(), 0);
        let mut positions = vec![Vec::new(); problem.terms.len()];
        let mut term_blocks = vec![Vec::new(); problem.terms.len()];
        let (sets, mut places) = (row_sets(problem), problem.operands.map(|_| Vec::new()));
        for (index, operand) in problem.operands.ids().map(|id| (id, &problem.operands[id])) {
            let terms = || problem.terms.iter().enumerate().filter(|(_, term)| term.operand == index);
            let mut place = vec![(0, UNUSED); operand.matrix.rows()];
            for rows in partition(place.len(), sets[index].iter().copied()) {
                let block = operand.block(rows, interrupt)?;
                for &row in &block.tiles.order {
                    place[row as usize] = (blocks.len(), stacked);
                    stacked += 1;
                }
                blocks.push(block);
                block_operands.push(index);
            }
            for (k, term) in terms() {
                positions[k] = term.rows.iter().map(|&row| place[row as usize].1).collect();
                let mut used = vec![false; blocks.len()];
                term.rows.iter().for_each(|&row| used[place[row as usize].0] = true);
                term_blocks[k] = (0..blocks.len()).filter(|&block| used[block]).collect();
            }
            if problem.curves.is_some() {
                places[index] = place.into_iter().map(|place| place.1).collect();
            }
        }
        let stack = Stack::new(blocks.iter().map(|block| block.tiles.clone()).collect(), problem.variables(), isa);
        Ok(Self { problem, isa, stack, blocks, block_operands, positions, term_blocks, links: links(problem, &places) })
    }

    /// One zero for each stacked row.
    pub fn zeros(&self) -> Vec<f64> {
        vec![0.0; self.stack.rows()]
    }

    pub fn product(&self, x: &[f64]) -> Vec<f64> {
        let mut r = self.zeros();
        self.set_product(x, &mut r);
        r
    }

    pub fn set_product(&self, x: &[f64], r: &mut [f64]) {
        self.stack.product(x, r);
        self.links.apply(r);
    }

    pub fn transposed(&self, y: &[f64]) -> Vec<f64> {
        let mut sum = vec![0.0; self.stack.columns()];
        self.stack.add_transposed(y, &mut sum);
        sum
    }

    /// Sets `mask` to one in the rows of `term`.
    pub fn mark(&self, term: usize, mask: &mut [f64]) {
        self.term_blocks[term].iter().for_each(|&block| mask[self.stack.rows_of(block)].fill(1.0));
    }

    pub fn residuals(&self, term: usize, r: &[f64]) -> Vec<f64> {
        self.problem.terms[term].residuals(self.positions[term].iter().map(|&row| r[row as usize]))
    }

    pub fn term_value(&self, index: usize, r: &[f64]) -> f64 {
        let term = &self.problem.terms[index];
        term.shape.value(&self.residuals(index, r), &term.shares)
    }

    pub fn value(&self, function: &Function, r: &[f64]) -> f64 {
        function.value(|term| self.term_value(term, r))
    }

    /// y += the subgradient of `sum` with respect to the stacked rows.
    pub fn add_slopes(&self, sum: &Sum, r: &[f64], y: &mut [f64]) {
        for (weight, function) in &sum.maxima {
            self.add_slopes(&function.largest(|term| self.term_value(term, r)).0.scaled(*weight), r, y);
        }
        for &(weight, index) in &sum.parts {
            let term = &self.problem.terms[index];
            let slopes = term.shape.gradient(&self.residuals(index, r), &term.shares);
            for (&row, slope) in self.positions[index].iter().zip(slopes) {
                y[row as usize] += weight * term.sign * slope;
            }
        }
    }

    /// Adds weight · mean e² of `term` to ½ Σ slope·r² + shift·r.
    pub fn add_square(&self, weight: f64, index: usize, slope: &mut [f64], shift: &mut [f64]) {
        let term = &self.problem.terms[index];
        for ((&row, share), offset) in self.positions[index].iter().zip(&term.shares).zip(&term.offsets) {
            slope[row as usize] += 2.0 * weight * share;
            shift[row as usize] -= 2.0 * weight * share * term.sign * offset;
        }
    }

    /// One for each column whose peak is within the factor `spread` of the median, and the ratio for the others.
    pub fn column_units(&self, spread: f64) -> Vec<f64> {
        let peaks = self.problem.column_peaks();
        let mut sorted: Vec<f64> = peaks.iter().copied().filter(|&peak| peak > 0.0).collect();
        sorted.sort_by(f64::total_cmp);
        let median = sorted.get(sorted.len() / 2).copied().unwrap_or(1.0);
        let unit =
            |peak: &f64| Some(median / peak).filter(|ratio| ratio.is_normal() && ratio.max(ratio.recip()) > spread);
        peaks.iter().map(|peak| unit(peak).unwrap_or(1.0)).collect()
    }

    /// The same value for all variables that do anything, at about the level that the terms ask for.
    pub fn even_start(&self) -> Vec<f64> {
        let units = self.column_units(COLUMN_SPREAD);
        let fits = if self.links.is_empty() { 1 } else { CURVED_FITS };
        let level = (0..fits).fold(1.0, |level, _| level * self.uniform_level(&scaled(level, &units)).unwrap_or(1.0));
        let x = units
            .iter()
            .zip(self.problem.column_peaks())
            .map(|(unit, &peak)| if peak > 0.0 { level * unit } else { 0.0 });
        self.problem.clamped(Some(&x.collect::<Vec<_>>()))
    }

    /// The level at which multiples of `units` best meet the terms that ask for a positive product.
    pub fn uniform_level(&self, units: &[f64]) -> Option<f64> {
        let r = self.product(units);
        let terms = self.problem.terms.iter().zip(&self.positions);
        let fit = |asks: &dyn Fn(&Term) -> bool| {
            let (mut wanted, mut given) = (0.0, 0.0);
            for (term, positions) in terms.clone().filter(|(term, _)| asks(term)) {
                for ((&row, share), offset) in positions.iter().zip(&term.shares).zip(&term.offsets) {
                    wanted += share * offset.abs();
                    given += if *offset == 0.0 { 0.0 } else { share * r[row as usize].abs() };
                }
            }
            Some(wanted / given).filter(|level| level.is_normal())
        };
        let two_sided = |term: &Term| matches!(term.shape.lowering(), Lowering::Quadratic | Lowering::TwoSided(_));
        fit(&|term| term.sign < 0.0 || two_sided(term)).or_else(|| fit(&|_| true).map(|level| level / 2.0))
    }
}

/// The stack row of a row that is not stacked.
const UNUSED: u32 = u32::MAX;

/// For each operand, the sets of its rows that terms use, whether directly or through a curve.
pub fn row_sets(problem: &Problem) -> PerOperand<Vec<&[u32]>> {
    let mut sets = problem.operands.map(|_| Vec::new());
    problem.terms.iter().for_each(|term| sets[term.operand].push(&term.rows[..]));
    let Some(curves) = &problem.curves else { return sets };
    for mean in sets[curves.of_means].concat().into_iter().map(|row| &curves.means[row as usize]) {
        sets[mean.of].push(&mean.rows);
    }
    for (curve, input) in curves.each.iter().flat_map(|curve| curve.inputs.map(|input| (curve, input))) {
        let of_output = sets[curve.output].clone();
        sets[input].extend(of_output);
    }
    sets
}

/// `places` has the stack row of each operand's rows.
fn links<'a>(problem: &'a Problem, places: &PerOperand<Vec<u32>>) -> Links<'a> {
    let Some(curves) = &problem.curves else { return Links::default() };
    let stacked = |operand| places[operand].iter().copied().enumerate().filter(|place| place.1 != UNUSED);
    let mut rows = Vec::new();
    for curve in &curves.each {
        let inputs = |row: usize| curve.inputs.map(|input| places[input][row]);
        rows.extend(stacked(curve.output).map(|(row, output)| Link {
            output,
            inputs: inputs(row),
            response: curve.response(row),
        }));
    }
    rows.sort_unstable_by_key(|link| link.inputs[0]);
    let mean = |(row, output): (usize, u32)| {
        let mean = &curves.means[row];
        MeanLink {
            output,
            rows: mean.rows.iter().map(|&row| places[mean.of][row as usize]).collect(),
            weights: &mean.weights,
        }
    };
    Links { rows, means: stacked(curves.of_means).map(mean).collect() }
}

/// Groups rows by the sets that hold them, leaving out the rows of none.
fn partition<'a>(rows: usize, sets: impl Iterator<Item = &'a [u32]>) -> Vec<Vec<u32>> {
    let (mut class, mut classes) = (vec![0usize; rows], 1);
    for set in sets {
        let mut split = HashMap::new();
        let mut last = None;
        for &row in set {
            let old = class[row as usize];
            let new = match last {
                Some((known, new)) if known == old => new,
                _ => *split.entry(old).or_insert_with(|| {
                    classes += 1;
                    classes - 1
                }),
            };
            last = Some((old, new));
            class[row as usize] = new;
        }
    }
    let mut groups = vec![Vec::new(); classes];
    (0..).zip(class).filter(|&(_, class)| class != 0).for_each(|(row, class)| groups[class].push(row));
    groups.retain(|group| !group.is_empty());
    groups.sort_by_key(|group| group[0]);
    groups
}
