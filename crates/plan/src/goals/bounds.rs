//! How near a limit any plan can come while it keeps others: branch and bound (Land and Doig, 1960) on which voxels
//! are exempt. Each branch is a `relaxation`, bounded by the solver's certificate. A patient's budget covers only the
//! first, and its premises keep only the `nearby` voxels.

use super::nearby::{Kept, nearby_rows};
use super::question::{Cause, Question, is_large};
use super::relaxation::{Decision, Relaxation};
use crate::lower::may_be_negative;
use crate::search::{MOST_BRANCHES, Session, convex_constraints};
use indexmap::IndexSet;
use isodose_solver::{InteriorSettings, Method, Operand, Problem, Switch, Thresholds, WarmStart};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The first round's set has one beamlet of so many, which is enough to reach every row.
const BEAMLETS_FOR_A_PLACE: usize = 12;
/// Of one solve. A relaxation that takes more has a nearly unbounded optimum, which proves little.
const MOST_ITERATIONS: u64 = 150;
/// The relative gap of a proof on few rows, which loses more than that by the others.
const ROUGH_GAP: f64 = 0.02;
/// A premise is left out of a proof that loses less than this share of its bound without it.
const LEAST_WORTH: f64 = 0.01;

#[derive(Debug, Clone)]
pub struct Bound {
    /// No plan that keeps the causes misses by less: in Gy past the limit, or for a volume as the share that is past
    /// its dose. −∞ if nothing is proven.
    pub miss: f64,
    /// Whether that is more than the limit allows.
    pub rules_out: bool,
    /// Those that matter most come first, each with its dose in Gy where it has one.
    pub causes: Vec<(Cause, f64)>,
    /// What each cause that is a missed goal is allowed, as `miss` measures it.
    pub eased: BTreeMap<usize, f64>,
    /// The limits that it was free to rest on.
    premises: Vec<usize>,
    /// The optimum of the branch with the lowest bound.
    pub fluence: Option<Vec<f64>>,
}

/// By the limit's index.
pub type Bounds = BTreeMap<usize, Bound>;

#[derive(Clone)]
struct Branch {
    decisions: Vec<Decision>,
    /// Infinite if no plan keeps its decisions.
    miss: f64,
    causes: IndexSet<Cause>,
    fluence: Option<Vec<f64>>,
    /// `None` if deciding more voxels cannot raise its bound.
    next: Option<Decision>,
}

impl Bound {
    /// For a limit that asks a voxel for `miss` Gy more than the limit `cause`, at its `dose`, allows it.
    pub fn by_overlap(miss: f64, cause: usize, dose: f64) -> Self {
        let (causes, premises) = (vec![(Cause::Limit(cause), dose)], vec![cause]);
        Self { miss, rules_out: true, causes, premises, eased: BTreeMap::new(), fluence: None }
    }

    pub fn rests_on(&self, limit: usize) -> bool {
        self.causes.iter().any(|cause| cause.0 == Cause::Limit(limit))
    }

    pub fn holds_under(&self, premises: &[usize]) -> bool {
        self.causes.iter().filter_map(|cause| cause.0.limit()).all(|limit| premises.contains(&limit))
    }

    /// Whether another proof under these premises would rule out no more.
    pub fn answers(&self, premises: &[usize]) -> bool {
        self.holds_under(premises) && (self.rules_out || premises.iter().all(|limit| self.premises.contains(limit)))
    }
}

