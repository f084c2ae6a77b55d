//! Checks a model against its case, and lowers it to a convex problem. Whatever passes here can be solved.
//!
//! In a `Draft`, `names` and `anatomy` have found the structures and read each `goal`. Then the `footprint` is held
//! against the `budget`, `terms` lowers objectives and constraints, and `method` the settings.

mod anatomy;
mod arcs;
mod beam_choice;
mod beams;
mod biology;
mod budget;
mod derived;
mod dicom_values;
mod distance;
pub mod fall_off;
mod footprint;
mod goal;
mod hot_spot;
mod limit;
mod method;
mod model_checks;
mod names;
mod patient;
mod prescription;
mod scanning;
mod term_checks;
mod terms;
mod tiers;
mod treatment;
mod unused;

pub use anatomy::{Anatomy, rewards_dose};
pub use arcs::{FINE_DEGREES, GantryArc, Piece, all_ends};
pub use beam_choice::BeamChoice;
pub use beams::BeamSetup;
pub use budget::Budget;
pub use dicom_values::TextType;
pub use goal::{Metric, ReadGoal};
pub use hot_spot::{HotSpot, reference_dose};
pub use limit::{DoseLimit, DvhPenalty, Origin, Tier};
pub use names::{define, define_the_body};
pub use patient::{DicomFile, dicom_patient, dicom_warnings};
pub use scanning::{IONS, Scanning};
pub use term_checks::may_be_negative;
pub use tiers::floors;
pub use treatment::{FEWEST_LEAVES, SWEEP_CONTROL_POINTS, Treatment, machine_name};

use super::case::Case;
use super::error::{Code, InputError, require};
use super::model::{MOST_PLANS, Model, QuantityName, Robustness, Technique, TermSpec, Toward};
use crate::quantity::Quantities;
use crate::warning::Warning;
use footprint::Footprint;
use isodose_solver::linalg::Matrix;
use isodose_solver::{Function, Method, Problem, Sum};
use std::sync::Arc;
use std::time::Instant;
use terms::TermBuilder;

/// A checked model, ready to run.
#[derive(Clone)]
pub struct Plan {
    /// With its defaults written out, and with objectives if it had only goals.
    pub model: Model,
    pub anatomy: Anatomy,
    pub case: Option<Arc<Case>>,
    pub problem: Problem,
    pub quantities: Quantities,
    pub method: Method,
    pub priorities: Vec<i64>,
    /// For each objective, its function with weight one.
    pub objectives: Vec<Function>,
    pub penalties: Vec<DvhPenalty>,
    /// The dose-volume constraints and, where goals come first, the goals and what guards them.
    pub limits: Vec<DoseLimit>,
    /// Where goals come first: the limits in the order in which they are settled.
    pub tiers: Vec<Tier>,
    pub hot_spot: Option<HotSpot>,
    pub beam_choice: Option<Arc<BeamChoice>>,
    /// At most one of these two.
    pub treatment: Option<Arc<Treatment>>,
    pub scanning: Option<Arc<Scanning>>,
    /// The statistic to normalise by.
    pub normalization: Option<Metric>,
    pub warnings: Vec<Warning>,
    pub footprint: Footprint,
    pub started: Instant,
    /// Multiplications that a search may spend on extra solves, in one iteration of them all. A patient can afford none.
    pub spare_work: f64,
}

/// A second or so.
const SPARE_WORK: f64 = 3e8;

/// A model that has been fitted to its patient, and may still be given objectives.
pub struct Draft<'a> {
    pub case: Option<Arc<Case>>,
    pub model: Model,
    pub anatomy: Anatomy,
    pub budget: Budget<'a>,
    variables: usize,
    warnings: Vec<Warning>,
    started: Instant,
}

impl Plan {
    pub fn variables(&self) -> usize {
        self.problem.variables()
    }

    pub fn levels(&self) -> usize {
        self.priorities.len()
    }

