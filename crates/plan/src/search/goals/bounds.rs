//! How near a goal any plan can come while it holds other limits.
//!
//! A dose-volume limit has a convex relaxation once every voxel's residual e is under a cap C: if at most the share
//! v has e > 0, then mean (e)₊ ≤ v·C. That holds whichever voxels are exempt, so a bound under the relaxations is a
//! bound under the limits themselves. The goal's own statistic is bounded through the mean T of its worst share α:
//! if at most v has e > t, then α·T ≤ v·C + (α − v)·t.

use super::nearby::nearby_rows;
use crate::lower::{DoseLimit, Origin, Plan, ReadGoal, USABLE_MARGIN, may_be_negative};
use crate::search::reach::Reach;
use crate::search::session::{Point, Session};
use isodose_solver::{Constraint, Function, InteriorSettings, Kind, Method, Problem, Shape, Slack, Sum, Term};

/// The bound is read to a few tenths of a Gy, and the relaxation loses more than this.
const GAP: f64 = 0.03;
/// The values of α that are tried, as shares of the volume that is not exempt.
const TAILS: [f64; 8] = [0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 1.0];

/// A value of a goal that no plan which holds the premises can beat.
#[derive(Debug, Clone)]
pub struct Bound {
    /// In the goal's unit.
    pub value: f64,
    /// Each with its dose in Gy, where it has one.
    pub premises: Vec<(Origin, f64)>,
}

#[derive(Clone, Copy)]
pub struct Scope {
    /// In a large case, a factor on the number of rows that the premises keep.
    pub breadth: f64,
    /// A floor for the targets that have none, as a share of their goal. Above zero, the bound is only an estimate.
    pub assumed_floor: f64,
}

/// A constraint of the bounding problem, and the limits that it stands for.
struct Premise {
    constraint: Constraint,
    limits: Vec<usize>,
}

/// The most that a limit's residuals can be, and the held limit that says so, if it takes one.
type Cap = (f64, Option<usize>);

struct Relaxation<'a> {
    reach: &'a Reach<'a>,
    held: &'a [usize],
    has_no_negative_dose: bool,
    assumed_floor: f64,
    problem: Problem,
}

