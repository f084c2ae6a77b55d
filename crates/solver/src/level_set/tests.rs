//! The theory of chapters 2 and 5, on seeded random problems.

use super::*;
use crate::linalg::Matrix;
use crate::linalg::vector::{axpy, difference, dot, norm};
use crate::{Constraint, Function, Problem, Shape, Sum, Term};
use fastrand::Rng;
use std::sync::atomic::AtomicBool;

const VARIABLES: usize = 5;

fn random_vector(random: &mut Rng, size: f64) -> Vec<f64> {
    (0..VARIABLES).map(|_| size * (2.0 * random.f64() - 1.0)).collect()
}

/// Half-spaces and ellipsoids, with nearly opposite pairs to make steps zigzag, and a point in all of them.
fn problem(seed: u64) -> (Problem, Vec<f64>) {
    let random = &mut Rng::with_seed(seed);
    let (inside, axis) = (random_vector(random, 10.0), random_vector(random, 1.0));
    let row = |index: usize| {
        let mut row = random_vector(random, 0.1);
        axpy(if index.is_multiple_of(2) { 1.0 } else { -1.0 }, &axis, &mut row);
        row
    };
    let rows: Vec<Vec<f64>> = (0..8).map(row).collect();
    let (mut problem, operand) = Problem::on(Matrix::from_dense(VARIABLES, &rows));
    let term = |picked: Vec<u32>, shape| {
        let offsets = picked.iter().map(|&row| dot(&rows[row as usize], &inside)).collect();
        Term::even(operand, picked, 1.0, offsets, shape)
    };
    problem.terms = (0..6).map(|row| term(vec![row], Shape::Mean)).chain([term(vec![6, 7], Shape::Square)]).collect();
    let sum = |term: usize| Sum { parts: vec![(1.0, term)], constant: -0.01, maxima: Vec::new() };
    problem.constraints = (0..7).map(|term| Constraint::new(Function { branches: vec![sum(term)] }, 1e-9)).collect();
    (problem.lower, problem.tolerance) = (vec![f64::NEG_INFINITY; VARIABLES], 1e-9);
    (problem, inside)
}

fn settings(projection: Projection, relaxation: f64) -> Settings {
    Settings {
        projection,
        relaxation,
        max_iterations: 1,
        reduction: Reduction { is_relative: true, size: 0.01, smallest: 0.01 },
        weights: Weights::Violation,
        order: Vec::new(),
        margin: 0.0,
        nonnegativity: Nonnegativity::Clip,
        perturbation: None,
        superiorization: None,
        trace: false,
    }
}

/// x⁰ = 0, x¹, …, each from a fresh run of that many iterations, and the last run's perturbations.
fn iterates(problem: &Problem, settings: &Settings, count: u64) -> (Vec<Vec<f64>>, u64) {
    let (layout, cancelled) = (Layout::new(problem, &Monitor::SILENT).unwrap(), AtomicBool::new(false));
    let monitor = Monitor { observer: &|_| {}, cancelled: &cancelled, deadline: None, largest_working_set: 0 };
    let mut perturbations = 0;
    let run = |max_iterations: u64| {
        let settings = &Settings { max_iterations, ..settings.clone() };
        let oracle = Oracle::new(&layout, &[], settings, &|| false).unwrap();
        let (mut search, mut x) = (
            Search { settings, monitor: &monitor, oracle, record: Record::new(0, Default::default(), false) },
            vec![0.0; VARIABLES],
        );
        drop(search.find_feasible(&mut x, f64::INFINITY, 0.0));
        perturbations = search.oracle.work.perturbations;
        x
    };
    ((0..=count).map(run).collect(), perturbations)
}

