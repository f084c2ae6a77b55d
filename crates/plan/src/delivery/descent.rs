//! Optimises a technique's variables by Adam on the augmented Lagrangian, with the prices of planning from goals.
//!
//! A round ends by placing the Lagrangian at the exposure of the rounded control points, with the exact matrix. The
//! plan that is returned is one of those, so nothing that follows can break a limit.

use super::attribution;
use super::beam_on_time;
use super::closing::{Closing, Shortfall};
use super::motion::Motion;
use super::variables::{Gradient, Variables};
use crate::cause::Cause;
use crate::goals::Demands;
use crate::lower::Treatment;
use crate::search::Session;
use isodose_solver::descent::{Approximate, Follower};
use isodose_solver::linalg::vector::{difference, scaled};

/// Steps in a round while the plan takes shape, and while it closes. The exact matrix costs about as much as five.
const SHAPING_STEPS: usize = 20;
const CLOSING_STEPS: usize = 10;
/// After so many steps, the multipliers go this share of the way to their new estimates.
const STEPS_BETWEEN_UPDATES: usize = 5;
const MULTIPLIER_RATE: f64 = 0.25;
/// The shares of the shaping after which the exempt voxels no longer trade places, and the variables are pruned.
const TRADING_ENDS: f64 = 0.5;
const PRUNING_COMES: f64 = 0.7;
/// In this share of the first shaping, or at most so many rounds, each round makes the limits stiffer by the factor.
const STIFFENING_SHARE: f64 = 0.4;
const MOST_STIFFENING_ROUNDS: usize = 8;
const STIFFENING: f64 = 1.45;
/// The pace at which the shaping ends. It falls by the factor in each closing round, to a fifth in all.
const CLOSING_PACE: f64 = 0.04;
const CLOSING_SLOWDOWN: f64 = 0.95;
const MOST_CLOSING_ROUNDS: i32 = 30;
/// While anything essential is broken, the plan is shaped again at this pace. Each time takes so many rounds more, and
/// lets the broken limits stay so many times stiffer.
const MOST_REPEATS: usize = 3;
const REPEAT_PACE: f64 = 0.7;
const REPEAT_ROUNDS: usize = 16;
const REPEAT_STIFFENING: f64 = 4.0;
/// The MU of open fields cost this share of the last level, so that no MU are spent for nothing.
const MU_PRICE: f64 = 0.005;
/// The plan's MU are aimed this share under a limit on them.
const MU_INSET: f64 = 0.002;
/// The curvature of that limit's penalty, in objectives for a squared excess of the whole limit.
const MU_STIFFNESS: f64 = 100.0;

/// A plan as the machine gives it.
pub struct Candidate<'a> {
    pub motions: Vec<Motion<'a>>,
    /// Each beamlet's MU in one fraction.
    pub exposure: Vec<f64>,
    pub mu: f64,
}

pub struct Descent<'a, 'b> {
    variables: Box<dyn Variables<'a> + 'a>,
    demands: &'b Demands,
    follower: Follower<'b>,
    closing: Closing<'b>,
    /// MU for one unit of fluence.
    unit: f64,
    /// The objective's size.
    size: f64,
    /// What each MU costs whatever their limit, and that limit's multiplier.
    mu_price: f64,
    mu_multiplier: f64,
    latest: Candidate<'a>,
    best: Option<(Shortfall, Candidate<'a>)>,
}

impl<'a> Candidate<'a> {
    pub fn of(variables: &dyn Variables<'a>, beamlets: usize) -> Self {
        let motions: Vec<Motion> = variables.motions().into_iter().map(Motion::rounded).collect();
        let mut exposure = vec![0.0; beamlets];
        motions.iter().for_each(|motion| motion.expose(&mut exposure));
        Self { mu: motions.iter().map(Motion::mu).sum(), motions, exposure }
    }
}

impl<'a, 'b> Descent<'a, 'b> {
    /// `open_mu` is about what the beams would take with no modulation.
    pub fn new(
        variables: Box<dyn Variables<'a> + 'a>,
        demands: &'b Demands,
        matrix: &'b Approximate<'b>,
        treatment: &Treatment,
        open_mu: f64,
    ) -> Self {
        let unit = treatment.mu_per_unit();
        let latest = Candidate::of(&*variables, demands.problem.variables());
        let r = matrix.layout.product(&scaled(unit.recip(), &latest.exposure));
        let (lagrangian, size) = demands.lagrangian(matrix.layout, &r);
        Self {
            variables,
            demands,
            follower: Follower::new(matrix, lagrangian, r),
            closing: Closing::new(demands),
            unit,
            size,
            mu_price: beam_on_time::weight(&demands.time_terms, treatment) / unit
                + MU_PRICE * demands.last_size / open_mu,
            mu_multiplier: 0.0,
            latest,
            best: None,
        }
    }

    /// The best plan, and what most likely keeps it from the `ideal` exposure.
    pub fn run(mut self, rounds: usize, ideal: &[f64], session: &mut Session) -> (Candidate<'a>, Cause) {
        let cause = match self.optimise(rounds, session) {
            None => Cause::Stopped,
            Some(()) if self.mu_force(self.latest.mu) * self.latest.mu > self.size => Cause::BeamOnTime,
            Some(()) => {
                let Candidate { motions, exposure, .. } = &self.latest;
                attribution::likeliest(&*self.variables, motions, &self.follower.gradient(), exposure, ideal)
            }
        };
        (self.best.map_or(self.latest, |best| best.1), cause)
    }

