//! One DICOM file, from dicom-rs's tokens. Values stay bytes until they are asked for, and no stated length is
//! believed beyond the file's own.

use crate::formats::io::{Limits, bad_file, read_failed};
use crate::{InputError, Patient};
use dicom_core::{PrimitiveValue, Tag};
use dicom_dictionary_std::{tags, uids};
use dicom_encoding::text::{SpecificCharacterSet, TextCodec};
use dicom_encoding::{Endianness, TransferSyntaxIndex};
use dicom_parser::dataset::DataToken;
use dicom_parser::dataset::read::{DataSetReader, DataSetReaderOptions, ValueReadStrategy};
use dicom_transfer_syntax_registry::TransferSyntaxRegistry;
use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

const PREAMBLE: usize = 128;
/// Of one file, also once it is inflated. A structure set of a whole body has a tenth of that.
const MOST_BYTES: u64 = 1 << 29;
/// What an item or an element takes in memory beside its value.
const BYTES_PER_TOKEN: u64 = 200;
/// Enough for the file meta information, and for the modality after it.
const HEAD: u64 = 1 << 16;
/// A message shows no more of a value.
const SHOWN: usize = 70;

#[derive(Default, PartialEq)]
pub struct Dataset {
    values: BTreeMap<Tag, Vec<u8>>,
    sequences: BTreeMap<Tag, Vec<Dataset>>,
}

pub struct Dicom {
    pub top: Dataset,
    pub syntax: String,
    pub is_big_endian: bool,
    /// Of compressed pixels.
    pub fragments: Vec<Vec<u8>>,
}

/// By its first 132 bytes. Some systems write no preamble, and some no file meta information either.
pub fn is_dicom(head: &[u8]) -> bool {
    head.get(PREAMBLE..PREAMBLE + 4) == Some(b"DICM")
        || matches!(head, [2 | 8, 0, 0..=0x18, 0, ..] | [b'D', b'I', b'C', b'M', 2, 0, ..])
}

/// The transfer syntax, and where the data set starts. The meta information is always explicit and little-endian.
fn syntax_of(bytes: &[u8]) -> (String, usize) {
    let mut at = [PREAMBLE, 0].into_iter().find(|&at| bytes.get(at..at + 4) == Some(b"DICM")).map_or(0, |at| at + 4);
    let mut syntax = None;
    while let Some(&[2, 0, low, high, a, b, c, d, e, f, g, h]) = bytes.get(at..at.saturating_add(12)) {
        let is_long = [b"OB", b"OW", b"UN", b"UT", b"UR", b"SQ"].contains(&&[a, b]);
        let (header, length) =
            if is_long { (12, u32::from_le_bytes([e, f, g, h])) } else { (8, u16::from_le_bytes([c, d]).into()) };
        let value = at + header..(at + header).saturating_add(length as usize);
        at = value.end;
        if Tag(2, u16::from_le_bytes([low, high])) == tags::TRANSFER_SYNTAX_UID {
            syntax = bytes.get(value).map(shown);
        }
    }
    let is_explicit =
        bytes.get(at.saturating_add(4)..at.saturating_add(6)).is_some_and(|vr| vr.iter().all(u8::is_ascii_uppercase));
    let plain = if is_explicit { uids::EXPLICIT_VR_LITTLE_ENDIAN } else { uids::IMPLICIT_VR_LITTLE_ENDIAN };
    (syntax.unwrap_or(plain.into()), at.min(bytes.len()))
}

/// A code or a UID, as a message may show it.
fn shown(bytes: &[u8]) -> String {
    let printable = bytes.iter().filter(|byte| byte.is_ascii_graphic() || **byte == b' ').take(SHOWN);
    printable.map(|&byte| char::from(byte)).collect::<String>().trim().into()
}

