//! What a proof about a limit is asked, and what it may rest on.

use crate::lower::{Origin, Plan};
use crate::search::{Point, Requirements};
use isodose_solver::Thresholds;

/// How near the limit `subject` can a plan come? `point` is the nearest that is known.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub plan: &'a Plan,
    pub requirements: &'a Requirements,
    pub subject: usize,
    pub point: &'a Point,
    /// If not, it is enough to rule the limit out.
    pub is_tight: bool,
}

/// Then rounds find a proof's open beamlets, which is quick only while it has few rows.
pub fn is_large(plan: &Plan) -> bool {
    plan.variables() > Thresholds::DEFAULT.most_for_cheap_factors
}

/// What a bound can rest on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Cause {
    /// The model's convex constraint with this index.
    Constraint(usize),
    /// The plan's limit with this index.
    Limit(usize),
    /// The bounds on the fluence, other than that it is not negative.
    Variables,
}

impl Cause {
    pub fn limit(&self) -> Option<usize> {
        if let Self::Limit(limit) = self { Some(*limit) } else { None }
    }

    pub fn origin(self, plan: &Plan) -> Option<Origin> {
        match self {
            Self::Constraint(index) => Some(Origin::Constraint(index)),
            Self::Limit(limit) => Some(plan.limits[limit].origin.clone()),
            Self::Variables => None,
        }
    }
}
