//! `--save`: a file's name says which part of a result it is to hold, and in what format.

use super::Error;
use isodose_plan::formats::export::Identity;
use isodose_plan::formats::export::parts::{self, Format, PARTS, formats_of};
use isodose_plan::{Case, InputError, Map, Planned, Report, Warning};
use std::path::{Path, PathBuf};

pub const HELP: &str = "Also save a part of the result. The file's name says which and how: plan.dcm, dose.dcm, dose.nrrd, physical_dose.dcm, let.npy, fluence.mat, dvh.svg, goals.csv, …";

pub struct Wanted {
    path: PathBuf,
    pub part: &'static str,
    pub format: Format,
    /// For the part `dose`.
    pub map: Map,
}

/// What must be said of these files' DICOM, and the result does not say yet.
pub fn new_warnings(files: &[Wanted], report: &Report, case: Option<&Case>) -> Vec<Warning> {
    let has_dicom = report.outcome.meets_constraints() && files.iter().any(|file| file.format == Format::Dicom);
    let mut warnings = if has_dicom { parts::dicom_warnings(report, case) } else { Vec::new() };
    warnings.retain(|warning| !report.said.warnings.contains(&warning.to_string()));
    warnings
}

/// For each file of a plan that is not for use.
pub fn marks(files: &[Wanted], report: &Report) -> Vec<String> {
    let mark = |file: &Wanted| {
        let fate = if file.format == Format::Dicom { "is not written" } else { "only shows the miss" };
        Some(format!("{} {fate}, since {}", file.path.display(), parts::unusable_mark(report.outcome)?))
    };
    files.iter().filter_map(mark).collect()
}

impl Wanted {
    /// Such as `plans/left-dose.nrrd`. In `plan-dose.dcm`, "plan" is only a word.
    pub fn new(path: &Path) -> Result<Self, InputError> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let is_last_word =
            |map: &Map| stem.strip_suffix(&map.to_string()).is_some_and(|rest| !rest.ends_with(char::is_alphanumeric));
        let (map, mut named) = (Map::ALL.into_iter().find(is_last_word), Vec::from(PARTS));
        named.retain(|part| stem.contains(part));
        // A name that says a part keeps it, whatever else it says.
        if map.is_some() && named.is_empty() {
            named.push("dose");
        }
        let (&[part] | &[part, "plan"]) = &named[..] else {
            let detail = format!("{} must name one of {}, as dose.nrrd does", path.display(), PARTS.join(", "));
            return Err(InputError::invalid("", detail));
        };
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        let format = serde_json::from_value::<Format>(extension.as_ref().into()).map_err(|_| {
            let offered = formats_of(part).join(", ").replace("dicom", "dcm");
            InputError::invalid("", format!("{} must end in one of {offered}", path.display()))
        })?;
        match formats_of(part).contains(&format.name().as_str()) {
            true => Ok(Self { path: path.into(), part, format, map: map.unwrap_or_default() }),
            false => Err(format.refused(part)),
        }
    }

    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn write(&self, bytes: &[u8]) -> Result<(), Error> {
        std::fs::write(&self.path, bytes).map_err(Error::while_trying(format!("write {}", self.path.display())))
    }

    pub fn write_from(&self, planned: &Planned, case: Option<&Case>, identity: Identity) -> Result<(), Error> {
        let (format, report) = (self.format, &planned.report);
        let no_case = || InputError::missing("", format!("a model without a case has no {}", self.part));
        self.write(&match self.part {
            "fluence" => parts::fluence(format, report, case),
            "dose" => parts::dose(
                (format, self.map),
                planned.doses.nominal().ok_or_else(no_case)?,
                &planned.maps,
                Some(report),
                case,
                identity,
            ),
            "dvh" => parts::dvh(format, &planned.dvh),
            "goals" => parts::goals(format, report),
            _ => parts::plan(format, report, case, identity),
        }?)
    }
}
