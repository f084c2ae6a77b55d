//! What has been proven. Only this folder can make these values; all other code can pass them on or weaken them.

/// No point that meets the constraints has a lower objective.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LowerBound(pub(super) f64);

impl LowerBound {
    pub const NONE: Self = Self(f64::NEG_INFINITY);

    pub fn value(self) -> f64 {
        self.0
    }

    /// The better of two bounds on one problem.
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    pub fn if_finite(self) -> Option<Self> {
        self.0.is_finite().then_some(self)
    }
}

/// A bound that holds with these constraints alone.
#[derive(Debug, Clone)]
pub struct Support {
    /// The one with the largest multiplier first.
    pub constraints: Vec<usize>,
    pub bound: LowerBound,
}

/// Constraints that no point meets together, even with their tolerances.
#[derive(Debug, Clone)]
pub struct Conflict {
    pub(super) constraints: Vec<usize>,
    pub(super) least_violation: f64,
}

impl Conflict {
    pub fn constraints(&self) -> &[usize] {
        &self.constraints
    }

    /// The violations of all constraints, summed, are at least this at every point.
    pub fn least_violation(&self) -> f64 {
        self.least_violation
    }

    /// For a larger problem, in which this one's constraints have these places.
    pub fn renumbered(self, places: &[usize]) -> Self {
        Self { constraints: self.constraints.iter().map(|&own| places[own]).collect(), ..self }
    }

    /// With the constraints of another proof about the same problem.
    pub fn narrow_to(&mut self, smaller: Self) {
        self.constraints = smaller.constraints;
    }

    pub fn without_least_violation(self) -> Self {
        Self { least_violation: 0.0, ..self }
    }
}
