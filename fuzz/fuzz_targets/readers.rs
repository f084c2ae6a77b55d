//! Formats are told from their content, so one target with a seed of each kind reaches every reader.
#![no_main]

use std::io::{Cursor, Write};

/// An input that starts with this lists an archive's members, each as this mark, a name, a newline and
/// the content. Damage to a real archive would mostly stop at its checksums.
const MEMBER: &[u8] = b"\0member ";

fn zipped(listing: &[u8]) -> Option<Vec<u8>> {
    let (mut archive, mut rest) = (zip::ZipWriter::new(Cursor::new(Vec::new())), listing);
    let options = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    while let Some(member) = rest.strip_prefix(MEMBER) {
        let name_end = member.iter().position(|&byte| byte == b'\n')?;
        let content = &member[name_end + 1..];
        let end = (0..content.len()).find(|&at| content[at] == 0 && content[at..].starts_with(MEMBER));
        archive.start_file(str::from_utf8(&member[..name_end]).ok()?, options).ok()?;
        archive.write_all(&content[..end.unwrap_or(content.len())]).ok()?;
        rest = &content[end.unwrap_or(content.len())..];
    }
    Some(archive.finish().ok()?.into_inner())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = tempfile::tempdir().expect("a temporary folder should be available");
    let archive = bytes.starts_with(MEMBER).then(|| zipped(bytes)).flatten();
    isodose::internals::read_anything(archive.as_deref().unwrap_or(bytes), folder.path());
});
