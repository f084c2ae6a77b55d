//! NumPy's `.npy` arrays.

use super::sparse::{self, Major};
use crate::formats::io::numbers::Values;
use crate::formats::io::numbers::{Encoding, Kind, Number};
use crate::formats::io::{Limits, bad_file, read_failed};
use crate::{Code, InputError};
use isodose_solver::linalg::Matrix;
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, WriterBuilder};
use std::io::Read;

pub const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own reader stops at 10,000 bytes.
const LONGEST_HEADER: u64 = 10_000;

pub struct Array<R> {
    reader: R,
    pub shape: Vec<u64>,
    pub is_fortran: bool,
    pub type_char: TypeChar,
    encoding: Encoding,
}

impl<R: Read> Array<R> {
    /// `size` is how many bytes the reader holds.
    pub fn open(mut reader: R, size: u64) -> Result<Self, InputError> {
        let mut head = vec![0; 12];
        reader.read_exact(&mut head).map_err(read_failed)?;
        let byte = |at: usize| u64::from(head[at]);
        let length = if head[6] == 1 {
            10 + (byte(8) | byte(9) << 8)
        } else {
            12 + (byte(8) | byte(9) << 8 | byte(10) << 16 | byte(11) << 24)
        };
        if !head.starts_with(MAGIC) || !(12..=LONGEST_HEADER).contains(&length) {
            return Err(bad_file("not a NumPy array"));
        }
        head.resize(length as usize, 0);
        reader.read_exact(&mut head[12..]).map_err(read_failed)?;
        check_plain(&head[10..], size)?;
        let header = NpyHeader::from_reader(head.as_slice())
            .map_err(|error| bad_file(format!("the NumPy header cannot be read: {error}")))?;
        let DType::Plain(dtype) = header.dtype() else { return Err(bad_file("record arrays are not supported")) };
        let kind = match dtype.type_char() {
            TypeChar::Float => Kind::Float,
            TypeChar::Int => Kind::Signed,
            TypeChar::Uint | TypeChar::Bool | TypeChar::ByteStr | TypeChar::UnicodeStr => Kind::Unsigned,
            TypeChar::Object => return Err(bad_file("the array holds pickled Python objects; save plain numbers")),
            _ => return Err(bad_file(format!("the array's type {dtype} is not a real number"))),
        };
        let encoding = Encoding {
            kind,
            bytes: dtype.num_bytes().unwrap_or(usize::MAX),
            big_endian: dtype.endianness() == Endianness::Big,
        };
        let claimed = header.shape().iter().fold(encoding.bytes as u64, |bytes, &length| bytes.saturating_mul(length));
        if claimed > size.saturating_sub(length) || encoding.bytes == 0 {
            return Err(bad_file(format!(
                "the header claims {claimed} bytes of data, but only {} follow; the file may be cut off",
                size.saturating_sub(length)
            )));
        }
        Ok(Self {
            reader,
            shape: header.shape().to_vec(),
            is_fortran: header.order() == Order::Fortran,
            type_char: dtype.type_char(),
            encoding,
        })
    }

    pub fn count(&self) -> u64 {
        self.shape.iter().product()
    }

    fn next<T: Number>(&mut self, count: usize) -> Result<Vec<T>, InputError> {
        if matches!(self.type_char, TypeChar::ByteStr | TypeChar::UnicodeStr) {
            return Err(bad_file("the array holds text, not numbers"));
        }
        self.encoding.read(&mut self.reader, count)
    }

    /// Reading to the end is what makes an archive check its checksum.
    fn finish<T>(self, content: T) -> Result<T, InputError> {
        std::io::copy(&mut self.reader.take(1 << 16), &mut std::io::sink()).map(|_| content).map_err(read_failed)
    }

    pub fn numbers<T: Number>(mut self) -> Result<Vec<T>, InputError> {
        let numbers = self.next(self.count() as usize)?;
        self.finish(numbers)
    }

    pub fn values(mut self) -> Result<Values, InputError> {
        let count = self.next::<f32>(0).map(|_| self.count() as usize)?;
        let values = self.encoding.values(&mut self.reader, count)?;
        self.finish(values)
    }

    /// A short ASCII string, from either of NumPy's string types.
    pub fn word(self) -> Result<String, InputError> {
        let mut bytes = Vec::new();
        self.reader.take(64).read_to_end(&mut bytes).map_err(read_failed)?;
        Ok(bytes.into_iter().filter(u8::is_ascii_graphic).map(char::from).collect())
    }

    pub fn matrix(mut self, limits: &Limits) -> Result<Matrix, InputError> {
        let &[rows, columns] = self.shape.as_slice() else {
            return Err(InputError::new(
                Code::ShapeMismatch,
                "",
                format!("the array has shape {:?}; a dose matrix has two axes, voxels × beamlets", self.shape),
            ));
        };
        let major = if self.is_fortran { Major::Columns } else { Major::Rows };
        let matrix = sparse::dense(limits.check_matrix(rows, columns, 0)?, major, limits, |length| self.next(length))?;
        self.finish(matrix)
    }
}

/// The header's parser recurses, and multiplies the shape unchecked; a plain array needs neither.
fn check_plain(header: &[u8], size: u64) -> Result<(), InputError> {
    if header.iter().filter(|byte| b"([{".contains(byte)).count() > 3 {
        return Err(bad_file("record arrays are not supported"));
    }
    let text = String::from_utf8_lossy(header);
    let numbers = text
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    let product = numbers.fold(1u64, |product, word| {
        product.saturating_mul(word.trim_end_matches('L').parse().unwrap_or(u64::MAX).max(1))
    });
    if product > size.max(1 << 40) {
        Err(bad_file("the header claims far more data than the file holds"))
    } else {
        Ok(())
    }
}

pub fn write(values: &[f64]) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    write_to(&mut bytes, values, &[values.len() as u64])?;
    Ok(bytes)
}

pub fn write_to<T: npyz::AutoSerialize + Copy>(
    out: impl std::io::Write,
    values: &[T],
    shape: &[u64],
) -> std::io::Result<()> {
    let mut writer = npyz::WriteOptions::new().default_dtype().shape(shape).writer(out).begin_nd()?;
    writer.extend(values.iter().copied())?;
    writer.finish()
}
