//! Dose-volume statistics and histograms.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// One structure's doses, hottest first, with the volume up to and including each.
pub struct Distribution {
    doses: Vec<f64>,
    cumulative: Vec<f64>,
    mean: f64,
}

impl Distribution {
    /// From at least one (dose, volume).
    pub fn new(mut voxels: Vec<(f64, f64)>) -> Self {
        voxels.sort_by(|a, b| b.0.total_cmp(&a.0));
        // Equal voxels then have volume one exactly, so their sums are whole numbers.
        let (unit, mut total, mut integral) = (voxels[0].1, 0.0, 0.0);
        let mut cumulative = Vec::with_capacity(voxels.len());
        for (dose, volume) in &voxels {
            total += volume / unit;
            integral += dose * (volume / unit);
            cumulative.push(total);
        }
        Self { doses: voxels.iter().map(|voxel| voxel.0).collect(), cumulative, mean: integral / total }
    }

    pub fn mean(&self) -> f64 {
        self.mean
    }

    fn total(&self) -> f64 {
        self.cumulative[self.doses.len() - 1]
    }

    /// The volume from the middle of the hottest voxel to the middle of voxel k.
    fn position(&self, k: usize) -> f64 {
        let before = k.checked_sub(1).map_or(0.0, |k| self.cumulative[k]);
        (before + self.cumulative[k] - self.cumulative[0]) / 2.0
    }

    /// The last voxel at or before this share of the way from the hottest to the coldest.
    pub fn rank_at(&self, share: f64) -> usize {
        let wanted = share * self.position(self.doses.len() - 1);
        let first_past = self
            .cumulative
            .partition_point(|&volume| volume - self.cumulative[0] / 2.0 < wanted)
            .min(self.doses.len() - 1);
        if self.position(first_past) > wanted * (1.0 + 1e-14) { first_past.saturating_sub(1) } else { first_past }
    }

    /// How many of the hottest voxels fit in this share of the volume.
    pub fn count_within(&self, share: f64) -> usize {
        self.cumulative.partition_point(|&volume| volume <= share * self.total() * (1.0 + 1e-12))
    }

    /// D: linear between voxels, which for equal voxels is NumPy's percentile at 100 − volume.
    pub fn dose_at(&self, share: f64) -> f64 {
        let (k, last) = (self.rank_at(share), self.doses.len() - 1);
        if k == last {
            return self.doses[last];
        }
        let part = (share * self.position(last) - self.position(k)) / (self.position(k + 1) - self.position(k));
        self.doses[k] + part.clamp(0.0, 1.0) * (self.doses[k + 1] - self.doses[k])
    }

    /// The highest dose once the hottest voxels that fit in this share are set aside; −∞ if that is all of them.
    pub fn dose_beyond(&self, share: f64) -> f64 {
        self.dose_of_rank(self.count_within(share))
    }

    /// The lowest dose among the fewest hottest voxels that fill this share; ∞ for no volume.
    pub fn dose_covering(&self, share: f64) -> f64 {
        let short = self.cumulative.partition_point(|&volume| volume < share * self.total() * (1.0 - 1e-12));
        if share > 0.0 { self.dose_of_rank(short) } else { f64::INFINITY }
    }

    /// Rank 0 is the hottest voxel. Past the coldest it is −∞.
    pub fn dose_of_rank(&self, rank: usize) -> f64 {
        self.doses.get(rank).copied().unwrap_or(f64::NEG_INFINITY)
    }

    /// V: the share of the volume with at least this dose.
    pub fn share_at(&self, dose: f64) -> f64 {
        self.doses
            .partition_point(|&other| other >= dose)
            .checked_sub(1)
            .map_or(0.0, |k| self.cumulative[k] / self.total())
    }
}

/// Cumulative histograms: the % of each structure that gets at least each dose.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Dvh {
    /// In Gy over the whole course.
    pub dose: Vec<f64>,
    #[schema(value_type = std::collections::BTreeMap<String, Vec<f64>>)]
    pub structures: IndexMap<String, Vec<f64>>,
    /// With several scenarios: the least and greatest % over them.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Band>)]
    pub bands: IndexMap<String, Band>,
    /// With several scenarios: the histograms of each voxel's least dose over them.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Vec<f64>>, required = false)]
    pub least_dose: IndexMap<String, Vec<f64>>,
    /// The same for each voxel's greatest dose.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Vec<f64>>, required = false)]
    pub greatest_dose: IndexMap<String, Vec<f64>>,
    /// With an RBE: those of the nominal physical dose.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Vec<f64>>, required = false)]
    pub physical_dose: IndexMap<String, Vec<f64>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Band {
    pub low: Vec<f64>,
    pub high: Vec<f64>,
}

