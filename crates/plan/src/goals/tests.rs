//! The rules of priority and of stricter limits, against brute force over two beamlets. Each case is planned with a
//! patient's budget of work: no restarts, no exchanges and no branching.

use crate::case::{Case, Companion, Distribution, Geometry, Structures};
use crate::lower::{Budget, Plan, ReadGoal};
use crate::report::{Findings, Report};
use fastrand::Rng;
use isodose_solver::linalg::Matrix;
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

const STRUCTURES: [&str; 3] = ["Target", "First", "Second"];
const VOXELS: usize = 5;
/// In Gy, or in points of volume: what the rules allow.
const SLACK: f64 = 1.0;

struct Example {
    case: Arc<Case>,
    /// The statistic of each organ's goal.
    statistics: [&'static str; 2],
    has_rbe: bool,
}

impl Example {
    fn new(random: &mut Rng, voxels: usize, has_rbe: bool) -> Self {
        let mut row = |row: usize| {
            let (least, spread) = if row < voxels { (0.9, 0.1) } else { (0.05, 0.8) };
            vec![least + spread * random.f64(), least + spread * random.f64()]
        };
        let dose = Vec::from_iter((0..3 * voxels).map(&mut row));
        let let_dose = Vec::from_iter(dose.iter().map(|row| vec![2.0 * row[0], 3.0 * row[1]]));
        let rows =
            |k: usize| (STRUCTURES[k].to_owned(), (k * voxels..(k + 1) * voxels).map(|row| row as u32).collect());
        let (structures, tissue) = ((0..3).map(rows).collect::<Structures>(), |value| Some(vec![value]));
        let geometry = Geometry { alpha_x: tissue(0.1), beta_x: tissue(0.05), ..Geometry::default() };
        let mut case = Case::new(vec![Matrix::from_dense(2, &dose)], structures, geometry).unwrap();
        case.add_companion(Companion::LetDose, vec![Matrix::from_dense(2, &let_dose)]).unwrap();
        let mut statistic = || ["Dmean", "Dmax", "D50%", "V25Gy"][random.usize(..4)];
        Self { case: Arc::new(case), statistics: [statistic(), statistic()], has_rbe }
    }

    /// The organs' goals have priorities 2 and 3, as many as there are limits.
    fn plan(&self, limits: &[f64]) -> Plan {
        let organ = |(k, limit): (usize, &f64)| {
            let (statistic, unit) = (self.statistics[k], if self.statistics[k].starts_with('V') { "%" } else { "Gy" });
            json!({"structure": STRUCTURES[k + 1], "goal": format!("{statistic} <= {limit} {unit}"), "priority": k + 2})
        };
        let coverage = json!({"structure": "Target", "goal": "Dmin >= 60 Gy", "priority": 1});
        let goals: Vec<_> = std::iter::once(coverage).chain(limits.iter().enumerate().map(organ)).collect();
        let model = serde_json::from_value(
            json!({"goals": goals, "fractions": 30, "rbe": self.has_rbe.then(|| json!({"model": "mcnamara"}))}),
        )
        .unwrap();
        Plan::new(Some(self.case.clone()), model, Budget::of(1000)).unwrap()
    }

    fn solve(&self, limits: &[f64]) -> Report {
        let mut plan = self.plan(limits);
        plan.spare_work = 0.0;
        let report = rayon::scope(|_| plan.run(None, &|_| {}, &AtomicBool::new(false)).report);
        assert!(report.goals[0].pass && report.said.warnings.is_empty(), "{:?}", report.said.warnings);
        report
    }

    /// The least value of the first organ's statistic among the plans that give the target 0.2 % more than its goal,
    /// and keep the hot spot limit.
    fn best(&self) -> f64 {
        let Plan { anatomy, problem, quantities, .. } = self.plan(&[0.0]);
        let dose_of = |x: [f64; 2]| quantities.doses(&problem.products(&x)).nominal().unwrap().to_vec();
        let of = |goal: &ReadGoal, dose: &[f64]| -> Distribution {
            anatomy.volume(&goal.goal.structure).unwrap().distribution(dose)
        };
        let value = |step: u32| {
            let rescaled = |x: [f64; 2], _| {
                let factor = 1.002 * 60.0 / of(&anatomy.goals[0], &dose_of(x)).dose_at(1.0);
                x.map(|x| factor * x)
            };
            let dose =
                dose_of((0..if self.has_rbe { 6 } else { 1 }).fold([f64::from(step), f64::from(500 - step)], rescaled));
            dose.iter().all(|&dose| dose < 68.8).then(|| anatomy.goals[1].value(&of(&anatomy.goals[1], &dose)))
        };
        (0..=500).filter_map(value).fold(f64::INFINITY, f64::min)
    }

