//! MAT-files of versions 5 to 7, read as a stream so that only what is wanted takes memory.
//! The layout follows MathWorks' *MAT-File Format*.

use super::value::{Fields, Value, is_wanted};
use crate::InputError;
use crate::formats::io::BEST_RATIO;
use crate::formats::io::numbers::{Encoding, Kind, Number};
use crate::formats::io::read_ahead::read_ahead;
use crate::formats::io::{Limits, bad_file, read_failed};
use crate::formats::matrix::sparse::{self, Major};
use std::io::{BufReader, Cursor, Read, Seek, Take};
use std::path::Path;

const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const UTF8: u32 = 16;
/// What a value costs in memory beyond its numbers, so that millions of empty cells count too.
const VALUE_OVERHEAD: u64 = 128;
/// In packed bytes.
const WORTH_A_THREAD: u64 = 1 << 18;

struct Parser<'a> {
    big_endian: bool,
    limits: &'a Limits,
    /// Memory taken so far.
    used: u64,
}

/// An element's data, which cannot be read past its end.
type Body<'a> = Take<&'a mut dyn Read>;

pub fn read(path: &Path, limits: &Limits) -> Result<Fields, InputError> {
    let file = BufReader::with_capacity(1 << 16, std::fs::File::open(path).map_err(read_failed)?);
    let size = file.get_ref().metadata().map_err(read_failed)?.len();
    read_from(file, size, limits)
}

/// Of a file that is built in.
pub fn read_bytes(bytes: &[u8]) -> Result<Fields, InputError> {
    read_from(std::io::Cursor::new(bytes), bytes.len() as u64, &Limits::DEFAULT)
}

fn read_from(mut file: impl Read + Seek + Send, size: u64, limits: &Limits) -> Result<Fields, InputError> {
    let mut header = [0; 128];
    file.read_exact(&mut header).map_err(read_failed)?;
    let (mut parser, mut variables, mut position) =
        (Parser { big_endian: header[126] == b'M', limits, used: 0 }, Fields::new(), 128);
    while position < size {
        file.seek(std::io::SeekFrom::Start(position)).map_err(read_failed)?;
        let (kind, length) = (parser.word(&mut file)?, u64::from(parser.word(&mut file)?));
        position += 8 + length;
        if position > size {
            return Err(bad_file(format!(
                "a variable claims {length} bytes, which the file does not hold; it is cut off"
            )));
        }
        variables.extend(match kind {
            MATRIX => parser.array(&mut (&mut file as &mut dyn Read).take(length), None, 0)?,
            COMPRESSED => {
                let stream = flate2::read::ZlibDecoder::new(file.by_ref().take(length));
                if length < WORTH_A_THREAD {
                    parser.inflated(&mut BufReader::new(stream), length)?
                } else {
                    read_ahead(stream, |stream| parser.inflated(stream, length))?
                }
            }
            _ => return Err(bad_file(format!("the MAT-file is damaged: a variable has the unknown type {kind}"))),
        });
    }
    Ok(variables)
}

fn skip(reader: &mut dyn Read, bytes: u64) -> Result<(), InputError> {
    std::io::copy(&mut reader.take(bytes), &mut std::io::sink()).map(drop).map_err(read_failed)
}

