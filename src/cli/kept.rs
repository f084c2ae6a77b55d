//! `solve --keep` and `export`: a finished plan in one file, with all that saving its parts or re-planning needs.

use super::save::{self, Wanted};
use super::{Error, display};
use isodose_plan::formats::export::Identity;
use isodose_plan::{Case, Code, InputError, Outline, Planned, parse_json};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Export {
    /// What `solve --keep` wrote
    kept: PathBuf,
    #[arg(long, value_name = "FILE", help = save::HELP, required = true)]
    save: Vec<PathBuf>,
    /// Write warnings and an error as lines of JSON
    #[arg(long)]
    pub json: bool,
}

/// Files of it outlive a release, so its fields only ever grow.
#[derive(Serialize, Deserialize)]
pub struct Kept {
    /// DICOM's UIDs are made from it.
    id: String,
    pub planned: Planned,
    setup: Option<Outline>,
}

impl Kept {
    pub fn new(planned: Planned, setup: Option<Outline>) -> Self {
        Self { id: uuid::Uuid::now_v7().to_string(), planned, setup }
    }

    pub fn read(path: &Path) -> Result<Self, InputError> {
        let unusable = |cause: String| {
            InputError::new(
                Code::InvalidFile,
                "",
                format!("{} is not what `solve --keep` writes: {cause}", path.display()),
            )
        };
        let bytes = std::fs::read(path).map_err(|error| unusable(error.to_string()))?;
        let kept: Self = isodose_plan::formats::decode(&bytes)
            .and_then(|text| parse_json(&text))
            .map_err(|error| unusable(error.to_string()))?;
        let Planned { dvh, .. } = &kept.planned;
        let bands = dvh.further_curves().map(|curve| curve.2);
        let is_whole = dvh.structures.values().chain(bands).all(|curve| curve.len() == dvh.dose.len());
        let has_all_rows =
            kept.planned.maps.values().all(|map| Some(map.len()) == kept.planned.doses.nominal().map(Vec::len));
        if is_whole && has_all_rows {
            Ok(kept)
        } else {
            Err(unusable("its histograms or doses differ in length".into()))
        }
    }

    pub fn write(&self, path: &Path) -> Result<(), Error> {
        let written =
            serde_json::to_vec(self).map_err(std::io::Error::from).and_then(|json| std::fs::write(path, json));
        written.map_err(Error::while_trying(format!("write {}", path.display())))
    }

    pub fn save(&self, files: &[Wanted], case: Option<&Case>) -> Result<(), Error> {
        // One that is refused must not cost the others.
        let identity = Identity { job: &self.id, case: &self.id };
        Vec::from_iter(files.iter().map(|file| file.write_from(&self.planned, case, identity))).into_iter().collect()
    }

    /// With an empty matrix of the right shape.
    fn take_case(&mut self) -> Result<Option<Case>, InputError> {
        let Some((setup, dose)) = self.setup.take().zip(self.planned.doses.nominal()) else { return Ok(None) };
        setup.into_case(dose.len(), self.planned.report.fluence.len()).map(Some)
    }
}

pub fn export(arguments: &Export) -> Result<ExitCode, Error> {
    let files = arguments.save.iter().map(|path| Wanted::new(path)).collect::<Result<Vec<_>, _>>()?;
    let mut kept = Kept::read(&arguments.kept)?;
    let case = kept.take_case()?;
    let report = &kept.planned.report;
    let mut warnings = save::marks(&files, report);
    warnings.extend(save::new_warnings(&files, report, case.as_ref()).iter().map(ToString::to_string));
    match arguments.json {
        true => warnings.iter().for_each(|warning| eprintln!("{}", serde_json::json!({"warning": warning}))),
        false => display::warn(&warnings),
    }
    kept.save(&files, case.as_ref()).map(|()| ExitCode::SUCCESS)
}
