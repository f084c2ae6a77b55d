//! The rules of priority and of stricter limits, against brute force over two beamlets. Each case is planned as a small
//! one, and as a large one: by the descent alone, with no restarts and no branching.

use crate::case::{Case, Distribution, Geometry, Structures};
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
}

impl Example {
    fn new(random: &mut Rng) -> Self {
        let mut row = |row: usize| {
            let (least, spread) = if row < VOXELS { (0.9, 0.1) } else { (0.05, 0.8) };
            vec![least + spread * random.f64(), least + spread * random.f64()]
        };
        let matrix = Matrix::from_dense(2, &(0..3 * VOXELS).map(&mut row).collect::<Vec<_>>());
        let rows =
            |k: usize| (STRUCTURES[k].to_owned(), (k * VOXELS..(k + 1) * VOXELS).map(|row| row as u32).collect());
        let case = Case::new(vec![matrix], (0..3).map(rows).collect::<Structures>(), Geometry::default()).unwrap();
        let mut statistic = || ["Dmean", "Dmax", "D50%", "V25Gy"][random.usize(..4)];
        Self { case: Arc::new(case), statistics: [statistic(), statistic()] }
    }

    /// The organs' goals have priorities 2 and 3, as many as there are limits.
    fn plan(&self, limits: &[f64]) -> Plan {
        let organ = |(k, limit): (usize, &f64)| {
            let (statistic, unit) = (self.statistics[k], if self.statistics[k].starts_with('V') { "%" } else { "Gy" });
            json!({"structure": STRUCTURES[k + 1], "goal": format!("{statistic} <= {limit} {unit}"), "priority": k + 2})
        };
        let coverage = json!({"structure": "Target", "goal": "Dmin >= 60 Gy", "priority": 1});
        let goals: Vec<_> = std::iter::once(coverage).chain(limits.iter().enumerate().map(organ)).collect();
        let model = serde_json::from_value(json!({"goals": goals})).unwrap();
        Plan::new(Some(self.case.clone()), model, Budget::of(1000)).unwrap()
    }

    fn solve(&self, limits: &[f64], is_large: bool) -> Report {
        let mut plan = self.plan(limits);
        plan.spare_work = if is_large { 0.0 } else { plan.spare_work };
        let report = rayon::scope(|_| plan.run(None, &|_| {}, &AtomicBool::new(false)).report);
        assert!(report.goals[0].pass && report.said.warnings.is_empty(), "{:?}", report.said.warnings);
        report
    }

    /// The least value of the first organ's statistic among the plans that give the target 0.2 % more than its goal,
    /// and keep the hot spot limit.
    fn best(&self) -> f64 {
        let Plan { anatomy, .. } = self.plan(&[0.0]);
        let of = |goal: &ReadGoal, dose: &[f64]| -> Distribution {
            anatomy.volume(&goal.goal.structure).unwrap().distribution(dose)
        };
        let value = |step: u32| {
            let dose = self.case.matrix().product(&[f64::from(step), f64::from(500 - step)]);
            let factor = 1.002 * 60.0 / of(&anatomy.goals[0], &dose).dose_at(1.0);
            let dose: Vec<f64> = dose.iter().map(|dose| factor * dose).collect();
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
        let example = Example::new(&mut Rng::with_seed(seed));
        let best = example.best();
        (seed, example, best)
    })
}

#[test]
fn an_earlier_priority_is_never_given_up_for_a_later_one() {
    let (mut missed_when_large, mut contested, mut count) = (Vec::new(), 0, 0);
    for (seed, example, best) in examples() {
        // The first organ's goal can be met, just. The second's pulls as hard as any can.
        let limit = match example.statistics[0] {
            // A volume must hold as an interpolated dose too, which it does just short of the next voxel.
            "V25Gy" if best >= 80.0 => continue,
            "V25Gy" => best + 19.0,
            _ => best + 0.2,
        };
        assert!(example.solve(&[limit, 0.0], false).goals[1].pass, "seed {seed}");
        // The descent may stop at a local optimum, or at its price. The later goal must not be why.
        let [alone, opposed] = [&[limit][..], &[limit, 0.0]].map(|limits| example.solve(limits, true).goals[1].clone());
        assert!(opposed.pass || opposed.value <= alone.value + SLACK, "seed {seed}: {opposed:?} against {alone:?}");
        missed_when_large.extend((!opposed.pass).then_some(seed));
        contested += usize::from(example.solve(&[100.0, 0.0], false).goals[1].value > limit);
        count += 1;
    }
    println!("{contested} of {count} were contested; as large cases, these missed the goal: {missed_when_large:?}");
    assert!(2 * contested >= count && 10 * missed_when_large.len() <= count);
}

#[test]
fn a_stricter_limit_never_gives_its_goal_a_worse_value() {
    let (mut local_optima, mut count) = (Vec::new(), 0);
    for (seed, example, best) in examples() {
        let limits = [best + 4.0, best + 0.5, 0.9 * best, 0.5 * best, 0.0].map(|limit| limit.min(100.0));
        let values = |is_large| limits.map(|limit| example.solve(&[limit, 0.0], is_large).goals[1].value);
        let is_monotone = |values: &[f64]| {
            (0..values.len()).all(|k| values[k..].iter().all(|&stricter| stricter <= values[k] + SLACK))
        };
        let (small, large) = (values(false), values(true));
        assert!(is_monotone(&small) && small[4] <= best + 0.1, "seed {seed}: {small:?} for {limits:?}");
        assert!(is_monotone(&large) || !example.is_convex(), "seed {seed}: {large:?} for {limits:?}");
        local_optima.extend((!is_monotone(&large)).then_some(seed));
        count += 1;
    }
    println!("of {count}, a local optimum broke the rule in these as large cases: {local_optima:?}");
    assert!(25 * local_optima.len() <= count);
}

#[test]
fn a_bound_that_the_plan_beats_is_withdrawn() {
    let example = Example { statistics: ["Dmean"; 2], ..Example::new(&mut Rng::with_seed(0)) };
    let (plan, report) = (example.plan(&[1.0]), example.solve(&[1.0], false));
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
