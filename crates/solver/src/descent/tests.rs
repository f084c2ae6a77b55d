use super::*;
use crate::linalg::Matrix;
use crate::{Constraint, Function, Layout, Problem, Shape, Term};

/// Minimises the mean of (x − wanted)², with the limit that each x is at most the demand's bound.
fn descend(wanted: [f64; 4], demand: Demand) -> Vec<f64> {
    let (mut problem, operand) = Problem::on(Matrix::from_rows(4, (0..4).map(|row| [(row, 1.0)])));
    let term = |offsets: [f64; 4], shape| Term::even(operand, vec![0, 1, 2, 3], 1.0, offsets.to_vec(), shape);
    problem.terms = vec![term(wanted, Shape::Square), term([0.0; 4], Shape::Max)];
    problem.constraints = vec![Constraint::new(Function::of_term(1), 0.0)];
    let (layout, objective) = (Layout::new(&problem, &Monitor::SILENT).unwrap(), Function::of_term(0));
    let (matrix, r) = (Approximate::new(&layout), layout.product(&wanted));
    let mut lagrangian = Lagrangian::new(&matrix, &objective, 1.0, [demand].into_iter(), r);
    lagrangian.scale_penalties(1e-4);
    let mut descent = Descent::new(lagrangian, wanted.to_vec());
    (0..20).for_each(|_| descent.cycle(2, super::Exact::AllRows, &Monitor::SILENT).unwrap());
    descent.x.iter().map(|x| (1e4 * x).round() / 1e4).collect()
}

#[test]
fn a_hard_limit_holds_in_all_but_its_worst_rows() {
    assert_eq!(descend([9.0, 20.0, 3.0, 8.0], Demand::hard(5.0, 1.0)), [5.0, 5.0, 3.0, 5.0]);
    assert_eq!(descend([9.0, 20.0, 3.0, 8.0], Demand { exempt: 0.3, ..Demand::hard(5.0, 1.0) }), [5.0, 20.0, 3.0, 5.0]);
}

#[test]
fn an_elastic_limit_gives_way_to_the_same_point_however_strict_it_is() {
    // Holding a row δ under what is wanted takes the multiplier δ / 2.
    for bound in [6.0, 0.0, -50.0] {
        assert_eq!(
            descend([9.0, 11.0, 3.0, 5.0], Demand { weight: 3.0, ..Demand::hard(bound, 1.0) }),
            [7.0, 7.0, 3.0, 5.0]
        );
    }
    let by_row = Demand { weight: 1.0, is_by_row: true, ..Demand::hard(4.0, 1.0) };
    assert_eq!(descend([9.0, 11.0, 3.0, 5.0], by_row), [7.0, 9.0, 3.0, 4.0]);
}
