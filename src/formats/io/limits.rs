//! Sizes past which a file is refused, before anything that large is allocated.

use crate::plan::{Code, InputError};

/// Deflate cannot pack better than this.
pub const BEST_RATIO: u64 = 1032;

#[derive(Debug, Clone, Copy)]
#[cfg_attr(feature = "service", derive(clap::Args))]
#[cfg_attr(feature = "service", command(next_help_heading = "Limits"))]
pub struct Limits {
    /// Bytes in one upload
    #[cfg_attr(feature = "service", arg(long = "max-upload-bytes", env = "ISODOSE_MAX_UPLOAD_BYTES", default_value_t = Self::DEFAULT.upload_bytes))]
    pub upload_bytes: u64,
    /// Bytes that one file may unpack to
    #[cfg_attr(feature = "service", arg(long = "max-unpacked-bytes", env = "ISODOSE_MAX_UNPACKED_BYTES", default_value_t = Self::DEFAULT.unpacked_bytes))]
    pub unpacked_bytes: u64,
    /// Bytes in a model or any other JSON document
    #[cfg_attr(feature = "service", arg(long = "max-json-bytes", env = "ISODOSE_MAX_JSON_BYTES", default_value_t = Self::DEFAULT.json_bytes))]
    pub json_bytes: u64,
    /// Matrix rows (voxels)
    #[cfg_attr(feature = "service", arg(long = "max-rows", env = "ISODOSE_MAX_ROWS", default_value_t = Self::DEFAULT.rows))]
    pub rows: u32,
    /// Matrix columns (beamlets)
    #[cfg_attr(feature = "service", arg(long = "max-columns", env = "ISODOSE_MAX_COLUMNS", default_value_t = Self::DEFAULT.columns))]
    pub columns: u32,
    /// Stored entries in one matrix
    #[cfg_attr(feature = "service", arg(long = "max-nonzeros", env = "ISODOSE_MAX_NONZEROS", default_value_t = Self::DEFAULT.nonzeros))]
    pub nonzeros: u64,
    /// Depth of MATLAB cells and structs, and of archives in archives
    #[cfg_attr(feature = "service", arg(long = "max-nesting", env = "ISODOSE_MAX_NESTING", default_value_t = Self::DEFAULT.nesting, value_parser = clap::value_parser!(u32).range(1..=100)))]
    pub nesting: u32,
    /// Memory for running jobs and cached cases, in MiB; by default 3/4 of the machine's or the container's
    #[cfg_attr(feature = "service", arg(long = "max-memory-mb", env = "ISODOSE_MAX_MEMORY_MB", default_value_t = usable_memory_mb(), hide_default_value = true))]
    pub memory_mb: u32,
}

/// The rest is left for uploads that are being checked, and for the system.
#[cfg(feature = "service")]
fn usable_memory_mb() -> u32 {
    let number_in = |path: &str, label: &str| {
        let text = std::fs::read_to_string(path).ok()?;
        text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let bytes = [
        number_in("/proc/meminfo", "MemTotal:").map(|kib| kib << 10),
        number_in("/sys/fs/cgroup/memory.max", ""),
        number_in("/sys/fs/cgroup/memory/memory.limit_in_bytes", ""),
    ];
    bytes.into_iter().flatten().min().and_then(|bytes| u32::try_from((bytes / 4 * 3) >> 20).ok()).unwrap_or(u32::MAX)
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
    };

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
        self.check_nonzeros(nonzeros).map(|()| (rows as usize, columns as usize))
    }

    pub fn check_nonzeros(&self, nonzeros: u64) -> Result<(), InputError> {
        Self::check(nonzeros, self.nonzeros, "non-zeros", "nonzeros")?;
        // An index and an f32 for each entry, twice over while it is sorted or solved.
        Self::check((16 * nonzeros.min(1 << 56)) >> 20, self.memory_mb, "MiB for this matrix", "memory-mb")
    }
}
