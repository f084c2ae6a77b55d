//! Closed outlines in parallel planes, as the solid that they stand for.

use crate::shape::{Area, Keep, Runs, Shape, Stack};
use crate::{Point, cross, dot, length, moved, unit};
use rayon::prelude::*;
use std::sync::Arc;

/// In mm: outlines nearer than this lie in one plane.
const SAME_PLANE: f64 = 0.1;
/// The sine of the angle by which parallel planes may differ, given that coordinates are rounded.
const PARALLEL: f64 = 0.01;
/// In mm: the tallest band. The outline is taken at a band's middle, which is exact while no corner lies in it.
const BAND: f64 = 1.0;
/// The ends of an edge that is this much wider than tall are also the edges of bands.
const FLAT: f64 = 4.0;
/// An outline with this share of its area inside the larger ones is a hole. With less, it adds to them.
const HOLE_SHARE: f64 = 0.9;
/// Planes up to this many slices apart are neighbours.
const NEIGHBOURS: f64 = 1.6;
/// In mm: planes up to this far apart are joined if slices are skipped all along.
const WIDEST_SKIP: f64 = 12.0;
/// In pixels: how far a traced corner may lie from a pixel's centre.
const ON_CENTRE: f64 = 0.02;
/// A solid in oblique planes is sampled at most this often, and at least this far apart in mm.
const MOST_SAMPLES: f64 = 2e7;
const FINEST_SAMPLE: f64 = 0.25;

#[derive(Debug, Clone, PartialEq)]
pub struct Contour {
    pub points: Vec<Point>,
    /// Whether it is stated to flip all that it covers, so that it may cross others.
    pub is_xor: bool,
}

/// What contours were drawn on.
pub struct Slices {
    /// Rising; at least two.
    pub z: Vec<f64>,
    /// The centre of one pixel, and the spacing, along x and y.
    pub pixels: Option<[[f64; 2]; 2]>,
}

#[derive(Default)]
pub struct Reading {
    pub shape: Shape,
    /// Whether slices without an outline were filled from their neighbours.
    pub skips_slices: bool,
    /// Whether the outlines run through the centres of a mask's edge pixels, and so stand for those whole pixels.
    pub is_traced: bool,
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied()
}

impl Contour {
    fn edges(&self) -> impl Iterator<Item = (Point, Point)> {
        self.points.iter().copied().zip(self.points.iter().copied().cycle().skip(1))
    }

    /// Its normal, with twice its area for a length (Newell).
    fn normal(&self) -> Point {
        let from_first = |point: Point| moved(point, -1.0, self.points[0]);
        self.edges().fold([0.0; 3], |sum, (a, b)| moved(sum, 1.0, cross(from_first(a), from_first(b))))
    }

    fn z(&self) -> f64 {
        self.points.iter().map(|point| point[2]).sum::<f64>() / self.points.len() as f64
    }

    fn is_level(&self) -> bool {
        let (z, first) = (self.z(), self.points[0]);
        let width = self.points.iter().map(|&point| length(moved(point, -1.0, first))).fold(0.0, f64::max);
        self.points.iter().all(|point| (point[2] - z).abs() <= SAME_PLANE + PARALLEL * width / 2.0)
    }

    /// For each of these rising lines along x, the runs inside it, by the even-odd rule.
    fn runs_at(&self, lines: &[f64]) -> Vec<Vec<(f64, f64, ())>> {
        let mut crossings = vec![Vec::new(); lines.len()];
        for (a, b) in self.edges() {
            let [first, last] = [a[1].min(b[1]), a[1].max(b[1])].map(|y| lines.partition_point(|&line| line < y));
            (first..last).for_each(|k| crossings[k].push(a[0] + (b[0] - a[0]) * (lines[k] - a[1]) / (b[1] - a[1])));
        }
        let paired = |mut xs: Vec<f64>| {
            xs.sort_unstable_by(f64::total_cmp);
            xs.as_chunks().0.iter().map(|&[from, to]| (from, to, ())).collect()
        };
        crossings.into_iter().map(paired).collect()
    }

    fn y_extent(&self) -> [f64; 2] {
        self.points.iter().fold([f64::INFINITY, f64::NEG_INFINITY], |ends, at| [ends[0].min(at[1]), ends[1].max(at[1])])
    }

    fn area(&self) -> Area {
        let [low, high] = self.y_extent();
        let even = ((low / BAND).ceil() as i64..=(high / BAND).floor() as i64).map(|index| index as f64 * BAND);
        let flat = self.edges().filter(|(a, b)| (b[0] - a[0]).abs() > FLAT * (b[1] - a[1]).abs());
        let mut cuts = Vec::from_iter(even.chain([low, high]).chain(flat.flat_map(|(a, b)| [a[1], b[1]])));
        cuts.sort_unstable_by(f64::total_cmp);
        cuts.dedup_by(|later, earlier| *later - *earlier < BAND / 50.0);
        let runs = self.runs_at(&Vec::from_iter(cuts.array_windows().map(|&[from, to]| from.midpoint(to))));
        let band = |(&[from, to], runs): (&[f64; 2], _)| Some((from, to, Runs::covering(runs).filled()?));
        Stack(cuts.array_windows().zip(runs).filter_map(band).collect())
    }

