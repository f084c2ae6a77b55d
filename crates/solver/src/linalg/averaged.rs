//! A matrix near the given one, in about a tenth of the bytes. Most entries of a dose matrix are faint scatter that
//! a tile's rows nearly share, so each such column of a tile is replaced by its mean. What is left is rounded to
//! 16 bits, and products with it are in f32.

use super::panel::Panel;
use super::simd::{Isa, Real, Simd, dispatched};
use super::tile::{TILE_ROWS, Tile};
use super::tiles::{places_where, with_tiles};
use super::{Stack, Tiles, vector};
use rayon::prelude::*;
use std::sync::Arc;

/// A tile keeps a column whose entries span more than this share of the column's peak.
const NOTICEABLE_SPAN: f32 = 0.04;
/// The stored value of a column's peak.
const PEAK: f32 = i16::MAX as f32;
/// Groups that show how much averaging saves. Photons and protons differ severalfold, so a few do.
const SAMPLED_GROUPS: usize = 8;
/// Pieces of a product. Each has its own sums, and they outweigh the work of a smaller piece.
const TASKS: usize = 8;

/// Up to sixteen tiles.
struct Group {
    kept: Vec<Panel>,
    /// One row for each tile, with the means of its other columns.
    means: Panel,
}

/// One block of rows.
pub struct Averaged {
    groups: Arc<[Group]>,
}

/// Stands in for some blocks of a `Stack`.
pub struct AveragedStack<'a> {
    whole: &'a Stack,
    /// Those of each matrix that the blocks are from.
    peaks: Vec<Vec<f64>>,
    columns: usize,
    tasks: Vec<Task>,
}

struct Task {
    /// A block's groups, and which of them are its own.
    block: Arc<[Group]>,
    groups: std::ops::Range<usize>,
    /// Its place in `peaks`.
    operand: usize,
    rows: std::ops::Range<usize>,
}

impl Averaged {
    /// Values are stored as shares of `peaks`.
    pub fn new(block: &Tiles, peaks: &[f64], isa: Isa) -> Self {
        Self::of_every(1, block, peaks, isa)
    }

    /// About how many bytes it would take, from a sample of the groups.
    pub fn expected_bytes(block: &Tiles, peaks: &[f64], isa: Isa) -> usize {
        let groups = block.rows().div_ceil(TILE_ROWS * TILE_ROWS);
        let sample = Self::of_every((groups / SAMPLED_GROUPS).max(1), block, peaks, isa);
        sample.bytes() * groups / sample.groups.len().max(1)
    }

    fn of_every(step: usize, block: &Tiles, peaks: &[f64], isa: Isa) -> Self {
        let inverse = |peak: &f64| Some(f64::from(PEAK) / peak).filter(|factor| factor.is_finite()).unwrap_or(0.0);
        let factors: Vec<f64> = peaks.iter().map(inverse).collect();
        let spans: Vec<f32> = block
            .column_peaks
            .iter()
            .zip(&factors)
            .map(|(peak, factor)| NOTICEABLE_SPAN * (peak * factor) as f32)
            .collect();
        let groups: Vec<Group> = with_tiles!(block, tiles => {
            let chosen = tiles.par_chunks(TILE_ROWS).skip(step / 2).step_by(step);
            chosen.map(|tiles| Group::new(isa, tiles, &factors, &spans)).collect()
        });
        Self { groups: groups.into() }
    }

    pub fn bytes(&self) -> usize {
        self.groups.iter().map(Group::bytes).sum()
    }
}

impl Group {
    fn bytes(&self) -> usize {
        self.kept.iter().chain([&self.means]).map(Panel::bytes).sum()
    }

