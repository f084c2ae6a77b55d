//! A convex problem whose least value bounds a limit's miss, in every plan that keeps some other limits.
//!
//! Each voxel of a dose-volume limit is kept to the limit, exempt from it, or undecided. Of the undecided ones something
//! convex holds once their residuals e are under a cap C: if at most the share v has e > 0, then mean (e)₊ ≤ v·C,
//! whichever voxels those are. That bounds a volume. A dose is bounded through the mean T of the worst share α: if at
//! most v has e > t, then α·T ≤ v·C + (α − v)·t.

use super::nearby::Kept;
use super::question::{Cause, Question};
use crate::lower::{DoseLimit, may_be_negative};
use crate::search::convex_constraints;
use isodose_solver::{Constraint, Function, Kind, Problem, Products, Shape, Slack, Sum, Term};

/// The values of α that are tried, as shares of the volume that is not exempt.
const TAILS: [f64; 8] = [0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 1.0];
/// Sums of shares round by less than this, which must not cost a voxel its exemption.
const SHARE_ROUNDING: f64 = 1e-9;

/// What a branch of the proof assumes of one voxel.
#[derive(Clone, Copy)]
pub struct Decision {
    part: usize,
    place: usize,
    is_exempt: bool,
}

impl Decision {
    pub fn with(self, is_exempt: bool) -> Self {
        Self { is_exempt, ..self }
    }
}

/// The most that a limit's residuals can be, and the limit that says so, if it takes one.
#[derive(Clone, Copy)]
struct Cap {
    residual: f64,
    source: Option<usize>,
}

/// One limit in one scenario.
struct Part<'a> {
    limit: usize,
    term: &'a Term,
    /// sign · dose of the limit itself, without the margin that the search aims at.
    threshold: f64,
    /// The share of the rows' volume that may be exempt.
    allowed: f64,
    cap: Option<Cap>,
    /// How far the limit lies past the term's offsets.
    over_offsets: f64,
    /// Of the term's rows that take part. Leaving some out only weakens the bound.
    places: Vec<usize>,
}

/// A part's voxels under some decisions.
struct Split {
    kept: Vec<usize>,
    undecided: Vec<usize>,
    /// Shares of the rows' volume: what is exempt, and what may still be.
    exempt: f64,
    left: f64,
}

pub struct Relaxation<'a> {
    question: &'a Question<'a>,
    /// With the convex constraints that are premises, whose causes `causes` has.
    base: Problem,
    causes: Vec<Vec<Cause>>,
    parts: Vec<Part<'a>>,
    /// What the subject's bound itself rests on.
    pub own_causes: Vec<Cause>,
    /// The objective is this plus the miss. That is the limit, or the whole volume, so that a relative gap has a meaning.
    pub offset: f64,
}

/// The most of the rows' volume that can be worse than the limit, or with `of_dose` than the interpolated D.
fn exempt_share(limit: &DoseLimit, term: &Term, of_dose: bool) -> f64 {
    let (count, largest) = (term.shares.len() as f64, term.shares.iter().copied().fold(0.0, f64::max));
    match (limit.outside == 0.0 && term.shares.iter().all(|&share| share == largest), of_dose) {
        _ if limit.share == 0.0 => 0.0,
        (true, false) => (limit.share * count * (1.0 + SHARE_ROUNDING)).floor() / count,
        (true, true) => (limit.share * (count - 1.0)).ceil() / count,
        (false, false) => limit.share * (1.0 + limit.outside),
        // D lies between the middles of two voxels. A piece of the part outside is under three voxels.
        (false, true) => limit.share * (1.0 + limit.outside) + largest * if limit.outside > 0.0 { 3.0 } else { 1.0 },
    }
}

impl Part<'_> {
    fn split(&self, index: usize, decisions: &[Decision]) -> Split {
        let own: Vec<&Decision> = decisions.iter().filter(|decision| decision.part == index).collect();
        let exempt: f64 = own.iter().filter(|own| own.is_exempt).map(|own| self.term.shares[own.place]).sum();
        let mut split =
            Split { kept: Vec::new(), undecided: Vec::new(), exempt, left: (self.allowed - exempt).max(0.0) };
        for &place in &self.places {
            match own.iter().find(|own| own.place == place) {
                Some(own) if own.is_exempt => {}
                None if self.term.shares[place] <= split.left + SHARE_ROUNDING => split.undecided.push(place),
                _ => split.kept.push(place),
            }
        }
        split
    }

    /// A term on these places, whose residuals start at the limit, and their share of the rows' volume.
    fn term(&self, places: &[usize], shape: Shape) -> Option<(Term, f64)> {
        let (mut term, share) = Some(self.term.part(places)).filter(|part| part.1 > 0.0)?;
        term.offsets.iter_mut().for_each(|offset| *offset += self.over_offsets);
        term.shape = if shape == Shape::Max && places.len() == 1 { Shape::Mean } else { shape };
        Some((term, share))
    }
}

