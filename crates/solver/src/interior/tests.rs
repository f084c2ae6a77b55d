use super::context::Context;
use super::formulation::{Limit, Point, Program, Screening, Stage, Task};
use super::kkt::{LinearSolver, Newton};
use super::proof::{Claim, Subject, certify};
use super::settings::{InteriorSettings, Shortcuts, Switch, Thresholds};
use super::start::{Origin, first_point};
use super::step::Step;
use crate::layout::Layout;
use crate::linalg::Matrix;
use crate::linalg::vector::{axpy, max_abs};
use crate::{Constraint, Function, LowerBound, Method, Monitor, Problem, Shape, Solution, StopReason, Sum, Term};
use fastrand::Rng;

const ORGAN_SHAPES: [Shape; 8] = [
    Shape::Square,
    Shape::Hinge(2.0),
    Shape::Hinge(1.0),
    Shape::Absolute(3.0),
    Shape::Max,
    Shape::TailMean(0.2),
    Shape::Norm(8.0),
    Shape::SquaredNorm(3.5),
];

/// Five beams across a disc of `side` × `side` voxels, with a target in the middle and an organ beside it.
fn disc(seed: u64, side: u32, beamlets_per_beam: u32) -> Problem {
    let random = &mut Rng::with_seed(seed);
    let place =
        |voxel: u32| [voxel % side, voxel / side].map(|step| 2.0 * (f64::from(step) + 0.5) / f64::from(side) - 1.0);
    let (turn, width) = (random.f64(), 1.2 / f64::from(beamlets_per_beam));
    let row = |voxel: u32| {
        (0..5 * beamlets_per_beam).map(move |column| {
            let ([x, y], (sin, cos)) =
                (place(voxel), (turn + 1.2566 * f64::from(column / beamlets_per_beam)).sin_cos());
            let off_axis = (x * cos + y * sin + 0.6) / width - f64::from(column % beamlets_per_beam);
            let lateral = (-off_axis * off_axis / 2.0).exp() + 0.01 * (-off_axis.abs() / 4.0).exp();
            (column, if lateral > 1e-4 { lateral * (0.5 * (x * sin - y * cos)).exp() } else { 0.0 })
        })
    };
    let (mut problem, operand) =
        Problem::on(Matrix::from_rows(5 * beamlets_per_beam as usize, (0..side * side).map(row)));
    let within = |centre: f64, radius: f64| {
        (0..side * side).filter(|&voxel| (place(voxel)[0] - centre).hypot(place(voxel)[1]) < radius).collect()
    };
    let term = |rows: Vec<u32>, sign: f64, dose: f64, shape| {
        Term::even(operand, rows.clone(), sign, vec![sign * dose; rows.len()], shape)
    };
    problem.terms = vec![
        term(within(0.0, 0.4), 1.0, 60.0, Shape::Square),
        term(within(0.0, 2.0), 1.0, 0.0, Shape::Square),
        term(within(0.6, 0.25), 1.0, 10.0 * random.f64(), ORGAN_SHAPES[seed as usize % ORGAN_SHAPES.len()]),
        term(within(0.0, 0.4), -1.0, 52.0 + 5.0 * random.f64(), Shape::Max),
        term(within(0.0, 2.0), 1.0, 64.0 + 6.0 * random.f64(), Shape::Max),
    ];
    let sum = Sum { parts: vec![(5.0, 0), (0.3, 1), (random.f64(), 2)], ..Sum::default() };
    let constraints = [3, 4].map(|term| Constraint::new(Function::of_term(term), 1e-3)).to_vec();
    Problem { levels: vec![Function { branches: vec![sum] }], constraints, ..problem }
}

fn solve(problem: &Problem, gap: f64, shortcuts: Shortcuts) -> Solution {
    crate::solve(
        problem,
        &Method::Interior(InteriorSettings { shortcuts, ..InteriorSettings::with_gap(gap) }),
        None,
        &Monitor::SILENT,
    )
}

