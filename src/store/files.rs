//! The data directory's folders: one for each case and each result, and `isodose-tmp` for unfinished work.

use super::{Result, Store};
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use tempfile::TempDir;

#[derive(Debug, Clone, Copy)]
pub enum Folder {
    Cases,
    Results,
}

/// A folder being filled. Dropping it removes it.
pub struct Staging(TempDir);

impl Staging {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut file = File::create(self.path().join(name))?;
        file.write_all(bytes)?;
        Ok(file.sync_all()?)
    }

    /// The caller syncs the file once it is written.
    pub async fn create(&self, name: &str) -> Result<tokio::fs::File> {
        Ok(tokio::fs::File::create(self.path().join(name)).await?)
    }
}

/// Patient data is for the service's own user only.
pub(super) fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

fn remove_folder(path: &Path) -> io::Result<()> {
    fs::remove_dir_all(path).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

async fn off_thread(work: impl FnOnce() -> io::Result<()> + Send + 'static) -> Result<()> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(io::Error::other)??)
}

impl Store {
    pub fn staging(&self) -> Result<Staging> {
        Ok(Staging(TempDir::new_in(self.scratch())?))
    }

    /// For files that are needed only while a request or job lasts.
    pub fn scratch(&self) -> PathBuf {
        self.root.join("isodose-tmp")
    }

    /// `id` must come from a row, never from a request.
    pub fn path(&self, folder: Folder, id: &str) -> PathBuf {
        self.root.join(if matches!(folder, Folder::Cases) { "cases" } else { "results" }).join(id)
    }

    pub async fn read_result(&self, job: &str, name: &str) -> Result<Vec<u8>> {
        Ok(tokio::fs::read(self.path(Folder::Results, job).join(name)).await?)
    }

    pub(super) async fn place(&self, staging: Staging, folder: Folder, id: &str) -> Result<()> {
        let (target, parent) = (self.path(folder, id), self.path(folder, ""));
        off_thread(move || {
            sync_folder(staging.path())?;
            remove_folder(&target)?;
            fs::rename(staging.path(), &target)?;
            sync_folder(&parent)
        })
        .await
    }

    pub(super) async fn remove(&self, folder: Folder, id: &str) -> Result<()> {
        let path = self.path(folder, id);
        off_thread(move || remove_folder(&path)).await
    }

    pub(super) async fn sweep(&self) -> Result<()> {
        remove_folder(&self.scratch())?;
        create_private(&self.scratch())?;
        for (folder, query) in [
            (Folder::Cases, "SELECT id FROM cases"),
            (Folder::Results, "SELECT id FROM jobs WHERE outcome IS NOT NULL"),
        ] {
            let known: HashSet<String> =
                sqlx::query_scalar(query).fetch_all(&self.readers).await?.into_iter().collect();
            create_private(&self.path(folder, ""))?;
            for entry in fs::read_dir(self.path(folder, ""))? {
                let name = entry?.file_name().to_string_lossy().into_owned();
                // Only what this service could have made: the directory may hold a user's own folders.
                if uuid::Uuid::try_parse(&name).is_ok() && !known.contains(&name) {
                    self.remove(folder, &name).await?;
                }
            }
        }
        Ok(())
    }
}
