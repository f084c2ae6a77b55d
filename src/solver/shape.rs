//! Convex functions of a vector of residuals e, with their subgradients.
//! `mean` weighs the residuals by their shares, and (e)₊ is max(e, 0).

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shape {
    /// mean e
    Mean,
    /// mean e²
    Square,
    /// mean (e)₊^p, p ≥ 1
    Hinge(f64),
    /// mean |e|^p, p ≥ 1
    Absolute(f64),
    /// mean (−e)^p, p < 0; infinite unless e < 0
    Inverse(f64),
    /// mean exp(a·e), a > 0
    Exponential(f64),
    /// max e
    Max,
    /// The mean of the largest residuals that make up this share, in (0, 1).
    TailMean(f64),
    /// (mean (e)₊^p)^(1/p), p > 1
    Norm(f64),
    /// The square of `Norm`.
    SquaredNorm(f64),
    /// −(mean (−e)^p)^(1/p), p < 1 and p ≠ 0, for e ≤ 0
    SoftMin(f64),
}

/// xᵖ, quick for the usual powers.
pub(super) fn power(x: f64, p: f64) -> f64 {
    match p {
        0.0 => 1.0,
        1.0 => x,
        2.0 => x * x,
        _ => x.powf(p),
    }
}

fn mean(e: &[f64], shares: &[f64], f: impl Fn(f64) -> f64) -> f64 {
    e.iter().zip(shares).map(|(&e, share)| share * f(e)).sum()
}

/// (mean vᵖ)^(1/p) of non-negative values, scaled so that no power overflows.
pub(super) fn power_mean(values: impl Iterator<Item = f64> + Clone, shares: &[f64], p: f64) -> f64 {
    let unit = values.clone().reduce(if p > 0.0 { f64::max } else { f64::min }).unwrap_or(0.0);
    if unit <= 0.0 {
        return 0.0;
    }
    unit * values.zip(shares).map(|(value, share)| share * (value / unit).powf(p)).sum::<f64>().powf(p.recip())
}

/// Each residual's weight in the mean of the largest ones that make up `share`.
fn tail_weights(e: &[f64], shares: &[f64], share: f64) -> Vec<f64> {
    let mut order: Vec<usize> = (0..e.len()).collect();
    let larger_first = |&a: &usize, &b: &usize| e[b].total_cmp(&e[a]).then(a.cmp(&b));
    let smallest_share = shares.iter().copied().fold(f64::INFINITY, f64::min);
    let enough = ((share / smallest_share) as usize).saturating_add(2);
    if enough < order.len() {
        order.select_nth_unstable_by(enough, larger_first);
        order.truncate(enough);
    }
    order.sort_unstable_by(larger_first);
    let (mut weights, mut left) = (vec![0.0; e.len()], share);
    for i in order {
        let taken = shares[i].min(left);
        weights[i] = taken / share;
        left -= taken;
    }
    weights
}

impl Shape {
    pub fn value(self, e: &[f64], shares: &[f64]) -> f64 {
        match self {
            Self::Mean => mean(e, shares, |e| e),
            Self::Square => mean(e, shares, |e| e * e),
            Self::Hinge(p) => mean(e, shares, |e| if e > 0.0 { power(e, p) } else { 0.0 }),
            Self::Absolute(p) => mean(e, shares, |e| power(e.abs(), p)),
            Self::Inverse(p) => mean(e, shares, |e| if e < 0.0 { power(-e, p) } else { f64::INFINITY }),
            Self::Exponential(rate) => mean(e, shares, |e| (rate * e).exp()),
            Self::Max => e.iter().copied().fold(f64::NEG_INFINITY, f64::max),
            Self::TailMean(share) => mean(e, &tail_weights(e, shares, share), |e| e),
            Self::Norm(p) => power_mean(e.iter().map(|e| e.max(0.0)), shares, p),
            Self::SquaredNorm(p) => Self::Norm(p).value(e, shares).powi(2),
            Self::SoftMin(_) if e.iter().any(|&e| e > 0.0) => f64::INFINITY,
            Self::SoftMin(p) => -power_mean(e.iter().map(|e| -e), shares, p),
        }
    }