#[test]
fn an_unperturbed_step_never_moves_away_from_a_feasible_point() {
    for seed in 0..30 {
        let (problem, inside) = problem(seed);
        let relaxation = 0.1 + 1.89 * Rng::with_seed(seed).f64();
        let equal = Settings { weights: Weights::Equal, ..settings(Projection::Simultaneous, relaxation) };
        // Dudek's half-space holds the solutions only if the last move did not overshoot.
        for settings in [
            settings(Projection::Simultaneous, relaxation),
            equal,
            settings(Projection::Cyclic, relaxation),
            settings(Projection::Dudek, relaxation / 2.0),
        ] {
            let distances: Vec<f64> =
                iterates(&problem, &settings, 15).0.iter().map(|x| norm(&difference(x, &inside))).collect();
            assert!(
                distances.is_sorted_by(|a, b| *b <= a + 1e-9) && distances[15] < distances[0],
                "seed {seed}, {settings:?}"
            );
        }
    }
}

#[test]
fn the_surrogate_and_optimal_heavy_ball_steps_land_on_the_hyperplanes() {
    let random = &mut Rng::with_seed(1);
    for _ in 0..200 {
        let (previous, mut step) = (random_vector(random, 3.0), random_vector(random, 0.3));
        axpy(-0.5 - random.f64(), &previous, &mut step);
        let perturbation = |kind, length| {
            Perturbation { kind, step: length, min_angle: 90.0, scheme: Scheme::Outer }.vector(&step, &previous, 2)
        };
        // H_SC passes through xᵏ, and Hₖ through xᵏ + pₖ.
        let surrogate = perturbation(PerturbationKind::SurrogateConstraint, Some(1.0));
        assert!(dot(&surrogate, &previous).abs() < 1e-8 && dot(&difference(&surrogate, &step), &step).abs() < 1e-8);
        // (5.46) gives the point on the bisector that is nearest to the surrogate step's.
        let heavy_ball = perturbation(PerturbationKind::HeavyBall, None);
        assert!(dot(&difference(&surrogate, &heavy_ball), &heavy_ball).abs() < 1e-7 * dot(&heavy_ball, &heavy_ball));
    }
}

#[test]
fn the_inner_schemes_iterates_are_among_the_outer_ones() {
    let mut perturbed = 0;
    for (seed, kind) in (0..24).zip(
        [PerturbationKind::HeavyBall, PerturbationKind::Nesterov, PerturbationKind::SurrogateConstraint]
            .into_iter()
            .cycle(),
    ) {
        let (problem, projection) =
            (problem(seed).0, [Projection::Simultaneous, Projection::Cyclic][seed as usize % 2]);
        let with = |scheme| Settings {
            perturbation: Some(Perturbation { kind, step: Some(1.0), min_angle: 150.0, scheme }),
            ..settings(projection, 1.9)
        };
        let outer = iterates(&problem, &with(Scheme::Outer), 24).0;
        // Lemma 2: zᵏ = yᵏ⁺ᴺ, where N counts the perturbations so far.
        for k in 0..12 {
            let (inner, count) = iterates(&problem, &with(Scheme::Inner), k);
            assert_eq!(inner[k as usize], outer[(k + count) as usize], "seed {seed}, iterate {k}");
            perturbed += count;
        }
    }
    assert!(perturbed > 100);
}

#[test]
fn a_margin_ends_in_finitely_many_steps_what_otherwise_only_converges() {
    let (mut problem, _) = problem(4);
    problem.constraints.truncate(1);
    problem.terms[0].offsets[0] = -1.0;
    problem.constraints.iter_mut().for_each(|constraint| constraint.tolerance = 0.0);
    let (layout, cancelled) = (Layout::new(&problem, &Monitor::SILENT).unwrap(), AtomicBool::new(false));
    let reason = |margin: f64| {
        let settings = Settings { margin, max_iterations: 30, ..settings(Projection::Cyclic, 0.5) };
        solve(
            &layout,
            &settings,
            None,
            &Monitor { observer: &|_| {}, cancelled: &cancelled, deadline: None, largest_working_set: 0 },
        )
        .stop_reason
    };
    assert_eq!([reason(0.0), reason(1.0)], [StopReason::IterationLimit, StopReason::ConstraintsMet]);
}
