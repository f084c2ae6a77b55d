//! The photon pencil beam of Bortfeld, Schlegel and Rhein (1993): three depth doses, each with a lateral kernel.
//!
//! D = SAD² · |q| / y³ · Σₖ βₖ / (βₖ − m) · (exp(−m·d) − exp(−βₖ·d)) · Tₖ(u − u₀, v − v₀)
//!
//! q leads from the source to the point, y is its part along the beam, d the depth in water, and (u, v) the point's
//! place in the plane of the isocentre. Tₖ is the kernel convolved with the beamlet's blurred square at (u₀, v₀).

use crate::beam::Beam;
use crate::density::Density;
use crate::rows::Columns;
use crate::table::Table;
use crate::{Point, length};
use rayon::prelude::*;
use std::ops::Range;

/// In mm: a matrix has no dose further than this from a beamlet's centre, which loses 2 to 10 % in a wide field.
pub const REACH: f64 = 50.0;
/// In mm: kernels are normalised on this lattice. Their node at zero is a spike, so any other would change the dose.
const KERNEL_STEP: f64 = 0.5;
/// Standard deviations of the penumbra past which a beamlet has no fluence.
const BLUR_WIDTHS: f64 = 4.5;
/// In mm: between these radii the whole kernel's core, which needs a fine map, gives way to its smooth tail.
const CORE: [f64; 2] = [10.0, 30.0];
/// In mm: the largest steps of their maps.
const MAP_STEPS: [f64; 2] = [0.75, 5.0];

pub struct Machine {
    pub distance: f64,
    pub energy_mv: f64,
    /// m and the βₖ, in 1/mm.
    pub attenuation: f64,
    pub betas: [f64; 3],
    /// The full width at half maximum.
    pub penumbra: f64,
    /// For each rising distance from the source to the skin, the three kernels by radius, in 1/mm².
    pub kernels: Vec<(f64, [Table; 3])>,
}

impl Machine {
    fn radius(&self) -> f64 {
        self.kernels[0].1[0].last_x()
    }

    /// The three Tₖ at (a, b) · step, for a and b from 0 to `last`, with a running fastest. `share` weighs each radius.
    fn spread(&self, skin: f64, width: f64, step: f64, last: usize, share: impl Fn(f64) -> f64) -> Vec<[f32; 3]> {
        let after = self.kernels.partition_point(|kernel| kernel.0 < skin).min(self.kernels.len() - 1);
        let (near, far) = (&self.kernels[after.saturating_sub(1)], &self.kernels[after]);
        let part =
            Some((skin - near.0) / (far.0 - near.0)).filter(|part| part.is_finite()).unwrap_or(0.0).clamp(0.0, 1.0);
        let by_radius = Vec::from_iter((0..=(self.radius() / KERNEL_STEP) as usize).map(|node| {
            let radius = node as f64 * KERNEL_STEP;
            let area = share(radius) * KERNEL_STEP * KERNEL_STEP;
            [0, 1, 2].map(|k| (area * ((1.0 - part) * near.1[k].at(radius) + part * far.1[k].at(radius))) as f32)
        }));
        // Along one axis: for each place, the first node that its beamlet covers, and the fluence from there on.
        let sigma = self.penumbra / (8.0 * 2f64.ln()).sqrt();
        let (half, scale) = (width / 2.0 + BLUR_WIDTHS * sigma, 1.0 / (sigma * 2f64.sqrt()));
        let blurs = Vec::from_iter((0..=last).map(|place| {
            let [first, end] =
                [-half, half].map(|offset| ((place as f64 * step + offset) / KERNEL_STEP).round() as isize);
            let mut folded = vec![0.0; (end - first.max(0)) as usize + 1];
            for node in first..=end {
                let offset = place as f64 * step - node as f64 * KERNEL_STEP;
                let edges = [0.5, -0.5].map(|side| libm::erf(scale * (offset + side * width)));
                folded[node.unsigned_abs() - first.max(0) as usize] += ((edges[0] - edges[1]) / 2.0) as f32;
            }
            (first.max(0) as usize, folded)
        }));
        let nodes = blurs[last].0 + blurs[last].1.len();
        let blurred = |line: &[[f32; 3]], (first, weights): &(usize, Vec<f32>)| {
            let terms = line[*first..].iter().zip(weights);
            terms.fold([0.0; 3], |sum, (values, weight)| [0, 1, 2].map(|k| sum[k] + weight * values[k]))
        };
        let mut across = vec![Vec::with_capacity(nodes); last + 1];
        for b in 0..nodes {
            let line = Vec::from_iter((0..nodes).map(|a| {
                let radius = ((a * a + b * b) as f32).sqrt();
                let (node, part) = (radius as usize, radius - radius as usize as f32);
                let Some(&[inner, outer]) = by_radius.get(node..node + 2) else { return [0.0; 3] };
                [0, 1, 2].map(|k| inner[k] + part * (outer[k] - inner[k]))
            }));
            across.iter_mut().zip(&blurs).for_each(|(across, blur)| across.push(blurred(&line, blur)));
        }
        blurs.iter().flat_map(|blur| across.iter().map(|line| blurred(line, blur))).collect()
    }
}