    /// In a planner's words.
    pub fn describe(&self, origin: &Origin) -> String {
        let goal = |index: usize| {
            let goal = &self.anatomy.goals[index].goal;
            format!(
                "{} {}{}",
                goal.structure,
                goal.goal,
                goal.quantity.map(|name| format!(" in {name}")).unwrap_or_default()
            )
        };
        match origin {
            Origin::Constraint(index) => format!("constraint {index}"),
            Origin::Goal(index) => goal(*index),
            Origin::Variation(index) => format!("the acceptable variation of {}", goal(*index)),
            Origin::HotSpot => "the hot spot limit".into(),
            Origin::Cap => "the cap on the dose".into(),
            Origin::Floor(name) => format!("the least dose in {name}"),
        }
    }

    /// How many extra solves a search may spend on one question. Size sets this budget, and nothing else.
    pub fn affordable_solves(&self) -> usize {
        let problem = &self.problem;
        let n = problem.column_peaks().iter().filter(|&&peak| peak > 0.0).count() as f64;
        let rows = problem.terms.iter().map(|term| term.rows.len()).sum::<usize>() + problem.variables();
        // With a variable RBE each solve is several, and a proof loses too much for branching to help.
        let spare_work = if problem.curves.is_some() { 0.0 } else { self.spare_work };
        // A row or a variable costs a few hundred operations beside its part in the Newton matrix.
        (spare_work / (rows as f64 * (n * n / 2.0 + 500.0) + n * n * n / 6.0)) as usize
    }

    pub fn is_convex(&self) -> bool {
        self.limits.is_empty() && self.penalties.is_empty()
    }

    pub fn lower(draft: Draft) -> Result<Self, InputError> {
        let Draft { case, model, anatomy, .. } = &draft;
        if model.objectives.is_empty() && model.constraints.is_empty() {
            return Err(match model.goals_first {
                Some(false) => InputError::missing(
                    "/objectives",
                    "with `goals_first` false, the model needs objectives or constraints",
                ),
                _ => InputError::new(Code::UnknownStructure, "/goals", "the case has none of the goals' structures"),
            });
        }
        if model.beams.is_some() || case.as_ref().is_some_and(|case| case.stated.study.is_some()) {
            return Err(InputError::invalid(
                "/beams",
                "`beams` are for a CT with its contours, and a case with a matrix has its own",
            ));
        }
        unused::refuse_unused_fields(case.as_deref(), model, anatomy)?;
        Self::lower_unchecked(draft)
    }

