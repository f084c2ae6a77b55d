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
    /// The ceiling of `hot_spot`, and the cap that it never yields past.
    HotSpot,
    Cap,
    /// The floor under this target.
    Floor(String),
}

/// Two terms of the problem on the same residuals.
#[derive(Debug, Clone, Copy)]
pub struct LimitTerms {
    pub maximum: usize,
    pub penalty: usize,
}

/// Limits that are settled together.
#[derive(Debug, Clone)]
pub struct Tier {
    /// By their index in the plan.
    pub limits: Vec<usize>,
    /// The limits, of this tier or an earlier one, that are then brought near if they are missed.
    pub due: Vec<usize>,
}

#[derive(Debug, Clone)]
pub struct DoseLimit {
    pub origin: Origin,
    /// Zero for a constraint of the model, and then by its first tier. An acceptable variation has its goal's.
    pub rank: usize,
    /// For each scenario.
    pub terms: Vec<LimitTerms>,
    /// The share of the volume that may miss the dose.
    pub share: f64,
    /// Whether the interpolated D must keep the limit too, and not only V.
    pub is_interpolated: bool,
    /// The structure's volume outside the rows, over its volume in them.
    pub outside: f64,
    /// The residuals are aimed at zero, and the limit holds while they are at most this, in Gy.
    pub tolerance: f64,
    /// Whether it was written as a volume, so that a miss is measured and eased as one.
    pub is_in_volume: bool,
    /// Whether it has been eased to what a plan reached: in `share`, or by `eased_by` Gy.
    pub is_eased: bool,
    pub eased_by: f64,
    /// A safeguard is eased row by row instead, in the terms of the search. This is the most, in Gy.
    pub worst_row_eased_by: f64,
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
    /// On every voxel, and not eased.
    pub fn new(origin: Origin, terms: Vec<LimitTerms>, tolerance: f64) -> Self {
        let (is_interpolated, is_in_volume, is_eased) = (false, false, false);
        Self {
            origin,
            rank: 0,
            terms,
            share: 0.0,
            is_interpolated,
            outside: 0.0,
            tolerance,
            is_in_volume,
            is_eased,
            eased_by: 0.0,
            worst_row_eased_by: 0.0,
        }
    }

