//! `isodose solve`

use super::input::Input;
use super::kept::Kept;
use super::save::{self, Wanted};
use super::{Error, display};
use crate::jobs::ProgressEvent;
use isodose_plan::formats::export::parts::Format;
use isodose_plan::formats::{self, Limits};
use isodose_plan::{Budget, Case, InputError, Model, Outline, Plan, Planned};
use isodose_solver::WarmStart;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    limits: Limits,
}

#[derive(clap::Args)]
pub struct Command {
    #[command(flatten)]
    arguments: Arguments,
    #[arg(long, value_name = "FILE", help = save::HELP)]
    save: Vec<PathBuf>,
    /// Also keep the whole plan in this file, for `export` and --start-from
    #[arg(long, value_name = "FILE")]
    keep: Option<PathBuf>,
    /// Re-plan from what --keep wrote
    #[arg(long, value_name = "FILE")]
    start_from: Option<PathBuf>,
    /// Write progress and errors to standard error as lines of JSON, and nothing for people
    #[arg(long)]
    pub json: bool,
}

impl Arguments {
    pub fn read(&self) -> Result<(Option<Arc<Case>>, Model), Error> {
        let read = |path: &Path| formats::read_small_file(path, &self.limits);
        let (model, goals) = formats::read_model_and_goals(
            self.input.model.as_deref().map(read).transpose()?,
            self.input.goals.as_deref().map(read).transpose()?,
        )?;
        let case = self.input.upload()?.map(|(upload, _kept)| upload.read(&self.limits)).transpose()?.map(Arc::new);
        let model = formats::choose_model(model, goals, case.as_deref())?;
        if model.start_from.is_some() {
            return Err(InputError::invalid(
                "/model/start_from",
                "there are no earlier jobs without a server; give the fluence as `start`",
            )
            .into());
        }
        Ok((case, model))
    }

    pub fn plan(
        &self,
        case: Option<Arc<Case>>,
        model: Model,
        start: Option<WarmStart>,
        as_json: bool,
    ) -> Result<Planned, Error> {
        // On the pool, so that parallel steps start without a hand-over.
        rayon::scope(|_| {
            let (started, plan) = (Instant::now(), Plan::new(case, model, Budget::of(self.limits.memory_mb))?);
            if let Some(other) = start.as_ref().map(|start| start.x.len()).filter(|&other| other != plan.variables()) {
                let detail = format!("the plan to start from has {other} beamlets, and this one {}", plan.variables());
                return Err(InputError::invalid("/model/start_from", detail).into());
            }
            let bar = (!as_json).then(display::Bar::new);
            let observer = |progress| match (&bar, ProgressEvent::new(progress, started.elapsed().as_secs_f64())) {
                (Some(bar), event) => bar.show(&event),
                (None, event) => eprintln!("{}", serde_json::json!({"progress": event})),
            };
            Ok(plan.run(start, &observer, &AtomicBool::new(false)))
        })
    }
}

pub fn run(Command { arguments, save, keep, start_from, json }: &Command) -> Result<ExitCode, Error> {
    let mut files = save.iter().map(|path| Wanted::new(path)).collect::<Result<Vec<_>, _>>()?;
    let start = start_from.as_deref().map(Kept::read).transpose()?.map(|kept| kept.planned.warm_start);
    let (case, model) = arguments.read()?;
    let mut kept = Kept::new(arguments.plan(case.clone(), model, start, *json)?, case.as_deref().map(Outline::of));
    let of_files = save::new_warnings(&files, &kept.planned.report, case.as_deref());
    kept.planned.report.said.extend(of_files);
    let report = &kept.planned.report;
    if !json {
        display::warn(&report.said.warnings);
        display::warn(&save::marks(&files, report));
        eprintln!("{}{}", display::missed_goals(report), display::verdict(report));
    }
    display::print_json(&serde_json::to_string(report).map_err(Error::while_trying("write the result"))?)?;
    keep.iter().try_for_each(|path| kept.write(path))?;
    // The exit code of such a plan says more than that of a refused file.
    files.retain(|file| file.format != Format::Dicom || report.outcome.meets_constraints());
    kept.save(&files, case.as_deref())?;
    Ok(display::exit_code(report.outcome))
}
