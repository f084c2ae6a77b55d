//! `isodose solve`

use super::input::Input;
use super::save::{self, Wanted};
use super::{Error, display};
use crate::formats::export::Identity;
use crate::formats::{self, Limits};
use crate::jobs::ProgressEvent;
use crate::plan::{Case, InputError, Model, Plan, Planned};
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
}

pub fn plan(case: Option<Arc<Case>>, model: Model) -> Result<Planned, Error> {
    // On the pool, so that parallel steps start without a hand-over.
    rayon::scope(|_| {
        let (started, plan) = (Instant::now(), Plan::new(case, model)?);
        let bar = display::Bar::new();
        let observer = |progress| bar.show(&ProgressEvent::new(progress, started.elapsed().as_secs_f64()));
        Ok(plan.run(None, &observer, &AtomicBool::new(false)))
    })
}

pub fn run(Command { arguments, save }: &Command) -> Result<ExitCode, Error> {
    let files = save.iter().map(|path| Wanted::new(path)).collect::<Result<Vec<_>, _>>()?;
    let (case, model) = arguments.read()?;
    let planned = plan(case.clone(), model)?;
    let report = &planned.report;
    display::warn(&report.warnings);
    eprintln!("{}{}", display::missed_goals(report), display::verdict(report));
    display::print(&serde_json::to_string(report).map_err(Error::while_trying("write the result"))?)?;
    let id = uuid::Uuid::now_v7().to_string();
    files.iter().try_for_each(|file| file.write_from(&planned, case.as_deref(), Identity { job: &id, case: &id }))?;
    Ok(display::exit_code(report.outcome))
}
