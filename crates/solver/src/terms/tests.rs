use super::Kind;
use super::Shape::{self, *};

#[test]
fn slopes_match_finite_differences() {
    let mut random = fastrand::Rng::with_seed(1);
    let shares: Vec<f64> = (1..=9).map(|k| f64::from(k) / 45.0).collect();
    let either_sign: Vec<f64> = shares.iter().map(|_| 6.0 * random.f64() - 3.0).collect();
    let negative: Vec<f64> = either_sign.iter().map(|e| e - 4.0).collect();
    let signed = [
        Mean,
        Square,
        Hinge(1.0),
        Hinge(1.5),
        Hinge(3.0),
        Absolute(1.0),
        Absolute(2.5),
        Exponential(0.8),
        Max,
        TailMean(0.3),
        Norm(20.0),
        SquaredNorm(3.5),
    ];
    let cases = signed.map(|shape| (shape, &either_sign));
    for (shape, e) in
        cases.into_iter().chain([Inverse(-2.0), SoftMin(-10.0), SoftMin(0.5)].map(|shape| (shape, &negative)))
    {
        for (i, slope) in shape.gradient(e, &shares).into_iter().enumerate() {
            let at = |step: f64| {
                let mut moved = e.clone();
                moved[i] += step;
                shape.value(&moved, &shares)
            };
            let estimate = (at(1e-6) - at(-1e-6)) / 2e-6;
            assert!((slope - estimate).abs() < 1e-7, "{shape:?}[{i}]: {slope} against {estimate}");
        }
    }
}

#[test]
fn extreme_power_means_stay_finite() {
    let value = |shape: Shape, e: [f64; 2]| shape.value(&e, &[0.5, 0.5]);
    assert!((value(Norm(200.0), [1e4, 1e4]) - 1e4).abs() < 1e-8);
    assert!((value(SoftMin(-200.0), [-1e-4, -1e-4]) + 1e-4).abs() < 1e-16);
    assert_eq!(value(SoftMin(-10.0), [0.0, -5.0]), 0.0);
}

#[test]
fn a_tail_mean_takes_part_of_the_boundary_row() {
    let value = TailMean(0.375).value(&[1.0, 8.0, 2.0, 5.0], &[0.25; 4]);
    assert!((value - 7.0).abs() < 1e-14);
}
