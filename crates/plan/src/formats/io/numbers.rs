//! Binary numbers of any width and byte order, decoded as they stream in.

use super::{bad_file, read_failed};
use crate::{Code, InputError};
use isodose_solver::linalg::with_huge_pages;
use std::io::Read;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Float,
    Signed,
    Unsigned,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding {
    pub kind: Kind,
    pub bytes: usize,
    pub big_endian: bool,
}

pub enum Values {
    Single(Vec<f32>),
    Double(Vec<f64>),
}

impl Values {
    /// Widens to f64 at the first value that f32 cannot hold.
    pub fn extend(&mut self, more: &[f64]) {
        match self {
            Self::Single(values)
                if more.iter().fold(true, |exact, &value| exact & (f64::from(value as f32) == value)) =>
            {
                values.extend(more.iter().map(|&value| value as f32))
            }
            Self::Single(narrow) => {
                let mut wide = with_huge_pages(Vec::with_capacity(narrow.capacity()));
                wide.extend(narrow.iter().map(|&value| f64::from(value)).chain(more.iter().copied()));
                *self = Self::Double(wide);
            }
            Self::Double(values) => values.extend_from_slice(more),
        }
    }
}

/// What numbers are read into.
pub trait Number: Copy + Default + Send {
    /// The conversion, and whether it is faithful.
    fn convert(value: f64) -> (Self, bool);
}

impl Number for f32 {
    fn convert(value: f64) -> (Self, bool) {
        (value as f32, true)
    }
}

impl Number for f64 {
    fn convert(value: f64) -> (Self, bool) {
        (value, true)
    }
}

impl Number for u32 {
    fn convert(value: f64) -> (Self, bool) {
        (value as u32, f64::from(value as u32) == value)
    }
}

impl Number for usize {
    fn convert(value: f64) -> (Self, bool) {
        (value as usize, value as usize as f64 == value)
    }
}

pub fn not_an_index(value: impl std::fmt::Display, place: impl std::fmt::Display) -> InputError {
    InputError::new(Code::IndexOutOfRange, "", format!("{place} is {value}, which cannot be an index"))
}

/// Appends `values` to `out`, which already holds the entries before them.
pub fn extend<T: Number>(out: &mut Vec<T>, values: impl Iterator<Item = f64> + Clone) -> Result<(), InputError> {
    let (before, mut all_faithful) = (out.len(), true);
    out.extend(values.clone().map(|value| {
        let (converted, is_faithful) = T::convert(value);
        all_faithful &= is_faithful;
        converted
    }));
    match values.enumerate().take(if all_faithful { 0 } else { usize::MAX }).find(|entry| !T::convert(entry.1).1) {
        Some((index, value)) => Err(not_an_index(value, format!("entry {}", before + index))),
        None => Ok(()),
    }
}

pub fn reserve<T>(count: usize) -> Result<Vec<T>, InputError> {
    let mut numbers = Vec::new();
    numbers
        .try_reserve_exact(count)
        .map_err(|_| InputError::new(Code::TooLarge, "", format!("there is not enough memory for {count} numbers")))?;
    Ok(with_huge_pages(numbers))
}

impl Encoding {
    /// A matrix's values, kept in f32 for as long as that loses nothing.
    pub fn values(self, reader: &mut (impl Read + ?Sized), count: usize) -> Result<Values, InputError> {
        if (self.kind, self.bytes) == (Kind::Float, 4) {
            return self.read(reader, count).map(Values::Single);
        }
        let mut values = Values::Single(reserve(count)?);
        for start in (0..count).step_by(1 << 13) {
            values.extend(&self.read(reader, (count - start).min(1 << 13))?);
        }
        Ok(values)
    }

    /// The caller has checked `count` against what the file can hold.
    pub fn read<T: Number>(self, reader: &mut (impl Read + ?Sized), count: usize) -> Result<Vec<T>, InputError> {
        let mut out = reserve(count)?;
        let mut buffer = vec![0; count.min(1 << 15) * self.bytes];
        while out.len() < count {
            let chunk = &mut buffer[..(count - out.len()).min(1 << 15) * self.bytes];
            reader.read_exact(chunk).map_err(read_failed)?;
            if self.big_endian {
                chunk.chunks_exact_mut(self.bytes).for_each(<[u8]>::reverse);
            }
            macro_rules! decode {
                ($t:ty) => {
                    extend(&mut out, chunk.as_chunks().0.iter().map(|&bytes| <$t>::from_le_bytes(bytes) as f64))?
                };
            }
            match (self.kind, self.bytes) {
                (Kind::Float, 4) => decode!(f32),
                (Kind::Float, 8) => decode!(f64),
                (Kind::Signed, 1) => decode!(i8),
                (Kind::Signed, 2) => decode!(i16),
                (Kind::Signed, 4) => decode!(i32),
                (Kind::Signed, 8) => decode!(i64),
                (Kind::Unsigned, 1) => decode!(u8),
                (Kind::Unsigned, 2) => decode!(u16),
                (Kind::Unsigned, 4) => decode!(u32),
                (Kind::Unsigned, 8) => decode!(u64),
                _ => {
                    return Err(bad_file(format!(
                        "{}-bit numbers of this kind are not supported; save float32 or float64",
                        8 * self.bytes
                    )));
                }
            }
        }
        Ok(out)
    }
}