impl Relaxation<'_> {
    fn limit(&self, index: usize) -> (&DoseLimit, &Term) {
        let limit = &self.reach.limits[index];
        (limit, &self.reach.base.terms[limit.terms[0]])
    }

    /// sign · dose of the limit itself, without the margin that the search aims at.
    fn threshold(&self, index: usize) -> f64 {
        let (limit, term) = self.limit(index);
        term.offsets[0] + limit.tolerance / USABLE_MARGIN
    }

    fn cap(&self, index: usize) -> Option<Cap> {
        let (limit, term) = self.limit(index);
        let covers = |&&other: &&usize| {
            let (outer_limit, outer) = self.limit(other);
            let is_alike = outer.sign == term.sign
                && outer.operand == term.operand
                && outer_limit.terms.len() >= limit.terms.len();
            is_alike && !outer_limit.has_choice(&self.reach.base) && {
                let mut is_inside = vec![false; self.problem.operands[term.operand].matrix.rows()];
                outer.rows.iter().for_each(|&row| is_inside[row as usize] = true);
                term.rows.iter().all(|&row| is_inside[row as usize])
            }
        };
        let of_limits = self.held.iter().filter(covers).map(|&other| (self.threshold(other), Some(other)));
        let no_dose = (term.sign < 0.0 && self.has_no_negative_dose)
            .then_some((self.assumed_floor * self.threshold(index), None));
        let (threshold, source) = no_dose.into_iter().chain(of_limits).min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((threshold - self.threshold(index), source))
    }

    /// The limit's terms with this shape, less `allowed`, with residuals that start at the limit itself.
    fn function(&mut self, index: usize, shape: Shape, allowed: f64) -> Function {
        let (threshold, mut branches) = (self.threshold(index), Vec::new());
        for &term in &self.reach.limits[index].terms {
            self.problem.terms[term].offsets.fill(threshold);
            self.problem.terms[term].shape = shape;
            branches.push(Sum { parts: vec![(1.0, term)], constant: -allowed, maxima: Vec::new() });
        }
        Function { branches }
    }

    /// Leaves out the rows that are not `kept`, which only weakens a premise. Returns the share of the volume that is left.
    fn restrict(&mut self, index: usize, kept: &[bool]) -> f64 {
        let (limit, term) = (&self.reach.limits[index], &self.reach.base.terms[self.reach.limits[index].terms[0]]);
        let places: Vec<usize> = (0..term.rows.len())
            .filter(|&place| term.operand != self.problem.main_operand || kept[term.rows[place] as usize])
            .collect();
        let share: f64 = places.iter().map(|&place| term.shares[place]).sum();
        for &other in limit.terms.iter().filter(|_| term.operand == self.reach.base.main_operand) {
            let other = &mut self.problem.terms[other];
            other.rows = places.iter().map(|&place| term.rows[place]).collect();
            other.shares = places.iter().map(|&place| term.shares[place] / share).collect();
            other.offsets.truncate(places.len());
        }
        share
    }

    /// `None` if nothing convex follows from the limit, or only what another says already.
    fn premise(&mut self, index: usize, kept: Option<&[bool]>) -> Option<Premise> {
        let share = Some(kept.map_or(1.0, |kept| self.restrict(index, kept))).filter(|&share| share > 0.0)?;
        let (limit, term) = self.limit(index);
        let tolerance = limit.tolerance;

        if !limit.has_choice(&self.reach.base) {
            let constraint = Constraint::new(self.function(index, Shape::Max, 0.0), tolerance);
            return Some(Premise { constraint, limits: vec![index] });
        }
        let (cap, source) = self.cap(index).filter(|cap| cap.0 > 0.0)?;
        let exempt = Some(exempt_share(limit, term, false) / share).filter(|&exempt| exempt < 1.0)?;
        let constraint = Constraint::new(self.function(index, Shape::Hinge(1.0), exempt * cap), tolerance * exempt);
        Some(Premise { constraint, limits: std::iter::once(index).chain(source).collect() })
    }
}

/// The most of the rows' volume that can be worse than the limit, or with `of_dose` than the interpolated D.
fn exempt_share(limit: &DoseLimit, term: &Term, of_dose: bool) -> f64 {
    let (count, largest) = (term.shares.len() as f64, term.shares.iter().copied().fold(0.0, f64::max));
    match (limit.outside == 0.0 && term.shares.iter().all(|&share| share == largest), of_dose) {
        _ if limit.share == 0.0 => 0.0,
        (true, false) => (limit.share * count * (1.0 + 1e-9)).floor() / count,
        (true, true) => (limit.share * (count - 1.0)).ceil() / count,
        (false, false) => limit.share * (1.0 + limit.outside),
        // D lies between the middles of two voxels. A piece of the part outside is under three voxels.
        (false, true) => limit.share * (1.0 + limit.outside) + largest * if limit.outside > 0.0 { 3.0 } else { 1.0 },
    }
}

/// What is minimised, and how its least value T bounds the goal.
struct Subject {
    shape: Shape,
    /// α, v and C.
    tail: f64,
    exempt: f64,
    cap: Cap,
}

impl Subject {
    fn new(relaxation: &Relaxation, index: usize, goal: &ReadGoal, point: &Point) -> Option<Self> {
        let (limit, term) = relaxation.limit(index);
        let exempt = exempt_share(limit, term, !goal.is_volume());
        if exempt == 0.0 {
            let shape = if term.rows.len() == 1 { Shape::Mean } else { Shape::Max };
            return Some(Self { shape, tail: 1.0, exempt, cap: (0.0, None) });
        }
        let cap = relaxation.cap(index).filter(|cap| cap.0 > 0.0 && exempt < 1.0)?;
        let residuals = term.residuals_at(&point.products);
        let subject = |part: f64| {
            let tail = exempt + part * (1.0 - exempt);
            Self { shape: if part < 1.0 { Shape::TailMean(tail) } else { Shape::Mean }, tail, exempt, cap }
        };
        // The tail that would prove the most of the plan at hand.
        let promise = |subject: &Self| {
            let least = subject.shape.value(&residuals, &term.shares);
            if goal.is_volume() { subject.tail * least } else { subject.least_residual(least) }
        };
        TAILS.into_iter().map(subject).max_by(|a, b| promise(a).total_cmp(&promise(b)))
    }

