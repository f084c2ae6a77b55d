//! For a caller that needs a good point and no bound, where so many variables are open that factoring them all would
//! take most of the time. The first-order estimate settles most of them. The interior point method then moves only
//! a sample, which is enough to meet the limits exactly.

use super::context::Context;
use super::estimate::{Effort, estimate, is_cheap};
use super::formulation::{Limit, Stage, Task};
use super::proof::ray::Solve;
use super::settings::{AtConflict, InteriorSettings, Shortcuts, Switch};
use super::tuning;
use crate::layout::Layout;
use crate::warm_start::Restart;
use crate::{LevelResult, Problem, Solution, WarmStart, Work};

/// `None` if the problem is not of this kind, or no sample met the limits. `work` counts what was tried.
pub fn solve(context: Context, start: Option<&WarmStart>, solve: Solve, work: &mut Work) -> Option<Solution> {
    let (problem, n) = (context.layout.problem, context.layout.problem.variables());
    let ([objective], false) = (&problem.levels[..], context.settings.needs_bound) else { return None };
    if problem.constraints.iter().any(|constraint| constraint.price.is_some())
        || !context
            .settings
            .shortcuts
            .subspace
            .or_if(n > context.settings.thresholds.most_for_cheap_factors && is_cheap(context))
    {
        return None;
    }
    let limits = problem.constraints.iter().map(|constraint| Limit::of(problem, constraint)).collect();
    let stage =
        Stage { task: Task::Minimise(objective), limits, level: 0, is_safeguarded: false, earlier_iterations: 0 };
    let earlier = start.and_then(|start| start.levels.first()).filter(|restart| restart.fits(n));
    let estimate = estimate(context, &stage, earlier, start.map(|start| &start.x[..]), Effort::Final).ok()?;
    work.gradients += estimate.gradients;
    let restart = estimate.is_finite.then_some(estimate.restart)?;
    let shortcuts = Shortcuts {
        estimate: Switch::Off,
        column_generation: Switch::Off,
        subspace: Switch::Off,
        ..context.settings.shortcuts
    };
    let settings = InteriorSettings { shortcuts, at_conflict: AtConflict::Stop, ..*context.settings };
    let start = WarmStart { x: restart.x.clone(), levels: vec![restart] };
    let mut count = tuning::FIRST_SUBSPACE.min(n / 3).max(1);
    while count < n.min(context.monitor.largest_working_set) {
        let pinned = with_the_rest_fixed(problem, &start.levels[0], count);
        let layout = Layout::new(&pinned, &|| context.monitor.stop_reason().is_some()).ok()?;
        let found = solve(&layout, &settings, Some(&start), context.monitor);
        work.append(&found.work);
        if found.levels[0].best.is_some() {
            // What was proven holds only with the other variables fixed.
            let level = LevelResult { lower_bound: None, support: None, ..found.levels[0].clone() };
            return Some(Solution { levels: vec![level], multipliers: vec![None; problem.constraints.len()], ..found });
        }
        tracing::debug!(remedy = "larger_subspace", count);
        count *= tuning::SUBSPACE_GROWTH;
    }
    None
}

/// Leaves `count` variables free, spread evenly over those that are off their bounds, or failing that over all.
fn with_the_rest_fixed(problem: &Problem, estimate: &Restart, count: usize) -> Problem {
    let Problem { lower, upper, .. } = problem;
    let x = problem.clamped(Some(&estimate.x));
    let (inside, at_a_bound): (Vec<usize>, Vec<usize>) =
        (0..x.len()).partition(|&j| lower[j] < x[j] && x[j] < upper[j]);
    let sample = |among: Vec<usize>, count: usize| {
        (0..count.min(among.len())).map(move |k| among[k * among.len() / count.min(among.len())])
    };
    let mut pinned = Problem { lower: x.clone(), upper: x, ..problem.clone() };
    for j in sample(at_a_bound, count.saturating_sub(inside.len())).chain(sample(inside, count)) {
        (pinned.lower[j], pinned.upper[j]) = (lower[j], upper[j]);
    }
    pinned
}
