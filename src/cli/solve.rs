//! `isodose solve`

use super::{Error, display};
use crate::formats::{self, Limits, Upload};
use crate::jobs::ProgressEvent;
use crate::plan::{Case, InputError, Model, Outcome, Plan, Report};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Arguments {
    /// A case folder or file; `-` for a model that needs no case
    case: PathBuf,
    /// The model as JSON, or goals as CSV [default: the objectives in a matRad file]
    model: Option<PathBuf>,
    /// The structures, where CASE is only a matrix
    #[arg(long, value_name = "FILE")]
    structures: Option<PathBuf>,
    /// The geometry, where CASE has none
    #[arg(long, value_name = "FILE")]
    geometry: Option<PathBuf>,
    /// Goals to add to the model, as CSV or PortPy's clinical criteria
    #[arg(long, value_name = "FILE")]
    goals: Option<PathBuf>,
    /// The number of the first row in structures and triplets [default: 0]
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..=1))]
    index_base: Option<u8>,
    #[command(flatten)]
    limits: Limits,
}

impl Arguments {
    pub fn read(&self) -> Result<(Option<Arc<Case>>, Model), Error> {
        let read = |path: &Path| formats::read_small_file(path, &self.limits);
        let (model, goals) = formats::read_model_and_goals(
            self.model.as_deref().map(read).transpose()?,
            self.goals.as_deref().map(read).transpose()?,
        )?;
        let case = if self.case == Path::new("-") { None } else { Some(Arc::new(self.read_case()?)) };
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

    fn read_case(&self) -> Result<Case, Error> {
        let mut upload = Upload::from_path(&self.case)?;
        let mut base = tempfile::NamedTempFile::new().ok().filter(|_| self.index_base.is_some());
        if let Some((file, index_base)) = base.as_mut().zip(self.index_base) {
            write!(file, "{index_base}").map_err(Error::while_trying("write a temporary file"))?;
        }
        let extras = [
            ("structures", self.structures.as_deref()),
            ("geometry", self.geometry.as_deref()),
            ("index_base", base.as_ref().map(|file| file.path())),
        ];
        extras.into_iter().for_each(|(field, path)| path.into_iter().for_each(|path| upload.replace(field, path)));
        Ok(upload.read(&self.limits)?)
    }
}

pub fn plan(case: Option<Arc<Case>>, model: Model) -> Result<Report, Error> {
    // On the pool, so that parallel steps start without a hand-over.
    rayon::scope(|_| {
        let (started, plan) = (Instant::now(), Plan::new(case, model)?);
        let (levels, bar) = (plan.levels(), display::Bar::new());
        let observer = |progress| bar.show(&ProgressEvent::new(progress, levels, started.elapsed().as_secs_f64()));
        Ok(plan.run(None, &observer, &AtomicBool::new(false)).report)
    })
}

pub fn run(arguments: &Arguments) -> Result<ExitCode, Error> {
    let (case, model) = arguments.read()?;
    let report = plan(case, model)?;
    report.warnings.iter().for_each(|warning| eprintln!("warning: {}", display::printable(warning)));
    eprintln!("{}", display::verdict(&report));
    display::print(&serde_json::to_string(&report).map_err(Error::while_trying("write the result"))?)?;
    Ok(ExitCode::from(if matches!(report.outcome, Outcome::Optimal | Outcome::Feasible) { 0 } else { 3 }))
}
