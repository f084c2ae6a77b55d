//! The voxels that a proof about one goal needs. Only those that share beamlets with the goal's structure stand in
//! its way, and they are a small part of a patient.

use super::question::Question;
use isodose_solver::Term;

/// Rows of each held limit that are kept for sharing the most dose with the goal's structure, and as many for being
/// nearest to that limit in the plan at hand, weighed by that coupling. Twice as many are spread evenly over the
/// targets, where under an upper limit they hold every beamlet down.
const ROWS: f64 = 60.0;
/// The subject keeps its worst rows: as many as another limit, and this many more for each that is exempt.
const OWN_FOR_EACH_EXEMPT: f64 = 2.0;
/// A row this share of its dose from a limit counts half as binding as one at it.
const BINDING_WIDTH: f64 = 0.02;
/// A bound that is shown keeps this many times those rows. With all of them it gains under 0.5 Gy, at six times the cost.
const WIDE: f64 = 10.0;

fn keep_highest(rows: &[u32], score: impl Fn(usize) -> f64, count: f64, kept: &mut [bool]) {
    let mut ranked: Vec<(f64, u32)> = rows.iter().enumerate().map(|(place, &row)| (score(place), row)).collect();
    if (count as usize) < ranked.len() {
        ranked.select_nth_unstable_by(count as usize, |a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    }
    ranked.iter().take(count as usize).for_each(|&(_, row)| kept[row as usize] = true);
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

/// For each voxel, whether it takes part in a proof from the limits `held`.
pub fn nearby_rows(question: &Question, held: &[usize], is_wide: bool) -> Vec<bool> {
    let count = ROWS * if is_wide { WIDE } else { 1.0 };
    let Question { plan, requirements, subject, point } = *question;
    let term_of = |limit: usize| requirements.limits[limit].first_term(&plan.problem);
    let (own, coupling) = (term_of(subject), coupling(question, term_of(subject)));
    let (mut kept, mut in_targets) = (vec![false; coupling.len()], Vec::new());
    for term in held.iter().map(|&limit| term_of(limit)).filter(|term| plan.quantities.is_by_voxel(term.operand)) {
        let residuals = term.residuals_at(&point.products);
        let coupled = |place: usize| coupling[term.rows[place] as usize];
        let binding = |place: usize| 0.5f64.powf(-residuals[place].min(0.0) / (BINDING_WIDTH * term.offsets[0].abs()));
        keep_highest(&term.rows, |place| coupled(place) * binding(place), count, &mut kept);
        // An organ's limit stands in the way of a target's goal, and the other way round.
        if term.sign != own.sign {
            keep_highest(&term.rows, coupled, count, &mut kept);
        }
        in_targets.extend(term.rows.iter().filter(|_| term.sign < 0.0));
    }
    if plan.quantities.is_by_voxel(own.operand) {
        let (limit, residuals) = (&requirements.limits[subject], own.residuals_at(&point.products));
        let exempt = if limit.is_in_volume { limit.miss(&plan.problem, &point.products) } else { limit.share };
        let count = count + OWN_FOR_EACH_EXEMPT * exempt * own.rows.len() as f64;
        keep_highest(&own.rows, |place| residuals[place], count, &mut kept);
    }
    in_targets.sort_unstable();
    in_targets.dedup();
    let stride = (in_targets.len() as f64 / (2.0 * count)).ceil().max(1.0);
    in_targets.into_iter().step_by(stride as usize).for_each(|row: u32| kept[row as usize] = true);
    kept
}
