//! What the fields give where the matrix cannot say what dose that is.

use super::motion::Motion;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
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
        let mut by_place: BTreeMap<(u32, usize, usize), Self> = BTreeMap::new();
        for irradiation in motions.iter().flat_map(|motion| motion.irradiations(|_, _| true)) {
            let (collimator, open) = (irradiation.collimator, irradiation.open.clone());
            let exposure = irradiation.exposure();
            let places =
                (0..collimator.strips.len()).flat_map(|strip| (0..open.columns).map(move |column| (strip, column)));
            for (strip, column) in places.filter(|&(strip, column)| !collimator.may_open(strip, column)) {
                let sums = by_place.entry((collimator.map.beam, strip, column)).or_default();
                (sums.mu, sums.open_mu) = (sums.mu + exposure[strip][column], sums.open_mu + open[strip][column]);
            }
        }
        by_place.into_values().fold(Self::default(), |most, each| Self {
            mu: most.mu.max(each.mu),
            open_mu: most.open_mu.max(each.open_mu),
        })
    }
}