    fn new<T: Real>(isa: Isa, tiles: &[Tile<T>], factors: &[f64], spans: &[f32]) -> Self {
        let mut means = vec![[0; TILE_ROWS]; factors.len()];
        let panel = |(index, tile): (usize, &Tile<T>)| {
            let (mut sums, mut lows, mut highs) = (tile.row(0).to_vec(), tile.row(0).to_vec(), tile.row(0).to_vec());
            add_other_rows(isa, tile, &mut sums, &mut lows, &mut highs);
            let stored = |place: usize, value: T| (value.to_f64() * factors[tile.columns[place] as usize]) as f32;
            let kept = places_where(tile, |place| {
                stored(place, highs[place] - lows[place]) > spans[tile.columns[place] as usize]
            });
            kept.iter().for_each(|&place| sums[place as usize] = T::default());
            let share = (tile.rows as f32).recip();
            for (place, &column) in tile.columns.iter().enumerate() {
                means[column as usize][index] = rounded(share * stored(place, sums[place]));
            }
            let mut values = vec![[0; TILE_ROWS]; kept.len()];
            for (lane, row) in (0..tile.rows).map(|row| tile.row(row)).enumerate() {
                for (column, &place) in values.iter_mut().zip(&kept) {
                    column[lane] = rounded(stored(place as usize, row[place as usize]));
                }
            }
            Panel::new(&kept.iter().map(|&place| tile.columns[place as usize]).collect::<Vec<_>>(), |k| values[k])
        };
        let kept = tiles.iter().enumerate().map(panel).collect();
        let columns: Vec<u32> = (0..means.len() as u32).filter(|&j| means[j as usize] != [0; TILE_ROWS]).collect();
        Self { kept, means: Panel::new(&columns, |k| means[columns[k] as usize]) }
    }
}

/// `f32::round` is a call into the C library on the baseline x86-64.
fn rounded(value: f32) -> i16 {
    (value + 0.5f32.copysign(value)) as i16
}

dispatched! {
    /// Takes each column's sum, least and greatest entry on from the first row's.
    fn add_other_rows(tile: &Tile<T>, sums: &mut [T], lows: &mut [T], highs: &mut [T]) = add_other_rows_body
}

#[inline(always)]
unsafe fn add_other_rows_body<S: Simd, T: Real>(tile: &Tile<T>, sums: &mut [T], lows: &mut [T], highs: &mut [T]) {
    for row in 1..tile.rows {
        for (((sum, low), high), &value) in sums.iter_mut().zip(&mut *lows).zip(&mut *highs).zip(tile.row(row)) {
            *sum += value;
            *low = if value < *low { value } else { *low };
            *high = if value > *high { value } else { *high };
        }
    }
}

impl Task {
    fn groups(&self) -> &[Group] {
        &self.block[self.groups.clone()]
    }
}

impl<'a> AveragedStack<'a> {
    /// For each block of `whole` that takes part: its averaged form, and the peaks that it was made with.
    pub fn new(whole: &'a Stack, blocks: &[Option<(&'a Averaged, &'a [f64])>]) -> Self {
        let most_groups = blocks.iter().flatten().map(|block| block.0.groups.len()).sum::<usize>().div_ceil(TASKS);
        let (mut tasks, mut peaks) = (Vec::new(), Vec::<&[f64]>::new());
        for (index, block) in blocks.iter().enumerate() {
            let Some((block, own_peaks)) = *block else { continue };
            if peaks.last().is_none_or(|&last| !std::ptr::eq(last, own_peaks)) {
                peaks.push(own_peaks);
            }
            let operand = peaks.len() - 1;
            let (rows, length) =
                (whole.rows_of(index), block.groups.len().div_ceil(block.groups.len().div_ceil(most_groups)));
            let firsts = rows.clone().step_by(length * TILE_ROWS * TILE_ROWS);
            tasks.extend((0..block.groups.len()).step_by(length).zip(firsts).map(|(group, first)| Task {
                block: block.groups.clone(),
                groups: group..block.groups.len().min(group + length),
                operand,
                rows: first..rows.end.min(first + length * TILE_ROWS * TILE_ROWS),
            }));
        }
        Self { whole, peaks: peaks.into_iter().map(<[f64]>::to_vec).collect(), columns: whole.columns(), tasks }
    }

    /// With only these columns, numbered in this order.
    pub fn of_columns(&self, columns: &[u32]) -> Self {
        let mut new_places = vec![u32::MAX; self.columns];
        (0..).zip(columns).for_each(|(place, &j)| new_places[j as usize] = place);
        let panel = |panel: &Panel| panel.renumbered(&new_places);
        let group = |group: &Group| Group { kept: group.kept.iter().map(panel).collect(), means: panel(&group.means) };
        let task = |task: &Task| Task {
            block: task.groups().iter().map(group).collect(),
            groups: 0..task.groups.len(),
            operand: task.operand,
            rows: task.rows.clone(),
        };
        Self {
            whole: self.whole,
            peaks: self.peaks.iter().map(|peaks| columns.iter().map(|&j| peaks[j as usize]).collect()).collect(),
            columns: columns.len(),
            tasks: self.tasks.par_iter().with_max_len(1).map(task).collect(),
        }
    }

