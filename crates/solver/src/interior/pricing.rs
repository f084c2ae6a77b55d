//! Which variables are worth a place in a working set.

use super::context::Context;

/// When the variables outside a working set are priced.
#[derive(Clone, Copy)]
pub enum Pricing {
    /// As the gap falls. Those that would help enter, and the run goes on.
    DuringTheRun,
    /// At this relative gap, where the run ends, so that variables can leave too.
    AtGap(f64),
}

/// Closes all but the `count` variables that come first. One with no lower bound cannot be closed.
pub fn close_after(context: Context, order: &[usize], count: usize) -> Vec<bool> {
    let mut closed = vec![false; order.len()];
    order
        .iter()
        .skip(count.min(context.monitor.largest_working_set))
        .for_each(|&j| closed[j] = context.layout.problem.lower[j].is_finite());
    closed
}

/// The most dose that one unit of the variable gives a row.
pub fn peak(context: Context, j: usize) -> f64 {
    context.layout.blocks.iter().map(|block| block.tiles.column_peaks[j]).fold(f64::MIN_POSITIVE, f64::max)
}

/// A reduced cost for one unit of dose.
pub fn price(context: Context, reduced_costs: &[f64], j: usize) -> f64 {
    reduced_costs[j] / peak(context, j)
}
