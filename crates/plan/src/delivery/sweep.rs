//! One leaf pair's sweep along a row (Convery and Rosenbloom, 1992). With U the sum of the row's rises up to a place,
//! and V of its falls, the leading leaf passes x at V + s·x MU and the trailing one at U + s·x. The place is then open
//! for U − V, which is the row's value there. Where that is at least s·g everywhere, the gap is never under g.

pub struct Sweep {
    /// For each place, U and V.
    sums: Vec<[f64; 2]>,
    width_mm: f64,
    /// s
    mu_per_mm: f64,
}

/// The final U: the least MU in which a row can be delivered.
fn rises(row: &[f64]) -> f64 {
    std::iter::once(&0.0).chain(row).zip(row).map(|(before, value)| (value - before).max(0.0)).sum()
}

impl Sweep {
    /// As slowly as makes it end at `mu`, which is at least the row's rises.
    pub fn new(row: &[f64], width_mm: f64, mu: f64) -> Self {
        let mut sums = [0.0; 2];
        let steps = std::iter::once(&0.0).chain(row).zip(row).map(|(before, value)| {
            sums[usize::from(value < before)] += (value - before).abs();
            sums
        });
        let mu_per_mm = ((mu - rises(row)) / (row.len() as f64 * width_mm)).max(f64::MIN_POSITIVE);
        Self { sums: steps.collect(), width_mm, mu_per_mm }
    }

    /// The trailing and the leading tip, from the row's start.
    pub fn tips_at(&self, mu: f64) -> [f64; 2] {
        [0, 1].map(|side| {
            let crossed = |(place, sums): (usize, &[f64; 2])| {
                ((mu - sums[side]) / self.mu_per_mm - place as f64 * self.width_mm).clamp(0.0, self.width_mm)
            };
            self.sums.iter().enumerate().map(crossed).sum()
        })
    }
}

/// Of a field: its slowest strip's.
pub fn least_mu(rows: &[Vec<f64>]) -> f64 {
    rows.iter().map(|row| rises(row)).fold(0.0, f64::max)
}
