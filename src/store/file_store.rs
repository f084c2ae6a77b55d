//! Where files are kept: a folder, which may be shared, or an S3 bucket. Both hold `cases/ID/…` and
//! `results/ID/…`. Paths come from rows, never from a request.

use super::{Location, Result, StoreError};
use futures_util::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::prefix::PrefixStore;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use url::Url;

/// Objects are sent and fetched in pieces, each of which must pass within the client's timeout.
const PIECE_BYTES: u64 = 16 << 20;
const PROBE: &str = "isodose-probe";

pub(super) enum FileStore {
    Folder(PathBuf),
    Bucket(Arc<dyn ObjectStore>),
}

/// Patient data is for the service's own user only.
pub(super) fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

pub(super) fn write_synced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

pub(super) fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    create_private(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let mut copy = File::create(to.join(entry.file_name()))?;
        io::copy(&mut File::open(entry.path())?, &mut copy)?;
        copy.sync_all()?;
    }
    sync_folder(to)
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

pub(super) fn remove_folder(path: &Path) -> io::Result<()> {
    unless_missing(fs::remove_dir_all(path)).map(drop)
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(io::Error::other)??)
}

async fn download(bucket: &dyn ObjectStore, object: &ObjectMeta, to: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
    for start in (0..object.size).step_by(PIECE_BYTES as usize) {
        to.write_all(&bucket.get_range(&object.location, start..object.size.min(start + PIECE_BYTES)).await?).await?;
    }
    Ok(())
}

async fn upload(bucket: &dyn ObjectStore, file: &Path, name: object_store::path::Path) -> Result<()> {
    let mut file = tokio::fs::File::open(file).await?;
    let pieces = file.metadata().await?.len().div_ceil(PIECE_BYTES);
    let mut next_piece = async || {
        let mut piece = Vec::new();
        (&mut file).take(PIECE_BYTES).read_to_end(&mut piece).await.map(|_| piece.into())
    };
    if pieces <= 1 {
        return Ok(bucket.put(&name, next_piece().await?).await.map(drop)?);
    }
    let mut parts = bucket.put_multipart(&name).await?;
    let sent = async {
        for _ in 0..pieces {
            parts.put_part(next_piece().await?).await?;
        }
        Result::Ok(parts.complete().await?)
    };
    let sent = sent.await;
    if sent.is_err() {
        // Otherwise the bucket keeps the parts, unseen.
        drop(parts.abort().await);
    }
    sent.map(drop)
}

