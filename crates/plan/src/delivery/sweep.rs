//! One leaf pair's sweep along a row (Convery and Rosenbloom, 1992). With U the sum of the row's rises up to a place,
//! and V of its falls, the leading leaf passes x at V + s·x MU and the trailing one at U + s·x. The place is then open
//! for U − V, which is the row's value there. Where that is at least s·g everywhere, the gap is never under g.

pub struct Sweep {
    /// For each place, the MU at which the trailing and the leading leaf enter it.
    entries: Vec<[f64; 2]>,
    /// s
    mu_per_place: f64,
}

/// The final U: the least MU in which a row can be delivered.
pub fn rises(row: &[f64]) -> f64 {
    std::iter::once(&0.0).chain(row).zip(row).map(|(before, value)| (value - before).max(0.0)).sum()
}

/// The row with its shallowest valleys filled. A segment opens one stretch, so each can serve only one peak.
pub fn with_at_most_peaks(row: &[f64], most: usize) -> Vec<f64> {
    let mut row = row.to_vec();
    loop {
        let next_other = |place: usize| row[place..].iter().find(|&&value| value != row[place]);
        let is_peak = |&place: &usize| {
            row[place] > place.checked_sub(1).map_or(0.0, |before| row[before])
                && next_other(place).is_none_or(|&next| next < row[place])
        };
        let peaks = Vec::from_iter((0..row.len()).filter(is_peak));
        let valley = |pair: &[usize]| {
            let level = row[pair[0]].min(row[pair[1]]);
            (row[pair[0]..pair[1]].iter().map(|value| (level - value).max(0.0)).sum::<f64>(), level, pair[0]..pair[1])
        };
        match peaks.windows(2).map(valley).min_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| peaks.len() > most) {
            Some((_, level, places)) => row[places].iter_mut().for_each(|value| *value = value.max(level)),
            None => return row,
        }
    }
}

impl Sweep {
    /// As slowly as makes it end at `mu`, which is at least the row's rises.
    pub fn new(row: &[f64], mu: f64) -> Self {
        let (mut sums, mu_per_place) = ([0.0; 2], ((mu - rises(row)) / row.len() as f64).max(f64::MIN_POSITIVE));
        let entries = std::iter::once(&0.0).chain(row).zip(row).enumerate().map(|(place, (before, value))| {
            sums[usize::from(value < before)] += (value - before).abs();
            sums.map(|sum| sum + mu_per_place * place as f64)
        });
        Self { entries: entries.collect(), mu_per_place }
    }

    /// The trailing and the leading tip, in places from the row's start.
    pub fn tips_at(&self, mu: f64) -> [f64; 2] {
        [0, 1].map(|side| {
            let last_entered = self.entries.partition_point(|entry| entry[side] <= mu).checked_sub(1);
            last_entered
                .map_or(0.0, |place| place as f64 + ((mu - self.entries[place][side]) / self.mu_per_place).min(1.0))
        })
    }
}