    /// Here and below, `None` means that the run was stopped.
    fn optimise(&mut self, rounds: usize, session: &mut Session) -> Option<()> {
        self.shape(rounds, 1.0, ((STIFFENING_SHARE * rounds as f64) as usize).min(MOST_STIFFENING_ROUNDS), session)?;
        self.close(session)?;
        for repeat in 1..=MOST_REPEATS {
            if self.best.as_ref().is_some_and(|best| !best.0.is_essential) {
                break;
            }
            self.closing.relax(&mut self.follower.lagrangian, REPEAT_STIFFENING.powi(repeat as i32));
            self.change(|variables| variables.release());
            self.shape(rounds.max(repeat * REPEAT_ROUNDS), REPEAT_PACE, 0, session)?;
            self.close(session)?;
        }
        Some(())
    }

    /// The pace falls from `pace` to the closing one, slowly at first. In the last `stiffening` rounds the limits get
    /// their full stiffness, and before those they are softer, so that the objective can make headway.
    fn shape(&mut self, rounds: usize, pace: f64, stiffening: usize, session: &mut Session) -> Option<()> {
        let pace_at = |round: usize| pace + (CLOSING_PACE - pace) * (round as f64 / rounds as f64).powi(2);
        self.stiffen(STIFFENING.powi(-(stiffening as i32)));
        for round in 0..rounds {
            self.follower.lagrangian.may_trade_exemptions = (round as f64) < TRADING_ENDS * rounds as f64;
            if round == (PRUNING_COMES * rounds as f64) as usize {
                self.change(|variables| variables.prune());
            }
            if round + stiffening >= rounds {
                self.stiffen(STIFFENING);
            }
            self.round(SHAPING_STEPS, [pace_at(round), pace_at(round + 1)], session)?;
            // While the limits are soft, the approximate matrix drifts too little to be corrected in every round.
            if round % 2 == 1 || round + stiffening >= rounds || stiffening == 0 {
                self.place();
            }
        }
        Some(())
    }

    fn stiffen(&mut self, factor: f64) {
        self.follower.lagrangian.penalties.iter_mut().for_each(|penalty| penalty.stiffen(factor));
    }

    /// Small steps, until every limit holds or has given way.
    fn close(&mut self, session: &mut Session) -> Option<()> {
        for round in 0..=MOST_CLOSING_ROUNDS {
            let products = self.follower.products();
            let (shortfall, may_gain) =
                self.closing.press(&mut self.follower.lagrangian, &products, self.latest.mu / self.unit);
            if self.best.as_ref().is_none_or(|best| shortfall <= best.0) {
                self.best = Some((shortfall, self.candidate()));
            }
            if !may_gain || round == MOST_CLOSING_ROUNDS {
                break;
            }
            self.round(CLOSING_STEPS, [CLOSING_PACE * CLOSING_SLOWDOWN.powi(round); 2], session)?;
            self.place();
        }
        Some(())
    }

    /// Steps at a pace that goes evenly from one value to another.
    fn round(&mut self, steps: usize, [from, to]: [f64; 2], session: &mut Session) -> Option<()> {
        let (mut fluence, mut mu) = self.fluence_and_mu();
        for step in 0..steps {
            if session.stop_reason().is_some() {
                return None;
            }
            if step % STEPS_BETWEEN_UPDATES == 0 {
                self.follower.update(MULTIPLIER_RATE);
                self.mu_multiplier += MULTIPLIER_RATE * (self.mu_force(mu) - self.mu_multiplier);
            }
            let of_beamlets = scaled(self.unit.recip(), &self.follower.gradient());
            let gradient = Gradient { of_beamlets, of_mu: self.mu_price + self.mu_force(mu) };
            self.variables.step(&gradient, from + (to - from) * step as f64 / steps as f64);
            let before = std::mem::take(&mut fluence);
            (fluence, mu) = self.fluence_and_mu();
            self.follower.move_by(&difference(&fluence, &before));
        }
        let violations = self.follower.lagrangian.penalties.iter().map(|penalty| penalty.worst - penalty.give);
        session.count_iteration(steps as u64, None, violations.fold(0.0, f64::max));
        Some(())
    }

    fn place(&mut self) {
        self.latest = self.candidate();
        self.follower.place_at(&scaled(self.unit.recip(), &self.latest.exposure));
    }

    /// Changes the variables other than by a step.
    fn change(&mut self, change: fn(&mut dyn Variables<'a>)) {
        let (before, _) = self.fluence_and_mu();
        change(&mut *self.variables);
        self.follower.move_by(&difference(&self.fluence_and_mu().0, &before));
    }

    fn candidate(&self) -> Candidate<'a> {
        Candidate::of(&*self.variables, self.demands.problem.variables())
    }

    fn fluence_and_mu(&self) -> (Vec<f64>, f64) {
        let mut exposure = vec![0.0; self.demands.problem.variables()];
        let mu = self.variables.expose(&mut exposure);
        (scaled(self.unit.recip(), &exposure), mu)
    }

    /// What the limit on the MU adds to the price of each.
    fn mu_force(&self, mu: f64) -> f64 {
        let most = (self.unit * self.demands.most_time).max(f64::MIN_POSITIVE.cbrt());
        (self.mu_multiplier + MU_STIFFNESS * self.size / most * (mu / most - 1.0 + MU_INSET)).max(0.0)
    }
}
