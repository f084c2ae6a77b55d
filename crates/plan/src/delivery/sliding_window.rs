//! Sliding window. Once a field's MU are set, what passes the leaves and the moving gap are a least fluence in every
//! place, and the MU limit the modulation of each strip. Both are convex, so the model is solved again within them.

use super::collimator::Collimator;
use super::field::{ControlPoint, Field, ROUNDING_MM};
use super::sweep::{Sweep, least_mu};
use super::variables::{self, Modulation, basis, limit_modulation, restate};
use crate::lower::{IdealPlan, Plan, Treatment};
use crate::model::Machine;
use crate::search::Session;
use isodose_solver::Solution;
use std::ops::Range;
use std::sync::Arc;

/// A field's MU allow this multiple of its ideal modulation, since making up for the leak takes more.
const MODULATION_ROOM: f64 = 1.2;
/// The share of a field's time that a limit on its modulation lets it use, which leaves room for the corrections.
const TIME_SHARE: f64 = 0.99;
/// With these, cutting the corners of the leaves' paths errs by under 0.1 % of the peak before it is corrected.
const CONTROL_POINTS: usize = 201;
const CORRECTIONS: usize = 4;
/// Leaves are planned at this share of their speed, so that rounding does not break it.
const SPEED_SHARE: f64 = 0.99;
/// Two control points are at least this far apart in a leaf's travel, or rounding would show in its speed.
const LEAST_TRAVEL_MM: f64 = 0.2;

/// One field before it is sequenced.
struct Part<'a> {
    collimator: &'a Collimator<'a>,
    columns: Range<usize>,
    mu: f64,
    /// The MU that each place of each strip should get in all.
    exposure: Vec<Vec<f64>>,
}

/// A place that has a beamlet under it. Its column counts from its part's first.
struct Place {
    part: usize,
    strip: usize,
    column: usize,
}

impl Part<'_> {
    fn length_mm(&self) -> f64 {
        self.columns.len() as f64 * self.collimator.map.width_mm
    }

    fn gap_mm(&self, machine: &Machine) -> f64 {
        (machine.min_gap_mm + ROUNDING_MM).min(self.length_mm())
    }

    /// The least MU for which a place is open, as the gap passes in the slowest possible sweep.
    fn least_open(&self, machine: &Machine) -> f64 {
        self.gap_mm(machine) * self.mu / self.length_mm()
    }

    /// Each place's open MU, given the MU that leak into it.
    fn open(&self, machine: &Machine, leak: f64) -> Vec<Vec<f64>> {
        let open = |mu: &f64| ((mu - leak) / (1.0 - machine.transmission)).max(self.least_open(machine));
        self.exposure.iter().map(|row| row.iter().map(open).collect()).collect()
    }

    /// What the leaves take to cross the field, with no modulation.
    fn travel_mu(&self, machine: &Machine) -> f64 {
        self.length_mm() * machine.mu_per_mm() / SPEED_SHARE
    }

    /// Control points evenly spaced in MU. Between them leaves cut corners, which keeps their speed and their gap.
    fn sequence(&self, open: &[Vec<f64>], machine: &Machine) -> Field {
        let (map, length, gap) = (self.collimator.map, self.length_mm(), self.gap_mm(machine));
        let mu = self.mu.max(least_mu(open) + self.travel_mu(machine));
        let sweeps: Vec<Sweep> = open.iter().map(|row| Sweep::new(row, map.width_mm, mu)).collect();
        let intervals = (CONTROL_POINTS.min(machine.max_control_points) - 1)
            .min((mu / machine.mu_per_mm() / LEAST_TRAVEL_MM) as usize)
            .max(1);
        let point = |step: usize| {
            let at = mu * step as f64 / intervals as f64;
            // The pair starts and ends with its gap inside the field.
            let tips = |sweep: &Sweep| {
                let [trailing, leading] = sweep.tips_at(at);
                let trailing = trailing.min(length - gap);
                [trailing, leading.max(trailing + gap)].map(|tip| map.x_mm(self.columns.start) + tip)
            };
            ControlPoint::new(self.collimator, at, &sweeps.iter().map(tips).collect::<Vec<_>>())
        };
        Field::new(self.collimator, machine, self.columns.clone(), (0..=intervals).map(point).collect())
    }

    /// Sequences it, and asks again for what each place got too little or too much.
    fn field(&self, machine: &Machine, leak: f64) -> Field {
        let wanted = self.open(machine, leak);
        let (mut asked, mut field) = (wanted.clone(), self.sequence(&wanted, machine));
        for _ in 0..CORRECTIONS {
            for (strip, (asked, wanted)) in asked.iter_mut().zip(&wanted).enumerate() {
                for ((asked, wanted), column) in asked.iter_mut().zip(wanted).zip(self.columns.clone()) {
                    *asked = (*asked + wanted - field.open_mu(self.collimator, strip, column)).max(0.0);
                }
            }
            field = self.sequence(&asked, machine);
        }
        field
    }
}

