//! Every kernel, on every instruction set that this processor has, against plain f64 loops.

use super::quantised::{Quantised, quantise};
use super::simd::{Simd, dispatched};
use super::symmetric::{Line, WIDTH};
use super::*;
use std::sync::Arc;

const COLUMNS: usize = 203;

/// A banded random matrix with some empty rows, as one stack of two blocks and as dense rows.
fn example(isa: Isa, single: bool) -> (Stack, Vec<Vec<f64>>) {
    let mut random = fastrand::Rng::with_seed(7);
    let mut row = |index: usize| {
        let centre = random.usize(..COLUMNS);
        let entry = |column: usize| {
            let kept = index % 50 != 3 && column.abs_diff(centre) < 60 && random.bool();
            let value = if single { f64::from(random.f32() - 0.25) } else { random.f64() - 0.25 };
            if kept { value } else { 0.0 }
        };
        (0..COLUMNS).map(entry).collect()
    };
    let dense: Vec<Vec<f64>> = (0..1501).map(&mut row).collect();
    let matrix = match Matrix::from_dense(COLUMNS, &dense) {
        Matrix::Double(csr) if single => Matrix::Single(csr.map(|&value| value as f32)),
        matrix => matrix,
    };
    let block =
        |rows: std::ops::Range<u32>| Arc::new(Tiles::new(&matrix, &rows.collect::<Vec<_>>(), &|| false).unwrap());
    let blocks = vec![block(0..1490), block(1490..1501)];
    let ordered = blocks.iter().flat_map(|block| &block.order).map(|&row| dense[row as usize].clone()).collect();
    (Stack::new(blocks, COLUMNS, isa), ordered)
}

fn examples() -> impl Iterator<Item = (Isa, Stack, Vec<Vec<f64>>)> {
    Isa::available().into_iter().flat_map(|isa| {
        [true, false].map(|single| {
            let (stack, dense) = example(isa, single);
            (isa, stack, dense)
        })
    })
}

/// Positive numbers, a third of them replaced by zero.
fn patchy(length: usize, seed: u64) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| if random.u8(..3) == 0 { 0.0 } else { random.f64() }).collect()
}

fn times(dense: &[Vec<f64>], x: &[f64]) -> Vec<f64> {
    dense.iter().map(|row| row.iter().zip(x).map(|(a, x)| a * x).sum()).collect()
}

fn transposed_times(dense: &[Vec<f64>], y: impl Fn(usize) -> f64) -> Vec<f64> {
    (0..COLUMNS).map(|column| dense.iter().enumerate().map(|(i, row)| row[column] * y(i)).sum()).collect()
}

#[track_caller]
fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(actual.len(), expected.len());
    let error = vector::norm(&vector::difference(actual, expected));
    assert!(error <= tolerance * vector::norm(expected), "off by {error}");
}

#[test]
fn sparse_products_match_plain_loops() {
    for (_, stack, dense) in examples() {
        let (x, slope, shift) = (patchy(COLUMNS, 1), patchy(dense.len(), 2), patchy(dense.len(), 3));
        let dose = times(&dense, &x);
        let (mut r, mut sum) = (vec![0.0; dense.len()], vec![0.0; COLUMNS]);
        stack.product_and_gradient(&x, &slope, &shift, &mut r, &mut sum);
        assert_close(&r, &dose, 1e-14);
        assert_close(&sum, &transposed_times(&dense, |i| slope[i] * dose[i] + shift[i]), 1e-14);

        let (mut r, mut sum) = (vec![-1.0; dense.len()], vec![0.0; COLUMNS]);
        stack.add_normal_product(&x, &slope, &mut r, &mut sum);
        let partial: Vec<f64> = dose.iter().zip(&slope).map(|(&d, &w)| if w == 0.0 { -1.0 } else { d }).collect();
        assert_close(&r, &partial, 1e-14);
        assert_close(&sum, &transposed_times(&dense, |i| slope[i] * dose[i]), 1e-14);

        let mut sum = vec![0.0; COLUMNS];
        stack.add_transposed(&shift, &mut sum);
        assert_close(&sum, &transposed_times(&dense, |i| shift[i]), 1e-14);

        let mut sum = vec![0.0; COLUMNS];
        stack.add_normal_diagonal(&slope, &mut sum);
        let squared: Vec<Vec<f64>> = dense.iter().map(|row| row.iter().map(|a| a * a).collect()).collect();
        assert_close(&sum, &transposed_times(&squared, |i| slope[i]), 1e-14);
    }
}

