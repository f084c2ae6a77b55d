//! The particle pencil beam of Hong and others (1996): a depth dose, spread by one or two Gaussians.
//!
//! D = Z(z) · Σ weight(z) · exp(−r² / 2V) / 2πV, with V = σ(z)² + σ₀²
//!
//! r is the distance from the spot's axis, and z the depth in water with that of the air and of any range shifter.

use crate::beam::Beam;
use crate::density::Density;
use crate::rows::Columns;
use crate::table::Table;
use crate::{Point, dot, unit};
use rayon::prelude::*;
use std::collections::BTreeMap;
use std::f64::consts::TAU;

/// From MeV·cm²/g for one particle to Gy·mm² for a million.
const GRAY: f64 = 1.602_176_634e-2;
const AIR_DENSITY: f64 = 0.0011;
/// A spot is cut off at the radius that holds this share of its dose at each depth, and scaled up to make good the rest.
const KEPT: f64 = 0.995;
/// In mm: between the nodes of a depth table. A carbon peak is about 2 mm wide.
const DEPTH_STEP: f64 = 0.1;
/// In mm: from a range shifter to the skin.
pub const AIR_GAP: f64 = 50.0;
/// Highland's formula for the angle of scattering: its energy in MeV, water's radiation length in mm, and a nucleon's mass in MeV.
const HIGHLAND: f64 = 14.1;
const RADIATION_LENGTH: f64 = 361.0;
const NUCLEON: f64 = 931.494;

pub struct Machine {
    pub distance: f64,
    /// From the nozzle to the isocentre, less the air that the tables include.
    pub air: f64,
    /// The particle's charge over its number of nucleons.
    pub charge_per_nucleon: f64,
    /// By rising range.
    pub energies: Vec<Energy>,
}

/// Its tables are by depth in water.
pub struct Energy {
    /// For each nucleon.
    pub mev: f64,
    /// The depth of the Bragg peak.
    pub peak: f64,
    /// In MeV·cm²/g.
    pub dose: Table,
    pub sigma: Table,
    /// The second Gaussian's σ and weight.
    pub halo: Option<[Table; 2]>,
    /// σ₀ by the distance from the source.
    pub focus: Table,
    /// What the dose is multiplied by for each further matrix, such as LET. There are at most three.
    pub factors: Vec<Table>,
}

/// One spot: its place in multiples of the spacing, and its energy's index.
pub type Spot = ([i32; 2], usize);

/// An energy at one depth.
#[derive(Clone, Copy, Default)]
struct Node {
    /// The squared radius at which the spot is cut off.
    edge: f32,
    /// For each Gaussian: its dose times 2πV, and σ(z)² with the range shifter's part.
    doses: [f32; 2],
    variances: [f32; 2],
    factors: [f32; 3],
}

struct Ray {
    /// Along the beam's axes.
    direction: Point,
    /// What the air and the range shifter add to each depth.
    added: f32,
    /// The largest squared radius of its spots.
    edge: f32,
    /// For each of them: the column, the place of its nodes, and σ₀².
    spots: Vec<(u32, usize, f32)>,
}

pub struct Field {
    beam: Beam,
    spacing: f64,
    count: usize,
    /// Rising by y, and then by x.
    rays: Vec<([i32; 2], Ray)>,
    nodes: Vec<Vec<Node>>,
    /// The largest radius of any spot at each whole mm of depth.
    reach: Vec<f32>,
}