fn add(problem: &mut Problem, weight: f64, term: Term, constant: f64) -> Sum {
    problem.terms.push(term);
    Sum { parts: vec![(weight, problem.terms.len() - 1)], constant, maxima: Vec::new() }
}

impl<'a> Relaxation<'a> {
    /// `base` has the matrices and the bounds on the fluence. `rows` says which voxels take part.
    pub fn new(question: &'a Question<'a>, mut base: Problem, premises: &[Cause], rows: &Kept) -> Self {
        let Question { plan, requirements, subject, .. } = *question;
        let mut causes = Vec::new();
        let model_constraints = convex_constraints(plan).into_iter().map(Cause::Constraint);
        for (mut constraint, cause) in std::mem::take(&mut base.constraints).into_iter().zip(model_constraints) {
            if premises.contains(&cause) {
                // The plan may use the tolerance, and must not beat the bound by that.
                constraint.function.branches.iter_mut().for_each(|sum| sum.constant -= constraint.tolerance);
                base.constraints.push(constraint);
                causes.push(vec![cause]);
            }
        }
        let held: Vec<usize> = premises.iter().filter_map(Cause::limit).collect();
        let mut parts = Vec::new();
        for index in std::iter::once(subject).chain(held.iter().copied()) {
            let (limit, cap) = (&requirements.limits[index], question.cap(index, &held));
            for term in limit.terms.iter().map(|terms| &plan.problem.terms[terms.maximum]) {
                let allowed = match index == subject {
                    true if limit.is_in_volume => f64::INFINITY,
                    is_subject => exempt_share(limit, term, is_subject),
                };
                let (threshold, over_offsets) = (limit.threshold(&plan.problem), limit.over_offsets());
                let places =
                    (0..term.rows.len()).filter(|&place| rows[term.operand][term.rows[place] as usize]).collect();
                parts.push(Part { limit: index, term, threshold, allowed, cap, over_offsets, places });
            }
        }
        let own_causes = parts[0].cap.and_then(|cap| cap.source).map(Cause::Limit).into_iter().collect();
        let offset = if requirements.limits[subject].is_in_volume { 1.0 } else { parts[0].threshold.abs() };
        base.slack = Slack {
            relative: 0.0,
            absolute: if offset > 0.0 && !requirements.limits[subject].is_in_volume {
                requirements.limits[subject].tolerance
            } else {
                1e-4
            },
        };
        Self { question, base, causes, parts, own_causes, offset }
    }

    /// The problem under these decisions, and what each of its constraints rests on. It has no objective if nothing
    /// follows for the subject yet.
    pub fn problem(&self, decisions: &[Decision]) -> (Problem, Vec<Vec<Cause>>) {
        let (mut problem, mut causes, mut branches) = (self.base.clone(), self.causes.clone(), Vec::new());
        for (index, part) in self.parts.iter().enumerate() {
            let (split, limit) = (part.split(index, decisions), &self.question.requirements.limits[part.limit]);
            let (is_subject, kept) = (part.limit == self.question.subject, part.term(&split.kept, Shape::Max));
            if is_subject && !limit.is_in_volume {
                branches.extend(kept.map(|(term, _)| add(&mut problem, 1.0, term, self.offset)));
                branches.extend(self.least_dose(part, &split, &mut problem));
                continue;
            }
            let own: Vec<Cause> = (!is_subject).then_some(Cause::Limit(part.limit)).into_iter().collect();
            let mut constrain = |problem: &mut Problem, sum: Sum, tolerance: f64, more: Option<usize>| {
                problem.constraints.push(Constraint::new(Function { branches: vec![sum] }, tolerance));
                causes.push(own.iter().copied().chain(more.map(Cause::Limit)).collect());
            };
            if let Some((term, _)) = kept {
                let sum = add(&mut problem, 1.0, term, 0.0);
                constrain(&mut problem, sum, limit.tolerance, None);
            }
            match (part.cap, part.term(&split.undecided, Shape::Hinge(1.0))) {
                (Some(cap), Some((term, share))) if is_subject => {
                    branches.push(add(&mut problem, share / cap.residual, term, self.offset + split.exempt))
                }
                (Some(cap), Some((term, share))) if split.left < share => {
                    let sum = add(&mut problem, 1.0, term, -split.left / share * cap.residual);
                    constrain(&mut problem, sum, limit.tolerance * split.left / share, cap.source);
                }
                _ => {}
            }
        }
        problem.levels = (!branches.is_empty()).then_some(Function { branches }).into_iter().collect();
        (problem.without_unused_terms(), causes)
    }

