//! Cases kept in memory, with what solves have prepared from them, under a budget.

use crate::plan::Case;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(super) struct CaseCache {
    budget: usize,
    /// By digest, least recently used first.
    cases: Mutex<Vec<(String, Arc<Case>)>>,
}

impl CaseCache {
    pub fn new(budget: usize) -> Self {
        Self { budget, cases: Mutex::default() }
    }

    fn cases(&self) -> MutexGuard<'_, Vec<(String, Arc<Case>)>> {
        self.cases.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, digest: &str) -> Option<Arc<Case>> {
        let mut cases = self.cases();
        let index = cases.iter().position(|entry| entry.0 == digest)?;
        cases[index..].rotate_left(1);
        cases.last().map(|entry| entry.1.clone())
    }

    pub fn insert(&self, digest: &str, case: Arc<Case>) {
        self.remove(digest);
        self.cases().push((digest.to_owned(), case));
        self.trim();
    }

    pub fn remove(&self, digest: &str) {
        self.cases().retain(|entry| entry.0 != digest);
    }

    /// Preparations go before their case, because they are quicker to make again than it is to read.
    pub fn trim(&self) {
        let mut cases = self.cases();
        while cases.iter().map(|entry| entry.1.bytes()).sum::<usize>() > self.budget {
            if !cases[0].1.scenarios.iter().any(|scenario| scenario.shed()) {
                cases.remove(0);
            }
        }
    }
}
