//! A made-up head and neck with a simple pencil-beam dose model, for the demo and the tests.
//! It has the size and the conflicts of a real case, but it is not dosimetry.

use super::geometry::{Beamlets, Geometry, Grid, Structures};
use isodose_solver::linalg::{Csr, Matrix};
use rayon::prelude::*;
use std::collections::BTreeMap;

const BEAMS: usize = 7;
/// Semi-axes of the body's elliptic section, and its half length, in mm.
const BODY: [f64; 3] = [88.0, 105.0, 108.0];
const ATTENUATION_PER_MM: f64 = 0.0045;
const BUILD_UP_PER_MM: f64 = 0.3;
const PENUMBRA_MM: f64 = 2.5;
const SCATTER_MM: f64 = 11.0;
const SCATTER_SHARE: f64 = 0.12;

pub struct Phantom {
    pub matrix: Matrix,
    pub structures: Structures,
    pub geometry: Geometry,
}

/// x to the patient's left, y to the back, z to the head, in mm.
type Point = [f64; 3];

fn in_ellipsoid(point: Point, centre: Point, radii: Point) -> bool {
    (0..3).map(|axis| ((point[axis] - centre[axis]) / radii[axis]).powi(2)).sum::<f64>() <= 1.0
}

fn organ(point: Point) -> Option<&'static str> {
    let [x, y, z] = point;
    let mirrored = [x.abs(), y, z];
    if in_ellipsoid(point, [8.0, -18.0, 15.0], [30.0, 26.0, 36.0]) {
        Some("PTV70")
    } else if in_ellipsoid(mirrored, [36.0, 4.0, -18.0], [19.0, 28.0, 62.0]) {
        Some("PTV56")
    } else if x.hypot(y - 36.0) <= 7.5 {
        Some(if z < 60.0 { "SpinalCord" } else { "Brainstem" })
    } else if in_ellipsoid(mirrored, [63.0, 2.0, 32.0], [12.0, 19.0, 25.0]) {
        Some(if x > 0.0 { "LeftParotid" } else { "RightParotid" })
    } else if in_ellipsoid(point, [0.0, -34.0, -48.0], [14.0, 14.0, 20.0]) {
        Some("Larynx")
    } else {
        None
    }
}

/// A point as a beam sees it: across the field, and the depth of tissue in front of it.
fn beam_view([x, y, _]: Point, beam: usize) -> (f64, f64) {
    let (sin, cos) = (std::f64::consts::TAU * beam as f64 / BEAMS as f64).sin_cos();
    let (position, back) = ([x / BODY[0], y / BODY[1]], [sin / BODY[0], -cos / BODY[1]]);
    let dot = |a: [f64; 2], b: [f64; 2]| a[0] * b[0] + a[1] * b[1];
    let (a, b, c) = (dot(back, back), dot(position, back), dot(position, position) - 1.0);
    (x * cos + y * sin, ((b * b - a * c).max(0.0).sqrt() - b) / a)
}

impl Phantom {
    /// The fine one is about 50,000 × 1,800.
    pub fn demo(is_coarse: bool) -> Self {
        if is_coarse { Self::new(10.0, 14.0) } else { Self::new(5.0, 7.0) }
    }

