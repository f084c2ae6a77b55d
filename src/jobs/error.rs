//! Why a request was refused or a job failed.

use crate::store::StoreError;
use isodose_plan::{Code, InputError};
use serde::Serialize;

#[derive(Debug, Clone, Serialize, thiserror::Error)]
#[error("{detail}")]
pub struct Failure {
    pub code: Code,
    pub detail: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub pointer: String,
}

impl Failure {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into(), pointer: String::new() }
    }

    pub fn at(self, pointer: &str) -> Self {
        Self { pointer: pointer.into(), ..self }
    }

    pub fn not_found(what: &str, id: &str) -> Self {
        Self::new(Code::NotFound, format!("there is no {what} `{id}`"))
    }

    pub fn queue_full() -> Self {
        Self::new(Code::QueueFull, "the queue is full (--max-queued); try again when some jobs have started")
    }

    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "internal error");
        Self::new(Code::Internal, format!("internal error: {cause}"))
    }
}

impl From<InputError> for Failure {
    fn from(InputError { code, pointer, detail, .. }: InputError) -> Self {
        Self { code, detail, pointer }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        let failure = match &error {
            error if error.is_disk_full() => Self::new(Code::StorageFull, "the server's disk is full"),
            error if error.is_passing() => {
                Self::new(Code::Unavailable, "the server cannot reach its database or its file store; try again")
            }
            StoreError::Damaged(_) => {
                Self::new(Code::Damaged, format!("{error}; restore it from a backup, or erase it and submit it again"))
            }
            _ => return Self::internal(error),
        };
        tracing::error!(%error, "storage error");
        failure
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        StoreError::File(error).into()
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        StoreError::Unreadable(error).into()
    }
}
