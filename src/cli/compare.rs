//! `isodose compare`: the thesis's Tables 5.5, 5.6, 5.9 and 5.10 for one case, and its convergence plot.

use super::{Error, display, solve};
use isodose_plan::formats::export::charts::{self, Curve};
use isodose_plan::{MethodName, Model, PerturbationSpec, Report};
use isodose_solver::level_set::{PerturbationKind, Projection, TracePoint};
use std::path::PathBuf;
use std::process::ExitCode;

const PERTURBATIONS: [(&str, Option<PerturbationKind>); 4] = [
    ("", None),
    (" + Nesterov", Some(PerturbationKind::Nesterov)),
    (" + heavy ball", Some(PerturbationKind::HeavyBall)),
    (" + surrogate", Some(PerturbationKind::SurrogateConstraint)),
];

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// Where to write the convergence plot
    #[arg(long, value_name = "FILE", default_value = "convergence.svg")]
    svg: PathBuf,
    /// The projections to run, each plain and with each perturbation
    #[arg(long, value_delimiter = ',', default_value = "simultaneous,cyclic", value_parser = projection)]
    projections: Vec<Projection>,
    #[command(flatten)]
    input: solve::Arguments,
}

fn projection(name: &str) -> Result<Projection, serde_json::Error> {
    serde_json::from_value(name.into())
}

/// The model with this method, and all its other settings kept where they apply.
fn variant(model: &Model, projection: Projection, kind: Option<PerturbationKind>, superiorizes: bool) -> Model {
    let mut solver = model.solver.clone().unwrap_or_default();
    let given = solver.perturbation;
    (solver.method, solver.projection, solver.trace) = (Some(MethodName::LevelSet), Some(projection), Some(true));
    solver.perturbation = kind.map(|kind| PerturbationSpec {
        kind,
        step: given.filter(|given| given.kind == kind).and_then(|given| given.step),
        min_angle: given.and_then(|given| given.min_angle),
        scheme: given.and_then(|given| given.scheme),
    });
    solver.superiorization = superiorizes.then(|| solver.superiorization.unwrap_or_default());
    solver.gap = None;
    solver.order = solver.order.filter(|_| projection == Projection::Cyclic);
    solver.weights = solver.weights.filter(|_| projection != Projection::Cyclic);
    Model { solver: Some(solver), ..model.clone() }
}

/// The iterates that solved a feasibility problem of the first level.
fn solutions(report: &Report) -> impl Iterator<Item = &TracePoint> {
    report.trace.iter().flatten().filter(|point| point.feasible && point.level == 0)
}

fn row(name: String, report: &Report, plain: &Report) -> Vec<String> {
    let first = |report: &Report| {
        report
            .levels
            .first()
            .map_or((None, report.work.counts.iterations), |level| (level.best, level.work.iterations_to_best))
    };
    let ((best, iterations), (plain_best, plain_iterations)) = (first(report), first(plain));
    let share = |part: f64, whole: f64| {
        if (part / whole).is_finite() { format!("{:.1} %", 100.0 * part / whole) } else { "-".into() }
    };
    let catches_up =
        solutions(report).find(|point| point.objective.zip(plain_best).is_some_and(|(value, target)| value <= target));
    let values: Vec<String> =
        report.levels.iter().map(|level| level.best.map_or("-".into(), |best| format!("{best:.2}"))).collect();
    let work = report.work.counts;
    vec![
        name,
        values.join(" / "),
        share(best.unwrap_or(f64::NAN), plain_best.unwrap_or(f64::NAN)),
        iterations.to_string(),
        share(iterations as f64, plain_iterations as f64),
        work.perturbations.to_string(),
        share(catches_up.map_or(f64::NAN, |point| point.iteration as f64), plain_iterations as f64),
        work.dose_products.to_string(),
        format!("{:.1}", report.work.seconds),
    ]
}

pub fn run(arguments: &Arguments) -> Result<ExitCode, Error> {
    let (case, model) = arguments.input.read()?;
    let (mut rows, mut curves) = (Vec::new(), Vec::new());
    for &projection in &arguments.projections {
        let plain = arguments.input.plan(case.clone(), variant(&model, projection, None, false), None, false)?.report;
        let can_superiorize =
            plain.levels.len() > 1 || model.solver.as_ref().is_some_and(|solver| solver.superiorization.is_some());
        let superiorized = can_superiorize.then_some((" + superiorization", None, true));
        for (suffix, kind, superiorizes) in
            PERTURBATIONS.map(|(suffix, kind)| (suffix, kind, false)).into_iter().chain(superiorized)
        {
            let name = format!("{projection:?}").to_lowercase() + suffix;
            let report = if suffix.is_empty() {
                plain.clone()
            } else {
                arguments.input.plan(case.clone(), variant(&model, projection, kind, superiorizes), None, false)?.report
            };
            eprintln!("{name}: {}", display::verdict(&report));
            let points =
                solutions(&report).filter_map(|point| Some((point.iteration as f64, point.objective?))).collect();
            rows.push(row(name.clone(), &report, &plain));
            curves.push(Curve { name, points, band: Vec::new() });
        }
    }
    let header = [
        "method",
        "Φ*",
        "of plain",
        "iterations to best",
        "of plain",
        "perturbations",
        "to plain's Φ*",
        "dose products",
        "seconds",
    ];
    display::print(display::table(&header, rows, 1).trim_end())?;
    let plot = charts::lines(&curves, "iteration", "Φ of the last feasible plan");
    std::fs::write(&arguments.svg, plot).map_err(Error::while_trying(format!("write {}", arguments.svg.display())))?;
    eprintln!("Wrote {}", arguments.svg.display());
    Ok(ExitCode::SUCCESS)
}
