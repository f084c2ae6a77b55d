//! Random curved problems of two variables, against a fine grid.

use super::relaxation;
use crate::linalg::Matrix;
use crate::*;
use std::sync::Arc;

const ROWS: usize = 6;

fn random_problem(seed: u64) -> Problem {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut matrix = |size: f64| {
        let rows: Vec<Vec<f64>> =
            (0..ROWS).map(|_| vec![size * (0.1 + random.f64()), size * (0.1 + random.f64())]).collect();
        Matrix::from_dense(2, &rows)
    };
    let (mut problem, first) = Problem::on(matrix(0.5));
    let mut add = |matrix| problem.operands.add(Arc::new(Operand::new(matrix)));
    let second = add(matrix(if seed.is_multiple_of(2) { 0.1 } else { 0.4 }));
    let [output, of_means] = [ROWS, 1].map(|rows| add(Matrix::empty(rows, 2)));
    let responses =
        [(0.1, 0.05), (0.5, 0.02)].map(|(alpha, beta)| Response { linear: [1.0, 0.0], root: [0.0, 1.0], alpha, beta });
    let responses = responses.map(|response| if seed % 5 == 4 { response.of_effect() } else { response });
    let curve = Curve {
        output,
        inputs: [first, second],
        responses: responses.into(),
        response_of_row: [0, 1, 0, 1, 0, 0].into(),
    };
    let term = |operand, rows: &[u32], sign: f64, dose: f64, shape| {
        Term::even(operand, rows.to_vec(), sign, vec![sign * dose; rows.len()], shape)
    };
    let shapes = [
        Shape::Hinge(2.0),
        Shape::Hinge(1.0),
        Shape::Max,
        Shape::Hinge(3.0),
        Shape::TailMean(0.5),
        Shape::Absolute(1.0),
        Shape::Norm(4.0),
    ];
    problem.terms = vec![
        term(output, &[0, 1, 2], 1.0, 3.0, Shape::Square),
        term(output, &[3, 4, 5], 1.0, random.f64(), shapes[seed as usize % shapes.len()]),
        term(of_means, &[0], 1.0, 0.0, Shape::Mean),
        term(output, &[0, 1], -1.0, 1.0 + 2.0 * random.f64(), Shape::Max),
        term(output, &[2, 3, 4], 1.0, 1.0 + 5.0 * random.f64(), Shape::Max),
    ];
    let means = vec![Mean { of: output, rows: vec![4, 5], weights: vec![0.25, 0.75] }];
    problem.curves = Some(Arc::new(Curves { each: vec![curve], means, of_means }));
    problem.constraints.extend((3..3 + seed as usize % 3).map(|term| Constraint::new(Function::of_term(term), 1e-3)));
    let sum = Sum { parts: vec![(3.0, 0), (random.f64(), 1), (0.2, 2)], ..Sum::default() };
    Problem { levels: vec![Function { branches: vec![sum] }], ..problem }
}

fn grid(steps: u32) -> impl Iterator<Item = [f64; 2]> {
    let at = move |step: u32| 12.0 * (f64::from(step) / f64::from(steps)).powi(2);
    (0..steps).flat_map(move |i| (0..steps).map(move |j| [at(i), at(j)]))
}

fn is_met(problem: &Problem, products: &Products, share_of_tolerance: f64) -> bool {
    problem
        .constraints
        .iter()
        .all(|each| problem.value(&each.function, products) <= share_of_tolerance * each.tolerance)
}

#[test]
fn the_relaxation_is_nowhere_above_the_problem() {
    for problem in (0..70).map(random_problem) {
        let relaxed = relaxation(&problem, &problem.products(&[0.7, 0.4]));
        for x in grid(25) {
            let (products, own) = (problem.products(&x), relaxed.products(&x));
            assert!(
                relaxed.value(&relaxed.levels[0], &own) <= problem.value(&problem.levels[0], &products) * (1.0 + 1e-9)
            );
            assert!(is_met(&relaxed, &own, 1.0) || !is_met(&problem, &products, 1.0));
        }
    }
}

