//! The price φ(v) of letting a residual e reach v ≥ e, and the calculus of one such piece.
//!
//! A piece with weight m has a multiplier z for v ≥ e, and at the optimum z = m·φ′(v). Where φ′ is
//! convex, v is taken as a function of z, which Newton's method follows far better than z of v.

use super::means::power;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cost {
    /// v = 0
    Hard,
    /// vᵖ for 1 ≤ p < 2, with v ≥ 0 a variable of its own
    LowPower(f64),
    /// |v|ᵖ/|p| · `factor`, negated for 0 < p < 1, on the side of zero where it rises
    Power { p: f64, factor: f64 },
    /// exp(a·v)
    Exponential(f64),
}

impl Cost {
    /// vᵖ for v ≥ 0 and p ≥ 1, or (−v)ᵖ for v < 0 and p < 0.
    pub fn plain_power(p: f64) -> Self {
        if (1.0..2.0).contains(&p) { Self::LowPower(p) } else { Self::Power { p, factor: p.abs() } }
    }

    pub fn value(self, v: f64) -> f64 {
        match self {
            Self::Hard => 0.0,
            Self::LowPower(p) => power(v, p),
            Self::Power { p, factor } => factor * power(v.abs(), p) / p * (p - 1.0).signum(),
            Self::Exponential(rate) => (rate * v).exp(),
        }
    }

    /// The v at which φ′(v) = `slope`.
    pub fn level(self, slope: f64) -> f64 {
        match self {
            Self::Hard | Self::LowPower(1.0) => 0.0,
            Self::LowPower(p) => power(slope / p, (p - 1.0).recip()),
            Self::Power { p, factor } => power(slope / factor, (p - 1.0).recip()).copysign(p - 1.0),
            Self::Exponential(rate) => (slope / rate).ln() / rate,
        }
    }

    /// dv/dz at v = level(z/m), for all but `LowPower`.
    pub fn compliance(self, v: f64, z: f64) -> f64 {
        match self {
            Self::Hard | Self::LowPower(_) => 0.0,
            Self::Power { p, .. } => v / ((p - 1.0) * z),
            Self::Exponential(rate) => (rate * z).recip(),
        }
    }

    /// sup over v of z·v − m·φ(v). For `LowPower(1)`, z must be at most m.
    pub fn conjugate(self, z: f64, m: f64) -> f64 {
        match self {
            Self::Power { p, .. } if z == 0.0 && p > 0.0 && p < 1.0 => f64::INFINITY,
            _ if z == 0.0 => 0.0,
            _ => {
                let v = self.level(z / m);
                z * v - m * self.value(v)
            }
        }
    }

    /// The slack s = v − e on the central path, where s·z = μ. With `stretch` t, v = t·level(z/m).
    pub fn central_slack(self, e: f64, m: f64, mu: f64, stretch: f64) -> f64 {
        match self {
            Self::Hard => -e,
            // s·(s + e) = μ·t/(m·factor)
            Self::Power { p: 2.0, factor } => positive_root(e, mu * stretch / (m * factor)),
            // m = μ/s + μ/(s + e)
            Self::LowPower(1.0) => {
                let root = e.hypot(2.0 * mu / m);
                mu / m + if e > 0.0 { 2.0 * (mu / m).powi(2) / (root + e) } else { (root - e) / 2.0 }
            }
            Self::LowPower(p) => {
                let (least_s, least_v) = ((-e).max(0.0), e.max(0.0));
                least_s + bisect(|d| m * p * power(least_v + d, p - 1.0) - mu / (least_s + d) - mu / (least_v + d))
            }
            _ => bisect(|s| s + e - stretch * self.level(mu / (s * m))),
        }
    }
}

/// The positive root of s² + b·s = c, without cancellation.
pub fn positive_root(b: f64, c: f64) -> f64 {
    let root = (b * b + 4.0 * c).sqrt();
    if b > 0.0 { 2.0 * c / (root + b) } else { (root - b) / 2.0 }
}

/// The root of a rising function of a positive number, to about five digits.
fn bisect(rising: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (1e-60f64, 1e60f64);
    for _ in 0..24 {
        let middle = (low * high).sqrt();
        if rising(middle) > 0.0 { high = middle } else { low = middle }
    }
    high
}
