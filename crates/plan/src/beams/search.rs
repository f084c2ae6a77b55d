//! Ranks sets of beams by rough descents. Backward elimination gives the first set: it drops the beams that carry the
//! least, a few at a time, and lets the others take their dose over. Then one beam at a time is swapped for another.

use crate::goals::Demands;
use crate::lower::{BeamChoice, Plan};
use crate::search::{Point, Session};
use isodose_solver::Layout;
use isodose_solver::descent::{Approximate, Descent, ROUNDS_IN_A_CYCLE, SOFT};
use isodose_solver::linalg::vector::dot;
use std::collections::BTreeMap;

/// The share of the beams that are dropped at once.
const DROPPED_SHARE: f64 = 0.15;
/// Sets that are judged. A small case takes more, up to the limit.
const FEWEST_TRIALS: usize = 45;
const MOST_TRIALS: usize = 300;
/// A beam's neighbour on each side. Those two change the plan too little to be tried before the next two.
const NEIGHBOURS: usize = 2;

/// Candidates by their place in the choice, rising.
type Set = Vec<usize>;

struct Search<'a, 'b> {
    choice: &'a BeamChoice,
    peaks: &'a [f64],
    session: &'a mut Session<'b>,
    /// The best set so far, and where its descent ended.
    set: Set,
    trial: Descent<'a>,
    /// Of each full set that was tried.
    values: BTreeMap<Set, f64>,
}

/// The set without its `count` weakest beams, of those that are not required.
fn without_weakest(choice: &BeamChoice, set: &[usize], count: usize, strength: impl Fn(usize) -> f64) -> Set {
    let of_beam = |each: usize| choice.candidates[each].columns.iter().map(|&j| strength(j as usize)).sum::<f64>();
    let mut free: Vec<(f64, usize)> =
        set.iter().filter(|&&each| !choice.candidates[each].is_required).map(|&each| (of_beam(each), each)).collect();
    free.sort_by(|a, b| a.0.total_cmp(&b.0));
    free.truncate(count);
    set.iter().copied().filter(|each| free.iter().all(|weak| weak.1 != *each)).collect()
}

