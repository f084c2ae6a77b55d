//! `isodose plan-dicom`

use super::kept::Kept;
use super::save::{self, Wanted};
use super::{Error, display};
use crate::jobs::ProgressEvent;
use isodose_plan::formats::export::parts::Format;
use isodose_plan::formats::{self, Limits, Upload};
use isodose_plan::pencil::{Computed, PlanOnCt};
use isodose_plan::{Budget, Code, InputError, Model, Outline, Radiation, parse_json_value};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

/// In a kept case, so that no other folder's files are replaced.
const MARK: &str = "isodose-source.txt";
const USUAL_FILES: [&str; 5] = ["dvh.csv", "dvh.svg", "goals.csv", "dose.dcm", "plan.dcm"];
/// The share of the dose's computing between two events.
const STEP_OF_PROGRESS: f64 = 0.05;

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Command {
    /// A CT and its RT Structure Set, in a folder or a zip file
    folder: PathBuf,
    /// The model as JSON, or a sheet of goals
    model: Option<PathBuf>,
    /// A sheet of goals to add to the model
    #[arg(long, value_name = "FILE")]
    goals: Option<PathBuf>,
    /// May be repeated
    #[arg(long, value_name = "TARGET=GY", value_parser = prescription)]
    prescription: Vec<(String, f64)>,
    /// An RT Plan needs it
    #[arg(long)]
    fractions: Option<u32>,
    /// May be repeated
    #[arg(long, value_name = "NAME=CONTOUR", value_parser = alias)]
    alias: Vec<(String, String)>,
    /// A count, or angles such as 0,120,240; 90:270 is a gantry and a couch angle, and 90:270:45 adds the collimator's
    #[arg(long, value_parser = beams, allow_hyphen_values = true)]
    beams: Option<Value>,
    /// A count of full arcs, or arcs such as 300:150,150:300
    #[arg(long, value_parser = arcs, allow_hyphen_values = true)]
    arcs: Option<Value>,
    /// The leaves, such as millennium_120 [default: generic]
    #[arg(long)]
    machine: Option<String>,
    #[arg(long, value_parser = Radiation::ALL.map(Radiation::name))]
    radiation: Option<String>,
    /// A matRad machine file [default: the generic machine]
    #[arg(long, value_name = "FILE")]
    beam_data: Option<PathBuf>,
    /// [default: 5, or 10 for arcs]
    #[arg(long, value_name = "MM")]
    beamlet_mm: Option<f64>,
    /// The matrix's voxels [default: from 2.5 to 5, by the smallest target]
    #[arg(long, value_name = "MM")]
    grid_mm: Option<f64>,
    /// Plan robustly, with the isocentre this far off along each axis
    #[arg(long, value_name = "MM")]
    setup_error_mm: Option<f64>,
    /// Plan robustly, with the particles' range this far off
    #[arg(long, value_name = "PERCENT")]
    range_error_percent: Option<f64>,
    /// Keep the matrix there, as an ordinary case
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// For the plan's files
    #[arg(long, value_name = "DIR", default_value = "plan")]
    out: PathBuf,
    /// Save this in place of the usual files; see `solve --save`
    #[arg(long, value_name = "FILE")]
    save: Vec<PathBuf>,
    /// Also keep the whole plan in this file, for `export`
    #[arg(long, value_name = "FILE")]
    keep_plan: Option<PathBuf>,
    /// Print the result as JSON, and write progress and errors to standard error as lines of JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    limits: Limits,
}

fn number(text: &str) -> Result<f64, String> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite()).ok_or(format!("`{text}` is no number"))
}

fn prescription(text: &str) -> Result<(String, f64), String> {
    let (name, dose) = text.rsplit_once('=').ok_or("write it as PTV=60")?;
    Ok((name.into(), number(dose)?))
}

fn alias(text: &str) -> Result<(String, String), String> {
    text.split_once('=').map(|(name, contour)| (name.into(), contour.into())).ok_or("write it as PTV=PTV_6000".into())
}

/// Items between commas, each of numbers between colons.
fn listed(text: &str, lengths: std::ops::RangeInclusive<usize>) -> Result<Vec<Vec<f64>>, String> {
    let item = |item: &str| {
        let numbers = item.split(':').map(number).collect::<Result<Vec<_>, _>>()?;
        lengths.contains(&numbers.len()).then_some(numbers).ok_or(format!("`{item}` has too many or too few angles"))
    };
    text.split(',').filter(|item| !item.is_empty()).map(item).collect()
}

