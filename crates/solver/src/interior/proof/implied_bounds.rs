//! Bound tightening: upper bounds on the variables that follow from the limits.

use super::claim::{Claim, Subject};
use crate::Function;
use crate::interior::formulation::{Stage, Task};
use crate::layout::Layout;
use crate::terms::Kind;

/// Relative allowance for the rounding of the room under a ceiling.
const ROUNDING: f64 = 1e-9;

/// With A ≥ 0 and x ≥ 0, a cap R on a row's product gives xⱼ ≤ R/Aᵢⱼ. Such bounds absorb a small
/// error in the dual equations.
pub fn implied_upper_bounds(layout: &Layout, stage: &Stage, claim: &Claim) -> Vec<f64> {
    let mut upper = layout.problem.upper.clone();
    if layout.problem.lower.iter().any(|&lower| lower < 0.0) {
        return upper;
    }
    let reach = if let Subject::Violations { reach } = claim.subject { reach } else { 0.0 };
    for (index, limit) in stage.limits.iter().enumerate() {
        if let Some(allowance) = claim.allowance(Some(index)) {
            tighten(layout, limit.function, limit.bound + allowance + reach, &mut upper);
        }
    }
    if let (Task::Minimise(objective), Subject::Objective { known }) = (stage.task, claim.subject) {
        // A point with a higher value than the known one cannot break a bound that is at most that.
        tighten(layout, objective, known, &mut upper);
    }
    upper
}

fn tighten(layout: &Layout, function: &Function, ceiling: f64, upper: &mut [f64]) {
    let terms = &layout.problem.terms;
    let rises = |index: usize| {
        terms[index].sign > 0.0
            && layout.term_blocks[index].iter().all(|&block| !layout.blocks[block].tiles.has_negative)
    };
    let largest_offset = |index: usize| terms[index].offsets.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let floor =
        |index: usize| terms[index].shape.floor(if rises(index) { -largest_offset(index) } else { f64::NEG_INFINITY });
    for sum in &function.branches {
        let room = (ceiling - sum.value(floor)).max(0.0) * (1.0 + ROUNDING);
        for &(weight, index) in sum.parts.iter().filter(|part| room.is_finite() && rises(part.1)) {
            let (room, share) = (room / weight, terms[index].shares.iter().copied().fold(1.0, f64::min));
            let cap = terms[index].shape.product_cap(room, share, largest_offset(index));
            for &block in &layout.term_blocks[index] {
                let peaks = layout.blocks[block].tiles.column_peaks.iter();
                upper
                    .iter_mut()
                    .zip(peaks)
                    .filter(|pair| *pair.1 > 0.0)
                    .for_each(|(upper, peak)| *upper = upper.min(cap.max(0.0) / peak));
            }
        }
    }
}
