//! One table of error codes, for refused requests and failed jobs alike.

use serde::{Deserialize, Serialize};
use serde_path_to_error::{Path, Segment};
use std::fmt::{self, Display};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    BadRequest,
    InvalidJson,
    UnknownField,
    MissingField,
    InvalidValue,
    NotConvex,
    UnknownStructure,
    EmptyStructure,
    IndexOutOfRange,
    ShapeMismatch,
    NotFinite,
    InvalidFile,
    TooLarge,
    UnsupportedMediaType,
    NotFound,
    MethodNotAllowed,
    NoResult,
    CaseInUse,
    UploadTimeout,
    StorageFull,
    Unavailable,
    Crashed,
    Internal,
    Unauthorized,
    Forbidden,
    QueueFull,
    IdempotencyMismatch,
    Damaged,
}

/// Something that a user sent cannot be used.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub struct InputError {
    pub code: Code,
    /// A JSON pointer to the field or part at fault; may be empty.
    pub pointer: String,
    pub detail: String,
    /// The memory that would have been enough to go on, where it was too little.
    pub wanted_mb: Option<u32>,
}

impl Display for InputError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.pointer.is_empty() {
            write!(out, "{}", self.detail)
        } else {
            write!(out, "{}: {}", self.pointer, self.detail)
        }
    }
}

/// Characters that are kept at each end of a message or a key, which may quote a user's text of any length.
const KEPT_AT_EACH_END: usize = 2000;

fn shortened(text: String) -> String {
    let head = text.char_indices().nth(KEPT_AT_EACH_END);
    match head.zip(text.char_indices().nth_back(KEPT_AT_EACH_END - 1)) {
        Some(((head, _), (tail, _))) if head < tail => format!("{}…{}", &text[..head], &text[tail..]),
        _ => text,
    }
}

impl InputError {
    /// Points it into the request's model, unless it is for memory, which the case takes too.
    pub(crate) fn of_model(self) -> Self {
        if self.wanted_mb.is_some() { self } else { self.under("model") }
    }

    pub fn new(code: Code, pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { code, pointer: pointer.into(), detail: shortened(detail.into()), wanted_mb: None }
    }

    pub fn invalid(pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidValue, pointer, detail)
    }

    pub fn missing(pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self::new(Code::MissingField, pointer, detail)
    }

    /// Places an error that was found inside the field `step`.
    pub fn under(self, step: impl Display) -> Self {
        let step = shortened(step.to_string()).replace('~', "~0").replace('/', "~1");
        Self { pointer: format!("/{step}{}", self.pointer), ..self }
    }

    pub(crate) fn at(self, path: &Path) -> Self {
        path.iter().rev().fold(self, |error, step| match step {
            Segment::Seq { index } => error.under(index),
            Segment::Map { key } => error.under(key),
            Segment::Enum { variant } => error.under(variant),
            Segment::Unknown => error,
        })
    }

    pub fn under_item(self, list: &str, index: usize) -> Self {
        self.under(index).under(list)
    }
}

/// Refuses `value` at `pointer` unless `is_valid`.
pub fn require(is_valid: bool, pointer: &str, value: impl Display, rule: &str) -> Result<(), InputError> {
    if is_valid {
        return Ok(());
    }
    let field = pointer.rsplit('/').next().unwrap_or_default();
    Err(InputError::invalid(pointer, format!("`{field}` is {value}, but must be {rule}")))
}

/// Refuses what would take over `limit_mb`, before it is allocated.
pub fn require_memory(bytes: u64, limit_mb: u32, what: &str) -> Result<(), InputError> {
    let wanted = bytes >> 20;
    if wanted <= limit_mb.into() {
        return Ok(());
    }
    let detail = format!("{wanted} MiB for {what} are over the limit of {limit_mb} (--max-memory-mb)");
    Err(InputError {
        wanted_mb: Some(wanted.try_into().unwrap_or(u32::MAX)),
        ..InputError::new(Code::TooLarge, "", detail)
    })
}

/// The known name that `name` is most likely a slip for.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name: String = name.trim().to_lowercase().chars().take(100).collect();
    let likeness = |other: &str| {
        let other = other.chars().take(100).collect::<String>().to_lowercase();
        strsim::jaro_winkler(&name, &other) + strsim::normalized_damerau_levenshtein(&name, &other)
    };
    known.into_iter().map(|other| (likeness(other), other)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}
