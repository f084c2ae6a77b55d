//! Most rows of a one-sided penalty lie far from its threshold, as the body does from its limit. A descent leaves them out.

use crate::{Problem, Products, Shape, Term};

/// Share of its threshold within which a row is kept.
const MARGIN: f64 = 0.08;
/// Share of the rows that a new choice must get under, for it to pay for its new tiles.
const SHARE_TO_CHOOSE_AGAIN: f64 = 0.75;

pub struct Screening<'a> {
    whole: &'a Problem,
    /// For each row of each term.
    is_kept: Vec<Vec<bool>>,
}

fn count(is_kept: &[Vec<bool>]) -> f64 {
    is_kept.iter().flatten().filter(|&&is_kept| is_kept).count() as f64
}

impl<'a> Screening<'a> {
    /// With the rows that matter where every product is zero.
    pub fn new(whole: &'a Problem) -> Self {
        let mut screening = Self { whole, is_kept: Vec::new() };
        screening.is_kept = screening.near(|term| term.residuals(std::iter::repeat(0.0)));
        screening
    }

    fn near(&self, residuals: impl Fn(&Term) -> Vec<f64>) -> Vec<Vec<bool>> {
        let of_term = |term: &Term| {
            let is_screened = matches!(term.shape, Shape::Hinge(_));
            let rows = residuals(term).into_iter().zip(&term.offsets).enumerate();
            // A term needs one row at least.
            rows.map(|(place, (residual, offset))| !is_screened || place == 0 || residual >= -MARGIN * offset.abs())
                .collect()
        };
        self.whole.terms.iter().map(of_term).collect()
    }

    fn has_far_more_than(&self, near: &[Vec<bool>]) -> bool {
        count(near) < SHARE_TO_CHOOSE_AGAIN * count(&self.is_kept)
    }

    pub fn is_wasteful(&self, products: &Products) -> bool {
        self.has_far_more_than(&self.near(|term| term.residuals_at(products)))
    }

    /// Takes in the rows that are near. The others stay unless they are many, so that none comes and goes in turns.
    pub fn renew(&mut self, products: &Products) {
        let near = self.near(|term| term.residuals_at(products));
        let may_drop = self.has_far_more_than(&near);
        for (is_kept, is_near) in self.is_kept.iter_mut().flatten().zip(near.into_iter().flatten()) {
            *is_kept = is_near || (*is_kept && !may_drop);
        }
    }

    /// It has the same values wherever no row that is left out has passed its threshold.
    pub fn problem(&self) -> Problem {
        let mut problem = self.whole.clone();
        let mut kept_shares = Vec::new();
        for (term, is_kept) in problem.terms.iter_mut().zip(&self.is_kept) {
            let places = || (0..is_kept.len()).filter(|&place| is_kept[place]);
            let share = if is_kept.contains(&false) { places().map(|place| term.shares[place]).sum() } else { 1.0 };
            term.rows = places().map(|place| term.rows[place]).collect();
            term.offsets = places().map(|place| term.offsets[place]).collect();
            term.shares = places().map(|place| term.shares[place] / share).collect();
            kept_shares.push(share);
        }
        for sum in problem.levels.iter_mut().flat_map(|level| &mut level.branches) {
            sum.parts.iter_mut().for_each(|(weight, term)| *weight *= kept_shares[*term]);
        }
        problem
    }
}