impl Energy {
    /// For a spot that starts with this σ₀², behind a range shifter that is so thick.
    fn nodes(&self, first: f64, shifter: f64, charge_per_nucleon: f64) -> Vec<Node> {
        let (lengths, pv) = (shifter / RADIATION_LENGTH, self.mev * (self.mev + 2.0 * NUCLEON) / (self.mev + NUCLEON));
        let angle = HIGHLAND * charge_per_nucleon / pv * lengths.sqrt() * (1.0 + lengths.max(1e-9).log10() / 9.0);
        let node = |index: usize| {
            let z = index as f64 * DEPTH_STEP;
            // The tables have the shifter as water next to the skin. Its air gap spreads the spot further.
            let of_gap = angle * angle * AIR_GAP * (AIR_GAP + shifter + 2.0 * (z - shifter).max(0.0));
            let [halo, weight] = self.halo.as_ref().map_or([0.0; 2], |tables| [0, 1].map(|k| tables[k].at(z)));
            let gaussians = [(1.0 - weight, self.sigma.at(z)), (weight, halo)]
                .map(|(weight, sigma)| (weight, sigma * sigma + of_gap));
            // Newton's method on the logarithm of the share beyond the edge, which is convex.
            let edge = (0..4).fold(0.0, |edge: f64, _| {
                let beyond = gaussians.map(|(weight, variance)| (weight, 2.0 * (variance + first)));
                let beyond = beyond.map(|(weight, scale)| (weight * (-edge / scale).exp(), scale));
                let total = beyond[0].0 + beyond[1].0;
                edge + (total / (1.0 - KEPT)).ln() * total / (beyond[0].0 / beyond[0].1 + beyond[1].0 / beyond[1].1)
            });
            Node {
                edge: edge as f32,
                doses: gaussians.map(|own| (own.0 * GRAY * self.dose.at(z) / (TAU * KEPT)) as f32),
                variances: gaussians.map(|own| own.1 as f32),
                factors: std::array::from_fn(|k| self.factors.get(k).map_or(0.0, |table| table.at(z) as f32)),
            }
        };
        (0..=(self.dose.last_x() / DEPTH_STEP) as usize).map(node).collect()
    }
}

impl Field {
    /// `spots` rise by y, x and energy.
    pub fn new(machine: &Machine, beam: Beam, spacing: f64, spots: &[Spot], shifter: f64, density: &Density) -> Self {
        let on_rays = Vec::from_iter(spots.chunk_by(|a, b| a.0 == b.0));
        let place = |spots: &[Spot]| spots[0].0.map(|index| f64::from(index) * spacing);
        let skins = beam.skin_distances(density, on_rays.iter().map(|spots| place(spots)));
        let usual_skin = skins.iter().sum::<f64>() / skins.len() as f64;
        let mut places = BTreeMap::from_iter(spots.iter().map(|spot| (spot.1, 0)));
        places.values_mut().zip(0..).for_each(|(place, own)| *place = own);
        let of_energy = |&index: &usize| {
            let energy = &machine.energies[index];
            energy.nodes(energy.focus.at(usual_skin).powi(2), shifter, machine.charge_per_nucleon)
        };
        let nodes: Vec<Vec<Node>> = Vec::from_iter(places.keys().copied()).par_iter().map(of_energy).collect();
        let (edges, mut columns) =
            (Vec::from_iter(nodes.iter().map(|own| own.iter().map(|node| node.edge).fold(0.0, f32::max))), 0..);
        let ray = |(spots, skin): (&[Spot], f64)| {
            let [x, y] = place(spots);
            let spot = |(&(_, energy), column): (&Spot, u32)| {
                (column, places[&energy], machine.energies[energy].focus.at(skin).powi(2) as f32)
            };
            let own = Vec::from_iter(spots.iter().zip(&mut columns).map(spot));
            let added = (shifter + AIR_DENSITY * (skin - beam.distance + machine.air)) as f32;
            let edge = own.iter().map(|spot| edges[spot.1]).fold(0.0, f32::max);
            (spots[0].0, Ray { direction: unit([x, beam.distance, y]), added, edge, spots: own })
        };
        let rays = on_rays.iter().copied().zip(skins).map(ray).collect();
        let mut reach =
            vec![0.0f32; nodes.iter().map(|own| (own.len() as f64 * DEPTH_STEP) as usize + 1).max().unwrap_or(0)];
        for (index, node) in nodes.iter().flat_map(|own| own.iter().enumerate()) {
            let own = &mut reach[(index as f64 * DEPTH_STEP) as usize];
            *own = own.max(node.edge.sqrt());
        }
        Self { beam, spacing, count: spots.len(), rays, nodes, reach }
    }

