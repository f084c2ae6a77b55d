//! Extractors whose refusals are problem details too.

use crate::jobs::Failure;
use crate::plan::Code;
use crate::store::Page;
use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

const DEFAULT_PAGE: u32 = 50;
const LARGEST_PAGE: u32 = 1000;

/// The `{id}` in the path.
pub struct Id(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        Path::from_request_parts(parts, state)
            .await
            .map(|Path(id)| Self(id))
            .map_err(|_| Failure::new(Code::NotFound, "that is not an id"))
    }
}

pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|refusal| Failure::new(Code::BadRequest, refusal.body_text()))
    }
}

pub fn page(limit: Option<u32>, after: Option<i64>) -> Result<Page, Failure> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=LARGEST_PAGE => Ok(Page { limit, after }),
        limit => {
            Err(Failure::new(Code::BadRequest, format!("`limit` is {limit}, but must be from 1 to {LARGEST_PAGE}")))
        }
    }
}
