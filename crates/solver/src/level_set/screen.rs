//! Skips one-sided rows that are far from their threshold. Their old product gives the same penalty
//! as their true one, zero, for as long as they stay on the same side.
//!
//! A row moves by at most ‖aᵢ‖·‖x − anchor‖, and in a large problem by far less. There it is
//! computed once x has gone far enough to reach the threshold at three times the row's recent rate.
//! No point counts as feasible before every row has been computed at it.

use crate::Shape;
use crate::layout::Layout;
use crate::linalg::vector::{difference, norm};

/// With fewer one-sided rows than this, all are computed every time.
const FEWEST_ROWS: usize = 1000;
const SAFETY: f64 = 3.0;
/// How much of a row's earlier rate is remembered at each new anchor.
const MEMORY: f64 = 0.7;

struct Row {
    index: usize,
    /// The product at the anchor.
    product: f64,
    /// The change in product that one unit of distance is expected to bring, at most.
    rate: f64,
    /// The distance from the anchor at which it must be computed.
    reach: f64,
}

pub(super) struct Screen {
    rows: Vec<Row>,
    hinges: Vec<usize>,
    anchor: Vec<f64>,
    mask: Vec<f64>,
    /// Rows computed since the anchor that a fresh anchor would have spared.
    waste: usize,
    unavoidable: usize,
    /// Whether the last product left rows out.
    pub is_partial: bool,
}

impl Screen {
    pub fn new(layout: &Layout, terms: &[usize]) -> Self {
        let (hinges, others): (Vec<usize>, Vec<usize>) =
            terms.iter().partition(|&&term| matches!(layout.problem.terms[term].shape, Shape::Hinge(_)));
        let (mut mask, mut always) = (layout.zeros(), layout.zeros());
        terms.iter().for_each(|&term| layout.mark(term, &mut mask));
        others.iter().for_each(|&term| layout.mark(term, &mut always));
        let screened = (0..mask.len()).filter(|&row| mask[row] > always[row]);
        let rows =
            Some(screened.map(|index| Row { index, product: 0.0, rate: f64::NAN, reach: 0.0 }).collect::<Vec<_>>())
                .filter(|rows| rows.len() >= FEWEST_ROWS);
        Self {
            rows: rows.unwrap_or_default(),
            hinges,
            anchor: Vec::new(),
            mask,
            waste: 0,
            unavoidable: 0,
            is_partial: false,
        }
    }

    /// Brings r up to date wherever it is likely to matter, or everywhere if `in_full`.
    pub fn product(&mut self, layout: &Layout, x: &[f64], in_full: bool, r: &mut [f64]) {
        let distance = norm(&difference(x, &self.anchor));
        let renews = in_full || self.anchor.is_empty() || self.waste > self.rows.len();
        let mut computed = 0;
        for row in &self.rows {
            // A row once computed stays so, or it could keep a violated product.
            if renews || row.reach <= distance {
                self.mask[row.index] = 1.0;
            }
            computed += usize::from(self.mask[row.index] != 0.0);
        }
        layout.stack.partial_product(x, &self.mask, r);
        self.is_partial = computed < self.rows.len();
        self.waste += computed.saturating_sub(self.unavoidable);
        if !self.is_partial && !self.rows.is_empty() {
            self.anchor_at(layout, x, distance, r);
        }
    }

    fn anchor_at(&mut self, layout: &Layout, x: &[f64], distance: f64, r: &[f64]) {
        self.rows.iter().for_each(|row| self.mask[row.index] = f64::MAX);
        // The mask lends its space to each row's least slack.
        for &term in &self.hinges {
            for (&row, residual) in layout.positions[term].iter().zip(layout.residuals(term, r)) {
                self.mask[row as usize] = self.mask[row as usize].min((-residual).max(f64::MIN_POSITIVE));
            }
        }
        let typical =
            self.rows.iter().map(|row| (r[row.index] - row.product).abs()).sum::<f64>() / self.rows.len() as f64;
        for row in &mut self.rows {
            if distance > 0.0 {
                row.rate = (SAFETY * (r[row.index] - row.product).abs().max(typical) / distance).max(MEMORY * row.rate);
            }
            let slack = std::mem::take(&mut self.mask[row.index]);
            // With no rate known yet, the quotient is NaN and the reach zero.
            (row.product, row.reach) =
                (r[row.index], if slack > f64::MIN_POSITIVE { (slack / row.rate).max(0.0) } else { 0.0 });
        }
        self.unavoidable = self.rows.iter().filter(|row| row.reach == 0.0).count();
        (self.anchor, self.waste) = (x.to_vec(), 0);
    }
}