/// A beam's beamlets, whose centres are whole multiples of their width.
pub struct Field<'a> {
    machine: &'a Machine,
    beam: Beam,
    width: f64,
    /// Rising by y, and then by x.
    cells: &'a [[i32; 2]],
    /// Beamlets that lie side by side: their y, their x, and the first one's column.
    runs: Vec<(i32, Range<i32>, usize)>,
    skin: f64,
    /// Steps across one beamlet, and beamlets to each side within reach.
    steps: usize,
    side: usize,
    /// T by a point's steps along y and x within its beamlet, the other beamlet's row, k, and that beamlet's place in its
    /// row. A point has the same steps within every beamlet, so the entries of a run lie side by side.
    table: Vec<f32>,
}

impl<'a> Field<'a> {
    pub fn new(machine: &'a Machine, beam: Beam, width: f64, cells: &'a [[i32; 2]], density: &Density) -> Self {
        let skins = beam.skin_distances(density, cells.iter().map(|cell| cell.map(|index| f64::from(index) * width)));
        let central = cells.iter().zip(skins).min_by_key(|([x, y], _)| x * x + y * y);
        let (skin, mut runs) =
            (central.map_or(beam.distance, |central| central.1), Vec::<(i32, Range<i32>, usize)>::new());
        for (column, &[x, y]) in cells.iter().enumerate() {
            match runs.last_mut().filter(|run| (run.0, run.1.end) == (y, x)) {
                Some(run) => run.1.end += 1,
                None => runs.push((y, x..x + 1, column)),
            }
        }
        let (steps, side) = ((width / KERNEL_STEP).ceil() as usize, (REACH / width).ceil() as usize + 1);
        let last = (side + 1) * steps;
        let spread = machine.spread(skin, width, width / steps as f64, last, |_| 1.0);
        let apart = |step: usize, other: usize| (step + side * steps).abs_diff(other * steps);
        let mut table = Vec::with_capacity(3 * ((steps + 1) * (2 * side + 1)).pow(2));
        for (along_y, along_x) in (0..=steps).flat_map(|y| (0..=steps).map(move |x| (y, x))) {
            for (row, k) in (0..=2 * side).flat_map(|row| (0..3).map(move |k| (row, k))) {
                let line = &spread[apart(along_y, row) * (last + 1)..];
                table.extend((0..=2 * side).map(|place| line[apart(along_x, place)][k]));
            }
        }
        Self { machine, beam, width, cells, runs, skin, steps, side, table }
    }

    /// The point's place in widths, and its factor on each Tₖ.
    fn factors(&self, point: Point, depth: f32) -> ([f64; 2], [f32; 3]) {
        let (local, m) = (self.beam.local(point), self.machine.attenuation as f32);
        let (spread, primary) =
            ((self.beam.distance.powi(2) * length(local) / local[1].powi(3)) as f32, (-m * depth).exp());
        let factor = |beta: f32| spread * beta / (beta - m) * (primary - (-beta * depth).exp());
        (self.place(local), self.machine.betas.map(|beta| factor(beta as f32)))
    }

    fn place(&self, local: Point) -> [f64; 2] {
        self.beam.projected(local).map(|mm| mm / self.width)
    }

    /// The parts of the runs that are within reach of a place.
    fn chords(&self, [u, v]: [f64; 2]) -> impl Iterator<Item = (i32, Range<i32>, usize)> {
        let reach = REACH / self.width;
        let near = self.runs[self.runs.partition_point(|run| f64::from(run.0) < v - reach)..].iter();
        near.take_while(move |run| f64::from(run.0) <= v + reach).filter_map(move |(y, xs, column)| {
            let half = (reach * reach - (v - f64::from(*y)).powi(2)).max(0.0).sqrt();
            let own = xs.start.max(-floor(half - u))..xs.end.min(floor(u + half).saturating_add(1));
            (!own.is_empty()).then(|| (*y, own.clone(), column + (own.start - xs.start) as usize))
        })
    }

