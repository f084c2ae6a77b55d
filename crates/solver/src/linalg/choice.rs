//! The instruction set that solves use. The AVX-512 form of the 16-bit Gram kernel has not been tested on a processor,
//! so it is chosen only once it has given what the AVX2 form gives on this one.

use super::{Columns, GramSum, Interrupted, Isa, Matrix, Stack, Symmetric, Tiles};
use std::sync::{Arc, OnceLock};

/// Over two groups of rows and several strips of columns, each with a remainder.
const SAMPLE_SHAPE: (usize, usize) = (301, 107);
/// Of an entry's scale. The forms differ only in how f32 rounds; a misplaced lane is off by about one.
const TOLERANCE: f64 = 1e-4;

/// Entries of both signs and many sizes. The gaps scatter a group's columns over the registers.
pub(super) fn sample() -> Vec<Vec<f64>> {
    let entry = |row: usize, column: usize| {
        let is_used = !(column + row / 128).is_multiple_of(5);
        f64::from(is_used) * 10f64.powi(column as i32 % 9 - 4) * (((row + 1) * (column + 3)) as f64).sin()
    };
    (0..SAMPLE_SHAPE.0).map(|row| (0..SAMPLE_SHAPE.1).map(|column| entry(row, column)).collect()).collect()
}

pub(super) fn quantised_gram(isa: Isa, rows: &[Vec<f64>]) -> Result<Symmetric<f32>, Interrupted> {
    let (count, all) = (rows[0].len(), |count: usize| (0..count as u32).collect::<Vec<_>>());
    let tiles = Tiles::new(&Matrix::from_dense(count, rows), &all(rows.len()), &|| false)?;
    let mut gram = Symmetric::zeros(count);
    let sum = GramSum {
        stack: &Stack::new(vec![Arc::new(tiles)], count, isa),
        weights: &vec![1.0; rows.len()],
        dense_rows: &[],
        columns: &Columns::new(count, all(count), vec![1.0; count]),
        negligible: &vec![0.0; count],
    };
    sum.add_to(&mut gram, &|| false).map(|()| gram)
}

fn agree(ours: &Symmetric<f32>, trusted: &Symmetric<f32>) -> bool {
    let is_near = |(a, b)| {
        (ours.get(a, b) - trusted.get(a, b)).abs() <= TOLERANCE * (trusted.get(a, a) * trusted.get(b, b)).sqrt()
    };
    (0..SAMPLE_SHAPE.1).flat_map(|b| (0..=b).map(move |a| (a, b))).all(is_near)
}

/// `fast` if its result is that of `trusted`.
fn checked(fast: Isa, trusted: Isa, gram: impl Fn(Isa) -> Result<Symmetric<f32>, Interrupted>) -> Isa {
    if matches!((gram(fast), gram(trusted)), (Ok(ours), Ok(theirs)) if agree(&ours, &theirs)) {
        return fast;
    }
    tracing::warn!("the {} kernels failed their check, so the {} ones are used", fast.name(), trusted.name());
    trusted
}

impl Isa {
    pub fn best() -> Isa {
        static CHOSEN: OnceLock<Isa> = OnceLock::new();
        // Not inside `get_or_init`, where a thread that helps with the check could come to wait for itself.
        CHOSEN.get().copied().unwrap_or_else(|| {
            let chosen = match Self::available()[..] {
                [fast, trusted, ..] if fast.is_avx512() => checked(fast, trusted, |isa| quantised_gram(isa, &sample())),
                ref others => others[0],
            };
            *CHOSEN.get_or_init(|| chosen)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_is_chosen_only_if_it_agrees_with_the_trusted_one() {
        let (available, rows) = (Isa::available(), sample());
        let (fast, trusted) = (available[0], available[available.len() - 1]);
        assert_eq!(checked(fast, trusted, |isa| quantised_gram(isa, &rows)), fast);
        let mut swapped = rows.clone();
        swapped.iter_mut().for_each(|row| row.swap(1, 10));
        assert_eq!(
            checked(fast, trusted, |isa| quantised_gram(isa, if isa == trusted { &rows } else { &swapped })),
            trusted
        );
        assert!(!agree(&quantised_gram(fast, &swapped).unwrap(), &quantised_gram(fast, &rows).unwrap()));
    }
}
