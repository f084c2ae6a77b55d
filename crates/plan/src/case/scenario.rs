//! The scenarios of a case: the nominal one, and any errors of setup or range.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Scenario(usize);

impl Scenario {
    pub const NOMINAL: Self = Self(0);

    pub fn number(self) -> usize {
        self.0
    }

    /// The scenarios of a case that has `count` of them, nominal first.
    pub fn first(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(Self)
    }
}

/// One value for each scenario. It is collected and iterated nominal first.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PerScenario<T>(Vec<T>);

impl<T> PerScenario<T> {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn scenarios(&self) -> impl Iterator<Item = Scenario> + use<T> {
        Scenario::first(self.count())
    }

    /// `None` for a model without a case.
    pub fn nominal(&self) -> Option<&T> {
        self.0.get(Scenario::NOMINAL.0)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    pub fn map<'a, U>(&'a self, change: impl FnMut(&'a T) -> U) -> PerScenario<U> {
        self.iter().map(change).collect()
    }
}

impl<T> FromIterator<T> for PerScenario<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Self(Vec::from_iter(values))
    }
}

impl<T> std::ops::Index<Scenario> for PerScenario<T> {
    type Output = T;

    fn index(&self, scenario: Scenario) -> &T {
        &self.0[scenario.0]
    }
}
