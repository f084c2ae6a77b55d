//! A job on a patient's CT: its matrix is computed, stored as a case of its own, and planned on.

use super::link::Link;
use super::{Failure, Received, StoredPart};
use crate::store::{NewCase, Store, sha256};
use isodose_plan::pencil::{Computed, PlanOnCt, Request};
use isodose_plan::{Budget, Progress, formats};
use isodose_solver::WarmStart;
use std::sync::atomic::Ordering;

fn stage(store: &Store, computed: &Computed) -> Result<Received, Failure> {
    let mut received = Received { files: store.staging()?, parts: Vec::new() };
    formats::write_case(computed, |part, name, bytes| {
        received.files.write(&received.parts.len().to_string(), bytes).map_err(std::io::Error::other)?;
        let (part, name) = (part.into(), name.into());
        received.parts.push(StoredPart { part, name, bytes: bytes.len() as u64, sha256: sha256(bytes) });
        Ok(())
    })?;
    Ok(received)
}

/// `None` if it was stopped before there was a matrix.
pub(super) fn plan(
    (store, owner): (&Store, &str),
    request: &Request,
    start: Option<WarmStart>,
    budget: Budget,
    link: &Link,
) -> Result<Option<(PlanOnCt, NewCase)>, Failure> {
    let computed = request.compute(budget, &|done| {
        let mut progress = Progress::default();
        (progress.levels, progress.working_on) =
            (1, Some(format!("computing the dose, {:.0} %", 100.0 * done.min(1.0))));
        link.observe(progress);
        !link.stop.load(Ordering::Relaxed)
    })?;
    let Some(computed) = computed else { return Ok(None) };
    let received = stage(store, &computed)?;
    let plan = request.plan(computed, start, budget, &|progress| link.observe(progress), &link.stop)?;
    let case = NewCase { name: Some("Computed from a CT".into()), ..received.into_case(owner, &plan.matrix)? };
    Ok(Some((plan, case)))
}
