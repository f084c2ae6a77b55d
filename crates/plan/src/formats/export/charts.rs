//! Pictures as SVG: line charts and fluence maps.

use crate::{Beamlets, Dvh};
use std::collections::BTreeMap;

/// Okabe and Ito's colours, which colour-blind readers can tell apart; dashes mark further rounds.
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const DASHES: [&str; 3] = ["none", "7 3", "2 3"];
/// The plot area's left, top, width and height.
const AREA: [f64; 4] = [72.0, 16.0, 620.0, 400.0];
const MAP_SIZE: f64 = 220.0;

pub struct Curve {
    pub name: String,
    pub points: Vec<(f64, f64)>,
    /// The outline of a shaded range around it, if any.
    pub band: Vec<(f64, f64)>,
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}

fn label(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#, escaped(text))
}

fn document(width: f64, height: f64, body: &str) -> String {
    let frame = format!(
        r#"width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13""#
    );
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" {frame}><rect width="100%" height="100%" fill="white"/>{body}</svg>"#
    )
}

/// Round values that cover all of `values`, and the decimals that they need.
fn ticks(values: impl Iterator<Item = f64>) -> (Vec<f64>, usize) {
    let (low, high) = values
        .filter(|value| value.abs() < 1e150)
        .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)));
    let (low, span) = if low <= high { (low, (high - low).max(1e-9 * low.abs()).max(1e-12)) } else { (0.0, 1.0) };
    let decade = 10f64.powf((span / 10.0).log10().floor());
    let step = decade * [1.0, 2.0, 5.0].into_iter().find(|step| span / (step * decade) <= 10.0).unwrap_or(10.0);
    let first = (low / step).floor();
    let count = (((low + span) / step - 1e-9).ceil() - first).clamp(1.0, 20.0) as u32;
    ((0..=count).map(|k| (first + f64::from(k)) * step).collect(), (-step.log10().floor()).max(0.0) as usize)
}

