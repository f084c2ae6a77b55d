//! Orders rows so that neighbours share most of their columns, without knowing any geometry.
//!
//! Each column gets a fixed random vector and each row the sum over its columns, so the squared
//! distance between two such sketches estimates how many columns the rows differ in. The sketches
//! are then halved along their direction of widest spread, again and again.

use super::matrix::{Csr, row_of};
use super::tile::TILE_ROWS;
use rayon::prelude::*;

const DIMENSIONS: usize = 32;
/// Sketches that vote on the direction of a cut.
const SAMPLE: usize = 64;

type Sketch = [f32; DIMENSIONS];

pub fn order_by_pattern<T: Sync>(csr: &Csr<T>, rows: &[u32]) -> Vec<u32> {
    if rows.len() <= TILE_ROWS {
        return rows.to_vec();
    }
    let signs: Vec<[i16; DIMENSIONS]> = (0..csr.cols() as u64).map(random_signs).collect();
    let sketch = |&row: &u32| {
        let mut sum = [0i16; DIMENSIONS];
        for &column in row_of(csr, row as usize).0 {
            for (sum, sign) in sum.iter_mut().zip(&signs[column as usize]) {
                *sum = sum.wrapping_add(*sign);
            }
        }
        sum.map(f32::from)
    };
    let sketches: Vec<Sketch> = rows.par_iter().with_min_len(256).map(sketch).collect();
    let mut order: Vec<(f32, u32)> = (0..rows.len() as u32).map(|k| (0.0, k)).collect();
    bisect(&sketches, &mut order);
    order.iter().map(|&(_, k)| rows[k as usize]).collect()
}

fn random_signs(column: u64) -> [i16; DIMENSIONS] {
    // SplitMix64 (Steele, Lea and Flood, 2014).
    let mut bits = (column + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^= bits >> 31;
    std::array::from_fn(|k| (bits >> k & 1) as i16 * 2 - 1)
}

fn bisect(sketches: &[Sketch], order: &mut [(f32, u32)]) {
    if order.len() <= TILE_ROWS {
        return;
    }
    let direction = widest_direction(sketches, order);
    for (key, k) in order.iter_mut() {
        *key = dot(&sketches[*k as usize], &direction);
    }
    // Cutting at a multiple of a power of two keeps tiles, and runs of tiles, inside one cluster.
    let unit = (order.len() / 4).next_power_of_two().clamp(TILE_ROWS, 256);
    let middle = ((order.len() / 2 + unit / 2) / unit).max(1) * unit;
    order.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let (left, right) = order.split_at_mut(middle);
    if middle >= 1024 {
        rayon::join(|| bisect(sketches, left), || bisect(sketches, right));
    } else {
        bisect(sketches, left);
        bisect(sketches, right);
    }
}

/// A few power iterations for the first principal component of a sample.
fn widest_direction(sketches: &[Sketch], order: &[(f32, u32)]) -> Sketch {
    let stride = order.len().div_ceil(SAMPLE);
    let mut sample: Vec<Sketch> = order.iter().step_by(stride).map(|&(_, k)| sketches[k as usize]).collect();
    let mut mean = [0.0; DIMENSIONS];
    sample.iter().for_each(|sketch| add(1.0 / sample.len() as f32, sketch, &mut mean));
    sample.iter_mut().for_each(|sketch| add(-1.0, &mean, sketch));
    let farthest = sample.iter().max_by(|a, b| dot(a, a).total_cmp(&dot(b, b)));
    let mut direction = farthest.copied().unwrap_or(mean);
    for _ in 0..4 {
        let scale = dot(&direction, &direction).sqrt().max(1e-6).recip();
        let mut next = [0.0; DIMENSIONS];
        sample.iter().for_each(|sketch| add(scale * dot(sketch, &direction), sketch, &mut next));
        direction = next;
    }
    direction
}

fn dot(a: &Sketch, b: &Sketch) -> f32 {
    let mut sums = [0.0; 8];
    for k in 0..DIMENSIONS {
        sums[k % 8] += a[k] * b[k];
    }
    sums.iter().sum()
}

fn add(scale: f32, a: &Sketch, sum: &mut Sketch) {
    sum.iter_mut().zip(a).for_each(|(sum, a)| *sum += scale * a);
}