impl Dvh {
    pub fn new(distributions: &IndexMap<&String, Vec<Distribution>>) -> Self {
        let greatest = |share: f64| {
            let doses = distributions.values().flatten().map(|each| each.dose_at(share));
            doses.filter(|dose| dose.is_finite()).fold(1e-9, f64::max)
        };
        let highest = greatest(0.0);
        // A round step that gives 200 to 500 points, and up to ten times as many rather than let a hot spot coarsen it.
        let range = (2.0 * greatest(0.5)).clamp(highest / 10.0, highest);
        let decade = 10f64.powf(-(range / 500.0).log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|step| range * decade / step <= 500.0).unwrap_or(10.0);
        let dose: Vec<f64> = (0..(highest * decade / step) as usize + 2).map(|k| k as f64 * step / decade).collect();
        let curve = |each: &[Distribution], pick: fn(f64, f64) -> f64| {
            dose.iter()
                .map(|&dose| 100.0 * each.iter().map(|one| one.share_at(dose)).reduce(pick).unwrap_or(0.0))
                .collect()
        };
        let structures =
            distributions.iter().map(|(&name, each)| (name.clone(), curve(&each[..1], f64::min))).collect();
        let robust = distributions.iter().filter(|(_, each)| each.len() > 1);
        let bands = robust
            .map(|(&name, each)| (name.clone(), Band { low: curve(each, f64::min), high: curve(each, f64::max) }))
            .collect();
        Self { dose, structures, bands, ..Self::default() }
    }

    /// At this one's doses.
    pub fn curve(&self, distribution: &Distribution) -> Vec<f64> {
        self.dose.iter().map(|&dose| 100.0 * distribution.share_at(dose)).collect()
    }

    /// Each curve beside those of `structures`, with its structure and what it shows.
    pub fn further_curves(&self) -> impl Iterator<Item = (&String, &'static str, &Vec<f64>)> {
        let bands = self.bands.iter().flat_map(|(name, band)| [(name, "low", &band.low), (name, "high", &band.high)]);
        let others = [
            ("voxelwise least", &self.least_dose),
            ("voxelwise greatest", &self.greatest_dose),
            ("physical", &self.physical_dose),
        ];
        bands.chain(
            others.into_iter().flat_map(|(label, curves)| curves.iter().map(move |(name, curve)| (name, label, curve))),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_spot_does_not_coarsen_the_histogram() {
        let step_and_end = |hottest: f64| {
            let (name, voxels) = ("Body".to_owned(), [60.0, 60.0, 60.0, hottest].map(|dose| (dose, 1.0)).to_vec());
            let Dvh { dose, .. } = Dvh::new(&IndexMap::from([(&name, vec![Distribution::new(voxels)])]));
            (dose[1], dose[dose.len() - 1])
        };
        assert_eq!([70.1, 1500.1, 9e5].map(step_and_end), [(0.2, 70.2), (0.5, 1500.5), (200.0, 900_200.0)]);
    }

    #[test]
    fn equal_voxels_follow_the_linear_percentile() {
        let distribution = Distribution::new([10.0, 40.0, 20.0, 30.0, 50.0].map(|dose| (dose, 0.3)).to_vec());
        for (share, dose) in [(0.0, 50.0), (0.05, 48.0), (0.5, 30.0), (0.7, 22.0), (0.95, 12.0), (1.0, 10.0)] {
            assert!((distribution.dose_at(share) - dose).abs() < 1e-12, "D{share}");
        }
        assert_eq!([50.1, 50.0, 20.0, 0.0].map(|dose| distribution.share_at(dose)), [0.0, 0.2, 0.8, 1.0]);
    }

    #[test]
    fn a_larger_voxel_counts_for_more() {
        let distribution = Distribution::new(vec![(10.0, 3.0), (20.0, 1.0)]);
        assert_eq!((distribution.mean(), distribution.share_at(15.0)), (12.5, 0.25));
    }
}
