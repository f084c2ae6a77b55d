//! The largest of several sums, made smooth by the method of multipliers (Bertsekas, 1982). The sums are weighed by the
//! nearest weights to λ + value / width that add up to one, and each update moves λ there.

use crate::{Layout, Sum};

#[derive(Clone)]
pub struct WorstCase {
    branches: Vec<Sum>,
    pub weights: Vec<f64>,
    width: f64,
}

/// The nearest point whose entries are not negative and sum to one.
fn on_the_simplex(values: Vec<f64>) -> Vec<f64> {
    let mut sorted = values.clone();
    sorted.sort_by(|a, b| b.total_cmp(a));
    let shifts = sorted.iter().zip(1..).scan(0.0, |sum, (value, count)| {
        *sum += value;
        Some((*sum - 1.0) / f64::from(count))
    });
    let shift = shifts.fold(f64::NEG_INFINITY, f64::max);
    values.into_iter().map(|value| (value - shift).max(0.0)).collect()
}

impl WorstCase {
    pub fn new(branches: &[Sum]) -> Self {
        Self { branches: branches.to_vec(), weights: vec![(branches.len() as f64).recip(); branches.len()], width: 1.0 }
    }

    fn values(&self, layout: &Layout, r: &[f64]) -> Vec<f64> {
        self.branches.iter().map(|sum| sum.value(|term| layout.term_value(term, r))).collect()
    }

    fn weights_at(&self, values: &[f64]) -> Vec<f64> {
        on_the_simplex(self.weights.iter().zip(values).map(|(weight, value)| weight + value / self.width).collect())
    }

    pub fn add_slopes(&self, layout: &Layout, r: &[f64], y: &mut [f64]) {
        for (sum, weight) in self.branches.iter().zip(self.weights_at(&self.values(layout, r))) {
            layout.add_slopes(&sum.scaled(weight), r, y);
        }
    }

    pub fn update(&mut self, layout: &Layout, r: &[f64], rate: f64) {
        let values = self.values(layout, r);
        let size = values.iter().fold(0.0, |size: f64, value| size.max(value.abs()));

        self.width = Some(size).filter(|width| width.is_normal()).unwrap_or(1.0);
        let next = self.weights_at(&values);
        self.weights.iter_mut().zip(next).for_each(|(weight, next)| *weight += rate * (next - *weight));
    }
}