#[test]
fn every_shortcut_proves_the_same_optimum() {
    // The working set acts only with an estimate.
    let each: Vec<_> = Shortcuts::EACH.into_iter().filter(|each| each.0 != "working set").collect();
    let (mut decided, mut changed_the_path) = (0, vec![0; each.len()]);
    for seed in 0..ORGAN_SHAPES.len() as u64 {
        let problem = disc(seed, 48, 50);
        let plain = solve(&problem, 1e-5, Shortcuts::all(Switch::Off));
        let (Some(optimum), Some(bound), StopReason::GapReached) =
            (plain.levels[0].best, plain.levels[0].lower_bound, plain.stop_reason)
        else {
            continue;
        };
        decided += 1;
        for (rest, one) in [(Switch::Off, Switch::On), (Switch::On, Switch::Off)] {
            let without = solve(&problem, 1e-3, Shortcuts::all(rest));
            for (index, (_, switch)) in each.iter().enumerate() {
                let mut shortcuts = Shortcuts::all(rest);
                *switch(&mut shortcuts) = one;
                let found = solve(&problem, 1e-3, shortcuts);
                let level = &found.levels[0];
                assert_eq!(found.stop_reason, StopReason::GapReached, "seed {seed}, {shortcuts:?}");
                assert!(
                    level.lower_bound.map(LowerBound::value) <= Some(optimum)
                        && level.best <= Some(1.001 * optimum)
                        && level.best >= Some(0.9999 * bound.value()),
                    "seed {seed}, {shortcuts:?}"
                );
                changed_the_path[index] += usize::from(found.x != without.x);
            }
        }
    }
    assert!(decided >= ORGAN_SHAPES.len() - 1, "only {decided} problems were decided");
    assert!(changed_the_path.iter().all(|&count| count >= decided / 2), "a switch does nothing: {changed_the_path:?}");
}

/// The smooth scatter that lets the estimate's averaged matrix stand in for a photon one.
fn with_scatter(problem: Problem) -> Problem {
    let matrix = &problem.operands[problem.main_operand].matrix;
    let row = |row: usize| {
        let mut entries = vec![0.002; matrix.columns()];
        matrix.for_each_in_row(row, |column, value| entries[column] += value);
        entries
    };
    let matrix = Matrix::from_dense(matrix.columns(), &(0..matrix.rows()).map(row).collect::<Vec<_>>());
    Problem { operands: Problem::on(matrix).0.operands, ..problem }
}

#[test]
fn each_side_of_the_size_thresholds_proves_the_same_optimum() {
    let problem = with_scatter(disc(0, 64, 80));
    let n = problem.variables();
    let solve = |fewest, most_without_working_set| {
        let thresholds =
            Thresholds { fewest_for_working_set: fewest, most_for_cheap_factors: fewest, most_without_working_set };
        let settings = InteriorSettings { thresholds, ..InteriorSettings::with_gap(1e-3) };
        crate::solve(&problem, &Method::Interior(settings), None, &Monitor::SILENT)
    };
    let (whole, estimated, in_rounds) = (solve(n + 1, n), solve(n / 2, n - 1), solve(n + 1, n - 1));
    for found in [&estimated, &in_rounds] {
        assert_eq!(found.stop_reason, StopReason::GapReached);
        assert!(
            found.levels[0].lower_bound.map(LowerBound::value) <= whole.levels[0].best
                && whole.levels[0].lower_bound.map(LowerBound::value) <= found.levels[0].best
        );
        assert_ne!(found.x, whole.x);
    }
    let has_estimate = |found: &Solution| found.work.gradients > found.work.iterations;
    assert_eq!([&whole, &estimated, &in_rounds].map(has_estimate), [false, true, false]);
}

/// The worst of the squares over scenarios in which the anatomy moves by a voxel, and then the organ's mean.
fn with_shifts(problem: Problem, side: u32) -> Problem {
    let mut robust = Problem { terms: Vec::new(), constraints: Vec::new(), ..problem.clone() };
    let mut branches = Vec::new();
    for shift in [0, 1, -1, side as i32, -(side as i32)] {
        let moved = |term: &Term| {
            let rows = term.rows.iter().map(|&row| (row as i32 + shift).rem_euclid((side * side) as i32) as u32);
            Term { rows: rows.collect(), ..term.clone() }
        };
        branches.push(Sum { parts: vec![(5.0, robust.terms.len()), (0.3, robust.terms.len() + 1)], ..Sum::default() });
        robust.terms.extend(problem.terms[..2].iter().map(moved));
    }
    robust.terms.push(Term { shape: Shape::Mean, ..problem.terms[2].clone() });
    Problem { levels: vec![Function { branches }, Function::of_term(robust.terms.len() - 1)], ..robust }
}

