//! Text as editors and spreadsheets save it. Every text format is decoded here.

use super::bad_file;
use crate::InputError;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::borrow::Cow;

pub const WORKBOOK: &str = "this is a spreadsheet program's own file; save the sheet as CSV";
const OTHER_ARCHIVE: &str = "this kind of archive is not read; use zip or gzip";

/// Files that users may well try: where each has its signature, and what to do about it.
const FOREIGN: [(usize, &[u8], &str); 8] = [
    (0, b"PK\x03\x04", "this is a zip file or a workbook, where text is needed; save a sheet as CSV"),
    (0, b"\xD0\xCF\x11\xE0", WORKBOOK),
    (257, b"ustar", OTHER_ARCHIVE),
    (0, b"BZh", OTHER_ARCHIVE),
    (0, b"\xFD7zXZ", OTHER_ARCHIVE),
    (0, b"7z\xBC\xAF", OTHER_ARCHIVE),
    (0, b"\x80", "this looks like a Python pickle; save a matrix with scipy.sparse.save_npz"),
    (128, b"DICM", "this is DICOM, which holds no dose-influence matrix; compute one with matRad or pyRadPlan"),
];

/// UTF-8 or UTF-16 with or without a byte-order mark; failing those, Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, InputError> {
    let (encoding, mark) = marked_encoding(bytes).unzip();
    decode_as(encoding, &bytes[mark.unwrap_or(0)..])
}

/// The encoding that a file's first bytes show, and the length of its byte-order mark.
pub fn marked_encoding(start: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(start).or(match start {
        [1..=127, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=127, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// Without a copy, where the bytes are UTF-8.
pub fn decode_owned(marked: Option<&'static Encoding>, bytes: Vec<u8>) -> Result<String, InputError> {
    if marked.is_some() || bytes.contains(&0) {
        return decode_as(marked, &bytes).map(Cow::into_owned);
    }
    String::from_utf8(bytes).or_else(|other| decode_as(None, other.as_bytes()).map(Cow::into_owned))
}

fn decode_as<'a>(marked: Option<&'static Encoding>, bytes: &'a [u8]) -> Result<Cow<'a, str>, InputError> {
    let text = match (marked, std::str::from_utf8(bytes)) {
        (Some(encoding), _) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
            text.ok_or_else(|| {
                bad_file(format!("the file starts as {} but is not valid; it may be cut off", encoding.name()))
            })?
        }
        (None, Ok(text)) => text.into(),
        (None, Err(_)) => WINDOWS_1252.decode_without_bom_handling(bytes).0,
    };
    if text.contains('\0') {
        let known = FOREIGN.iter().find(|(at, magic, _)| bytes.get(*at..).is_some_and(|rest| rest.starts_with(magic)));
        return Err(bad_file(known.map_or(
            "the file is neither text (UTF-8, UTF-16 or Windows-1252) nor a binary format that isodose reads",
            |known| known.2,
        )));
    }
    Ok(text)
}

/// Lower case with letters and digits only, for matching headings.
pub fn key(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Enough of a user's text to recognise it in a message.
pub fn excerpt(text: &str) -> String {
    text.chars().take(60).collect()
}