    /// Adds to each point's dose that of one part of the kernel, through a map of Σ weight · Tₖ.
    fn add_part(&self, part: usize, weights: &[f64], points: &[([f64; 2], [f32; 3])], dose: &mut [f32]) {
        let steps = (self.width / MAP_STEPS[part]).ceil() as usize;
        let in_tail = |radius: f64| ((radius - CORE[0]) / (CORE[1] - CORE[0])).clamp(0.0, 1.0);
        let share = |radius: f64| if part == 0 { 1.0 - in_tail(radius) } else { in_tail(radius) };
        let radius = [CORE[1], self.machine.radius()][part] + self.width / 2.0 + self.machine.penumbra;
        let last = (radius / self.width * steps as f64).ceil() as usize;
        let spread = self.machine.spread(self.skin, self.width, self.width / steps as f64, last, share);
        let whole_line = |line: &[[f32; 3]]| Vec::from_iter(line[1..].iter().rev().chain(line).flatten().copied());
        let lines = Vec::from_iter(spread.chunks(last + 1).map(whole_line));
        let ends = |axis: usize| {
            self.cells.iter().fold([i32::MAX, i32::MIN], |ends, at| [ends[0].min(at[axis]), ends[1].max(at[axis])])
        };
        let (first, [nx, ny]) = (
            [0, 1].map(|axis| ends(axis)[0]),
            [0, 1].map(|axis| (ends(axis)[1] - ends(axis)[0]) as usize * steps + 2 * last + 1),
        );
        let mut map = vec![0.0f32; 3 * nx * ny];
        map.par_chunks_mut(3 * nx).enumerate().with_min_len(8).for_each(|(y, row)| {
            for (cell, &weight) in self.cells.iter().zip(weights).filter(|beamlet| *beamlet.1 != 0.0) {
                let [left, top] = [0, 1].map(|axis| (cell[axis] - first[axis]) as usize * steps);
                let line = lines.get(y.abs_diff(top + last)).map_or(&[][..], Vec::as_slice);
                row[3 * left..].iter_mut().zip(line).for_each(|(sum, value)| *sum += weight as f32 * value);
            }
        });
        dose.par_iter_mut().zip(points).with_min_len(4096).for_each(|(dose, (place, factors))| {
            let [x, y] = [0, 1].map(|axis| (place[axis] - f64::from(first[axis])) * steps as f64 + last as f64);
            if (0.0..(nx - 1) as f64).contains(&x) && (0.0..(ny - 1) as f64).contains(&y) {
                let (column, row) = (x as usize, y as usize);
                for (dx, dy, share) in corners((x - column as f64) as f32, (y - row as f64) as f32) {
                    let values = &map[3 * ((row + dy) * nx + column + dx)..][..3];
                    *dose += share * (factors[0] * values[0] + factors[1] * values[1] + factors[2] * values[2]);
                }
            }
        });
    }
}

/// `f64::floor` is a call into the C library on the baseline x86-64.
fn floor(value: f64) -> i32 {
    (value as i32).saturating_sub(i32::from(value < f64::from(value as i32)))
}

/// The steps to each corner of a cell, and its weight for a point at these shares of the cell.
fn corners(x: f32, y: f32) -> [(usize, usize, f32); 4] {
    [(0, 0, (1.0 - x) * (1.0 - y)), (1, 0, x * (1.0 - y)), (0, 1, (1.0 - x) * y), (1, 1, x * y)]
}

impl Columns for Field<'_> {
    fn count(&self) -> usize {
        self.cells.len()
    }

    fn reaching(&self, point: Point, depth: f32) -> usize {
        if depth > 0.0 { self.chords(self.place(self.beam.local(point))).map(|chord| chord.1.len()).sum() } else { 0 }
    }

    fn write(&self, point: Point, depth: f32, first: u32, columns: &mut [u32], values: &mut [&mut [f32]]) -> usize {
        if depth <= 0.0 {
            return 0;
        }
        let ((place, factors), line) = (self.factors(point, depth), 2 * self.side + 1);
        let own = place.map(floor);
        let within = [0, 1].map(|axis| (place[axis] - f64::from(own[axis])) * self.steps as f64);
        let [x, y] = within.map(|steps| (steps as usize).min(self.steps - 1));
        let corners = corners((within[0] - x as f64) as f32, (within[1] - y as f64) as f32);
        let corners = corners.map(|(dx, dy, share)| {
            (((y + dy) * (self.steps + 1) + x + dx) * 3 * line * line, factors.map(|own| own * share))
        });
        let mut written = 0;
        for (row, xs, column) in self.chords(place) {
            let [left, row] = [xs.start - own[0], row - own[1]].map(|apart| (apart + self.side as i32) as usize);
            let (values, count) = (&mut values[0][written..][..xs.len()], xs.len());
            for (start, [a, b, c]) in corners {
                let [of_a, of_b, of_c] = [0, 1, 2].map(|k| &self.table[start + (3 * row + k) * line + left..][..count]);
                (0..count).for_each(|place| values[place] += a * of_a[place] + b * of_b[place] + c * of_c[place]);
            }
            // The second and third kernels have negative parts, whose sum may round to just under zero.
            values.iter_mut().for_each(|value| *value = if *value > 0.0 { *value } else { 0.0 });
            columns[written..][..count].iter_mut().zip(first + column as u32..).for_each(|(to, own)| *to = own);
            written += count;
        }
        written
    }

    fn dose(&self, points: &[Point], depths: &[f32], weights: &[f64], _: usize) -> Vec<Vec<f32>> {
        let factors: Vec<_> = points
            .par_iter()
            .zip(depths)
            .with_min_len(4096)
            .map(|(&point, &depth)| self.factors(point, depth))
            .collect();
        let mut dose = vec![0.0; points.len()];
        (0..MAP_STEPS.len()).for_each(|part| self.add_part(part, weights, &factors, &mut dose));
        vec![dose]
    }
}
