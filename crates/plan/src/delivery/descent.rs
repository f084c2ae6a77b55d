//! Optimises a technique's variables by Adam on the augmented Lagrangian, with the weights of planning from goals.
//!
//! A round ends by placing the Lagrangian at the exposure of the rounded control points, with the exact matrix. The
//! plan that is returned is one of those, so nothing that follows can break a limit.

use super::attribution;
use super::beam_on_time;
use super::closing::raise_penalties;
use super::motion::Motion;
use super::variables::{Gradient, Variables};
use crate::cause::Cause;
use crate::goals::Demands;
use crate::lower::Treatment;
use crate::search::{Score, Session};
use isodose_solver::descent::{Approximate, Exemption, Lagrangian, PENALTY_GROWTH};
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
/// In this share of the first shaping, or at most so many rounds, each round raises all the penalties.
const RISING_SHARE: f64 = 0.4;
const MOST_RISING_ROUNDS: usize = 7;
/// The pace at which the shaping ends. It falls by the factor in each closing round, to a fifth in all.
const CLOSING_PACE: f64 = 0.04;
const CLOSING_SLOWDOWN: f64 = 0.95;
const MOST_CLOSING_ROUNDS: i32 = 30;
/// While anything essential is broken, the plan is shaped again at this pace. Each time takes so many rounds more, and
/// lets the broken limits keep penalties so many times higher.
const MOST_REPEATS: usize = 3;
const REPEAT_PACE: f64 = 0.7;
const REPEAT_ROUNDS: usize = 16;
const REPEAT_GROWTH: f64 = 4.0;
/// The MU of open fields cost this share of the last level, so that no MU are spent for nothing.
const MU_WEIGHT: f64 = 0.005;
/// The plan's MU are aimed this share under a limit on them.
const MU_INSET: f64 = 0.002;
/// That limit's penalty parameter, in objectives for a squared excess of the whole limit.
const MU_PENALTY: f64 = 100.0;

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
    lagrangian: Lagrangian<'b>,
    /// MU for one unit of fluence.
    unit: f64,
    /// What each MU costs whatever their limit, and that limit's multiplier.
    mu_weight: f64,
    mu_multiplier: f64,
    latest: Candidate<'a>,
    /// With its misses, of which the first is that of the limit on the MU.
    best: Option<(Vec<(usize, f64)>, Candidate<'a>)>,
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
        let mut lagrangian = demands.lagrangian(matrix, &scaled(unit.recip(), &latest.exposure));
        lagrangian.update(0.0);
        Self {
            variables,
            demands,
            lagrangian,
            unit,
            mu_weight: beam_on_time::weight(&demands.time_terms, treatment) / unit
                + MU_WEIGHT * demands.last_size / open_mu,
            mu_multiplier: 0.0,
            latest,
            best: None,
        }
    }

    /// The best plan, and what most likely keeps it from the `ideal` exposure.
    pub fn run(mut self, rounds: usize, ideal: &[f64], session: &mut Session) -> (Candidate<'a>, Cause) {
        let cause = match self.optimise(rounds, session) {
            None => Cause::Stopped,
            Some(()) if self.mu_estimate(self.latest.mu) * self.latest.mu > self.demands.size => Cause::BeamOnTime,
            Some(()) => {
                let Candidate { motions, exposure, .. } = &self.latest;
                attribution::likeliest(&*self.variables, motions, &self.lagrangian.gradient(), exposure, ideal)
            }
        };
        (self.best.map_or(self.latest, |best| best.1), cause)
    }

    /// Here and below, `None` means that the run was stopped.
    fn optimise(&mut self, rounds: usize, session: &mut Session) -> Option<()> {
        self.shape(rounds, 1.0, ((RISING_SHARE * rounds as f64) as usize).min(MOST_RISING_ROUNDS), session)?;
        self.close(session)?;
        for repeat in 1..=MOST_REPEATS {
            let mut misses = self.best.iter().flat_map(|best| &best.0);
            if !misses.any(|&(rank, miss)| miss > 0.0 && rank <= self.demands.last_essential_rank) {
                break;
            }
            // Long steps need low penalties.
            let most = REPEAT_GROWTH.powi(repeat as i32);
            self.lagrangian.penalties.iter_mut().for_each(|penalty| penalty.set_raised(penalty.raised.min(most)));
            self.change(|variables| variables.release());
            self.shape(rounds.max(repeat * REPEAT_ROUNDS), REPEAT_PACE, 0, session)?;
            self.close(session)?;
        }
        Some(())
    }

    /// The pace falls from `pace` to the closing one, slowly at first. In the last `rising` rounds the penalties
    /// rise to their full values, and before those they are lower, so that the objective can make headway.
    fn shape(&mut self, rounds: usize, pace: f64, rising: usize, session: &mut Session) -> Option<()> {
        let pace_at = |round: usize| pace + (CLOSING_PACE - pace) * (round as f64 / rounds as f64).powi(2);
        self.lagrangian.scale_penalties(PENALTY_GROWTH.powi(-(rising as i32)));
        for round in 0..rounds {
            let is_early = (round as f64) < TRADING_ENDS * rounds as f64;
            self.lagrangian.exemption = if is_early { Exemption::Traded } else { Exemption::Worst };
            if round == (PRUNING_COMES * rounds as f64) as usize {
                self.change(|variables| variables.prune());
            }
            if round + rising >= rounds {
                self.lagrangian.scale_penalties(PENALTY_GROWTH);
            }
            self.round(SHAPING_STEPS, [pace_at(round), pace_at(round + 1)], session)?;
            // While the limits are soft, the approximate matrix drifts too little to be corrected in every round.
            if round % 2 == 1 || round + rising >= rounds || rising == 0 {
                self.place();
            }
        }
        Some(())
    }

    /// Small steps, until every limit holds or has given way.
    fn close(&mut self, session: &mut Session) -> Option<()> {
        for round in 0..=MOST_CLOSING_ROUNDS {
            let over_time = (self.latest.mu / self.unit / self.demands.most_time - 1.0).max(0.0);
            let mut misses = self.demands.requirements.misses(&self.demands.pursued, &self.lagrangian.products());
            let may_gain = raise_penalties(self.demands, &mut self.lagrangian, &misses) || over_time > 0.0;
            misses.insert(0, (0, over_time * self.demands.requirements.dose));
            if self.best.as_ref().is_none_or(|best| Score::of(&misses) <= Score::of(&best.0)) {
                self.best = Some((misses, self.candidate()));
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
                self.lagrangian.update(MULTIPLIER_RATE);
                self.mu_multiplier += MULTIPLIER_RATE * (self.mu_estimate(mu) - self.mu_multiplier);
            }
            let of_beamlets = scaled(self.unit.recip(), &self.lagrangian.gradient());
            let gradient = Gradient { of_beamlets, of_mu: self.mu_weight + self.mu_estimate(mu) };
            self.variables.step(&gradient, from + (to - from) * step as f64 / steps as f64);
            let before = std::mem::take(&mut fluence);
            (fluence, mu) = self.fluence_and_mu();
            self.lagrangian.move_by(&difference(&fluence, &before));
        }
        session.count_iteration(steps as u64, None, self.lagrangian.violation());
        Some(())
    }

    fn place(&mut self) {
        self.latest = self.candidate();
        self.lagrangian.place_at(&scaled(self.unit.recip(), &self.latest.exposure));
    }

    /// Changes the variables other than by a step.
    fn change(&mut self, change: fn(&mut dyn Variables<'a>)) {
        let (before, _) = self.fluence_and_mu();
        change(&mut *self.variables);
        self.lagrangian.move_by(&difference(&self.fluence_and_mu().0, &before));
    }

    fn candidate(&self) -> Candidate<'a> {
        Candidate::of(&*self.variables, self.demands.problem.variables())
    }

    fn fluence_and_mu(&self) -> (Vec<f64>, f64) {
        let mut exposure = vec![0.0; self.demands.problem.variables()];
        let mu = self.variables.expose(&mut exposure);
        (scaled(self.unit.recip(), &exposure), mu)
    }

    /// The multiplier estimate of the limit on the MU.
    fn mu_estimate(&self, mu: f64) -> f64 {
        let most = (self.unit * self.demands.most_time).max(f64::MIN_POSITIVE.cbrt());
        (self.mu_multiplier + MU_PENALTY * self.demands.size / most * (mu / most - 1.0 + MU_INSET)).max(0.0)
    }
}
