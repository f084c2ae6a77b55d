//! An independent reading of a job as a conic program, solved by Clarabel.

use crate::support::{number, numbers};
use clarabel::algebra::CscMatrix;
use clarabel::solver::SupportedConeT::{self, ExponentialConeT, NonnegativeConeT, PowerConeT};
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SolverStatus};
use serde_json::Value;

/// constant + Σ coefficient · variable
#[derive(Clone, Default)]
struct Affine(f64, Vec<(usize, f64)>);

fn constant(value: f64) -> Affine {
    Affine(value, Vec::new())
}

impl Affine {
    fn plus(&self, factor: f64, other: &Affine) -> Affine {
        Affine(
            self.0 + factor * other.0,
            self.1.iter().copied().chain(other.1.iter().map(|&(variable, value)| (variable, factor * value))).collect(),
        )
    }

    fn times(&self, factor: f64) -> Affine {
        constant(0.0).plus(factor, self)
    }
}

fn mean(items: &[Affine]) -> Affine {
    items.iter().fold(constant(0.0), |sum, item| sum.plus((items.len() as f64).recip(), item))
}

pub enum Answer {
    Optimum(f64),
    Infeasible,
    Unbounded,
    Unsure,
}

struct Program<'a> {
    job: &'a Value,
    beamlets: usize,
    variables: usize,
    rows: Vec<Affine>,
    cones: Vec<SupportedConeT<f64>>,
}

impl Program<'_> {
    fn variable(&mut self) -> Affine {
        self.variables += 1;
        Affine(0.0, vec![(self.variables - 1, 1.0)])
    }

    fn at_most(&mut self, small: &Affine, large: &Affine) {
        self.rows.push(large.plus(-1.0, small));
        self.cones.push(NonnegativeConeT(1));
    }

    fn cone(&mut self, cone: SupportedConeT<f64>, parts: [&Affine; 3]) {
        self.rows.extend(parts.map(Affine::clone));
        self.cones.push(cone);
    }

    fn max(&mut self, items: &[Affine]) -> Affine {
        let bound = self.variable();
        items.iter().for_each(|item| self.at_most(item, &bound));
        bound
    }

    /// mean |item|^power
    fn mean_power(&mut self, items: &[Affine], power: f64) -> Affine {
        let bound = |item: &Affine| {
            if power == 1.0 {
                return self.max(&[item.clone(), item.times(-1.0)]);
            }
            let bound = self.variable();
            match power < 0.0 {
                true => self.cone(PowerConeT((1.0 - power).recip()), [&bound, item, &constant(1.0)]),
                false => self.cone(PowerConeT(power.recip()), [&bound, &constant(1.0), item]),
            }
            bound
        };
        mean(&items.iter().map(bound).collect::<Vec<_>>())
    }

    fn positive_parts(&mut self, items: &[Affine]) -> Vec<Affine> {
        items.iter().map(|item| self.max(&[item.clone(), constant(0.0)])).collect()
    }

    fn geud(&mut self, doses: &[Affine], power: f64) -> Affine {
        let value = self.variable();
        let part = |dose: &Affine| {
            let part = self.variable();
            match power {
                1.0.. => self.cone(PowerConeT(power.recip()), [&part, &value, dose]),
                0.0.. => self.cone(PowerConeT(power), [dose, &value, &part]),
                _ => self.cone(PowerConeT((1.0 - power).recip()), [&part, dose, &value]),
            }
            part
        };
        let parts = mean(&doses.iter().map(part).collect::<Vec<_>>());
        if (0.0..1.0).contains(&power) {
            self.at_most(&value, &parts)
        } else {
            self.at_most(&parts, &value)
        }
        value
    }

    fn hot_mean(&mut self, items: &[Affine], share: f64) -> Affine {
        let level = self.variable();
        let excess = self.positive_parts(&items.iter().map(|item| item.plus(-1.0, &level)).collect::<Vec<_>>());
        level.plus(share.recip(), &mean(&excess))
    }

    /// At least a convex function's value, or at most a concave one's; for a hard tail, its worst miss.
    fn term(&mut self, spec: &Value, matrix: &Value, is_hard: bool) -> Affine {
        let row = |values: &Value| Affine(0.0, numbers(values).into_iter().enumerate().collect());
        let rows = spec["structure"].as_str().map(|name| numbers(&self.job["structures"][name])).unwrap_or_default();
        let doses: Vec<Affine> = rows.iter().map(|&index| row(&matrix[index as usize])).collect();
        let (level, power) = (spec["dose"].as_f64().unwrap_or(0.0), spec["power"].as_f64().unwrap_or(2.0));
        let past = |items: &[Affine], sign: f64| {
            items.iter().map(|item| item.plus(-1.0, &constant(level)).times(sign)).collect::<Vec<_>>()
        };
        let steps: Vec<Affine> = (1..self.beamlets).map(|j| Affine(0.0, vec![(j, 1.0), (j - 1, -1.0)])).collect();
        match spec["function"].as_str().unwrap() {
            name @ ("lower_tail" | "upper_tail" | "mean_lower_tail" | "mean_upper_tail") => {
                let misses = past(
                    &if name.starts_with("mean") { vec![mean(&doses)] } else { doses },
                    if name.contains("lower") { -1.0 } else { 1.0 },
                );
                let positive = self.positive_parts(&misses);
                if is_hard { self.max(&misses) } else { self.mean_power(&positive, power) }
            }
            "conformity" if spec["doses"].is_array() => self.mean_power(
                &doses
                    .iter()
                    .zip(numbers(&spec["doses"]))
                    .map(|(dose, wanted)| dose.plus(-wanted, &constant(1.0)))
                    .collect::<Vec<_>>(),
                power,
            ),
            "eud_power" | "conformity" => self.mean_power(&past(&doses, 1.0), power),
            "mean_conformity" => self.mean_power(&past(&[mean(&doses)], 1.0), power),
            "linear" => row(&spec["coefficients"]).plus(spec["offset"].as_f64().unwrap_or(0.0), &constant(1.0)),
            "mean_dose" => mean(&doses),
            "max_dose" => self.max(&doses),
            "min_dose" => self.max(&past(&doses, -1.0)).times(-1.0),
            "geud" => self.geud(&doses, power),
            "geud_squared" => {
                let root = self.geud(&doses, power);
                self.mean_power(&[root], 2.0)
            }
            "hot_tail_mean" => self.hot_mean(&doses, number(&spec["volume"]) / 100.0),
            "cold_tail_mean" => self.hot_mean(&past(&doses, -1.0), number(&spec["volume"]) / 100.0).times(-1.0),
            "ltcp" => {
                let bound = |exponent: &Affine| {
                    let bound = self.variable();
                    self.cone(ExponentialConeT(), [exponent, &constant(1.0), &bound]);
                    bound
                };
                mean(&past(&doses, -number(&spec["alpha"])).iter().map(bound).collect::<Vec<_>>())
            }
            "smoothness" => self.mean_power(&steps, 2.0),
            "total_variation" => self.mean_power(&steps, 1.0),
            other => panic!("no conic form for {other}"),
        }
    }

    fn level(&mut self, priority: f64, matrices: &[&Value]) -> Affine {
        let model = &self.job["model"];
        let in_scenario = |matrix: &&Value| {
            let specs = model["objectives"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|spec| spec["priority"].as_f64().unwrap_or(1.0) == priority);
            specs.fold(constant(0.0), |sum, spec| {
                sum.plus(
                    spec["weight"].as_f64().unwrap_or(1.0) * if spec["maximize"] == true { -1.0 } else { 1.0 },
                    &self.term(spec, matrix, false),
                )
            })
        };
        let values: Vec<Affine> = matrices.iter().map(in_scenario).collect();
        if model["robustness"] == "worst_case" { self.max(&values) } else { mean(&values) }
    }
}

