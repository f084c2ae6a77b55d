//! Sizes past which a file is refused, before anything that large is allocated.

use crate::warning::Warning;
use crate::{Code, InputError, require_memory};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Deflate cannot pack better than this.
pub const BEST_RATIO: u64 = 1032;

/// Parsing text can take this much for each cell or item, and this much for each JSON object.
const BYTES_PER_ITEM: u64 = 64;
const BYTES_PER_OBJECT: u64 = 600;

/// The state of one reading.
#[derive(Debug, Default)]
pub struct Meter {
    held_bytes: AtomicU64,
    is_abandoned: Arc<AtomicBool>,
}

#[derive(Debug, Clone)]
#[cfg_attr(feature = "flags", derive(clap::Args))]
#[cfg_attr(feature = "flags", command(next_help_heading = "Limits"))]
pub struct Limits {
    /// Bytes in one upload
    #[cfg_attr(feature = "flags", arg(long = "max-upload-bytes", env = "ISODOSE_MAX_UPLOAD_BYTES", default_value_t = Self::DEFAULT.upload_bytes))]
    pub upload_bytes: u64,
    /// Bytes that one file may unpack to
    #[cfg_attr(feature = "flags", arg(long = "max-unpacked-bytes", env = "ISODOSE_MAX_UNPACKED_BYTES", default_value_t = Self::DEFAULT.unpacked_bytes))]
    pub unpacked_bytes: u64,
    /// Bytes in a model or any other JSON document
    #[cfg_attr(feature = "flags", arg(long = "max-json-bytes", env = "ISODOSE_MAX_JSON_BYTES", default_value_t = Self::DEFAULT.json_bytes))]
    pub json_bytes: u64,
    /// Matrix rows (voxels)
    #[cfg_attr(feature = "flags", arg(long = "max-rows", env = "ISODOSE_MAX_ROWS", default_value_t = Self::DEFAULT.rows))]
    pub rows: u32,
    /// Matrix columns (beamlets)
    #[cfg_attr(feature = "flags", arg(long = "max-columns", env = "ISODOSE_MAX_COLUMNS", default_value_t = Self::DEFAULT.columns))]
    pub columns: u32,
    /// Stored entries in one matrix
    #[cfg_attr(feature = "flags", arg(long = "max-nonzeros", env = "ISODOSE_MAX_NONZEROS", default_value_t = Self::DEFAULT.nonzeros))]
    pub nonzeros: u64,
    /// Depth of MATLAB cells and structs, and of archives in archives
    #[cfg_attr(feature = "flags", arg(long = "max-nesting", env = "ISODOSE_MAX_NESTING", default_value_t = Self::DEFAULT.nesting, value_parser = clap::value_parser!(u32).range(1..=100)))]
    pub nesting: u32,
    /// Memory for running jobs and cached cases, in MiB; by default 3/4 of the machine's or the container's
    #[cfg_attr(feature = "flags", arg(long = "max-memory-mb", env = "ISODOSE_MAX_MEMORY_MB", default_value_t = super::memory::usable_mb(), hide_default_value = true))]
    pub memory_mb: u32,
    #[cfg_attr(feature = "flags", arg(skip))]
    pub meter: Option<Arc<Meter>>,
    /// For files that were accepted once: the format of the stored data at that time.
    #[cfg_attr(feature = "flags", arg(skip))]
    pub stored_format: Option<i64>,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        upload_bytes: 16 << 30,
        unpacked_bytes: 16 << 30,
        json_bytes: 256 << 20,
        rows: 100_000_000,
        columns: 1_000_000,
        nonzeros: 1_000_000_000,
        nesting: 16,
        memory_mb: u32::MAX,
        meter: None,
        stored_format: None,
    };

    /// For one reading, whose files count together. It is refused at its next check once it is abandoned.
    pub fn metered(&self, memory_mb: u32, is_abandoned: Arc<AtomicBool>) -> Self {
        Self { memory_mb, meter: Some(Arc::new(Meter { is_abandoned, ..Meter::default() })), ..*self }
    }

    /// For bytes that are needed for a moment, beside those held.
    pub fn check_memory(&self, bytes: u64, what: &str) -> Result<(), InputError> {
        if self.meter.as_ref().is_some_and(|meter| meter.is_abandoned.load(Ordering::Relaxed)) {
            return Err(InputError::new(Code::BadRequest, "", "the request was given up"));
        }
        let held = self.meter.as_ref().map_or(0, |meter| meter.held_bytes.load(Ordering::Relaxed));
        require_memory(held.saturating_add(bytes), self.memory_mb, what)
    }

    /// For bytes that stay until the case is made.
    pub fn hold(&self, bytes: u64) -> Result<(), InputError> {
        self.check_memory(bytes, "these files")?;
        self.meter.iter().for_each(|meter| _ = meter.held_bytes.fetch_add(bytes, Ordering::Relaxed));
        Ok(())
    }

    /// Before JSON or CSV is parsed whole.
    pub fn check_text(&self, text: &[u8]) -> Result<(), InputError> {
        let cost = |byte: &u8| match byte {
            b',' | b';' | b'\t' | b'\n' | b'[' => BYTES_PER_ITEM,
            b'{' => BYTES_PER_OBJECT,
            _ => 3,
        };
        self.check_memory(text.iter().map(cost).sum(), "parsing this text")
    }

    pub fn check(found: u64, limit: impl Into<u64>, what: &str, flag: &str) -> Result<(), InputError> {
        let limit = limit.into();
        if found <= limit {
            Ok(())
        } else {
            Err(InputError::new(
                Code::TooLarge,
                "",
                format!("{found} {what} are over the limit of {limit} (--max-{flag})"),
            ))
        }
    }

    /// A rule that a later release added must not refuse such files.
    pub fn is_stored(&self) -> bool {
        self.stored_format.is_some()
    }

    /// Refuses new files. Stored ones still open, and their plans say what is wrong with them.
    pub fn refuse(&self, error: InputError, warnings: &mut Vec<Warning>) -> Result<(), InputError> {
        if !self.is_stored() {
            return Err(error);
        }
        warnings.push(Warning::AcceptedByEarlierRelease { detail: error.detail });
        Ok(())
    }

    pub fn check_name(&self, structure: &str) -> Result<(), InputError> {
        if self.is_stored() { Ok(()) } else { crate::lengths::check_name(structure) }
    }

    pub fn check_unpacked(&self, bytes: u64) -> Result<(), InputError> {
        Self::check(bytes, self.unpacked_bytes, "unpacked bytes", "unpacked-bytes")
    }

    pub fn check_nesting(&self, depth: u32) -> Result<(), InputError> {
        Self::check(depth.into(), self.nesting, "levels of nesting", "nesting")
    }

    pub fn check_matrix(&self, rows: u64, columns: u64, nonzeros: u64) -> Result<(usize, usize), InputError> {
        Self::check(rows, self.rows, "rows", "rows")?;
        Self::check(columns, self.columns, "columns", "columns").map_err(|mut error| {
            error.detail += if rows < columns { "; the matrix may be transposed" } else { "" };
            error
        })?;
        self.check_nonzeros(nonzeros)?;
        // Where each line starts, also transposed, and a mark for each row as the structures are checked.
        self.check_memory(24 * (rows + columns) + 16 * nonzeros.min(1 << 56), "this matrix")?;
        Ok((rows as usize, columns as usize))
    }

    pub fn check_nonzeros(&self, nonzeros: u64) -> Result<(), InputError> {
        Self::check(nonzeros, self.nonzeros, "non-zeros", "nonzeros")?;
        // An index and an f32 for each entry, twice over while it is sorted or solved.
        self.check_memory(16 * nonzeros.min(1 << 56), "this matrix")
    }
}