/// Equal parts side by side, each within the leaves' span.
fn split<'a>(collimator: &'a Collimator<'a>, machine: &Machine, ideal_mu: &[f64]) -> impl Iterator<Item = Part<'a>> {
    let (count, widest) = (collimator.map.columns, (machine.span_mm / collimator.map.width_mm) as usize);
    let parts = count.div_ceil(widest);
    (0..parts).map(move |part| {
        let columns = part * count / parts..(part + 1) * count / parts;
        Part { collimator, exposure: collimator.means(columns.clone(), ideal_mu), columns, mu: 0.0 }
    })
}

/// The MU that pass the leaves into each part. Without x jaws, those of the beam's other parts do too.
fn leaks(parts: &[Part], machine: &Machine) -> Vec<f64> {
    let of_beam = |part: &Part| {
        parts.iter().filter(|other| other.collimator.map.beam == part.collimator.map.beam).map(|other| other.mu).sum()
    };
    parts.iter().map(|part| machine.transmission * if machine.has_x_jaws { part.mu } else { of_beam(part) }).collect()
}

/// Solves for the exposure of every place that has a beamlet under it. If it is stopped, the ideal one stays.
fn solve(
    plan: &Plan,
    treatment: &Treatment,
    parts: &mut [Part],
    ideal: &Arc<IdealPlan>,
    session: &mut Session,
) -> Option<Solution> {
    let (machine, unit) = (&treatment.machine, treatment.mu_per_unit());
    let (mut places, mut columns, mut bounds) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (part, leak)) in parts.iter().zip(leaks(parts, machine)).enumerate() {
        let least = (leak + (1.0 - machine.transmission) * part.least_open(machine)) / unit;
        for (strip, column) in
            (0..part.exposure.len()).flat_map(|strip| part.columns.clone().map(move |column| (strip, column)))
        {
            let entries: Vec<(usize, f64)> = part.collimator.beamlets(strip, column).collect();
            if !entries.is_empty() {
                places.push(Place { part: index, strip, column: column - part.columns.start });
                bounds.push((least, if part.collimator.may_open(strip, column) { f64::INFINITY } else { least }));
                columns.push(entries);
            }
        }
    }
    // Where the places are the beamlets, the matrix and all that was prepared for it serve again.
    let is_whole = |entries: &Vec<(usize, f64)>| matches!(entries[..], [(_, share)] if (share - 1.0).abs() < 1e-9);
    let are_beamlets = columns.len() == plan.variables() && columns.iter().all(is_whole);
    let variable = |place: usize| if are_beamlets { columns[place][0].0 } else { place };
    let mut ordered = bounds.clone();
    bounds.iter().enumerate().for_each(|(place, &bound)| ordered[variable(place)] = bound);
    let basis = (!are_beamlets).then(|| basis(plan.variables(), &columns));
    let mut restated = restate(plan, basis.as_ref(), &ordered, ideal);
    let numbered: Vec<_> = places.iter().enumerate().collect();
    let strips = numbered.chunk_by(|a, b| (a.1.part, a.1.strip) == (b.1.part, b.1.strip)).map(|strip| {
        let (first, part) = (strip[0].0, &parts[strip[0].1.part]);
        let spare_mu = part.mu - part.travel_mu(machine) - part.least_open(machine);
        Modulation {
            places: strip.iter().map(|&(place, at)| (at.column, variable(place))).collect(),
            floor: bounds[first].0,
            most: TIME_SHARE * spare_mu.max(0.0) * (1.0 - machine.transmission) / unit,
        }
    });
    limit_modulation(&mut restated.problem, strips);
    let solution = variables::solve(&restated, basis.as_ref(), session)?;
    for (place, &Place { part, strip, column }) in places.iter().enumerate() {
        parts[part].exposure[strip][column] = unit * solution.x[variable(place)];
    }
    Some(solution)
}

/// The fields, and their solve if there was time for it.
pub fn plan(
    plan: &Plan,
    treatment: &Treatment,
    collimators: &[Collimator],
    ideal_mu: &[f64],
    ideal: &Arc<IdealPlan>,
    session: &mut Session,
) -> (Vec<Field>, Option<Solution>) {
    let machine = &treatment.machine;
    let mut parts: Vec<Part> = collimators.iter().flat_map(|collimator| split(collimator, machine, ideal_mu)).collect();
    for (leak, part) in leaks(&parts, machine).into_iter().zip(&mut parts) {
        part.mu = MODULATION_ROOM * least_mu(&part.open(machine, leak)) + part.travel_mu(machine);
    }
    let solution =
        session.stop_reason().is_none().then(|| solve(plan, treatment, &mut parts, ideal, session)).flatten();
    (parts.iter().zip(leaks(&parts, machine)).map(|(part, leak)| part.field(machine, leak)).collect(), solution)
}
