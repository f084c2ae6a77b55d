//! A beam's beamlets as a rectangular map. Leaves move along its rows.

use super::geometry::Beamlets;
use crate::error::InputError;
use std::collections::BTreeMap;

/// A beamlet may be this share of its width off its place in the map.
const OFF_GRID: f64 = 1e-3;
/// No collimator has this many places, in all beams together.
const MOST_CELLS: usize = 2_000_000;

pub struct BeamMap {
    pub beam: u32,
    pub width_mm: f64,
    /// The map's corner with the least x and y.
    pub corner_mm: [f64; 2],
    pub columns: usize,
    /// The matrix column in each place, row by row.
    pub cells: Vec<Option<u32>>,
}

impl BeamMap {
    /// By beam. `user` is what needs them, for the error.
    pub fn all(beamlets: Option<&Beamlets>, user: &str) -> Result<Vec<Self>, InputError> {
        let missing = || {
            InputError::missing("", format!("{user} needs the beamlets' positions: send `geometry` with `beamlets`"))
        };
        let beamlets @ Beamlets { beam, x_mm, y_mm, .. } = beamlets.ok_or_else(missing)?;
        let mut beams: BTreeMap<u32, Vec<usize>> = BTreeMap::new();
        beam.iter().enumerate().for_each(|(column, &beam)| beams.entry(beam).or_default().push(column));
        let refusal = |fault: &str| {
            InputError::invalid(
                "",
                format!("{user} needs beamlets on a grid of `width_mm`, one to a place, but {fault}"),
            )
        };
        let mut room = MOST_CELLS as f64;
        let map = |(beam, members): (u32, Vec<usize>)| {
            let width_mm = beamlets.width_of(beam);
            let least =
                [x_mm, y_mm].map(|axis| members.iter().map(|&column| axis[column]).fold(f64::INFINITY, f64::min));
            let steps = |column: usize| [(x_mm[column] - least[0]) / width_mm, (y_mm[column] - least[1]) / width_mm];
            if !members.iter().flat_map(|&column| steps(column)).all(|step| (step - step.round()).abs() <= OFF_GRID) {
                return Err(refusal(&format!("those of beam {beam} lie between its places")));
            }
            let [columns, rows] =
                [0, 1].map(|axis| members.iter().map(|&column| steps(column)[axis].round()).fold(0.0, f64::max) + 1.0);
            room -= columns * rows;
            if room < 0.0 {
                return Err(refusal(&format!("their maps would have over {MOST_CELLS} places")));
            }
            let mut cells = vec![None; (columns * rows) as usize];
            for &column in &members {
                let [across, up] = steps(column).map(f64::round);
                if cells[(up * columns + across) as usize].replace(column as u32).is_some() {
                    return Err(refusal(&format!(
                        "some of beam {beam} share one, as the energy layers of proton spots do"
                    )));
                }
            }
            Ok(Self {
                beam,
                width_mm,
                corner_mm: least.map(|mm| mm - width_mm / 2.0),
                columns: columns as usize,
                cells,
            })
        };
        beams.into_iter().map(map).collect()
    }

    /// Adds empty places, until all maps have the same rows and each reaches over all the others. Otherwise says why not.
    pub fn align(maps: &mut [Self]) -> Result<(), String> {
        let Some(&Self { beam: first, width_mm, corner_mm: [_, bottom], .. }) = maps.first() else { return Ok(()) };
        for map in maps.iter() {
            let rows = (map.y_mm(0) - bottom) / width_mm;
            if map.width_mm != width_mm || (rows - rows.round()).abs() > OFF_GRID {
                return Err(format!(
                    "the beamlets of beams {first} and {} differ in width, or their rows do not line up",
                    map.beam
                ));
            }
        }
        let extreme =
            |edge: &dyn Fn(&Self) -> f64, pick: fn(f64, f64) -> f64| maps.iter().map(edge).reduce(pick).unwrap_or(0.0);
        let (left, right) = (extreme(&|map| map.x_mm(0), f64::min), extreme(&|map| map.x_mm(map.columns), f64::max));
        let (bottom, top) = (extreme(&|map| map.y_mm(0), f64::min), extreme(&|map| map.y_mm(map.rows()), f64::max));
        let rows = ((top - bottom) / width_mm).round();
        if rows * ((right - left) / width_mm + 2.0) * maps.len() as f64 > MOST_CELLS as f64 {
            return Err(format!("their maps would have over {MOST_CELLS} places"));
        }
        for map in maps {
            let [before, after] = [map.x_mm(0) - left, right - map.x_mm(map.columns)]
                .map(|mm| (mm / width_mm - OFF_GRID).ceil() as usize);
            let (columns, below) = (before + map.columns + after, ((map.y_mm(0) - bottom) / width_mm).round() as usize);
            let mut cells = vec![None; columns * rows as usize];
            for (own, row) in map.cells.chunks(map.columns).zip(cells.chunks_mut(columns).skip(below)) {
                row[before..][..own.len()].copy_from_slice(own);
            }
            *map = Self { corner_mm: [map.x_mm(0) - before as f64 * width_mm, bottom], columns, cells, ..*map };
        }
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.cells.len() / self.columns
    }

    /// The x of a column's low edge, which may be the one past the last.
    pub fn x_mm(&self, column: usize) -> f64 {
        self.corner_mm[0] + column as f64 * self.width_mm
    }

    pub fn y_mm(&self, row: usize) -> f64 {
        self.corner_mm[1] + row as f64 * self.width_mm
    }
}