    /// The rows of the other blocks keep their r.
    pub fn product(&self, x: &[f64], r: &mut [f64]) {
        self.whole.count_products(1);
        let scaled = |peaks: &Vec<f64>| in_f32(&x.iter().zip(peaks).map(|(x, peak)| x * peak).collect::<Vec<_>>());
        let inputs: Vec<_> = self.peaks.iter().map(scaled).collect();
        let (mut rest, mut done) = (r, 0);
        let part = |task: &Task| {
            let skipped = task.rows.start - std::mem::replace(&mut done, task.rows.end);
            &mut rest.split_off_mut(..skipped + task.rows.len()).unwrap_or_default()[skipped..]
        };
        let parts: Vec<_> = self.tasks.iter().map(part).collect();
        self.tasks.par_iter().zip(parts).with_max_len(1).for_each(|(task, r)| {
            let (x, unit) = &inputs[task.operand];
            multiply::<f32>(self.whole.isa, task.groups(), x, *unit, r);
        });
    }

    pub fn transposed(&self, y: &[f64]) -> Vec<f64> {
        self.whole.count_products(1);
        let part = |task: &Task| {
            let ((y, unit), mut sums) = (in_f32(&y[task.rows.clone()]), vec![0.0; self.columns]);
            multiply_transposed::<f32>(self.whole.isa, task.groups(), &y, &mut sums);
            let column = |(sum, peak): (f32, &f64)| unit * peak * f64::from(sum);
            sums.into_iter().zip(&self.peaks[task.operand]).map(column).collect::<Vec<f64>>()
        };
        let parts: Vec<_> = self.tasks.par_iter().with_max_len(1).map(part).collect();
        let mut sum = vec![0.0; self.columns];
        parts.iter().for_each(|part| vector::axpy(1.0, part, &mut sum));
        sum
    }
}

/// The values over the largest of them, and the factor that a product with stored values then needs.
fn in_f32(values: &[f64]) -> (Vec<f32>, f64) {
    /// Smaller shares become zero, since subnormal numbers are very slow.
    const TINY: f32 = 1e-20;
    let largest = vector::max_abs(values).max(f64::MIN_POSITIVE);
    let (inverse, flushed) = (largest.recip(), |share: f32| if share.abs() < TINY { 0.0 } else { share });
    (values.iter().map(|value| flushed((value * inverse) as f32)).collect(), largest / f64::from(PEAK))
}

dispatched! {
    fn multiply(groups: &[Group], x: &[f32], unit: f64, r: &mut [f64]) = multiply_body
}

#[inline(always)]
#[allow(clippy::extra_unused_type_parameters, reason = "`dispatched!` passes a precision")]
unsafe fn multiply_body<S: Simd, T: Real>(groups: &[Group], x: &[f32], unit: f64, r: &mut [f64]) {
    for (group, r) in groups.iter().zip(r.chunks_mut(TILE_ROWS * TILE_ROWS)) {
        for ((panel, shared), r) in
            group.kept.iter().zip(unsafe { group.means.times::<S>(x) }).zip(r.chunks_mut(TILE_ROWS))
        {
            for (r, own) in r.iter_mut().zip(unsafe { panel.times::<S>(x) }) {
                *r = unit * f64::from(own + shared);
            }
        }
    }
}

dispatched! {
    fn multiply_transposed(groups: &[Group], y: &[f32], sums: &mut [f32]) = multiply_transposed_body
}

#[inline(always)]
#[allow(clippy::extra_unused_type_parameters, reason = "`dispatched!` passes a precision")]
unsafe fn multiply_transposed_body<S: Simd, T: Real>(groups: &[Group], y: &[f32], sums: &mut [f32]) {
    for (group, y) in groups.iter().zip(y.chunks(TILE_ROWS * TILE_ROWS)) {
        let mut totals = [0.0; TILE_ROWS];
        for ((panel, y), total) in group.kept.iter().zip(y.chunks(TILE_ROWS)).zip(&mut totals) {
            let mut padded = [0.0; TILE_ROWS];
            padded[..y.len()].copy_from_slice(y);
            *total = padded.iter().sum();
            if padded != [0.0; TILE_ROWS] {
                unsafe { panel.add_transposed::<S>(&padded, sums) };
            }
        }
        if totals != [0.0; TILE_ROWS] {
            unsafe { group.means.add_transposed::<S>(&totals, sums) };
        }
    }
}
