//! Which beamlets or spots a beam needs to cover a target.

use crate::beam::Beam;
use crate::body::SKIN_HU;
use crate::ct::Ct;
use crate::density::Density;
use crate::lattice::Lattice;
use crate::particles::{Machine, Spot};
use crate::shape::Shape;
use crate::{Point, moved};
use std::collections::BTreeSet;

/// In mm: a target is sampled at least this finely.
const SAMPLE_STEP: f64 = 2.5;
/// In mm: Bragg peaks that are nearer each other than this would only add spots.
const LEAST_LAYER: f64 = 1.9;
/// In mm of water: a range shifter is a multiple of this thick.
const SHIFTER_STEP: f64 = 10.0;
/// A beam enters through a cut if it reaches more than this share of the target that way.
const MOST_THROUGH_A_CUT: f64 = 0.01;

/// A target, as points.
pub struct Aim {
    pub centroid: Point,
    inside: Vec<Point>,
    /// With the margin for the penumbra and for errors of setup.
    around: Vec<Point>,
    width: f64,
    step: f64,
}

impl Aim {
    /// For beamlets or spots that are `width` apart. `None` for an empty target.
    pub fn new(target: &Shape, anchor: Point, width: f64, setup_error: f64) -> Option<Self> {
        let (grown, step) = (target.with_margin(width + setup_error), SAMPLE_STEP.min(width / 2.0));
        let lattice = Lattice::covering(grown.bounds()?, anchor, step);
        let (inside, half) = (lattice.volumes(target), step.powi(3) / 2000.0);
        let total: f64 = inside.iter().map(|voxel| voxel.1).sum();
        let centroid = inside.iter().fold([0.0; 3], |sum, &(voxel, cc)| moved(sum, cc / total, lattice.centre(voxel)));
        let around = lattice.volumes(&grown).into_iter().filter(|voxel| voxel.1 >= half);
        let centres =
            |voxels: &mut dyn Iterator<Item = (u32, f64)>| voxels.map(|voxel| lattice.centre(voxel.0)).collect();
        Some(Self { centroid, inside: centres(&mut inside.into_iter()), around: centres(&mut { around }), width, step })
    }

    fn cell(&self, beam: &Beam, point: Point) -> [i32; 2] {
        beam.projected(beam.local(point)).map(|mm| (mm / self.width).round() as i32)
    }

    /// In multiples of the width, rising by y and then by x.
    pub fn beamlets(&self, beam: &Beam) -> Vec<[i32; 2]> {
        let mut cells = Vec::from_iter(self.around.iter().map(|&point| self.cell(beam, point)));
        cells.dedup();
        cells.sort_unstable_by_key(|&[x, y]| (y, x));
        cells.dedup();
        cells
    }

    /// The spots, rising by y, x and energy, and the range shifter that the shallowest need. `range_error` is a share.
    pub fn spots(&self, beam: &Beam, machine: &Machine, density: &Density, range_error: f64) -> (Vec<Spot>, f64) {
        let mut layers = Vec::from_iter(machine.energies.iter().map(|energy| energy.peak).enumerate());
        layers.dedup_by(|later, earlier| later.1 - earlier.1 < LEAST_LAYER);
        let depths =
            density.depths(beam.source(), &self.inside).into_iter().map(f64::from).filter(|&depth| depth > 0.0);
        let shallowest = depths.fold(f64::INFINITY, f64::min) * (1.0 - range_error);
        let shifter = SHIFTER_STEP * ((layers[0].1 - self.step - shallowest) / SHIFTER_STEP).ceil().max(0.0) + 0.0;
        let mut spots = BTreeSet::new();
        for (&point, depth) in
            self.around.iter().zip(density.depths(beam.source(), &self.around)).filter(|own| own.1 > 0.0)
        {
            let [from, to] =
                [-1.0, 1.0].map(|side| shifter + f64::from(depth) * (1.0 + side * range_error) + side * self.step);
            let [x, y] = self.cell(beam, point);
            let near =
                layers[layers.partition_point(|layer| layer.1 < from)..].iter().take_while(|layer| layer.1 <= to);
            spots.extend(near.map(|layer| (y, x, layer.0)));
        }
        (spots.into_iter().map(|(y, x, energy)| ([x, y], energy)).collect(), shifter)
    }

    /// Whether the beam comes through a face where the CT or the body's outline ends in the midst of tissue.
    /// `axes` are those that the faces lie across.
    pub fn enters_through_cut(
        &self,
        beam: &Beam,
        ct: &Ct,
        body: &Shape,
        [low, high]: [Point; 2],
        axes: &[usize],
    ) -> bool {
        let is_cut = |point: Point, axis: usize| {
            let way = moved(beam.source(), -1.0, point);
            let face = if way[axis] > 0.0 { high[axis] } else { low[axis] };
            let (share, mut outward) = ((face - point[axis]) / way[axis], [0.0; 3]);
            outward[axis] = self.step * way[axis].signum();
            let [within, beyond] = [-0.2, 2.0].map(|steps| moved(moved(point, share, way), steps, outward));
            (0.0..1.0).contains(&share) && body.contains(within) && ct.at(beyond).is_none_or(|hu| hu > SKIN_HU)
        };
        let through = self.inside.iter().filter(|&&point| axes.iter().any(|&axis| is_cut(point, axis))).count();
        through as f64 > MOST_THROUGH_A_CUT * self.inside.len() as f64
    }
}