    /// The T past which the goal is ruled out.
    fn threshold(&self) -> f64 {
        self.exempt * self.cap.0 / self.tail
    }

    fn least_residual(&self, least: f64) -> f64 {
        (self.tail * least - self.exempt * self.cap.0) / (self.tail - self.exempt)
    }

    /// The least share of the rows' volume that misses the dose.
    fn least_share(&self, least: f64, term: &Term) -> f64 {
        match self.exempt {
            0.0 if least > 0.0 => term.shares.iter().copied().fold(1.0, f64::min),
            0.0 => 0.0,
            _ => (self.tail * least / self.cap.0).clamp(0.0, self.tail),
        }
    }
}

/// Bounds the goal whose limit is `index`, under the convex constraints, which are the model's `convex`, and `held`.
pub fn bound(
    plan: &Plan,
    reach: &Reach,
    (index, goal): (usize, &ReadGoal),
    convex: &[usize],
    held: &[usize],
    (point, scope): (&Point, Scope),
    session: &mut Session,
) -> Option<Bound> {
    let has_no_negative_dose = !may_be_negative(plan.case.as_deref(), &plan.model);
    let mut relaxation = Relaxation {
        reach,
        held,
        has_no_negative_dose,
        assumed_floor: scope.assumed_floor,
        problem: reach.base.clone(),
    };
    let subject = Subject::new(&relaxation, index, goal, point)?;
    let nearby = reach.is_large().then(|| nearby_rows(reach, index, held, point, scope.breadth));
    let premises: Vec<Premise> =
        held.iter().filter_map(|&limit| relaxation.premise(limit, nearby.as_deref())).collect();
    relaxation.problem.constraints.extend(premises.iter().map(|premise| premise.constraint.clone()));
    // Measured as a dose, not as a residual, so that the relative gap has a meaning near the limit too.
    let threshold = relaxation.threshold(index);
    let objective = relaxation.function(index, subject.shape, -threshold.abs());
    relaxation.problem.levels = vec![objective];
    relaxation.problem.slack = Slack { relative: 0.0, absolute: reach.limits[index].tolerance };
    let support_over = Some(threshold.abs() + subject.threshold());
    let settings = InteriorSettings { stops_at_conflict: true, support_over, ..InteriorSettings::with_gap(GAP) };

    let support = session
        .solve(&relaxation.problem.without_unused_terms(), &Method::Interior(settings), None)
        .levels
        .pop()?
        .support?;

    let ((limit, term), least) = (relaxation.limit(index), support.bound - threshold.abs());
    let value = if goal.is_volume() {
        let missing = subject.least_share(least, term) / (1.0 + limit.outside);
        if goal.is_at_least { 1.0 - missing } else { missing }
    } else {
        let dose = term.sign * (threshold + subject.least_residual(least));
        if has_no_negative_dose { dose.max(0.0) } else { dose }
    };
    let (of_model, of_limits): (Vec<usize>, Vec<usize>) =
        support.constraints.into_iter().partition(|&place| place < convex.len());
    let mut used: Vec<usize> = of_limits
        .into_iter()
        .flat_map(|place| premises[place - convex.len()].limits.clone())
        .chain(subject.cap.1)
        .collect();
    used.sort_unstable();
    used.dedup();
    let stated = used
        .into_iter()
        .map(|used| (reach.limits[used].origin.clone(), relaxation.limit(used).1.sign * relaxation.threshold(used)));
    let premises = of_model.into_iter().map(|place| (Origin::Constraint(convex[place]), 0.0)).chain(stated).collect();
    Some(Bound { value: goal.in_unit(value), premises })
}
