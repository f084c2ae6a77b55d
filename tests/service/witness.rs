//! Limits that a known fluence meets are never called infeasible, and are met: always if they are convex, and else nearly so.

use crate::reference::{Patient, Voxels};
use crate::support::*;
use fastrand::Rng;
use serde_json::{Value, json};

const STRUCTURES: [&str; 3] = ["Target", "Organ", "Rest"];
const KINDS: [&str; 5] =
    ["convex constraints", "dose-volume constraints", "goals", "goals by priority", "convex goals"];

#[derive(Clone, Copy, PartialEq)]
enum Statistic {
    Mean,
    Dose,
    Volume,
}

pub struct Limit {
    pub structure: &'static str,
    statistic: Statistic,
    is_at_least: bool,
    dose: f64,
    percent: f64,
}

/// Overlapping structures, and often unequal volumes, scenarios, or columns of very different scale.
pub fn random_case(random: &mut Rng, beamlets: usize) -> (Value, Vec<f64>) {
    let count = random.usize(9..33);
    let spread = if random.bool() { 4.0 } else { 0.0 };
    let scales: Vec<f64> = (0..beamlets).map(|_| 10f64.powf(spread * (2.0 * random.f64() - 1.0))).collect();
    let mut entry = |row: usize, column: usize| match (row <= count / 3, random.u8(..4)) {
        (true, _) => (0.4 + random.f64()) * scales[column],
        (false, 0) => 0.0,
        (false, _) => random.f64() * scales[column],
    };
    let dose: Vec<Vec<f64>> = (0..count).map(|row| (0..beamlets).map(|column| entry(row, column)).collect()).collect();
    let rows = [0..count / 3 + 1, count / 3 - 1..2 * count / 3, count / 2..count].map(Vec::from_iter);
    let mut job = json!({"dose": dose, "structures": {"Target": rows[0], "Organ": rows[1], "Rest": rows[2]}});
    if random.bool() {
        job["geometry"] = json!({"voxel_volumes_cc": (0..count).map(|_| 0.1 + 2.0 * random.f64()).collect::<Vec<_>>()});
    }
    if random.u8(..3) == 0 {
        let mut shifted = || {
            dose.iter()
                .map(|row| row.iter().map(|entry| entry * (0.92 + 0.16 * random.f64())).collect())
                .collect::<Vec<Vec<f64>>>()
        };
        job["scenarios"] = json!([shifted(), shifted()]);
    }
    (job, scales.iter().map(|scale| 130.0 / beamlets as f64 * random.f64() / scale).collect())
}

impl Limit {
    /// One that the fluence keeps, with 0.2 to 3 % of the dose to spare.
    pub fn planted(random: &mut Rng, job: &Value, fluence: &[f64], place: usize, is_convex: bool) -> Self {
        let structure = STRUCTURES[if place == 0 { 0 } else { random.usize(..3) }];
        let is_at_least = structure == "Target" && (place == 0 || random.bool());
        let (statistic, percent) = match random.u8(..if is_convex { 2 } else { 6 }) {
            0 => (Statistic::Mean, 0.0),
            1 => (Statistic::Dose, if is_at_least { 100.0 } else { 0.0 }),
            kind => {
                (if kind % 2 == 0 { Statistic::Dose } else { Statistic::Volume }, f64::from(random.u8(5..96)) + 0.3)
            }
        };
        let mut limit =
            Self { structure, statistic, is_at_least, dose: if is_at_least { 400.0 } else { 0.01 }, percent };
        let (step, scenarios) =
            (if is_at_least { 1.002f64.recip() } else { 1.002 }, Patient::new(job).voxels(structure, fluence));
        while !scenarios.iter().all(|voxels| limit.passes(voxels)) {
            limit.dose *= step;
        }
        limit.dose = (1e3 * limit.dose * step.powi(random.i32(1..15))).round() / 1e3;
        limit
    }

    pub fn tightened(self, factor: f64) -> Self {
        Self {
            dose: (1e3 * if self.is_at_least { self.dose * factor } else { self.dose / factor }).round() / 1e3,
            ..self
        }
    }

    /// With this value as its limit.
    pub fn at(&self, value: f64) -> Self {
        match self.statistic {
            Statistic::Volume => Self { percent: value, ..*self },
            _ => Self { dose: value, ..*self },
        }
    }

    pub fn passes(&self, voxels: &Voxels) -> bool {
        match self.statistic {
            Statistic::Mean => (voxels.mean() >= self.dose) == self.is_at_least,
            _ => voxels.keeps(self.dose, self.percent / 100.0, self.is_at_least),
        }
    }

    /// In the goal's unit, and signed so that lower is better.
    pub fn cost(&self, voxels: &Voxels) -> f64 {
        let value = match self.statistic {
            Statistic::Mean => voxels.mean(),
            Statistic::Dose => voxels.dose_at(self.percent / 100.0),
            Statistic::Volume => 100.0 * voxels.share_at(self.dose),
        };
        self.signed(value)
    }

