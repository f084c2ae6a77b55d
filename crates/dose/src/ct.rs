//! A CT's Hounsfield units.

use crate::Point;
use crate::contours::Slices;

/// Axial slices, which may be unevenly spaced, with pixels that rise along x and y.
pub struct Ct {
    /// Along x and y: the centre of the first pixel, the spacing and the counts.
    pub origin: [f64; 2],
    pub spacing: [f64; 2],
    pub counts: [usize; 2],
    /// Rising; at least two.
    pub z: Vec<f64>,
    /// For each slice, with x running fastest.
    pub hu: Vec<Vec<i16>>,
}

impl Ct {
    pub fn slices(&self) -> Slices {
        Slices { z: self.z.clone(), pixels: Some([self.origin, self.spacing]) }
    }

    /// Where a slice begins along z, or for one past the last where that ends.
    pub(crate) fn edge(&self, slice: usize) -> f64 {
        let (z, last) = (&self.z, self.z.len() - 1);
        match slice {
            0 => z[0] - (z[1] - z[0]) / 2.0,
            _ if slice > last => z[last] + (z[last] - z[last - 1]) / 2.0,
            _ => z[slice - 1].midpoint(z[slice]),
        }
    }

    /// Its lowest and its highest corner.
    pub fn bounds(&self) -> [Point; 2] {
        let at = |axis: usize, index: usize| self.origin[axis] + (index as f64 - 0.5) * self.spacing[axis];
        [[at(0, 0), at(1, 0), self.edge(0)], [at(0, self.counts[0]), at(1, self.counts[1]), self.edge(self.z.len())]]
    }

    pub fn middle(&self) -> Point {
        let [low, high] = self.bounds();
        std::array::from_fn(|axis| low[axis].midpoint(high[axis]))
    }

    pub(crate) fn nearest_slice(&self, z: f64) -> usize {
        let after = self.z.partition_point(|&slice| slice < z).clamp(1, self.z.len() - 1);
        after - usize::from(z < self.edge(after))
    }

    /// `None` outside it.
    pub fn at(&self, point: Point) -> Option<i16> {
        let [low, high] = self.bounds();
        (0..3).all(|axis| (low[axis]..high[axis]).contains(&point[axis])).then_some(())?;
        let [x, y] =
            [0, 1].map(|axis| (((point[axis] - low[axis]) / self.spacing[axis]) as usize).min(self.counts[axis] - 1));
        Some(self.hu[self.nearest_slice(point[2])][y * self.counts[0] + x])
    }

    pub fn bytes(&self) -> usize {
        2 * self.hu.iter().map(Vec::len).sum::<usize>()
    }
}
