//! What each limit costs the objective.

use crate::interior::context::Context;
use crate::interior::formulation::{Candidate, Point, Program, Stage};
use crate::interior::tuning;

/// The sum of each limit's multipliers: the objective's gain for one more unit of room.
pub fn limit_multipliers(stage: &Stage, program: &Program, point: &Point) -> Vec<f64> {
    let mut totals = vec![0.0; stage.limits.len()];
    for (k, function) in program.functions.iter().enumerate() {
        function.limit.into_iter().for_each(|limit| totals[limit] += point.multiplier(program, k));
    }
    for (family, pieces) in program.families.iter().zip(&point.pieces) {
        family
            .limit
            .into_iter()
            .for_each(|limit| totals[limit] += pieces.iter().map(|piece| point.z[piece.pair as usize]).sum::<f64>());
    }
    totals
}

/// An interior point gives every limit a positive multiplier. A limit binds where its multiplier is
/// the larger of the pair, with slack and multiplier each measured against its natural size.
pub fn binding_multipliers(
    context: Context,
    stage: &Stage,
    program: &Program,
    point: &Point,
    best: &Candidate,
) -> Vec<Option<f64>> {
    let totals = limit_multipliers(stage, program, point);
    let binding = |(index, total): (usize, f64)| {
        let function = stage.limits[index].function;
        let size = match context.layout.problem.row_limit(&function.branches[0]) {
            Some(term) => context.term_size(term, &point.r),
            None => {
                (stage.limits[index].bound - function.branches[0].constant).abs().max(stage.limits[index].tolerance)
            }
        };
        let slack = (-best.violations[index]).max(0.0) / size;
        (slack < tuning::BINDING_SLACK && slack * best.objective.abs() < total * size).then_some(total)
    };
    totals.into_iter().enumerate().map(binding).collect()
}
