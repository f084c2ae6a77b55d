//! Errors as RFC 9457 problem details.

use crate::jobs::Failure;
use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use isodose_plan::Code;
use serde::Serialize;
use utoipa::{ToResponse, ToSchema};

/// About as long as a clinical plan takes.
const RETRY_AFTER_SECONDS: &str = "5";

#[derive(Serialize, ToSchema, ToResponse)]
#[response(description = "What went wrong, and where", content_type = "application/problem+json")]
pub struct Problem {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// Stable between releases, unlike `detail`.
    code: Code,
    detail: String,
    /// A JSON pointer to the part or field at fault, such as `/model/objectives/0/structure`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pointer: Option<String>,
}

pub(super) fn status(code: Code) -> StatusCode {
    use Code::*;
    match code {
        BadRequest | InvalidJson => StatusCode::BAD_REQUEST,
        UnknownField | MissingField | InvalidValue | NotConvex | UnknownStructure | EmptyStructure
        | IndexOutOfRange | ShapeMismatch | NotFinite | InvalidFile | IdempotencyMismatch => {
            StatusCode::UNPROCESSABLE_ENTITY
        }
        TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        UnsupportedMediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        NotFound => StatusCode::NOT_FOUND,
        MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
        NoResult | CaseInUse => StatusCode::CONFLICT,
        UploadTimeout => StatusCode::REQUEST_TIMEOUT,
        StorageFull => StatusCode::INSUFFICIENT_STORAGE,
        Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Unauthorized => StatusCode::UNAUTHORIZED,
        Forbidden => StatusCode::FORBIDDEN,
        QueueFull => StatusCode::TOO_MANY_REQUESTS,
        Crashed | Damaged | Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl From<Failure> for Problem {
    fn from(Failure { code, detail, pointer }: Failure) -> Self {
        Self {
            r#type: "about:blank",
            title: status(code).canonical_reason().unwrap_or_default(),
            status: status(code).as_u16(),
            code,
            detail,
            pointer: Some(pointer).filter(|pointer| !pointer.is_empty()),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let advice = match self.code {
            Code::Unauthorized => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            Code::QueueFull | Code::Unavailable => Some([(header::RETRY_AFTER, RETRY_AFTER_SECONDS)]),
            _ => None,
        };
        (status(self.code), [(header::CONTENT_TYPE, "application/problem+json")], advice, Json(Problem::from(self)))
            .into_response()
    }
}