    /// The nominal scenario's. The others have the same rows, shares and offsets.
    pub fn first_term<'a>(&self, problem: &'a Problem) -> &'a Term {
        &problem.terms[self.terms[0].maximum]
    }

    /// sign · dose of the limit itself, in the row where that is highest.
    pub fn threshold(&self, problem: &Problem) -> f64 {
        self.first_term(problem).offsets.iter().copied().fold(f64::NEG_INFINITY, f64::max) + self.over_offsets()
    }

    /// How far the limit itself lies past the offsets that are aimed at.
    pub fn over_offsets(&self) -> f64 {
        self.eased_by + self.worst_row_eased_by + self.tolerance / USABLE_MARGIN
    }

    /// Whether the user asked for it, and it is no safeguard.
    pub fn is_goal(&self) -> bool {
        !matches!(self.origin, Origin::HotSpot | Origin::Cap | Origin::Floor(_))
    }

    /// Of the rows' misses in its penalty. Over the ceiling many small ones are better than one hot spot.
    pub fn penalty_power(&self) -> f64 {
        if self.origin == Origin::HotSpot { 2.0 } else { 1.0 }
    }

    /// The largest residual over the scenarios.
    pub fn function(&self) -> Function {
        self.of_terms(|terms| terms.maximum)
    }

    pub fn penalty(&self) -> Function {
        self.of_terms(|terms| terms.penalty)
    }

    fn of_terms(&self, pick: fn(&LimitTerms) -> usize) -> Function {
        Function {
            branches: self
                .terms
                .iter()
                .map(|terms| Sum { parts: vec![(1.0, pick(terms))], constant: 0.0, maxima: Vec::new() })
                .collect(),
        }
    }

    /// Whether it can exempt any voxel.
    pub fn has_choice(&self, problem: &Problem) -> bool {
        let shares = &self.first_term(problem).shares;
        self.share > 0.0 && shares.iter().any(|&share| share <= self.share * (1.0 + self.outside) * (1.0 + 1e-12))
    }

    /// A share of the rows' volume that may be exempt whichever voxels fill it, under both readings of the limit.
    pub fn safely_exempt(&self, problem: &Problem) -> f64 {
        let Term { shares, sign, .. } = self.first_term(problem);
        let (least, most) = (shares.iter().copied().fold(1.0, f64::min), shares.iter().copied().fold(0.0, f64::max));
        let whole = 1.0 + self.outside;
        // D runs from the middle of the worst voxel to the middle of the best.
        let share =
            if self.is_interpolated { self.share * (whole - most) - (most - least) / 2.0 } else { self.share * whole };
        (share - if *sign < 0.0 { self.outside } else { 0.0 }).max(0.0)
    }

    /// Whether the choice of exempt voxels shapes the plan, and does not only trim its edge.
    pub fn exempts_much(&self) -> bool {
        self.share > SMALL_SHARE
    }

    /// How far the dose is past the aim in the worst scenario, in Gy.
    pub fn excess(&self, problem: &Problem, products: &Products) -> f64 {
        let excess = |&LimitTerms { maximum: term, .. }: &LimitTerms| {
            if self.share == 0.0 && self.outside == 0.0 {
                return problem.terms[term].value(products);
            }
            let residuals = Ranking::new(&problem.terms[term], products, self.outside).distribution;
            let by_volume = residuals.dose_beyond(self.share);
            if self.is_interpolated { by_volume.max(residuals.dose_at(self.share)) } else { by_volume }
        };
        self.terms.iter().map(excess).fold(f64::NEG_INFINITY, f64::max) - self.eased_by
    }

    pub fn holds(&self, problem: &Problem, products: &Products) -> bool {
        self.excess(problem, products) <= self.tolerance
    }

    /// Writes the limit as it now stands into `problem`, a copy of `base`, and exempts the voxels that any products
    /// do worst on. Where D lies between a voxel over the limit and one under it, `splits` gives each a threshold of
    /// its own, so that a plan which holds the limit still does.
    pub fn choose_voxels(&self, base: &Problem, products: Option<&Products>, splits: bool, problem: &mut Problem) {
        let Some(products) = products.filter(|_| self.share > 0.0) else { return self.shift(self.eased_by, problem) };
        for &LimitTerms { maximum: index, penalty } in &self.terms {
            let mut term = base.terms[index].clone();
            term.offsets.iter_mut().for_each(|offset| *offset += self.eased_by);
            let ranking = Ranking::new(&term, products, self.outside);
            let residuals = &ranking.distribution;
            let (by_volume, rank) = (residuals.count_within(self.share), residuals.rank_at(self.share));
            ranking.exempt(if self.is_interpolated { by_volume.min(rank) } else { by_volume }, &mut term);
            let (over, under) = (residuals.dose_of_rank(rank), residuals.dose_of_rank(rank + 1));
            if splits && self.is_interpolated && by_volume > rank && over > 0.0 && under.is_finite() {
                let between = residuals.dose_at(self.share);
                ranking.raise(rank..rank + 1, over - between, &mut term);
                ranking.raise(rank + 1..ranking.order.len(), under - between, &mut term);
            }
            problem.terms[penalty].offsets.clone_from(&term.offsets);
            problem.terms[index] = term;
        }
    }

    /// In its own unit and the worst scenario: the Gy past the limit as it was asked, or the share of the volume past it.
    pub fn miss(&self, problem: &Problem, products: &Products) -> f64 {
        if !self.is_in_volume {
            return self.excess(problem, products) + self.eased_by - self.tolerance;
        }
        let past = |terms: &LimitTerms| {
            Ranking::new(&problem.terms[terms.maximum], products, self.outside).distribution.share_at(self.tolerance)
        };
        self.terms.iter().map(past).fold(0.0, f64::max)
    }

    pub fn allowed_miss(&self) -> f64 {
        if self.is_in_volume { self.share } else { self.eased_by }
    }

    /// The same limit, eased to allow this miss.
    pub fn allowing(&self, miss: f64) -> Self {
        match self.is_in_volume {
            true => Self { share: miss.max(self.share), is_interpolated: false, is_eased: true, ..self.clone() },
            false => Self { eased_by: miss, is_eased: true, ..self.clone() },
        }
    }

    /// Eases it until these products hold it. It gets `room` more, in its own unit.
    pub fn ease_to(&mut self, problem: &Problem, products: &Products, room: f64) {
        *self =
            self.allowing(self.miss(problem, products) + room + if self.is_in_volume { 0.0 } else { self.tolerance });
    }

    /// Eases in `problem` only the rows that these products take past the limit, each to beyond its dose: by a tenth
    /// of its miss, within the `room` in Gy. Hundreds of rows with the least room would leave later goals no freedom.
    pub fn ease_rows(&mut self, original: &Problem, problem: &mut Problem, products: &Products, room: [f64; 2]) {
        let tolerance = self.tolerance;
        for terms in self.terms.clone() {
            let residuals = problem.terms[terms.maximum].residuals_at(products);
            for (place, residual) in residuals.into_iter().enumerate().filter(|row| row.1 > tolerance) {
                let offset =
                    problem.terms[terms.maximum].offsets[place] + residual + (residual / 10.0).clamp(room[0], room[1]);
                self.ease_row(original, problem, terms, place, offset);
            }
        }
    }

    /// Raises one row's offset in `problem`, a copy of `original`.
    pub fn ease_row(
        &mut self,
        original: &Problem,
        problem: &mut Problem,
        terms: LimitTerms,
        place: usize,
        offset: f64,
    ) {
        let offset = offset.max(problem.terms[terms.maximum].offsets[place]);
        (problem.terms[terms.maximum].offsets[place], problem.terms[terms.penalty].offsets[place]) = (offset, offset);
        self.worst_row_eased_by = self.worst_row_eased_by.max(offset - original.terms[terms.maximum].offsets[place]);
    }

    /// The least share of the volume that some voxels can make up, of those that are at least `share`.
    pub fn least_possible_share(&self, problem: &Problem, share: f64) -> f64 {
        let shares = &self.first_term(problem).shares;
        let voxel = shares.iter().copied().fold(1.0, f64::min) / (1.0 + self.outside);
        let voxels = (share / voxel - 1e-6).ceil().max(0.0);
        if shares.iter().all(|&other| other == shares[0]) || voxels <= 1.0 { voxels * voxel } else { share }
    }

    /// Moves its terms in `problem` outward by so many Gy.
    pub fn shift(&self, by: f64, problem: &mut Problem) {
        for index in self.terms.iter().flat_map(|terms| [terms.maximum, terms.penalty]) {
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