impl Question<'_> {
    pub fn bound(&self, premises: &[usize], session: &mut Session) -> Bound {
        let Self { plan, requirements, subject, point, .. } = *self;
        let (limit, problem) = (&requirements.limits[subject], &plan.problem);
        let has_own_bounds = problem.lower.iter().any(|&x| x > 0.0) || problem.upper.iter().any(|x| x.is_finite());
        let causes: Vec<Cause> = (convex_constraints(plan).into_iter().map(Cause::Constraint))
            .chain(premises.iter().copied().map(Cause::Limit))
            .chain(has_own_bounds.then_some(Cause::Variables))
            .collect();
        let reached =
            if requirements.are_met(premises, point) { limit.miss(problem, &point.products) } else { f64::INFINITY };
        let rows = nearby_rows(self, premises);
        let mut found = self.branch_and_bound(&causes, &rows, reached, session);

        // The certificate has left out what it could. Only a new proof shows whether the rest is needed.
        let size = if limit.is_in_volume { found.miss } else { limit.threshold(problem) + found.miss };
        let spare = if self.rules_out(found.miss) { (found.miss - limit.allowed_miss()) / 2.0 } else { f64::INFINITY };
        let enough = found.miss - (LEAST_WORTH * size.abs()).min(spare);
        let lightest_first = found.causes.clone().into_iter().rev().enumerate();
        for (_, cause) in
            lightest_first.filter(|each| each.0 < requirements.affordable_solves || each.1 == Cause::Variables)
        {
            let fewer: Vec<Cause> = found.causes.iter().copied().filter(|&other| other != cause).collect();
            if fewer.len() < found.causes.len() && enough.is_finite() {
                let without = self.branch_and_bound(&fewer, &rows, found.miss, session);
                found = if without.miss >= enough { Branch { fluence: found.fluence, ..without } } else { found };
            }
        }

        let with_dose = |cause: Cause| {
            let limit = cause.limit().map(|limit| &requirements.limits[limit]);
            (cause, limit.map_or(0.0, |limit| limit.first_term(problem).sign * limit.threshold(problem)))
        };
        let eased = found.causes.iter().filter_map(Cause::limit).filter(|&limit| requirements.limits[limit].is_eased);
        let says_something = (self.is_tight && found.miss > self.trivial_miss()) || self.rules_out(found.miss);
        Bound {
            miss: if says_something { found.miss } else { f64::NEG_INFINITY },
            eased: eased.map(|limit| (limit, requirements.limits[limit].allowed_miss())).collect(),
            rules_out: self.rules_out(found.miss),
            causes: found.causes.into_iter().map(with_dose).collect(),
            premises: premises.to_vec(),
            fluence: found.fluence,
        }
    }

    fn rules_out(&self, miss: f64) -> bool {
        miss > self.requirements.limits[self.subject].allowed_miss() + 1e-9
    }

    /// The miss that needs no proof: that of no volume, or of no dose.
    fn trivial_miss(&self) -> f64 {
        let (plan, limit) = (self.plan, &self.requirements.limits[self.subject]);
        match limit.first_term(&plan.problem).sign {
            _ if limit.is_in_volume => 0.0,
            1.0 if !may_be_negative(plan.case.as_deref(), &plan.model) => -limit.threshold(&plan.problem),
            _ => f64::NEG_INFINITY,
        }
    }

    fn base(&self, premises: &[Cause]) -> Problem {
        let mut base = self.requirements.base.clone();
        if !premises.contains(&Cause::Variables) {
            base.lower.iter_mut().for_each(|lower| *lower = lower.min(0.0));
            base.upper.fill(f64::INFINITY);
        }
        // Each branch prepares other rows, which would crowd what the case keeps for later jobs.
        if self.requirements.affordable_solves > 0 {
            base.operands = base.operands.map(|operand| Arc::new(Operand::new(operand.matrix.clone())));
        }
        base
    }

    /// Always divides the branch with the lowest bound, until that is `enough`. Returns it, with the causes of all.
    fn branch_and_bound(&self, premises: &[Cause], rows: &Kept, enough: f64, session: &mut Session) -> Branch {
        let relaxation = Relaxation::new(self, self.base(premises), premises, rows);
        let (trivial, most) = (self.trivial_miss(), (2 * self.requirements.affordable_solves).min(MOST_BRANCHES));
        let root = Branch { decisions: Vec::new(), miss: trivial, causes: IndexSet::new(), fluence: None, next: None };
        // With no branching the bound is at most what the relaxation makes of the plan at hand.
        if most == 0 && enough.is_finite() && !self.rules_out(relaxation.miss_at(&self.point.products)) {
            return root;
        }
        let mut branches = vec![self.solve(&relaxation, root, session)];
        let lowest = |branches: &[Branch]| {
            let order =
                |a: &Branch, b: &Branch| a.miss.total_cmp(&b.miss).then(b.decisions.len().cmp(&a.decisions.len()));
            (0..branches.len()).min_by(|&a, &b| order(&branches[a], &branches[b])).unwrap_or(0)
        };
        let near_enough =
            enough - 2.0 * self.requirements.affordable_gap() * (relaxation.offset + enough).abs().min(f64::MAX);
        while branches.len() < most && session.stop_reason().is_none() {
            let place = lowest(&branches);
            let Some(decision) = branches[place].next.filter(|_| branches[place].miss < near_enough) else { break };
            let parent = branches.swap_remove(place);
            for is_exempt in [false, true] {
                let mut child = parent.clone();
                child.decisions.push(decision.with(is_exempt));
                branches.push(self.solve(&relaxation, child, session));
            }
        }
        let mut found = branches[lowest(&branches)].clone();
        found.causes = branches.into_iter().flat_map(|branch| branch.causes).collect();
        found.causes.extend(premises.iter().filter(|&&cause| cause == Cause::Variables));
        if self.requirements.limits[self.subject].is_in_volume {
            found.miss = self.requirements.limits[self.subject].least_possible_share(&self.plan.problem, found.miss);
        }
        if found.miss <= trivial {
            found.causes.clear();
        }
        found
    }

    /// Raises the bound that the branch has from its parent, if it can.
    fn solve(&self, relaxation: &Relaxation, mut branch: Branch, session: &mut Session) -> Branch {
        let (limit, (problem, causes)) =
            (&self.requirements.limits[self.subject], relaxation.problem(&branch.decisions));
        let problem = if problem.curves.is_some() {
            isodose_solver::sequential::relaxation(&problem, &self.point.products)
        } else {
            problem
        };
        // A volume's relaxation is over the rows, and its miss over the whole structure.
        let whole = if limit.is_in_volume { 1.0 + limit.outside } else { 1.0 };
        let mut settings = InteriorSettings::with_gap(self.requirements.affordable_gap());
        if !self.is_tight {
            (settings.gap, settings.needs_bound) = (ROUGH_GAP, false);
        }
        (settings.needs_least_violation, settings.most_iterations) = (false, MOST_ITERATIONS);
        settings.support_over = Some(relaxation.offset + whole * limit.allowed_miss());
        // The estimate is of no use where the optimum is a vertex.
        settings.shortcuts.estimate = Switch::Off;
        if is_large(self.plan) {
            settings.thresholds = Thresholds {
                fewest_for_working_set: usize::MAX,
                most_for_cheap_factors: usize::MAX,
                most_without_working_set: problem.variables() / BEAMLETS_FOR_A_PLACE,
            };
        }
        let start = Some(WarmStart::at(self.point.x.clone()));
        let mut solution = session.solve(&problem, &Method::Interior(settings), start.as_ref());
        let level = solution.levels.pop().unwrap_or_default();
        let proven = match (solution.conflict, level.support) {
            (Some(conflict), _) => Some((f64::INFINITY, conflict.constraints().to_vec())),
            (None, support) => {
                support.map(|support| ((support.bound.value() - relaxation.offset) / whole, support.constraints))
            }
        };
        if let Some((miss, constraints)) = proven.filter(|proven| proven.0 > branch.miss) {
            branch.miss = miss;
            let of_constraints = constraints.into_iter().flat_map(|index| &causes[index]);
            branch.causes = of_constraints.chain(&relaxation.own_causes).copied().collect();
        }
        let decided = relaxation.least_miss(&branch.decisions);
        branch.miss = branch.miss.max(decided / whole);
        branch.next = None;
        if branch.miss < f64::INFINITY {
            let value = level.best.map_or(decided, |value| decided.max(value - relaxation.offset));
            branch.next = relaxation.voxel_to_decide(&branch.decisions, &problem.products(&solution.x), value);
            branch.fluence = Some(solution.x);
        }
        branch
    }
}
