//! One table of error codes, for refused requests and failed jobs alike.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_path_to_error::Segment;
use std::fmt::{self, Display};
use unicode_normalization::UnicodeNormalization;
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

impl InputError {
    pub fn new(code: Code, pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { code, pointer: pointer.into(), detail: detail.into() }
    }

    pub fn invalid(pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidValue, pointer, detail)
    }

    pub fn missing(pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self::new(Code::MissingField, pointer, detail)
    }

    /// Places an error that was found inside the field `step`.
    pub fn under(self, step: impl Display) -> Self {
        Self { pointer: format!("/{}{}", step.to_string().replace('~', "~0").replace('/', "~1"), self.pointer), ..self }
    }

    pub fn under_item(self, list: &str, index: usize) -> Self {
        self.under(index).under(list)
    }
}

/// Refuses `value` at `pointer` unless `is_valid`.
pub(super) fn require(is_valid: bool, pointer: &str, value: impl Display, rule: &str) -> Result<(), InputError> {
    if is_valid {
        return Ok(());
    }
    let field = pointer.rsplit('/').next().unwrap_or_default();
    Err(InputError::invalid(pointer, format!("`{field}` is {value}, but must be {rule}")))
}

/// The known name that `name` is most likely a slip for.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name: String = name.trim().to_lowercase().chars().take(100).collect();
    let likeness = |other: &str| {
        let other = other.to_lowercase();
        strsim::jaro_winkler(&name, &other) + strsim::normalized_damerau_levenshtein(&name, &other)
    };
    known.into_iter().map(|other| (likeness(other), other)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

/// Reads a JSON object. serde would also take a list for a struct, and guess its fields.
pub fn parse_json<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, InputError> {
    if !text.trim_start().starts_with('{') {
        return Err(InputError::new(Code::InvalidJson, "", "expected a JSON object, starting with `{`"));
    }
    parse_json_value(text)
}

/// Reads JSON strictly, and says where and why it fails.
pub fn parse_json_value<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, InputError> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        let steps: Vec<Segment> = error.path().iter().cloned().collect();
        steps.iter().rev().fold(explain(&error.into_inner(), text), |error, step| match step {
            Segment::Seq { index } => error.under(index),
            Segment::Map { key } => error.under(key),
            Segment::Enum { variant } => error.under(variant),
            Segment::Unknown => error,
        })
    })?;
    reader.end().map_err(|error| explain(&error, text))?;
    Ok(value)
}

fn explain(error: &serde_json::Error, text: &str) -> InputError {
    let message = error.to_string();
    if !error.is_data() {
        let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
        let rest = line.get(error.column().saturating_sub(1)..).unwrap_or_default();
        if rest.starts_with("NaN") || rest.starts_with("Inf") || message.starts_with("number out of range") {
            return InputError::new(
                Code::NotFinite,
                "",
                format!("NaN or an infinite number at line {}; every number must be finite", error.line()),
            );
        }
        // serde_json takes anything but a name, where a choice belongs, for a fault of syntax.
        if message.starts_with("expected value") && serde_json::from_str::<IgnoredAny>(text).is_ok() {
            return InputError::invalid("", "expected one of this field's choices, by its name in quotes");
        }
        let hint = if error.is_eof() { "; the file may be cut off" } else { "" };
        return InputError::new(Code::InvalidJson, "", format!("not valid JSON: {message}{hint}"));
    }
    let unknown = ["field", "variant"]
        .into_iter()
        .find_map(|kind| Some((kind, message.strip_prefix(&format!("unknown {kind} `"))?)));
    if let Some((kind, (name, expected))) =
        unknown.and_then(|(kind, rest)| Some((kind, rest.rsplit_once("`, expected")?)))
    {
        let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
        let (code, noun) = if kind == "field" { (Code::UnknownField, "field") } else { (Code::InvalidValue, "name") };
        let suggestion = nearest(name, known.iter().copied()).unwrap_or_default();
        let twin = known.iter().find(|other| other.nfc().eq(name.nfc()));
        let (suggestion, note) = twin
            .map_or((suggestion, ""), |twin| (twin, " It looks the same, but its accents are encoded another way."));
        return InputError::new(
            code,
            "",
            format!("unknown {noun} `{name}`; did you mean `{suggestion}`?{note} Known: {}", known.join(", ")),
        );
    }
    match message.strip_prefix("missing field `").and_then(|rest| rest.split_once('`')) {
        Some((field, _)) => InputError::missing("", format!("`{field}` is required")).under(field),
        None => InputError::invalid("", message),
    }
}