    /// Whether its first goal is convex, so that a local search is a global one.
    fn is_convex(&self) -> bool {
        ["Dmean", "Dmax"].contains(&self.statistics[0])
    }
}

fn examples() -> impl Iterator<Item = (u64, Example, f64)> {
    (0..std::env::var("BRUTE_FORCE").map_or(120, |count| count.parse().unwrap())).map(|seed| {
        let example = Example::new(&mut Rng::with_seed(seed), VOXELS, seed % 3 == 0);
        let best = example.best();
        (seed, example, best)
    })
}

#[test]
fn an_earlier_priority_is_never_given_up_for_a_later_one() {
    let (mut local_optima, mut moved, mut contested, mut count) = (Vec::new(), 0, 0, 0);
    for (seed, example, best) in examples() {
        // The first organ's goal can be met, just. The second's pulls as hard as any can.
        let limit = match example.statistics[0] {
            // A volume must hold as an interpolated dose too, which it does just short of the next voxel.
            "V25Gy" if best >= 80.0 => continue,
            "V25Gy" => best + 19.0,
            _ => best + 0.2,
        };
        let [alone, opposed] = [&[limit][..], &[limit, 0.0]].map(|limits| example.solve(limits).goals[1].clone());
        assert!(opposed.pass || !example.is_convex(), "seed {seed}: {opposed:?}");
        // A search for a dose-volume goal may stop at a local optimum, and seldom at another one for the later goal.
        moved += usize::from(!opposed.pass && opposed.value > alone.value + SLACK);
        local_optima.extend((!opposed.pass).then_some(seed));
        contested += usize::from(example.solve(&[100.0, 0.0]).goals[1].value > limit);
        count += 1;
    }
    println!("{contested} of {count} were contested; these missed a dose-volume goal: {local_optima:?}");
    assert!(2 * contested >= count && 20 * local_optima.len() <= count && 50 * moved <= count);
}

#[test]
fn a_stricter_limit_never_gives_its_goal_a_worse_value() {
    let (mut local_optima, mut count) = (Vec::new(), 0);
    for (seed, example, best) in examples() {
        let limits = [best + 4.0, best + 0.5, 0.9 * best, 0.5 * best, 0.0].map(|limit| limit.min(100.0));
        let values = limits.map(|limit| example.solve(&[limit, 0.0]).goals[1].value);
        let is_monotone = (0..values.len()).all(|k| values[k..].iter().all(|&stricter| stricter <= values[k] + SLACK));
        assert!(
            !example.is_convex() || (is_monotone && values[4] <= best + SLACK),
            "seed {seed}: {values:?} for {limits:?}"
        );
        local_optima.extend((!is_monotone).then_some(seed));
        count += 1;
    }
    println!("of {count}, a local optimum of a dose-volume goal broke the rule in these: {local_optima:?}");
    assert!(25 * local_optima.len() <= count);
}

#[test]
fn a_bound_from_some_of_the_voxels_holds_for_all() {
    for (seed, statistic) in (0..).zip(["Dmean", "Dmax", "Dmean", "Dmax"]) {
        let example = Example { statistics: [statistic; 2], ..Example::new(&mut Rng::with_seed(seed), 3000, false) };
        let (best, goal) = (example.best(), example.solve(&[1.0]).goals[1].clone());
        let bound = goal.proof.unwrap().best_possible.unwrap();
        assert!(
            (best - SLACK..=best).contains(&bound) && goal.value <= best + SLACK,
            "{best}: {bound}, {}",
            goal.value
        );
    }
}

#[test]
fn a_bound_that_the_plan_beats_is_withdrawn() {
    let example = Example { statistics: ["Dmean"; 2], ..Example::new(&mut Rng::with_seed(0), VOXELS, false) };
    let (plan, report) = (example.plan(&[1.0]), example.solve(&[1.0]));
    let with_bound = |dose: f64| {
        let bounds = super::Bounds::from([(1, super::bounds::Bound::by_overlap(dose - 1.0, 0, 60.0))]);
        let solution = isodose_solver::Solution::new(&plan.problem, report.fluence.clone(), report.stop_reason);
        plan.report(solution, Findings { goal_bounds: Some(bounds), ..Findings::default() }).report
    };
    let (sound, beaten) = (with_bound(report.goals[1].value - 0.01), with_bound(report.goals[1].value + 0.01));
    assert!(sound.goals[1].proof.as_ref().unwrap().out_of_reach && sound.said.warnings.is_empty());
    assert_eq!(beaten.goals[1].proof.as_ref().unwrap().best_possible, None);
    assert!(beaten.said.warnings[0].contains("is withdrawn"));
}

#[test]
fn a_voxel_that_a_floor_keeps_over_a_near_maximum_is_the_one_that_is_exempt() {
    // Voxel 1 is both target and organ. Voxel 2 starts hotter, and only a costly beamlet spares it.
    let mut dose = vec![vec![1.0, 1.0], vec![1.0, 1.0], vec![1.1, 0.5]];
    dose.extend(vec![vec![0.0, 0.45]; 18]);
    let structures = [("Target", vec![0, 1]), ("Organ", Vec::from_iter(1..21))].map(|(name, rows)| (name.into(), rows));
    let case = Case::new(vec![Matrix::from_dense(2, &dose)], structures.into_iter().collect(), Geometry::default());
    let goals = json!([{"structure": "Target", "goal": "Dmin >= 60 Gy", "priority": 1},
                       {"structure": "Organ", "goal": "V59.5Gy <= 6%", "priority": 2}]);
    let model = serde_json::from_value(json!({"goals": goals})).unwrap();
    let mut plan = Plan::new(Some(Arc::new(case.unwrap())), model, Budget::of(1000)).unwrap();
    plan.spare_work = 0.0;
    let report = rayon::scope(|_| plan.run(None, &|_| {}, &AtomicBool::new(false)).report);
    assert!(report.goals.iter().all(|goal| goal.pass), "{:?}", report.goals);
}
