//! A rough solution from a first-order method, to show which variables are open and which limits bind. The interior
//! point method starts there, and nothing that it proves depends on it.
//!
//! `lagrangian` makes one function of the stage, and `quasi_newton` minimises that over the bounds, with products
//! from an averaged matrix. Between its steps the multipliers are updated (Hestenes, 1969; Powell, 1969).

mod lagrangian;
mod quasi_newton;

use super::context::Context;
use super::formulation::{Program, Stage};
use super::start::first_variables;
use super::tuning;
use crate::layout::Layout;
use crate::linalg::{Averaged, AveragedStack, Interrupted};
use crate::warm_start::Restart;
use lagrangian::Lagrangian;
use quasi_newton::QuasiNewton;

pub struct Estimate {
    pub restart: Restart,
    pub is_finite: bool,
    /// Whether it nearly meets the limits.
    pub is_plausible: bool,
    pub gradients: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// Enough to show the open variables.
    Rough,
    /// Most variables will stay where it leaves them.
    Final,
}

fn averaged_blocks<'a>(layout: &'a Layout) -> Vec<(&'a Averaged, usize)> {
    let blocks = layout.blocks.iter().zip(&layout.block_operands);
    blocks
        .map(|(block, &operand)| {
            (block.averaged(&layout.problem.operands[operand].column_peaks, layout.isa), operand.number() as usize)
        })
        .collect()
}

/// Whether averaging takes most of the matrix away. It does for photons' scatter, and not for protons.
pub fn is_cheap(context: Context) -> bool {
    let averaged: usize = averaged_blocks(context.layout).iter().map(|block| block.0.bytes()).sum();
    let whole: usize = context.layout.blocks.iter().map(|block| block.tiles.bytes()).sum();
    averaged as f64 <= tuning::MOST_AVERAGED_SHARE * whole as f64
}

/// Goes on from `earlier` or `guess`, if there is one.
pub fn estimate(
    context: Context,
    stage: &Stage,
    earlier: Option<&Restart>,
    guess: Option<&[f64]>,
    effort: Effort,
) -> Result<Estimate, Interrupted> {
    let (layout, program) = (context.layout, &Program::new(context, stage, &[]));
    let interrupt = || context.monitor.stop_reason().is_some();
    let peaks: Vec<&[f64]> =
        layout.problem.operands.ids().map(|id| &layout.problem.operands[id].column_peaks[..]).collect();
    let blocks = averaged_blocks(layout);
    let matrix = AveragedStack::new(&layout.stack, &blocks, &peaks);
    let bytes = blocks.iter().map(|block| block.0.bytes()).sum::<usize>() as f64;
    let x = first_variables(context, program, earlier.map(|earlier| &earlier.x[..]).or(guess), 0.0);
    let r = matrix.product(&x);
    let mut lagrangian = Lagrangian::new(context, stage, program, &r, earlier);
    let mut search = QuasiNewton::new(&matrix, program, &lagrangian, x, r);
    let fewest =
        if earlier.is_none() && effort == Effort::Rough { tuning::FEWEST_COLD_CYCLES } else { tuning::FEWEST_CYCLES };
    let mut before = f64::INFINITY;
    for cycle in 1..=tuning::MOST_CYCLES {
        for round in 0..tuning::ROUNDS_IN_A_CYCLE {
            for _ in 0..tuning::STEPS_IN_A_ROUND {
                if interrupt() {
                    return Err(Interrupted);
                }
                search.step(&lagrangian);
            }
            // In the middle of a cycle, so that it ends settled.
            let is_corrected = 2 * (round + 1) == tuning::ROUNDS_IN_A_CYCLE;
            if is_corrected {
                search.r = layout.product(&search.x);
            }
            lagrangian.update_multipliers(&search.r);
            search.refresh(&lagrangian, is_corrected);
        }
        let (objective, violation, open) =
            (lagrangian.objective(&search.r), lagrangian.violation(&search.r), search.open());
        let is_enough = match effort {
            Effort::Rough => (open as f64).powi(3) < tuning::FACTOR_WORK_PER_BYTE * cycle as f64 * bytes,
            Effort::Final => {
                (before - objective).abs() < tuning::SETTLED_GAPS * context.settings.gap * objective.abs()
                    && violation < tuning::SETTLED_VIOLATION
            }
        };
        if is_enough && cycle >= fewest {
            break;
        }
        before = objective;
    }
    let is_finite = search.gradient.iter().chain(&search.x).all(|value| value.abs() < tuning::OVERFLOW);
    let is_plausible = is_finite && lagrangian.violation(&search.r) < tuning::PLAUSIBLE_VIOLATION;
    let QuasiNewton { x, r, gradient, gradients, .. } = search;
    Ok(Estimate { restart: lagrangian.restart(x, &r, gradient), is_finite, is_plausible, gradients })
}
