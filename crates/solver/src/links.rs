//! A problem's curves over the stacked rows of its layout, for a method that follows them by the chain rule.

use crate::curve::{Response, dot};

/// A curved row, with the two that it is made from.
pub struct Link<'a> {
    pub output: u32,
    pub inputs: [u32; 2],
    pub response: &'a Response,
}

/// A row that is a weighted sum of curved ones.
pub struct MeanLink<'a> {
    pub output: u32,
    pub rows: Vec<u32>,
    pub weights: &'a [f64],
}

/// Without curves it is empty, and changes nothing.
#[derive(Default)]
pub struct Links<'a> {
    pub rows: Vec<Link<'a>>,
    pub means: Vec<MeanLink<'a>>,
}

impl Link<'_> {
    fn inputs_in(&self, r: &[f64]) -> [f64; 2] {
        self.inputs.map(|row| r[row as usize])
    }

    fn slopes(&self, r: &[f64]) -> [f64; 2] {
        self.response.slopes(self.inputs_in(r), r[self.output as usize])
    }
}

impl Links<'_> {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Sets the curved rows of r from the others.
    pub fn apply(&self, r: &mut [f64]) {
        for link in &self.rows {
            r[link.output as usize] = link.response.value(link.inputs_in(r));
        }
        for MeanLink { output, rows, weights } in &self.means {
            r[*output as usize] = rows.iter().zip(*weights).map(|(&row, weight)| weight * r[row as usize]).sum();
        }
    }

    /// Moves the slopes y of the curved rows to the rows that they are made from.
    pub fn pull_back(&self, r: &[f64], y: &mut [f64]) {
        for MeanLink { output, rows, weights } in &self.means {
            let slope = std::mem::take(&mut y[*output as usize]);
            rows.iter().zip(*weights).for_each(|(&row, weight)| y[row as usize] += weight * slope);
        }
        for link in &self.rows {
            let slope = std::mem::take(&mut y[link.output as usize]);
            if slope != 0.0 {
                link.inputs.iter().zip(link.slopes(r)).for_each(|(&row, own)| y[row as usize] += own * slope);
            }
        }
    }

    /// For each curved row, its change with its first input where the second changes in proportion.
    pub fn gains(&self, r: &[f64]) -> Vec<f64> {
        let gain = |link: &Link| {
            let [first, second] = link.inputs_in(r);
            dot(link.slopes(r), [1.0, Some(second / first).filter(|ratio| ratio.is_finite()).unwrap_or(0.0)])
        };
        self.rows.iter().map(gain).collect()
    }

    /// Moves the curved rows' second derivatives to their first inputs.
    pub fn pull_back_curvatures(&self, gains: &[f64], curvatures: &mut [f64]) {
        for (link, gain) in self.rows.iter().zip(gains) {
            curvatures[link.inputs[0] as usize] += gain * gain * std::mem::take(&mut curvatures[link.output as usize]);
        }
    }
}
