//! An uploaded file, before and after its kind is known.

use super::{Limits, bad_file};
use crate::InputError;
use std::path::{Path, PathBuf};

const UNEXPECTED: &str = "the file is damaged in a way that its reader did not expect";

pub struct Part {
    pub field: String,
    /// The user's name for the file; may be empty.
    pub name: String,
    pub path: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Gzip,
    Zip,
    Npz,
    Npy,
    Mat5,
    Hdf5,
    Dicom,
    Text,
}

#[derive(Debug, Clone)]
pub struct File {
    /// The form field that it came in, which errors point at.
    pub field: String,
    /// What it is for: the field, or for a member of a folder or archive, what its name says.
    pub role: String,
    pub name: String,
    pub path: PathBuf,
    pub kind: Kind,
}

impl File {
    pub fn blame(&self, error: InputError) -> InputError {
        let detail = if self.name.is_empty() { error.detail } else { format!("{}: {}", self.name, error.detail) };
        InputError { detail, ..error }.under(&self.field)
    }

    /// Reads it. Some parsers are not ours, and a damaged file must not make a request panic.
    pub fn with<T>(&self, read: impl FnOnce() -> Result<T, InputError>) -> Result<T, InputError> {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(read));
        outcome.unwrap_or_else(|_| Err(bad_file(UNEXPECTED))).map_err(|error| self.blame(error))
    }
}

pub fn read_small_file(path: &Path, limits: &Limits) -> Result<Vec<u8>, InputError> {
    let failed = |error| bad_file(format!("cannot read {}: {error}", path.display()));
    let size = std::fs::metadata(path).map_err(failed)?.len();
    Limits::check(size, limits.json_bytes, "bytes of JSON", "json-bytes")?;
    limits.check_memory(size, "this text")?;
    let text = std::fs::read(path).map_err(failed)?;
    limits.check_text(&text).map(|()| text)
}
