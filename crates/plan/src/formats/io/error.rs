//! How a file that cannot be read is refused.

use crate::{Code, InputError};
use std::io::ErrorKind;

pub fn bad_file(detail: impl Into<String>) -> InputError {
    InputError::new(Code::InvalidFile, "", detail)
}

pub fn read_failed(error: std::io::Error) -> InputError {
    match error.kind() {
        ErrorKind::UnexpectedEof => bad_file("the file ends too soon; it is cut off"),
        ErrorKind::StorageFull => InputError::new(Code::StorageFull, "", "the disk is too full to unpack the file"),
        _ => bad_file(format!("the file is damaged or cannot be read: {error}")),
    }
}
