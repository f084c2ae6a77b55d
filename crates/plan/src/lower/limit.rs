//! A limit on a mean, or on all of a structure but some share. The latter is not convex, because the plan
//! chooses which voxels are exempt. With the choice fixed, it is a limit on rows.

use crate::case::{Distribution, with_outside};
use isodose_solver::{Function, Problem, Products, Sum, Term};

/// A limit is met within this share of its margin, which keeps a strict inequality strict.
pub const USABLE_MARGIN: f64 = 0.99;

/// Coverage goals and near-maximum limits, such as D95% and D2%, exempt no more than this.
const SMALL_SHARE: f64 = 0.051;

/// Why there is a limit.
#[derive(Debug, Clone, PartialEq)]
pub enum Origin {
    /// The model's constraint with this index.
    Constraint(usize),
    /// The goal with this index in the result.
    Goal(usize),
    /// That goal's acceptable variation.
    Variation(usize),
    HotSpot,
    /// The floor under this target.
    Floor(String),
}

#[derive(Debug, Clone)]
pub struct DoseLimit {
    pub origin: Origin,
    /// For each scenario, a term that is the largest residual. The term after it is a penalty on the same residuals.
    pub terms: Vec<usize>,
    /// The share of the volume that may miss the dose.
    pub share: f64,
    /// Whether the interpolated D must keep the limit too, and not only V.
    pub is_interpolated: bool,
    /// The structure's volume outside the rows, over its volume in them.
    pub outside: f64,
    /// The residuals are aimed at zero, and the limit holds while they are at most this, in Gy.
    pub tolerance: f64,
}

/// An objective that spares the worst voxels of one term its penalty, as matRad's DVH objectives do.
#[derive(Debug, Clone, Copy)]
pub struct DvhPenalty {
    pub term: usize,
    /// The share of the volume that may miss the dose.
    pub share: f64,
}

/// A term's residuals, worst first.
pub struct Ranking {
    pub distribution: Distribution,
    /// The row's place in the term for each rank. Places past its rows are the part outside.
    order: Vec<usize>,
}

impl Ranking {
    pub fn new(term: &Term, products: &Products, outside: f64) -> Self {
        let residuals = term.residuals_at(products);
        let voxels =
            with_outside(residuals.into_iter().zip(term.shares.iter().copied()).collect(), outside, -term.offsets[0]);
        let mut order: Vec<usize> = (0..voxels.len()).collect();
        order.sort_by(|&a, &b| voxels[b].0.total_cmp(&voxels[a].0));
        Self { distribution: Distribution::new(order.iter().map(|&place| voxels[place]).collect()), order }
    }

    fn raise(&self, ranks: std::ops::Range<usize>, by: f64, term: &mut Term) {
        self.order[ranks].iter().filter(|&&place| place < term.rows.len()).for_each(|&place| term.offsets[place] += by);
    }

    /// Moves the worst voxels' thresholds out of reach. The rows stay the same, and so does all that was prepared for them.
    fn exempt(&self, count: usize, term: &mut Term) {
        let reach = 2.0 * (self.distribution.dose_at(0.0).max(0.0) + term.offsets[0].abs());
        self.raise(0..count, reach, term);
    }
}

impl DoseLimit {
    /// Whether the user asked for it, and it is no safeguard.
    pub fn is_goal(&self) -> bool {
        !matches!(self.origin, Origin::HotSpot | Origin::Floor(_))
    }

    /// The largest residual over the scenarios.
    pub fn function(&self) -> Function {
        self.of_terms(0)
    }

    pub fn penalty(&self) -> Function {
        self.of_terms(1)
    }

    fn of_terms(&self, after: usize) -> Function {
        Function {
            branches: self
                .terms
                .iter()
                .map(|term| Sum { parts: vec![(1.0, term + after)], constant: 0.0, maxima: Vec::new() })
                .collect(),
        }
    }

    /// Whether it can exempt any voxel.
    pub fn has_choice(&self, problem: &Problem) -> bool {
        let shares = &problem.terms[self.terms[0]].shares;
        self.share > 0.0 && shares.iter().any(|&share| share <= self.share * (1.0 + self.outside) * (1.0 + 1e-12))
    }

    /// Whether the choice of exempt voxels shapes the plan, and does not only trim its edge.
    pub fn exempts_much(&self) -> bool {
        self.share > SMALL_SHARE
    }

    /// How far the dose is past the aim in the worst scenario, in Gy.
    pub fn excess(&self, problem: &Problem, products: &Products) -> f64 {
        let excess = |&term: &usize| {
            if self.share == 0.0 && self.outside == 0.0 {
                return problem.terms[term].value(products);
            }
            let residuals = Ranking::new(&problem.terms[term], products, self.outside).distribution;
            let by_volume = residuals.dose_beyond(self.share);
            if self.is_interpolated { by_volume.max(residuals.dose_at(self.share)) } else { by_volume }
        };
        self.terms.iter().map(excess).fold(f64::NEG_INFINITY, f64::max)
    }

    pub fn holds(&self, problem: &Problem, products: &Products) -> bool {
        self.excess(problem, products) <= self.tolerance
    }

    /// Exempts in `problem` the voxels that these products do worst on. Where D lies between a voxel over the limit
    /// and one under it, `splits` gives each a threshold of its own, so that a plan which holds the limit still does.
    pub fn choose_voxels(&self, base: &Problem, products: &Products, splits: bool, problem: &mut Problem) {
        for &index in self.terms.iter().filter(|_| self.share > 0.0) {
            let (mut term, ranking) =
                (base.terms[index].clone(), Ranking::new(&base.terms[index], products, self.outside));
            let residuals = &ranking.distribution;
            let (by_volume, rank) = (residuals.count_within(self.share), residuals.rank_at(self.share));
            ranking.exempt(if self.is_interpolated { by_volume.min(rank) } else { by_volume }, &mut term);
            let (over, under) = (residuals.dose_of_rank(rank), residuals.dose_of_rank(rank + 1));
            if splits && self.is_interpolated && by_volume > rank && over > 0.0 && under.is_finite() {
                let between = residuals.dose_at(self.share);
                ranking.raise(rank..rank + 1, over - between, &mut term);
                ranking.raise(rank + 1..ranking.order.len(), under - between, &mut term);
            }
            problem.terms[index + 1].offsets.clone_from(&term.offsets);
            problem.terms[index] = term;
        }
    }

    /// Eases the limit by so many Gy.
    pub fn shift(&self, by: f64, problem: &mut Problem) {
        for index in self.terms.iter().flat_map(|&term| [term, term + 1]) {
            problem.terms[index].offsets.iter_mut().for_each(|offset| *offset += by);
        }
    }
}

impl DvhPenalty {
    /// `as_defined` counts as matRad does. Otherwise one voxel fewer may be exempt, which suits the interpolated D too.
    pub fn choose_voxels(&self, base: &Problem, products: &Products, as_defined: bool, problem: &mut Problem) {
        let mut term = base.terms[self.term].clone();
        let ranking = Ranking::new(&term, products, 0.0);
        // matRad's D is the ceil(share · n)-th hottest voxel, which is itself penalised.
        let defined = ranking.distribution.count_within(self.share * if term.sign > 0.0 { 1.0 - 1e-10 } else { 1.0 });
        let count =
            if as_defined { defined.min(term.rows.len() - 1) } else { ranking.distribution.rank_at(self.share) };
        ranking.exempt(count, &mut term);
        problem.terms[self.term] = term;
    }
}
