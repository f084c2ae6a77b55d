//! What the fields give where the matrix cannot say what dose that is.

use super::field::Motion;
use super::places::Places;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The most MU of one fraction that a beam gives a place inside its jaws where the case has no beamlet.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct OutsideMatrix {
    /// With the leak.
    pub mu: f64,
    /// Between open leaves.
    pub open_mu: f64,
}

impl OutsideMatrix {
    pub(super) fn of(motions: &[Motion]) -> Self {
        let most = |of_field: &dyn Fn(&Motion) -> Places| {
            let of_beam = |fields: &[Motion]| {
                let (collimator, all) = (fields[0].collimator, fields.iter().map(of_field).collect::<Vec<_>>());
                let places = (0..collimator.strips.len())
                    .flat_map(|strip| (0..collimator.map.columns).map(move |column| (strip, column)));
                let outside = places.filter(|&(strip, column)| !collimator.may_open(strip, column));
                outside.map(|(strip, column)| all.iter().map(|mu| mu[strip][column]).sum()).fold(0.0, f64::max)
            };
            motions.chunk_by(|a, b| a.collimator.map.beam == b.collimator.map.beam).map(of_beam).fold(0.0, f64::max)
        };
        Self { mu: most(&|motion| motion.exposure()), open_mu: most(&|motion| motion.open_mu()) }
    }
}
