//! `isodose solve`

use super::input::Input;
use super::{Error, display};
use crate::formats::{self, Limits};
use crate::jobs::ProgressEvent;
use crate::plan::{Case, InputError, Model, Plan, Report};
use std::path::Path;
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

pub fn plan(case: Option<Arc<Case>>, model: Model) -> Result<Report, Error> {
    // On the pool, so that parallel steps start without a hand-over.
    rayon::scope(|_| {
        let (started, plan) = (Instant::now(), Plan::new(case, model)?);
        let bar = display::Bar::new();
        let observer = |progress| bar.show(&ProgressEvent::new(progress, started.elapsed().as_secs_f64()));
        Ok(plan.run(None, &observer, &AtomicBool::new(false)).report)
    })
}

pub fn run(arguments: &Arguments) -> Result<ExitCode, Error> {
    let (case, model) = arguments.read()?;
    let report = plan(case, model)?;
    display::warn(&report.warnings);
    eprintln!("{}{}", display::missed_goals(&report), display::verdict(&report));
    display::print(&serde_json::to_string(&report).map_err(Error::while_trying("write the result"))?)?;
    Ok(display::exit_code(report.outcome))
}
