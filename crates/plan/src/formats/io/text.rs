//! Text as editors and spreadsheets save it. Every text format is decoded here.

use super::bad_file;
use crate::InputError;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::UTF_8;
use infer::MatcherType;
use std::borrow::Cow;

pub const WORKBOOK: &str = "this is a spreadsheet program's own file; save the sheet as CSV";
/// The detector takes its expectation from a country's domain. With a Western one, a few letters stay Windows-1252.
const WESTERN_DOMAIN: &[u8] = b"de";

/// UTF-8, UTF-16 with its byte-order mark, or a code page of Windows.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, InputError> {
    if let Some(refusal) = refusal_of_binary(bytes) {
        return Err(bad_file(refusal));
    }
    let encoding = if std::str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(bytes, true);
        detector.guess(Some(WESTERN_DOMAIN), Utf8Detection::Deny)
    };
    match encoding.decode(bytes) {
        (_, encoding, true) => Err(bad_file(format!("the file is not valid {}; it may be cut off", encoding.name()))),
        (text, ..) => Ok(text),
    }
}

/// What to do about a file that is no text.
fn refusal_of_binary(bytes: &[u8]) -> Option<String> {
    if encoding_rs::Encoding::for_bom(bytes).is_some_and(|marked| marked.0 != UTF_8) || !bytes.contains(&0) {
        return None;
    }
    Some(match infer::get(bytes).map(|kind| (kind.matcher_type(), kind.extension())) {
        Some((_, "dcm")) => "this is DICOM, which holds no dose-influence matrix; compute one with matRad or pyRadPlan".into(),
        Some((MatcherType::Doc, _) | (_, "msi")) => WORKBOOK.into(),
        Some((_, "zip")) => "this is a zip file or a workbook, where text is needed; save a sheet as CSV".into(),
        Some((_, name)) => format!("this is a {name} file, which is not read; an archive may be zip or gzip"),
        None => "the file is neither text nor a binary format that isodose reads; save text as UTF-8 or as UTF-16 with a byte-order mark, and a matrix with scipy.sparse.save_npz".into(),
    })
}

/// Lower case with letters and digits only, for matching headings.
pub fn key(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Enough of a user's text to recognise it in a message.
pub fn excerpt(text: &str) -> String {
    text.chars().take(60).collect()
}

#[cfg(test)]
mod tests {
    use encoding_rs::{SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    #[test]
    fn a_sheet_from_excel_keeps_its_letters() {
        let western = [
            "Rückenmark",
            "Moelle épinière",
            "Œsophage",
            "Médula",
            "Hjärnstam",
            "Øsofagus",
            "Coração",
            "Pulmón",
            "Körper",
            "Gefäß",
            "Lever å",
            "Riñón",
            "Tiroide sì",
            "Ösophagus",
            "Ø",
            "PTV – 5",
            "Vessie 2 cm³",
            "LET Gy·keV/µm",
            "Parotide\u{a0}G",
            "œil",
        ];
        let others = [(WINDOWS_1251, "Спинной мозг;Ствол мозга"), (SHIFT_JIS, "脊髄;右の耳下腺")];
        for (encoding, name) in western.map(|name| (WINDOWS_1252, name)).into_iter().chain(others) {
            let sheet = format!("structure;goal\r\n{name};Dmax <= 45 Gy\r\n");
            assert_eq!(super::decode(&encoding.encode(&sheet).0).unwrap(), sheet);
        }
    }
}
