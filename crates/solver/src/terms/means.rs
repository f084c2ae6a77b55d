//! Means and powers that several kinds share.

/// xᵖ, quick for the usual powers.
pub fn power(x: f64, p: f64) -> f64 {
    match p {
        0.0 => 1.0,
        1.0 => x,
        2.0 => x * x,
        _ => x.powf(p),
    }
}

pub fn mean(e: &[f64], shares: &[f64], f: impl Fn(f64) -> f64) -> f64 {
    e.iter().zip(shares).map(|(&e, share)| share * f(e)).sum()
}

/// (mean vᵖ)^(1/p) of non-negative values, scaled so that no power overflows.
pub fn power_mean(values: impl Iterator<Item = f64> + Clone, shares: &[f64], p: f64) -> f64 {
    let unit = values.clone().reduce(if p > 0.0 { f64::max } else { f64::min }).unwrap_or(0.0);
    if unit <= 0.0 {
        return 0.0;
    }
    unit * values.zip(shares).map(|(value, share)| share * (value / unit).powf(p)).sum::<f64>().powf(p.recip())
}

/// The gradient of `mean f(e)`, given f′.
pub fn mean_gradient(e: &[f64], shares: &[f64], derivative: impl Fn(f64) -> f64) -> Vec<f64> {
    e.iter().zip(shares).map(|(&e, share)| share * derivative(e)).collect()
}

/// The norm of multipliers z that is dual to `weight` times the power mean with exponent p.
pub fn dual_norm(z: &[f64], weight: f64, shares: &[f64], p: f64) -> f64 {
    power_mean(z.iter().zip(shares).map(|(z, share)| z / (weight * share)), shares, p / (p - 1.0))
}
