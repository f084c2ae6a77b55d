//! A term's rows in the order of the stack, where they form a few runs that loops can vectorise.

use crate::Layout;
use std::ops::Range;

#[derive(Clone)]
pub struct Rows {
    /// Each run's rows in the stack, and its places in the lists below.
    pub runs: Vec<(Range<usize>, Range<usize>)>,
    /// The residuals are sign · r − offsets.
    pub sign: f64,
    pub offsets: Vec<f64>,
    pub shares: Vec<f64>,
    /// Each row's place in the term.
    pub in_term: Vec<u32>,
}

impl Rows {
    /// With a `flip` of −1, the residuals are minus the term's.
    pub fn new(layout: &Layout, index: usize, flip: f64) -> Self {
        let (term, mut runs, mut count) = (&layout.problem.terms[index], Vec::<(Range<usize>, Range<usize>)>::new(), 0);
        for rows in layout.term_blocks[index].iter().map(|&block| layout.stack.rows_of(block)) {
            count += rows.len();
            match runs.last_mut() {
                Some(last) if last.0.end == rows.start => (last.0.end, last.1.end) = (rows.end, count),
                _ => runs.push((rows.clone(), count - rows.len()..count)),
            }
        }
        let mut in_term = vec![0; count];
        for (place, &row) in (0..).zip(&layout.positions[index]) {
            let (rows, places) = &runs[runs.partition_point(|run| run.0.end <= row as usize)];
            in_term[places.start + row as usize - rows.start] = place;
        }
        Self {
            runs,
            sign: flip * term.sign,
            offsets: in_term.iter().map(|&place| flip * term.offsets[place as usize]).collect(),
            shares: in_term.iter().map(|&place| term.shares[place as usize]).collect(),
            in_term,
        }
    }

    pub fn stack_rows(&self) -> impl Iterator<Item = usize> {
        self.runs.iter().flat_map(|run| run.0.clone())
    }

    pub fn residuals(&self, r: &[f64]) -> Vec<f64> {
        let mut residuals = Vec::with_capacity(self.offsets.len());
        for (rows, places) in &self.runs {
            let run = r[rows.clone()].iter().zip(&self.offsets[places.clone()]);
            residuals.extend(run.map(|(r, offset)| self.sign * r - offset));
        }
        residuals
    }
}
