//! Tells what each uploaded file is, and opens gzip files and zip archives. Members are written
//! under numbers, so no name in an archive ever becomes a path.

use super::dicom::is_dicom;
use super::io::text::WORKBOOK;
use super::io::{File, Kind, Limits, Part, bad_file, read_failed};
use super::matrix::{npy, npz};
use crate::{Companion, InputError};
use std::io::Read;
use std::path::{Path, PathBuf};

const MOST_FILES: usize = 5000;
const HDF5: &[u8] = b"\x89HDF\r\n\x1a\n";

/// The parts whose role is decided by their content or their file's name.
pub const OTHER_PARTS: [&str; 4] = ["case", "file", "dij", "cst"];

pub fn base_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or_default()
}

pub fn role_of<'a>(field: &'a str, name: &str) -> &'a str {
    if OTHER_PARTS.contains(&field) { role_by_name(name) } else { field }
}

/// The role of a file in a case's folder or archive. `case` leaves it to the content.
pub fn role_by_name(name: &str) -> &'static str {
    let stem = name.split('.').next().unwrap_or_default().to_lowercase();
    let exact = ["dose", "structures", "geometry", "index_base"].into_iter().find(|role| *role == stem);
    // Those of further scenarios go on, as let_dose-1 does.
    let companion = Companion::ALL.map(Companion::name).into_iter().find(|name| stem.starts_with(name));
    exact.or(companion).unwrap_or(if stem.starts_with("scenario") { "scenario" } else { "case" })
}

fn sniff(path: &Path, limits: &Limits) -> Result<Kind, InputError> {
    let mut head = Vec::new();
    std::fs::File::open(path).and_then(|file| file.take(520).read_to_end(&mut head)).map_err(read_failed)?;
    let has = |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    Ok(match () {
        () if head.is_empty() => return Err(bad_file("the file is empty")),
        () if has(0, b"\x1f\x8b") => Kind::Gzip,
        () if has(0, b"PK\x03\x04") || has(0, b"PK\x05\x06") => {
            let names = npz::member_names(&npz::open(path, limits)?);
            if names.iter().all(|name| name.ends_with(".npy")) { Kind::Npz } else { Kind::Zip }
        }
        () if has(0, npy::MAGIC) => Kind::Npy,
        () if has(0, HDF5) || has(512, HDF5) => Kind::Hdf5,
        () if has(124, b"\x00\x01IM") || has(124, b"\x01\x00MI") => Kind::Mat5,
        () if has(0, b"MATLAB ") => return Err(bad_file("the MAT-file is cut off")),
        () if has(0, b"# Created by Octave") => return Err(bad_file("this is Octave's text format; use `save -v7`")),
        () if is_dicom(&head) => Kind::Dicom,
        () => Kind::Text,
    })
}

pub struct Unpacker<'a> {
    limits: &'a Limits,
    scratch: &'a Path,
    /// Made when first needed, and removed with the unpacker.
    folder: Option<tempfile::TempDir>,
    written_files: usize,
    written_bytes: u64,
    pub files: Vec<File>,
}

impl<'a> Unpacker<'a> {
    pub fn new(scratch: &'a Path, limits: &'a Limits) -> Self {
        Self { limits, scratch, folder: None, written_files: 0, written_bytes: 0, files: Vec::new() }
    }

    pub fn add(&mut self, part: &Part) -> Result<(), InputError> {
        let name = base_name(&part.name);
        let role = role_of(&part.field, name).to_owned();
        self.open(
            File { field: part.field.clone(), role, name: name.to_owned(), path: part.path.clone(), kind: Kind::Text },
            0,
        )
    }

