//! How long a user's text may be. A name is copied into every term, warning and table that uses it.

use crate::error::{Code, InputError};
use serde::Serialize;
use serde_json::ser::{CharEscape, Formatter};
use std::io::{self, Write};

/// In characters, of a structure in a case's files. DICOM allows 64.
pub const LONGEST_NAME: usize = 1000;
/// Of any text in a model or a geometry. It leaves room for a note that quotes a name.
pub const LONGEST_TEXT: usize = 4000;

pub fn check_name(name: &str) -> Result<(), InputError> {
    if name.chars().nth(LONGEST_NAME).is_none() {
        return Ok(());
    }
    let start: String = name.chars().take(40).collect();
    let detail = format!("the name of the structure `{start}…` is over the limit of {LONGEST_NAME} characters");
    Err(InputError::new(Code::TooLarge, "", detail))
}

/// Writes nothing, and fails at the first text that is too long.
struct Counter {
    characters: usize,
}

impl Counter {
    fn add(&mut self, characters: usize) -> io::Result<()> {
        self.characters += characters;
        if self.characters > LONGEST_TEXT { Err(io::ErrorKind::InvalidData.into()) } else { Ok(()) }
    }
}

impl Formatter for Counter {
    fn begin_string<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        self.characters = 0;
        Ok(())
    }

    fn write_string_fragment<W: ?Sized + Write>(&mut self, _: &mut W, fragment: &str) -> io::Result<()> {
        self.add(fragment.chars().count())
    }

    fn write_char_escape<W: ?Sized + Write>(&mut self, _: &mut W, _: CharEscape) -> io::Result<()> {
        self.add(1)
    }

    fn write_f64<W: ?Sized + Write>(&mut self, _: &mut W, _: f64) -> io::Result<()> {
        Ok(())
    }
}

/// Every text and every key in `value`, so that a new field needs no check of its own.
pub fn check_texts(value: &impl Serialize) -> Result<(), InputError> {
    let mut writer = serde_json::Serializer::with_formatter(io::sink(), Counter { characters: 0 });
    serde_path_to_error::serialize(value, &mut writer).map_err(|error| {
        let detail = format!("a text or a name here is over the limit of {LONGEST_TEXT} characters");
        InputError::new(Code::TooLarge, "", detail).at(error.path())
    })
}
