//! What lowering a model may cost. Each step asks before it allocates.

use crate::error::{Code, InputError, require_memory};
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone, Copy)]
pub struct Budget<'a> {
    /// For the whole job.
    pub job_mb: u32,
    /// For lowering alone, beside the case.
    pub lowering_mb: u32,
    /// Set when nobody waits for the answer any more.
    pub is_abandoned: &'a AtomicBool,
}

impl Budget<'_> {
    pub fn of(memory_mb: u32) -> Self {
        static NEVER: AtomicBool = AtomicBool::new(false);
        Self { job_mb: memory_mb, lowering_mb: memory_mb, is_abandoned: &NEVER }
    }

    /// `job` is all that the job is known to need so far, and `lowering` the part of it that is needed now, in bytes.
    pub(crate) fn admit(&self, job: u64, lowering: u64) -> Result<(), InputError> {
        require_memory(job, self.job_mb, "this job")?;
        require_memory(lowering, self.lowering_mb, "this job").and(self.go_on())
    }

    pub(super) fn go_on(&self) -> Result<(), InputError> {
        let abandoned = || InputError::new(Code::BadRequest, "", "the request was given up");
        if self.is_abandoned.load(Ordering::Relaxed) { Err(abandoned()) } else { Ok(()) }
    }
}
