//! Plans on the matrix, and judges the plan on its dose computed again: with the whole kernel, on a finer grid.
//!
//! A plan meets its limits only just, so the two doses could disagree on a verdict. Where they do, each limit is
//! tightened by the difference that it showed, and the plan is made again from the last one.

use super::backdrop::Backdrop;
use super::cut_off::scale_rows;
use super::influence::{Computed, Traced};
use super::request::Request;
use super::sampling::{Sampling, case_of};
use crate::case::{Case, CaseSummary, Geometry, Outline, Setup};
use crate::error::{Code, InputError};
use crate::goals::write_objectives;
use crate::lower::{Anatomy, Budget, Draft, Plan, ReadGoal, reference_dose};
use crate::model::{FunctionName, Model, TermSpec};
use crate::outcome::Outcome;
use crate::report::{Findings, GoalResult, Recalculation};
use crate::run::{Planned, Progress};
use crate::warning::Warning;
use isodose_solver::linalg::Matrix;
use isodose_solver::{Products, Solution, StopReason, WarmStart};
use itertools::izip;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

/// Plans in all.
const MOST_PASSES: usize = 6;
/// A limit is tightened by this share of its dose beyond the difference, since the next plan's differs a little.
const ROOM: f64 = 0.003;
/// The difference grows as a plan is pressed harder. So a goal that failed is also tightened by this share of its miss,
/// and an earlier one, which the next plan leans on, by this share of its difference.
const FURTHER: f64 = 0.6;
/// Among these plans, a miss of this share of a goal's dose counts as much as one more missed goal.
const AS_A_GOAL: f64 = 0.02;

pub struct PlanOnCt {
    pub planned: Planned,
    /// On the matrix's rows, for blending a front's plans.
    pub anatomy: Anatomy,
    pub matrix: CaseSummary,
    /// With the grid of the plan's dose.
    pub outline: Outline,
    pub backdrop: Backdrop,
}

/// How much harder than it was asked each limit is on the matrix, in its own unit of dose.
#[derive(Clone, Default)]
struct Tightening {
    goals: Vec<f64>,
    constraints: Vec<f64>,
}

/// A plan's dose on the fine grid, as the one beamlet of a case.
struct Judged {
    planned: Planned,
    /// Each goal's and each constraint's, in its worst scenario. Negative where it has room.
    goal_misses: Vec<f64>,
    constraint_misses: Vec<Option<f64>>,
}

fn goal_misses(plan: &Plan, products: &Products, goals: &[ReadGoal]) -> Vec<f64> {
    let miss = |goal: &ReadGoal| {
        let (volume, (dose, share)) = (plan.anatomy.volume(&goal.goal.structure).ok()?, goal.dvh_point());
        let values = plan.quantities.values(goal.goal.quantity(), products);
        let reached = values
            .iter()
            .map(|values| volume.distribution(values))
            .map(|own| share.map_or(own.mean(), |share| own.dose_at(share)));
        reached.map(|reached| if goal.is_at_least { dose - reached } else { reached - dose }).reduce(f64::max)
    };
    goals.iter().map(|goal| miss(goal).unwrap_or(0.0)).collect()
}

/// Whether the dose alone decides it, on any grid.
fn is_of_dose(spec: &TermSpec) -> bool {
    (spec.structure.is_some() || spec.function == FunctionName::FallOff) && spec.doses.is_none()
}

fn tighten(spec: &mut TermSpec, by: f64) {
    match (spec.is_hard_tail(), spec.function.definition().asks_for_dose) {
        (true, true) => spec.dose = spec.dose.map(|dose| dose + by),
        (true, false) => spec.dose = spec.dose.map(|dose| (dose - by).max(0.0)),
        _ => {
            (spec.at_most, spec.at_least) =
                (spec.at_most.map(|limit| limit - by), spec.at_least.map(|limit| limit + by))
        }
    }
}

impl Request {
    fn lowered(
        &self,
        case: &Arc<Case>,
        mut model: Model,
        by: &Tightening,
        budget: Budget,
    ) -> Result<(Plan, Vec<ReadGoal>), InputError> {
        model.constraints.iter_mut().zip(&by.constraints).for_each(|(spec, &by)| tighten(spec, by));
        let mut draft = write_objectives(Draft::new(Some(case.clone()), model, budget)?)?;
        let asked = draft.anatomy.goals.clone();
        draft.anatomy.goals.iter_mut().zip(&by.goals).for_each(|(goal, &by)| goal.tighten(by));
        Ok((Plan::lower(draft)?, asked))
    }