    pub fn signed(&self, value: f64) -> f64 {
        if self.is_at_least { -value } else { value }
    }

    /// As a constraint, whose doses have a tolerance of 0.01 Gy.
    fn is_met(&self, voxels: &Voxels) -> bool {
        match self.statistic {
            Statistic::Volume => self.cost(voxels) <= self.signed(self.percent),
            _ => Self { dose: self.dose + self.signed(0.01), ..*self }.passes(voxels),
        }
    }

    pub fn goal(&self, priority: usize) -> Value {
        let (Self { dose, percent, .. }, side) = (self, if self.is_at_least { ">=" } else { "<=" });
        let goal = match self.statistic {
            Statistic::Mean => format!("Dmean {side} {dose} Gy"),
            Statistic::Dose => format!("D{percent}% {side} {dose} Gy"),
            Statistic::Volume => format!("V{dose}Gy {side} {percent}%"),
        };
        json!({"structure": self.structure, "goal": goal, "priority": priority})
    }

    fn constraint(&self) -> Value {
        let (term, limit) = match (self.statistic, self.percent) {
            (Statistic::Mean, _) => (json!({"function": "mean_dose"}), self.dose),
            (Statistic::Dose, 0.0) => (json!({"function": "max_dose"}), self.dose),
            (Statistic::Dose, 100.0) => (json!({"function": "min_dose"}), self.dose),
            (Statistic::Dose, volume) => (json!({"function": "dose_at_volume", "volume": volume}), self.dose),
            (Statistic::Volume, _) => (json!({"function": "volume_at_dose", "dose": self.dose}), self.percent),
        };
        with(
            &with(&term, "/structure", json!(self.structure)),
            if self.is_at_least { "/at_least" } else { "/at_most" },
            json!(limit),
        )
    }
}

/// Panics on a false claim, and says whether every limit was met.
fn is_reached(server: &Server, seed: u64) -> bool {
    let (random, kind) = (&mut Rng::with_seed(seed), seed as usize % KINDS.len());
    let beamlets = random.usize(2..9);
    let (mut job, witness) = random_case(random, beamlets);
    let limits: Vec<Limit> =
        (0..random.usize(2..7)).map(|place| Limit::planted(random, &job, &witness, place, kind % 4 == 0)).collect();
    let objective =
        json!({"function": (["mean_dose", "max_dose", "eud_power"][random.usize(..3)]), "structure": "Rest"});
    job["model"] = match kind {
        0 | 1 => {
            json!({"objectives": vec![objective; random.usize(..2)], "constraints": limits.iter().map(Limit::constraint).collect::<Vec<_>>()})
        }
        // The witness knows nothing of the safeguards.
        2 => json!({"goals": limits.iter().map(|limit| limit.goal(1)).collect::<Vec<_>>(), "hot_spot": null}),
        _ => {
            json!({"goals": limits.iter().map(|limit| limit.goal(random.usize(1..4))).collect::<Vec<_>>(), "hot_spot": null, "cold_spot": null})
        }
    };
    let result = server.solve(&job);
    assert_ne!(result["outcome"], "infeasible", "seed {seed}: {job}");
    let is_met = |(index, limit): (usize, &Limit)| {
        let scenarios = Patient::new(&job).voxels(limit.structure, &numbers(&result["fluence"]));
        let (claim, truth) = match kind {
            0 | 1 => (&result["constraints"][index]["met"], scenarios.iter().all(|voxels| limit.is_met(voxels))),
            _ => (&result["goals"][index]["pass"], scenarios.iter().all(|voxels| limit.passes(voxels))),
        };
        assert_eq!(claim, truth, "seed {seed}, limit {index}: {job}");
        assert!(kind != 2 || result["goals"][index]["out_of_reach"] != true, "seed {seed}: {job}");
        truth
    };
    let met = limits.iter().enumerate().filter(|&entry| is_met(entry)).count();
    let lacks_proof = kind == 0 && result["levels"][0].is_object() && result["outcome"] != "optimal";
    met == limits.len() && !lacks_proof
}

#[test]
fn limits_that_a_witness_meets_are_met() {
    let (server, count) = (Server::start(), std::env::var("WITNESSES").map_or(500, |count| count.parse().unwrap()));
    let missed: Vec<u64> = (0..count).filter(|&seed| !is_reached(&server, seed)).collect();
    for (kind, name) in (0..).zip(KINDS) {
        let seeds: Vec<&u64> = missed.iter().filter(|&seed| seed % KINDS.len() as u64 == kind).collect();
        let of_kind = count as usize / KINDS.len();
        println!("{name}: {} of {of_kind} are met; not the seeds {seeds:?}", of_kind - seeds.len());
        let excused = if name.starts_with("convex") { 0 } else { of_kind / 50 };
        assert!(seeds.len() <= excused, "too few of the {name} are met");
    }
}