    /// In the pixels' own coordinates, if every corner is a pixel's centre and every edge steps to neighbouring ones.
    fn traced(&self, [centre, spacing]: [[f64; 2]; 2]) -> Option<Self> {
        let index = |point: &Point| {
            let [x, y] = [0, 1].map(|axis| (point[axis] - centre[axis]) / spacing[axis]);
            [x, y].iter().all(|at| (at - at.round()).abs() < ON_CENTRE).then(|| [x.round(), y.round(), point[2]])
        };
        let traced = Self { points: self.points.iter().map(index).collect::<Option<_>>()?, ..*self };
        let is_step =
            |(a, b): (Point, Point)| a[0] == b[0] || a[1] == b[1] || (a[0] - b[0]).abs() == (a[1] - b[1]).abs();
        let is_traced = traced.edges().all(is_step);
        is_traced.then_some(traced)
    }

    /// Of a traced outline, in mm: the pixels on it, and those on or inside it.
    fn pixels(&self, [centre, spacing]: [[f64; 2]; 2]) -> [Area; 2] {
        let [low, high] = self.y_extent();
        let mut on_it = vec![Vec::new(); (high - low) as usize + 1];
        for (a, b) in self.edges() {
            let rows = (b[1] - a[1]).abs();
            for share in (0..=rows as usize).map(|row| row as f64 / rows.max(1.0)) {
                let [x, y, _] = moved(a, share, moved(b, -1.0, a)).map(f64::round);
                let end = if rows == 0.0 { b[0] } else { x };
                on_it[(y - low) as usize].push((x.min(end), x.max(end), ()));
            }
        }
        let mut whole = self.runs_at(&Vec::from_iter((0..on_it.len()).map(|row| low + row as f64)));
        whole.iter_mut().zip(&on_it).for_each(|(whole, on_it)| whole.extend(on_it));
        let in_mm =
            |axis: usize, from: f64, to: f64| [from - 0.5, to + 0.5].map(|at| centre[axis] + at * spacing[axis]);
        let band = |(row, runs): (usize, Vec<(f64, f64, ())>)| {
            let runs = runs.into_iter().map(|run| in_mm(0, run.0, run.1)).map(|[from, to]| (from, to, ()));
            let [from, to] = in_mm(1, low + row as f64, low + row as f64);
            Some((from, to, Runs::covering(runs.collect()).filled()?))
        };
        [on_it, whole].map(|rows| Stack(rows.into_iter().enumerate().filter_map(band).collect()))
    }
}

/// Of one plane. `pixels` are given where the outlines are traced.
fn area_of(contours: &[&Contour], pixels: Option<[[f64; 2]; 2]>) -> Area {
    let filled = |contour: &&Contour| {
        let [edge, whole] = pixels.map_or_else(|| [Area::default(), contour.area()], |pixels| contour.pixels(pixels));
        (whole.size(), whole, edge, contour.is_xor)
    };
    let mut parts = Vec::from_iter(contours.iter().map(filled));
    parts.sort_by(|a, b| b.0.total_cmp(&a.0));
    // An outline that is given twice is no hole in itself.
    parts.dedup_by(|later, earlier| !later.3 && later.1 == earlier.1);
    parts.into_iter().fold(Area::default(), |all, (size, whole, edge, is_xor)| match is_xor {
        true => all.combined(&whole, Keep::OnlyOne).combined(&edge, Keep::Either),
        false if all.combined(&whole, Keep::Both).size() < HOLE_SHARE * size => all.combined(&whole, Keep::Either),
        false => all.combined(&whole, Keep::OnlyFirst).combined(&edge, Keep::Either),
    })
}

/// Contours that are level, by their rising planes.
fn planes<'a>(contours: impl Iterator<Item = &'a Contour>) -> Vec<(f64, Vec<&'a Contour>)> {
    let mut placed = Vec::from_iter(contours.map(|contour| (contour.z(), contour)));
    placed.sort_by(|a, b| a.0.total_cmp(&b.0));
    let same = placed.chunk_by(|a, b| b.0 - a.0 < SAME_PLANE);
    same.map(|plane| (plane[0].0, plane.iter().map(|each| each.1).collect())).collect()
}

