//! Extractors whose refusals are problem details too.

use super::caller::Caller;
use crate::jobs::{Failure, Service};
use crate::store::{CaseRow, Job, Page};
use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use isodose_plan::Code;
use serde::de::DeserializeOwned;
use std::sync::Arc;

const DEFAULT_PAGE: u32 = 50;
const LARGEST_PAGE: u32 = 1000;

/// The caller's own job with the `{id}` in the path. Handlers have no other way to an id.
pub struct OwnJob(pub Job);

/// The same, with its model as JSON.
pub struct OwnJobAndModel(pub Job, pub Option<String>);

/// The caller's own case with the `{id}` in the path.
pub struct OwnCase(pub CaseRow);

async fn caller_and_id(parts: &mut Parts) -> Result<(Caller, String), Failure> {
    let Path(id) =
        Path::from_request_parts(parts, &()).await.map_err(|_| Failure::new(Code::NotFound, "that is not an id"))?;
    Ok((parts.extensions.get().cloned().ok_or_else(|| Failure::internal("a public route asked for data"))?, id))
}

impl FromRequestParts<Arc<Service>> for OwnJob {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self, Failure> {
        let (caller, id) = caller_and_id(parts).await?;
        service.job(caller.owner(), &id).await.map(Self)
    }
}

impl FromRequestParts<Arc<Service>> for OwnJobAndModel {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self, Failure> {
        let (caller, id) = caller_and_id(parts).await?;
        let found = service.store.job_and_model(caller.owner(), &id).await?;
        found.map(|(job, model)| Self(job, model)).ok_or_else(|| Failure::not_found("job", &id))
    }
}

impl FromRequestParts<Arc<Service>> for OwnCase {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self, Failure> {
        let (caller, id) = caller_and_id(parts).await?;
        service.case_row(caller.owner(), &id).await.map(Self)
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
