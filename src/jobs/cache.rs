//! Cases kept in memory, with what solves have prepared from them, under a budget.

use isodose_plan::Case;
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

    pub fn bytes(&self) -> usize {
        self.cases().iter().map(|entry| entry.1.bytes()).sum()
    }

    pub fn trim(&self) {
        self.shrink(self.budget, |_| true);
    }

    /// Leaves at most `bytes` to the cases that nothing is using.
    pub fn make_room(&self, bytes: usize) {
        self.shrink(bytes, |case| Arc::strong_count(case) == 1);
    }

    /// Preparations go before their case, because they are quicker to make again than it is to read.
    fn shrink(&self, bytes: usize, counts: fn(&Arc<Case>) -> bool) {
        let mut cases = self.cases();
        while cases.iter().filter(|entry| counts(&entry.1)).map(|entry| entry.1.bytes()).sum::<usize>() > bytes
            && let Some(oldest) = cases.iter().position(|entry| counts(&entry.1))
        {
            if !cases[oldest].1.operands().any(|operand| operand.shed()) {
                cases.remove(oldest);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use isodose_plan::phantom::Phantom;

    #[test]
    fn the_least_recently_used_case_goes_first_and_room_is_made_only_from_idle_ones() {
        let case = || {
            let phantom = Phantom::new(20.0, 30.0);
            Arc::new(Case::new(vec![phantom.matrix], phantom.structures, phantom.geometry).unwrap())
        };
        let cache = CaseCache::new(2 * case().bytes());
        let kept = || ["first", "second", "third"].map(|digest| cache.get(digest).is_some());
        cache.insert("first", case());
        cache.insert("second", case());
        let _in_use = cache.get("first");
        cache.insert("third", case());
        assert_eq!(kept(), [true, false, true]);
        cache.make_room(0);
        assert_eq!(kept(), [true, false, false]);
    }
}
