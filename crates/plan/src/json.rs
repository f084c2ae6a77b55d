//! JSON, read strictly, with errors that say where and why.

use super::error::{Code, InputError, nearest};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use unicode_normalization::UnicodeNormalization;

/// Reads a JSON object. serde would also take a list for a struct, and guess its fields.
pub fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T, InputError> {
    require_object(text).and_then(|()| parse_json_value(text))
}

/// Takes `30.0` wherever a whole number is needed, since Python and MATLAB often hold those as floats.
pub fn parse_json_value<T: DeserializeOwned>(text: &str) -> Result<T, InputError> {
    match parse_exactly(text) {
        Err(error) if error.detail.starts_with("invalid type: floating point") => {
            parse_exactly(&with_whole_numbers(text))
        }
        parsed => parsed,
    }
}

/// An object whose parts stay in `text`.
pub fn parse_borrowed_json<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, InputError> {
    require_object(text).and_then(|()| parse_exactly(text))
}

fn require_object(text: &str) -> Result<(), InputError> {
    let refusal = || InputError::new(Code::InvalidJson, "", "expected a JSON object, starting with `{`");
    (first_sign(text) == Some('{')).then_some(()).ok_or_else(refusal)
}

/// What follows a comment at the start of `text`, as JavaScript, Python or MATLAB would write one.
fn after_comment(text: &str) -> Option<&str> {
    match text.strip_prefix("/*") {
        Some(rest) => Some(rest.split_once("*/").map_or("", |parts| parts.1)),
        None if text.starts_with("//") || text.starts_with(['#', '%']) => {
            Some(text.split_once(['\n', '\r']).map_or("", |parts| parts.1))
        }
        None => None,
    }
}

/// The first character that is neither space nor in a comment. JSON with a comment is then still told from a sheet,
/// and refused for the right reason.
pub fn first_sign(text: &str) -> Option<char> {
    let rests = std::iter::successors(Some(text.trim_start()), |rest| after_comment(rest).map(str::trim_start));
    rests.last()?.chars().next()
}

pub fn is_meant_as_json(text: &str) -> bool {
    matches!(first_sign(text), Some('{' | '['))
}

/// The same JSON with `30.0` and `3e1` written as `30`.
fn with_whole_numbers(mut rest: &str) -> String {
    let mut written = String::with_capacity(rest.len());
    while let Some(start) = rest.find(|c: char| c == '"' || c.is_ascii_digit()) {
        written += &rest[..start];
        rest = &rest[start..];
        let mut is_escaped = true;
        let end = if rest.starts_with('"') {
            let closes = |c: char| {
                let was_escaped = is_escaped;
                is_escaped = !was_escaped && c == '\\';
                c == '"' && !was_escaped
            };
            rest.find(closes).map(|quote| quote + 1)
        } else {
            rest.find(|c: char| !c.is_ascii_digit() && !".eE+-".contains(c))
        };
        let token;
        (token, rest) = rest.split_at(end.unwrap_or(rest.len()));
        // Up to 2^53, f64 holds every whole number exactly.
        match token.parse::<f64>() {
            Ok(number) if number.fract() == 0.0 && number < 9e15 => written += &number.to_string(),
            _ => written += token,
        }
    }
    written + rest
}

fn parse_exactly<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, InputError> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let value =
        serde_path_to_error::deserialize(&mut reader).map_err(|error| explain(error.inner(), text).at(error.path()))?;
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
        if after_comment(rest).is_some() && (!rest.starts_with('%') || line.trim_start() == rest) {
            let detail = format!("JSON has no comments; delete the one in line {}", error.line());
            return InputError::new(Code::InvalidJson, "", detail);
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
