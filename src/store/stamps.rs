//! The ids and times that rows are stamped with.

pub fn timestamp(time: jiff::Timestamp) -> String {
    format!("{time:.3}")
}

pub fn now() -> String {
    timestamp(jiff::Timestamp::now())
}

pub fn new_id() -> String {
    uuid::Uuid::now_v7().to_string()
}

/// Whether `new_id` could have made it. Other text never reaches a query or a log.
pub fn is_id(text: &str) -> bool {
    uuid::Uuid::try_parse(text).is_ok()
}