impl Slices {
    /// Without a CT: evenly spaced, as these structures' contours mostly are. `None` if none has two planes.
    pub fn of_contours<'a>(structures: impl Iterator<Item = &'a [Contour]>) -> Option<Self> {
        let gaps = |contours: &[Contour]| {
            let planes = planes(contours.iter().filter(|contour| contour.is_level()));
            Vec::from_iter(planes.array_windows().map(|[a, b]| b.0 - a.0))
        };
        Some(Self { z: vec![0.0, median(structures.flat_map(gaps).collect())?], pixels: None })
    }

    fn spacing_at(&self, z: f64) -> f64 {
        let after = self.z.partition_point(|&slice| slice < z).clamp(1, self.z.len() - 1);
        self.z[after] - self.z[after - 1]
    }

    /// Each plane reaches halfway to the next. Where that is too far, it is as thick on that side as on the other.
    fn stacked(&self, contours: &[Contour]) -> Reading {
        let traced = |pixels| contours.iter().map(|contour| contour.traced(pixels)).collect::<Option<Vec<_>>>();
        let traced = self.pixels.and_then(traced);
        let planes = planes(traced.as_deref().unwrap_or(contours).iter());
        let gap = |k: usize| Some(planes.get(k.checked_add(1)?)?.0 - planes[k].0);
        let is_near = |k: usize| gap(k).is_some_and(|gap| gap <= NEIGHBOURS * self.spacing_at(planes[k].0 + gap / 2.0));
        let is_skip = |k: usize| !is_near(k) && gap(k).is_some_and(|gap| gap <= WIDEST_SKIP);
        let is_bridged = |k: usize| is_skip(k) && (planes.len() == 2 || is_skip(k.wrapping_sub(1)) || is_skip(k + 1));
        let joined = |k: usize| gap(k).filter(|_| is_near(k) || is_bridged(k));
        let slab = |(k, (z, contours)): (usize, &(f64, Vec<&Contour>))| {
            let sides = [k.wrapping_sub(1), k];
            let [below, above] = [0, 1].map(|side| {
                let own = joined(sides[side]).or(joined(sides[1 - side])).unwrap_or(self.spacing_at(*z));
                own.min(gap(sides[side]).unwrap_or(own)) / 2.0
            });
            let area = area_of(contours, self.pixels.filter(|_| traced.is_some())).filled()?;
            Some((z - below, z + above, Arc::new(area)))
        };
        let shape = Shape(Stack(planes.par_iter().enumerate().filter_map(slab).collect()));
        Reading { shape, skips_slices: (0..planes.len()).any(is_bridged), is_traced: traced.is_some() }
    }

    /// `None` if the contours do not lie in parallel planes.
    pub fn read(&self, contours: &[Contour]) -> Option<Reading> {
        if contours.iter().all(Contour::is_level) {
            return Some(self.stacked(contours));
        }
        let normal = unit(contours.iter().map(Contour::normal).max_by(|a, b| length(*a).total_cmp(&length(*b)))?);
        let across = unit(cross(normal, if normal[0].abs() < 0.5 { [1.0, 0.0, 0.0] } else { [0.0, 1.0, 0.0] }));
        let axes = [across, cross(normal, across), normal];
        let turn = |point: &Point| axes.map(|axis| dot(axis, *point));
        let turned = Vec::from_iter(
            contours.iter().map(|own| Contour { points: own.points.iter().map(turn).collect(), ..*own }),
        );
        turned.iter().all(Contour::is_level).then_some(())?;
        let own =
            Self::of_contours([&turned[..]].into_iter()).unwrap_or(Self { z: self.z[..2].to_vec(), pixels: None });
        let reading = own.stacked(&turned);
        Some(Reading { shape: turned_back(&reading.shape, axes), ..reading })
    }
}

/// `shape` is given along these axes.
fn turned_back(shape: &Shape, axes: [Point; 3]) -> Shape {
    let Some([low, high]) = shape.bounds() else { return Shape::default() };
    let ends = [0, 1, 2].map(|axis| {
        let parts = [0, 1, 2].map(|own| [low[own] * axes[own][axis], high[own] * axes[own][axis]]);
        parts.iter().fold([0.0; 2], |sum, [a, b]| [sum[0] + a.min(*b), sum[1] + a.max(*b)])
    });
    let step = (ends.iter().map(|ends| ends[1] - ends[0]).product::<f64>() / MOST_SAMPLES).cbrt().max(FINEST_SAMPLE);
    let cells = ends.map(|[from, to]| {
        let count = ((to - from) / step).ceil();
        let edge = |index: usize| from + (to - from) * index as f64 / count;
        Vec::from_iter((0..count as usize).map(|index| (edge(index), edge(index + 1), ())))
    });
    let slab = |&(z0, z1, ()): &(f64, f64, ())| {
        let band = |&(y0, y1, ()): &(f64, f64, ())| {
            let middle = |x: &(f64, f64, ())| [x.0.midpoint(x.1), y0.midpoint(y1), z0.midpoint(z1)];
            let inside = cells[0].iter().filter(|x| shape.contains(axes.map(|axis| dot(axis, middle(x)))));
            Some((y0, y1, Runs::covering(inside.copied().collect()).filled()?))
        };
        Some((z0, z1, Arc::new(Stack(cells[1].iter().filter_map(band).collect()).filled()?)))
    };
    Shape(Stack(cells[2].par_iter().filter_map(slab).collect()))
}
