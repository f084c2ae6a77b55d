//! What a certificate is asked to prove.

pub struct Claim<'a> {
    /// How far each limit's bound is raised. One with `None` takes no part.
    pub allowances: &'a [Option<f64>],
    pub subject: Subject,
}

#[derive(Clone, Copy)]
pub enum Subject {
    /// The objective is at least this wherever the limits hold, or else at least `known`.
    Objective { known: f64 },
    /// Σ λ·(function − bound − allowance) is at least this wherever no limit is missed by over allowance + `reach`.
    Violations { reach: f64 },
}

impl Claim<'_> {
    /// How far the limit's bound is raised, or `None` if it takes no part. No limit means the objective.
    pub fn allowance(&self, limit: Option<usize>) -> Option<f64> {
        match limit {
            Some(limit) => self.allowances[limit],
            None => matches!(self.subject, Subject::Objective { .. }).then_some(0.0),
        }
    }
}
