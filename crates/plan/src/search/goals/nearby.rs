//! The voxels that a proof about one goal needs. Only those that share beamlets with the goal's structure stand in
//! its way, and they are a small part of a patient.

use crate::search::reach::Reach;
use crate::search::session::Point;
use isodose_solver::Term;

/// Rows of each held limit that are kept for sharing the most dose with the goal's structure.
const MOST_COUPLED: f64 = 200.0;
/// Rows of each held limit that are kept for being nearest to it in the plan at hand, weighed by that coupling.
const MOST_BINDING: f64 = 120.0;
/// Rows spread evenly over the targets. Under an upper limit they hold every beamlet down.
const SAMPLED: f64 = 300.0;
/// A row this share of its dose from a limit counts half as binding as one at it.
const BINDING_WIDTH: f64 = 0.02;

fn keep_highest(rows: &[u32], score: impl Fn(usize) -> f64, count: f64, kept: &mut [bool]) {
    let mut ranked: Vec<(f64, u32)> = rows.iter().enumerate().map(|(place, &row)| (score(place), row)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    ranked.iter().take(count as usize).for_each(|&(_, row)| kept[row as usize] = true);
}

fn term_of<'a>(reach: &'a Reach, limit: usize) -> &'a Term {
    &reach.base.terms[reach.limits[limit].terms[0]]
}

fn residuals_of(term: &Term, point: &Point) -> Vec<f64> {
    term.residuals_at(&point.products)
}

/// Each row's dose from the beamlets that reach the part of the subject that misses its goal, or most nearly does.
fn coupling(reach: &Reach, subject: usize, point: &Point) -> Vec<f64> {
    let (operands, term) = (&reach.base.operands, term_of(reach, subject));
    let residuals = residuals_of(term, point);
    let least = residuals.iter().copied().fold(f64::NEG_INFINITY, f64::max).min(0.0);
    operands[reach.base.main_operand]
        .matrix
        .product(&operands[term.operand].matrix.combine_rows(&term.rows, |place| f64::from(residuals[place] >= least)))
}

/// For each row of the matrix, whether the premises of a bound on the limit `subject` keep it.
/// `breadth` is a factor on the numbers of rows above.
pub fn nearby_rows(reach: &Reach, subject: usize, held: &[usize], point: &Point, breadth: f64) -> Vec<bool> {
    let coupling = coupling(reach, subject, point);
    let (mut kept, mut in_targets) = (vec![false; coupling.len()], Vec::new());
    for &limit in held.iter().filter(|&&limit| term_of(reach, limit).operand == reach.base.main_operand) {
        let (term, residuals) = (term_of(reach, limit), residuals_of(term_of(reach, limit), point));
        let coupled = |place: usize| coupling[term.rows[place] as usize];
        let binding = |place: usize| 0.5f64.powf(-residuals[place].min(0.0) / (BINDING_WIDTH * term.offsets[0].abs()));
        keep_highest(&term.rows, |place| coupled(place) * binding(place), breadth * MOST_BINDING, &mut kept);
        // An organ's limit stands in the way of a target's goal, and the other way round.
        if term.sign != term_of(reach, subject).sign {
            keep_highest(&term.rows, coupled, breadth * MOST_COUPLED, &mut kept);
        }
        in_targets.extend(term.rows.iter().filter(|_| term.sign < 0.0));
    }
    let own = term_of(reach, subject);
    in_targets.extend(own.rows.iter().filter(|_| own.operand == reach.base.main_operand && own.sign < 0.0));
    in_targets.sort_unstable();
    in_targets.dedup();
    let stride = (in_targets.len() as f64 / (breadth * SAMPLED)).ceil().max(1.0);
    in_targets.into_iter().step_by(stride as usize).for_each(|row: u32| kept[row as usize] = true);

    kept
}