    pub fn new(voxel_mm: f64, beamlet_mm: f64) -> Self {
        let [nx, ny, nz] = BODY.map(|half| (2.0 * half / voxel_mm).ceil() as u32);
        let along = |index: u32, length: u32| (f64::from(index) - f64::from(length - 1) / 2.0) * voxel_mm;
        let place = |voxel: u32| [along(voxel % nx, nx), along(voxel / nx % ny, ny), along(voxel / nx / ny, nz)];
        let is_in_body = |[x, y, _]: Point| (x / BODY[0]).hypot(y / BODY[1]) <= 1.0;
        let voxel_of_row: Vec<u32> = (0..nx * ny * nz).filter(|&voxel| is_in_body(place(voxel))).collect();
        let points: Vec<Point> = voxel_of_row.iter().map(|&voxel| place(voxel)).collect();

        let names =
            ["PTV70", "PTV56", "SpinalCord", "Brainstem", "LeftParotid", "RightParotid", "Larynx", "Unclassified"];
        let rows_where = |keep: &dyn Fn(&str) -> bool| {
            (0..)
                .zip(&points)
                .filter(|(_, point)| keep(organ(**point).unwrap_or("Unclassified")))
                .map(|row| row.0)
                .collect()
        };
        let mut structures: Structures =
            names.iter().map(|&name| (name.into(), rows_where(&|found| found == name))).collect();
        structures.insert("Tumor".into(), rows_where(&|found| found.starts_with("PTV")));
        structures.insert("Body".into(), rows_where(&|_| true));

        let cell = |mm: f64| (mm / beamlet_mm).round() as i32;
        let mut columns = BTreeMap::new();
        for (beam, &row) in (0..BEAMS).flat_map(|beam| structures["Tumor"].iter().map(move |row| (beam, row))) {
            let point = points[row as usize];
            for (across, up) in [(-0.6, 0.0), (0.6, 0.0), (0.0, -0.6), (0.0, 0.6)] {
                columns.insert(
                    (beam, cell(point[2] + up * beamlet_mm), cell(beam_view(point, beam).0 + across * beamlet_mm)),
                    0,
                );
            }
        }
        columns.values_mut().zip(0..).for_each(|(column, index)| *column = index);
        let beamlets = Beamlets {
            beam: columns.keys().map(|key| key.0 as u32).collect(),
            x_mm: columns.keys().map(|key| f64::from(key.2) * beamlet_mm).collect(),
            y_mm: columns.keys().map(|key| f64::from(key.1) * beamlet_mm).collect(),
            width_mm: beamlet_mm,
            gantry_degrees: (0..BEAMS).map(|beam| 360.0 * beam as f64 / BEAMS as f64).collect(),
            ..Beamlets::default()
        };
        let grid = Grid { shape_zyx: [nz, ny, nx], spacing_mm: [voxel_mm; 3], origin_mm: None, voxel_of_row };
        let geometry = Geometry { grid: Some(grid), beamlets: Some(beamlets), ..Geometry::default() };
        Self { matrix: dose_matrix(&points, &columns, beamlet_mm), structures, geometry }
    }
}

/// Depth dose times two Gaussians across the beam: a narrow penumbra and wide scatter.
fn dose_matrix(points: &[Point], columns: &BTreeMap<(usize, i32, i32), u32>, width: f64) -> Matrix {
    let spread = |sigma: f64, squared: f64| {
        let variance = sigma * sigma + width * width / 6.0;
        width * width / (std::f64::consts::TAU * variance) * (-squared / (2.0 * variance)).exp()
    };
    let reach = (2.5 * SCATTER_MM).max(1.5 * width);
    let cells = |mm: f64| ((mm - reach) / width).ceil() as i32..=((mm + reach) / width).floor() as i32;
    let row = |&point: &Point| {
        let mut entries = Vec::new();
        for beam in 0..BEAMS {
            let (across, depth) = beam_view(point, beam);
            let depth_dose = (-ATTENUATION_PER_MM * depth).exp() * (1.0 - 0.7 * (-BUILD_UP_PER_MM * depth).exp());
            for up in cells(point[2]) {
                for (key, &column) in
                    columns.range((beam, up, *cells(across).start())..=(beam, up, *cells(across).end()))
                {
                    let squared =
                        (f64::from(key.2) * width - across).powi(2) + (f64::from(up) * width - point[2]).powi(2);
                    let lateral = (1.0 - SCATTER_SHARE) * spread(PENUMBRA_MM, squared)
                        + SCATTER_SHARE * spread(SCATTER_MM, squared);
                    entries.extend((squared <= reach * reach).then_some((column, (depth_dose * lateral) as f32)));
                }
            }
        }
        entries
    };
    let rows: Vec<Vec<(u32, f32)>> = points.par_iter().map(row).collect();
    let mut starts = vec![0];
    starts.extend(rows.iter().scan(0, |total, row| {
        *total += row.len();
        Some(*total)
    }));
    let (indices, values) = rows.into_iter().flatten().unzip();
    Matrix::Single(Csr::new((points.len(), columns.len()), starts, indices, values))
}
