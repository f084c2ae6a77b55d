//! Particles reach only a small part of the body, so most rows of a term on it are empty.

use crate::{Problem, Term};

/// Under this share of a term's rows, merging saves less than it costs.
const LEAST_EMPTY_SHARE: f64 = 0.1;

impl Problem {
    /// The same problem, with each term's empty rows that have one offset made into one row, which has all their
    /// shares. A term depends only on how its residuals are distributed, so its value stays. `None` if few are empty.
    pub(crate) fn with_empty_rows_merged(&self) -> Option<Self> {
        let merged: Vec<Option<Term>> = self.terms.iter().map(|term| self.merged(term)).collect();
        merged.iter().any(Option::is_some).then(|| {
            let terms =
                merged.into_iter().zip(&self.terms).map(|(merged, term)| merged.unwrap_or_else(|| term.clone()));
            Self { terms: terms.collect(), ..self.clone() }
        })
    }

    fn merged(&self, term: &Term) -> Option<Term> {
        let curve = self.curves.iter().flat_map(|curves| &curves.each).find(|curve| curve.output == term.operand);
        let sources =
            curve.map_or([term.operand; 2], |curve| curve.inputs).map(|operand| &self.operands[operand].matrix);
        let is_empty = |place: usize| sources.iter().all(|matrix| matrix.row_is_zero(term.rows[place] as usize));
        let first = (0..term.rows.len()).find(|&place| is_empty(place))?;
        let is_kept = |&place: &usize| place == first || term.offsets[place] != term.offsets[first] || !is_empty(place);
        let (kept, others): (Vec<usize>, Vec<usize>) = (0..term.rows.len()).partition(is_kept);
        let added: f64 = others.iter().map(|&place| term.shares[place]).sum();
        (others.len() as f64 > LEAST_EMPTY_SHARE * term.rows.len() as f64).then(|| Term {
            rows: kept.iter().map(|&place| term.rows[place]).collect(),
            offsets: kept.iter().map(|&place| term.offsets[place]).collect(),
            shares: kept.iter().map(|&place| term.shares[place] + if place == first { added } else { 0.0 }).collect(),
            ..*term
        })
    }
}
