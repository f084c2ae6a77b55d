//! Affine rows in place of curved ones.

use crate::layout::row_sets;
use crate::linalg::Matrix;
use crate::{Curve, Curves, Operand, OperandId, PerOperand, Problem, Products, Term};
use std::sync::Arc;

/// For each curve's output and for the means: a matrix, and a constant for each of its rows.
pub struct Affine(PerOperand<Option<(OperandId, Vec<f64>)>>);

impl Affine {
    /// Adds its matrices to `target`. `of_row` gives a row's factors on the curve's inputs, and its constant.
    pub fn new(
        problem: &Problem,
        curves: &Curves,
        is_exact: bool,
        of_row: impl Fn(&Curve, usize) -> ([f64; 2], f64),
        target: &mut Problem,
    ) -> Self {
        let (sets, mut forms) = (row_sets(problem), problem.operands.map(|_| None));
        for curve in &curves.each {
            let mut rows = vec![None; curve.response_of_row.len()];
            for &row in sets[curve.output].iter().copied().flatten() {
                rows[row as usize].get_or_insert_with(|| of_row(curve, row as usize));
            }
            let (factors, constants): (Vec<_>, Vec<_>) = rows.into_iter().map(Option::unwrap_or_default).unzip();
            let matrix = Matrix::of_pair(curve.inputs.map(|input| &problem.operands[input].matrix), &factors, is_exact);
            forms[curve.output] = Some((target.operands.add(Arc::new(Operand::new(matrix))), constants));
        }
        let (mut rows, mut constants) = (Vec::new(), Vec::new());
        for (mean, (operand, own)) in curves.means.iter().filter_map(|mean| Some((mean, forms[mean.of].as_ref()?))) {
            rows.push(target.operands[*operand].matrix.combine_rows(&mean.rows, |place| mean.weights[place]));
            constants.push(mean.rows.iter().zip(&mean.weights).map(|(&row, weight)| weight * own[row as usize]).sum());
        }
        let means = Operand::new(Matrix::from_dense(problem.variables(), &rows));
        forms[curves.of_means] = Some((target.operands.add(Arc::new(means)), constants));
        Self(forms)
    }

    /// The term on these rows. `None` if it is on no curve, or a row has no finite constant.
    pub fn term(&self, term: &Term) -> Option<Term> {
        let (operand, constants) = self.0[term.operand].as_ref()?;
        let offset = |(&row, offset): (&u32, &f64)| {
            Some(offset - term.sign * constants[row as usize]).filter(|offset| offset.is_finite())
        };
        Some(Term {
            operand: *operand,
            offsets: term.rows.iter().zip(&term.offsets).map(offset).collect::<Option<_>>()?,
            ..term.clone()
        })
    }
}

/// The convex problem that agrees with this one to first order at the point with these products.
pub fn tangent(problem: &Problem, products: &Products) -> Problem {
    let mut tangent = Problem { curves: None, ..problem.clone() };
    let Some(curves) = &problem.curves else { return tangent };
    let of_row = |curve: &Curve, row: usize| {
        let (inputs, value) = (curve.inputs_at(products, row), products[curve.output][row]);
        let slopes = curve.response(row).slopes(inputs, value);
        (slopes, value - crate::curve::dot(slopes, inputs))
    };
    let affine = Affine::new(problem, curves, false, of_row, &mut tangent);
    for term in &mut tangent.terms {
        if let Some(straight) = affine.term(term) {
            *term = straight;
        }
    }
    tangent
}
