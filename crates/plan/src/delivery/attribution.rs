//! Finds the most likely cause of what delivery has cost.
//!
//! The Lagrangian is convex in the exposure, so its gradient times the step from the ideal to the delivered exposure
//! is at least what delivery costs. The part of the exposure that the machine forces accounts for some of that product.
//! The cause with the largest share is named. That is an estimate, and no proof.

use super::motion::Motion;
use super::variables::Variables;
use crate::cause::Cause;
use isodose_solver::linalg::vector::{difference, dot};

/// `gradient` is by exposure, at the `delivered` one.
pub fn likeliest(
    variables: &dyn Variables,
    motions: &[Motion],
    gradient: &[f64],
    delivered: &[f64],
    ideal: &[f64],
) -> Cause {
    let share = |cause: Cause| {
        let mut forced = vec![0.0; gradient.len()];
        variables.expose_forced(cause, &mut forced);
        for each in motions.iter().filter(|_| cause == Cause::Leak).flat_map(|motion| motion.irradiations(|_, _| false))
        {
            each.collimator.scatter(&each.exposure(), &mut forced);
        }
        (cause, dot(gradient, &forced))
    };
    let shares = [Cause::LeastMu, Cause::Gap, Cause::Leak].map(share);
    let rest = dot(gradient, &difference(delivered, ideal)) - shares.iter().map(|share| share.1).sum::<f64>();
    let all = variables
        .other_cause()
        .map(|cause| (cause, rest))
        .into_iter()
        .chain(shares.into_iter().filter(|share| share.1 > 0.0));
    all.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(Cause::Leak, |likeliest| likeliest.0)
}