    fn judge(&self, fine: &Sampling, traced: &[Traced], fluence: &[f64], budget: Budget) -> Result<Judged, InputError> {
        let companions = self.data.companions();
        let column =
            |dose: Vec<f32>| Matrix::from_rows(1, dose.into_iter().map(|dose| [(0, f64::from(dose.max(0.0)))]));
        let matrices =
            traced.iter().map(|own| own.dose(fluence, 1 + companions.len()).into_iter().map(column).collect());
        let case =
            case_of(&self.study, matrices.collect(), &companions, fine.structures.clone(), fine.geometry.clone())?;
        let Model { goals, aliases, structures, prescription, fractions, normalize, rbe, physical_dose, .. } =
            self.model.clone();
        // The model's own objectives name its targets, where nothing else does.
        let nothing = TermSpec { coefficients: Some(vec![0.0]), ..TermSpec::new(FunctionName::Linear, None) };
        let kept = |specs: &[TermSpec]| Vec::from_iter(specs.iter().filter(|spec| is_of_dose(spec)).cloned());
        let model = Model {
            objectives: [kept(&self.model.objectives), vec![nothing]].concat(),
            constraints: kept(&self.model.constraints),
            goals_first: Some(false),
            hot_spot: self.model.hot_spot,
            dose_tolerance: self.model.dose_tolerance,
            tolerance: self.model.tolerance,
            goals,
            aliases,
            structures,
            prescription,
            fractions,
            normalize,
            rbe,
            physical_dose,
            ..Model::default()
        };
        let mut plan = Plan::lower_unchecked(Draft::new(Some(Arc::new(case)), model, budget)?)?;
        let mut solution = Solution::new(&plan.problem, vec![1.0], StopReason::Converged);
        let findings = Findings { normalization: plan.normalize(&mut solution), ..Findings::default() };
        let goal_misses = goal_misses(&plan, &plan.problem.products(&solution.x), &plan.anatomy.goals);
        let planned = plan.report(solution, findings);
        let mut reports = planned.report.constraints.iter();
        let miss = |spec: &TermSpec| {
            is_of_dose(spec).then(|| reports.next()).flatten().filter(|own| !own.met).map(|own| own.violation)
        };
        Ok(Judged { constraint_misses: self.model.constraints.iter().map(miss).collect(), goal_misses, planned })
    }