impl FileStore {
    pub fn at(location: &Location) -> Result<Self> {
        let Some(text) = &location.store_url else { return Ok(Self::Folder(location.data_dir.clone())) };
        if !text.contains("://") {
            return Ok(Self::Folder(text.into()));
        }
        let refusal =
            || StoreError::Refused("--store-url must be a folder, file:///folder or s3://bucket/prefix".into());
        match Url::parse(text).map_err(|_| refusal())? {
            url if url.scheme() == "file" => url.to_file_path().map(Self::Folder).map_err(|()| refusal()),
            url if url.scheme() == "s3" => {
                let retry =
                    RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(30), ..Default::default() };
                let bucket = AmazonS3Builder::from_env().with_url(text).with_retry(retry).build()?;
                let prefix = object_store::path::Path::from_url_path(url.path()).map_err(|_| refusal())?;
                Ok(Self::Bucket(Arc::new(PrefixStore::new(bucket, prefix))))
            }
            _ => Err(refusal()),
        }
    }

    /// Makes the synced files in `staged` durable as `folder`, which must be new.
    pub async fn put(&self, staged: &Path, folder: &str) -> Result<()> {
        match self {
            Self::Folder(root) => {
                let (staged, target) = (staged.to_owned(), root.join(folder));
                off_thread(move || {
                    sync_folder(&staged)?;
                    match fs::rename(&staged, &target) {
                        Err(error) if error.kind() == ErrorKind::CrossesDevices => copy_folder(&staged, &target)?,
                        moved => moved?,
                    }
                    sync_folder(&target.join(".."))
                })
                .await
            }
            Self::Bucket(bucket) => {
                for entry in fs::read_dir(staged)?.collect::<io::Result<Vec<_>>>()? {
                    let name = format!("{folder}/{}", entry.file_name().to_string_lossy());
                    upload(bucket, &entry.path(), name.into()).await?;
                }
                Ok(())
            }
        }
    }

    /// Where the folder's files can be opened. A bucket's are first copied into `spare`.
    pub async fn fetch(&self, folder: &str, spare: &Path) -> Result<PathBuf> {
        let bucket = match self {
            Self::Folder(root) => return Ok(root.join(folder)),
            Self::Bucket(bucket) => bucket,
        };
        for object in bucket.list(Some(&folder.into())).try_collect::<Vec<_>>().await? {
            let mut file = tokio::fs::File::create(spare.join(object.location.filename().unwrap_or_default())).await?;
            download(bucket, &object, &mut file).await?;
            file.flush().await?;
        }
        Ok(spare.to_owned())
    }

    pub async fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Folder(root) => Ok(unless_missing(tokio::fs::read(root.join(path)).await)?),
            Self::Bucket(bucket) => match bucket.head(&path.into()).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                object => {
                    let object = object?;
                    let mut bytes = Vec::with_capacity(object.size as usize);
                    download(bucket, &object, &mut bytes).await.map(|()| Some(bytes))
                }
            },
        }
    }

    /// Writes a small file at the top, whole or not at all.
    pub async fn write(&self, name: &str, text: String) -> Result<()> {
        match self {
            Self::Folder(root) => {
                let draft = root.join(super::new_id());
                write_synced(&draft, text.as_bytes())?;
                fs::rename(draft, root.join(name))?;
                Ok(sync_folder(root)?)
            }
            Self::Bucket(bucket) => Ok(bucket.put(&name.into(), text.into()).await.map(drop)?),
        }
    }

    /// Writes something, and leaves nothing.
    pub async fn probe(&self) -> Result<()> {
        match self {
            Self::Folder(root) => {
                let root = root.clone();
                off_thread(move || tempfile::tempfile_in(root)?.write_all(PROBE.as_bytes())).await
            }
            Self::Bucket(bucket) => {
                bucket.put(&PROBE.into(), PROBE.into()).await?;
                match bucket.delete(&PROBE.into()).await {
                    Err(object_store::Error::NotFound { .. }) => Ok(()),
                    deleted => Ok(deleted?),
                }
            }
        }
    }

    pub fn create(&self, folder: &str) -> Result<()> {
        if let Self::Folder(root) = self {
            create_private(&root.join(folder))?;
        }
        Ok(())
    }

    pub async fn remove(&self, folder: &str) -> Result<()> {
        match self {
            Self::Folder(root) => {
                let path = root.join(folder);
                off_thread(move || remove_folder(&path)).await
            }
            Self::Bucket(bucket) => {
                for object in bucket.list(Some(&folder.into())).try_collect::<Vec<_>>().await? {
                    bucket.delete(&object.location).await?;
                }
                Ok(())
            }
        }
    }

    /// The names in `folder` that this service could have made. A user's own are left out.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let mut names: Vec<String> = match self {
            Self::Folder(root) => {
                let path = root.join(folder);
                let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
                off_thread(move || unless_missing(fs::read_dir(path))?.into_iter().flatten().map(name).collect())
                    .await?
            }
            Self::Bucket(bucket) => {
                let listing = bucket.list_with_delimiter(Some(&folder.into())).await?;
                listing.common_prefixes.iter().filter_map(|path| Some(path.filename()?.to_owned())).collect()
            }
        };
        names.retain(|name| super::is_id(name));
        Ok(names)
    }
}