fn check_dense_kernels<T: Real>(isa: Isa, stack: &Stack, dense: &[Vec<f64>]) {
    let tolerance = 200.0 * T::EPSILON;
    let (weights, extra) = (patchy(dense.len(), 4), patchy(COLUMNS, 5));
    let picked: Vec<u32> = (0..COLUMNS as u32).filter(|column| column % 7 != 2).collect();
    let scale: Vec<f64> = picked.iter().map(|&column| 1.0 + f64::from(column % 3)).collect();
    let columns = Columns::new(COLUMNS, picked.clone(), scale.clone());
    let mut cholesky = Cholesky { matrix: Symmetric::<T>::zeros(picked.len()) };
    GramSum { stack, weights: &weights, dense_rows: std::slice::from_ref(&extra), columns: &columns, negligible: &[] }
        .add_to(&mut cholesky.matrix, &|| false)
        .unwrap();

    let x = patchy(picked.len(), 6);
    let mut spread = vec![0.0; COLUMNS];
    (0..picked.len()).for_each(|k| spread[picked[k] as usize] = scale[k] * x[k]);
    let dose = times(dense, &spread);
    let mut full = transposed_times(dense, |i| weights[i] * dose[i]);
    vector::axpy(vector::dot(&extra, &spread), &extra, &mut full);
    let mut expected: Vec<f64> = picked.iter().zip(&scale).map(|(&column, s)| s * full[column as usize]).collect();
    let mut product = vec![0.0; picked.len()];
    cholesky.matrix.add_product(isa, 1.0, &x, &mut product);
    assert_close(&product, &expected, tolerance);

    cholesky.factor(isa, &|| false).unwrap();
    cholesky.solve(isa, &mut expected);
    assert_close(&expected, &x, 100.0 * tolerance);
}

#[test]
fn gram_product_and_cholesky_match_plain_loops() {
    for (isa, stack, dense) in examples() {
        check_dense_kernels::<f32>(isa, &stack, &dense);
        check_dense_kernels::<f64>(isa, &stack, &dense);
    }
}

#[test]
fn a_submatrix_is_picked_and_scaled_on_both_sides() {
    let mut full = Symmetric::<f32>::zeros(100);
    (0..100).for_each(|b| (0..=b).for_each(|a| full.add(a, b, (100 * a + b) as f64)));
    let picked: Vec<u32> = (0..100).filter(|column| column % 3 != 0).collect();
    let (mut part, mut scaled, scale) = (Symmetric::default(), Symmetric::<f64>::default(), patchy(picked.len(), 8));
    part.set_scaled_sum(picked.len(), &[(2.0, &full)], &picked, &vec![1.0; picked.len()]);
    scaled.set_scaled_sum(picked.len() + 40, &[(3.0, &part)], &(0..picked.len() as u32).collect::<Vec<_>>(), &scale);
    for b in 0..picked.len() {
        for a in 0..=b {
            assert_close(
                &[scaled.get(a, b)],
                &[6.0 * scale[a] * scale[b] * f64::from(100 * picked[a] + picked[b])],
                1e-15,
            );
        }
        assert_eq!(scaled.get(b, picked.len() + 1), 0.0);
    }
}

#[test]
fn columns_that_rows_share_are_averaged_without_loss() {
    let mut random = fastrand::Rng::with_seed(9);
    let row = |_| {
        (0..COLUMNS).map(|column| if column % 20 == 0 { random.f64() } else { 0.5 + 1e-9 * random.f64() }).collect()
    };
    let dense: Vec<Vec<f64>> = (0..700).map(row).collect();
    let tiles =
        Arc::new(Tiles::new(&Matrix::from_dense(COLUMNS, &dense), &(0..700).collect::<Vec<_>>(), &|| false).unwrap());
    let (weights, columns) =
        (patchy(700, 10), Columns::new(COLUMNS, (0..COLUMNS as u32).collect(), vec![1.0; COLUMNS]));
    for isa in Isa::available() {
        let stack = Stack::new(vec![tiles.clone()], COLUMNS, isa);
        let [exact, averaged] = [&[][..], &[1e-6; COLUMNS]].map(|negligible| {
            let mut gram = Symmetric::<f64>::zeros(COLUMNS);
            GramSum { stack: &stack, weights: &weights, dense_rows: &[], columns: &columns, negligible }
                .add_to(&mut gram, &|| false)
                .unwrap();
            (0..COLUMNS).flat_map(|b| (0..=b).map(move |a| (a, b))).map(|(a, b)| gram.get(a, b)).collect::<Vec<_>>()
        });
        assert_ne!(averaged, exact);
        assert_close(&averaged, &exact, 1e-9);
    }
}

/// Over two groups of rows and several strips of columns, with entries of both signs and many sizes.
/// The gaps scatter a group's columns over the registers.
fn mixed_entries() -> Vec<Vec<f64>> {
    let entry = |row: usize, column: usize| {
        let is_used = !(column + row / 128).is_multiple_of(5);
        f64::from(is_used) * 10f64.powi(column as i32 % 9 - 4) * (((row + 1) * (column + 3)) as f64).sin()
    };
    (0..301).map(|row| (0..107).map(|column| entry(row, column)).collect()).collect()
}

