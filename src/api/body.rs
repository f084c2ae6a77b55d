//! A body, or a part of one, as it arrives.

use crate::jobs::{Failure, Service};
use axum::body::Bytes;
use futures_util::{Stream, StreamExt};
use isodose_plan::formats::{self, Limits};
use isodose_plan::{Code, InputError};
use tempfile::{NamedTempFile, TempPath};
use tokio::io::AsyncWriteExt;

/// A body of up to this size is too small to be counted.
pub const SMALL_BYTES: u64 = 64 << 10;

/// Text that is parsed whole. Until its request has a turn, all but a small one waits on disk.
pub enum Text {
    Small(Vec<u8>),
    Spooled(TempPath),
}

pub fn broken(cause: impl std::fmt::Display) -> Failure {
    Failure::new(Code::BadRequest, format!("the request's body is cut off or malformed: {cause}"))
}

pub async fn promptly<T>(service: &Service, next: impl Future<Output = T>) -> Result<T, Failure> {
    let longest = service.settings.upload_timeout;
    tokio::time::timeout(longest, next)
        .await
        .map_err(|_| Failure::new(Code::UploadTimeout, format!("the upload stalled for {longest:?}")))
}

impl Text {
    pub async fn receive<E: std::fmt::Display>(
        service: &Service,
        mut chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Self, Failure> {
        let (mut pending, mut size, mut spool) = (Vec::new(), 0, None);
        loop {
            let chunk = promptly(service, chunks.next()).await?.transpose().map_err(broken)?;
            pending.extend_from_slice(chunk.as_deref().unwrap_or_default());
            size += chunk.as_ref().map_or(0, Bytes::len) as u64;
            Limits::check(size, service.settings.limits.json_bytes, "bytes of JSON", "json-bytes")?;
            if size > SMALL_BYTES && spool.is_none() {
                let (file, path) = NamedTempFile::new_in(service.store.scratch())?.into_parts();
                spool = Some((tokio::fs::File::from_std(file), path));
            }
            if let Some((file, _)) = spool.as_mut().filter(|_| chunk.is_none() || pending.len() as u64 > SMALL_BYTES) {
                file.write_all(&std::mem::take(&mut pending)).await?;
                file.flush().await?;
            }
            if chunk.is_none() {
                return Ok(spool.map_or(Self::Small(pending), |spool| Self::Spooled(spool.1)));
            }
        }
    }

    /// Its bytes, if there is the memory to parse them.
    pub fn read(&self, limits: &Limits) -> Result<Vec<u8>, InputError> {
        match self {
            Self::Small(bytes) => Ok(bytes.clone()),
            Self::Spooled(path) => formats::read_small_file(path, limits),
        }
    }
}