    pub fn plan(
        &self,
        mut computed: Computed,
        mut start: Option<WarmStart>,
        budget: Budget,
        observer: &(dyn Fn(Progress) + Sync),
        cancelled: &AtomicBool,
    ) -> Result<PlanOnCt, InputError> {
        let started = Instant::now();
        computed.matrices.iter_mut().zip(&computed.even_doses).for_each(|(own, dose)| scale_rows(&mut own[0], dose));
        let Computed { matrices, companions, structures, geometry, .. } = computed;
        let case = case_of(&self.study, matrices, &companions, structures, geometry)?;
        let matrix = case.summary();
        let case = Arc::new(Case { warnings: [self.warnings.clone(), case.warnings.clone()].concat(), ..case });
        let (mut model, mut by) = (self.model.clone(), Tightening::default());
        let (mut plan, asked) = self.lowered(&case, model.clone(), &by, budget).map_err(InputError::of_model)?;
        let first_model = Model { beams: Some(self.spec.clone()), ..plan.model.clone() };
        if model.pareto.is_some() {
            plan.warnings.push(Warning::NotRecalculated);
            let (anatomy, mut planned) = (plan.anatomy.clone(), plan.run(start, observer, cancelled));
            planned.report.model = first_model;
            let sampling = Sampling::new(&self.study, self.grids[0], Some(&self.data), budget)?;
            return Ok(self.finished(planned, anatomy, matrix, sampling));
        }
        let fine = Sampling::new(&self.study, self.grids[1], Some(&self.data), budget)?;
        let traced = self.beams.scenarios().into_iter().map(|errors| self.trace(&fine.points, errors, &|| true));
        let traced: Vec<Traced> =
            traced.collect::<Option<_>>().ok_or_else(|| InputError::new(Code::Internal, "", "no rays were traced"))?;
        (by.goals, by.constraints) = (vec![0.0; asked.len()], vec![0.0; model.constraints.len()]);
        let (mut best, mut passes) = (None::<(Rank, Planned)>, 0);
        let mut first_misses = None;
        let mut planned = loop {
            plan.started = started;
            let on_matrix = plan.clone().run(start.take(), observer, cancelled);
            let Judged { planned: judged, goal_misses: misses, constraint_misses } =
                self.judge(&fine, &traced, &on_matrix.report.fluence, budget).map_err(InputError::of_model)?;
            let report = &on_matrix.report;
            let fails =
                report.goals.iter().zip(&judged.report.goals).filter(|(own, judged)| own.verdict < judged.verdict);
            let first_to_fail = fails.map(|(own, _)| own.priority).min();
            let misses_constraint = constraint_misses.iter().any(Option::is_some);
            let is_amiss = report.outcome.meets_constraints() && (first_to_fail.is_some() || misses_constraint);
            let may_go_on = model.normalize.is_none()
                && !matches!(report.stop_reason, StopReason::Cancelled | StopReason::TimeLimit);
            let own_misses = goal_misses(&plan, &plan.problem.products(&report.fluence), &asked);
            (start, model.start, passes) = (Some(on_matrix.warm_start.clone()), None, passes + 1);
            // Tightening has gone too far once it costs, on the matrix itself, a goal that comes no later.
            let first_misses = first_misses.get_or_insert_with(|| own_misses.clone());
            let has_lost = izip!(&report.goals, &own_misses, &*first_misses).any(|(goal, &now, &first)| {
                first <= 0.0 && now > 0.0 && !misses_constraint && Some(goal.priority) <= first_to_fail
            });
            let priorities = Vec::from_iter(report.goals.iter().map(|goal| goal.priority));
            let merged = merged(on_matrix, judged, &asked, self.recalculation(&by));
            let own = (rank(&merged, &asked, &misses), merged);
            let kept = best.take().filter(|best| best.0 < own.0).unwrap_or(own);
            if !is_amiss || !may_go_on || has_lost || passes == MOST_PASSES {
                break kept.1;
            }
            best = Some(kept);
            for (by, goal, priority, miss, own) in izip!(&mut by.goals, &asked, priorities, misses, own_misses) {
                let (difference, is_earlier) = (miss - own, Some(priority) < first_to_fail);
                let unsure = if is_earlier {
                    difference
                } else if own <= 0.0 {
                    miss
                } else {
                    0.0
                };
                let room = ROOM * goal.dvh_point().0 * if miss > 0.0 { passes as f64 } else { 1.0 };
                *by = by.max(difference + FURTHER * unsure.max(0.0) + room);
            }
            let dose = reference_dose(&plan.model, &plan.anatomy).unwrap_or(0.0);
            for ((by, spec), miss) in by.constraints.iter_mut().zip(&model.constraints).zip(constraint_misses) {
                let size =
                    spec.at_least.or(spec.at_most.filter(|_| !spec.is_hard_tail())).or(spec.dose).unwrap_or(dose);
                *by += miss.map_or(0.0, |miss| miss + ROOM * size.abs());
            }
            plan = self.lowered(&case, model.clone(), &by, budget).map_err(InputError::of_model)?.0;
        };
        planned.report.recalculation.iter_mut().for_each(|own| own.plans = passes);
        (planned.report.model, planned.report.work.seconds) = (first_model, started.elapsed().as_secs_f64());
        drop(traced);
        Ok(self.finished(planned, plan.anatomy, matrix, fine))
    }

    fn recalculation(&self, by: &Tightening) -> Recalculation {
        let [matrix_grid_mm, grid_mm] = self.grids;
        let (goals_tightened_by, constraints_tightened_by) = (by.goals.clone(), by.constraints.clone());
        let note = "The dose, its statistics and the verdicts are computed again, with the whole kernel. Objectives, bounds and proofs are for the matrix, with each limit tightened as listed here.";
        Recalculation {
            grid_mm,
            matrix_grid_mm,
            plans: 0,
            goals_tightened_by,
            constraints_tightened_by,
            note: note.into(),
        }
    }

