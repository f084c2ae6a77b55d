//! Who is calling. Once there is any key, every route needs one but those listed as public.

use super::caller::Caller;
use super::{Sites, ticket};
use crate::jobs::{Failure, Service};
use crate::plan::Code;
use crate::store::StoreError;
use axum::extract::{Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// These hold no data, and a browser or a supervisor needs them before it has a key.
pub(super) fn is_public(path: &str) -> bool {
    ["/", "/healthz", "/readyz", "/openapi.json", "/model.schema.json", "/docs"].contains(&path)
        || path.starts_with("/docs/")
        || path.starts_with("/page/")
}

pub(super) struct Gate {
    service: Arc<Service>,
    sites: Sites,
    /// Keys are never deleted, so once this is true it need not be asked again.
    has_keys: AtomicBool,
}

impl Gate {
    pub fn new(service: Arc<Service>, sites: Sites) -> Self {
        Self { service, sites, has_keys: AtomicBool::new(false) }
    }

    async fn has_keys(&self) -> Result<bool, StoreError> {
        if !self.has_keys.load(Ordering::Relaxed) && self.service.store.database.has_keys().await? {
            self.has_keys.store(true, Ordering::Relaxed);
        }
        Ok(self.has_keys.load(Ordering::Relaxed))
    }

    async fn identify(&self, request: &Parts) -> Result<Caller, Failure> {
        if !self.has_keys().await? {
            return self.sites.check(&request.headers).map(|()| Caller(None));
        }
        let database = &self.service.store.database;
        let credentials =
            request.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let (key, refusal) = match (credentials, ticket::in_query(&request.uri)) {
            (Some((scheme, token)), _) if scheme.eq_ignore_ascii_case("bearer") => {
                (database.key_for_token(token.trim()).await?, "this API key is unknown or revoked")
            }
            (_, Some(given)) => (
                ticket::redeem(database, request.uri.path(), given).await?,
                "this ticket has expired or is for something else",
            ),
            _ => (None, "send an API key as `Authorization: Bearer KEY`"),
        };
        key.map(|key| Caller(Some(key.into()))).ok_or_else(|| Failure::new(Code::Unauthorized, refusal))
    }
}

pub(super) async fn admit(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Result<Response, Failure> {
    if is_public(request.uri().path()) {
        // In this order, so that `/healthz` does not need the database.
        return match gate.sites.check(request.headers()) {
            Err(refusal) if !gate.has_keys().await? => Err(refusal),
            _ => Ok(next.run(request).await),
        };
    }
    let (mut head, body) = request.into_parts();
    let caller = gate.identify(&head).await?;
    head.extensions.insert(caller.clone());
    let mut response = next.run(Request::from_parts(head, body)).await;
    response.extensions_mut().insert(caller);
    Ok(response)
}