    /// A subgradient with respect to the residuals.
    pub fn slopes(self, e: &[f64], shares: &[f64]) -> Vec<f64> {
        let each = |slope: &dyn Fn(f64) -> f64| e.iter().zip(shares).map(|(&e, share)| share * slope(e)).collect();
        match self {
            Self::Mean => shares.to_vec(),
            Self::Square => each(&|e| 2.0 * e),
            Self::Hinge(p) => each(&|e| if e > 0.0 { p * power(e, p - 1.0) } else { 0.0 }),
            Self::Absolute(p) => each(&|e| if e == 0.0 { 0.0 } else { (p * power(e.abs(), p - 1.0)).copysign(e) }),
            Self::Inverse(p) => each(&|e| -p * power(-e, p - 1.0)),
            Self::Exponential(rate) => each(&|e| rate * (rate * e).exp()),
            Self::Max => {
                let largest = self.value(e, shares);
                let ties = e.iter().filter(|&&e| e == largest).count() as f64;
                e.iter().map(|&e| if e == largest { ties.recip() } else { 0.0 }).collect()
            }
            Self::TailMean(share) => tail_weights(e, shares, share),
            Self::Norm(p) => {
                let norm = self.value(e, shares);
                each(&|e| if e > 0.0 { power(e / norm, p - 1.0) } else { 0.0 })
            }
            Self::SquaredNorm(p) => {
                let norm = Self::Norm(p).value(e, shares);
                each(&|e| if e > 0.0 { 2.0 * norm * power(e / norm, p - 1.0) } else { 0.0 })
            }
            Self::SoftMin(p) => match self.value(e, shares) {
                // A power mean under 1 is at most the plain mean, and with p < 0 vanishes with any value.
                0.0 if e.iter().all(|&e| e == 0.0) => shares.to_vec(),
                0.0 => {
                    let zero_share: f64 = mean(e, shares, |e| f64::from(e == 0.0));
                    each(&|e| if e == 0.0 { zero_share.powf(p.recip() - 1.0) } else { 0.0 })
                }
                value => each(&|e| power((e / value).max(1e-12), p - 1.0)),
            },
        }
    }

    /// A value that the function is never under.
    pub fn floor(self) -> f64 {
        match self {
            Self::Mean | Self::Max | Self::TailMean(_) | Self::SoftMin(_) => f64::NEG_INFINITY,
            _ => 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Shape::{self, *};

    #[test]
    fn slopes_match_finite_differences() {
        let mut random = fastrand::Rng::with_seed(1);
        let shares: Vec<f64> = (1..=9).map(|k| f64::from(k) / 45.0).collect();
        let either_sign: Vec<f64> = shares.iter().map(|_| 6.0 * random.f64() - 3.0).collect();
        let negative: Vec<f64> = either_sign.iter().map(|e| e - 4.0).collect();
        let signed = [
            Mean,
            Square,
            Hinge(1.0),
            Hinge(1.5),
            Hinge(3.0),
            Absolute(1.0),
            Absolute(2.5),
            Exponential(0.8),
            Max,
            TailMean(0.3),
            Norm(20.0),
            SquaredNorm(3.5),
        ];
        let cases = signed.map(|shape| (shape, &either_sign));
        for (shape, e) in
            cases.into_iter().chain([Inverse(-2.0), SoftMin(-10.0), SoftMin(0.5)].map(|shape| (shape, &negative)))
        {
            for (i, slope) in shape.slopes(e, &shares).into_iter().enumerate() {
                let at = |step: f64| {
                    let mut moved = e.clone();
                    moved[i] += step;
                    shape.value(&moved, &shares)
                };
                let estimate = (at(1e-6) - at(-1e-6)) / 2e-6;
                assert!((slope - estimate).abs() < 1e-7, "{shape:?}[{i}]: {slope} against {estimate}");
            }
        }
    }

    #[test]
    fn extreme_power_means_stay_finite() {
        let value = |shape: Shape, e: [f64; 2]| shape.value(&e, &[0.5, 0.5]);
        assert!((value(Norm(200.0), [1e4, 1e4]) - 1e4).abs() < 1e-8);
        assert!((value(SoftMin(-200.0), [-1e-4, -1e-4]) + 1e-4).abs() < 1e-16);
        assert_eq!(value(SoftMin(-10.0), [0.0, -5.0]), 0.0);
    }

    #[test]
    fn a_tail_mean_takes_part_of_the_boundary_row() {
        let value = TailMean(0.375).value(&[1.0, 8.0, 2.0, 5.0], &[0.25; 4]);
        assert!((value - 7.0).abs() < 1e-14);
    }
}