pub fn lines(curves: &[Curve], x_title: &str, y_title: &str) -> String {
    let [left, top, width, height] = AREA;
    let all = || curves.iter().flat_map(|curve| curve.points.iter().chain(&curve.band));
    let ((xs, x_digits), (ys, y_digits)) = (ticks(all().map(|point| point.0)), ticks(all().map(|point| point.1)));
    let share = |value: f64, ticks: &[f64]| (value - ticks[0]) / (ticks[ticks.len() - 1] - ticks[0]);
    let (x_of, y_of) = (|x: f64| left + width * share(x, &xs), |y: f64| top + height * (1.0 - share(y, &ys)));
    let path = |points: &[(f64, f64)]| {
        points.iter().map(|&(x, y)| format!("{:.1},{:.1} ", x_of(x), y_of(y))).collect::<String>()
    };
    let mut body = String::new();
    for &x in &xs {
        body += &format!(r##"<path d="M{:.1} {top}v{height}" stroke="#ddd"/>"##, x_of(x));
        body += &label(x_of(x), top + height + 18.0, "middle", &format!("{x:.x_digits$}"));
    }
    for &y in &ys {
        body += &format!(r##"<path d="M{left} {:.1}h{width}" stroke="#ddd"/>"##, y_of(y));
        body += &label(left - 6.0, y_of(y) + 4.0, "end", &format!("{y:.y_digits$}"));
    }
    body += &label(left + width / 2.0, top + height + 40.0, "middle", x_title);
    body += &format!(r#"<g transform="rotate(-90)">{}</g>"#, label(-top - height / 2.0, 18.0, "middle", y_title));
    for (index, curve) in curves.iter().enumerate() {
        let (colour, row) = (COLOURS[index % COLOURS.len()], top + 8.0 + 20.0 * index as f64);
        let stroke = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{}""#,
            DASHES[index / COLOURS.len() % DASHES.len()]
        );
        if !curve.band.is_empty() {
            body += &format!(r#"<polygon points="{}" fill="{colour}" opacity="0.2"/>"#, path(&curve.band));
        }
        body += &format!(
            r#"<polyline points="{}" {stroke}/><path d="M{} {row}h28" {stroke}/>"#,
            path(&curve.points),
            left + width + 16.0
        );
        body += &label(left + width + 50.0, row + 4.0, "start", &curve.name);
    }
    document(left + width + 280.0, (top + height + 52.0).max(20.0 * curves.len() as f64 + 30.0), &body)
}

pub fn dvh(dvh: &Dvh) -> String {
    let points = |volumes: &[f64]| dvh.dose.iter().copied().zip(volumes.iter().copied()).collect::<Vec<_>>();
    let curve = |(name, volumes): (&String, &Vec<f64>)| {
        let band = dvh
            .bands
            .get(name)
            .map(|band| points(&band.low).into_iter().chain(points(&band.high).into_iter().rev()).collect());
        Curve { name: name.clone(), points: points(volumes), band: band.unwrap_or_default() }
    };
    lines(&dvh.structures.iter().map(curve).collect::<Vec<_>>(), "dose (Gy)", "volume (%)")
}

/// Each beam from its source, on one grey scale. Beamlets in one place, as in energy layers, are added.
pub fn fluence_maps(beamlets: &Beamlets, fluence: &[f64]) -> String {
    let mut beams: BTreeMap<u32, BTreeMap<(i64, i64), f64>> = BTreeMap::new();
    for ((beam, x, y), value) in beamlets.cells().into_iter().zip(fluence) {
        *beams.entry(beam).or_default().entry((x, y)).or_default() += value;
    }
    let highest =
        beams.values().flat_map(BTreeMap::values).fold(f64::MIN_POSITIVE, |highest, &value| highest.max(value));
    let extent = |cells: &BTreeMap<(i64, i64), f64>| {
        let range = |axis: fn(&(i64, i64)) -> i64| {
            (cells.keys().map(axis).min().unwrap_or(0), cells.keys().map(axis).max().unwrap_or(0))
        };
        (range(|cell| cell.0), range(|cell| cell.1))
    };
    let widest = beams.values().map(extent).map(|(x, y)| (x.1 - x.0).max(y.1 - y.0) + 1).max().unwrap_or(1);
    let (size, mut body) = (MAP_SIZE / widest as f64, String::new());
    for (index, (&beam, cells)) in beams.iter().enumerate() {
        let (left, top, (xs, ys)) = (
            10.0 + (index % 4) as f64 * (MAP_SIZE + 10.0),
            26.0 + (index / 4) as f64 * (MAP_SIZE + 32.0),
            extent(cells),
        );
        let angle =
            beamlets.gantry_degrees.get(beam as usize).map(|angle| format!(", {angle:.0}°")).unwrap_or_default();
        body += &label(left, top - 6.0, "start", &format!("beam {beam}{angle}"));
        body += &format!(r##"<rect x="{left}" y="{top}" width="{MAP_SIZE}" height="{MAP_SIZE}" fill="#1d3557"/>"##);
        for (&(x, y), value) in cells {
            let (x, y) = (
                left + MAP_SIZE / 2.0 + size * (x as f64 - (xs.0 + xs.1 + 1) as f64 / 2.0),
                top + MAP_SIZE / 2.0 - size * (y as f64 - (ys.0 + ys.1 - 1) as f64 / 2.0),
            );
            let grey = (255.0 * value / highest) as u8;
            body += &format!(
                r#"<rect x="{x:.2}" y="{y:.2}" width="{size:.2}" height="{size:.2}" fill="rgb({grey},{grey},{grey})" shape-rendering="crispEdges"/>"#
            );
        }
    }
    let height = beams.len().div_ceil(4) as f64 * (MAP_SIZE + 32.0) + 26.0;
    body += &label(10.0, height - 10.0, "start", &format!("black is 0, and white is {highest:.3}"));
    document(4.0 * (MAP_SIZE + 10.0) + 10.0, height, &body)
}