    fn open(&mut self, file: File, depth: u32) -> Result<(), InputError> {
        let file = File {
            kind: file.with(|| self.limits.check_nesting(depth).and_then(|()| sniff(&file.path, self.limits)))?,
            ..file
        };
        match file.kind {
            Kind::Gzip => {
                let path = file.with(|| {
                    self.write(flate2::read::MultiGzDecoder::new(std::fs::File::open(&file.path).map_err(read_failed)?))
                })?;
                self.open(File { path, name: file.name.trim_end_matches(".gz").to_owned(), ..file }, depth + 1)
            }
            Kind::Zip => {
                file.with(|| self.extract(&file))?.into_iter().try_for_each(|member| self.open(member, depth + 1))
            }
            Kind::Text | Kind::Dicom if self.limits.stored_format.is_some_and(|format| format < 4) => {
                let path = file.with(|| self.as_in_format_3(&file.path))?;
                self.files.push(File { path, ..file });
                Ok(())
            }
            _ => {
                self.files.push(file);
                Ok(())
            }
        }
    }

    /// A text that format 2 or 3 stored, in UTF-8. Those took one without a byte-order mark for UTF-16 by its first
    /// letter, and else for UTF-8 or Windows-1252, and its names must stay as they were read then.
    fn as_in_format_3(&mut self, path: &Path) -> Result<PathBuf, InputError> {
        let (open, mut start) = (|| std::fs::File::open(path).map_err(read_failed), Vec::new());
        open()?.take(self.limits.json_bytes).read_to_end(&mut start).map_err(read_failed)?;
        let encoding = match start[..] {
            [1..=127, 0, ..] => encoding_rs::UTF_16LE,
            [0, 1..=127, ..] => encoding_rs::UTF_16BE,
            _ if std::str::from_utf8(&start).is_ok() => return Ok(path.into()),
            _ => encoding_rs::WINDOWS_1252,
        };
        self.write(
            encoding_rs_io::DecodeReaderBytesBuilder::new().encoding(Some(encoding)).bom_override(true).build(open()?),
        )
    }

    fn extract(&mut self, file: &File) -> Result<Vec<File>, InputError> {
        let (mut archive, mut members) = (npz::open(&file.path, self.limits)?, Vec::new());
        // One that merely lies in a patient's folder does no harm.
        if file.role != "case" && archive.index_for_name("xl/workbook.xml").is_some() {
            return Err(bad_file(WORKBOOK));
        }
        for index in 0..archive.len() {
            let failed = |error| bad_file(format!("a member cannot be opened: {error}"));
            let member = archive.by_index(index).map_err(failed)?;
            let name = base_name(&member.name().map_err(failed)?).to_owned();
            // Folders, and the hidden files that macOS adds.
            if member.is_file() && member.size() > 0 && !name.starts_with('.') {
                members.push(File {
                    role: if file.role == "dicom" { "dicom" } else { role_by_name(&name) }.to_owned(),
                    name,
                    path: self.write(member)?,
                    ..file.clone()
                });
            }
        }
        if let [only] = &mut members[..] {
            only.role.clone_from(&file.role);
        }
        members.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        Ok(members)
    }

    fn write(&mut self, reader: impl Read) -> Result<PathBuf, InputError> {
        self.written_files += 1;
        if self.written_files > MOST_FILES {
            return Err(InputError::new(
                crate::Code::TooLarge,
                "",
                format!("the upload unpacks to over {MOST_FILES} files"),
            ));
        }
        let folder = match &self.folder {
            Some(folder) => folder,
            None => self.folder.insert(tempfile::tempdir_in(self.scratch).map_err(read_failed)?),
        };
        let (path, room) = (
            folder.path().join(self.written_files.to_string()),
            self.limits.unpacked_bytes.saturating_sub(self.written_bytes),
        );
        let mut out = std::io::BufWriter::with_capacity(1 << 20, std::fs::File::create(&path).map_err(read_failed)?);
        self.written_bytes += std::io::copy(&mut reader.take(room.saturating_add(1)), &mut out).map_err(read_failed)?;
        std::io::Write::flush(&mut out).map_err(read_failed)?;
        self.limits.check_unpacked(self.written_bytes).map(|()| path)
    }
}
