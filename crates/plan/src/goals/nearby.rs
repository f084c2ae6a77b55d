//! The voxels that a proof about one goal needs. Only those that share beamlets with the goal's structure stand in
//! its way, and they are a small part of a patient.

use super::question::Question;
use isodose_solver::{PerOperand, Products, Term};
use itertools::Itertools;

/// Rows of each held limit that are kept for sharing the most dose with the goal's structure, and as many for being
/// nearest to that limit in the plan at hand, weighed by that coupling. Twice as many are spread evenly over the
/// targets, where under an upper limit they hold every beamlet down.
const ROWS: f64 = 60.0;
/// The subject keeps its worst rows: as many as another limit, and this many more for each that is exempt.
const OWN_FOR_EACH_EXEMPT: f64 = 2.0;
/// A row this share of its dose from a limit counts half as binding as one at it.
const BINDING_WIDTH: f64 = 0.005;
/// A bound that is shown keeps this many times those rows. With all of them it gains under 0.5 Gy, at six times the cost.
const WIDE: f64 = 10.0;

/// For each matrix, whether each of its rows takes part.
pub type Kept = PerOperand<Vec<bool>>;

/// The rows of all the scenarios' terms compete, since only one or two bind in any voxel. `score` gets a row and its residual.
fn keep_highest(terms: &[&Term], products: &Products, score: impl Fn(u32, f64) -> f64, count: f64, kept: &mut Kept) {
    let scored = terms.iter().flat_map(|term| {
        term.rows
            .iter()
            .zip(term.residuals_at(products))
            .map(|(&row, residual)| (score(row, residual), term.operand, row))
    });
    scored
        .k_largest_by(count as usize, |a, b| a.0.total_cmp(&b.0))
        .for_each(|(_, operand, row)| kept[operand][row as usize] = true);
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
pub fn nearby_rows(question: &Question, held: &[usize], is_wide: bool) -> Kept {
    let (Question { plan, requirements, subject, point }, count) = (*question, ROWS * if is_wide { WIDE } else { 1.0 });
    let terms_of =
        |limit: usize| plan.limits[limit].function().terms().map(|term| &plan.problem.terms[term]).collect_vec();
    let (own, limit, products) = (terms_of(subject), &requirements.limits[subject], &point.products);
    let (coupling, mut in_targets) = (coupling(question, own[0]), Vec::new());
    let mut kept: Kept =
        plan.problem.operands.ids().map(|id| vec![!plan.quantities.is_by_voxel(id); products[id].len()]).collect();
    for terms in held.iter().map(|&limit| terms_of(limit)).filter(|terms| plan.quantities.is_by_voxel(terms[0].operand))
    {
        let width = BINDING_WIDTH * terms[0].offsets[0].abs();
        let binding = |row: u32, residual: f64| coupling[row as usize] * (residual.min(0.0) / width).exp2();
        keep_highest(&terms, products, binding, count, &mut kept);
        // An organ's limit stands in the way of a target's goal, and the other way round.
        if terms[0].sign != own[0].sign {
            keep_highest(&terms[..1], products, |row, _| coupling[row as usize], count, &mut kept);
        }
        in_targets.extend(terms[0].rows.iter().filter(|_| terms[0].sign < 0.0));
    }
    let exempt = if limit.is_in_volume { limit.miss(&plan.problem, products) } else { limit.share };
    for term in own {
        keep_highest(
            &[term],
            products,
            |_, residual| residual,
            count + OWN_FOR_EACH_EXEMPT * exempt * term.rows.len() as f64,
            &mut kept,
        );
    }
    let in_targets = in_targets.into_iter().sorted().dedup().collect_vec();
    let stride = (in_targets.len() as f64 / (2.0 * count)).ceil().max(1.0) as usize;
    for operand in
        held.iter().map(|&limit| terms_of(limit)[0].operand).filter(|&operand| plan.quantities.is_by_voxel(operand))
    {
        in_targets.iter().step_by(stride).for_each(|&row: &u32| kept[operand][row as usize] = true);
    }
    kept
}