impl<'a> Search<'a, '_> {
    /// One cycle leaves a set a few % over its optimum, but every set alike. Here and below, `None` means that the run was stopped.
    fn descend(&mut self, set: &[usize], x: &[f64]) -> Option<Descent<'a>> {
        let (mut trial, columns) = (self.trial.clone(), self.choice.columns_of(set));
        trial.move_to(x, &columns);
        trial.rounds_over(&columns, ROUNDS_IN_A_CYCLE, &self.session.silent()).ok()?;
        trial.lagrangian.update(1.0);
        self.session.count_iteration(std::mem::take(&mut trial.lagrangian.gradients), None, 0.0);
        Some(trial)
    }

    fn eliminate(&mut self) -> Option<()> {
        self.trial = self.descend(&self.set.clone(), &self.trial.x.clone())?;
        while self.set.len() > self.choice.count {
            let count = ((DROPPED_SHARE * self.set.len() as f64) as usize).clamp(1, self.set.len() - self.choice.count);
            // What each beamlet would cost if it alone were shut.
            let (x, inverse) = (self.trial.x.clone(), &self.trial.inverse_diagonal);
            let loss = |j: usize| if inverse[j] > 0.0 { x[j] * x[j] / inverse[j] } else { 0.0 };
            let set = without_weakest(self.choice, &self.set, count, loss);
            self.trial = self.descend(&set, &x)?;
            self.set = set;
        }
        Some(())
    }

    /// From an even fluence with the best plan's dose, so that no set has a head start.
    fn judge(&mut self, set: &Set) -> Option<Descent<'a>> {
        let columns = self.choice.columns_of(set);
        let level = dot(&self.trial.x, self.peaks) / columns.iter().map(|&j| self.peaks[j as usize]).sum::<f64>();
        let x = vec![if level.is_finite() { level } else { 0.0 }; self.peaks.len()];
        let mut trial = self.descend(set, &x)?;
        self.values.insert(set.clone(), trial.lagrangian.value().min(f64::INFINITY));
        Some(trial)
    }

    /// The candidates outside the set: by how steeply they would lower the Lagrangian, steepest first.
    fn steepest(&mut self) -> Vec<usize> {
        let gradient = self.trial.lagrangian.gradient();
        let gain = |j: &u32| gradient[*j as usize].min(0.0).powi(2) * self.trial.inverse_diagonal[*j as usize];
        self.outside_by(|each| -self.choice.candidates[each].columns.iter().map(gain).sum::<f64>())
    }

    /// The same, nearest to this one first: by direction, or without angles by number.
    fn nearest(&self, own: usize) -> Vec<usize> {
        let candidates = &self.choice.candidates;
        self.outside_by(|other| match candidates[own].direction.zip(candidates[other].direction) {
            Some((own, other)) => -dot(&own, &other),
            None => own.abs_diff(other) as f64,
        })
    }

    fn outside_by(&self, key: impl Fn(usize) -> f64) -> Vec<usize> {
        let outside = (0..self.choice.candidates.len()).filter(|each| !self.set.contains(each));
        let mut keyed: Vec<(f64, usize)> = outside.map(|each| (key(each), each)).collect();
        keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
        keyed.into_iter().map(|entry| entry.1).collect()
    }

    /// The sets that are one swap away, in the order in which they are worth trying.
    fn swaps(&mut self) -> Vec<Set> {
        let steepest = self.steepest();
        let free: Vec<usize> =
            self.set.iter().copied().filter(|&each| !self.choice.candidates[each].is_required).collect();
        let newcomers = |&own: &usize| {
            let mut nearest = self.nearest(own);
            let [nearest_end, next_end] = [NEIGHBOURS, 2 * NEIGHBOURS].map(|end| end.min(nearest.len()));
            nearest[..next_end].rotate_left(nearest_end);
            nearest.splice(nearest_end..nearest_end, steepest.first().copied());
            nearest
        };
        let newcomers: Vec<Vec<usize>> = free.iter().map(newcomers).collect();
        let swapped = |own: usize, other: usize| {
            let mut set: Set = self.set.iter().map(|&each| if each == own { other } else { each }).collect();
            set.sort_unstable();
            set
        };
        let ranks = 0..newcomers.first().map_or(0, Vec::len);
        ranks
            .flat_map(|rank| free.iter().zip(&newcomers).map(move |(&own, others)| swapped(own, others[rank])))
            .collect()
    }

    fn improve(&mut self, most_trials: usize) -> Option<()> {
        // Twice, since the first descent also settles the multipliers that the others start from.
        let set = self.set.clone();
        self.trial = self.judge(&set)?;
        self.judge(&set)?;
        'better: loop {
            for set in self.swaps() {
                if self.values.len() >= most_trials {
                    break;
                }
                if !self.values.contains_key(&set) {
                    let trial = self.judge(&set)?;
                    if self.values[&set] < self.values[&self.set] {
                        (self.set, self.trial) = (set, trial);
                        continue 'better;
                    }
                }
            }
            return Some(());
        }
    }
}

/// The best first. There is at least one. Also returns the best fluence that the search had, for a run that is stopped.
/// `all` is the plan with all the beams.
pub fn ranked_sets(plan: &Plan, choice: &BeamChoice, all: &Point, session: &mut Session) -> (Vec<Set>, Vec<f64>) {
    let (everything, peaks): (Set, _) = ((0..choice.candidates.len()).collect(), plan.problem.column_peaks());
    let strongest = |set: &Set, x: &[f64]| {
        (vec![without_weakest(choice, set, set.len() - choice.count, |j| x[j].abs() * peaks[j])], x.to_vec())
    };
    let required = choice.candidates.iter().filter(|each| each.is_required).count();
    let demands = Demands::new(plan, all, false);
    let has_choice = (required + 1..everything.len()).contains(&choice.count);
    let Some(Ok(layout)) = has_choice.then(|| Layout::new(&demands.problem, &session.silent())) else {
        return strongest(&everything, &all.x);
    };
    let matrix = Approximate::new(&layout);
    let mut lagrangian = demands.lagrangian(&matrix, &all.x);
    // The Lagrangian's value allows for what the limits are then missed by.
    lagrangian.scale_penalties(SOFT);
    let trial = Descent::new(lagrangian, all.x.clone());
    let mut search = Search { choice, peaks, session, set: everything, trial, values: BTreeMap::new() };
    let most_trials = matrix.spare_rounds().clamp(FEWEST_TRIALS, MOST_TRIALS);
    if search.eliminate().and_then(|()| search.improve(most_trials)).is_none() {
        return strongest(&search.set, &search.trial.x);
    }
    let mut ranked: Vec<(Set, f64)> = search.values.into_iter().collect();
    ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
    (ranked.into_iter().map(|entry| entry.0).collect(), search.trial.x)
}