    fn finished(&self, planned: Planned, anatomy: Anatomy, matrix: CaseSummary, mut sampling: Sampling) -> PlanOnCt {
        sampling.geometry.beamlets = Some(self.beamlets());
        let Geometry { grid, beamlets, patient_position, .. } = &sampling.geometry;
        let outline = Outline {
            grid: grid.clone(),
            beamlets: beamlets.clone(),
            patient_position: patient_position.clone(),
            setup: Setup { patient: self.study.patient.clone(), ..Setup::default() },
        };
        PlanOnCt { planned, anatomy, matrix, outline, backdrop: Backdrop::new(&self.study, sampling) }
    }
}

/// Less is better: whether it misses a constraint, and then for each priority how many goals it misses and how far.
type Rank = (bool, Vec<f64>);

fn rank(Planned { report, .. }: &Planned, asked: &[ReadGoal], misses: &[f64]) -> Rank {
    let mut costs = BTreeMap::new();
    for ((result, goal), miss) in report.goals.iter().zip(asked).zip(misses) {
        let cost = 1.0 + miss.max(0.0) / (AS_A_GOAL * goal.dvh_point().0).max(f64::MIN_POSITIVE);
        *costs.entry(result.priority).or_default() += if result.pass { 0.0 } else { cost };
    }
    (!report.outcome.meets_constraints(), costs.into_values().collect())
}

/// The plan, with all that is said of its dose taken from `judged`.
fn merged(
    mut planned: Planned,
    Planned { report: judged, doses, maps, dvh, .. }: Planned,
    asked: &[ReadGoal],
    recalculation: Recalculation,
) -> Planned {
    let report = &mut planned.report;
    for ((own, judged), goal) in report.goals.iter_mut().zip(judged.goals).zip(asked) {
        let GoalResult { reason, broken_by, mut proof, pass, .. } = std::mem::replace(own, judged);
        proof
            .iter_mut()
            .for_each(|proof| proof.out_of_reach = proof.best_possible.is_some_and(|best| !goal.allows(best)));
        if !own.pass && pass {
            own.add_reason("It is met on the matrix, but not on the dose that was computed again.".into());
            own.broken_by = Some("recalculation".into());
        } else if !own.pass {
            let of_proof =
                proof.as_ref().and_then(|proof| proof.best_possible).map_or("", |_| " That is proven for the matrix.");
            (own.reason, own.broken_by, own.proof) = (reason.map(|reason| reason + of_proof), broken_by, proof);
        }
    }
    let of_dose = report.constraints.iter_mut().zip(&report.model.constraints).filter(|own| is_of_dose(own.1));
    of_dose
        .zip(judged.constraints)
        .for_each(|((own, _), judged)| (own.violation, own.met) = (judged.violation, judged.met));
    if report.outcome.meets_constraints() && report.constraints.iter().any(|own| !own.met) {
        report.outcome = Outcome::Unresolved;
    }
    if let Some((factor, more)) = report.normalization_factor.as_mut().zip(judged.normalization_factor) {
        *factor *= more;
        report.fluence.iter_mut().chain(report.fluence_per_fraction.iter_mut().flatten()).for_each(|x| *x *= more);
    }
    let is_met = |detail: &serde_json::Value| {
        report
            .goals
            .iter()
            .any(|goal| goal.pass && detail["goal"] == goal.goal && detail["structure"] == goal.structure)
    };
    let own = std::mem::take(&mut report.said);
    let own =
        own.warnings.into_iter().zip(own.warning_details).filter(|own| own.1["code"] != "hot_spot" && !is_met(&own.1));
    let hot_spots =
        judged.said.warnings.into_iter().zip(judged.said.warning_details).filter(|own| own.1["code"] == "hot_spot");
    (report.said.warnings, report.said.warning_details) = own.chain(hot_spots).unzip();
    (report.structures, report.other_doses, report.quality) = (judged.structures, judged.other_doses, judged.quality);
    report.recalculation = Some(recalculation);
    Planned { doses, maps, dvh, ..planned }
}