    /// Visits each spot that reaches the point: its column, the nodes around the depth, the second's share, and r² and σ₀².
    #[inline(always)]
    fn for_each(&self, point: Point, depth: f32, mut visit: impl FnMut(u32, [&Node; 2], f32, [f32; 2])) {
        let Some(usual) = self.rays.first().map(|ray| (depth + ray.1.added) as usize) else {
            return;
        };
        let reach = self.reach.iter().skip(usual.saturating_sub(1)).take(3).fold(0.0, |most: f32, &own| most.max(own));
        let local = self.beam.local(point);
        // A little more, since the rays diverge.
        let reach = 1.02 * f64::from(reach) * self.beam.distance / local[1] / self.spacing;
        let ([u, v], squared) = (self.beam.projected(local).map(|mm| mm / self.spacing), dot(local, local));
        let first = self.rays.partition_point(|ray| f64::from(ray.0[1]) < v - reach);
        let near = self.rays[first..].iter().take_while(|ray| f64::from(ray.0[1]) <= v + reach);
        for (_, ray) in near.filter(|ray| (f64::from(ray.0[0]) - u).abs() <= reach) {
            let radial = (squared - dot(local, ray.direction).powi(2)) as f32;
            let steps = (depth + ray.added).max(0.0) / DEPTH_STEP as f32;
            let (index, share) = (steps as usize, steps - steps as usize as f32);
            for &(column, place, first) in if radial <= ray.edge { &ray.spots[..] } else { &[] } {
                if let Some([before, after]) = self.nodes[place].get(index..index + 2)
                    && radial <= before.edge
                {
                    visit(column, [before, after], share, [radial, first]);
                }
            }
        }
    }
}

/// The entries of the dose matrix and of the further ones.
#[inline(always)]
fn entries([before, after]: [&Node; 2], share: f32, [radial, first]: [f32; 2]) -> [f32; 4] {
    /// exp of less than minus this is nothing beside the halo.
    const NEGLIGIBLE: f32 = 16.0;
    let between = |a: f32, b: f32| a + share * (b - a);
    let gaussian = |k: usize| {
        let inverse = (between(before.variances[k], after.variances[k]) + first).recip();
        let (exponent, dose) = (radial * inverse / 2.0, between(before.doses[k], after.doses[k]));
        if dose > 0.0 && exponent < NEGLIGIBLE { dose * inverse * (-exponent).exp() } else { 0.0 }
    };
    let dose = gaussian(0) + gaussian(1);
    let [a, b, c] = [0, 1, 2].map(|k| dose * between(before.factors[k], after.factors[k]));
    [dose, a, b, c]
}

impl Columns for Field {
    fn count(&self) -> usize {
        self.count
    }

    fn reaching(&self, point: Point, depth: f32) -> usize {
        let mut count = 0;
        self.for_each(point, depth, |_, _, _, _| count += 1);
        count
    }

    fn write(&self, point: Point, depth: f32, first: u32, columns: &mut [u32], values: &mut [&mut [f32]]) -> usize {
        let mut written = 0;
        self.for_each(point, depth, |column, nodes, share, squares| {
            columns[written] = first + column;
            values.iter_mut().zip(entries(nodes, share, squares)).for_each(|(values, entry)| values[written] = entry);
            written += 1;
        });
        written
    }

    fn dose(&self, points: &[Point], depths: &[f32], weights: &[f64], matrices: usize) -> Vec<Vec<f32>> {
        let of_point = |(&point, &depth): (&Point, &f32)| {
            let mut sums = [0.0; 4];
            self.for_each(point, depth, |column, nodes, share, squares| {
                let weight = weights[column as usize] as f32;
                if weight != 0.0 {
                    sums.iter_mut().zip(entries(nodes, share, squares)).for_each(|(sum, entry)| *sum += weight * entry);
                }
            });
            sums
        };
        let sums: Vec<[f32; 4]> = points.par_iter().zip(depths).with_min_len(512).map(of_point).collect();
        (0..matrices).map(|k| sums.iter().map(|sums| sums[k]).collect()).collect()
    }
}