    /// For a model that isodose wrote, whose fields need not all have an effect.
    pub(crate) fn lower_unchecked(draft: Draft) -> Result<Self, InputError> {
        let Draft { case, mut model, anatomy, budget, variables, mut warnings, started } = draft;
        let slack = model_checks::resolve_defaults(&mut model);
        let (treatment, scanning) = check_delivery(case.as_deref(), &model, &anatomy, &mut warnings)
            .map_err(|error| error.under("delivery"))?;
        let footprint = Footprint::admit(case.as_deref(), &model, &anatomy, treatment.as_deref(), variables, budget)?;
        match case.as_deref().filter(|_| model.delivery().is_some()) {
            Some(case) => dicom_warnings(case, &model, &mut warnings)
                .and_then(|()| beams::check_isocenter(case, &model, &mut warnings)),
            None => model.patient.iter().try_for_each(patient::check_patient),
        }
        .map_err(|error| error.under("patient"))?;
        let weights = model_checks::scenario_weights(case.as_deref(), &model)?;
        let robustness = model.robustness.unwrap_or_default();

        let rbe = case
            .as_deref()
            .zip(model.variable_rbe().zip(model.fractions))
            .map(|(case, (spec, fractions))| biology::variable_rbe(case, spec, fractions, &anatomy, &mut warnings));
        let quantities = Quantities::of(case.as_deref(), &model, rbe.transpose().map_err(|error| error.under("rbe"))?);
        let mut builder = TermBuilder {
            case: case.as_deref(),
            model: &model,
            anatomy: &anatomy,
            quantities: &quantities,
            variables,
            budget,
            terms: Vec::new(),
            extra_rows: Vec::new(),
            curve_means: Vec::new(),
            limits: Vec::new(),
            penalties: Vec::new(),
            warnings,
            dose_levels: Vec::new(),
        };
        let mut lower_all = |specs: &[TermSpec], list: &str| {
            let lower = |(index, spec): (usize, &TermSpec)| {
                let nominal =
                    spec.nominal.or((robustness == Robustness::Nominal && spec.structure.is_some()).then_some(true));
                let terms = builder
                    .objective(&TermSpec { nominal, ..spec.clone() })
                    .map_err(|error| error.under_item(list, index))?;
                Ok(over_scenarios(&terms, &weights, robustness))
            };
            specs.iter().enumerate().map(lower).collect::<Result<Vec<_>, InputError>>()
        };
        let objectives = lower_all(&model.objectives, "objectives")?;
        let solver = model.solver.clone().unwrap_or_default();
        let toward = match solver.superiorization.as_ref().and_then(|rule| rule.toward.as_ref()) {
            Some(Toward::Terms(specs)) if !specs.is_empty() => {
                let functions =
                    lower_all(specs, "toward").map_err(|error| error.under("superiorization").under("solver"))?;
                Some(weighted_sum(functions.iter().zip(specs.iter().map(|spec| spec.weight.unwrap_or(1.0)))))
            }
            _ => None,
        };
        let constraint = |(index, spec)| {
            builder.constraint(spec, index).map_err(|error: InputError| error.under_item("constraints", index))
        };
        let constraints = model.constraints.iter().enumerate().map(constraint).collect::<Result<_, _>>()?;

        let priorities = model.priorities();
        let level = |&priority: &i64| {
            let weight =
                |spec: &TermSpec| if spec.priority.unwrap_or(1) == priority { spec.weight.unwrap_or(1.0) } else { 0.0 };
            weighted_sum(objectives.iter().zip(model.objectives.iter().map(weight)))
        };
        let hot_spot = HotSpot::new(&model, &anatomy);
        let tiers = match case.as_deref().filter(|_| model.goals_first == Some(true)) {
            Some(case) => tiers::add_tiers(&mut builder, case, hot_spot.as_ref())?,
            None => Vec::new(),
        };
        let TermBuilder { terms, extra_rows, curve_means, limits, penalties, warnings, .. } = builder;
        let (lower, upper) = model_checks::bounds(case.as_deref(), &model, variables)?;
        let beam_choice =
            model.beam_selection.as_ref().map(|spec| BeamChoice::new(case.as_deref(), &model, spec, &lower));
        let beam_choice = beam_choice.transpose().map_err(|error| error.under("beam_selection"))?.map(Arc::new);
        let (operands, curves) =
            quantities.operands(case.as_deref(), Matrix::from_rows(variables, extra_rows), curve_means);
        let problem = Problem {
            operands,
            curves,
            main_operand: quantities.main_operand(),
            lower,
            upper,
            terms,
            levels: priorities.iter().map(level).collect(),
            constraints,
            slack,
            tolerance: model.tolerance(),
        };
        let method = solver.method(&problem, toward).map_err(|error| error.under("solver"))?;
        let normalization = model_checks::normalization(&model, &anatomy).map_err(|error| error.under("normalize"))?;
        let plan = Self {
            model,
            anatomy,
            case,
            problem,
            quantities,
            method,
            priorities,
            objectives,
            penalties,
            limits,
            tiers,
            hot_spot,
            beam_choice,
            treatment,
            scanning,
            normalization,
            warnings,
            footprint,
            started,
            spare_work: SPARE_WORK,
        };
        check_front(&plan)?;
        Ok(plan)
    }
}

impl<'a> Draft<'a> {
    pub fn new(case: Option<Arc<Case>>, mut model: Model, budget: Budget<'a>) -> Result<Self, InputError> {
        let started = Instant::now();
        crate::lengths::check_texts(&model)?;
        let variables = model_checks::count_variables(case.as_deref(), &model)?;
        model_checks::check_numbers(&model, variables)?;
        let (anatomy, warnings) = prepare(case.as_deref(), &mut model, budget)?;
        Ok(Self { case, model, anatomy, budget, variables, warnings, started })
    }
}

type Delivery = (Option<Arc<Treatment>>, Option<Arc<Scanning>>);

