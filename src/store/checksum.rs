//! SHA-256, as lower-case hex.

use super::{Result, StoreError};
use ring::digest::{Context, SHA256};
use std::io::{BufReader, ErrorKind, Write};
use std::path::Path;

pub struct Checksum(Context);

impl Checksum {
    pub fn new() -> Self {
        Self(Context::new(&SHA256))
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> String {
        hex::encode(self.0.finish())
    }
}

impl Write for Checksum {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.add(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(ring::digest::digest(&SHA256, bytes.as_ref()))
}

/// `shown` is what an error calls the file.
pub fn verify_file(path: &Path, expected: &str, shown: &str) -> Result<()> {
    let mut sum = Checksum::new();
    match std::fs::File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(StoreError::Damaged(shown.into())),
        file => std::io::copy(&mut BufReader::with_capacity(1 << 18, file?), &mut sum)?,
    };
    if sum.finish() == expected { Ok(()) } else { Err(StoreError::Damaged(shown.into())) }
}