#[test]
fn rounds_prove_a_worst_case_and_a_level_under_it_as_all_the_variables_do() {
    for seed in 0..3 {
        let problem = with_shifts(disc(seed, 48, 80), 48);
        let whole = solve(&problem, 1e-5, Shortcuts::all(Switch::Off));
        let in_rounds = solve(&problem, 1e-3, Shortcuts { column_generation: Switch::On, ..Shortcuts::default() });
        assert_eq!([whole.stop_reason, in_rounds.stop_reason], [StopReason::GapReached; 2], "seed {seed}");
        assert!(in_rounds.levels[0].lower_bound.map(LowerBound::value) <= whole.levels[0].best, "seed {seed}");
        for (ours, exact) in in_rounds.levels.iter().zip(&whole.levels) {
            assert!((ours.best.unwrap() / exact.best.unwrap() - 1.0).abs() < 0.005, "seed {seed}");
        }
    }
}

#[test]
fn rounds_prove_a_mean_that_falls_to_zero() {
    let mut problem = Problem { levels: vec![Function::of_term(2)], constraints: Vec::new(), ..disc(0, 48, 80) };
    problem.terms[2] =
        Term { shape: Shape::Mean, offsets: vec![0.0; problem.terms[2].rows.len()], ..problem.terms[2].clone() };
    let found = solve(&problem, 1e-3, Shortcuts { column_generation: Switch::On, ..Shortcuts::default() });
    assert_eq!((found.stop_reason, found.stall_cause), (StopReason::GapReached, None));
    assert!(found.levels[0].best < Some(1e-7) && found.work.iterations < 30, "{}", found.work.iterations);
}

#[test]
fn a_working_set_that_memory_caps_proves_the_optimum_or_says_that_it_is_too_small() {
    let problem = disc(0, 32, 80);
    let whole = solve(&problem, 1e-5, Shortcuts::default());
    let capped = |largest_working_set| {
        let method = Method::Interior(InteriorSettings::with_gap(1e-3));
        let found = crate::solve(&problem, &method, None, &Monitor { largest_working_set, ..Monitor::SILENT });
        assert!(found.x.iter().filter(|&&x| x > 0.0).count() <= largest_working_set);
        assert!(found.levels[0].lower_bound.map(LowerBound::value) <= whole.levels[0].best);
        found
    };
    assert_eq!(capped(3 * problem.variables() / 4).stop_reason, StopReason::GapReached);
    let starved = capped(problem.variables() / 8);
    assert_eq!(starved.stall_cause, Some(crate::StallCause::WorkingSetExhausted));
}

/// Calls `test` at the first iterate of a small problem.
fn at_start(problem: &Problem, test: impl FnOnce(Context, &Stage, &Program, Point, Screening)) {
    let (layout, settings) = (Layout::new(problem, &Monitor::SILENT).unwrap(), InteriorSettings::with_gap(1e-3));
    let units = vec![1.0; problem.variables()];
    let context = Context::new(&layout, &Monitor::SILENT, &settings, &units);
    let limits = problem.constraints.iter().map(|constraint| Limit::of(problem, constraint)).collect();
    let stage = Stage { task: Task::Minimise(&problem.levels[0]), limits, level: 0, is_safeguarded: false };
    let program = Program::new(context, &stage, &[]);
    let (point, screening) = first_point(context, &stage, &program, Origin::Cold);
    test(context, &stage, &program, point, screening);
}

fn exact_solver<'a>(program: &'a Program) -> LinearSolver<'a> {
    LinearSolver::new(program, Shortcuts::all(Switch::Off), 1e-3, 0, None, &|| false).unwrap()
}

#[test]
fn the_certificate_is_a_bound_for_any_multipliers() {
    for seed in 0..ORGAN_SHAPES.len() as u64 {
        let problem = disc(seed, 14, 8);
        let optimum = solve(&problem, 1e-7, Shortcuts::default()).levels[0].best.unwrap();
        at_start(&problem, |context, stage, program, mut point, screening| {
            let claim = Claim { allowances: &stage.widenings(), subject: Subject::Objective { known: f64::INFINITY } };
            let (mut solver, mut random, mut highest) =
                (exact_solver(program), Rng::with_seed(seed), f64::NEG_INFINITY);
            for _ in 0..25 {
                let Some(step) = Step::find(context, program, &point, &mut solver, 1e-4 * optimum, false).unwrap()
                else {
                    break;
                };
                step.take(program, &mut point, &screening, false);
                let honest = point.z.clone();
                for noise in [0.0, 1e-4, 1e-2, 3.0] {
                    point.z = honest.iter().map(|z| z * (noise * (2.0 * random.f64() - 1.0)).exp()).collect();
                    highest = highest.max(certify(stage, program, &point, &claim).value);
                }
                point.z = honest;
            }
            assert!(
                (0.999 * optimum..=optimum * (1.0 + 1e-6)).contains(&highest),
                "seed {seed}: {highest} against {optimum}"
            );
        });
    }
}