/// Minimises the level `priority`, with the earlier ones at most `ceilings` and dose limits eased by
/// `easing` Gy. The beamlets must lie in one row.
pub fn solve(job: &Value, priority: usize, ceilings: &[f64], easing: f64) -> Answer {
    let (model, beamlets) = (&job["model"], job["dose"][0].as_array().unwrap().len());
    let matrices: Vec<&Value> =
        std::iter::once(&job["dose"]).chain(job["scenarios"].as_array().into_iter().flatten()).collect();
    let mut program = Program { job, beamlets, variables: 0, rows: Vec::new(), cones: Vec::new() };
    for _ in 0..beamlets {
        let x = program.variable();
        model["variables"]
            .get("min")
            .map_or(Some(0.0), Value::as_f64)
            .into_iter()
            .for_each(|min| program.at_most(&constant(min), &x));
        model["variables"]["max"].as_f64().into_iter().for_each(|max| program.at_most(&x, &constant(max)));
    }
    for (spec, matrix) in model["constraints"]
        .as_array()
        .into_iter()
        .flatten()
        .flat_map(|spec| matrices.iter().map(move |matrix| (spec, matrix)))
    {
        let (least, most) = (spec["at_least"].as_f64(), spec["at_most"].as_f64());
        let name = spec["function"].as_str().unwrap();
        let is_hard = name.ends_with("_tail") && most.is_none();
        let easing =
            if is_hard || name.ends_with("_dose") || name.ends_with("_mean") || name == "geud" { easing } else { 0.0 };
        let value = program.term(spec, matrix, is_hard);
        least.into_iter().for_each(|least| program.at_most(&constant(least - easing), &value));
        most.or(least.is_none().then_some(0.0))
            .into_iter()
            .for_each(|most| program.at_most(&value, &constant(most + easing)));
    }
    for (earlier, &ceiling) in (1..).zip(ceilings) {
        let value = program.level(f64::from(earlier), &matrices);
        program.at_most(&value, &constant(ceiling));
    }
    let objective = program.level(priority as f64, &matrices);

    let Program { variables, rows, cones, .. } = program;
    let (mut a, mut q) = (vec![vec![0.0; variables]; rows.len()], vec![0.0; variables]);
    rows.iter().zip(&mut a).for_each(|(row, a)| row.1.iter().for_each(|&(variable, value)| a[variable] -= value));
    objective.1.iter().for_each(|&(variable, value)| q[variable] += value);
    let (b, settings) = (
        rows.iter().map(|row| row.0).collect::<Vec<_>>(),
        DefaultSettings { verbose: false, ..DefaultSettings::default() },
    );
    let mut solver =
        DefaultSolver::new(&CscMatrix::zeros((variables, variables)), &q, &CscMatrix::from(&a), &b, &cones, settings)
            .unwrap();
    solver.solve();
    match solver.solution.status {
        // Its tolerances are relative to the largest number, so at this size it misses tight constraints.
        SolverStatus::Solved if solver.solution.obj_val.abs() > 1e6 => Answer::Unsure,
        SolverStatus::Solved if !ceilings.is_empty() && solver.solution.x[..beamlets].iter().any(|&x| x > 300.0) => {
            Answer::Unsure
        }
        SolverStatus::Solved => Answer::Optimum(solver.solution.obj_val + objective.0),
        SolverStatus::PrimalInfeasible => Answer::Infeasible,
        SolverStatus::DualInfeasible => Answer::Unbounded,
        _ => Answer::Unsure,
    }
}
