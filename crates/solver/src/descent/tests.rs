use super::*;
use crate::linalg::Matrix;
use crate::{Function, Layout, Operand, Operands, Problem, Shape, Slack, Term};
use std::sync::Arc;

const STIFFNESS: Stiffness =
    Stiffness { objective: 1.0, of_rows: 4.0, most_rows_sharing: 4, of_one_row: 1.0, of_a_sum: 1.0 };

/// Minimises the mean of (x − wanted)², with the limit that each x is at most the demand's bound.
fn descend(wanted: [f64; 4], demand: Demand) -> Vec<f64> {
    let identity = Matrix::from_rows(4, (0..4).map(|row| [(row, 1.0)]));
    let (operands, operand) = Operands::single(Arc::new(Operand::new(identity)));
    let term = |offsets: [f64; 4], shape| Term {
        operand,
        rows: vec![0, 1, 2, 3],
        sign: 1.0,
        offsets: offsets.to_vec(),
        shares: vec![0.25; 4],
        shape,
        resolution: 0.01,
    };
    let problem = Problem {
        curves: None,
        operands,
        main_operand: operand,
        lower: vec![0.0; 4],
        upper: vec![f64::INFINITY; 4],
        terms: vec![term(wanted, Shape::Square), term([0.0; 4], Shape::Max)],
        levels: Vec::new(),
        constraints: Vec::new(),
        slack: Slack::DEFAULT,
        tolerance: 0.0,
    };
    let (layout, function) = (Layout::new(&problem, &|| false).unwrap(), Function::of_term(1));
    let (matrix, r) = (Approximate::new(&layout), layout.product(&wanted));
    let limits = [Limit { function: &function, size: 1.0, demand }];
    let lagrangian = Lagrangian::new(&layout, &Function::of_term(0), STIFFNESS, &limits, &r);
    let mut descent = Descent::new(&matrix, lagrangian, wanted.to_vec(), r);
    (0..40).for_each(|_| descent.round(Correction::Products, &|| false).unwrap());
    descent.x().iter().map(|x| (1e4 * x).round() / 1e4).collect()
}

#[test]
fn a_firm_limit_holds_in_all_but_its_worst_rows() {
    assert_eq!(descend([9.0, 20.0, 3.0, 8.0], Demand::firm(5.0)), [5.0, 5.0, 3.0, 5.0]);
    assert_eq!(descend([9.0, 20.0, 3.0, 8.0], Demand { exempt: 0.3, ..Demand::firm(5.0) }), [5.0, 20.0, 3.0, 5.0]);
}

#[test]
fn a_limit_with_a_price_gives_way_to_the_same_point_however_strict_it_is() {
    // Holding a row δ under what is wanted takes the force δ / 2.
    for bound in [6.0, 0.0, -50.0] {
        assert_eq!(descend([9.0, 11.0, 3.0, 5.0], Demand { price: 3.0, ..Demand::firm(bound) }), [7.0, 7.0, 3.0, 5.0]);
    }
    let by_row = Demand { price: 1.0, is_priced_by_row: true, ..Demand::firm(4.0) };
    assert_eq!(descend([9.0, 11.0, 3.0, 5.0], by_row), [7.0, 9.0, 3.0, 4.0]);
}