fn beams(text: &str) -> Result<Value, String> {
    if let Ok(count) = text.parse::<usize>() {
        return Ok(json!({"count": count, "gantry_degrees": null}));
    }
    let beams = listed(text, 1..=3)?;
    let part = |place: usize| Vec::from_iter(beams.iter().map(|beam| beam.get(place).copied().unwrap_or(0.0)));
    let stated = ["gantry_degrees", "couch_degrees", "collimator_degrees"].into_iter().enumerate();
    let stated = stated.filter(|&(place, _)| place == 0 || beams.iter().any(|beam| beam.len() > place));
    Ok(stated.map(|(place, name)| (name, json!(part(place)))).chain([("count", Value::Null)]).collect())
}

fn arcs(text: &str) -> Result<Value, String> {
    let each = |_| Ok(listed(text, 2..=2)?.iter().map(|arc| json!({"from": arc[0], "to": arc[1]})).collect());
    text.parse::<usize>().map(Value::from).or_else(each)
}

impl Command {
    /// With all that the flags say.
    fn model(&self) -> Result<Model, InputError> {
        let read = |path: &Path| formats::read_small_file(path, &self.limits);
        let text = self.model.as_deref().map(read).transpose()?;
        let (model, goals) = formats::read_model_and_goals(text, self.goals.as_deref().map(read).transpose()?)?;
        let mut model = model.unwrap_or_default();
        self.alias
            .iter()
            .for_each(|(name, contour)| model.aliases.entry(name.clone()).or_default().push(contour.clone()));
        model.fractions = self.fractions.or(model.fractions);
        let mut model = json!(model);
        let doses =
            serde_json::Map::from_iter(self.prescription.iter().map(|(name, dose)| (name.clone(), json!(dose))));
        if doses.len() < self.prescription.len() {
            return Err(InputError::invalid("", "--prescription names a target twice"));
        }
        if !doses.is_empty() {
            model["prescription"] = doses.into();
        }
        let of_flags = json!({"radiation": self.radiation, "beamlet_mm": self.beamlet_mm, "grid_mm": self.grid_mm,
            "setup_error_mm": self.setup_error_mm, "range_error_percent": self.range_error_percent});
        let of_flags = of_flags.as_object().into_iter().flatten().filter(|field| !field.1.is_null());
        for (name, value) in of_flags.chain(self.beams.iter().filter_map(Value::as_object).flatten()) {
            model["beams"][name] = value.clone();
        }
        if let Some(arcs) = &self.arcs {
            if let Some(other) = model["delivery"]["technique"].as_str().filter(|&technique| technique != "vmat") {
                return Err(InputError::invalid(
                    "/arcs",
                    format!("`arcs` were asked for, but the model's technique is `{other}`"),
                ));
            }
            (model["delivery"]["technique"], model["delivery"]["arcs"]) = ("vmat".into(), arcs.clone());
        }
        if let Some(machine) = &self.machine {
            let technique = model["delivery"]["technique"].as_str().unwrap_or("sliding_window").into();
            (model["delivery"]["technique"], model["delivery"]["machine"]) = (technique, json!(machine));
        }
        let model = parse_json_value(&model.to_string()).map_err(|error| error.under("model"))?;
        formats::choose_model(Some(model), goals, None)
    }

    fn say(&self, bar: &display::Bar, event: Value) {
        match event["working_on"].as_str() {
            _ if self.json => eprintln!("{}", json!({ "progress": event })),
            Some(words) if event["done"] == 0.0 => bar.say(words),
            _ => {}
        }
    }
}

fn prepare(folder: &Path) -> Result<(), InputError> {
    let refusal = |detail: String| InputError::new(Code::InvalidFile, "/keep", detail);
    let failed = |error| refusal(format!("cannot keep the case in {}: {error}", folder.display()));
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder).map_err(failed)?;
    if std::fs::read_dir(folder).map_err(failed)?.next().is_some() && !folder.join(MARK).exists() {
        return Err(refusal(format!("{} holds other files; keep the case in a new folder", folder.display())));
    }
    Ok(())
}

/// Replaces any case that is there.
fn keep_case(computed: &Computed, folder: &Path) -> Result<(), Error> {
    let old = Upload::from_path(folder)?.parts.into_iter().filter(|part| part.field != "case");
    std::fs::write(folder.join(MARK), "Written by `isodose plan-dicom --keep`, which replaces this case.\n")
        .and_then(|()| old.into_iter().try_for_each(|part| std::fs::remove_file(part.path)))
        .and_then(|()| formats::write_case(computed, |_, name, bytes| std::fs::write(folder.join(name), bytes)))
        .map_err(Error::while_trying(format!("keep the case in {}", folder.display())))
}