impl Parser<'_> {
    fn word(&self, reader: &mut dyn Read) -> Result<u32, InputError> {
        let mut bytes = [0; 4];
        reader.read_exact(&mut bytes).map_err(read_failed)?;
        Ok(if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    fn spend(&mut self, bytes: u64) -> Result<(), InputError> {
        self.used = self.used.saturating_add(bytes);
        self.limits.check_unpacked(self.used).and(self.limits.hold(bytes))
    }

    fn inflated(&mut self, stream: &mut dyn Read, packed: u64) -> Result<Option<(String, Value)>, InputError> {
        let (kind, length) = (self.word(stream)?, u64::from(self.word(stream)?));
        if kind != MATRIX || length > packed * BEST_RATIO {
            return Err(bad_file(format!("a compressed variable claims {length} bytes, which {packed} cannot hold")));
        }
        self.limits.check_unpacked(length)?;
        let variable = self.array(&mut (&mut *stream as &mut dyn Read).take(length), None, 0)?;
        // Reading to the end is what checks the checksum.
        skip(stream, if variable.is_some() { length + 64 } else { 0 })?;
        Ok(variable)
    }

    /// Calls `read` with the next element's type and data, and moves past it.
    fn element<T>(
        &mut self,
        parent: &mut Body,
        read: impl FnOnce(&mut Self, u32, &mut Body) -> Result<T, InputError>,
    ) -> Result<T, InputError> {
        let tag = self.word(parent)?;
        if tag >> 16 != 0 {
            // Up to four bytes share the tag's eight.
            let mut small = [0; 4];
            parent.read_exact(&mut small).map_err(read_failed)?;
            return read(
                self,
                tag & 0xFFFF,
                &mut (&mut Cursor::new(small) as &mut dyn Read).take((tag >> 16).min(4).into()),
            );
        }
        let length = u64::from(self.word(parent)?);
        if length > parent.limit() {
            return Err(bad_file(format!(
                "the MAT-file is damaged: an element claims {length} bytes where {} remain",
                parent.limit()
            )));
        }
        let mut body = (parent as &mut dyn Read).take(length);
        let value = read(self, tag, &mut body)?;
        let rest = body.limit() + length.next_multiple_of(8) - length;
        skip(parent, rest).map(|()| value)
    }

    /// How the element's numbers are stored, and how many there are.
    fn encoding(&mut self, kind: u32, body: &Body, bytes_each: usize) -> Result<(Encoding, usize), InputError> {
        let (kind, bytes) = match kind {
            1 => (Kind::Signed, 1),
            2 | UTF8 => (Kind::Unsigned, 1),
            3 => (Kind::Signed, 2),
            4 | 17 => (Kind::Unsigned, 2),
            5 => (Kind::Signed, 4),
            6 | 18 => (Kind::Unsigned, 4),
            7 => (Kind::Float, 4),
            9 => (Kind::Float, 8),
            12 => (Kind::Signed, 8),
            13 => (Kind::Unsigned, 8),
            _ => return Err(bad_file(format!("the MAT-file is damaged: numbers have the unknown type {kind}"))),
        };
        let count = body.limit() as usize / bytes;
        self.spend((count * bytes_each) as u64)?;
        Ok((Encoding { kind, bytes, big_endian: self.big_endian }, count))
    }

    fn numbers<T: Number>(&mut self, parent: &mut Body) -> Result<Vec<T>, InputError> {
        self.element(parent, |parser, kind, body| {
            parser.encoding(kind, body, size_of::<T>()).and_then(|(encoding, count)| encoding.read(body, count))
        })
    }

    fn text(&mut self, parent: &mut Body) -> Result<String, InputError> {
        self.element(parent, |parser, kind, body| {
            let (encoding, count) = parser.encoding(kind, body, 8)?;
            let units: Vec<u32> = Encoding { kind: Kind::Unsigned, ..encoding }.read(body, count)?;
            Ok(match kind {
                UTF8 => String::from_utf8_lossy(&units.iter().map(|&unit| unit as u8).collect::<Vec<_>>()).into_owned(),
                _ => String::from_utf16_lossy(&units.iter().map(|&unit| unit as u16).collect::<Vec<_>>()),
            })
        })
    }

    fn child(&mut self, parent: &mut Body, name: &str, depth: u32) -> Result<Value, InputError> {
        self.element(parent, |parser, _, body| {
            Ok(parser.array(body, Some(name), depth + 1)?.map_or(Value::Opaque, |array| array.1))
        })
    }

    /// `field` is the name that a nested array has from its parent. `None` for a variable that is not wanted.
    fn array(
        &mut self,
        body: &mut Body,
        field: Option<&str>,
        depth: u32,
    ) -> Result<Option<(String, Value)>, InputError> {
        self.limits.check_nesting(depth)?;
        self.spend(VALUE_OVERHEAD)?;
        if body.limit() == 0 {
            return Ok(Some((String::new(), Value::Numbers { shape: vec![0, 0], values: Vec::new() })));
        }
        let flags = self.numbers::<u32>(body)?.first().copied().unwrap_or(0);
        let (class, is_complex) = (flags & 0xFF, flags & 0x800 != 0);
        // A class object has a name where other arrays have their shape.
        let shape: Vec<usize> = if class == 17 { Vec::new() } else { self.numbers(body)? };
        let own_name = self.text(body)?;
        if field.is_none() && (own_name.is_empty() || !is_wanted("", &own_name)) {
            return Ok(None);
        }
        let (name, count) =
            (field.unwrap_or(&own_name), shape.iter().fold(1usize, |count, &length| count.saturating_mul(length)));
        let value = match class {
            _ if is_complex || (name == "ct" && class != 2) => Value::Opaque,
            1 => Value::Cell {
                rows: shape.first().copied().unwrap_or(0),
                items: (0..count).map(|_| self.child(body, name, depth)).collect::<Result<_, _>>()?,
            },
            2 => self.structs(body, name, count, depth)?,
            4 => Value::characters(&shape, if body.limit() == 0 { String::new() } else { self.text(body)? }),
            5 => self.sparse(body, &shape)?,
            6..=15 => match self.numbers(body)? {
                values if values.len() == count => Value::Numbers { shape, values },
                values => {
                    return Err(bad_file(format!("`{name}` has the shape {shape:?} but {} values", values.len())));
                }
            },
            _ => Value::Opaque,
        };
        Ok(Some((own_name, value)))
    }

    fn structs(&mut self, body: &mut Body, name: &str, count: usize, depth: u32) -> Result<Value, InputError> {
        let width = self.numbers::<usize>(body)?.first().copied().unwrap_or(0).max(1);
        let packed: Vec<char> = self.text(body)?.chars().collect();
        let names: Vec<String> =
            packed.chunks(width).map(|name| name.iter().take_while(|&&c| c != '\0').collect()).collect();
        let mut elements = Vec::new();
        for _ in 0..if names.is_empty() { 0 } else { count } {
            let mut fields = Fields::new();
            for field in &names {
                self.spend(VALUE_OVERHEAD + field.len() as u64)?;
                if is_wanted(name, field) {
                    fields.insert(field.clone(), self.child(body, field, depth)?);
                } else {
                    self.element(body, |_, _, _| Ok(()))?;
                }
            }
            elements.push(fields);
        }
        Ok(Value::Structs(elements))
    }

    fn sparse(&mut self, body: &mut Body, shape: &[usize]) -> Result<Value, InputError> {
        let &[rows, columns] = shape else { return Err(bad_file("a sparse array must have two axes")) };
        // An entry takes at most 12 bytes, so this many are sure to follow.
        let shape = self.limits.check_matrix(
            rows as u64,
            columns as u64,
            body.limit().saturating_sub(4 * columns as u64 + 64) / 12,
        )?;
        let (mut indices, starts): (Vec<u32>, Vec<usize>) = (self.numbers(body)?, self.numbers(body)?);
        // The arrays may have room for more entries than are in use.
        let used = starts.last().copied().unwrap_or(0);
        self.limits.check_matrix(rows as u64, columns as u64, used as u64)?;
        self.spend(8 * rows as u64)?;
        indices.truncate(used);
        let values = self.element(body, |parser, kind, body| {
            parser.encoding(kind, body, 8).and_then(|(encoding, count)| encoding.values(body, count.min(used)))
        })?;
        sparse::compressed(shape, Major::Columns, starts, indices, values).map(Value::Sparse)
    }
}