impl Dicom {
    /// The elements before `until`. `None` if it is no DICOM file, or states a modality that is not `wanted`.
    pub fn read(path: &Path, wanted: &[&str], until: Option<Tag>, limits: &Limits) -> Result<Option<Self>, InputError> {
        let (mut file, mut head) = (std::fs::File::open(path).map_err(read_failed)?, Vec::new());
        file.by_ref().take(HEAD).read_to_end(&mut head).map_err(read_failed)?;
        if !is_dicom(&head) {
            return Ok(None);
        }
        let ((mut syntax, start), mut size) = (syntax_of(&head), file.metadata().map_err(read_failed)?.len());
        let mut source: Box<dyn Read> =
            Box::new(head[start..].chain(std::io::BufReader::with_capacity(HEAD as usize, file)));
        if syntax == uids::DEFLATED_EXPLICIT_VR_LITTLE_ENDIAN {
            let mut inflated = Vec::new();
            let most = MOST_BYTES.min(limits.unpacked_bytes).min(u64::from(limits.memory_mb) << 18);
            flate2::read::DeflateDecoder::new(source).take(most + 1).read_to_end(&mut inflated).map_err(read_failed)?;
            (syntax, size) = (uids::EXPLICIT_VR_LITTLE_ENDIAN.into(), inflated.len() as u64);
            limits.check_unpacked(size).and(limits.check_memory(4 * size, "this file"))?;
            source = Box::new(std::io::Cursor::new(inflated));
        }
        let known = TransferSyntaxRegistry
            .get(&syntax)
            .ok_or_else(|| bad_file(format!("its transfer syntax, {syntax}, is not known")))?;
        let damaged = |after: Tag| bad_file(format!("the DICOM file is damaged or cut off after the element {after}"));
        let (options, mut tag) = (DataSetReaderOptions::default().value_read(ValueReadStrategy::Raw), Tag(0, 0));
        let tokens = DataSetReader::new_with_ts_options(source, known, options).map_err(|_| damaged(tag))?;
        let (mut open, mut item, mut fragments) = (Vec::<(Dataset, Tag)>::new(), Dataset::default(), Vec::new());
        let mut bytes = 0;
        for token in tokens {
            let token = token.map_err(|_| damaged(tag))?;
            let length = match &token {
                DataToken::ElementHeader(header) => {
                    tag = header.tag;
                    header.len.get()
                }
                DataToken::SequenceStart { tag: own, .. } => {
                    tag = *own;
                    None
                }
                DataToken::PixelSequenceStart => {
                    tag = tags::PIXEL_DATA;
                    None
                }
                DataToken::ItemStart { len } if tag == tags::PIXEL_DATA => len.get(),
                _ => None,
            };
            if open.is_empty() && until.is_some_and(|until| tag >= until) && !matches!(token, DataToken::SequenceEnd) {
                break;
            }
            let length = length.map_or(0, u64::from);
            bytes += length + BYTES_PER_TOKEN;
            if length > size {
                return Err(damaged(tag));
            }
            if bytes > MOST_BYTES {
                return Err(InputError::new(
                    crate::Code::TooLarge,
                    "",
                    format!("it holds over the {MOST_BYTES} bytes that a DICOM file may"),
                ));
            }
            limits.check_memory(2 * bytes, "this file")?;
            match token {
                DataToken::PrimitiveValue(value) => {
                    let own = if let PrimitiveValue::U8(own) = value {
                        own.into_vec()
                    } else {
                        value.to_bytes().into_owned()
                    };
                    if open.is_empty() && tag == tags::MODALITY && !wanted.contains(&&*shown(&own)) {
                        return Ok(None);
                    }
                    item.values.insert(tag, own);
                }
                DataToken::SequenceStart { .. } | DataToken::PixelSequenceStart => {
                    limits.check_nesting(open.len() as u32)?;
                    open.push((std::mem::take(&mut item), tag));
                }
                DataToken::ItemEnd => {
                    let (outer, own) = open.last_mut().ok_or_else(|| damaged(tag))?;
                    outer.sequences.entry(*own).or_default().push(std::mem::take(&mut item));
                }
                DataToken::SequenceEnd => (item, tag) = open.pop().ok_or_else(|| damaged(tag))?,
                DataToken::ItemValue(fragment) if open.len() == 1 => fragments.push(fragment),
                _ => {}
            }
        }
        if !open.is_empty() {
            return Err(damaged(tag));
        }
        let is_big_endian = known.endianness() == Endianness::Big;
        Ok(item.values.contains_key(&tags::MODALITY).then_some(Self { top: item, syntax, is_big_endian, fragments }))
    }

    /// `item` is any of its own.
    pub fn text(&self, item: &Dataset, tag: Tag) -> Option<String> {
        let sets = self.top.code(tags::SPECIFIC_CHARACTER_SET);
        let stated = sets.split('\\').filter(|code| !code.is_empty()).find_map(SpecificCharacterSet::from_code);
        let text = stated.unwrap_or_default().decode(item.bytes(tag)).ok()?;
        Some(text.trim_matches([' ', '\0']).to_owned()).filter(|text| !text.is_empty())
    }

    pub fn short(&self, tag: Tag) -> Option<u16> {
        let bytes = *self.top.bytes(tag).first_chunk()?;
        Some(if self.is_big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) })
    }

    pub fn patient(&self) -> Patient {
        let text = |tag| self.text(&self.top, tag);
        Patient {
            name: text(tags::PATIENT_NAME),
            id: text(tags::PATIENT_ID),
            birth_date: text(tags::PATIENT_BIRTH_DATE),
            sex: text(tags::PATIENT_SEX),
            study_uid: text(tags::STUDY_INSTANCE_UID),
            study_date: text(tags::STUDY_DATE),
            study_time: text(tags::STUDY_TIME),
            study_id: text(tags::STUDY_ID),
            study_description: text(tags::STUDY_DESCRIPTION),
            accession_number: text(tags::ACCESSION_NUMBER),
            referring_physician: text(tags::REFERRING_PHYSICIAN_NAME),
            frame_of_reference_uid: text(tags::FRAME_OF_REFERENCE_UID),
            ..Patient::default()
        }
    }
}

impl Dataset {
    pub fn bytes(&self, tag: Tag) -> &[u8] {
        self.values.get(&tag).map_or(&[], Vec::as_slice)
    }

    pub fn items(&self, tag: Tag) -> &[Dataset] {
        self.sequences.get(&tag).map_or(&[], Vec::as_slice)
    }

    /// A code or a UID; empty if there is none.
    pub fn code(&self, tag: Tag) -> String {
        shown(self.bytes(tag))
    }

    /// Of a decimal or an integer string. `None` if one is no finite number.
    pub fn numbers(&self, tag: Tag) -> Option<Vec<f64>> {
        let bytes = self.bytes(tag);
        let texts = bytes.strip_suffix(b"\0").unwrap_or(bytes).split(|&byte| byte == b'\\').map(<[u8]>::trim_ascii);
        texts
            .filter(|text| !text.is_empty())
            .map(|text| fast_float2::parse(text).ok().filter(|own: &f64| own.is_finite()))
            .collect()
    }

    pub fn number(&self, tag: Tag) -> Option<f64> {
        self.numbers(tag)?.first().copied()
    }
}
