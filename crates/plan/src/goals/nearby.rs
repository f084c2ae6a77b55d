//! The voxels that a proof about one goal needs. Only those that share beamlets with the goal's structure stand in
//! its way, and they are a small part of a patient.

use super::question::Question;
use isodose_solver::{OperandId, PerOperand, Term};
use itertools::Itertools;

/// Rows that are kept for binding in the plan at hand, weighed by the dose that they share with the goal's structure.
/// Half as many are spread evenly over the targets, where under an upper limit they hold every beamlet down.
const ROWS: f64 = 250.0;
/// A tight bound keeps this many times those. With all rows it gains under 0.5 Gy, at six times the cost.
const WIDE: f64 = 8.0;
/// The subject keeps its worst rows: a quarter of that count, and this many more for each that is exempt.
const OWN_FOR_EACH_EXEMPT: f64 = 2.0;
/// A row this share of the prescription from a limit counts half as binding as one at it.
const BINDING_WIDTH: f64 = 0.004;

/// For each matrix, whether each of its rows takes part.
pub type Kept = PerOperand<Vec<bool>>;

fn keep_highest(scores: impl Iterator<Item = (f64, OperandId, u32)>, count: f64, kept: &mut Kept) {
    let highest = scores.k_largest_by(count as usize, |a, b| a.0.total_cmp(&b.0));
    highest.for_each(|(_, operand, row)| kept[operand][row as usize] = true);
}

/// Each row's dose from the beamlets that reach the part of the subject that misses its goal, or most nearly does.
fn coupling(Question { plan, point, .. }: &Question, term: &Term) -> Vec<f64> {
    let (operands, residuals) = (&plan.problem.operands, term.residuals_at(&point.products));
    let least = residuals.iter().copied().fold(f64::NEG_INFINITY, f64::max).min(0.0);
    let main = &operands[plan.problem.main_operand].matrix;
    let fluence = match plan.problem.curves.as_ref().filter(|curves| curves.of_means == term.operand) {
        Some(curves) => main.combine_rows(&curves.means[term.rows[0] as usize].rows, |_| 1.0),
        None if plan.quantities.is_by_voxel(term.operand) => {
            main.combine_rows(&term.rows, |place| f64::from(residuals[place] >= least))
        }
        None => operands[term.operand].matrix.combine_rows(&term.rows, |_| 1.0),
    };
    main.product(&fluence)
}

/// For a proof from the limits `held`.
pub fn nearby_rows(question: &Question, held: &[usize]) -> Kept {
    let Question { plan, requirements, subject, point, is_tight } = *question;
    let count = ROWS * if is_tight { WIDE } else { 1.0 };
    let terms_of =
        |limit: usize| plan.limits[limit].function().terms().map(|term| &plan.problem.terms[term]).collect_vec();
    let (own, limit, products) = (terms_of(subject), &requirements.limits[subject], &point.products);
    let (coupling, width) = (coupling(question, own[0]), BINDING_WIDTH * requirements.dose);
    let mut kept: Kept =
        plan.problem.operands.ids().map(|id| vec![!plan.quantities.is_by_voxel(id); products[id].len()]).collect();
    let of_voxels =
        held.iter().map(|&limit| terms_of(limit)).filter(|terms| plan.quantities.is_by_voxel(terms[0].operand));
    let (of_voxels, mut scores) = (of_voxels.collect_vec(), products.map(|products| vec![0.0f64; products.len()]));
    for term in of_voxels.iter().flatten() {
        for (&row, residual) in term.rows.iter().zip(term.residuals_at(products)) {
            let score = &mut scores[term.operand][row as usize];
            *score = score.max(coupling[row as usize] * (residual.min(0.0) / width).exp2());
        }
    }
    // The rows of all limits and scenarios compete, since only one or two bind in any voxel.
    let of_operand = |id| scores[id].iter().zip(0..).map(move |(&score, row)| (score, id, row));
    keep_highest(plan.problem.operands.ids().flat_map(of_operand), count, &mut kept);
    let exempt = if limit.is_in_volume { limit.miss(&plan.problem, products) } else { limit.share };
    for term in own {
        let worst = term.residuals_at(products).into_iter().zip(&term.rows).map(|(e, &row)| (e, term.operand, row));
        keep_highest(worst, count / 4.0 + OWN_FOR_EACH_EXEMPT * exempt * term.rows.len() as f64, &mut kept);
    }
    let floors = of_voxels.iter().map(|terms| terms[0]).filter(|term| term.sign < 0.0);
    let in_targets = floors.flat_map(|term| &term.rows).sorted().dedup().collect_vec();
    let stride = (in_targets.len() as f64 / (count / 2.0)).ceil().max(1.0) as usize;
    for terms in &of_voxels {
        in_targets.iter().step_by(stride).for_each(|&&row| kept[terms[0].operand][row as usize] = true);
    }
    kept
}
