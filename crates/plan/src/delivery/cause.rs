//! Why the leaves miss a limit that the ideal fluence keeps.
//!
//! The Lagrangian is convex in the exposure, so its gradient times the step from the ideal to the delivered exposure
//! is at least what delivery costs. The part of the exposure that the machine forces accounts for some of that product.
//! The cause with the largest share is named. That is an estimate, and no proof.

use super::motion::Motion;
use super::variables::Variables;
use isodose_solver::linalg::vector::{difference, dot};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A variable within this factor of its least value is held there by the machine.
pub const AT_ITS_LEAST: f64 = 1.05;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeliveryCause)]
pub enum Cause {
    Leak,
    Gap,
    LeastMu,
    Segments,
    LeafWidth,
    ControlPoints,
    BeamOnTime,
    Arcs,
    Time,
    /// The run was stopped.
    Stopped,
}

impl Cause {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Leak => "the leak through the leaves",
            Self::Gap => "the least gap between opposed leaves",
            Self::LeastMu => "the least MU that the machine can give",
            Self::Segments => "too few segments",
            Self::LeafWidth => "that the leaves do not match the rows of beamlets",
            Self::ControlPoints => "too few control points",
            Self::BeamOnTime => "the limit on `beam_on_time`, since the leaves need more MU than the fluence alone",
            Self::Arcs => "too few arcs",
            Self::Time => "too little time in `max_seconds`, or too few arcs",
            Self::Stopped => "that the run was stopped before the leaves were optimised",
        }
    }
}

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