    /// t ≥ (α·T − v·C) / (α − v) over the undecided voxels, for the α that would prove the most of the plan at hand.
    fn least_dose(&self, part: &Part, split: &Split, problem: &mut Problem) -> Option<Sum> {
        let (cap, (term, share)) = part.cap.zip(part.term(&split.undecided, Shape::Mean))?;
        let exempt = Some(split.left / share).filter(|&exempt| exempt < 1.0 - SHARE_ROUNDING)?;
        let residuals = term.residuals_at(&self.question.point.products);
        let form = |part: f64| {
            let tail = exempt + part * (1.0 - exempt);
            let shape = if part < 1.0 { Shape::TailMean(tail) } else { Shape::Mean };
            let (weight, constant) = (tail / (tail - exempt), -exempt * cap.residual / (tail - exempt));
            (weight * shape.value(&residuals, &term.shares) + constant, shape, weight, constant)
        };
        let (_, shape, weight, constant) = TAILS.into_iter().map(form).max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some(add(problem, weight, Term { shape, ..term }, self.offset + constant))
    }

    /// The objective with no voxel decided, as a miss of the subject.
    pub fn miss_at(&self, products: &Products) -> f64 {
        let problem = self.problem(&[]).0;
        problem.levels.first().map_or(f64::NEG_INFINITY, |objective| problem.value(objective, products) - self.offset)
    }

    /// What the decisions alone say of the subject's miss.
    pub fn least_miss(&self, decisions: &[Decision]) -> f64 {
        let is_counted = |(_, part): &(usize, &Part)| part.allowed.is_infinite();
        let exempt = |(index, part): (usize, &Part)| part.split(index, decisions).exempt;
        self.parts.iter().enumerate().filter(is_counted).map(exempt).fold(f64::NEG_INFINITY, f64::max)
    }

    /// The undecided voxel that is furthest past a limit which these products break. `None` if they break none, and
    /// the subject misses by no more than `miss`: nothing is then lost in the relaxation.
    pub fn voxel_to_decide(&self, decisions: &[Decision], products: &Products, miss: f64) -> Option<Decision> {
        let furthest = |(index, part): (usize, &Part)| {
            let (split, tolerance) =
                (part.split(index, decisions), self.question.requirements.limits[part.limit].tolerance);
            let (level, left) = match part.limit == self.question.subject {
                true if part.allowed.is_infinite() => (0.0, miss - split.exempt),
                true => (miss, split.left),
                false => (0.0, split.left),
            };
            let dose = |place: usize| products[part.term.operand][part.term.rows[place] as usize];
            let excesses =
                split.undecided.iter().map(|&place| (part.term.sign * dose(place) - part.threshold - level, place));
            let over: Vec<(f64, usize)> = excesses.filter(|voxel| voxel.0 > tolerance).collect();
            let is_broken = over.iter().map(|voxel| part.term.shares[voxel.1]).sum::<f64>() > left + SHARE_ROUNDING;
            let (excess, place) = over.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| is_broken)?;
            Some((excess, Decision { part: index, place, is_exempt: false }))
        };
        self.parts.iter().enumerate().filter_map(furthest).max_by(|a, b| a.0.total_cmp(&b.0)).map(|found| found.1)
    }
}

impl Question<'_> {
    fn cap(&self, index: usize, held: &[usize]) -> Option<Cap> {
        let (problem, limits) = (&self.plan.problem, &self.requirements.limits);
        let (limit, term) = (&limits[index], limits[index].first_term(problem));
        if limit.share == 0.0 && !(limit.is_in_volume && index == self.subject) {
            return None;
        }
        let highest_under = |&other: &usize| {
            let outer = limits[other].first_term(problem);
            let is_alike = outer.sign == term.sign
                && outer.operand == term.operand
                && limits[other].terms.len() >= limit.terms.len();
            (is_alike && !limits[other].has_choice(problem)).then_some(())?;
            let mut offsets = vec![f64::INFINITY; problem.operands[term.operand].matrix.rows()];
            outer.rows.iter().zip(&outer.offsets).for_each(|(&row, &offset)| offsets[row as usize] = offset);
            let highest = term.rows.iter().map(|&row| offsets[row as usize]).fold(f64::NEG_INFINITY, f64::max);
            highest.is_finite().then(|| (highest + limits[other].over_offsets(), Some(other)))
        };
        let of_limits = held.iter().filter_map(highest_under);
        let is_floored = term.sign < 0.0 && !may_be_negative(self.plan.case.as_deref(), &self.plan.model);
        let (threshold, source) =
            is_floored.then_some((0.0, None)).into_iter().chain(of_limits).min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some(Cap { residual: threshold - limit.threshold(problem), source }).filter(|cap| cap.residual > 0.0)
    }
}