/// Takes a whole Newton step, checks that it removes every residual, and counts the products that miss their target.
fn whole_newton_step(variable_reduction: Switch) -> usize {
    let mut misses = 0;
    // With squares and hard rows only, all conditions but s·z = μ are linear, so a whole step meets them exactly.
    at_start(&disc(0, 14, 8), |_, _, program, mut point, _| {
        let shortcuts = Shortcuts { variable_reduction, ..Shortcuts::all(Switch::Off) };
        let mut solver = LinearSolver::new(program, shortcuts, 1e-3, 0, None, &|| false).unwrap();
        solver.sensitivity = vec![0.0; point.w.len()];
        point.z[..program.bounds.len()].iter_mut().step_by(2).for_each(|z| *z *= 1e3);
        let targets: Vec<f64> = point.s.iter().zip(&point.z).map(|(s, z)| -0.5 * s * z).collect();
        let newton = Newton::new(program, &point, &solver);
        assert!(solver.prepare(&newton.system, &point).unwrap());
        let direction = newton.direction(&mut solver, &targets, &vec![0.0; point.w.len()], None, 0.0).unwrap();
        for (pair, target) in targets.iter().enumerate() {
            let change = point.s[pair] * direction.z[pair] + point.z[pair] * direction.s[pair];
            misses += usize::from((change - target).abs() > 1e-9 * target.abs());
        }
        axpy(1.0, &direction.solved.w, &mut point.w);
        axpy(1.0, &direction.s, &mut point.s);
        axpy(1.0, &direction.z, &mut point.z);
        point.refresh(program);
        let (mut stationarity, mut forces) = (point.gradient.clone(), program.layout.zeros());
        for (family, pieces) in program.families.iter().zip(&point.pieces) {
            for piece in pieces {
                assert!(
                    (point.view(program, family).residual(piece.index as usize) + point.s[piece.pair as usize]).abs()
                        < 1e-7
                );
                forces[piece.row as usize] += program.direction(family) * point.z[piece.pair as usize];
            }
        }
        program.layout.stack.add_transposed(&forces, &mut stationarity);
        program.bounds.iter().zip(&point.z).for_each(|(bound, z)| stationarity[bound.variable] -= bound.sign * z);
        assert!(max_abs(&stationarity) < 1e-7 * max_abs(&point.gradient), "{stationarity:?}");
    });
    misses
}

#[test]
fn a_newton_step_solves_the_linearised_conditions() {
    assert_eq!(whole_newton_step(Switch::Off), 0);
}

#[test]
fn a_reduced_newton_step_misses_only_the_products_of_stiffly_held_variables() {
    assert!((1..disc(0, 14, 8).variables()).contains(&whole_newton_step(Switch::On)));
}

#[test]
fn steps_stay_inside_and_shrink_the_gap_no_further_than_asked() {
    for projection in [false, true] {
        at_start(&disc(1, 14, 8), |context, _, program, mut point, screening| {
            let (mut solver, least_gap) = (exact_solver(program), 1e-4 * point.gap());
            for _ in 0..20 {
                let before = point.gap();
                let step = Step::find(context, program, &point, &mut solver, least_gap, projection).unwrap().unwrap();
                assert!(step.length > 0.0 && step.length <= 1.0);
                step.take(program, &mut point, &screening, false);
                assert!(point.s.iter().chain(&point.z).all(|&value| value > 0.0));
                assert!(point.gap() > 0.8 * least_gap.min(before / 2.0));
            }
            assert!(point.gap() < least_gap);
        });
    }
}

#[test]
fn products_are_counted_as_they_happen() {
    let problem = disc(0, 14, 8);
    let layout = Layout::new(&problem, &Monitor::SILENT).unwrap();
    let work = super::solve(&layout, &InteriorSettings::with_gap(1e-3), None, &Monitor::SILENT).work;
    assert!(work.dose_products == layout.stack.products() && work.dose_products > 5 * work.iterations);
}