#[test]
fn plans_bounds_and_conflicts_agree_with_brute_force() {
    let (mut useful_bounds, mut conflicts, mut near_the_best, mut solvable) = (0, 0, 0, 0);
    for (seed, problem) in (0..70).map(|seed| (seed, random_problem(seed))) {
        let met = grid(120).map(|x| problem.products(&x)).filter(|products| is_met(&problem, products, 0.0));
        let least = met.map(|products| problem.value(&problem.levels[0], &products)).fold(f64::INFINITY, f64::min);
        let solution = solve(&problem, &Method::Interior(InteriorSettings::with_gap(1e-3)), None, &Monitor::SILENT);
        let LevelResult { best, lower_bound, .. } = solution.levels[0];
        assert!(lower_bound.is_none_or(|bound| bound.value() <= least), "seed {seed}");
        assert!(solution.conflict.is_none() || least.is_infinite(), "seed {seed}");
        assert_eq!(best.is_some(), is_met(&problem, &problem.products(&solution.x), 1.0), "seed {seed}");
        useful_bounds += usize::from(lower_bound.is_some_and(|bound| bound.value() > 0.25 * least));
        conflicts += usize::from(solution.conflict.is_some());
        near_the_best += usize::from(least.is_finite() && best.is_some_and(|best| best <= 1.003 * least));
        solvable += usize::from(least.is_finite());
    }
    println!("{useful_bounds} useful bounds, {conflicts} conflicts, {near_the_best} of {solvable} near the best");
    assert!(useful_bounds >= 10 && conflicts >= 1 && 100 * near_the_best >= 95 * solvable);
}

/// A target and a larger organ with a threshold, on 150 variables. `contrast` is how much the entries differ.
fn smooth_problem(seed: u64, contrast: f64) -> Problem {
    let (mut random, (target, rows, columns)) = (fastrand::Rng::with_seed(seed), (300, 900, 150));
    let mut matrix = |size: f64| {
        let mut entry =
            |row: usize| size * if row < target { 1.0 } else { 0.5 } * (1.0 + contrast * random.f64().powi(8));
        let dense: Vec<Vec<f64>> = (0..rows).map(|row| (0..columns).map(|_| entry(row)).collect()).collect();
        Matrix::from_dense(columns, &dense)
    };
    let (mut problem, first) = Problem::on(matrix(0.5));
    let mut add = |matrix| problem.operands.add(Arc::new(Operand::new(matrix)));
    let second = add(matrix(0.2));
    let [output, of_means] = [rows, 0].map(|rows| add(Matrix::empty(rows, columns)));
    let responses = [Response { linear: [1.0, 0.0], root: [0.0, 1.0], alpha: 0.1, beta: 0.05 }].into();
    let curve = Curve { output, inputs: [first, second], responses, response_of_row: vec![0; rows].into() };
    let term = |rows: std::ops::Range<usize>, offsets, shape| Term {
        resolution: 1e-6,
        ..Term::even(output, rows.map(|row| row as u32).collect(), 1.0, offsets, shape)
    };
    problem.curves = Some(Arc::new(Curves { each: vec![curve], means: Vec::new(), of_means }));
    problem.levels = vec![Function { branches: vec![Sum { parts: vec![(1.0, 0), (50.0, 1)], ..Sum::default() }] }];
    // The target wants what a few variables give, so that rows which are cool under an even start become hot.
    let few: Vec<f64> = (0..columns).map(|j| if j < 8 { 0.5 / (1.0 + contrast / 9.0) } else { 0.0 }).collect();
    let mut doses = problem.products(&few)[output].clone();
    let mut of_organ = doses.split_off(target);
    of_organ.sort_by(f64::total_cmp);
    let threshold = vec![of_organ[of_organ.len() * 9 / 10]; of_organ.len()];
    problem.terms = vec![term(0..target, doses, Shape::Square), term(target..rows, threshold, Shape::Hinge(2.0))];
    problem
}

/// With a high contrast, rows that were left out pass their threshold. With a low one, averaging loses what matters.
#[test]
fn a_descent_ends_as_low_as_convex_solves_do() {
    for (seed, contrast) in [(1, 30.0), (2, 5.0), (3, 0.03)] {
        let problem = smooth_problem(seed, contrast);
        let solved = |most_for_cheap_factors| {
            let mut settings = InteriorSettings { needs_bound: false, ..InteriorSettings::with_gap(1e-3) };
            settings.thresholds.most_for_cheap_factors = most_for_cheap_factors;
            let solution = solve(&problem, &Method::Interior(settings), None, &Monitor::SILENT);
            (problem.value(&problem.levels[0], &problem.products(&solution.x)), solution.work.factorizations)
        };
        let ((descended, factorizations), (convex, _)) = (solved(0), solved(usize::MAX));
        println!("{descended} {convex}");
        assert!(factorizations == 0 && descended <= 1.01 * convex, "seed {seed}: {descended} against {convex}");
    }
}
