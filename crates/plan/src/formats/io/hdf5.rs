//! Numbers from HDF5 datasets, a slab at a time, within the limits.

use super::BEST_RATIO;
use super::numbers::Values;
use super::numbers::{self, Number};
use super::{Limits, bad_file, read_failed};
use crate::InputError;
use hdf5_reader::{Dataset, Datatype, Hdf5File, OpenOptions, SliceInfo, SliceInfoElem};
use std::path::Path;

/// A slab is copied several times on its way, so it should stay in cache.
const PLAIN_SLAB_VALUES: u64 = 1 << 13;
/// Enough chunks for every core to inflate some.
const CHUNKED_SLAB_VALUES: u64 = 1 << 18;

pub fn damaged(error: impl std::fmt::Display) -> InputError {
    bad_file(format!("the HDF5 file is cut off or damaged: {error}"))
}

pub struct Reader<'a> {
    pub file: Hdf5File,
    pub limits: &'a Limits,
    size: u64,
    used: u64,
}

impl<'a> Reader<'a> {
    /// With no resolvers, links and datasets that point at other files are refused.
    pub fn open(path: &Path, limits: &'a Limits) -> Result<Self, InputError> {
        let size = std::fs::metadata(path).map_err(read_failed)?.len();
        let options = OpenOptions::default()
            .with_chunk_cache_bytes(16 << 20)
            .with_max_read_bytes(size.saturating_mul(BEST_RATIO).min(limits.unpacked_bytes) as usize);
        Ok(Self { file: Hdf5File::open_with_options(path, options).map_err(damaged)?, limits, size, used: 0 })
    }

    pub fn spend(&mut self, bytes: u64) -> Result<(), InputError> {
        self.used = self.used.saturating_add(bytes);
        self.limits.check_unpacked(self.used).and(self.limits.hold(bytes))
    }

    /// The number of elements, if the file could hold that many.
    pub fn count(&self, dataset: &Dataset) -> Result<usize, InputError> {
        let count = dataset.shape().iter().fold(1u64, |count, &length| count.saturating_mul(length));
        if count.saturating_mul(dataset.raw_element_size().map_err(damaged)? as u64)
            > self.size.saturating_mul(BEST_RATIO)
        {
            return Err(bad_file(format!(
                "the dataset `{}` claims {count} values, which a file of {} bytes cannot hold",
                dataset.name(),
                self.size
            )));
        }
        Ok(count as usize)
    }

    /// Visits all values in C order, in slabs that are whole along every axis but the first.
    pub fn slabs(
        &self,
        dataset: &Dataset,
        mut visit: impl FnMut(&[f64]) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        let (count, shape) = (self.count(dataset)? as u64, dataset.shape());
        self.limits.check_unpacked(count.saturating_mul(dataset.raw_element_size().map_err(damaged)? as u64))?;
        let length = if count == 0 { 0 } else { shape.first().copied().unwrap_or(1) };
        let chunk = dataset.chunks().and_then(|chunk| chunk.first().copied()).unwrap_or(1).max(1);
        let values = if dataset.chunks().is_some() { CHUNKED_SLAB_VALUES } else { PLAIN_SLAB_VALUES };
        let step = (values / (count / length.max(1)).max(1)).max(1).next_multiple_of(chunk.into());
        for start in (0..length).step_by(step as usize) {
            self.limits
                .check_memory(step.min(length).saturating_mul(count / length).saturating_mul(24), "this dataset")?;
            let mut slice = SliceInfo::all(shape.len());
            if let Some(first) = slice.selections.first_mut() {
                *first = SliceInfoElem::Slice { start, end: length.min(start + step), step: 1 };
            }
            macro_rules! read {
                ($t:ty) => {{
                    let array = if step >= length {
                        dataset.read_array::<$t>()
                    } else {
                        dataset.read_slice_parallel::<$t>(&slice)
                    }
                    .map_err(damaged)?;
                    array
                        .as_standard_layout()
                        .as_slice()
                        .unwrap_or_default()
                        .iter()
                        .map(|&value| value as f64)
                        .collect::<Vec<f64>>()
                }};
            }
            visit(&match *dataset.dtype() {
                Datatype::FloatingPoint { size: 4, .. } => read!(f32),
                Datatype::FloatingPoint { size: 8, .. } => read!(f64),
                Datatype::FixedPoint { size: 1, signed: true, .. } => read!(i8),
                Datatype::FixedPoint { size: 2, signed: true, .. } => read!(i16),
                Datatype::FixedPoint { size: 4, signed: true, .. } => read!(i32),
                Datatype::FixedPoint { size: 8, signed: true, .. } => read!(i64),
                Datatype::FixedPoint { size: 1, .. } => read!(u8),
                Datatype::FixedPoint { size: 2, .. } => read!(u16),
                Datatype::FixedPoint { size: 4, .. } => read!(u32),
                Datatype::FixedPoint { size: 8, .. } => read!(u64),
                // How h5py stores booleans.
                Datatype::Enum { .. } if dataset.raw_element_size().is_ok_and(|size| size == 1) => {
                    return visit(
                        &dataset.read_raw_bytes().map_err(damaged)?.into_iter().map(f64::from).collect::<Vec<_>>(),
                    );
                }
                _ => return Err(bad_file(format!("the dataset `{}` does not hold real numbers", dataset.name()))),
            })?;
        }
        Ok(())
    }

    pub fn numbers<T: Number>(&mut self, dataset: &Dataset) -> Result<Vec<T>, InputError> {
        self.spend(self.count(dataset)? as u64 * size_of::<T>() as u64)?;
        self.paid_numbers(dataset)
    }

    fn paid_numbers<T: Number>(&self, dataset: &Dataset) -> Result<Vec<T>, InputError> {
        let mut out = numbers::reserve(self.count(dataset)?)?;
        self.slabs(dataset, |slab| numbers::extend(&mut out, slab.iter().copied())).map(|()| out)
    }

    /// A sparse matrix's indices and values, read side by side.
    pub fn entries(&mut self, indices: &Dataset, data: &Dataset) -> Result<(Vec<u32>, Values), InputError> {
        self.spend(4 * self.count(indices)? as u64 + 8 * self.count(data)? as u64)?;
        let mut values = Values::Single(numbers::reserve(self.count(data)?)?);
        let append = |slab: &[f64]| {
            values.extend(slab);
            Ok(())
        };
        let (indices, read) = rayon::join(|| self.paid_numbers(indices), || self.slabs(data, append));
        Ok((indices?, read.map(|()| values)?))
    }
}
