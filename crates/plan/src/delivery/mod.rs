//! From an ideal fluence to what a machine can deliver.
//!
//! `collimator` lays the leaves over each beam. A technique, `sliding_window`, `step_and_shoot` or `vmat`, has
//! `variables` that begin at a `start`. The `descent` optimises them against the model, and `closing` presses on the
//! limits that are left. The variables give a `motion`, from which alone the fluence and each `field` are worked out.
//! Where that misses a limit, `attribution` finds the `cause`.
//!
//! Particles have no leaves. `spots` gives each spot no MU, or at least the machine's least.

mod arc_limits;
mod attribution;
mod beam_on_time;
mod closing;
mod collimator;
mod descent;
mod field;
mod motion;
mod outside_matrix;
mod places;
mod sliding_window;
mod spots;
mod start;
mod static_pair;
mod step_and_shoot;
mod sweep;
mod variables;
mod vmat;

use crate::cause::Cause;
pub use beam_on_time::with_true_mu;
pub use field::{ControlPoint, Field};
pub use outside_matrix::OutsideMatrix;
pub use spots::{Scanned, scan};

use super::goals::{Demands, with_bound_of};
use super::lower::{Plan, Treatment};
use super::model::Technique;
use super::search::{Point, Session};
use collimator::Collimator;
use descent::{Candidate, Descent};
use isodose_solver::descent::Approximate;
use isodose_solver::linalg::vector::{max_abs, scaled};
use isodose_solver::{Layout, Solution, StopReason};
use motion::Motion;
use sliding_window::SlidingWindow;
use start::Start;
use step_and_shoot::StepAndShoot;
use variables::Variables;
use vmat::Vmat;

/// In Gy. An ideal fluence that gives no voxel more is best delivered by no field at all.
const NO_DOSE: f64 = 1e-4;
/// Rounds that shape the plan. A fluence from goals is smooth, and so starts near to what leaves can give
/// at a fixed gantry.
const ROUNDS_FROM_GOALS: usize = 8;
const ROUNDS: usize = 20;
/// A small case takes more, up to the limit.
const MOST_ROUNDS: usize = 100;

/// What the leaves do.
pub struct Delivered {
    pub fields: Vec<Field>,
    /// Of any limit that the ideal fluence keeps and the fields do not.
    pub cause: Cause,
    pub outside_matrix: OutsideMatrix,
    pub ideal: Point,
}

impl Delivered {
    pub fn mu(&self) -> f64 {
        self.fields.iter().map(|field| field.mu).sum()
    }
}

fn optimise<'a>(
    plan: &Plan,
    treatment: &'a Treatment,
    collimators: &'a [Collimator],
    ideal: &Point,
    session: &mut Session,
) -> (Candidate<'a>, Cause) {
    let ideal_mu = scaled(treatment.mu_per_unit(), &ideal.x);
    let start = Start::new(collimators, &ideal_mu, plan.problem.column_peaks());
    let variables: Box<dyn Variables> = match treatment.technique {
        Technique::SlidingWindow => Box::new(SlidingWindow::new(&start)),
        Technique::Vmat => Box::new(Vmat::new(&start, collimators, treatment, plan.problem.column_peaks())),
        Technique::StepAndShoot | Technique::SpotScanning => Box::new(StepAndShoot::new(&start, treatment)),
    };
    let demands = Demands::new(plan, ideal, true);
    let Ok(layout) = Layout::new(&demands.problem, &session.silent()) else {
        return (Candidate::of(&*variables, plan.variables()), Cause::Stopped);
    };
    let (matrix, open_mu) = (Approximate::new(&layout), start.usual_mu * start.beams.len() as f64);
    let fewest =
        if plan.tiers.is_empty() || treatment.technique == Technique::Vmat { ROUNDS } else { ROUNDS_FROM_GOALS };
    let rounds = matrix.spare_rounds().clamp(fewest, MOST_ROUNDS);
    Descent::new(variables, &demands, &matrix, treatment, open_mu).run(rounds, &ideal_mu, session)
}

/// Also returns the fluence that the fields give, with only the claims that hold for it.
pub fn deliver(plan: &Plan, treatment: &Treatment, ideal: Solution, session: &mut Session) -> (Delivered, Solution) {
    let point = Point::new(&plan.problem, ideal.x.clone());
    let gives_dose = max_abs(&point.products[plan.problem.main_operand]) > NO_DOSE;
    let collimators = treatment.maps.iter().filter(|_| gives_dose).map(|map| Collimator::new(map, treatment));
    let collimators: Vec<Collimator> = collimators.filter(|collimator| !collimator.strips.is_empty()).collect();
    session.announce("what the leaves can deliver".into());
    let (Candidate { motions, exposure, .. }, cause) = optimise(plan, treatment, &collimators, &point, session);
    let x = scaled(treatment.mu_per_unit().recip(), &exposure);
    let mut solution = Solution::new(&plan.problem, x, session.stop_reason().unwrap_or(StopReason::Converged));
    solution.levels.iter_mut().zip(&ideal.levels).for_each(|(level, ideal)| level.work = ideal.work);
    let solution = with_bound_of(ideal, solution);
    let field = |motion: &Motion| Field::new(motion, &treatment.setups[motion.collimator.map.beam as usize]);
    let fields = motions.iter().map(field).collect();
    (Delivered { fields, cause, outside_matrix: OutsideMatrix::of(&motions), ideal: point }, solution)
}