fn quantised_gram(isa: Isa, rows: &[Vec<f64>]) -> Result<Symmetric<f32>, Interrupted> {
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

#[test]
fn quantised_rows_give_nearly_the_same_gram_matrix_in_columns_of_any_size() {
    let dense = mixed_entries();
    let exact = |a: usize, b: usize| dense.iter().map(|row| row[a] * row[b]).sum::<f64>();
    for isa in Isa::available() {
        let gram = quantised_gram(isa, &dense).unwrap();
        for (a, b) in (0..dense[0].len()).flat_map(|b| (0..=b).map(move |a| (a, b))) {
            assert!((gram.get(a, b) - exact(a, b)).abs() <= 1e-4 * (exact(a, a) * exact(b, b)).sqrt(), "{a}, {b}");
        }
    }
}

dispatched! {
    fn multiply(a: &Quantised, b: &Quantised, block: &mut [Line<T>]) = multiply_body
}

#[inline(always)]
unsafe fn multiply_body<S: Simd, T: Real>(a: &Quantised, b: &Quantised, block: &mut [Line<T>]) {
    unsafe { a.set_product::<S, T>(b, block) }
}

/// A lone entry fills 16 bits, and parallel columns give the largest sums. The last row has no partner.
#[test]
fn quantised_columns_at_the_limits_of_the_integers_do_not_overflow() {
    let mut random = fastrand::Rng::with_seed(12);
    let mut entry = |row: usize, lane: usize| match lane % 8 {
        0 => f32::from(row == 6),
        1 => -1e6 * f32::from(row == 6),
        2 => 3.0,
        3 => -1e-6,
        4 => 0.0,
        _ => random.f32() - 0.5,
    };
    let [left, right]: [[Line<f32>; 7]; 2] =
        std::array::from_fn(|_| std::array::from_fn(|row| Line(std::array::from_fn(|lane| entry(row, lane)))));
    let dot = |x: &[Line<f32>], a: usize, y: &[Line<f32>], b: usize| {
        x.iter().zip(y).map(|(x, y)| x.0[a] * y.0[b]).sum::<f32>()
    };
    for isa in Isa::available() {
        let (mut strips, mut block) = (<[Quantised; 2]>::default(), [Line::<f32>::default(); WIDTH]);
        quantise(isa, &left, &mut strips[0]);
        quantise(isa, &right, &mut strips[1]);
        multiply(isa, &strips[0], &strips[1], &mut block);
        for (a, b) in (0..WIDTH).flat_map(|a| (0..WIDTH).map(move |b| (a, b))) {
            let lengths = (dot(&left, a, &left, a) * dot(&right, b, &right, b)).sqrt();
            assert!((block[a].0[b] - dot(&left, a, &right, b)).abs() <= 1e-4 * lengths, "{isa:?}: {a}, {b}");
        }
    }
}

#[test]
fn an_indefinite_matrix_is_refused() {
    let mut cholesky = Cholesky { matrix: Symmetric::<f64>::zeros(2) };
    [(0, 0, 1.0), (0, 1, 2.0), (1, 1, 1.0)].into_iter().for_each(|(a, b, value)| cholesky.matrix.add(a, b, value));
    assert_eq!(cholesky.factor(Isa::best(), &|| false), Err(FactorError::NotPositive));
}

#[test]
fn a_restricted_stack_has_zeros_in_the_other_columns() {
    for (_, stack, dense) in examples() {
        let (is_kept, x): (Vec<bool>, _) =
            ((0..stack.columns()).map(|j| j % 3 == 1).collect(), patchy(stack.columns(), 4));
        let kept: Vec<f64> = x.iter().zip(&is_kept).map(|(&x, &is_kept)| if is_kept { x } else { 0.0 }).collect();
        let mut r = vec![0.0; stack.rows()];
        stack.restricted(&is_kept).product(&x, &mut r);
        assert_close(&r, &times(&dense, &kept), 1e-12);
    }
}

#[test]
fn an_averaged_stack_is_near_the_matrix_and_has_an_exact_transpose() {
    for (isa, stack, dense) in examples() {
        let peaks: Vec<f64> =
            (0..stack.columns()).map(|j| dense.iter().map(|row| row[j].abs()).fold(0.0, f64::max)).collect();
        let blocks: Vec<Averaged> = stack.blocks().iter().map(|block| Averaged::new(block, &peaks, isa)).collect();
        let averaged =
            AveragedStack::new(&stack, &blocks.iter().map(|block| Some((block, &peaks[..]))).collect::<Vec<_>>());
        let product = |x: &[f64]| {
            let mut r = vec![0.0; stack.rows()];
            averaged.product(x, &mut r);
            r
        };
        for j in (0..stack.columns()).step_by(7) {
            let unit: Vec<f64> = (0..stack.columns()).map(|k| f64::from(k == j)).collect();
            let error = vector::max_abs(&vector::difference(&product(&unit), &times(&dense, &unit)));
            assert!(error <= 0.04 * peaks[j], "column {j}");
        }
        let (x, y) = (patchy(stack.columns(), 5), patchy(stack.rows(), 6));
        let (product, transposed) = (product(&x), averaged.transposed(&y));
        let size = vector::norm(&product) * vector::norm(&y);
        assert!((vector::dot(&product, &y) - vector::dot(&transposed, &x)).abs() < 1e-6 * size);
    }
}
