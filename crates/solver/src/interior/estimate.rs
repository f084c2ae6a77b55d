//! A rough solution from the descent, to show which variables are open and which limits bind. The interior point
//! method starts there, and nothing that it proves depends on it.

use super::context::Context;
use super::formulation::{Family, Limit, Program, Stage, Task};
use super::start::{fingerprint, first_variables, magnitude};
use super::tuning;
use crate::descent::{Approximate, Demand, Descent, Exact, Lagrangian, ROUNDS_IN_A_CYCLE, SOFT};
use crate::warm_start::Restart;
use crate::{Function, Sum};

pub struct Estimate {
    pub restart: Restart,
    /// Whether it nearly meets the limits that are not elastic.
    pub is_plausible: bool,
    pub gradients: u64,
}

/// Where the program keeps the multipliers of one branch of a limit.
enum Home<'a> {
    Rows(&'a Family),
    Function(usize),
}

/// For each branch of each limit: the limit, the branch, and its home.
fn homes<'a>(stage: &Stage, program: &'a Program) -> Vec<(usize, usize, Home<'a>)> {
    let mut families = program.families.iter().filter(|family| family.limit.is_some());
    let mut functions = (1..program.functions.len()).filter(|&k| program.functions[k].limit.is_some());
    let mut homes = Vec::new();
    for (index, limit) in stage.limits.iter().enumerate() {
        for (branch, sum) in limit.function.branches.iter().enumerate() {
            let home = match program.layout.problem.row_limit(sum) {
                Some(_) => families.next().map(Home::Rows),
                None => functions.next().map(Home::Function),
            };
            homes.extend(home.map(|home| (index, branch, home)));
        }
    }
    homes
}

/// Whether averaging takes most of the matrix away. It does for photons' scatter, and not for protons.
pub fn has_much_scatter(context: Context) -> bool {
    let whole: usize = context.layout.blocks.iter().map(|block| block.tiles.bytes()).sum();
    Approximate::expected_bytes(context.layout) as f64 <= tuning::MOST_AVERAGED_SHARE * whole as f64
}

fn lagrangian<'a>(
    context: Context,
    stage: &Stage,
    matrix: &'a Approximate,
    objective: &'a Function,
    x: &[f64],
) -> Lagrangian<'a> {
    let r = context.layout.product(x);
    let size_of = |sum: &Sum| magnitude(context, sum, &r, tuning::ESTIMATE_RESIDUAL);
    let size_of_limit = |limit: &Limit| {
        let size = |sum: &Sum| match context.layout.problem.row_limit(sum) {
            Some(term) => context.term_size(term, &r),
            None => size_of(sum).max((limit.bound - sum.constant).abs()),
        };
        limit.function.branches.iter().map(size).fold(0.0, f64::max)
    };
    let elastic =
        stage.limits.iter().filter_map(|limit| Some(limit.weight? * size_of_limit(limit))).fold(0.0, f64::max);
    let scale = objective.branches.iter().map(size_of).fold(tuning::ELASTIC_MISS * elastic, f64::max);
    let demand = |limit: &Limit| {
        let hard = Demand::hard(limit.bound + limit.widening, size_of_limit(limit));
        Demand { weight: limit.weight.map_or(f64::INFINITY, |weight| weight * hard.size / scale), ..hard }
    };
    let demands = Vec::from_iter(stage.limits.iter().map(demand));
    let mut lagrangian = Lagrangian::new(matrix, objective, scale, demands.into_iter(), r);
    lagrangian.scale_penalties(SOFT);
    lagrangian
}

/// For the first level. Goes on from `earlier` or `guess`, if there is one. `None` if it was stopped, or overflowed.
pub fn estimate(context: Context, stage: &Stage, earlier: Option<&Restart>, guess: Option<&[f64]>) -> Option<Estimate> {
    let (layout, program, nothing) = (context.layout, &Program::new(context, stage, &[]), Function::zero());
    let objective = if let Task::Minimise(objective) = stage.task { objective } else { &nothing };
    let (matrix, homes) = (Approximate::new(layout), homes(stage, program));
    let x = first_variables(context, program, earlier.map(|earlier| &earlier.x[..]).or(guess), 0.0);
    let mut lagrangian = lagrangian(context, stage, &matrix, objective, &x);
    for (limit, branch, home) in &homes {
        let known = earlier.and_then(|earlier| match home {
            Home::Rows(family) => earlier.multipliers(program, family),
            Home::Function(k) => {
                (earlier.functions.len() + 1 == program.functions.len()).then(|| vec![earlier.functions[k - 1]])
            }
        });
        known.iter().for_each(|known| lagrangian.penalties[*limit].set_multipliers(*branch, known));
    }
    let mut descent = Descent::new(lagrangian, x);
    let fewest = tuning::FEWEST_CYCLES / if earlier.is_some() { 2 } else { 1 };
    for cycle in 1..=tuning::MOST_CYCLES {
        // The first has every variable open, so its steps cost the most.
        descent.cycle(ROUNDS_IN_A_CYCLE / if cycle == 1 { 2 } else { 1 }, Exact::AllRows, context.monitor).ok()?;
        let open = descent.x.iter().zip(&layout.problem.lower).filter(|(x, lower)| x > lower).count();
        let is_enough = (open as f64).powi(3) < tuning::FACTOR_WORK_PER_BYTE * (cycle * matrix.bytes) as f64;
        if is_enough && cycle >= fewest {
            break;
        }
    }

    let (mut functions, mut rows) = (vec![0.0; program.functions.len() - 1], Vec::new());
    for (k, weight) in
        (1..program.functions.len()).filter(|&k| program.is_branch(k)).zip(descent.lagrangian.branch_weights())
    {
        functions[k - 1] = *weight;
    }
    for (limit, branch, home) in homes {
        let multipliers = descent.lagrangian.penalties[limit].multipliers(branch);
        match home {
            Home::Rows(family) => {
                rows.push((fingerprint(program, family), (0..).zip(multipliers).filter(|row| row.1 > 0.0).collect()))
            }
            Home::Function(k) => functions[k - 1] = multipliers[0],
        }
    }
    let (is_finite, Descent { lagrangian, x, gradient, .. }) = (descent.is_finite(), descent);
    let mut hard = lagrangian.penalties.iter().filter(|penalty| penalty.demand.weight.is_infinite());
    is_finite.then(|| Estimate {
        restart: Restart { x, reduced_costs: gradient, objective: lagrangian.objective(), functions, rows },
        is_plausible: hard.all(|penalty| penalty.mean_violation(layout, &lagrangian.r) < tuning::PLAUSIBLE_VIOLATION),
        gradients: lagrangian.gradients,
    })
}
