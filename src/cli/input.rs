//! The files that `solve`, `compare` and `submit` take.

use super::Error;
use isodose_plan::formats::Upload;
use std::io::Write;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

#[derive(clap::Args)]
pub struct Input {
    /// A case folder or file; `-` for a model that needs no case
    pub case: PathBuf,
    /// The model as JSON, or goals as CSV [default: the objectives in a matRad file]
    pub model: Option<PathBuf>,
    /// The structures, where CASE is only a matrix
    #[arg(long, value_name = "FILE")]
    structures: Option<PathBuf>,
    /// The geometry, where CASE has none
    #[arg(long, value_name = "FILE")]
    geometry: Option<PathBuf>,
    /// Goals to add to the model, as CSV or PortPy's clinical criteria
    #[arg(long, value_name = "FILE")]
    pub goals: Option<PathBuf>,
    /// The number of the first row in structures and triplets [default: 0]
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..=1))]
    index_base: Option<u8>,
}

impl Input {
    /// The case's files, if there is a case. One of them lasts only as long as the second value.
    pub fn upload(&self) -> Result<Option<(Upload, Option<NamedTempFile>)>, Error> {
        if self.case == Path::new("-") {
            return Ok(None);
        }
        let mut upload = Upload::from_path(&self.case)?;
        let write = |base| NamedTempFile::new().and_then(|mut file| write!(file, "{base}").map(|()| file));
        let base = self.index_base.map(write).transpose().map_err(Error::while_trying("write a temporary file"))?;
        let extras = [
            ("structures", self.structures.as_deref()),
            ("geometry", self.geometry.as_deref()),
            ("index_base", base.as_ref().map(|file| file.path())),
        ];
        extras.into_iter().for_each(|(field, path)| path.into_iter().for_each(|path| upload.replace(field, path)));
        Ok(Some((upload, base)))
    }

    pub fn adds_to_the_case(&self) -> bool {
        self.structures.is_some() || self.geometry.is_some() || self.index_base.is_some()
    }
}
