//! Disk space that is set aside, because SQLite must write in order to delete.

use super::Location;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

/// Twice what the log holds before it is emptied: once for that, and once for the deletion.
const BYTES: u64 = 2 << 20;

/// PostgreSQL has a disk of its own, and so gets none.
pub(super) struct Reserve(Option<PathBuf>);

impl Reserve {
    pub fn of(location: &Location) -> Self {
        Self(location.database_url.is_none().then(|| location.data_dir.join("isodose-reserve")))
    }

    pub fn release(&self) {
        self.0.iter().for_each(|path| drop(fs::remove_file(path)));
    }

    /// As far as there is room.
    pub fn refill(&self) {
        let fill = |path| {
            let mut file = File::options().create(true).append(true).open(path)?;
            let missing = BYTES.saturating_sub(file.metadata()?.len());
            // Zeros would take no room on a file system that compresses.
            let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(missing as usize).collect();
            file.write_all(&noise)
        };
        if let Some(Err(error)) = self.0.as_ref().map(fill) {
            tracing::warn!(%error, "cannot set space aside for erasing on a full disk");
        }
    }
}