pub fn run(command: &Command) -> Result<ExitCode, Error> {
    let Command { folder, beam_data, keep, out, save, keep_plan, json, limits, .. } = command;
    let (started, bar, budget) = (Instant::now(), display::Bar::new(), Budget::of(limits.memory_mb));
    let paths = if save.is_empty() { USUAL_FILES.map(|name| out.join(name)).into() } else { save.clone() };
    let mut files = paths.iter().map(|path| Wanted::new(path)).collect::<Result<Vec<_>, _>>()?;
    let stage = |stage: &str, words: &str, done: f64| {
        command.say(
            &bar,
            json!({"stage": stage, "done": done, "working_on": words, "seconds": started.elapsed().as_secs_f64()}),
        )
    };
    stage("read", "reading the CT and contours", 0.0);
    let model = command.model()?;
    keep.iter().try_for_each(|folder| prepare(folder))?;
    let PlanOnCt { planned, outline, .. } = rayon::scope(|_| {
        let mut upload = Upload::of_dicom(folder)?;
        beam_data.iter().for_each(|path| upload.replace("beam_data", path));
        let study = upload.read(limits)?.stated.study.ok_or_else(|| InputError::missing("/dicom", "there is no CT"))?;
        stage("beams", "placing the beams", 0.0);
        let request = formats::request_on(&study, model, budget)?;
        request.admit(budget)?;
        let next = Mutex::new(0.0);
        let computed = request
            .compute(budget, &|done| {
                if let Some(mut next) = next.lock().ok().filter(|next| (**next..1.0 - STEP_OF_PROGRESS).contains(&done))
                {
                    stage("dose", "computing the dose", done);
                    *next = done + STEP_OF_PROGRESS;
                }
                true
            })?
            .ok_or_else(|| InputError::new(Code::Internal, "", "no dose was computed"))?;
        stage("dose", "computing the dose", 1.0);
        keep.iter().try_for_each(|folder| keep_case(&computed, folder))?;
        let observer = |progress| match ProgressEvent::new(progress, started.elapsed().as_secs_f64()) {
            event if *json => command.say(
                &bar,
                [("stage".to_owned(), "plan".into())]
                    .into_iter()
                    .chain(json!(event).as_object().cloned().unwrap_or_default())
                    .collect(),
            ),
            event => bar.show(&event),
        };
        Ok::<_, Error>(request.plan(computed, None, budget, &observer, &AtomicBool::new(false))?)
    })?;
    drop(bar);
    let case = outline.into_case(planned.doses.nominal().map_or(0, Vec::len), planned.report.fluence.len())?;
    let mut kept = Kept::new(planned, Some(Outline::of(&case)));
    let of_files = save::new_warnings(&files, &kept.planned.report, Some(&case));
    kept.planned.report.said.extend(of_files);
    let report = &kept.planned.report;
    let result = serde_json::to_string(report).map_err(Error::while_trying("write the result"))?;
    keep_plan.iter().try_for_each(|path| kept.write(path))?;
    if save.is_empty() {
        // An earlier run's DICOM must not be left beside this result.
        let old = paths.iter().filter(|path| path.exists()).try_for_each(std::fs::remove_file);
        let written = old
            .and_then(|()| std::fs::create_dir_all(out))
            .and_then(|()| std::fs::write(out.join("result.json"), &result));
        written.map_err(Error::while_trying(format!("write into {}", out.display())))?;
        files.retain(|file| file.part != "plan" || (report.delivery.is_some() && report.fractions.is_some()));
    }
    if *json {
        display::print_json(&result)?;
    } else {
        display::warn(&report.said.warnings);
        display::print(&format!(
            "{}\n{}{}",
            display::dose_tables(report),
            display::missed_goals(report),
            display::verdict(report)
        ))?;
    }
    files.retain(|file| file.format != Format::Dicom || report.outcome.meets_constraints());
    kept.save(&files, Some(&case))?;
    if save.is_empty() && !json {
        let names = Vec::from_iter(files.iter().map(Wanted::name)).join(", ");
        display::print(&format!("wrote {names} and result.json into {}", out.display()))?;
    }
    Ok(display::exit_code(report.outcome))
}