fn check_delivery(
    case: Option<&Case>,
    model: &Model,
    anatomy: &Anatomy,
    warnings: &mut Vec<Warning>,
) -> Result<Delivery, InputError> {
    let Some(spec) = model.delivery() else { return Ok((None, None)) };
    if let Some(other) = model.normalize.as_ref().map(|_| "normalize").or(model.pareto.map(|_| "pareto")) {
        let detail = format!("`delivery` cannot be combined with `{other}`, whose plans the machine would not deliver");
        return Err(InputError::invalid("", detail));
    }
    Ok(match spec.technique {
        Technique::SpotScanning => (None, Some(Arc::new(Scanning::new(case, model, spec, warnings)?))),
        _ => (Some(Arc::new(Treatment::new(case, model, anatomy, spec, warnings)?)), None),
    })
}

/// Fits the model to the patient. Returns the warnings too.
fn prepare(case: Option<&Case>, model: &mut Model, budget: Budget) -> Result<(Anatomy, Vec<Warning>), InputError> {
    let mut warnings = case.map_or_else(Vec::new, |case| case.warnings.clone());
    warnings.extend(model.notes.iter().cloned().map(Warning::from));
    if let Some(case) = case {
        patient::check_identity(case, model).map_err(|error| error.under("patient"))?;
        names::match_to_case(model, &case.structures, budget, &mut warnings)?;
        names::give_fall_off_the_body(model, &case.structures);
        model.fractions = model.fractions.or(case.stated.fractions);
    }
    biology::choose_rbe(case, model, &mut warnings)?;
    Ok((Anatomy::new(case, model, budget, &mut warnings)?, warnings))
}

fn check_front(plan: &Plan) -> Result<(), InputError> {
    let Some(spec) = plan.model.pareto else { return Ok(()) };
    let count = plan.objectives.len();
    let refusal = match () {
        () if !(2..=5).contains(&count) => format!("2 to 5 objectives, but there are {count}"),
        () if plan.priorities.len() > 1 => "objectives of one priority".into(),
        () if plan.model.objectives.iter().any(|spec| spec.weight == Some(0.0)) => {
            "objectives with positive weights".into()
        }
        () if !plan.is_convex() => {
            "a convex model, so that blends of plans keep the limits; use tail means for dose-volume terms".into()
        }
        () if plan.objectives[0].branches.len() > 1 => "`expected` or `nominal` robustness".into(),
        () if !matches!(plan.method, Method::Interior(_)) => "the `auto` method, whose bounds place the plans".into(),
        () if plan.model.goals.iter().any(|goal| goal.quantity() != QuantityName::Dose) => {
            "goals on `dose` alone, which is all that a blend keeps".into()
        }
        () if plan.normalization.is_some() => "a model without `normalize`".into(),
        () if spec.gap.is_some_and(|gap| gap <= 0.0 || gap >= 1.0) => "a `gap` between 0 and 1".into(),
        () => {
            return require(
                (count + 1..=MOST_PLANS).contains(&spec.plans),
                "/pareto/plans",
                spec.plans,
                &format!("from {} to {MOST_PLANS}", count + 1),
            );
        }
    };
    Err(InputError::invalid("/pareto", format!("a Pareto front needs {refusal}")))
}

/// One objective's function, from its value in each scenario or its one value for all.
fn over_scenarios(values: &[Sum], weights: &[f64], robustness: Robustness) -> Function {
    let branches = match (robustness, values) {
        (Robustness::WorstCase, _) => values.iter().cycle().take(weights.len()).cloned().collect(),
        (_, [_]) => values.to_vec(),
        _ => {
            let mut expected = Sum::default();
            values.iter().zip(weights).for_each(|(value, &weight)| expected.add(&value.scaled(weight)));
            vec![expected]
        }
    };
    Function { branches }
}

/// Of at least one function, all with as many branches.
pub fn weighted_sum<'a>(functions: impl Iterator<Item = (&'a Function, f64)>) -> Function {
    let scaled = functions.map(|(function, weight)| Function {
        branches: function.branches.iter().map(|sum| sum.scaled(weight)).collect(),
    });
    scaled.reduce(|sum, other| sum.plus(&other)).unwrap_or(Function { branches: vec![Sum::default()] })
}
