//! With `delivery`, `beam_on_time` stands for the plan's true MU. They are more than the least that its fluence needs,
//! which is what the function is lowered to: a sum of one maximum for each beam.

use crate::lower::{Plan, Treatment};
use isodose_solver::{Function, Products, Sum};
use std::borrow::Cow;

/// How many times the sum counts `beam_on_time`.
pub fn weight(sum: &Sum, treatment: &Treatment) -> f64 {
    sum.maxima.iter().map(|part| part.0).sum::<f64>() / treatment.beams as f64
}

/// The plan whose functions, at these products, count `mu` for `beam_on_time`.
pub fn with_true_mu<'a>(plan: &'a Plan, treatment: &Treatment, mu: f64, products: &Products) -> Cow<'a, Plan> {
    let has_time = |function: &Function| function.branches.iter().any(|sum| !sum.maxima.is_empty());
    if !plan.objectives.iter().chain(plan.problem.constraints.iter().map(|each| &each.function)).any(has_time) {
        return Cow::Borrowed(plan);
    }
    let mut counted = plan.clone();
    let constraints = counted.problem.constraints.iter_mut().map(|constraint| &mut constraint.function);
    let functions = constraints.chain(&mut counted.problem.levels).chain(&mut counted.objectives);
    for sum in functions.flat_map(|function| &mut function.branches) {
        let least =
            Sum { maxima: sum.maxima.clone(), ..Sum::default() }.value(|term| plan.problem.terms[term].value(products));
        sum.constant += (weight(sum, treatment) * mu / treatment.mu_per_unit() - least).max(0.0);
    }
    Cow::Owned(counted)
}
